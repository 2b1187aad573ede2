//! Estimates joins. Each set of relations gets one estimate, whichever pair of its parts the planner tries first.

mod across;
mod imposed;
mod inner;
mod key;
mod layout;
mod one_sample;
mod padding;
mod pair;
mod per_row;
mod residual;
mod sampling;
mod side;
mod special;
mod survivors;
mod tree;
mod verdict;

pub use survivors::Survivors;

use super::reasoning::{Account, Method, Notes};
use super::reorder;
use super::run::{Level, memoized};
use crate::api::settings;
use crate::pg::planning::{Clause, EquivalenceClass, JoinKind, JoinStep, Rel, RelId, RelSet};
use key::KeyColumns;
use pair::Pair;
use rowcast_core::Selectivity;
use rowcast_core::join::Matching;
use rustc_hash::FxHashMap;
use side::Side;
use std::cell::RefCell;
use std::rc::Rc;

/// A query with more pairs of directly joinable relations keeps Postgres's join estimates.
const MOST_PAIRS: usize = 400;
/// Each step of Postgres's own search pays for visiting this many sampled rows.
const ROWS_PER_STEP: usize = 200;
/// So do this many rows of the tables that the query reads, for one.
const TABLE_ROWS_PER_VISIT: f64 = 8.0;
const MOST_ROWS_FOR_TABLES: f64 = 1e6;

/// The relations that one is joined to directly.
type Neighbours = Vec<(RelId, Rc<Pair>)>;

#[derive(Default)]
pub struct Joins {
    classes: Vec<EquivalenceClass>,
    /// Then the query is over at once, and a rough look at its other joins will do.
    is_likely_empty: bool,
    pairs: RefCell<FxHashMap<RelId, Neighbours>>,
    sides: RefCell<FxHashMap<RelId, Option<Rc<Side>>>>,
    shapes: RefCell<FxHashMap<RelSet, Rc<Shape>>>,
    corrections: RefCell<FxHashMap<RelSet, Rc<inner::Correction>>>,
    residual_shares: RefCell<FxHashMap<Clause, residual::Residual>>,
    /// By the key and the right side of an outer, semi or anti join.
    matchings: RefCell<FxHashMap<(KeyColumns, RelSet), Option<Matching>>>,
    /// For joins outside the classes and for parts of keys, with whether the second relation is filtered.
    keyed_shares: RefCell<FxHashMap<(KeyColumns, bool), Option<Selectivity>>>,
    padded_shares: RefCell<FxHashMap<RelId, Selectivity>>,
    /// The joins whose size another extension has set.
    imposed: RefCell<Vec<RelSet>>,
}

/// A join as the inner join of its core, times what outer, semi and anti joins make of each row.
struct Shape {
    /// Empty if the join cannot be seen that way.
    core: RelSet,
    /// The core's join clauses that belong to no class.
    residuals: Vec<Clause>,
    factor: f64,
    rows: f64,
    account: Account,
}

impl Joins {
    /// Estimates each pair of relations, and gives the clauses between them that selectivity, so that the planner's
    /// own sizes and costs agree with it.
    pub fn new(level: &Level, rels: &[Rel]) -> Option<Self> {
        if rels.len() < 2 || !settings::ENABLE_JOINS.get() || rels.iter().all(|rel| rel.is_left_alone()) {
            return None;
        }
        let mut classes = level.query.equivalence_classes();
        for class in &mut classes {
            class.members.retain(|member| rels.iter().any(|rel| rel.id() == member.0));
            class.members.sort_by_key(|member| member.0);
        }
        let mut linked: Vec<[RelId; 2]> = Vec::new();
        for class in classes.iter().filter(|class| !class.has_constant) {
            for (at, first) in class.members.iter().enumerate() {
                linked.extend(class.members[at + 1..].iter().map(|second| [first.0, second.0]));
            }
        }
        linked.sort_unstable();
        linked.dedup();
        if linked.len() > MOST_PAIRS {
            return None;
        }
        let passes_nothing = |&rel: &Rel| {
            rel.rows() <= 1.0
                && !level.sizes.is_unique_lookup(rel.id())
                && !rel.is_left_alone()
                && level.scan(rel).is_some_and(|scan| scan.passes_nothing(level))
        };
        let joins = Self { classes, is_likely_empty: rels.iter().any(passes_nothing), ..Self::default() };
        let table_rows: f64 = rels.iter().map(|rel| rel.tuples()).sum();
        level.run().join_rows.grant((table_rows / TABLE_ROWS_PER_VISIT).min(MOST_ROWS_FOR_TABLES) as usize);
        for ids in linked {
            let pair = Rc::new(Pair::new(level, &joins, [level.query.rel(ids[0])?, level.query.rel(ids[1])?]));
            for (own, other) in [(ids[0], ids[1]), (ids[1], ids[0])] {
                joins.pairs.borrow_mut().entry(own).or_default().push((other, Rc::clone(&pair)));
            }
        }
        // These are tested on every pair of rows whose keys match.
        for clause in rels.iter().flat_map(|rel| rel.other_join_clauses()).filter(|clause| clause.class().is_none()) {
            clause.set_matched_share(level.query, Selectivity::ALL);
        }
        Some(joins)
    }

    pub fn account(&self, members: &RelSet) -> Option<Account> {
        self.shapes.borrow().get(members).map(|shape| shape.account.clone())
    }

    /// Of the join of all relations.
    pub fn result_rows(&self) -> f64 {
        self.shapes.borrow().iter().max_by_key(|(members, _)| members.len()).map_or(1.0, |(_, shape)| shape.rows)
    }

    pub fn classes(&self) -> &[EquivalenceClass] {
        &self.classes
    }

    fn pair(&self, a: RelId, b: RelId) -> Option<Rc<Pair>> {
        self.pairs.borrow().get(&a)?.iter().find(|neighbour| neighbour.0 == b).map(|neighbour| Rc::clone(&neighbour.1))
    }

    fn pairs_of(&self, rel: RelId) -> Vec<Rc<Pair>> {
        self.pairs.borrow().get(&rel).into_iter().flatten().map(|neighbour| Rc::clone(&neighbour.1)).collect()
    }

    fn side(&self, level: &Level, rel: RelId) -> Option<Rc<Side>> {
        memoized(&self.sides, rel, || Side::of(level, level.query.rel(rel)?).map(Rc::new))
    }

    fn shape(&self, level: &Level, rel: Rel) -> Rc<Shape> {
        let members = rel.members();
        memoized(&self.shapes, members.clone(), || {
            // A join without a shape was found to be empty.
            let size = (members.len() == 1).then(|| level.sizes.of(members[0])).flatten();
            let core = if size.is_some() { members } else { Vec::new() };
            let is_accurate = size.is_none_or(|size| size.account.is_accurate);
            let account = Account { method: Method::Default, is_accurate, notes: level.notes() };
            if !is_accurate {
                account
                    .notes
                    .say("verdict", || format!("The estimate is not accurate because that of {} is not.", rel.name()));
            }
            Rc::new(Shape { core, residuals: Vec::new(), factor: 1.0, rows: rel.rows(), account })
        })
    }

    fn estimate(&self, level: &Level, step: JoinStep) -> Shape {
        let (left, right) = (self.shape(level, step.left), self.shape(level, step.right));
        let (notes, stock_rows) = (level.notes(), step.join.rows());
        let (conditions, afterwards) = step.clauses();
        let mut shape = Shape {
            core: Vec::new(),
            residuals: Vec::new(),
            factor: 1.0,
            rows: stock_rows,
            account: Account { method: Method::Default, is_accurate: false, notes: Notes::none() },
        };
        let mut method = None;
        if step.kind != JoinKind::Inner {
            if let Some(factor) = self.special_factor(level, step, &right, [&conditions, &afterwards], &notes) {
                (shape.rows, method) = (step.left.rows() * factor, Some(Method::Sample));
            } else if step.kind == JoinKind::Left && afterwards.is_empty() {
                let equalities = conditions.iter().filter(|&&clause| key::equated_columns(clause).is_some());
                if let Some(overlap) = equalities
                    .filter_map(|&clause| Self::overlap_of_key_filters(level, clause, &notes))
                    .reduce(|a, b| a * b)
                {
                    let share: Selectivity =
                        conditions.iter().map(|clause| clause.join_selectivity(level.query)).product();
                    shape.rows = step.left.rows() * (step.right.rows() * share.get() * overlap).max(1.0);
                }
            }
            if step.kind != JoinKind::Full {
                (shape.core, shape.residuals) = (left.core.clone(), left.residuals.clone());
                shape.factor = left.factor * shape.rows / step.left.rows();
            }
        } else if let Some(residuals) = self.residuals_between_cores(level, &left, &right, &conditions) {
            shape.core = [&left.core[..], &right.core].concat();
            shape.core.sort_unstable();
            shape.residuals = [&left.residuals[..], &right.residuals, &residuals].concat();
            shape.factor = left.factor * right.factor;
            let (rows, evidence) = self.inner_rows(level, &shape.core, &shape.residuals, &notes);
            (shape.rows, method) = (rows * shape.factor, Some(evidence));
        }
        if method.is_none() {
            notes.say("stock", || "Postgres's own formula gives this from the estimates of the two sides.".into());
        }
        let (are_keys_known, are_clauses_accurate) = match notes.are_wanted() {
            true => self.judge_clauses(level, step, &[conditions, afterwards].concat(), &notes),
            false => (false, false),
        };
        let are_sides_accurate = left.account.is_accurate && right.account.is_accurate;
        // The plan may make this join from other parts than these, so their faults are named here too.
        [&left, &right].iter().for_each(|side| notes.adopt(&side.account.notes, "verdict"));
        let method = method.filter(|&method| method >= Method::Sample).unwrap_or(if are_keys_known {
            Method::Statistics
        } else {
            Method::Default
        });
        shape.account = Account { method, is_accurate: are_sides_accurate && are_clauses_accurate, notes };
        shape
    }

    /// The step's clauses that belong to no class, or `None` if it joins anything but the two cores.
    fn residuals_between_cores(
        &self,
        level: &Level,
        left: &Shape,
        right: &Shape,
        clauses: &[Clause],
    ) -> Option<Vec<Clause>> {
        let mut residuals = Vec::new();
        for &clause in clauses {
            if let Some(class) = self.classes.iter().find(|class| Some(class.id) == clause.class()) {
                [left, right]
                    .iter()
                    .all(|shape| class.members.iter().any(|member| shape.core.contains(&member.0)))
                    .then_some(())?;
            } else {
                clause
                    .relations(level.query)
                    .iter()
                    .all(|id| left.core.contains(id) || right.core.contains(id))
                    .then_some(())?;
                residuals.push(clause);
            }
        }
        (!left.core.is_empty() && !right.core.is_empty()).then_some(residuals)
    }

    /// A join of partitions gets the share of the whole join that its larger side has of its parent.
    fn partition_rows(&self, step: JoinStep, whole: &RelSet) -> Option<f64> {
        let shapes = self.shapes.borrow();
        let side =
            if step.kind != JoinKind::Inner || step.left.rows() >= step.right.rows() { step.left } else { step.right };
        Some(shapes.get(whole)?.rows * side.rows() / shapes.get(&side.parent_members()?)?.rows.max(1.0))
    }
}

pub fn finish_step(level: &Level, step: JoinStep) {
    let Some(joins) = level.joins() else { return };
    level.run().join_rows.grant(ROWS_PER_STEP);
    if joins.keep_imposed_size(level, step) {
        return reorder::order_join_filters(step, &Notes::none());
    }
    let members = step.join.members();
    let known = joins.shapes.borrow().get(&members).cloned();
    let is_first = known.is_none();
    let shape = known.unwrap_or_else(|| {
        let shape = match step.join.parent_members() {
            Some(whole) => {
                let account = joins.account(&whole).unwrap_or(Account {
                    method: Method::Default,
                    is_accurate: false,
                    notes: level.notes(),
                });
                account.notes.say("partition", || "These partitions get their share of the whole join.".into());
                Shape {
                    core: Vec::new(),
                    residuals: Vec::new(),
                    factor: 1.0,
                    rows: joins.partition_rows(step, &whole).unwrap_or(step.join.rows()),
                    account,
                }
            }
            None => joins.estimate(level, step),
        };
        Rc::clone(joins.shapes.borrow_mut().entry(members).or_insert(Rc::new(shape)))
    });
    step.join.set_rows(shape.rows);
    step.join.update_paths();
    let silent = Notes::none();
    reorder::order_join_filters(step, if is_first { &shape.account.notes } else { &silent });
}
