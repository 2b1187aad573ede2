//! When an estimate is not worth making, because the statement is short whatever it comes to.
//!
//! A query level's work is bounded by joining its relations one by one, each at the most rows that it can have for one row
//! of those before it. Postgres's own cost is no such bound, since its worst plans are those that look cheap to it.
//!
//! ```text
//! an index holds 3 replies for the ticket; each has one agent, by a unique key      3 + 3 rows: short
//! it holds 100 tickets; each has at most 8 replies, and each of those one agent     100 + 800 + 800 rows: short
//! it holds 20,000 tickets                                                           no bound, so full effort
//! ```

/// A key range counts as small up to this many rows. They fill two or three leaves, and counting them takes microseconds.
pub const MAX_ENTRIES: usize = 500;
/// Reading this many rows through indexes takes a few milliseconds at most. Samples and links take about half a
/// millisecond for a join, which is more than a tenth of that.
const MAX_WORK: f64 = 4000.0;
/// Where a table's index cannot be asked, only its statistics vouch for the bound, so that must leave room for error.
pub const MAX_UNCOUNTED_ROWS: f64 = MAX_WORK / 2.0;
/// The size of a subquery's join also steers the plan around it, which may be long. An error of this many rows seldom does.
const MAX_SUBQUERY_ROWS: f64 = 100.0;
/// Whichever of this many index entries turn out to be dead or filtered out, no plan changes.
pub const NEGLIGIBLE_ENTRIES: usize = 12;

/// What one call of the planner may spend on evidence, where a statement is not known to be short.
pub mod limits {
    /// At about a microsecond for each cached buffer, this bounds dives to under a millisecond, and covers some thirty ranges.
    pub const DIVE_BUFFERS: usize = 600;
    /// These cover the first rows of three ordered scans or subqueries.
    pub const ENDPOINT_BUFFERS: usize = 800;
    /// A check of some sampled rows mostly ends after a few dozen.
    pub const SURVIVAL_BUFFERS: usize = 1000;
    /// These take two milliseconds when cached, and cover the look-ups of about four joins.
    pub const HEAP_ROW_BUFFERS: usize = 4000;
    /// A sample reads 32 pages, or up to about 300 if it is of a table's new rows.
    pub const PLAN_TIME_SAMPLES: usize = 16;
    /// This allows two passes over a sample of the default size.
    pub const EXPRESSION_CALLS: usize = 60_000;
    /// This covers the arms of ORs and the partial indexes of an ordinary query.
    pub const EXTRA_SCANS: usize = 64;
    /// This allows four passes over a sample of the default size. Large tables and long join searches earn more.
    pub const JOINED_ROWS: usize = 120_000;
}

/// The bound so far.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Work {
    /// The most rows that the relations so far can have together.
    pub rows: f64,
    /// The most rows that are read to join them.
    pub rows_read: f64,
}

impl Work {
    pub const NONE: Self = Self { rows: 1.0, rows_read: 0.0 };

    /// The bound with one more relation, which has at most `fan_out` rows for each row so far. `None` if that is no longer short.
    pub fn joined(self, fan_out: f64) -> Option<Self> {
        // A look-up that finds nothing is work too, and an outer join keeps its row.
        let rows = self.rows * fan_out.max(1.0);
        Some(Self { rows, rows_read: self.rows_read + rows }).filter(|work| work.rows_read <= MAX_WORK)
    }
}

/// Whether so many `loops` that each read these `rows` would make a statement long.
pub fn breaks_bound(loops: f64, rows: f64) -> bool {
    loops * rows > MAX_WORK
}

/// Whether a subquery that joins tables returns so few rows that Postgres's estimate of them will do.
pub fn is_small_result(max_rows: f64) -> bool {
    max_rows <= MAX_SUBQUERY_ROWS
}

/// The most of its `rows` that one value of a column can have. `top_rows` are those of the most common one.
///
/// ANALYZE lists a value once it is clearly more common than the others, so without a list all are near the mean.
pub fn greatest_fan_out(rows: f64, distinct: f64, top_rows: Option<f64>) -> f64 {
    const UNLISTED_FACTOR: f64 = 2.0;
    top_rows.unwrap_or(UNLISTED_FACTOR * rows / distinct.max(1.0)).ceil()
}

/// Whether a table of these `rows` can have a match for most rows of a column with this many `keys` and fraction of NULLs.
pub fn can_match_most(rows: f64, keys: f64, null_fraction: f64) -> bool {
    (rows / keys.max(1.0)).min(1.0) * (1.0 - null_fraction) >= 0.5
}

/// Whether Postgres might prefer an index in which it expects `entries` to the one that holds the `driving_rows`. Then
/// that index must be counted too, or the plan could rest on an underestimate that nothing has bounded.
pub fn is_rival(entries: f64, driving_rows: f64) -> bool {
    /// Reading rows in the table's own order costs several times less than fetching them from anywhere.
    const CLUSTERING_ADVANTAGE: f64 = 8.0;
    entries < (CLUSTERING_ADVANTAGE * driving_rows.max(1.0)).min(MAX_ENTRIES as f64)
}

/// Whether an index that holds `entries` must be costed again, where Postgres expects `stock_rows`.
pub fn changes_index_cost(entries: f64, stock_rows: f64) -> bool {
    const MIN_FACTOR: f64 = 2.0;
    entries.max(stock_rows) > (MIN_FACTOR * entries.min(stock_rows)).max(NEGLIGIBLE_ENTRIES as f64)
}

/// Whether the scans that a relation of these `rows` drives must be costed again, where Postgres expected `stock_rows`.
pub fn adds_loops(rows: f64, stock_rows: f64) -> bool {
    rows > stock_rows.max(NEGLIGIBLE_ENTRIES as f64)
}

/// Whether a range that holds `entries`, where Postgres expects `stock_rows`, is mostly newer than the statistics.
pub fn is_news_to_statistics(entries: f64, stock_rows: f64) -> bool {
    const MIN_FACTOR: f64 = 4.0;
    entries > (MIN_FACTOR * stock_rows).max(NEGLIGIBLE_ENTRIES as f64)
}

/// Whether so many rows that are newer than a table's statistics could make a statement long, if they had one key.
pub fn could_hide_large_key(new_rows: f64) -> bool {
    new_rows > MAX_WORK
}

/// Whether a join that was seen to have these `rows` refutes a bound of `work`, and is too large for that not to matter.
pub fn outgrows(rows: f64, work: Work) -> bool {
    rows > (2.0 * work.rows).max(MAX_ENTRIES as f64 - 1.0)
}

/// Whether Postgres, which expects `stock_rows` in a range of roughly `entries`, will read them in the index's order and
/// stop after `limit`. If it is far off, the range is new to it, and gets all the evidence there is.
pub fn is_scanned_in_order(entries: f64, stock_rows: f64, limit: f64) -> bool {
    /// The size of a wide range is known only to within a factor of about 2.
    const AGREEING_FACTOR: f64 = 3.0;
    /// With this many times the rows that are wanted, sorting them all cannot look cheaper.
    const MIN_SURPLUS: f64 = 8.0;
    entries.max(stock_rows) <= AGREEING_FACTOR * entries.min(stock_rows) && stock_rows >= MIN_SURPLUS * limit
}

/// Whether filters that pass this `fraction` of a table's rows hardly lengthen a scan that a LIMIT stops.
pub fn passes_nearly_all(fraction: f64) -> bool {
    const MIN_FRACTION: f64 = 0.9;
    fraction >= MIN_FRACTION
}

/// Whether Postgres is likely to read a whole table, rather than look up `fraction` of its rows through an index, `loops` times.
pub fn is_read_whole(pages: u32, loops: f64, fraction: f64) -> bool {
    /// One look-up costs two random pages, and so eight in sequence. Later ones find most of theirs in the cache.
    const PAGES_PER_LOOKUP: f64 = 8.0;
    /// From this fraction on, the rows lie on nearly every page.
    const MIN_FRACTION: f64 = 0.125;
    f64::from(pages) <= PAGES_PER_LOOKUP + loops || fraction >= MIN_FRACTION
}

/// Whether a table of these `rows`, which is one of this many `partitions`, is too small a part of them to get its sample.
/// An application reads another of them in each statement, and loading each one's sample takes longer than reading it.
pub fn is_tiny_partition(rows: f64, partitions: usize) -> bool {
    const MIN_PARTITIONS: usize = 256;
    partitions >= MIN_PARTITIONS && rows <= MAX_WORK
}

/// How closely to look at the rows behind the entries of a small key range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrutiny {
    None,
    /// Check a few for whether they are alive.
    Liveness,
    /// Draw rows, and run the other filters on them.
    Filters,
}

/// Says how much checking is due for a range of `entries`, of which Postgres expects `passing_selectivity` to pass the
/// scan's other filters.
pub fn scrutiny(entries: usize, passing_selectivity: f64) -> Scrutiny {
    /// At or above this, the estimate cannot be too low by more than a factor of 2.
    const SAFE_FRACTION: f64 = 0.5;
    match entries {
        0..=NEGLIGIBLE_ENTRIES => Scrutiny::None,
        _ if passing_selectivity >= SAFE_FRACTION => Scrutiny::Liveness,
        _ => Scrutiny::Filters,
    }
}

/// A range whose rows have been deleted or moved is mostly dead as a whole, so this many checks show it.
pub const LIVENESS_CHECKS: usize = 3;
/// Drawing stops at this many rows that pass, which give their number to within a factor of 2.
pub const ENOUGH_DRAWN_HITS: usize = 8;

/// The positions to draw among `entries`, in an order in which any first few are spread evenly. They are a quarter of
/// the rows that the statement will read anyway.
pub fn draw_order(entries: usize) -> impl Iterator<Item = usize> {
    const MAX_DRAWS: usize = 64;
    crate::scan::draws::even_order(entries).take((entries / 4).clamp(ENOUGH_DRAWN_HITS, MAX_DRAWS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fan_outs_multiply_until_the_work_is_no_longer_short() {
        let replies = Work::NONE.joined(100.0).and_then(|work| work.joined(8.0)).unwrap();
        assert_eq!(replies.joined(1.0), Some(Work { rows: 800.0, rows_read: 1700.0 }));
        assert_eq!(replies.joined(0.0), replies.joined(1.0));
        assert_eq!(replies.joined(8.0), None);
    }

    #[test]
    fn one_common_value_sets_the_greatest_fan_out() {
        assert_eq!(greatest_fan_out(1e6, 250_000.0, None), 8.0);
        assert_eq!(greatest_fan_out(1e6, 250_000.0, Some(1e4)), 1e4);
    }

    #[test]
    fn only_an_index_that_looks_about_as_selective_is_a_rival() {
        assert!(is_rival(1.0, 0.0) && is_rival(100.0, 20.0));
        assert!(!is_rival(100.0, 1.0) && !is_rival(2000.0, 400.0));
    }

    #[test]
    fn draws_are_distinct_and_their_first_few_cover_the_range() {
        for entries in 0..=MAX_ENTRIES {
            let mut drawn: Vec<usize> = draw_order(entries).collect();
            let has_each_third = |third| drawn.iter().take(ENOUGH_DRAWN_HITS).any(|at| 3 * at / entries == third);
            assert!(entries <= NEGLIGIBLE_ENTRIES || (0..3).all(has_each_third), "{entries}: {drawn:?}");
            drawn.sort_unstable();
            assert!(drawn.is_sorted_by(|a, b| a < b) && drawn.iter().all(|&at| at < entries));
        }
    }
}
