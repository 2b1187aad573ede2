//! Looks join keys up in a table as it is today. This is the reading half of index-based join sampling.
//!
//! | File | Gives |
//! |---|---|
//! | `finder`, `sampled_keys` | the rows that have a key and pass their filters, through an index or else in the samples |
//! | `outer_rows` | the keys of some heap rows of the outer table, each with what the finder has found for it |
//! | `successors` | the same step again and again in one table, for a recursive query |

mod finder;
mod outer_rows;
mod sampled_keys;
mod successors;

pub use finder::InnerTable;
pub use outer_rows::{Candidates, Origin, OuterRows, ProbedStratum, StoredRows};
pub use successors::{successors_by_index, successors_in_sample};

use super::predicate::Predicate;
use super::{Budget, FilteredSample, Readable, can_read_rows};
use crate::pg::access::RowPosition;
use crate::pg::nodes::Column;
use std::rc::Rc;

/// Fewer buffers would hardly cover the rows that a join's sample takes at least.
const MIN_BUFFERS: usize = 100;

/// A table, or one partition of it, with its own columns for the key.
pub struct KeyedTable {
    pub predicate: Rc<Predicate>,
    sample: Option<Rc<FilteredSample>>,
    key: Readable,
}

/// The position of a [`KeyedTable`] among its siblings, and the TID of a row in it.
pub type Place = (usize, RowPosition);

impl KeyedTable {
    /// `None` unless it is a heap, and the role may read the `key` in all its rows.
    pub fn new(predicate: &Rc<Predicate>, sample: Option<&Rc<FilteredSample>>, key: &[Column]) -> Option<Self> {
        let key = Readable::in_any_row(predicate.rel, key).filter(|_| !predicate.rel.is_foreign())?;
        Some(Self { predicate: Rc::clone(predicate), sample: sample.cloned(), key })
    }
}

/// Whether heap rows can be read now, and enough of the budget is left to make it worth starting.
pub fn can_look_up(budget: &Budget) -> bool {
    budget.covers_lookups(MIN_BUFFERS) && can_read_rows()
}
