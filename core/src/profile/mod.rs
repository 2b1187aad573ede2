//! How a column's values are distributed over some set of rows, in the terms of `pg_statistic`.
//!
//! A subquery's column has no statistics. Its profile is traced from those of base columns, through what each step of the
//! subquery does to them, and then handed to Postgres's own estimators.

mod rank;
mod sampled;
mod union;

pub use union::{Overlap, Part};

use crate::Selectivity;

/// ANALYZE lists this many MCVs at the default statistics target.
const MAX_COMMON_VALUES: usize = 100;

/// `V` is how the caller knows a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile<V> {
    /// The NDV, without NULL.
    pub distinct: f64,
    pub null_fraction: f64,
    pub common: Vec<CommonValue<V>>,
    /// The ascending bounds of equally full buckets of the other values. Empty if they are not known.
    pub histogram: Vec<V>,
    /// The user could read all these values anyway, so any function may see them.
    pub is_readable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CommonValue<V> {
    pub value: V,
    /// The value's fraction of all rows.
    pub frequency: f64,
}

impl<V> Profile<V> {
    /// Nothing is known but the number of values.
    pub fn with_distinct(distinct: f64) -> Self {
        Self { distinct, null_fraction: 0.0, common: Vec::new(), histogram: Vec::new(), is_readable: false }
    }

    /// `None` is NULL.
    pub fn constant(value: Option<V>) -> Self {
        Self {
            null_fraction: if value.is_none() { 1.0 } else { 0.0 },
            common: value.into_iter().map(|value| CommonValue { value, frequency: 1.0 }).collect(),
            is_readable: true,
            ..Self::with_distinct(1.0)
        }
    }

    pub fn map<W>(self, convert: impl Fn(V) -> W) -> Profile<W> {
        let Self { distinct, null_fraction, common, histogram, is_readable } = self;
        let common =
            common.into_iter().map(|CommonValue { value, frequency }| CommonValue { value: convert(value), frequency });
        let (common, histogram) = (common.collect(), histogram.into_iter().map(&convert).collect());
        Profile { distinct, null_fraction, common, histogram, is_readable }
    }

    pub fn forget_values(&mut self) {
        self.common.clear();
        self.histogram.clear();
    }

    /// After an outer join that has set the column to NULL in the frequency `padded` of its result.
    pub fn pad(&mut self, padded: Selectivity) {
        let kept = padded.complement().get();
        self.null_fraction = 1.0 - (1.0 - self.null_fraction) * kept;
        self.common.iter_mut().for_each(|common| common.frequency *= kept);
    }

    /// After a grouping, where a value is there once for each of its groups and not for each of its rows. Nothing tells
    /// how many groups each has, so all are taken to be equally frequent.
    pub fn flatten(&mut self) {
        if (self.common.len() as f64) < self.distinct {
            self.common.clear();
            self.null_fraction = self.null_fraction.min(1.0 / self.distinct);
            return;
        }
        let each = 1.0 / (self.common.len() + usize::from(self.null_fraction > 0.0)) as f64;
        self.common.iter_mut().for_each(|common| common.frequency = each);
        self.null_fraction = self.null_fraction.min(each);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A profile that lists these values with these selectivities.
    pub fn constant_relation(distinct: f64, common: &[(u8, f64)]) -> Profile<u8> {
        let common = common.iter().map(|&(value, frequency)| CommonValue { value, frequency }).collect();
        Profile { common, is_readable: true, ..Profile::with_distinct(distinct) }
    }

    #[test]
    fn padding_takes_its_share_from_every_value() {
        let mut profile = constant_relation(2.0, &[(1, 0.75), (2, 0.25)]);
        profile.pad(Selectivity::new(0.5));
        assert_eq!(profile, Profile { null_fraction: 0.5, ..constant_relation(2.0, &[(1, 0.375), (2, 0.125)]) });
    }

    #[test]
    fn grouping_evens_out_a_complete_list_and_drops_a_partial_one() {
        let mut profiles = [2.0, 50.0].map(|distinct| constant_relation(distinct, &[(1, 0.75), (2, 0.25)]));
        profiles.iter_mut().for_each(Profile::flatten);
        assert_eq!(profiles, [constant_relation(2.0, &[(1, 0.5), (2, 0.5)]), constant_relation(50.0, &[])]);
    }
}
