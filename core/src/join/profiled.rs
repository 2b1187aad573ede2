//! Joins sampled keys to a relation of which only statistics are known.

use crate::sample::{Column, Value};
use crate::{Estimate, Method, Observation, Selectivity, weigh};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A relation's statistics, with each value as the entries that equal it in the sampled column's dictionary.
pub struct ProfiledKeys {
    pub common: Vec<(Range<usize>, f64)>,
    /// The bounds of its histogram, ascending.
    pub bounds: Vec<Range<usize>>,
    pub null_fraction: f64,
    pub distinct: f64,
}

/// The side with the sample.
pub struct SampledKeys<'a> {
    pub column: &'a Column,
    /// The NDV in the table.
    pub distinct: f64,
    pub is_whole: bool,
}

impl ProfiledKeys {
    /// The entries from the least value to the greatest. `None` unless the statistics show both ends.
    pub fn extent(&self) -> Option<Range<usize>> {
        let values = || self.common.iter().map(|value| &value.0).chain(&self.bounds);
        let extent = values().map(|entries| entries.start).min()?..values().map(|entries| entries.end).max()?;
        (self.bounds.len() >= 2 || self.unlisted_fraction() < 0.01).then_some(extent)
    }

    /// The fraction of pairs that match, of the sampled `rows` and the relation's rows.
    ///
    /// Assumes that in each bucket, the side with fewer keys finds all of them in the other. A key that the statistics
    /// do not place may be newer than they are, so those keep the `prior`.
    pub fn selectivity(
        &self,
        keys: &SampledKeys,
        rows: impl Iterator<Item = usize>,
        prior: Selectivity,
    ) -> Selectivity {
        let listed: FxHashMap<usize, f64> = self
            .common
            .iter()
            .flat_map(|(entries, frequency)| entries.clone().map(|entry| (entry, *frequency)))
            .collect();
        let in_buckets = self.fractions_in_buckets(keys);
        let unlisted = |entry: usize| {
            let passed = self.bounds.partition_point(|bound| bound.start <= entry).checked_sub(1)?;
            in_buckets.get(passed - usize::from(passed > 0 && entry < self.bounds[passed].end)).copied()
        };
        let [mut count, mut unplaced, mut sum, mut squares] = [0.0; 4];
        for value in rows.map(|row| keys.column.value(row)) {
            let frequency = match value {
                Value::Null => Some(0.0),
                Value::TooWide => None,
                Value::Entry(entry) => listed.get(&entry).copied().or_else(|| unlisted(entry)),
            };
            (count, unplaced) = (count + 1.0, unplaced + f64::from(u8::from(frequency.is_none())));
            frequency.inspect(|frequency| (sum, squares) = (sum + frequency, squares + frequency * frequency));
        }
        if sum == 0.0 {
            return prior;
        }
        if keys.is_whole {
            return Selectivity::new(sum.max(prior.get() * unplaced) / count);
        }
        // A sample may well lack the few keys that most rows have, so it cannot show that fewer match.
        let observation = Observation::with_effective_hits(sum / count, sum * sum / squares);
        weigh(Estimate::guess(prior), observation, Method::Sample).value.max(prior)
    }

    /// The fraction of the relation's rows that one key finds, in each bucket.
    fn fractions_in_buckets(&self, keys: &SampledKeys) -> Vec<f64> {
        let buckets = self.bounds.len().saturating_sub(1) as f64;
        let keys_per_entry = keys.distinct / keys.column.dictionary.entries() as f64;
        let frequency = |ends: &[Range<usize>]| {
            let sampled_keys = keys_per_entry * ends[1].start.saturating_sub(ends[0].start) as f64;
            let own_keys = (self.distinct - self.common.len() as f64) / buckets;
            self.unlisted_fraction() / buckets / sampled_keys.max(own_keys).max(1.0)
        };
        self.bounds.windows(2).map(frequency).collect()
    }

    fn unlisted_fraction(&self) -> f64 {
        (1.0 - self.null_fraction - self.common.iter().map(|value| value.1).sum::<f64>()).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::ColumnBuilder;

    /// The selectivity of a join with keys from 0 to 999. Key 105 has half of the rows, and those from 100 to 120 and from
    /// there to 200 a quarter each.
    fn selectivity(rows: Range<usize>, is_whole: bool) -> f64 {
        let mut builder = ColumnBuilder::new(1000);
        (0..1000_u32).for_each(|key| builder.set(key as usize, &key.to_be_bytes()));
        let column = builder.finish(0..1000, usize::MAX, Ord::cmp);
        let bounds = vec![100..101, 120..121, 200..201];
        let profiled = ProfiledKeys { common: vec![(105..106, 0.5)], bounds, null_fraction: 0.0, distinct: 41.0 };
        assert_eq!(profiled.extent(), Some(100..201));
        profiled
            .selectivity(&SampledKeys { column: &column, distinct: 1000.0, is_whole }, rows, Selectivity::new(0.004))
            .get()
    }

    #[test]
    fn a_key_finds_the_share_of_its_bucket_or_its_own() {
        assert_eq!(selectivity(105..106, true), 0.5);
        assert!((selectivity(110..120, true) - 0.25 / 20.0).abs() < 1e-12);
        assert!((selectivity(150..201, true) - 0.25 / 80.0).abs() < 1e-12);
    }

    #[test]
    fn the_prior_stays_for_unplaced_keys_and_where_a_partial_sample_says_less() {
        assert_eq!(selectivity(300..400, true), 0.004);
        assert_eq!(selectivity(150..201, false), 0.004);
        assert!(selectivity(106..120, false) > 0.01);
    }
}
