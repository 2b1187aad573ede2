//! How much a topic's tables have changed between two moments.
//!
//! ```text
//! a tenth of one table's rows were updated       0.1
//! a table has doubled by `COPY`                  0.69
//! ```

use bytemuck::{Pod, Zeroable};
use std::ops::Add;

/// However much a table has changed, an old count still says a little.
const MOST_CHANGE: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Wear {
    /// All rows that were ever written, each as a share of its table at the time.
    written: f64,
    /// The logarithm of the rows. It shows the writes that are not counted.
    size: f64,
}

impl Wear {
    pub fn of_table(rows: f64, written: f64) -> Self {
        Self { written, size: rows.ln() }
    }

    pub fn since(self, earlier: Self) -> f64 {
        (self.written - earlier.written).abs().max((self.size - earlier.size).abs()).min(MOST_CHANGE)
    }
}

impl Add for Wear {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { written: self.written + other.written, size: self.size + other.size }
    }
}
