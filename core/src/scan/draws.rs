//! When to draw rows from a key range and run the other filters on them, and how many (after Leis et al., CIDR 2017).
//!
//! A sample meets less of a range the larger its table is, while draws do not weaken. They also show the rows as they are
//! today.
//!
//! ```text
//! 2,000 of 10 million rows are in the range, and 6 of them in the sample     of 128 drawn rows 32 pass: 500 rows
//! ```

use crate::RowEstimate;

/// These give a standard error of at most 15%.
pub const ENOUGH_DRAWN_HITS: usize = 40;
/// The leaves that rows are drawn from, besides the two at the ends of the range. The rows of one leaf are often alike.
pub const LEAVES: usize = 22;
/// So many entries are picked from a range, since a join may need more of them than the scan does.
pub const PICKED_ENTRIES: usize = 512;
/// A statement that reads fewer rows is too quick to pay for a sample of its table's new rows.
const MIN_ROWS_FOR_DELTA_SAMPLE: f64 = 2000.0;

/// The most rows to draw from a range of `entries`, all of which the statement would read.
pub fn max_draws(entries: f64) -> usize {
    (entries as usize / 8).clamp(48, 256)
}

/// Whether a scan that reads up to this many rows pays for a look at the table's new rows.
pub fn pays_for_delta_sample(rows_read: f64) -> bool {
    rows_read >= MIN_ROWS_FOR_DELTA_SAMPLE
}

/// Whether draws from `entries` could improve on an estimate from a sample that holds the selectivity `coverage` of those rows.
pub fn are_draws_worthwhile(rows: RowEstimate, entries: f64, coverage: f64) -> bool {
    /// Draws could not take the standard error much below this.
    const GOOD_SPREAD: f64 = 0.17;
    rows.uncertainty.spread() > GOOD_SPREAD && max_draws(entries) as f64 > coverage * entries
}

/// The positions below `count`, in an order in which any first few are spread evenly.
pub fn even_order(count: usize) -> impl Iterator<Item = usize> {
    // A stride near the golden section of the range visits each position once if it shares no factor with their number.
    let is_coprime = |&stride: &usize| num_integer::gcd(stride, count) == 1;
    let stride = ((count as f64 * 0.618) as usize..count).find(is_coprime).unwrap_or(1);
    (0..count).map(move |nth| (count / 2 + nth * stride) % count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Estimate, Method, Uncertainty};

    #[test]
    fn rows_are_drawn_only_where_the_sample_is_both_vague_and_thinner_than_the_draws() {
        let rows = |hits| Estimate::new(500.0, Uncertainty::of_hits(hits), Method::Sample);
        assert!(are_draws_worthwhile(rows(2.0), 2000.0, 0.003));
        assert!(!are_draws_worthwhile(rows(200.0), 2000.0, 0.003));
        assert!(!are_draws_worthwhile(rows(2.0), 200_000.0, 0.003));
    }
}
