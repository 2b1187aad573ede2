//! The size of a join from today's rows of one table, each looked up in the other.
//!
//! Samples cannot tell how new rows join, nor how those of a narrow range of a large table do. The rows that are followed
//! are a uniform draw of those that pass their filters, so the mean of their matches scales up.
//!
//! ```text
//! 24,000 new orders; 64 are followed to their customers, and 30 of those pass the filter     11,250 rows
//! ```

use super::Matching;
use crate::scan::draws::even_order;
use crate::{Estimate, Method, Observation, RowEstimate, Selectivity, Uncertainty, weigh};

/// Following stops at this many effective hits, which give a standard error of 14%.
const ENOUGH_HITS: f64 = 50.0;
/// Fewer rows could all be alike by chance.
const MIN_ROWS: usize = 32;
/// These take about half a millisecond, and show a fraction of a few percent.
const MAX_ROWS: usize = 256;

/// What one row's key leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lookup {
    /// The rows with that key, dead or alive.
    pub entries: f64,
    /// The matches that were looked at, and those of them that are alive and pass their table's filters.
    pub checked: f64,
    pub passed: f64,
}

/// The rows of one stratum that were followed.
#[derive(Clone, Debug, Default)]
pub struct ProbedRows {
    /// The rows that they stand for.
    pub population: f64,
    lookups: Vec<Lookup>,
    sum: f64,
    squares: f64,
    /// The variance of `sum` that comes from looking at only some of the matches.
    within: f64,
    unmatched_rows: usize,
}

/// Which figure the rows are followed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Fanout,
    WhetherAny,
}

impl Lookup {
    /// Adds the look-up of the same key in one more partition or sample.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        let (entries, checked) = (self.entries + other.entries, self.checked + other.checked);
        // The parts may have been checked at different rates, so the passing rows are those that give the right total.
        let passed = if entries > 0.0 { (self.fanout() + other.fanout()) * checked / entries } else { 0.0 };
        Self { entries, checked, passed }
    }

    pub(super) fn fanout(self) -> f64 {
        if self.passed > 0.0 { self.entries * self.passed / self.checked } else { 0.0 }
    }

    pub(super) fn variance(self) -> f64 {
        if self.passed == 0.0 {
            return 0.0;
        }
        let failing_fraction = 1.0 - self.passed / (self.checked + 1.0);
        self.fanout().powi(2) / self.passed * failing_fraction * (1.0 - self.checked / self.entries).max(0.0)
    }
}

impl ProbedRows {
    pub fn new(population: f64) -> Self {
        Self { population, ..Self::default() }
    }

    /// The most rows to follow, for a join that reads or makes about this many.
    pub fn max_rows(rows: f64) -> usize {
        (rows as usize / 4).clamp(MIN_ROWS, MAX_ROWS)
    }

    /// How many matches of each row to look at, so that few rows get as many looks in all as many do.
    pub fn checks_per_row(rows_to_probe: usize) -> usize {
        (192 / rows_to_probe.max(1)).clamp(4, 128)
    }

    pub fn add(&mut self, lookup: Lookup) {
        let fanout = lookup.fanout();
        (self.sum, self.squares) = (self.sum + fanout, self.squares + fanout * fanout);
        self.within += lookup.variance();
        self.unmatched_rows += usize::from(fanout == 0.0);
        self.lookups.push(lookup);
    }

    pub fn rows(&self) -> usize {
        self.lookups.len()
    }

    /// The index entries that all rows of the stratum would find.
    pub fn entries(&self) -> f64 {
        self.population * self.total(|lookup| lookup.entries) / self.rows().max(1) as f64
    }

    /// The mean number of matches of those rows, and how many of them had none.
    pub fn seen(&self) -> (f64, usize) {
        (self.sum / self.rows().max(1) as f64, self.unmatched_rows)
    }

    pub fn is_enough(&self, question: Question) -> bool {
        /// These give the smaller fraction to within a factor of 1.4.
        const ENOUGH_OF_EACH: usize = 24;
        self.rows() >= MIN_ROWS
            && self.hits() >= ENOUGH_HITS
            && (question == Question::Fanout
                || self.unmatched_rows.min(self.rows() - self.unmatched_rows) >= ENOUGH_OF_EACH)
    }

    /// The mean number of matches, from these rows and from what was believed before.
    pub fn fanout(&self, prior: RowEstimate) -> RowEstimate {
        let rows = self.rows() as f64;
        if self.lookups.is_empty() {
            return prior;
        }
        let (checked, looked_at) = (self.total(|lookup| lookup.checked), self.looked_at());
        // Matches that were not looked at may hide any number that pass, however alike those are that did.
        let max_exposure = rows * looked_at / (1.0 - looked_at * (1.0 - self.unprobed_fraction()));
        let observation = match self.sum / rows {
            0.0 if max_exposure.is_infinite() => Observation::Exact(0.0),
            // Matches come in bunches, so a row without any shows no more than one missed bunch would.
            0.0 => Observation::Hits { hits: 0.0, exposure: max_exposure.min(rows / prior.value.max(1.0)) },
            mean if self.total(|lookup| lookup.passed) < 0.5 * checked => {
                Observation::with_effective_hits(mean, self.hits().min(mean * max_exposure))
            }
            mean => Observation::with_effective_hits(mean, self.hits()),
        };
        weigh(prior, observation, Method::Index)
    }

    /// How the rows match, if a further `surviving` fraction of all pairs is kept.
    pub fn matching(&self, surviving: Selectivity) -> Option<Matching> {
        let (rows, surviving) = (self.rows() as f64, surviving.get());
        // The matches that were not looked at are taken to pass as often as those that were.
        let rate = surviving * self.total(|lookup| lookup.passed) / self.total(|lookup| lookup.checked).max(1.0);
        let none = |lookup: &Lookup| {
            (1.0 - surviving).powf(lookup.passed) * (1.0 - rate).powf((lookup.entries - lookup.checked).max(0.0))
        };
        let doubt = self.total(|lookup| none(lookup) * (1.0 - none(lookup)));
        (rows > 0.0).then(|| Matching {
            fanout: surviving * self.sum / rows,
            unmatched: Selectivity::new(self.total(none) / rows),
            doubt: doubt / rows,
            // Where none has passed, a row's one match may be among those that were not looked at.
            trials: rows / self.unprobed_fraction().max(0.01) * if self.sum > 0.0 { 1.0 } else { self.looked_at() },
            rows_visited: 0,
        })
    }

    /// The effective sample size: the hits that a plain sample would need to be as precise.
    fn hits(&self) -> f64 {
        if self.sum == 0.0 {
            return 0.0;
        }
        let (rows, unprobed) = (self.rows() as f64, self.unprobed_fraction());
        // Rows that all look alike leave room for one that is not. With several matches each, that one may have many.
        let of_unseen = if self.squares > self.sum { 2.0 / rows } else { 4.0 / (rows * rows) };
        let between = (self.squares / (self.sum * self.sum) - 1.0 / rows).max(0.0) + of_unseen;
        1.0 / (unprobed * between + (1.0 - unprobed) * self.within / (self.sum * self.sum))
    }

    /// The fraction of the matches that was.
    fn looked_at(&self) -> f64 {
        let entries = self.total(|lookup| lookup.entries);
        if entries > 0.0 { (self.total(|lookup| lookup.checked) / entries).min(1.0) } else { 1.0 }
    }

    fn unprobed_fraction(&self) -> f64 {
        (1.0 - self.rows() as f64 / self.population.max(1.0)).max(0.0)
    }

    fn total(&self, of: impl Fn(&Lookup) -> f64) -> f64 {
        self.lookups.iter().map(of).sum()
    }
}

/// The mean of disjoint strata, each with its fraction of the rows. Their errors are independent.
pub fn mean_of_strata(strata: &[(f64, RowEstimate)]) -> RowEstimate {
    let total: f64 = strata.iter().map(|(fraction, mean)| fraction * mean.value).sum();
    let part = |(fraction, mean): &(f64, RowEstimate)| {
        mean.uncertainty.diluted(fraction * mean.value / total.max(f64::MIN_POSITIVE))
    };
    Estimate::new(total, strata.iter().map(part).fold(Uncertainty::EXACT, Uncertainty::and), Method::Index)
}

/// Up to `most` of these items, each as often as its weight makes it likely, in an order in which any first few are spread
/// evenly.
pub fn resample<T: Copy>(weighted: &[(T, f64)], most: usize) -> Vec<T> {
    let count = weighted.len().min(most);
    let step = weighted.iter().map(|(_, weight)| weight).sum::<f64>() / count as f64;
    let (mut picks, mut passed) = (Vec::with_capacity(count), 0.0);
    for &(item, weight) in weighted {
        passed += weight;
        while picks.len() < count && (picks.len() as f64 + 0.5) * step < passed {
            picks.push(item);
        }
    }
    even_order(picks.len()).map(|at| picks[at]).collect()
}

impl Matching {
    /// Infers the matching from the mean `fanout` alone. They are taken to spread over the rows as they did in the `older`
    /// figures, or else at random, which gives about a factor of 2.
    pub fn with_mean(fanout: RowEstimate, older: Option<Self>) -> Self {
        const HITS_OF_ASSUMPTION: f64 = 6.0;
        let spread_as_before = |older: Self| {
            let is_telling = older.fanout * older.trials >= HITS_OF_ASSUMPTION && older.fanout > 0.2 * fanout.value;
            is_telling.then(|| older.unmatched.get().powf(fanout.value / older.fanout))
        };
        let unmatched = older.and_then(spread_as_before).unwrap_or(0.0).max((-fanout.value).exp());
        let hits = 1.0 / (fanout.uncertainty.spread().powi(2) + 1.0 / HITS_OF_ASSUMPTION);
        let trials = hits / unmatched.min(1.0 - unmatched).max(0.1_f64.min(fanout.value)).max(f64::MIN_POSITIVE);
        Self { fanout: fanout.value, unmatched: Selectivity::new(unmatched), doubt: 0.0, trials, rows_visited: 0 }
    }

    /// Whether much of it rests on the fit for matches that were not sampled.
    pub fn is_inferred(&self) -> bool {
        let rarer = self.unmatched.get().min(1.0 - self.unmatched.get());
        self.doubt > 0.25 * rarer.max(1.0 / MAX_ROWS as f64)
    }

    /// Whether it has seen as much as followed rows could.
    pub fn is_informative(&self) -> bool {
        self.trials >= MAX_ROWS as f64 && !self.is_inferred()
    }

    /// These figures of followed rows, or the `older` ones of a larger sample if the two agree within chance.
    #[must_use]
    pub fn unless_confirming(self, older: Self) -> Self {
        let expected = older.unmatched.get();
        let noise = ((expected * (1.0 - expected) + 0.25 / self.trials) / self.trials).sqrt();
        let agree = (self.unmatched.get() - expected).abs() <= 2.0 * noise && older.trials > self.trials;
        match agree {
            true if self.fanout.max(older.fanout) <= 1.5 * self.fanout.min(older.fanout) => older,
            true => Self { fanout: self.fanout, ..older },
            false => self,
        }
    }

    /// The combined matching of disjoint strata, each with its fraction of the rows.
    pub fn of_strata(strata: &[(f64, Self)]) -> Self {
        let mean =
            |of: fn(&Self) -> f64| strata.iter().map(|(fraction, matching)| fraction * of(matching)).sum::<f64>();
        let binomial = |fraction: f64, trials: f64| fraction * (1.0 - fraction) + 0.5 / trials;
        let of_stratum =
            |(fraction, it): &(f64, Self)| fraction * fraction * binomial(it.unmatched.get(), it.trials) / it.trials;
        let (unmatched, variance) = (mean(|it| it.unmatched.get()), strata.iter().map(of_stratum).sum::<f64>());
        // These are the trials of a plain sample with the same variance.
        let spread = unmatched * (1.0 - unmatched);
        let trials = (spread + (spread * spread + 2.0 * variance).sqrt()) / (2.0 * variance);
        let (fanout, doubt) = (mean(|it| it.fanout), mean(|it| it.doubt));
        Self { fanout, unmatched: Selectivity::new(unmatched), doubt, trials, rows_visited: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn probed(population: f64, lookups: impl IntoIterator<Item = (f64, f64, f64)>) -> ProbedRows {
        let mut probed = ProbedRows::new(population);
        lookups.into_iter().for_each(|(entries, checked, passed)| probed.add(Lookup { entries, checked, passed }));
        probed
    }

    fn vague(value: f64) -> RowEstimate {
        Estimate::new(value, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics)
    }

    #[test]
    fn the_mean_of_the_followed_rows_overrules_a_vague_prior() {
        let half = probed(24_000.0, (0..64).map(|row| (1.0, 1.0, f64::from(row % 2))));
        let fanout = half.fanout(vague(1e-4));
        assert!((fanout.value / 0.5 - 1.0).abs() < 0.1 && fanout.uncertainty.is_precise());
        assert!(half.is_enough(Question::WhetherAny));
    }

    #[test]
    fn one_row_whose_partners_were_all_seen_is_exact() {
        assert_eq!(probed(1.0, [(90.0, 90.0, 30.0)]).fanout(vague(2.0)).interval().low, 30.0);
        let some_seen = probed(1.0, [(9000.0, 90.0, 30.0)]).fanout(vague(2.0));
        assert!((some_seen.value / 3000.0 - 1.0).abs() < 0.1 && some_seen.uncertainty.factor() > 1.1);
    }

    #[test]
    fn a_few_rows_without_a_partner_do_not_refute_a_rare_match() {
        let none = probed(1e5, [(1.0, 1.0, 0.0); 32]);
        assert!(none.fanout(vague(0.001)).value > 0.0009 && none.fanout(vague(1.0)).value < 0.1);
        assert!(!none.is_enough(Question::Fanout));
    }

    #[test]
    fn one_light_hit_among_many_unchecked_partners_says_little() {
        let lookups = [(100.0, 4.0, 0.0); 32].into_iter().chain([(5.0, 4.0, 1.0)]);
        assert!(probed(33.0, lookups).fanout(vague(3.0)).value > 0.4);
    }

    #[test]
    fn rows_that_agree_with_a_precise_older_figure_leave_it() {
        let older = Estimate::new(0.45, Uncertainty::log_normal(0.02), Method::Sample);
        let half = probed(24_000.0, (0..64).map(|row| (1.0, 1.0, f64::from(row % 2))));
        assert!((half.fanout(older.unless_changed(0.5)).value / 0.45 - 1.0).abs() < 0.02);
    }

    #[test]
    fn a_small_stratum_without_partners_gives_a_precise_anti_join() {
        let new = probed(1000.0, [(0.0, 0.0, 0.0); 200]).matching(Selectivity::ALL).unwrap();
        let older = Matching { fanout: 15.0, unmatched: Selectivity::new(0.0), doubt: 0.0, trials: 4000.0, ..new };
        let old = probed(20_000.0, [(15.0, 4.0, 4.0); 64]).matching(Selectivity::ALL).unwrap().unless_confirming(older);
        let anti = Matching::of_strata(&[(0.05, new), (0.95, old)]).anti(Selectivity::new(1e-5));
        assert!((anti.value.get() / 0.05 - 1.0).abs() < 0.02 && anti.uncertainty.is_precise());
    }

    #[test]
    fn items_are_resampled_by_their_weights() {
        let weighted: Vec<(usize, f64)> = (0..100).map(|item| (item, if item == 7 { 99.0 } else { 1.0 })).collect();
        assert_eq!(resample(&weighted, 20).iter().filter(|&&item| item == 7).count(), 10);
        assert!(resample::<u8>(&[], 20).is_empty());
    }

    #[test]
    fn a_mean_alone_gives_a_vague_semi_join_that_is_never_larger() {
        let fanout = Estimate::new(0.01, Uncertainty::of_hits(50.0), Method::Index);
        let semi = Matching::with_mean(fanout, None).semi(Selectivity::new(0.3));
        assert!((0.008..0.013).contains(&semi.value.get()) && !semi.uncertainty.is_precise(), "{semi:?}");
    }

    #[test]
    fn partitions_add_their_partners() {
        let sum = Lookup { entries: 100.0, checked: 4.0, passed: 2.0 }.plus(Lookup {
            entries: 4.0,
            checked: 4.0,
            passed: 4.0,
        });
        assert!((sum.fanout() - 54.0).abs() < 1e-9);
    }
}
