//! The one place where sources of evidence are weighed against each other.
//!
//! An estimate is the prior, and an observation is mostly a Poisson count whose mean is proportional to the true figure. The
//! result is the posterior, so whichever of the two is more certain counts for more.
//!
//! ```text
//! the statistics say 1%, and 0 of 100 sampled rows pass       0.98%   no hit is no surprise
//! a fixed guess says 1%, and 0 of 100 pass                    0.5%    less would rest on the guess's vagueness alone
//! the statistics say 1%, and 300 of 1,000 pass                30%     the statistics are out of date
//! ```

use crate::{Estimate, Method, Quantity, Uncertainty};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Observation {
    /// Everything was counted.
    Exact(f64),
    /// `exposure` times the true figure is the expected number of `hits`. For a selectivity, it is the rows that were tried.
    Hits { hits: f64, exposure: f64 },
    /// A positive figure whose logarithm errs with the standard deviation `spread`, as that of an earlier run does.
    Figure { value: f64, spread: f64 },
}

impl Observation {
    /// Another estimate of the same figure, which was made without the prior that it will be weighed against.
    pub fn of<T: Quantity>(estimate: Estimate<T>) -> Self {
        /// A smaller error is that of an exact count.
        const MIN_SPREAD: f64 = 1e-6;
        let (value, spread) = (estimate.value.number(), estimate.uncertainty.spread());
        if spread < MIN_SPREAD { Self::Exact(value) } else { Self::Figure { value, spread } }
    }

    /// A positive figure that is as precise as a plain sample with this many hits, which may be infinitely many.
    pub fn with_effective_hits(value: f64, hits: f64) -> Self {
        if hits.is_infinite() { Self::Exact(value) } else { Self::Hits { hits, exposure: hits / value } }
    }
}

/// `method` names the source of the observation. A prior that is proven to be 0 stands.
pub fn weigh<T: Quantity>(prior: Estimate<T>, observation: Observation, method: Method) -> Estimate<T> {
    /// A prior that expects fewer hits than this, and gets one, has missed the value. It does not tell how rare it is.
    const MIN_EXPECTED_HITS: f64 = 0.1;
    /// With this many expected, there is no hit in three samples of five.
    const MAX_UNSEEN_HITS: f64 = 0.5;
    let (hits, exposure) = match observation {
        _ if prior.value.number() == 0.0 => return prior,
        Observation::Exact(value) => return Estimate::new(T::from_number(value), Uncertainty::EXACT, method),
        Observation::Hits { hits, exposure } if exposure > 0.0 => (hits, exposure),
        Observation::Hits { .. } => return prior,
        Observation::Figure { value, spread } => {
            let mixture = Mixture::of(prior.uncertainty, |own| {
                Posterior::normal(prior.value.number().ln(), own, value.ln(), spread)
            });
            return Estimate::new(T::from_number(mixture.median().exp()), mixture.around(mixture.median()), method);
        }
    };
    let expected = (prior.value.number() * exposure).max(MIN_EXPECTED_HITS * hits.min(1.0));
    let mixture = Mixture::of(prior.uncertainty, |spread| Posterior::of(expected.ln(), spread, hits));
    let median = mixture.median();
    // Without a hit, all figures that expect less than one are about as likely, so none is a reason to leave the prior.
    let median = if hits < MAX_UNSEEN_HITS { median.max(expected.min(MAX_UNSEEN_HITS).ln()) } else { median };
    Estimate::new(T::from_number(median.exp() / exposure), mixture.around(median), method)
}

/// What the narrow and the wide part of a prior each come to.
struct Mixture {
    trust: f64,
    parts: [Posterior; 2],
}

impl Mixture {
    fn of(Uncertainty { trust, narrow, wide }: Uncertainty, posterior: impl Fn(f64) -> Posterior) -> Self {
        let if_wide = posterior(wide);
        let if_narrow = if narrow == wide { if_wide } else { posterior(narrow) };
        // The observation also tells which of the two parts was the right one.
        let log_odds = (trust / (1.0 - trust)).ln() + if_narrow.log_fit - if_wide.log_fit;
        Self { trust: 1.0 / (1.0 + (-log_odds).exp()), parts: [if_narrow, if_wide] }
    }

    fn median(&self) -> f64 {
        self.trust * self.parts[0].median + (1.0 - self.trust) * self.parts[1].median
    }

    fn around(&self, median: f64) -> Uncertainty {
        let [narrow, wide] = self.parts.map(|part| (part.variance + (part.median - median).powi(2)).sqrt());
        Uncertainty { trust: self.trust, narrow, wide }
    }
}

/// The logarithm of a figure under a normal prior.
#[derive(Clone, Copy)]
pub(crate) struct Posterior {
    pub mode: f64,
    median: f64,
    variance: f64,
    /// The logarithm of how likely the prior made the hits, less a constant.
    log_fit: f64,
}

impl Posterior {
    /// The posterior of a figure that was `seen` with a normal error of `noise`, which is above 0.
    fn normal(centre: f64, spread: f64, seen: f64, noise: f64) -> Self {
        let (own, total) = (spread.powi(2), spread.powi(2) + noise.powi(2));
        let mode = centre + (seen - centre) * own / total;
        let log_fit = -((seen - centre).powi(2) / total + total.ln()) / 2.0;
        Self { mode, median: mode, variance: own * noise.powi(2) / total, log_fit }
    }

    /// The posterior of a Poisson mean, by Laplace's approximation. The prior has the logarithm of the expected hits as its
    /// `centre`.
    pub fn of(centre: f64, spread: f64, hits: f64) -> Self {
        /// Far from the mode a step gains about 1, and no prior is further off than this.
        const MAX_STEPS: usize = 60;
        /// Keeps the precision of an exact prior finite.
        const MIN_SPREAD: f64 = 1e-4;
        let precision = spread.max(MIN_SPREAD).powi(-2);
        // The slope of the log-posterior is concave, so Newton's steps from above its root never overshoot.
        let mut mode = centre.max(hits.max(f64::MIN_POSITIVE).ln());
        for _ in 0..MAX_STEPS {
            let mean = mode.exp();
            let step = (hits - mean - precision * (mode - centre)) / (mean + precision);
            mode += step;
            if step.abs() < 1e-6 {
                break;
            }
        }
        let mean = mode.exp();
        let height = hits * mode - mean - precision * (mode - centre).powi(2) / 2.0;
        let variance = 1.0 / (mean + precision);
        // The distribution leans to the left, and its third derivative says by how much.
        let median = mode - mean * variance.powi(2) / 3.0;
        Self { mode, median, variance, log_fit: height - (1.0 + mean / precision).ln() / 2.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Selectivity;

    fn weighed(prior: f64, uncertainty: Uncertainty, hits: f64, trials: f64) -> Estimate {
        let prior = Estimate::new(Selectivity::new(prior), uncertainty, Method::Statistics);
        weigh(prior, Observation::Hits { hits, exposure: trials }, Method::Sample)
    }

    #[test]
    fn no_hit_in_a_small_sample_leaves_a_good_prior_alone() {
        assert!((0.0095..0.01).contains(&weighed(0.01, Uncertainty::COLUMN, 0.0, 100.0).value.get()));
        assert!((0.0049..0.0051).contains(&weighed(0.01, Uncertainty::GUESS, 0.0, 100.0).value.get()));
    }

    #[test]
    fn many_hits_overrule_any_prior() {
        for prior in [1e-30, 1e-5, 0.9] {
            let posterior = weighed(prior, Uncertainty::COLUMN, 1000.0, 1e4);
            assert!((posterior.value.get() / 0.1 - 1.0).abs() < 0.02 && posterior.uncertainty.factor() < 1.06);
        }
    }

    #[test]
    fn noise_hardly_moves_a_trusted_prior() {
        for hits in [1.0, 3.0, 6.0] {
            assert!((weighed(3e-4, Uncertainty::COLUMN, hits, 1e4).value.get() / 3e-4 - 1.0).abs() < 0.2);
        }
    }

    #[test]
    fn an_observation_that_could_show_nothing_changes_nothing() {
        let prior = Estimate::new(5000.0, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics);
        let posterior = weigh(prior, Observation::Hits { hits: 0.0, exposure: 1e-6 }, Method::Sample);
        assert!(posterior.value > 4900.0 && posterior.uncertainty.spread() > 1.48);
        assert_eq!(weigh(prior, Observation::Hits { hits: 0.0, exposure: 0.0 }, Method::Sample), prior);
    }

    #[test]
    fn a_count_of_everything_replaces_the_prior_unless_that_is_a_proof() {
        let counted = |prior| weigh(prior, Observation::Exact(0.25), Method::Index);
        let exact = Estimate::new(Selectivity::new(0.25), Uncertainty::EXACT, Method::Index);
        assert_eq!(counted(Estimate::guess(Selectivity::new(0.9))), exact);
        assert_eq!(counted(Estimate::proven(Selectivity::IMPOSSIBLE)).value, Selectivity::IMPOSSIBLE);
    }

    #[test]
    fn a_figure_counts_by_its_precision() {
        let seen = |prior, spread| weigh(prior, Observation::Figure { value: 1000.0, spread }, Method::Feedback).value;
        assert!((950.0..1000.0).contains(&seen(Estimate::guess(10.0), 0.2)));
        assert!((seen(Estimate::guess(10.0), 3.0) - 100.0).abs() < 0.1);
        assert!(seen(Estimate::new(10.0, Uncertainty::of_hits(100.0), Method::Sample), 1.0) < 11.0);
    }

    /// Draws true selectivities from the prior itself, and samples from each.
    #[test]
    fn nine_intervals_of_ten_hold_the_truth() {
        const CASES: u32 = 2000;
        let mut random = fastrand::Rng::with_seed(7);
        for (prior, uncertainty) in
            [(3e-3, Uncertainty::COLUMN), (1e-3, Uncertainty::INDEPENDENCE), (1e-3, Uncertainty::GUESS)]
        {
            let mut is_held = || {
                let normal = (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
                let spread = if random.f64() < uncertainty.trust { uncertainty.narrow } else { uncertainty.wide };
                let truth = (prior * (spread * normal).exp()).min(1.0);
                let hits = (0..2000).filter(|_| random.f64() < truth).count();
                let interval = weighed(prior, uncertainty, hits as f64, 2000.0).interval();
                (interval.low.get()..=interval.high.get()).contains(&truth)
            };
            let held = (0..CASES).filter(|_| is_held()).count() as f64 / f64::from(CASES);
            assert!((0.86..0.95).contains(&held), "{held} for {uncertainty:?}");
        }
    }
}
