//! The policy for the filters of one table: what a sample's count is worth, what to expect of a conjunction, and how
//! an index's count of today's rows corrects both.

mod calls;
mod conjunction;
mod dives;
pub mod draws;
mod tally;

pub use calls::{CallLimits, Effort};
pub use conjunction::{Marginal, back_off_guesses, combine, joint_prior, maximum_entropy, members, search_prior};
pub use dives::{DiveCount, EntryCount, Precision, reconcile};
pub use tally::Tally;

/// Guesses alone never take a derived table or a join below this. One row would invite a nested loop, and that costs far
/// more if it is wrong than a hash join does.
pub const MIN_GUESSED_ROWS: f64 = 10.0;
