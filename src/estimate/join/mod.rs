//! Estimates joins. Each set of relations gets one estimate, whichever pair of its parts the planner tries first.
//!
//! For `purchase p JOIN customer c ON c.id = p.customer_id WHERE c.city = 'Oslo'` the steps are:
//!
//! | File | Step |
//! |---|---|
//! | `pair` | Before the join search, each two tables that an equality links get a selectivity. MCVs and NDVs give a prior, which each of the next three rows' sources updates. |
//! | `side`, `layout`, `sampling` | The sampled purchases are joined to their customers, and those in Oslo are counted. |
//! | `listed`, `computed` | Had one side been a list of constants, or the key an expression, that would have been run on the samples. |
//! | `histogram` | Had only one side a sample, its keys would have been looked up in the other's histogram. |
//! | `index_sampling` | If a table has changed since, or the samples hardly meet, some current rows are joined through an index. |
//! | `step`, `star` | When the planner forms a set of tables, the core's `join::inner` sizes it from its pairs and its joined samples. |
//! | `residual`, `across` | Join clauses that are no equalities then apply their selectivities. |
//! | `special`, `unkeyed`, `padding`, `upper_filters`, `dependence` | Outer, semi and anti joins multiply their preserved side instead. |
//! | `with_feedback` | The same join, or a part of it, has run before. |
//!
//! `imposed` keeps sizes that another extension has set, and `per_row` sizes a nested loop's inner scan. `join_sample` and
//! `result_sample` find the sampled rows behind a level's results, and `note` has the steps for `explain`.

pub mod across;
mod computed;
mod dependence;
mod histogram;
mod imposed;
mod index_sampling;
pub mod join_sample;
mod layout;
mod listed;
mod note;
mod padding;
mod pair;
pub mod per_row;
mod residual;
mod result_sample;
mod sampling;
mod side;
mod special;
mod star;
pub mod step;
mod unkeyed;
mod upper_filters;
mod with_feedback;

pub use computed::ComputedJoin;
pub use index_sampling::{Descent, Searched, descend, look_up_values, pages_of_lookups, search_index};
pub use join_sample::JoinSample;
pub use note::JoinNote;
pub use pair::Pair;
pub use per_row::Counting;
pub use residual::{Residual, ResidualSource};
pub use result_sample::result_sample;
pub use step::JoinEstimate;

use super::scan::Scans;
use crate::evidence::JoinKey;
use crate::pg::Oid;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, EquivalenceClass, Rel, RelId, RelSet};
use rowcast_core::join::{Edge, InnerJoins, JoinGraph};
use rowcast_core::{Memo, RowEstimate, Selectivity};
use sampling::Sampler;
use std::cell::RefCell;
use std::rc::Rc;

/// A query with more pairs of directly joinable relations keeps Postgres's join estimates. That is 28 tables on one key.
const MAX_PAIRS: usize = 400;

/// Keeps the estimates of a query level's pairs and sets of relations.
pub struct Joins {
    scans: Rc<Scans>,
    pub classes: Vec<EquivalenceClass>,
    /// The pairs are in the order of the graph's edges.
    pub pairs: Vec<Pair>,
    inner: InnerJoins,
    sampler: Sampler,
    stars: star::Stars,
    chain: Option<index_sampling::ChainSample>,
    estimates: Memo<RelSet, Rc<JoinEstimate>>,
    residuals: Memo<Clause, Rc<Residual>>,
    known_equalities: Memo<Clause, bool>,
    likely_forms: Memo<Clause, Clause>,
    lone_selectivities: Memo<Clause, Selectivity>,
    /// The matchings are kept by the key and the right side of an outer, semi or anti join.
    matchings: Memo<(JoinKey, RelSet), Option<special::Matched>>,
    unkeyed: unkeyed::Observed,
    /// The selectivities for the inside of nested loops, where no pair has the same clauses.
    selectivities_per_row: Memo<(JoinKey, Counting), Option<Selectivity>>,
    searches: Memo<(Clause, Oid), Option<Searched>>,
    pub padding: padding::Padding,
    nullable_sides: Memo<RelId, Rc<upper_filters::NullableSide>>,
    /// The selectivity of each test of one table within a filter above an outer join.
    upper_tests: Memo<Expr, Selectivity>,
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
        let linked = Some(linked_pairs(&class_rels)).filter(|linked| linked.len() <= MAX_PAIRS)?;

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
        order.into_iter().for_each(|at| pairs[at].update_by_index_sampling(scans, &mut edges[at]));
        let graph = JoinGraph::new(edges, class_rels);
        Some(Self {
            chain: index_sampling::ChainSample::new(scans, rels, &graph),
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
            lone_selectivities: Memo::default(),
            matchings: Memo::default(),
            unkeyed: Memo::default(),
            selectivities_per_row: Memo::default(),
            searches: Memo::default(),
            padding: padding::Padding::default(),
            nullable_sides: Memo::default(),
            upper_tests: Memo::default(),
            imposed: RefCell::default(),
            gains: RefCell::default(),
        })
    }

    pub fn graph(&self) -> &JoinGraph {
        &self.inner.graph
    }

    /// The smallest of the joins that have all of `rels`. A later join can repeat their rows, but adds no new ones.
    pub fn fewest_rows_with(&self, rels: &[RelId]) -> Option<RowEstimate> {
        let with_all =
            self.estimates.values().into_iter().filter(|join| rels.iter().all(|rel| join.members.contains(rel)));
        with_all.map(|join| join.rows).min_by(|a, b| a.value.total_cmp(&b.value))
    }

    /// `None` unless the planner has formed this join.
    pub fn known_estimate(&self, members: &RelSet) -> Option<Rc<JoinEstimate>> {
        self.estimates.get(members)
    }

    /// The position of the class that the planner made this clause from.
    pub fn class_of(&self, clause: Clause) -> Option<usize> {
        pair::class_of(&self.classes, clause)
    }

    fn stock_selectivity(&self, clauses: &[Clause]) -> Selectivity {
        clauses.iter().map(|clause| clause.join_selectivity(self.sampler.query())).product()
    }

    /// Whether some join so far has both in its core.
    fn are_inner_joined(&self, a: RelId, b: RelId) -> bool {
        let has_both = |shape: &step::Shape| shape.core.contains(&a) && shape.core.contains(&b);
        self.estimates.values().iter().any(|estimate| estimate.shape.as_ref().is_some_and(has_both))
    }

    /// `None` unless an estimate has needed it.
    pub fn known_residual(&self, clause: Clause) -> Option<Rc<Residual>> {
        self.residuals.get(&clause)
    }

    /// Whether the estimate for this equality rests on rows of both its sides.
    pub fn is_observed(&self, equality: Clause) -> bool {
        let [a, b] = equality.relations(self.sampler.query())[..] else { return false };
        self.graph().edge_between(a, b).is_some_and(|edge| self.graph().edges[edge].is_observed())
    }

    /// The rows of the largest set of relations so far, which is all of them once the join search is over.
    pub fn result(&self) -> Option<RowEstimate> {
        self.estimates.values().iter().max_by_key(|estimate| estimate.members.len()).map(|estimate| estimate.rows)
    }

    pub fn result_rows(&self) -> f64 {
        self.result().map_or(1.0, |rows| rows.value)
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
