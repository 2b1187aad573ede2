//! The one type that every source of evidence produces: a figure, how uncertain it is, and where it came from.

use crate::uncertainty::joint_spread;
use crate::{Selectivity, Uncertainty};
use serde::Serialize;

/// A fraction of rows by default.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate<T = Selectivity> {
    /// The median of what is believed.
    pub value: T,
    pub uncertainty: Uncertainty,
    pub method: Method,
}

/// A number of rows, or of result rows for each input row.
pub type RowEstimate = Estimate<f64>;

/// The strongest kind of evidence behind an estimate. It is only shown: decisions go by the [`Uncertainty`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Default,
    Uniform,
    Statistics,
    Sample,
    Model,
    Index,
    Feedback,
    Logic,
}

/// Holds the truth in nine cases of ten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval<T> {
    pub low: T,
    pub high: T,
}

/// What can be estimated.
pub trait Quantity: Copy {
    fn from_number(number: f64) -> Self;
    fn number(self) -> f64;
}

impl Quantity for f64 {
    fn from_number(number: f64) -> Self {
        number
    }

    fn number(self) -> f64 {
        self
    }
}

impl Quantity for Selectivity {
    fn from_number(number: f64) -> Self {
        Self::new(number)
    }

    fn number(self) -> f64 {
        self.get()
    }
}

impl Method {
    /// The name for an estimate that rests on both. Logic names only what it settles alone.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        let strength = |method: &Self| if *method == Self::Logic { 0 } else { 1 + *method as u8 };
        std::cmp::max_by_key(self, other, strength)
    }
}

impl<T: Quantity> Estimate<T> {
    pub fn new(value: T, uncertainty: Uncertainty, method: Method) -> Self {
        Self { value, uncertainty, method }
    }

    /// What follows from the query or the schema alone.
    pub fn proven(value: T) -> Self {
        Self::new(value, Uncertainty::EXACT, Method::Logic)
    }

    /// A figure of Postgres's own, of whose grounds nothing is known.
    pub fn guess(value: T) -> Self {
        Self::new(value, Uncertainty::GUESS, Method::Default)
    }

    /// Another figure that is as certain as this one, such as the rows that a selectivity stands for.
    pub fn with_value<U>(self, value: U) -> Estimate<U> {
        Estimate { value, uncertainty: self.uncertainty, method: self.method }
    }

    /// Returns the figure with one more independent source of error.
    #[must_use]
    pub fn widened(self, more: Uncertainty) -> Self {
        Self { uncertainty: self.uncertainty.and(more), ..self }
    }

    /// Takes the two errors to be independent. If it assumes that the two quantities are, the caller widens it for that.
    #[must_use]
    pub fn times<U: Quantity>(self, other: Estimate<U>) -> Self {
        let value = T::from_number(self.value.number() * other.value.number());
        Self::new(value, self.uncertainty.and(other.uncertainty), self.method.with(other.method))
    }

    /// Makes a prior for rows that may have changed since: it holds with this chance, or else says little.
    #[must_use]
    pub fn unless_changed(self, chance_of_no_change: f64) -> Self {
        const SPREAD_OF_CHANGE: f64 = 2.0;
        let narrow = self.uncertainty.spread();
        let uncertainty =
            Uncertainty { trust: chance_of_no_change, narrow, wide: joint_spread(narrow, SPREAD_OF_CHANGE) };
        Self { uncertainty, ..self }
    }

    pub fn is_guess(self) -> bool {
        self.uncertainty.is_guess()
    }

    pub fn interval(self) -> Interval<T> {
        let (value, factor) = (self.value.number(), self.uncertainty.factor());
        Interval { low: T::from_number(value / factor), high: T::from_number(value * factor) }
    }
}

impl Estimate {
    /// Turns the selectivity of some clauses into that among the rows which pass a subset of them. A proven contradiction stands.
    #[must_use]
    pub fn given(self, of_subset: Selectivity) -> Self {
        if self.value.is_impossible() {
            self
        } else {
            self.with_value(Selectivity::new(self.value.get() / of_subset.get()))
        }
    }

    /// The rows that this selectivity is of `rows`.
    pub fn of_rows(self, rows: f64) -> RowEstimate {
        self.with_value(self.value.get() * rows)
    }
}

impl RowEstimate {
    /// The rows of disjoint parts, such as partitions. The same assumptions were made of each, so their errors are taken
    /// to go together. `None` without parts.
    pub fn sum(parts: impl Iterator<Item = Self> + Clone) -> Option<Self> {
        let total: f64 = parts.clone().map(|part| part.value).sum();
        let mean = |of: fn(Uncertainty) -> f64| {
            parts.clone().map(|part| of(part.uncertainty) * part.value).sum::<f64>() / total.max(f64::MIN_POSITIVE)
        };
        let uncertainty = Uncertainty {
            trust: mean(|part| part.trust).min(1.0),
            narrow: mean(|part| part.narrow),
            wide: mean(|part| part.wide),
        };
        Some(Self::new(total, uncertainty, parts.map(|part| part.method).reduce(Method::with)?))
    }
}

/// A row count as Postgres's planner keeps it: whole, at least 1, and at most its own `MAXIMUM_ROWCOUNT`.
pub fn whole_rows(rows: f64) -> f64 {
    const MAX_ROWS: f64 = 1e100;
    if rows.is_nan() { MAX_ROWS } else { rows.round().clamp(1.0, MAX_ROWS) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_product_is_less_certain_than_its_factors_and_named_after_the_stronger() {
        let counted = Estimate::new(Selectivity::new(0.5), Uncertainty::log_normal(0.1), Method::Sample);
        let product = counted.times(Estimate::guess(Selectivity::new(0.1))).times(Estimate::proven(Selectivity::ALL));
        assert_eq!((product.value.get(), product.method), (0.05, Method::Sample));
        assert!(product.is_guess() && !counted.is_guess());
    }

    #[test]
    fn the_interval_of_a_share_ends_at_all_rows() {
        assert_eq!(Estimate::guess(Selectivity::new(0.5)).interval().high, Selectivity::ALL);
        assert_eq!(Estimate::proven(7.0).interval(), Interval { low: 7.0, high: 7.0 });
    }

    #[test]
    fn a_sum_is_as_certain_as_its_large_parts() {
        let sum = |exact, guessed| RowEstimate::sum([Estimate::proven(exact), Estimate::guess(guessed)].into_iter());
        assert!(sum(1e6, 10.0).is_some_and(|sum| sum.value == 1_000_010.0 && sum.uncertainty.is_precise()));
        assert!(sum(10.0, 1e6).is_some_and(|sum| sum.uncertainty.factor() > 100.0));
        assert_eq!(RowEstimate::sum([].into_iter()), None);
    }
}
