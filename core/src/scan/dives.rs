//! Corrects an estimate by what indexes count of today's rows.
//!
//! An index counts only the filters on its own columns. The rows that the older evidence expected are taken to pass the
//! other filters as it says. A surplus is taken to be new rows, which pass them at their overall rate.
//!
//! ```text
//! the sample expects 1,000 rows with status 'new', 80% of them urgent; 10% of all rows are urgent
//! the index counts 1,050      840 are urgent
//! the index counts 3,000      800 + 10% of 2,000 = 1,000 are urgent
//! ```

use crate::{Estimate, Method, Observation, RowEstimate, Selectivity, Uncertainty, weigh};
use std::iter::Sum;

/// With this many hits the sample's standard error is 7%, so an index can tell little more than whether the table changed.
const PRECISE_HITS: usize = 200;
/// A rough dive this close to a precise sample shows that it has not.
const CONFIRMING_DIFFERENCE: f64 = 0.08;
/// A sample's count is uncertain too, so a surplus within this factor is still taken to be the old rows.
const NOISE: f64 = 1.15;

/// How closely a dive looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Precision {
    /// Enough to tell whether an expected count is about right.
    Rough,
    Full,
}

impl Precision {
    /// The precision to start with, where the sample has this many hits for the same filters.
    pub fn after_hits(hits: usize) -> Self {
        if hits >= PRECISE_HITS { Self::Rough } else { Self::Full }
    }

    /// The pages that are read between the range's ends on each level of the tree.
    pub fn pages_between_ends(self) -> usize {
        if self == Self::Rough { 1 } else { 5 }
    }

    /// The entries to look up in the table, round by round. A few show that all are alive. If they are not, more measure
    /// how many are.
    pub fn heap_checks(self) -> &'static [usize] {
        if self == Self::Rough { &[6] } else { &[12, 96, 384] }
    }

    /// The relative error of a count that skips pages, which comes from leaves being between half and wholly full.
    fn error(self) -> f64 {
        if self == Self::Rough { 0.1 } else { 0.04 }
    }
}

/// What a dive found in one or more key ranges.
#[derive(Clone, Copy, Debug, Default)]
pub struct EntryCount {
    /// Live rows.
    pub rows: f64,
    pub dead_entries: f64,
    pub is_exact: bool,
    pub index_pages: usize,
    pub heap_checks: usize,
}

impl EntryCount {
    pub fn entries(self) -> f64 {
        self.rows + self.dead_entries
    }

    /// Whether a rough dive that found this makes a full one needless.
    pub fn settles(self, expected_rows: f64) -> bool {
        self.is_exact || self.dead_entries == 0.0 && (self.rows / expected_rows - 1.0).abs() < CONFIRMING_DIFFERENCE
    }

    /// Today's rows, from this count and from the `expected` ones. Those are right only if the table has not changed, and
    /// nothing but the count can tell whether it has.
    pub fn weighed_against(self, expected: RowEstimate, precision: Precision) -> RowEstimate {
        const CHANCE_OF_NO_CHANGE: f64 = 0.5;
        let narrow = expected.uncertainty.spread().min(Uncertainty::GUESS.wide);
        let uncertainty = Uncertainty { trust: CHANCE_OF_NO_CHANGE, narrow, wide: Uncertainty::GUESS.wide };
        weigh(Estimate { uncertainty, ..expected }, self.observation(precision), Method::Index)
    }

    fn observation(self, precision: Precision) -> Observation {
        if self.is_exact || self.rows == 0.0 {
            return Observation::Exact(self.rows);
        }
        // The fraction of live entries is binomial in the checks.
        let alive = self.rows / (self.rows + self.dead_entries);
        let variance = precision.error().powi(2) + (1.0 - alive) / (alive * self.heap_checks as f64).max(1.0);
        Observation::with_effective_hits(self.rows, 1.0 / variance)
    }
}

impl Sum for EntryCount {
    fn sum<I: Iterator<Item = Self>>(ranges: I) -> Self {
        ranges.fold(Self { is_exact: true, ..Self::default() }, |a, b| Self {
            rows: a.rows + b.rows,
            dead_entries: a.dead_entries + b.dead_entries,
            is_exact: a.is_exact && b.is_exact,
            index_pages: a.index_pages + b.index_pages,
            heap_checks: a.heap_checks + b.heap_checks,
        })
    }
}

/// One index's count of some of a scan's filters, beside what the older evidence makes of the same filters.
#[derive(Clone, Copy, Debug)]
pub struct DiveCount {
    pub counted: RowEstimate,
    pub expected: f64,
    /// The fraction of those rows that the older evidence expects to pass the scan's other filters too.
    pub others_given: Estimate,
}

impl DiveCount {
    /// The dive as it counts for evidence that covers the table's new rows too. Only a surplus far beyond its noise can be
    /// rows that it missed.
    #[must_use]
    pub fn with_surplus_as_noise(self) -> Self {
        const MAX_NOISE: f64 = 4.0;
        let is_noise = (self.expected..MAX_NOISE * self.expected).contains(&self.counted.value);
        Self { expected: if is_noise { self.counted.value } else { self.expected }, ..self }
    }
}

/// The rows that pass all filters, in a table that had `old_rows` and has `rows`. `uncounted` is the selectivity that passes the
/// filters that no index counted.
///
/// It starts from the smallest count. The surpluses of several indexes are taken to be the same new rows.
pub fn reconcile(counts: &[DiveCount], uncounted: Estimate, old_rows: f64, rows: f64) -> RowEstimate {
    /// Even where growth explains all new rows, this fraction of them is taken to be old rows that were updated.
    const MIN_UPDATED: f64 = 0.1;
    let Some(smallest) = (0..counts.len()).min_by(|&a, &b| counts[a].counted.value.total_cmp(&counts[b].counted.value))
    else {
        return uncounted.of_rows(rows);
    };
    let count = &counts[smallest];
    let others = || counts.iter().enumerate().filter(|(position, _)| *position != smallest).map(|(_, other)| other);
    let surplus = |count: &DiveCount| (count.counted.value - count.expected).max(0.0);
    let new = if count.counted.value > NOISE * count.expected { surplus(count) } else { 0.0 };

    // If another index counts fewer rows than were expected, the old rows have become that much rarer.
    let still_there: f64 =
        others().map(|other| (NOISE * other.counted.value / other.expected.max(1.0)).min(1.0)).product();
    let old_passing = (count.counted.value - new) * count.others_given.value.get() * still_there;

    // New rows that no growth explains were updated in place, and keep the values of their other columns.
    let new_rows = counts.iter().map(surplus).fold(rows - old_rows, f64::max).max(1.0);
    let updated = (1.0 - (rows - old_rows).max(0.0) / new.max(1.0)).max(MIN_UPDATED);
    let fraction_of_new =
        |other: &DiveCount| (surplus(other) / new_rows).max(updated * other.counted.value / rows).min(1.0);
    let new_passing = new * uncounted.value.get() * others().map(fraction_of_new).product::<f64>();

    // Nothing was seen of how the new rows fare with the other filters, unless there are none.
    let total = (old_passing + new_passing).max(f64::MIN_POSITIVE);
    let has_other_filters = counts.len() > 1 || uncounted.value < Selectivity::ALL;
    let of_new =
        if has_other_filters { uncounted.uncertainty.and(Uncertainty::INDEPENDENCE) } else { Uncertainty::EXACT };
    let of_others =
        count.others_given.uncertainty.diluted(old_passing / total).and(of_new.diluted(new_passing / total));
    count.counted.with_value(old_passing + new_passing).widened(of_others)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selectivity(selectivity: f64) -> Estimate {
        Estimate::new(Selectivity::new(selectivity), Uncertainty::log_normal(0.05), Method::Sample)
    }

    fn count(counted: f64, expected: f64, others_given: f64) -> DiveCount {
        let counted = Estimate::new(counted, Uncertainty::EXACT, Method::Index);
        DiveCount { counted, expected, others_given: selectivity(others_given) }
    }

    #[test]
    fn expected_rows_keep_their_correlation_and_new_ones_make_the_estimate_vague() {
        let steady = reconcile(&[count(1050.0, 1000.0, 0.8)], selectivity(0.1), 1e4, 1e4);
        assert!(steady.value.round() == 840.0 && steady.uncertainty.is_precise());
        let grown = reconcile(&[count(3000.0, 1000.0, 0.8)], selectivity(0.1), 1e4, 1.2e4);
        assert!(grown.value.round() == 1000.0 && !grown.uncertainty.is_precise());
    }

    #[test]
    fn values_new_to_two_indexes_share_their_rows() {
        let counts = [count(500.0, 0.0, 0.0), count(1000.0, 0.0, 0.0)];
        assert_eq!(reconcile(&counts, selectivity(0.5), 9000.0, 10_000.0).value.round(), 250.0);
    }

    #[test]
    fn a_dive_that_skips_pages_yields_to_a_precise_sample_only_if_they_agree() {
        let expected = Estimate::new(1e5, Uncertainty::log_normal(0.01), Method::Sample);
        let weighed = |rows| {
            EntryCount { rows, heap_checks: 12, ..EntryCount::default() }.weighed_against(expected, Precision::Full)
        };
        assert!((weighed(1.05e5).value / 1e5 - 1.0).abs() < 0.01);
        assert!((weighed(1.3e5).value / 1.3e5 - 1.0).abs() < 0.01);
        assert!((weighed(100.0).value / 100.0 - 1.0).abs() < 0.01);
    }

    #[test]
    fn a_rough_dive_settles_only_what_it_counts_or_confirms() {
        let rough = EntryCount { rows: 1000.0, ..EntryCount::default() };
        assert!(rough.settles(1050.0) && !rough.settles(1200.0));
        assert!(!EntryCount { dead_entries: 200.0, ..rough }.settles(1000.0));
        assert!(EntryCount { is_exact: true, ..rough }.settles(5.0));
    }
}
