//! The scans and joins of each query level: the main query, and each subquery that is planned by itself.

use super::bound::Bound;
use super::context::{Context, Shared};
use super::elements::Elements;
use super::join::Joins;
use super::memo::Memo;
use super::notebook::Notebook;
use super::recall::Lesson;
use super::scan::Input;
use super::scan::Scans;
use super::walk::Walks;
use crate::pg::nodes::Expr;
use crate::pg::planning::{EquivalenceClass, LookupKey, Query, Rel, Stage};
use once_cell::unsync::OnceCell;
use rowcast_core::effort;
use std::cell::Cell;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Level {
    pub query: Query,
    pub scans: Rc<Scans>,
    /// `None` inside if it is not known to be short.
    bound: OnceCell<Option<Bound>>,
    joins: OnceCell<Joins>,
    lookup_keys: OnceCell<Vec<LookupKey>>,
    pub walks: Walks,
    /// Set if a later stage has estimated the rows that it returns.
    pub result: Cell<Option<Input>>,
    /// Of its GROUP BY and its DISTINCT, and under `None` of all that a whole statement returns.
    pub lessons: Memo<Option<Stage>, Rc<Lesson>>,
    /// By the first of the calls.
    elements: Memo<Expr, Option<Rc<Elements>>>,
}

pub struct Levels {
    shared: Rc<Shared>,
    levels: RefCell<Vec<Rc<Level>>>,
}

impl Level {
    /// `None` before [`Levels::find_bound`], and if the level is not short.
    pub fn bound(&self) -> Option<&Bound> {
        self.bound.get()?.as_ref()
    }

    /// Call once the sizes of all `rels` are known. `None` if their joins are left to Postgres.
    pub fn estimate_pairs(&self, rels: &[Rel]) -> Option<&Joins> {
        let joins = Joins::new(&self.scans, rels)?;
        Some(self.joins.get_or_init(|| joins))
    }

    /// `None` before [`Self::estimate_pairs`], and if that gave none.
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

    /// For `calls` that return their rows side by side.
    pub fn elements(&self, calls: &[Expr]) -> Option<Rc<Elements>> {
        self.elements.get_or_make(*calls.first()?, || Elements::of(&self.scans, calls).map(Rc::new))
    }

    /// The same for those in its select list. `None` if it is short.
    pub fn selected_elements(&self) -> Option<Rc<Elements>> {
        let outputs = self.query.set_returning_outputs().filter(|_| self.bound().is_none())?;
        self.elements(&outputs.into_iter().flat_map(Expr::set_returning_calls).collect::<Vec<_>>())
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

    /// Call once Postgres has sized `rels`, which are those in the level's FROM. If they are not short as they are, they are tried
    /// again where `find_values` has found any that their filters take from subqueries. A statement that has read too many buffers in an earlier run is never short.
    pub fn find_bound<'a>(
        &self,
        level: &'a Level,
        rels: &[Rel],
        find_values: impl FnOnce() -> bool,
    ) -> Option<&'a Bound> {
        let find = || Bound::find(&level.scans.context, rels, &|subquery| self.most_result_rows(subquery));
        let first = find();
        // Earlier runs can add nothing to a bound that indexes have counted in full.
        let is_certain = !level.query.has_other_levels() && first.as_ref().is_some_and(|bound| bound.is_counted(rels));
        let statement = self.notebook().filter(|_| !is_certain).and_then(|notebook| notebook.statement(level.query));
        let bound = if statement.is_some_and(|(_, attention)| attention.has_run_large()) {
            find_values();
            None
        } else {
            first.or_else(|| find_values().then(find)?)
        };
        level.bound.get_or_init(|| bound).as_ref()
    }

    /// Whether statistics of the relation's columns could change nothing that matters. The planner asks for those of a
    /// subquery's filters before its own level can be bounded, and then it is enough that the subquery is small.
    pub fn is_negligible(&self, rel: Rel) -> bool {
        match self.of(rel.query).bound.get() {
            // The filters of a list read all of it, and its values are at hand.
            Some(bound) => bound.is_some() && (rel.listed_rows().is_none() || rel.filters().is_empty()),
            None => rel.subquery().is_some_and(|subquery| {
                self.of(subquery).bound().is_some()
                    && self.most_result_rows(subquery).is_some_and(effort::is_small_result)
            }),
        }
    }

    /// Of a level that is fully planned.
    fn most_result_rows(&self, query: Query) -> Option<f64> {
        // No hook is called for a level with an empty FROM.
        let listed = || if let [only] = query.base_rels()[..] { only.listed_rows() } else { None };
        query.most_result_rows(self.of(query).bound().map(|bound| bound.work.rows).or_else(listed))
    }

    pub fn notebook(&self) -> Option<&Notebook> {
        self.shared.notebook.as_ref()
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
            scans,
            bound: OnceCell::new(),
            joins: OnceCell::new(),
            lookup_keys: OnceCell::new(),
            walks: Walks::default(),
            result: Cell::new(None),
            lessons: Memo::default(),
            elements: Memo::default(),
        });
        self.levels.borrow_mut().push(Rc::clone(&level));
        level
    }
}
