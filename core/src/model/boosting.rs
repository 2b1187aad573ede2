//! Gradient boosting for squared error, on histograms of binned features.

use super::forest::Forest;

const BINS: usize = 32;
/// A feature's bins are cut at the quantiles of this many examples.
const EXAMPLES_FOR_BINS: usize = 2_048;
/// Every leaf also holds this many imaginary examples without error, which keeps small leaves modest.
const LEAF_DAMPING: f32 = 20.0;
const MIN_LEAF_EXAMPLES: f32 = 8.0;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub trees: usize,
    pub depth: u8,
    pub learning_rate: f32,
}

/// Fits `targets` from `rows`, which are not empty and have the same number of features, at most 256.
pub(super) fn fit(rows: &[&[f32]], targets: &[f32], shape: Shape, interrupt: &dyn Fn()) -> Forest {
    let binned = Binned::new(rows, interrupt);
    let intercept = targets.iter().sum::<f32>() / targets.len() as f32;
    let mut residuals: Vec<f32> = targets.iter().map(|target| target - intercept).collect();
    let mut forest = Forest { depth: shape.depth, intercept, features: vec![], thresholds: vec![], leaves: vec![] };
    for _ in 0..shape.trees {
        interrupt();
        grow_tree(&mut forest, &binned, &mut residuals, shape.learning_rate);
    }
    forest
}

struct Binned {
    /// The highest value in each bin but the last, for each feature.
    edges: Vec<Vec<f32>>,
    /// Example by example, each feature's bin.
    bins: Vec<u8>,
}

impl Binned {
    fn new(rows: &[&[f32]], interrupt: &dyn Fn()) -> Binned {
        let edges: Vec<Vec<f32>> = (0..rows[0].len()).map(|feature| quantile_edges(rows, feature)).collect();
        let mut bins = Vec::with_capacity(rows.len() * edges.len());
        for row in rows {
            interrupt();
            bins.extend(row.iter().zip(&edges).map(|(value, edges)| edges.partition_point(|edge| edge < value) as u8));
        }
        Binned { edges, bins }
    }

    fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.bins.chunks_exact(self.edges.len())
    }
}

fn quantile_edges(rows: &[&[f32]], feature: usize) -> Vec<f32> {
    let mut values: Vec<f32> = rows.iter().take(EXAMPLES_FOR_BINS).map(|row| row[feature]).collect();
    values.sort_unstable_by(f32::total_cmp);
    // Without repeats, the value that stands for "absent" cannot take up most of the bins.
    values.dedup();
    let mut edges: Vec<f32> = (0..BINS - 1).map(|bin| values[bin * values.len() / (BINS - 1)]).collect();
    edges.dedup();
    edges
}

/// The sum of some examples' residuals, and their number.
#[derive(Clone, Copy, Default)]
struct Total {
    residual: f32,
    examples: f32,
}

impl Total {
    fn plus(self, other: Total) -> Total {
        Total { residual: self.residual + other.residual, examples: self.examples + other.examples }
    }

    fn minus(self, other: Total) -> Total {
        Total { residual: self.residual - other.residual, examples: self.examples - other.examples }
    }

    fn damped_mean(self) -> f32 {
        self.residual / (self.examples + LEAF_DAMPING)
    }

    /// How much squared error a leaf of these examples removes.
    fn gain(self) -> f32 {
        self.residual * self.damped_mean()
    }
}

type Histogram = [Total; BINS];

#[derive(Clone, Copy)]
struct Split {
    feature: usize,
    last_left_bin: usize,
    left_is_smaller: bool,
}

/// Adds one tree, a level at a time, and takes what it predicts out of `residuals`.
fn grow_tree(forest: &mut Forest, binned: &Binned, residuals: &mut [f32], learning_rate: f32) {
    let width = binned.edges.len();
    let mut nodes = vec![0_usize; residuals.len()];
    let mut parents: Vec<Histogram> = Vec::new();
    let mut splits: Vec<Split> = Vec::new();
    for level in 0..forest.depth {
        // Only the smaller child is counted: the larger is its parent less the smaller.
        let is_counted = |node: usize| level == 0 || splits[node / 2].left_is_smaller == node.is_multiple_of(2);
        let mut histograms = vec![[Total::default(); BINS]; width << level];
        for ((row, &node), &residual) in binned.rows().zip(&nodes).zip(&*residuals) {
            if is_counted(node) {
                for (histogram, &bin) in histograms[node * width..].iter_mut().zip(row) {
                    let total = &mut histogram[usize::from(bin) % BINS];
                    *total = total.plus(Total { residual, examples: 1.0 });
                }
            }
        }
        for node in (0..1 << level).filter(|&node| !is_counted(node)) {
            for feature in 0..width {
                let (parent, sibling) =
                    (&parents[node / 2 * width + feature], &histograms[(node ^ 1) * width + feature]);
                histograms[node * width + feature] = std::array::from_fn(|bin| parent[bin].minus(sibling[bin]));
            }
        }
        splits = histograms.chunks_exact(width).map(best_split).collect();
        for split in &splits {
            forest.features.push(split.feature as u8);
            forest.thresholds.push(binned.edges[split.feature].get(split.last_left_bin).copied().unwrap_or(f32::MAX));
        }
        for (row, node) in binned.rows().zip(&mut nodes) {
            let split = splits[*node];
            *node = 2 * *node + usize::from(usize::from(row[split.feature]) > split.last_left_bin);
        }
        parents = histograms;
    }

    let mut totals = vec![Total::default(); 1 << forest.depth];
    for (&node, &residual) in nodes.iter().zip(&*residuals) {
        totals[node] = totals[node].plus(Total { residual, examples: 1.0 });
    }
    let leaves: Vec<f32> = totals.iter().map(|total| learning_rate * total.damped_mean()).collect();
    for (&node, residual) in nodes.iter().zip(residuals) {
        *residual -= leaves[node];
    }
    forest.leaves.extend(leaves);
}

/// Where no split helps, everything goes left.
fn best_split(histograms: &[Histogram]) -> Split {
    let whole = histograms[0].iter().fold(Total::default(), |sum, &bin| sum.plus(bin));
    let mut best = Split { feature: 0, last_left_bin: BINS - 1, left_is_smaller: false };
    let mut best_gain = whole.gain();
    for (feature, histogram) in histograms.iter().enumerate() {
        let mut left = Total::default();
        for (last_left_bin, &bin) in histogram.iter().enumerate() {
            left = left.plus(bin);
            let right = whole.minus(left);
            if right.examples < MIN_LEAF_EXAMPLES {
                break;
            }
            let gain = left.gain() + right.gain();
            if gain > best_gain && left.examples >= MIN_LEAF_EXAMPLES {
                best_gain = gain;
                best = Split { feature, last_left_bin, left_is_smaller: left.examples < right.examples };
            }
        }
    }
    best
}
