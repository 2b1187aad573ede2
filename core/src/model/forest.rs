//! A sum of regression trees, stored flat.

use serde::{Deserialize, Serialize};

const MAX_DEPTH: u8 = 8;
/// Trees model logarithms of counts, so anything larger is damage.
const MAX_LEAF: f32 = 100.0;

/// Complete binary trees of one depth. Within a tree, the children of node `n` are `2n + 1` and `2n + 2`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Forest {
    pub depth: u8,
    pub intercept: f32,
    /// The feature that each inner node tests.
    #[serde(with = "serde_bytes")]
    pub features: Vec<u8>,
    /// For each inner node, the value above which the right child is taken.
    pub thresholds: Vec<f32>,
    pub leaves: Vec<f32>,
}

impl Forest {
    pub fn predict(&self, features: &[f32]) -> f32 {
        let inner_nodes = (1 << self.depth) - 1;
        let nodes = self.features.chunks_exact(inner_nodes).zip(self.thresholds.chunks_exact(inner_nodes));
        let mut sum = self.intercept;
        for ((tested, thresholds), leaves) in nodes.zip(self.leaves.chunks_exact(inner_nodes + 1)) {
            let mut node = 0;
            while node < inner_nodes {
                node = 2 * node + 1 + usize::from(features[usize::from(tested[node])] > thresholds[node]);
            }
            sum += leaves[node - inner_nodes];
        }
        sum
    }

    /// Whether `predict` gives a finite number for any `feature_count` features.
    pub fn is_valid(&self, feature_count: usize) -> bool {
        if !(1..=MAX_DEPTH).contains(&self.depth) {
            return false;
        }
        let trees = self.leaves.len() >> self.depth;
        self.leaves.len() == trees << self.depth
            && self.features.len() == self.leaves.len() - trees
            && self.thresholds.len() == self.features.len()
            && self.features.iter().all(|&feature| usize::from(feature) < feature_count)
            && self.leaves.iter().chain([&self.intercept]).all(|leaf| leaf.abs() <= MAX_LEAF)
    }

    pub fn size_in_bytes(&self) -> usize {
        self.features.len() + size_of::<f32>() * (self.thresholds.len() + self.leaves.len())
    }
}
