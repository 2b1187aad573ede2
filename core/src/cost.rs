//! When a cost is worth correcting, and by how much.

use crate::Selectivity;

/// Whether a figure is so far from the planner's that paths must be made again. A smaller change in the number of loops or
/// of groups seldom changes the choice between them.
pub fn needs_new_paths(figure: f64, stock: f64) -> bool {
    const MIN_FACTOR: f64 = 2.0;
    figure.max(stock) > MIN_FACTOR * figure.min(stock)
}

/// Whether a bitmap's selectivity differs enough from Postgres's to be worth making its paths again.
pub fn changes_bitmap(selectivity: Selectivity, stock: Selectivity) -> bool {
    const MIN_FACTOR: f64 = 1.2;
    selectivity.max(stock).get() > MIN_FACTOR * selectivity.min(stock).get()
}

/// Takes the pages that only the added loops of a nested loop read to be cached, and returns what that saves each loop.
/// `page_cost` gives the cost of one loop's pages for any number of loops.
///
/// Postgres prices each page of a repeated index scan as a read from disk. On a cached table that error offsets its
/// underestimate of the loops, and mending just the one would trade a quick index plan for a scan of the whole table. All
/// loops together never cost less than Postgres's own did.
pub fn added_loop_discount(loops: f64, stock_loops: f64, page_cost: impl Fn(f64) -> f64) -> Option<f64> {
    /// Fewer added loops than this factor change the cost by less than the error in their number.
    const MIN_ADDED_LOOPS: f64 = 1.5;
    /// Loops beyond this many times Postgres's number pay for their pages, since a plan made for far fewer deserves no favour.
    /// It was chosen from the run times of the benchmark's joins and of TPC-DS.
    const MAX_DISCOUNTED_LOOPS: f64 = 10.0;
    if loops <= MIN_ADDED_LOOPS * stock_loops {
        return None;
    }
    let total = |loops: f64| page_cost(loops) * loops;
    Some((total(loops.min(MAX_DISCOUNTED_LOOPS * stock_loops)) - total(stock_loops)).max(0.0) / loops)
}

/// Postgres charges each loop of an index scan the `heap_cost` of one row at least. Where most loops find none, it would
/// rather read the whole table than make look-ups that end in the index. The rows are taken at twice their estimate, so that
/// the plan does not rest on the low end.
pub fn empty_loop_discount(heap_cost: f64, rows_per_loop: f64) -> f64 {
    heap_cost * (1.0 - 2.0 * rows_per_loop).max(0.0)
}

/// Whether an index scan that is costed for so many `entries` cannot return its `rows`, by more than their rounding.
pub fn reads_too_few(entries: f64, rows: f64) -> bool {
    rows > 1.25 * entries + 1.0
}

/// The selectivity for costing an index range that each loop of a join reads, and that has only a `guess`. An index of the join key
/// alone risks nothing, so this is the geometric mean of the guess and the worst case.
pub fn hedged_range(guess: Selectivity) -> Selectivity {
    Selectivity::new(guess.get().sqrt())
}

/// A join that reads an empty input last is charged this many times its cost, and one that reads it first as much less. Should
/// the input have rows after all, as it may by the time that a cached plan runs, a small factor keeps the loss small.
pub const EMPTY_INPUT_FACTOR: f64 = 2.0;

/// Whether the evidence leaves hardly a chance of even one row.
pub fn is_shown_empty(rows: crate::RowEstimate) -> bool {
    rows.value < 0.5 && rows.interval().high < 1.5 && !rows.is_guess()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn added_loops_are_discounted_up_to_ten_times_the_planned_ones() {
        let paid =
            |loops: f64| added_loop_discount(loops, 10.0, |_| 4.0).map(|discount| ((4.0 - discount) * loops).round());
        assert_eq!([14.0, 80.0, 200.0].map(paid), [None, Some(40.0), Some(440.0)]);
    }

    #[test]
    fn only_loops_that_mostly_find_nothing_are_spared_the_heap() {
        assert_eq!([0.0, 0.25, 0.5, 3.0].map(|rows| empty_loop_discount(8.0, rows)), [8.0, 4.0, 0.0, 0.0]);
    }
}
