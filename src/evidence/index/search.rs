//! Searches a GiST or SP-GiST index for the keys that some sampled rows of another table give, and a BRIN index for constants.

use super::condition::constant;
use crate::evidence::access::Countable;
use crate::evidence::{Budget, RowSample, compute};
use crate::pg::access::{BlockRanges, SearchOperator, SearchTree};
use crate::pg::nodes::Expr;
use crate::pg::planning::{Index, IndexPath};
use crate::pg::server::shield;
use rowcast_core::cost;

/// So many searches give a mean to within about a fifth.
const MAX_SEARCHES: usize = 32;
/// A search that finds this many has read a few leaves, and is stopped.
const MAX_ENTRIES: usize = 256;

/// The entries that each of the first rows of `outer` finds with its value of `key`. `None` if the role may not count them,
/// or one search finds too many to tell.
pub fn count_entries(
    budget: &Budget,
    index: Index,
    (operator, key): (SearchOperator, Expr),
    outer: &RowSample,
) -> Option<Vec<usize>> {
    let index = Countable::any_range(index, index.key_expressions().take(1))?.index();
    let tree = SearchTree::open_planned(index.oid())?;
    let (rows, length) = outer.first_rows(MAX_SEARCHES);
    let keys = compute(budget, key, |column| outer.column(column), (&rows, length), None)
        .filter(|keys| keys.data.too_wide().is_none())?;
    let search = |&row: &u32| {
        let count = || keys.value_in(row as usize).map_or(0, |value| tree.count(operator, value, MAX_ENTRIES));
        let entries = budget.heap_rows.spend_buffers(|| shield::in_scratch_memory(count)).ok()?;
        (entries < MAX_ENTRIES).then_some(entries)
    };
    rows.iter().take_while(|_| !budget.heap_rows.is_spent()).map(search).collect()
}

/// The heap pages that the path of a BRIN index leads to. `None` if the role may not count them, the budget is too
/// small, or a condition is no comparison of the first column with a known value.
pub fn count_block_pages(budget: &Budget, path: IndexPath) -> Option<u32> {
    let index = Countable::any_range(path.index, path.index.key_expressions().take(1))?.index();
    let test = |position| {
        let (operator, operand) = path.search_of(position)?;
        Some((operator, constant(index.rel.query, operand)??))
    };
    let tests: Vec<_> = (0..path.conditions().len()).map(test).collect::<Option<_>>()?;
    let buffers = cost::buffers_for_brin(index.pages(), index.rel.size()?.pages);
    // A small index is as cheap as a dive, and may save a scan of the table.
    let allowance = if buffers <= budget.dives.left() / 2 { &budget.dives } else { &budget.heap_rows };
    let ranges = BlockRanges::open_planned(index.oid()).filter(|_| allowance.covers(buffers))?;
    allowance.spend(buffers);
    shield::in_scratch_memory(|| ranges.count_pages(&tests)).ok()?
}
