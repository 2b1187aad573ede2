//! The fraction of rows that pass a filter.

use std::fmt;
use std::iter::Product;
use std::ops::Mul;

/// A number from 0 to 1 that is never NaN. Only [`Selectivity::IMPOSSIBLE`] is exactly 0: evidence can show that rows
/// are rare, and only logic that there are none.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Selectivity(f64);

impl Selectivity {
    pub const IMPOSSIBLE: Self = Self(0.0);
    pub const ALL: Self = Self(1.0);
    /// Hive's, Spark's and Postgres's guess for a range of which nothing is known.
    pub const UNKNOWN_RANGE: Self = Self(1.0 / 3.0);
    const SMALLEST: f64 = 1e-30;

    /// Clamps `selectivity`. NaN becomes 1, as an overestimate is the cheaper mistake.
    pub fn new(selectivity: f64) -> Self {
        Self(if selectivity.is_nan() { 1.0 } else { selectivity.clamp(Self::SMALLEST, 1.0) })
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn is_impossible(self) -> bool {
        self.0 == 0.0
    }

    pub fn complement(self) -> Self {
        Self::new(1.0 - self.0)
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    /// The selectivity that passes either of two filters that exclude each other.
    pub fn plus(self, other: Self) -> Self {
        Self((self.0 + other.0).min(1.0))
    }
}

impl Mul for Selectivity {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        if self.is_impossible() || other.is_impossible() { Self::IMPOSSIBLE } else { Self::new(self.0 * other.0) }
    }
}

impl Product for Selectivity {
    fn product<I: Iterator<Item = Self>>(factors: I) -> Self {
        factors.fold(Self::ALL, Mul::mul)
    }
}

/// A percentage with three significant digits.
impl fmt::Display for Selectivity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = 100.0 * self.0;
        if percent < 1e-7 {
            return formatter.write_str("0%");
        }
        let decimals = (2.0 - percent.log10().floor()).max(0.0) as usize;
        let digits = format!("{percent:.decimals$}");
        let digits = if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
        write!(formatter, "{digits}%")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_logic_reaches_zero() {
        assert!(!Selectivity::new(-1.0).is_impossible());
        assert!(!(Selectivity::new(1e-30) * Selectivity::new(1e-30)).is_impossible());
        assert!((Selectivity::IMPOSSIBLE * Selectivity::ALL).is_impossible());
        assert_eq!(Selectivity::new(f64::NAN), Selectivity::ALL);
    }

    #[test]
    fn prints_three_digits() {
        let printed =
            [1.0, 0.5, 0.12345, 0.000_012_34, 0.0].map(|selectivity| Selectivity::new(selectivity).to_string());
        assert_eq!(printed, ["100%", "50%", "12.3%", "0.00123%", "0%"]);
    }
}
