//! How much a fingerprint's tables have changed between two moments.
//!
//! ```text
//! a tenth of one table's rows were updated       0.1
//! a table has doubled by `COPY`                  0.69
//! ```

use super::fingerprint::mix;
use bytemuck::{Pod, Zeroable};
use std::ops::Add;

/// However much a table has changed, an old count still says a little.
const MAX_CHANGE: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ModificationCounter {
    /// All rows that were ever written, each as a fraction of its table at the time.
    written: f64,
    /// The logarithm of the rows. It shows the writes that are not counted.
    size: f32,
    /// A hash of the partitions that were left after pruning.
    partitions: u32,
}

impl ModificationCounter {
    /// `partitions` are the OIDs of a parent's, and empty for another table. A parent's count is that of its average partition.
    pub fn of_table(rows: f64, written: f64, partitions: &[u32]) -> Self {
        let count = partitions.len().max(1) as f64;
        let hash = partitions.iter().fold(0, |sum: u32, &oid| sum.wrapping_add(mix(oid.into(), 1) as u32));
        Self { written: written / count, size: (rows / count).ln() as f32, partitions: hash }
    }

    /// Other partitions have had other writes all along, so only their size can be compared.
    pub fn since(self, earlier: Self) -> f64 {
        let written = if self.partitions == earlier.partitions { self.written - earlier.written } else { 0.0 };
        written.abs().max(f64::from(self.size - earlier.size).abs()).min(MAX_CHANGE)
    }
}

impl Add for ModificationCounter {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            written: self.written + other.written,
            size: self.size + other.size,
            partitions: self.partitions.wrapping_add(other.partitions),
        }
    }
}
