//! Predicates as sets of cells, and the probability of any AND / OR mix of them.
//!
//! The constants that a query compares a column with cut the column's values into cells. This module sees only their
//! ranks, so it serves every ordered type. Negation is pushed into the sets, which is how NULL stays three-valued.

mod cells;
mod distribution;
mod formula;
mod interpolation;
mod probability;
mod unknown;

pub use cells::{Cell, CellSet, Comparison};
pub use distribution::{ColumnStatistics, Distribution};
pub use formula::{Formula, Variable};
pub use interpolation::scale_bytes;
pub use probability::{Combination, connected_groups, probability};
pub use unknown::{UnknownTest, settle_unknowns};
