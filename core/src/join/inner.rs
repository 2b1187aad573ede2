//! The size of an inner join of any set of relations, whatever the order in which the planner joins them.
//!
//! It starts as the product of the relations' rows and of the selectivities along a spanning tree, which takes the joins
//! to be independent. Following sampled rows through all of them at once then corrects that.
//!
//! ```text
//! 1,000 users, with 10 posts and 5 badges each on average       the pairs give 50,000 rows
//! the users with many posts also have many badges               the samples give 400,000: a correction of 8
//! ```

use super::{JoinGraph, RelId, SampledJoin, TreeNode};
use crate::scan::MIN_GUESSED_ROWS;
use crate::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

pub trait JoinEvidence {
    /// The rows of a relation that pass its own filters.
    fn rows(&self, rel: RelId) -> RowEstimate;
    /// Follows sampled rows through all of `rels`, which sampled edges connect. `None` if that costs too much.
    fn sample(&self, rels: &[RelId]) -> Option<SampledJoin>;
}

#[derive(Default)]
pub struct InnerJoins {
    pub graph: JoinGraph,
    corrections: RefCell<FxHashMap<Vec<RelId>, Rc<Correction>>>,
}

/// A correction says by how much the joins of three or more relations depend on one another.
pub struct Correction {
    pub rels: Vec<RelId>,
    factor: f64,
    /// The sample of all of them, and the rows that it gave. Without it, the factor is that of a smaller set.
    pub sampled: Option<(SampledJoin, RowEstimate)>,
}

pub struct InnerJoin {
    pub rows: RowEstimate,
    /// The edges whose own estimates went into it, and were not superseded by a sample of a larger set.
    pub edges: Vec<usize>,
    pub corrections: Vec<Rc<Correction>>,
}

impl InnerJoins {
    pub fn new(graph: JoinGraph) -> Self {
        Self { graph, corrections: RefCell::default() }
    }

    /// `rels` are ascending.
    pub fn estimate(&self, rels: &[RelId], evidence: &impl JoinEvidence) -> InnerJoin {
        let tree = self.graph.likeliest_tree(rels);
        let mut edges: Vec<usize> = tree.iter().filter_map(|node| Some(node.attachment?.edge)).collect();
        let mut corrections = Vec::new();
        if rels.len() > 2 && edges.iter().any(|&edge| self.graph.edges[edge].is_sampled) {
            let forest = self.graph.sampled_tree(rels, rels[0]);
            let parts = forest.chunk_by(|_, next| next.attachment.is_some()).filter(|part| part.len() > 2);
            corrections.extend(parts.map(|part| self.correction(sorted(part), evidence)));
        }
        let mut rows = self.product(&tree, evidence) * corrections.iter().map(|part| part.factor).product::<f64>();
        // What today's rows show of a pair is taken to hold for it in any larger set.
        let changed = self.graph.changed_edges(rels);
        for edge in changed.iter().map(|&edge| &self.graph.edges[edge]) {
            rows *= edge.selectivity.value.get() / edge.by_older_evidence();
        }

        // Each relation and edge adds its error once, through the largest sample that it is part of.
        let sampled_sets = || corrections.iter().filter_map(|part| Some((&part.rels, part.sampled.as_ref()?.1)));
        edges.retain(|&edge| {
            !sampled_sets().any(|(set, _)| self.graph.edges[edge].rels.iter().all(|rel| set.contains(rel)))
        });
        edges.retain(|edge| !changed.contains(edge));
        edges.extend(changed);
        let own_edges = || edges.iter().map(|&edge| &self.graph.edges[edge]);
        let is_in_sample = |rel: &RelId| {
            sampled_sets().any(|(set, _)| set.contains(rel))
                || own_edges().any(|edge| edge.is_observed() && edge.rels.contains(rel))
        };
        let mut estimate = Estimate::proven(1.0);
        sampled_sets().for_each(|(_, rows)| estimate = estimate.times(rows));
        own_edges().for_each(|edge| estimate = estimate.times(edge.selectivity));
        for &rel in rels.iter().filter(|rel| !is_in_sample(rel)) {
            estimate = estimate.widened(evidence.rows(rel).uncertainty);
        }
        if edges.len() + sampled_sets().count() > 1 || self.graph.left_out_selectivity(&tree) < Selectivity::ALL {
            estimate = estimate.widened(Uncertainty::UNIFORMITY);
        }
        // A cross join has no edge to be named after.
        let method = if estimate.method == Method::Logic { Method::Statistics } else { estimate.method };
        InnerJoin { rows: Estimate::new(rows, estimate.uncertainty, method), edges, corrections }
    }

    /// The size if all joins in `tree` were independent, and as the older evidence has them.
    fn product(&self, tree: &[TreeNode], evidence: &impl JoinEvidence) -> f64 {
        let selectivity =
            |node: &TreeNode| node.attachment.map_or(1.0, |to| self.graph.edges[to.edge].by_older_evidence());
        let rows: f64 = tree.iter().map(|node| evidence.rows(node.rel).value * selectivity(node)).product();
        rows * self.graph.left_out_selectivity(tree).get()
    }

    fn correction(&self, rels: Vec<RelId>, evidence: &impl JoinEvidence) -> Rc<Correction> {
        if let Some(known) = self.corrections.borrow().get(&rels) {
            return Rc::clone(known);
        }
        /// A sample with fewer hits would only add its noise to what followed rows have shown of the pairs.
        const MIN_HITS_BESIDE_PROBES: f64 = 4.0;
        let tree = self.graph.likeliest_tree(&rels);
        let mut edges = tree.iter().filter_map(|node| Some(&self.graph.edges[node.attachment?.edge]));
        let is_current = edges.any(|edge| edge.is_current && edge.older.is_none());
        let is_telling =
            |sample: &SampledJoin| !is_current || sample.is_star || sample.size.hits >= MIN_HITS_BESIDE_PROBES;
        let (factor, sampled) = match evidence.sample(&rels).filter(is_telling) {
            Some(sample) => {
                let independent = self.product(&tree, evidence);
                let rows = sample.estimate(independent);
                (rows.value / independent, Some((sample, rows)))
            }
            None => {
                // The last node of a tree is a leaf, so the others stay connected.
                let smaller = sorted(&self.graph.sampled_tree(&rels, rels[0])[..rels.len() - 1]);
                (if smaller.len() > 2 { self.correction(smaller, evidence).factor } else { 1.0 }, None)
            }
        };
        let correction = Rc::new(Correction { rels: rels.clone(), factor, sampled });
        self.corrections.borrow_mut().insert(rels, Rc::clone(&correction));
        correction
    }
}

/// The least that a join of `rows` may be put at, if guesses have cut it to the selectivity `guessed`. `None` if it is above
/// that.
pub fn floor_of_guesses(rows: f64, guessed: Selectivity) -> Option<f64> {
    Some((rows / guessed.get()).min(MIN_GUESSED_ROWS)).filter(|&floor| floor > rows.max(1.0))
}

fn sorted(tree: &[TreeNode]) -> Vec<RelId> {
    let mut rels: Vec<RelId> = tree.iter().map(|node| node.rel).collect();
    rels.sort_unstable();
    rels
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::join::graph::tests::edge;
    use crate::join::{Edge, JoinSize};
    use std::cell::Cell;

    /// The module's example: users, posts and badges, and as a fourth table one profile for each user.
    struct Forum {
        samples_left: Cell<usize>,
    }

    impl JoinEvidence for Forum {
        fn rows(&self, rel: RelId) -> RowEstimate {
            Estimate::proven([1000.0, 10_000.0, 5000.0, 1000.0][rel as usize])
        }

        fn sample(&self, rels: &[RelId]) -> Option<SampledJoin> {
            self.samples_left.set(self.samples_left.get().checked_sub(1)?);
            let size = JoinSize { rows: 4e5, hits: 1000.0, hits_per_row: 0.1, root_rows: 0, rows_visited: 0 };
            Some(SampledJoin {
                size,
                scale: Estimate::proven(1.0),
                growth: 1.0,
                tables: rels.into(),
                unlinked: Vec::new(),
                is_star: false,
            })
        }
    }

    fn forum(samples: usize) -> (InnerJoins, Forum) {
        let edges = (1..4).map(|rel| edge([0, rel], 0, 0.001)).collect();
        (InnerJoins::new(JoinGraph::new(edges, vec![vec![0, 1, 2, 3]])), Forum { samples_left: Cell::new(samples) })
    }

    #[test]
    fn a_sample_of_the_whole_set_corrects_the_pairs_and_is_taken_once() {
        let (joins, forum) = forum(1);
        assert_eq!(joins.estimate(&[0, 1], &forum).rows.value, 10_000.0);
        for _ in 0..2 {
            let join = joins.estimate(&[0, 1, 2], &forum);
            assert!(
                (join.rows.value / 4e5 - 1.0).abs() < 0.01
                    && join.rows.uncertainty.is_precise()
                    && join.edges.is_empty()
            );
        }
    }

    #[test]
    fn without_budget_a_set_keeps_the_correction_of_a_smaller_one_and_is_less_certain() {
        let (joins, forum) = forum(1);
        joins.estimate(&[0, 1, 2], &forum);
        let rows = joins.estimate(&[0, 1, 2, 3], &forum).rows;
        assert!((rows.value / 4e5 - 1.0).abs() < 0.01 && !rows.uncertainty.is_precise());
    }

    #[test]
    fn what_followed_rows_show_of_a_pair_scales_the_sample_of_a_larger_set() {
        let (mut joins, forum) = forum(1);
        joins.graph.edges[0] = Edge { older: Some(Selectivity::new(0.001)), ..edge([0, 1], 0, 0.003) };
        assert!((joins.estimate(&[0, 1], &forum).rows.value - 30_000.0).abs() < 1e-6);
        assert!((joins.estimate(&[0, 1, 2], &forum).rows.value / 1.2e6 - 1.0).abs() < 0.01);
    }

    #[test]
    fn without_any_sample_of_a_set_its_pairs_multiply() {
        let (joins, forum) = forum(0);
        assert_eq!(joins.estimate(&[0, 1, 2], &forum).rows.value, 50_000.0);
        assert_eq!(joins.estimate(&[1, 2], &forum).rows.method, Method::Statistics);
    }

    #[test]
    fn only_what_guesses_took_away_is_given_back() {
        assert_eq!(floor_of_guesses(0.01, Selectivity::new(1e-6)), Some(MIN_GUESSED_ROWS));
        assert_eq!(floor_of_guesses(2.0, Selectivity::new(0.5)), Some(4.0));
        assert_eq!(floor_of_guesses(0.01, Selectivity::ALL), None);
    }
}
