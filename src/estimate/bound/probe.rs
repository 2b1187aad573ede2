//! Counts a key range that is small, and gives up on any other after a page or two. The statement reads the same pages.

use crate::estimate::context::Context;
use crate::evidence::index::{ConditionSet, IndexAccess, IndexScan};
use crate::pg::access::{NotListed, RowPosition};
use crate::pg::planning::Index;
use rowcast_core::Selectivity;
use std::rc::Rc;

/// What one index holds for some of a table's filters, or what one for each arm of an OR do together.
pub struct KeyCount {
    pub indexes: Vec<Index>,
    /// The scan of the last of the indexes. Its right to the rows of its own range is that of the others to theirs.
    pub scan: Option<IndexScan>,
    /// The conditions that all these rows pass.
    pub served: ConditionSet,
    /// The conditions of the range, and any others on the same columns. Postgres's index scan has them all.
    pub used: ConditionSet,
    /// Some may be dead.
    pub rows: Vec<RowPosition>,
    /// The fraction of the table that passes what else a partial index demands of them. The other filters imply that.
    pub narrowing: Selectivity,
    /// How many Postgres expects.
    pub stock_rows: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    /// The range has too many entries. Their rough number is known if the key has just one range.
    TooManyEntries(Option<f64>),
    /// The values are not known yet or too many, the user may not learn the count, or the index cannot be read.
    CannotAsk,
}

/// Adds the TIDs of the entries of `access` to `rows`.
pub(super) fn add_rows(
    context: &Context,
    access: &Rc<IndexAccess>,
    rows: &mut Vec<RowPosition>,
) -> Result<IndexScan, Refusal> {
    if access.ranges > context.settings().max_dive_ranges as f64 {
        return Err(Refusal::CannotAsk);
    }
    let scan = IndexScan::new(context.sources(), Rc::clone(access), &[]).ok_or(Refusal::CannotAsk)?;
    match scan.list(context.budget(), rows) {
        Ok(()) => Ok(scan),
        Err(NotListed::Wide(selectivity)) if access.ranges <= 1.0 => {
            Err(Refusal::TooManyEntries(Some(selectivity * access.index.entries())))
        }
        Err(NotListed::Wide(_) | NotListed::TreeChanged) => Err(Refusal::TooManyEntries(None)),
        Err(NotListed::Unreadable) => Err(Refusal::CannotAsk),
    }
}
