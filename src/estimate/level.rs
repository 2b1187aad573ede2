//! The scans and joins of each query level: the main query, and each subquery that is planned by itself.

use super::bound::Bound;
use super::context::{Context, Shared, Trace};
use super::feedback_context::FeedbackContext;
use super::group::Groups;
use super::join::Joins;
use super::limit::LimitEstimates;
use super::recall::FeedbackLookup;
use super::scan::{Input, Scans};
use super::subquery::Elements;
use crate::evidence::RowSample;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{
    Clause, EquivalenceClass, Index, LookupKey, Profile, Query, Rel, RelId, RelSet, Stage, SyntheticStatistics,
};
use crate::pg::{ColumnNumber, Oid};
use once_cell::unsync::OnceCell;
use rowcast_core::cost::pages::RangeReads;
use rowcast_core::stakes::Stakes;
use rowcast_core::{Memo, effort};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct Level {
    pub query: Query,
    pub scans: Rc<Scans>,
    /// `None` inside if it is not known to be short.
    pub(super) bound: OnceCell<Option<Bound>>,
    /// What its plan could cost. It is unknown if evidence is gathered whatever the stakes.
    pub(super) stakes: OnceCell<Stakes>,
    pub(super) joins: OnceCell<Joins>,
    lookup_keys: OnceCell<Vec<LookupKey>>,
    pub limits: LimitEstimates,
    /// Each comes with the members of its relation, of which the level's groups have none.
    pub costs: Trace<(RelSet, CostNote)>,
    /// The distinct values of these columns among their table's passing rows.
    pub(super) key_counts: Memo<Vec<Column>, Option<f64>>,
    /// What these conditions of an index lead to.
    pub(super) ranges: Memo<(Oid, Vec<Clause>), Option<RangeReads>>,
    /// Set if a later stage has estimated the rows that it returns.
    pub result: Cell<Option<Input>>,
    /// The look-ups of the level's GROUP BY and DISTINCT, and under `None` of all that a whole statement returns.
    pub feedback_lookups: Memo<Option<Stage>, Rc<FeedbackLookup>>,
    /// The elements are kept by the first of the calls.
    pub(super) elements: Memo<Expr, Option<Rc<Elements>>>,
    /// The statistics that the planner has been given for columns of its relations.
    pub(super) statistics: Memo<(RelId, ColumnNumber), SyntheticStatistics>,
    /// The profiles of its result's columns, which several scans of a CTE share.
    pub(super) outputs: Memo<ColumnNumber, Option<Profile>>,
    /// The rows of each table that reach its result. One sample serves the keys and the aggregates, so that their rows agree.
    pub(super) samples: Memo<RelId, Option<Rc<RowSample>>>,
    pub(super) groups: Memo<(), Option<Rc<Groups>>>,
}

/// A correction of a cost, for the reasoning.
#[derive(Clone, Copy)]
pub enum CostNote {
    Pages { cached_fraction: f64, touched: Option<f64> },
    RangePages { index: Index, pages: f64 },
    HashBuckets,
    LoopKeys { inner: Rel, loops: f64, keys: f64, stock_keys: f64 },
    MergedPart { read: Rel, fraction: f64 },
    LargeHashTable,
    WiderSearch { relations: usize },
}

pub struct Levels {
    shared: Rc<Shared>,
    levels: RefCell<Vec<Rc<Level>>>,
}

impl Level {
    /// `None` before its relations are sized, and if the level is not short.
    pub fn bound(&self) -> Option<&Bound> {
        self.bound.get()?.as_ref()
    }

    /// Whether a plan that makes all rows of `rel` could be as quick as the worst that the level's stakes allow for. If not, the
    /// loops that those rows would drive need no exact price.
    pub fn could_drive_loops(&self, rel: Rel) -> bool {
        let is_read_whole = rel.id() != 0 && rel.cheapest_scan().is_some_and(|(indexed, _)| indexed.is_none());
        self.stakes
            .get()
            .is_none_or(|stakes| stakes.covers_rows(rel.rows() + if is_read_whole { rel.tuples() } else { 0.0 }))
    }

    pub fn corrects_costs(&self) -> bool {
        self.scans.context.settings().corrects_costs
    }

    /// `None` before its pairs are estimated, and if its joins are left to Postgres.
    pub fn joins(&self) -> Option<&Joins> {
        self.joins.get()
    }

    /// The rows of its joins, or of its one relation, once those are planned.
    pub fn joined_rows(&self) -> Option<f64> {
        match (self.joins(), &self.query.base_rels()[..]) {
            (Some(joins), _) => Some(joins.result_rows()),
            (None, [only]) => Some(only.rows()),
            (None, _) => None,
        }
    }

    /// The keys by which its joins could look up one relation from another.
    pub fn lookup_keys(&self) -> &[LookupKey] {
        self.lookup_keys.get_or_init(|| match &self.query.base_rels()[..] {
            [] | [_] => Vec::new(),
            rels => self.query.lookup_keys(rels),
        })
    }

    /// The sets of expressions that its joins make equal.
    pub fn classes(&self) -> &[EquivalenceClass] {
        self.joins().map_or(&[], |joins| &joins.classes)
    }
}

impl Levels {
    pub fn new(shared: Shared) -> Self {
        Self { shared: Rc::new(shared), levels: RefCell::default() }
    }

    /// Whether statistics of the relation's columns could change nothing that matters. The planner asks for those of a
    /// subquery's filters before its own level can be bounded, and then it is enough that the subquery is small.
    pub fn is_negligible(&self, rel: Rel) -> bool {
        let is_small = |subquery: Query| subquery.result_rows().is_some_and(effort::is_small_result);
        if rel.subquery().is_some_and(is_small) && self.shared.sources.budget.is_overdrawn() {
            return true;
        }
        match self.of(rel.query).bound.get() {
            // The filters of a list read all of it, and its values are at hand.
            Some(bound) => bound.is_some() && (rel.listed_rows().is_none() || rel.filters().is_empty()),
            None => rel.subquery().is_some_and(|subquery| {
                self.of(subquery).bound().is_some()
                    && self.max_result_rows(subquery).is_some_and(effort::is_small_result)
            }),
        }
    }

    /// The bound on the rows of a level that is fully planned.
    pub(super) fn max_result_rows(&self, query: Query) -> Option<f64> {
        // No hook is called for a level with an empty FROM.
        let listed = || if let [only] = query.base_rels()[..] { only.listed_rows() } else { None };
        query.max_result_rows(self.of(query).bound().map(|bound| bound.work.rows).or_else(listed))
    }

    pub fn feedback_context(&self) -> Option<&FeedbackContext> {
        self.shared.feedback_context.as_ref()
    }

    pub fn all(&self) -> Vec<Rc<Level>> {
        self.levels.borrow().clone()
    }

    pub fn of(&self, query: Query) -> Rc<Level> {
        // The planner mostly asks about the level that it met last.
        let known = self.levels.borrow().iter().rfind(|level| level.query == query).cloned();
        known.unwrap_or_else(|| self.add(query))
    }

    #[inline(never)]
    fn add(&self, query: Query) -> Rc<Level> {
        let scans = Rc::new(Scans::new(Context::new(query, &self.shared)));
        let level = Rc::new(Level {
            query,
            costs: scans.context.trace(),
            key_counts: Memo::default(),
            ranges: Memo::default(),
            scans,
            bound: OnceCell::new(),
            stakes: OnceCell::new(),
            joins: OnceCell::new(),
            lookup_keys: OnceCell::new(),
            limits: LimitEstimates::default(),
            result: Cell::new(None),
            feedback_lookups: Memo::default(),
            elements: Memo::default(),
            statistics: Memo::default(),
            outputs: Memo::default(),
            samples: Memo::default(),
            groups: Memo::default(),
        });
        self.levels.borrow_mut().push(Rc::clone(&level));
        level
    }
}
