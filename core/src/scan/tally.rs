//! From the sampled rows that pass a filter to the fraction of the table that does.
//!
//! The sample is taken to be uniform. Its own rows are known exactly, so only the rest of the table is estimated.
//!
//! ```text
//! 30 of 30,000 sampled rows pass, in a table of 300,000    about 300 rows, between 225 and 400
//! the same in a table of 30,000                            exactly 30
//! ```

use crate::sample::Bitmap;
use crate::{Estimate, Interval, Method, Observation, Selectivity, Uncertainty, weigh};

/// With this many hits the standard error is 8%, so a prior could add nothing, and none is worked out.
const DECISIVE_HITS: usize = 150;
/// Below this many, an estimate owes more to the model that gave its prior than to the hits, and is named after it.
const FEW_HITS: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub hits: usize,
    /// Rows that would pass but for a value that was too wide to store, and so cannot be judged.
    pub undecided: usize,
    /// The rows that were tried.
    pub trials: usize,
}

impl Tally {
    /// Counts a bitmap with one bit for each row that was tried.
    pub fn of(passing: &Bitmap) -> Self {
        Self { hits: passing.count(), undecided: 0, trials: passing.rows() }
    }

    /// Whether every row of the table was judged.
    pub fn is_exact(self, table_rows: f64) -> bool {
        self.trials as f64 >= table_rows && self.undecided == 0
    }

    /// The rows that it stands for, to within two standard errors. It takes no prior, and far less time than an estimate.
    pub fn rough_rows(self, table_rows: f64) -> Interval<f64> {
        let (weight, root) = (table_rows / self.trials.max(1) as f64, |hits: usize| (hits as f64).sqrt());
        let error = if self.is_exact(table_rows) { 0.0 } else { 1.0 };
        let [low, high] = [(root(self.hits) - error).max(0.0), root(self.hits + self.undecided) + 2.0 * error];
        Interval { low: weight * low * low, high: weight * high * high }
    }

    pub fn is_decisive(self) -> bool {
        self.hits >= DECISIVE_HITS
    }

    /// Undecided rows are taken to pass as often as the others do. Wide values are seldom like the rest, so they also make up
    /// for what the others fall short of the prior.
    pub fn estimate(self, prior: Option<Estimate>, table_rows: f64) -> Estimate {
        let [hits, undecided, trials] = [self.hits, self.undecided, self.trials].map(|count| count as f64);
        let prior = prior.unwrap_or(Estimate::guess(Selectivity::new(hits / trials)));
        let undecided_fraction = undecided / trials;
        let of_decided = selectivity_of_table(prior, hits, trials - undecided, table_rows * (1.0 - undecided_fraction));
        let from_decided = (1.0 - undecided_fraction) * of_decided.value.get();
        let shortfall = (prior.value.get() - from_decided).min(undecided_fraction);
        let selectivity = from_decided + shortfall.max(undecided_fraction * of_decided.value.get());

        // Any number of the undecided rows may pass, so their error is at most what all of them would add.
        let doubt =
            Uncertainty::log_normal((undecided_fraction / selectivity).ln_1p().min(Uncertainty::GUESS.spread()) / 2.0);
        let method = if self.hits < FEW_HITS && prior.method == Method::Model { Method::Model } else { Method::Sample };
        Estimate::new(Selectivity::new(selectivity), of_decided.uncertainty.and(doubt), method)
    }

    /// Whether the hits are further from `statistics` than chance or a coarse histogram can explain. Then one of the two
    /// is out of date.
    pub fn contradicts(self, statistics: Estimate) -> bool {
        /// A range can be off by a histogram's bucket of 1% at each end.
        const MIN_FRACTION: f64 = 0.02;
        /// In a small sample, a difference of fewer hits can be noise.
        const MIN_HITS: f64 = 30.0;
        const MIN_FACTOR: f64 = 1.5;
        let (hits, expected) = (self.hits as f64, statistics.value.get() * self.trials as f64);
        statistics.uncertainty.is_precise()
            && (hits - expected).abs() > (MIN_FRACTION * self.trials as f64).max(MIN_HITS)
            && hits.max(expected) > MIN_FACTOR * hits.min(expected)
    }
}

fn selectivity_of_table(prior: Estimate, hits: f64, trials: f64, table_rows: f64) -> Estimate {
    if trials <= 0.0 || prior.value.is_impossible() {
        return prior;
    }
    let sampled = (trials / table_rows).min(1.0);
    let rate = weigh(prior, Observation::Hits { hits, exposure: trials }, Method::Sample);
    let from_unsampled = (1.0 - sampled) * rate.value.get();
    let selectivity = Selectivity::new(sampled * hits / trials + from_unsampled);
    // Even at a known rate, the number of unsampled rows that pass varies by its square root.
    let chance = Uncertainty::of_hits((from_unsampled * table_rows).max(1.0));
    Estimate::new(selectivity, rate.uncertainty.and(chance).diluted(from_unsampled / selectivity.get()), Method::Sample)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(hits: usize, trials: usize) -> Tally {
        Tally { hits, undecided: 0, trials }
    }

    fn prior(selectivity: f64, uncertainty: Uncertainty) -> Estimate {
        Estimate::new(Selectivity::new(selectivity), uncertainty, Method::Statistics)
    }

    #[test]
    fn a_part_of_the_table_gives_an_interval_and_the_whole_table_a_count() {
        let interval = tally(30, 30_000).estimate(None, 3e5).of_rows(3e5).interval();
        assert!((215.0..235.0).contains(&interval.low) && (390.0..410.0).contains(&interval.high), "{interval:?}");
        let whole = tally(30, 30_000).estimate(Some(prior(0.5, Uncertainty::COLUMN)), 3e4).of_rows(3e4).interval();
        assert_eq!([whole.low, whole.high], [30.0, 30.0]);
    }

    #[test]
    fn no_hit_caps_a_high_prior_and_keeps_a_low_one() {
        let rows = |selectivity| {
            1e6 * tally(0, 10_000).estimate(Some(prior(selectivity, Uncertainty::INDEPENDENCE)), 1e6).value.get()
        };
        assert!((20.0..300.0).contains(&rows(0.1)));
        assert!((5.0..10.0).contains(&rows(1e-5)));
    }

    #[test]
    fn rows_that_cannot_be_judged_count_and_widen_the_interval() {
        let estimate =
            Tally { hits: 0, undecided: 500, trials: 1000 }.estimate(Some(prior(0.2, Uncertainty::GUESS)), 1e3);
        assert_eq!(estimate.value.get(), 0.2);
        assert!(estimate.interval().high.get() > 0.4);
        let few = Tally { hits: 0, undecided: 50, trials: 1000 }.estimate(Some(prior(0.2, Uncertainty::GUESS)), 1e3);
        assert_eq!(few.value.get(), 0.05);
    }

    #[test]
    fn only_precise_statistics_can_be_contradicted_and_only_by_a_large_difference() {
        assert!(tally(3000, 10_000).contradicts(prior(0.1, Uncertainty::COLUMN)));
        assert!(!tally(3000, 10_000).contradicts(prior(0.1, Uncertainty::UNIFORMITY)));
        assert!(!tally(1300, 10_000).contradicts(prior(0.1, Uncertainty::COLUMN)));
        assert!(!tally(100, 10_000).contradicts(prior(0.001, Uncertainty::COLUMN)));
    }
}
