//! Estimates joins. Each set of relations gets one estimate, whichever pair of its parts the planner tries first.
//!
//! Follow `purchase p JOIN customer c ON c.id = p.customer_id WHERE c.city = 'Oslo'` through the files:
//!
//! | File | Step |
//! |---|---|
//! | `pair`, `key` | Before the join search, each two tables that an equality links get a selectivity. The statistics give a prior. |
//! | `side` | Each table's filters become a bitmap over its sampled rows. |
//! | `layout`, `sampling` | The sampled purchases are followed to their customers, and those in Oslo are counted. |
//! | `listed` | Had one side been `unnest` of an array, its values would have become a filter of the other. |
//! | `computed` | Had the key been an expression, a range or an array, it would have been computed on both samples. |
//! | `follow` | If a table has changed since, or the samples hardly meet, some of today's rows are followed too. |
//! | `step` | When the planner forms a set of tables, the core's `join::inner` makes its size of those of its pairs. |
//! | `star` | Tables that hang from one hub are sized by one pass over its sample. |
//! | `residual`, `across` | Join clauses that are no equalities then remove their share. |
//! | `special`, `unkeyed`, `padding`, `dependence`, `calendar` | Outer, semi and anti joins multiply their preserved side instead. |
//! | `taught` | The same join, or a part of it, has run before. |

mod across;
mod calendar;
mod computed;
mod dependence;
mod follow;
mod imposed;
mod key;
mod layout;
mod listed;
mod note;
mod one_sample;
mod origins;
mod padding;
mod pair;
mod per_row;
mod residual;
mod sampling;
mod side;
mod special;
mod star;
mod step;
mod survivors;
mod taught;
mod unkeyed;

pub use computed::ComputedJoin;
pub use follow::{Descent, descend, look_up_values};
pub use key::{
    KeyColumns, equated_with_parameter, equates_columns, equates_known_columns, is_equality, knows_distinct,
};
pub use note::JoinNote;
pub use origins::Origins;
pub use pair::Pair;
pub use per_row::Counting;
pub use residual::{Residual, ResidualSource};
pub use step::JoinEstimate;
pub use survivors::Survivors;

use super::memo::Memo;
use super::scan::Scans;
use crate::pg::planning::{Clause, EquivalenceClass, Rel, RelId, RelSet};
use rowcast_core::Selectivity;
use rowcast_core::join::{Edge, InnerJoins, JoinGraph};
use sampling::Sampler;
use std::cell::RefCell;
use std::rc::Rc;

/// A query with more pairs of directly joinable relations keeps Postgres's join estimates. That is 28 tables on one key.
const MOST_PAIRS: usize = 400;

/// Keeps the estimates of a query level's pairs and sets of relations.
pub struct Joins {
    scans: Rc<Scans>,
    pub classes: Vec<EquivalenceClass>,
    /// In the order of the graph's edges.
    pub pairs: Vec<Pair>,
    inner: InnerJoins,
    sampler: Sampler,
    stars: star::Stars,
    trail: Option<follow::Trail>,
    estimates: Memo<RelSet, Rc<JoinEstimate>>,
    residuals: Memo<Clause, Rc<Residual>>,
    known_equalities: Memo<Clause, bool>,
    likely_forms: Memo<Clause, Clause>,
    lone_shares: Memo<Clause, Selectivity>,
    /// By the key and the right side of an outer, semi or anti join.
    matchings: Memo<(KeyColumns, RelSet), Option<special::Matched>>,
    unkeyed: unkeyed::Observed,
    /// For the inside of nested loops, where no pair has the same clauses.
    shares_per_row: Memo<(KeyColumns, Counting), Option<Selectivity>>,
    padded_shares: Memo<RelId, Selectivity>,
    /// The joins whose size another extension has set.
    imposed: RefCell<Vec<RelSet>>,
    /// Those that feedback has corrected, each with its factor.
    gains: RefCell<Vec<(RelSet, f64)>>,
}

impl Joins {
    /// Estimates each pair of `rels` that an equality links. `None` if their joins are left to Postgres.
    pub fn new(scans: &Rc<Scans>, rels: &[Rel]) -> Option<Self> {
        let context = &scans.context;
        if rels.len() < 2 || !context.settings().estimates_joins || rels.iter().all(|rel| rel.is_left_alone()) {
            return None;
        }
        let mut classes = context.query.equivalence_classes();
        for class in &mut classes {
            class.members.retain(|member| rels.iter().any(|rel| rel.id() == member.rel));
            class.members.sort_by_key(|member| member.rel);
        }
        let joined_rels = |class: &EquivalenceClass| {
            class.members.iter().filter(|_| !class.has_constant).map(|member| member.rel).collect()
        };
        let class_rels: Vec<Vec<RelId>> = classes.iter().map(joined_rels).collect();
        let linked = Some(linked_pairs(&class_rels)).filter(|linked| linked.len() <= MOST_PAIRS)?;

        let sampler = Sampler::new(scans, rels);
        let (mut pairs, mut edges) = (Vec::new(), Vec::<Edge>::new());
        for [a, b] in linked {
            let (pair, edge) = Pair::estimate(&sampler, &classes, [context.query.rel(a)?, context.query.rel(b)?]);
            pairs.push(pair);
            edges.push(edge);
        }
        // Two tables that hang from the same hub are mostly joined through it. Otherwise those with a unique key come
        // first, as the budget may not last for all.
        let hubs_of =
            |rel| edges.iter().filter(move |edge| edge.rels.contains(&rel)).filter_map(|edge| edge.unique_side);
        let are_spokes = |edge: &Edge| hubs_of(edge.rels[0]).any(|hub| hubs_of(edge.rels[1]).any(|other| other == hub));
        let mut order: Vec<usize> = (0..pairs.len()).collect();
        order.retain(|&at| edges[at].unique_side.is_some() || !are_spokes(&edges[at]));
        order.sort_by_key(|&at| edges[at].unique_side.is_none());
        order.into_iter().for_each(|at| pairs[at].follow_todays_rows(scans, &mut edges[at]));
        let graph = JoinGraph::new(edges, class_rels);
        Some(Self {
            trail: follow::Trail::new(scans, rels, &graph),
            scans: Rc::clone(scans),
            classes,
            pairs,
            inner: InnerJoins::new(graph),
            sampler,
            stars: star::Stars::default(),
            estimates: Memo::default(),
            residuals: Memo::default(),
            known_equalities: Memo::default(),
            likely_forms: Memo::default(),
            lone_shares: Memo::default(),
            matchings: Memo::default(),
            unkeyed: Memo::default(),
            shares_per_row: Memo::default(),
            padded_shares: Memo::default(),
            imposed: RefCell::default(),
            gains: RefCell::default(),
        })
    }

    pub fn graph(&self) -> &JoinGraph {
        &self.inner.graph
    }

    /// `None` unless the planner has formed this join.
    pub fn known_estimate(&self, members: &RelSet) -> Option<Rc<JoinEstimate>> {
        self.estimates.get(members)
    }

    /// The position of the class that the planner made this clause from.
    pub fn class_of(&self, clause: Clause) -> Option<usize> {
        pair::class_of(&self.classes, clause)
    }

    /// Whether the estimate for this equality rests on rows of both its sides.
    pub fn is_observed(&self, equality: Clause) -> bool {
        let [a, b] = equality.relations(self.sampler.query())[..] else { return false };
        self.graph().edge_between(a, b).is_some_and(|edge| self.graph().edges[edge].is_observed())
    }

    /// Whether samples tell exactly how many partners each row of one has in the other.
    pub fn are_linked(&self, a: RelId, b: RelId) -> bool {
        self.graph().edge_between(a, b).is_some_and(|edge| self.pairs[edge].is_linked)
    }

    /// Of the largest set of relations so far, which is all of them once the join search is over.
    pub fn result_rows(&self) -> f64 {
        self.estimates
            .values()
            .iter()
            .max_by_key(|estimate| estimate.rel_count)
            .map_or(1.0, |estimate| estimate.rows.value)
    }
}

/// Each two relations that are in one class, ascending.
fn linked_pairs(classes: &[Vec<RelId>]) -> Vec<[RelId; 2]> {
    let mut linked = Vec::new();
    for rels in classes {
        for (position, &first) in rels.iter().enumerate() {
            linked.extend(rels[position + 1..].iter().map(|&second| [first, second]));
        }
    }
    linked.sort_unstable();
    linked.dedup();
    linked
}
