//! An STHoles histogram (Bruno, Chaudhuri and Gravano, SIGMOD 2001) of a few columns, built from the counts of range queries
//! alone.
//!
//! The paper sees each row of a result, and so counts each bucket. Here a query gives one count, so the buckets are fitted to the
//! latest counts by iterative scaling. That changes them as little as it can, which keeps what older counts have taught.
//!
//! ```text
//! a box of 6% of x and 6% of y had 4% of the rows        a box of half its volume inside it: 2%, where independence gives 0.18%
//! ```

mod region;
#[cfg(test)]
mod tests;
mod tree;

pub use region::Region;

use super::modifications::ModificationCounter;
use bytemuck::{Pod, Zeroable};
use tree::{Bucket, Tree};

const MAX_BUCKETS: usize = 64;
const KEPT_COUNTS: usize = 32;
const SCALING_ROUNDS: usize = 8;
/// A factor of 1.2. A count that is foreseen so well is not worth new buckets.
const MIN_ERROR: f64 = 0.18;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Histogram {
    buckets: [Bucket; MAX_BUCKETS],
    /// The latest counts, newest first.
    counts: [Counted; KEPT_COUNTS],
    bucket_count: u32,
    /// A running mean over the logarithms of its recent errors.
    squared_error: f32,
    /// All that it has ever been given.
    pub queries: u64,
    /// The modification counter of the fingerprint's tables at the latest count.
    pub modifications: ModificationCounter,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Counted {
    region: Region,
    /// 0 in a place that is not used yet.
    fraction: f32,
}

impl Default for Histogram {
    fn default() -> Self {
        /// The variance that stands for its errors until it has made some.
        const UNTRIED: f32 = 0.5;
        Self { squared_error: UNTRIED, ..Self::zeroed() }.with_tree(&Tree::flat())
    }
}

impl Histogram {
    /// The fraction of rows in the region. `None` if it lies mostly where no query has been.
    pub fn fraction(&self, region: Region) -> Option<f64> {
        let tree = self.tree();
        let parts = tree.parts_in(region, &tree.volumes_in(Region::ALL));
        let in_root: Vec<_> = parts.iter().copied().filter(|&(bucket, _)| bucket == 0).collect();
        let fraction = tree.fraction_of(&parts);
        let is_explored =
            tree.volumes_in(region)[0] <= region.volume() / 2.0 || tree.fraction_of(&in_root) <= fraction / 4.0;
        (is_explored && fraction > 0.0).then_some(fraction)
    }

    /// The standard deviation of the logarithm of its error.
    pub fn spread(&self) -> f64 {
        f64::from(self.squared_error).sqrt().max(MIN_ERROR)
    }

    /// `fraction` is above 0, and one row is `min_fraction`. `change` is the part of the table that has changed since the last count.
    pub fn learn(&mut self, region: Region, fraction: f64, min_fraction: f64, change: f64) {
        /// After this much change, older counts are no longer held to.
        const OUTDATING_CHANGE: f64 = 0.1;
        const REMEMBERED_ERRORS: f32 = 12.0;
        let error = self.fraction(region).map(|foreseen| (foreseen.max(min_fraction) / fraction).ln());
        if let Some(error) = error {
            self.squared_error += ((error * error) as f32 - self.squared_error) / REMEMBERED_ERRORS;
        }
        if change > OUTDATING_CHANGE {
            self.counts = Zeroable::zeroed();
        }
        self.queries = self.queries.saturating_add(1);
        let outdated = self.counts.iter().position(|count| count.region == region).unwrap_or(KEPT_COUNTS - 1);
        self.counts[..=outdated].rotate_right(1);
        self.counts[0] = Counted { region, fraction: fraction.min(1.0) as f32 };
        if error.is_none_or(|error| error.abs() > MIN_ERROR) {
            let mut tree = self.tree();
            tree.drill(region);
            self.fit(&mut tree);
            tree.shrink_to(MAX_BUCKETS);
            *self = self.with_tree(&tree);
        }
    }

    /// Scales the buckets of each count in turn so that they add up to it. A bucket that lies only partly in the count's region
    /// follows that much less.
    fn fit(&self, tree: &mut Tree) {
        /// Keeps a bucket from reaching 0, which no factor could raise again.
        const MIN_FRACTION: f32 = 1e-20;
        let volumes = tree.volumes_in(Region::ALL);
        let counts = self.counts.iter().rev().filter(|count| count.fraction > 0.0);
        let targets: Vec<_> = [&Counted { region: Region::ALL, fraction: 1.0 }]
            .into_iter()
            .chain(counts)
            .map(|count| (tree.parts_in(count.region, &volumes), f64::from(count.fraction)))
            .collect();
        for (parts, fraction) in targets.iter().cycle().take(SCALING_ROUNDS * targets.len()) {
            let factor = fraction / tree.fraction_of(parts).max(MIN_FRACTION.into());
            for &(at, part) in parts {
                tree.0[at].fraction = (tree.0[at].fraction * factor.powf(part) as f32).clamp(MIN_FRACTION, 1.0);
            }
        }
    }

    fn tree(&self) -> Tree {
        Tree(self.buckets[..self.bucket_count as usize].to_vec())
    }

    fn with_tree(mut self, Tree(buckets): &Tree) -> Self {
        self.buckets[..buckets.len()].copy_from_slice(buckets);
        Self { bucket_count: buckets.len() as u32, ..self }
    }
}
