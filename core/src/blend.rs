//! Updates a weaker estimate with the hits in a sample.

use crate::Selectivity;

/// A belief about a selectivity: with chance `trust` its logarithm is off by about `trusted_spread`, and otherwise by
/// about `spread`. Hits that agree with it leave it almost alone, and hits that do not overrule it.
#[derive(Clone, Copy, Debug)]
pub struct Prior {
    pub selectivity: Selectivity,
    pub spread: f64,
    pub trust: f64,
    pub trusted_spread: f64,
}

/// The error of a nearly right prior's logarithm.
const TRUSTED_SPREAD: f64 = 0.08;

impl Prior {
    /// From one column's statistics.
    pub fn of_column(selectivity: Selectivity) -> Self {
        Self { selectivity, spread: 1.0, trust: 0.97, trusted_spread: TRUSTED_SPREAD }
    }

    /// From a list of all of a column's values with their frequencies.
    pub fn of_frequencies(selectivity: Selectivity) -> Self {
        Self { trust: 0.9999, ..Self::of_column(selectivity) }
    }

    /// From several estimates that were assumed to be independent.
    pub fn of_product(selectivity: Selectivity) -> Self {
        Self { selectivity, spread: 1.5, trust: 0.2, trusted_spread: TRUSTED_SPREAD }
    }

    /// From one of Postgres's fixed guesses.
    pub fn of_guess(selectivity: Selectivity) -> Self {
        Self { selectivity, spread: 3.0, trust: 0.0, trusted_spread: TRUSTED_SPREAD }
    }

    /// From an estimator whose error has been measured, though on queries that may not be like this one.
    pub fn measured(selectivity: Selectivity, spread: f64) -> Self {
        Self { selectivity, spread: spread + 1.0, trust: 0.7, trusted_spread: spread.max(TRUSTED_SPREAD) }
    }

    /// For a rare pattern together with other filters. People search for what exists, so the rows that match mostly
    /// pass the other filters too, unless the pattern's own hits show otherwise.
    pub fn of_search(
        pattern: Selectivity,
        pattern_hits: usize,
        joint_hits: usize,
        others: Selectivity,
        table_rows: f64,
    ) -> Self {
        /// The chance that at least one row is there to be found.
        const EXISTS: f64 = 0.7;
        let passing = (joint_hits as f64 + others.get().powf(0.25)) / (pattern_hits as f64 + 1.0);
        Self::measured(Selectivity::new(pattern.get() * passing + EXISTS * (1.0 - passing) / table_rows), 0.3)
    }

    /// The selectivity among rows that were not sampled, after `hits` of `trials` sampled ones passed.
    pub fn update(self, hits: f64, trials: f64) -> Selectivity {
        if self.selectivity.is_impossible() || trials <= 0.0 {
            return self.selectivity;
        }
        // A prior of "next to none" says that the statistics missed the value, not how rare it is.
        let least = if hits > 0.0 { 0.1 / trials } else { 0.0 };
        let expected = (self.selectivity.get().max(least) * trials).ln();
        let (wide, wide_fit) = log_median(expected, self.spread, hits);
        let (narrow, narrow_fit) = log_median(expected, self.trusted_spread, hits);
        let odds = (self.trust / (1.0 - self.trust)).ln() + narrow_fit - wide_fit;
        let narrow_weight = 1.0 / (1.0 + (-odds).exp());
        Selectivity::new((narrow_weight * narrow + (1.0 - narrow_weight) * wide).exp() / trials)
    }

    /// The selectivity in a table of `table_rows`, of which the sampled rows are known exactly.
    pub fn update_table(self, hits: f64, trials: f64, table_rows: f64) -> Selectivity {
        let sampled = (trials / table_rows).min(1.0);
        if trials <= 0.0 || self.selectivity.is_impossible() {
            return self.selectivity;
        }
        Selectivity::new(sampled * hits / trials + (1.0 - sampled) * self.update(hits, trials).get())
    }
}

/// The median logarithm of a Poisson mean under a normal prior, and the logarithm of how well that prior fits.
fn log_median(prior: f64, spread: f64, hits: f64) -> (f64, f64) {
    let precision = spread.powi(-2);
    // The slope is concave, so Newton's steps from above the root never overshoot.
    let mut mode = prior.max(hits.max(f64::MIN_POSITIVE).ln());
    for _ in 0..60 {
        let step = (hits - mode.exp() - precision * (mode - prior)) / (mode.exp() + precision);
        mode += step;
        if step.abs() < 1e-6 {
            break;
        }
    }
    let height = hits * mode - mode.exp() - precision * (mode - prior).powi(2) / 2.0;
    let skew = mode.exp() / (3.0 * (mode.exp() + precision).powi(2));
    (mode - skew, height - (1.0 + mode.exp() / precision).ln() / 2.0)
}

/// Wilson's 95% interval for the share of a table's rows that pass, given a sample drawn without replacement.
pub fn interval(hits: f64, trials: f64, table_rows: f64) -> (Selectivity, Selectivity) {
    const Z_SQUARED: f64 = 1.96 * 1.96;
    let share = hits / trials;
    let slack = Z_SQUARED * (1.0 - trials / table_rows).max(0.0) / trials;
    let centre = (share + slack / 2.0) / (1.0 + slack);
    let radius = (slack * (share * (1.0 - share) + slack / 4.0)).sqrt() / (1.0 + slack);
    (Selectivity::new(centre - radius), Selectivity::new(centre + radius))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(prior: Prior, hits: f64) -> f64 {
        1e6 * prior.update_table(hits, 1e4, 1e6).get()
    }

    #[test]
    fn many_hits_overrule_any_prior() {
        for prior in [1e-30, 1e-5, 0.9].map(Selectivity::new) {
            assert!((rows(Prior::of_column(prior), 1000.0) / 1e5 - 1.0).abs() < 0.02);
        }
    }

    #[test]
    fn noise_hardly_moves_a_trusted_prior() {
        for hits in [1.0, 3.0, 6.0] {
            assert!((rows(Prior::of_column(Selectivity::new(3e-4)), hits) / 300.0 - 1.0).abs() < 0.2);
        }
    }

    #[test]
    fn no_hit_gives_a_cap_and_a_floor() {
        assert!((20.0..300.0).contains(&rows(Prior::of_product(Selectivity::new(0.1)), 0.0)));
        assert!((5.0..10.0).contains(&rows(Prior::of_product(Selectivity::new(1e-5)), 0.0)));
    }

    #[test]
    fn a_whole_table_is_exact() {
        assert_eq!(Prior::of_guess(Selectivity::new(0.005)).update_table(250.0, 1000.0, 1000.0).get(), 0.25);
        assert_eq!(interval(250.0, 1000.0, 1000.0), (Selectivity::new(0.25), Selectivity::new(0.25)));
    }
}
