//! The relations of a query level, the equalities between them, and the spanning trees of any subset.
//!
//! `a.k = b.k AND b.k = c.k` gives three edges, as Postgres infers `a.k = c.k` too. Only two may count, or the same
//! equality would remove rows twice. So a join's selectivity is taken along a spanning tree.

use super::RelId;
use crate::{Estimate, Selectivity};
use rustc_hash::FxHashMap;

/// One equivalence class that two relations share, with Postgres's selectivity for its clause between them.
#[derive(Clone, Copy, Debug)]
pub struct ClassSelectivity {
    pub class: usize,
    pub selectivity: Selectivity,
}

/// An edge holds all equalities between two relations.
#[derive(Clone, Debug)]
pub struct Edge {
    pub rels: [RelId; 2],
    pub classes: Vec<ClassSelectivity>,
    /// The selectivity of the pairs of rows that pass their own filters.
    pub selectivity: Estimate,
    /// The two samples were joined. Then the uncertainty is that of the pair's rows, and includes that of its filters.
    pub is_sampled: bool,
    /// The side in which each row of the other has one match at most.
    pub unique_side: Option<RelId>,
    /// The selectivity rests on keys that were matched one by one: those of today's rows, of a list that the query spells
    /// out, or computed ones.
    pub is_current: bool,
    /// Set if that was because a table has changed: what the samples or the statistics gave before.
    pub older: Option<Selectivity>,
}

/// A relation in a spanning forest. Each comes after the one that it hangs from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeNode {
    pub rel: RelId,
    /// `None` for the first of each connected part.
    pub attachment: Option<Attachment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// A position in the forest.
    pub parent: usize,
    /// A position among the graph's edges.
    pub edge: usize,
}

#[derive(Default)]
pub struct JoinGraph {
    pub edges: Vec<Edge>,
    edges_by_rel: FxHashMap<RelId, Vec<usize>>,
    /// The relations in each equivalence class. A class with a constant gives filters and no joins, so it has none.
    classes: Vec<Vec<RelId>>,
}

/// Edges with more equalities come first, as they stand for more of the query.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Preference {
    classes: usize,
    selectivity: f64,
}

impl Edge {
    /// The product of Postgres's selectivities.
    pub fn independent_selectivity(classes: &[ClassSelectivity]) -> Selectivity {
        classes.iter().map(|class| class.selectivity).product()
    }

    /// The same, given that a key of several columns has no more distinct values than its table has `rows`.
    pub fn composite_selectivity(classes: &[ClassSelectivity], rows: f64) -> Selectivity {
        let least = classes.iter().map(|class| class.selectivity).fold(Selectivity::new(1.0 / rows), Selectivity::min);
        Self::independent_selectivity(classes).max(least)
    }

    /// Splits the edge's selectivity over its classes, so that the planner's product of them is right. The most selective
    /// keeps its own where it can, as a merge join may use it alone.
    pub fn selectivity_of_class(&self, position: usize) -> Selectivity {
        let (all, others) = (self.selectivity.value, self.classes.len() - 1);
        let own = |position: usize| self.classes[position].selectivity;
        match (0..=others).min_by(|&a, &b| own(a).get().total_cmp(&own(b).get())) {
            _ if others == 0 => all,
            Some(leading) if leading != position => {
                Selectivity::new((all.get() / own(leading).max(all).get()).powf(1.0 / others as f64))
            }
            _ => own(position).max(all),
        }
    }

    /// Whether its selectivity rests on rows of both tables.
    pub fn is_observed(&self) -> bool {
        self.is_sampled || self.is_current
    }

    /// The selectivity that the samples of larger sets are in line with.
    pub(super) fn by_older_evidence(&self) -> f64 {
        self.older.unwrap_or(self.selectivity.value).get()
    }

    fn other_end(&self, rel: RelId) -> RelId {
        if self.rels[0] == rel { self.rels[1] } else { self.rels[0] }
    }

    fn selectivity_in(&self, class: usize) -> Option<Selectivity> {
        self.classes.iter().find(|shared| shared.class == class).map(|shared| shared.selectivity)
    }
}

impl JoinGraph {
    pub fn new(edges: Vec<Edge>, classes: Vec<Vec<RelId>>) -> Self {
        let mut edges_by_rel: FxHashMap<RelId, Vec<usize>> = FxHashMap::default();
        for (position, edge) in edges.iter().enumerate() {
            edge.rels.iter().for_each(|&rel| edges_by_rel.entry(rel).or_default().push(position));
        }
        Self { edges, edges_by_rel, classes }
    }

    /// The positions of a relation's edges.
    pub fn edges_of(&self, rel: RelId) -> &[usize] {
        self.edges_by_rel.get(&rel).map_or(&[], Vec::as_slice)
    }

    pub fn edge_between(&self, a: RelId, b: RelId) -> Option<usize> {
        self.edges_of(a).iter().copied().find(|&edge| self.edges[edge].other_end(a) == b)
    }

    /// Tables that share a key all take their values from the one in which it is unique, whose filters only its own edges
    /// know of. Without such a table they take them from the one with the fewest, so the least selective edges are right.
    pub fn likeliest_tree(&self, rels: &[RelId]) -> Vec<TreeNode> {
        self.span(rels, rels[0], |edge| {
            Some(edge.by_older_evidence() + if edge.unique_side.is_some() { 1.0 } else { 0.0 })
        })
    }

    /// The one of `rels` from whose unique key all others hang by sampled edges, with no equality besides. It comes with
    /// the edge of each of those.
    pub fn star(&self, rels: &[RelId]) -> Option<(RelId, Vec<usize>)> {
        rels.iter().find_map(|&hub| {
            let is_spoke = |&edge: &usize| self.edges[edge].is_sampled && self.edges[edge].unique_side == Some(hub);
            let mut tree = vec![TreeNode { rel: hub, attachment: None }];
            for &rel in rels.iter().filter(|&&rel| rel != hub) {
                let edge = self.edge_between(hub, rel).filter(is_spoke)?;
                tree.push(TreeNode { rel, attachment: Some(Attachment { parent: 0, edge }) });
            }
            let edges = || tree.iter().filter_map(|node| Some(node.attachment?.edge)).collect();
            (self.left_out_selectivity(&tree) == Selectivity::ALL).then(|| (hub, edges()))
        })
    }

    /// The edges of a forest of those that have changed since the samples, the most certain first.
    pub fn changed_edges(&self, rels: &[RelId]) -> Vec<usize> {
        if self.edges.iter().all(|edge| edge.older.is_none()) {
            return Vec::new();
        }
        let forest = self.span(rels, rels[0], |edge| edge.older.map(|_| -edge.selectivity.uncertainty.spread()));
        forest.iter().filter_map(|node| Some(node.attachment?.edge)).collect()
    }

    /// A forest of the sampled edges alone, whose first tree starts at `root`.
    pub fn sampled_tree(&self, rels: &[RelId], root: RelId) -> Vec<TreeNode> {
        self.span(rels, root, |edge| edge.is_sampled.then_some(0.0))
    }

    /// A spanning tree of just the edges at the positions that have a key.
    pub fn tree_of_keys(&self, rels: &[RelId], root: RelId, has_key: impl Fn(usize) -> bool) -> Vec<TreeNode> {
        let position = |edge: &Edge| self.edge_between(edge.rels[0], edge.rels[1]);
        self.span(rels, root, |edge| position(edge).filter(|&at| has_key(at)).map(|_| 0.0))
    }

    /// The selectivity of the equalities that `tree` leaves out. An edge that would close a cycle may belong to a class
    /// that no edge of the tree enforces between its ends.
    pub fn left_out_selectivity(&self, tree: &[TreeNode]) -> Selectivity {
        let mut selectivity = Selectivity::ALL;
        for (class, class_rels) in self.classes.iter().enumerate() {
            let members: Vec<&TreeNode> = tree.iter().filter(|node| class_rels.contains(&node.rel)).collect();
            for (position, node) in members.iter().enumerate().skip(1) {
                if node.attachment.is_some_and(|attachment| self.edges[attachment.edge].selectivity_in(class).is_some())
                {
                    continue;
                }
                let to_earlier =
                    |earlier: &&TreeNode| self.edges[self.edge_between(earlier.rel, node.rel)?].selectivity_in(class);
                selectivity = selectivity
                    * members[..position]
                        .iter()
                        .filter_map(to_earlier)
                        .reduce(Selectivity::max)
                        .unwrap_or(Selectivity::ALL);
            }
        }
        selectivity
    }

    /// Prim's algorithm over the edges that `rate` accepts. Ties go to the earlier parent, so tables that share a key all
    /// hang from one.
    fn span(&self, rels: &[RelId], root: RelId, rate: impl Fn(&Edge) -> Option<f64>) -> Vec<TreeNode> {
        struct Candidate {
            node: TreeNode,
            preference: Option<Preference>,
        }
        let candidate = |&rel| Candidate { node: TreeNode { rel, attachment: None }, preference: None };
        let mut waiting: Vec<Candidate> = rels.iter().map(candidate).collect();
        let mut next = rels.iter().position(|&rel| rel == root);
        let mut tree = Vec::with_capacity(rels.len());
        while let Some(position) = next {
            let added = waiting.remove(position).node;
            for &position in self.edges_of(added.rel) {
                let edge = &self.edges[position];
                let preference = rate(edge).map(|selectivity| Preference { classes: edge.classes.len(), selectivity });
                let other = waiting.iter_mut().find(|other| other.node.rel == edge.other_end(added.rel));
                if let Some(other) = other.filter(|other| preference > other.preference) {
                    other.preference = preference;
                    other.node.attachment = Some(Attachment { parent: tree.len(), edge: position });
                }
            }
            tree.push(added);
            let better = |best: usize, other: usize| {
                if waiting[other].preference > waiting[best].preference { other } else { best }
            };
            next = (0..waiting.len()).reduce(better);
        }
        tree
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::{Method, Uncertainty};

    /// An edge with one class, which Postgres estimates rightly.
    pub fn edge(rels: [RelId; 2], class: usize, selectivity: f64) -> Edge {
        let selectivity = Selectivity::new(selectivity);
        let estimate = Estimate::new(selectivity, Uncertainty::log_normal(0.05), Method::Sample);
        Edge {
            rels,
            classes: vec![ClassSelectivity { class, selectivity }],
            selectivity: estimate,
            is_sampled: true,
            unique_side: None,
            is_current: false,
            older: None,
        }
    }

    fn edges_in(tree: &[TreeNode]) -> Vec<usize> {
        tree.iter().filter_map(|node| Some(node.attachment?.edge)).collect()
    }

    #[test]
    fn a_shared_key_counts_once_for_each_further_table_by_its_least_selective_edges() {
        let edges = vec![edge([1, 2], 0, 0.001), edge([1, 3], 0, 0.01), edge([2, 3], 0, 0.1)];
        let graph = JoinGraph::new(edges, vec![vec![1, 2, 3]]);
        let tree = graph.likeliest_tree(&[1, 2, 3]);
        assert_eq!((edges_in(&tree), graph.left_out_selectivity(&tree)), (vec![1, 2], Selectivity::ALL));
    }

    #[test]
    fn tables_that_share_a_key_hang_from_the_one_in_which_it_is_unique() {
        let spoke = |rel| Edge { unique_side: Some(2), ..edge([2, rel], 0, 0.001) };
        let graph = JoinGraph::new(vec![edge([1, 3], 0, 0.1), spoke(1), spoke(3)], vec![vec![1, 2, 3]]);
        assert_eq!(edges_in(&graph.likeliest_tree(&[1, 2, 3])), [1, 2]);
        assert_eq!((graph.star(&[1, 2, 3]), graph.star(&[1, 3])), (Some((2, vec![1, 2])), None));
    }

    #[test]
    fn the_edge_that_closes_a_cycle_of_different_keys_still_counts() {
        let edges = vec![edge([1, 2], 0, 0.001), edge([1, 3], 1, 0.01), edge([2, 3], 2, 0.1)];
        let graph = JoinGraph::new(edges, vec![vec![1, 2], vec![1, 3], vec![2, 3]]);
        assert_eq!(graph.left_out_selectivity(&graph.likeliest_tree(&[1, 2, 3])).get(), 0.001);
    }

    #[test]
    fn an_edge_without_samples_splits_the_sampled_forest() {
        let edges = vec![edge([1, 2], 0, 0.1), Edge { is_sampled: false, ..edge([2, 3], 1, 0.1) }];
        let tree = JoinGraph::new(edges, Vec::new()).sampled_tree(&[1, 2, 3], 2);
        assert_eq!((tree.iter().map(|node| node.rel).collect(), edges_in(&tree)), (vec![2, 1, 3], vec![0]));
    }

    #[test]
    fn the_shares_of_a_composite_key_multiply_to_the_whole() {
        let class = |class, selectivity| ClassSelectivity { class, selectivity: Selectivity::new(selectivity) };
        let classes = vec![class(0, 0.1), class(1, 0.001), class(2, 0.2)];
        assert_eq!(Edge::composite_selectivity(&classes, 5000.0).get(), 2e-4);
        for whole in [2e-4, 0.01] {
            let edge = Edge { classes: classes.clone(), ..edge([1, 2], 0, whole) };
            let product: Selectivity = (0..3).map(|position| edge.selectivity_of_class(position)).product();
            assert!(
                (product.get() / whole - 1.0).abs() < 1e-9 && edge.selectivity_of_class(1).get() == whole.max(0.001)
            );
        }
    }
}
