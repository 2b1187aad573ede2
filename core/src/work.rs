//! The time that a plan takes, from its rows alone.
//!
//! It bounds what a trial of Postgres's plan may lose. Postgres's own costs will not do for that, since a wrong cost setting is one
//! of the things that a trial is to find out. All figures are microseconds on cached tables, and good to a factor of a few.
//!
//! ```text
//! 1,000 outer rows, each looked up in an index         2.4 ms
//! the same with a scan of 50,000 rows for each         5 s
//! ```

const SEQUENTIAL_ROW: f64 = 0.1;
const FETCHED_ROW: f64 = 0.4;
const INDEX_DESCENT: f64 = 1.5;
/// A row that is hashed, sorted or grouped, or that a join returns.
const PROCESSED_ROW: f64 = 0.1;
const COMPARED_PAIR: f64 = 0.05;
/// Compiling a plan's expressions, and optimising or inlining them.
const JIT: [f64; 2] = [20_000.0, 500_000.0];

/// One loop of a plan node.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Work {
    /// The time before its first row, and up to its last.
    pub startup: f64,
    pub total: f64,
    pub rows: f64,
}

impl Work {
    pub fn of_sequential_scan(table_rows: f64, rows: f64) -> Self {
        Self { startup: 0.0, total: SEQUENTIAL_ROW * table_rows, rows }
    }

    pub fn of_index_scan(entries: f64, rows: f64) -> Self {
        Self { startup: INDEX_DESCENT, total: INDEX_DESCENT + FETCHED_ROW * entries.max(rows), rows }
    }

    /// `inner` is one loop, unless it `is_kept`. Its rows are then made once, and compared with each outer row.
    pub fn of_nested_loop(outer: Self, inner: Self, is_kept: bool, rows: f64) -> Self {
        let (once, each) = if is_kept { (inner.total, COMPARED_PAIR * inner.rows) } else { (0.0, inner.total) };
        let total = outer.total + once + outer.rows * each + PROCESSED_ROW * rows;
        Self { startup: outer.startup + once, total, rows }
    }

    /// A join that hashes or sorts its inner input, and so reads all of that first.
    pub fn of_join(outer: Self, inner: Self, rows: f64) -> Self {
        let inner = inner.blocking(inner.rows).total;
        Self { startup: outer.startup + inner, total: outer.total + inner + PROCESSED_ROW * (outer.rows + rows), rows }
    }

    /// A merge join whose inner input comes in order, and is read only as far as the outer one.
    pub fn of_ordered_join(outer: Self, inner: Self, rows: f64) -> Self {
        Self { startup: outer.startup + inner.startup, ..Self::of_join(outer, inner, rows) }
    }

    pub fn appended(self, other: Self) -> Self {
        Self { startup: self.startup + other.startup, total: self.total + other.total, rows: self.rows + other.rows }
    }

    /// With a node above that reads all rows before it returns these `rows`.
    pub fn blocking(self, rows: f64) -> Self {
        let total = self.total + PROCESSED_ROW * self.rows;
        Self { startup: total, total, rows }
    }

    /// With a node above that stops at `wanted` rows. If it is known where those lie, they take this `fraction` of the work.
    pub fn stopped(self, wanted: f64, fraction: Option<f64>) -> Self {
        let fraction = fraction.unwrap_or(crate::limit::even_fraction(wanted, self.rows));
        Self { total: self.startup + fraction * (self.total - self.startup), rows: self.rows.min(wanted), ..self }
    }
}

/// The time of the steps of JIT compilation that a plan has.
pub fn of_jit(steps: [bool; 2]) -> f64 {
    steps.into_iter().zip(JIT).map(|(is_done, time)| if is_done { time } else { 0.0 }).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_stops_a_walk_but_no_sort() {
        let walk = Work::of_index_scan(1e6, 1e4);
        let [even, far, sorted] =
            [walk.stopped(10.0, None), walk.stopped(10.0, Some(0.5)), walk.blocking(1e4).stopped(10.0, None)];
        assert_eq!([even, far, sorted].map(|work| (work.total / 100.0).round()), [4.0, 2000.0, 4010.0]);
    }

    #[test]
    fn a_limit_stops_both_inputs_of_an_ordered_join() {
        let (outer, inner) = (Work::of_index_scan(1e6, 1e6), Work::of_index_scan(1e5, 1e5));
        let joins = [Work::of_ordered_join(outer, inner, 1e5), Work::of_join(outer, inner, 1e5)];
        assert_eq!(joins.map(|work| (work.stopped(10.0, None).total / 100.0).round()), [1.0, 501.0]);
    }

    #[test]
    fn a_nested_loop_without_an_index_compares_all_pairs() {
        let (outer, inner) = (Work::of_sequential_scan(1e4, 1e4), Work::of_sequential_scan(1e4, 1e4));
        assert!(Work::of_nested_loop(outer, inner, true, 1e4).total > 500.0 * Work::of_join(outer, inner, 1e4).total);
    }
}
