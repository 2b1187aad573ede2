//! How far an estimate may be off.
//!
//! Estimates err by factors, so the error is that of the logarithm. Most sources are either about right or badly wrong:
//! a histogram is within 10% until the table changes, and two filters are either independent or not. So the error is a
//! mixture of a narrow and a wide normal distribution, both centred on the estimate.
//!
//! ```text
//! one column's statistics   narrow 97% of the time   within a factor of 1.2 in nine cases of ten
//! assumed independence      narrow 20% of the time   within a factor of 10
//! a fixed guess             never narrow             within a factor of 140
//! ```

use statrs::function::erf::erf;
use std::f64::consts::SQRT_2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uncertainty {
    /// The chance that the error is the narrow one.
    pub(crate) trust: f64,
    /// The standard deviations of the natural logarithm of the error.
    pub(crate) narrow: f64,
    pub(crate) wide: f64,
}

/// The error of a source that is about right: roughly that of a fraction of 0.5% in ANALYZE's sample of 30,000 rows.
const ABOUT_RIGHT: f64 = 0.08;
/// Intervals hold the truth in this fraction of cases.
const CONFIDENCE: f64 = 0.9;
/// An estimate is called precise if its interval stays within this factor. That takes about 17 hits in a sample, and
/// leaves room for what the model of the error misses before the estimate is off by the factor of 2 that changes plans.
const PRECISE_FACTOR: f64 = 1.5;

// The trusts and wide spreads below were set by hand, and checked against the q-errors of the benchmark's workloads.
impl Uncertainty {
    /// An interval is narrow if it stays within this factor of the estimate. A smaller error seldom changes a plan.
    pub const NARROW_FACTOR: f64 = 2.0;

    pub const EXACT: Self = Self::log_normal(0.0);
    /// Statistics that list all of a column's values with their frequencies. Only a change of the table makes them wrong.
    pub const FREQUENCIES: Self = Self { trust: 0.9999, ..Self::COLUMN };
    /// A column's most common values and histogram, or statistics that were declared on several columns.
    pub const COLUMN: Self = Self { trust: 0.97, narrow: ABOUT_RIGHT, wide: 1.0 };
    /// The most common words or array elements. Rarer ones get one figure, and several are taken to be independent.
    pub const ELEMENTS: Self = Self { trust: 0.85, narrow: 0.15, wide: 2.0 };
    /// All values of a column, or all keys of a join, are taken to be equally frequent.
    pub const UNIFORMITY: Self = Self { trust: 0.5, narrow: 0.3, wide: 1.5 };
    /// Filters on different columns are taken to be independent.
    pub const INDEPENDENCE: Self = Self { trust: 0.2, narrow: ABOUT_RIGHT, wide: 1.5 };
    /// Joins are taken to be independent of the filters on their sides, and of each other.
    pub const JOIN_INDEPENDENCE: Self = Self::log_normal(1.5);
    /// Whole pages were sampled, and neighbouring rows are often alike.
    pub const CLUSTERING: Self = Self { trust: 0.7, narrow: ABOUT_RIGHT, wide: 1.0 };
    /// A sample of a join understates its own variance where it lacks the few rows with the most matches.
    pub const UNSEEN_SKEW: Self = Self::log_normal(0.025);
    /// The entries of a key range, where some of its leaves stand for the others.
    pub const COUNTED_RANGE: Self = Self::log_normal(0.04);
    /// One of Postgres's fixed selectivities, such as 0.5% for an equality.
    pub const GUESS: Self = Self::log_normal(3.0);

    /// `spread` is the standard deviation of the logarithm of the error.
    pub const fn log_normal(spread: f64) -> Self {
        Self { trust: 1.0, narrow: spread, wide: spread }
    }

    /// The uncertainty of a fraction that rests on this many hits in a sample, and on nothing else.
    pub fn of_hits(hits: f64) -> Self {
        Self::log_normal(hits.powf(-0.5).min(Self::GUESS.wide))
    }

    /// The uncertainty of a model whose `spread` was measured on training queries, which the real one may not resemble.
    pub fn of_model(spread: f64) -> Self {
        Self { trust: 0.7, narrow: spread.max(ABOUT_RIGHT), wide: spread + 1.0 }
    }

    /// The uncertainty of evidence from a time when the table had `1 / growth` times its rows. The rows that came or went
    /// are taken to be unlike the others, so the error is of the size of the change.
    pub fn of_change(growth: f64) -> Self {
        Self::log_normal(growth.ln().abs().min(Self::GUESS.wide))
    }

    /// The uncertainty of the product of two estimates whose errors are independent.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let (trust, narrow_variance) = (self.trust * other.trust, self.narrow.powi(2) + other.narrow.powi(2));
        let rest = self.variance() + other.variance() - trust * narrow_variance;
        let wide_variance = if trust < 1.0 { (rest / (1.0 - trust)).max(0.0) } else { narrow_variance };
        Self { trust, narrow: narrow_variance.sqrt(), wide: wide_variance.sqrt() }
    }

    /// The uncertainty of a sum in which this error affects only a `fraction`, and the rest is known.
    #[must_use]
    pub fn diluted(self, fraction: f64) -> Self {
        let dilute = |spread: f64| (fraction.clamp(0.0, 1.0) * spread.exp_m1()).ln_1p();
        Self { narrow: dilute(self.narrow), wide: dilute(self.wide), ..self }
    }

    /// The standard deviation of the logarithm of the error.
    pub fn spread(self) -> f64 {
        self.variance().sqrt()
    }

    /// Whether it says no more than a fixed guess does.
    pub fn is_guess(self) -> bool {
        self.spread() >= Self::GUESS.wide * (1.0 - 1e-9)
    }

    pub fn is_precise(self) -> bool {
        self.chance_within(PRECISE_FACTOR.ln()) >= CONFIDENCE
    }

    pub fn is_narrow(self) -> bool {
        self.chance_within(Self::NARROW_FACTOR.ln()) >= CONFIDENCE
    }

    /// The factor that the error stays within in nine cases of ten.
    pub fn factor(self) -> f64 {
        const BISECTIONS: usize = 24;
        // Two standard deviations of the wider part cover 95% of both.
        let (mut low, mut high) = (0.0, 2.0 * self.narrow.max(self.wide));
        for _ in 0..BISECTIONS {
            let middle = f64::midpoint(low, high);
            if self.chance_within(middle) < CONFIDENCE { low = middle } else { high = middle }
        }
        high.exp()
    }

    /// Whether [`Self::factor`] is at most this, which takes far less time to tell.
    pub fn is_within(self, factor: f64) -> bool {
        self.chance_within(factor.ln()) >= CONFIDENCE
    }

    fn chance_within(self, log_error: f64) -> f64 {
        let within = |spread: f64| if spread > 0.0 { erf(log_error / (spread * SQRT_2)) } else { 1.0 };
        self.trust * within(self.narrow) + (1.0 - self.trust) * within(self.wide)
    }

    fn variance(self) -> f64 {
        self.trust * self.narrow.powi(2) + (1.0 - self.trust) * self.wide.powi(2)
    }
}

/// The standard error of the sum of two independent errors. `f64::hypot` would tie the library to glibc 2.35, which RHEL 9 lacks.
pub(crate) fn joint_spread(one: f64, other: f64) -> f64 {
    (one * one + other * other).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_factors_are_those_of_the_table_above() {
        let factors = [Uncertainty::EXACT, Uncertainty::COLUMN, Uncertainty::INDEPENDENCE, Uncertainty::GUESS];
        let expected = [1.0, 1.15, 10.0, 139.0];
        for (uncertainty, expected) in factors.into_iter().zip(expected) {
            assert!((uncertainty.factor() / expected - 1.0).abs() < 0.01, "{}", uncertainty.factor());
        }
    }

    #[test]
    fn variances_add_up_in_a_product() {
        let both = Uncertainty::COLUMN.and(Uncertainty::INDEPENDENCE);
        assert!(
            (both.variance() - Uncertainty::COLUMN.variance() - Uncertainty::INDEPENDENCE.variance()).abs() < 1e-12
        );
        assert!(Uncertainty::COLUMN.and(Uncertainty::GUESS).is_guess() && !both.is_guess());
        assert!(Uncertainty::COLUMN.and(Uncertainty::EXACT).is_precise() && !both.is_precise());
    }

    #[test]
    fn a_part_that_the_evidence_has_ruled_out_does_not_widen_a_product() {
        let refuted_prior = Uncertainty { trust: 1e-30, narrow: 3.5, wide: 0.09 };
        assert!(refuted_prior.and(Uncertainty::of_hits(1000.0)).is_precise());
    }

    #[test]
    fn an_error_in_a_small_part_matters_little() {
        assert_eq!(Uncertainty::GUESS.diluted(0.0).factor(), 1.0);
        assert!(Uncertainty::GUESS.diluted(0.01).is_precise());
        assert!(Uncertainty::GUESS.diluted(1.0).is_guess());
    }
}
