//! One profile from those of the partitions or branches that make up a relation.
//!
//! Branches that are put under one column name mostly draw on the same values, so the union has as many as its richest
//! part. Only the values of a partition key, or of a nearly unique column, add up.
//!
//! ```text
//! two years of sales, with 900 and 1,000 products     1,000 products
//! the same, with 50,000 and 60,000 order numbers      110,000 order numbers
//! ```

use super::{CommonValue, MAX_COMMON_VALUES, Profile};
use rustc_hash::FxHashMap;
use std::hash::Hash;

/// Postgres's guess for a column without statistics.
const DEFAULT_DISTINCT: f64 = 200.0;
/// A column with distinct values in this fraction of its rows is taken to be a key.
const NEARLY_UNIQUE: f64 = 0.9;

pub struct Part<V> {
    pub profile: Option<Profile<V>>,
    pub rows: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overlap {
    /// No value is in two parts, as with a partition key.
    Disjoint,
    Unknown,
}

impl<V: Copy> Profile<V> {
    /// `parts` are an even choice among `all_parts`. `identity` tells values apart, or says that it cannot.
    ///
    /// `None` if most rows are in parts without a profile.
    pub fn unite<K: Hash + Eq>(
        parts: &[Part<V>],
        all_parts: usize,
        overlap: Overlap,
        identity: impl Fn(V) -> Option<K>,
    ) -> Option<Self> {
        let rows: f64 = parts.iter().map(|part| part.rows.max(1.0)).sum();
        let known = || parts.iter().filter_map(|part| Some((part.profile.as_ref()?, part.rows.max(1.0))));
        if parts.is_empty() || known().map(|(_, rows)| rows).sum::<f64>() < 0.5 * rows {
            return None;
        }
        if let [only] = parts {
            return only.profile.clone();
        }
        let has_own_values = |profile: &Self, rows: f64| {
            let is_key =
                profile.distinct > NEARLY_UNIQUE * rows && profile.common.is_empty() && rows > DEFAULT_DISTINCT;
            overlap == Overlap::Disjoint || is_key
        };
        let mut common = merge_common_values(known().map(|(profile, own_rows)| (profile, own_rows / rows)), identity);

        let (mut own_values, mut shared_values) = (0.0, 0.0_f64);
        for (profile, rows) in known() {
            if has_own_values(profile, rows) {
                own_values += profile.distinct * all_parts as f64 / parts.len() as f64;
            } else {
                shared_values = shared_values.max(profile.distinct);
            }
        }
        let unknown_parts = parts.iter().filter(|part| part.profile.is_none());
        let unknown_values = unknown_parts.map(|part| part.rows.min(DEFAULT_DISTINCT)).fold(0.0, f64::max);
        let listed_values = (common.len() + usize::from(unknown_values > 0.0)) as f64;

        // The values of disjoint parts that were not looked at are missing, so the fractions of the others are too high.
        common.truncate(if all_parts == parts.len() || overlap == Overlap::Unknown { MAX_COMMON_VALUES } else { 0 });
        let largest =
            known().max_by(|(_, a), (_, b)| a.total_cmp(b)).filter(|&(profile, rows)| !has_own_values(profile, rows));
        Some(Self {
            distinct: own_values.max(shared_values).max(unknown_values).max(listed_values),
            null_fraction: known().map(|(profile, own_rows)| profile.null_fraction * own_rows / rows).sum(),
            common,
            histogram: largest.map_or_else(Vec::new, |(profile, _)| profile.histogram.clone()),
            is_readable: known().all(|(profile, _)| profile.is_readable),
        })
    }
}

impl<V: Copy> Profile<V> {
    /// One histogram from those of all `parts`, if `scale` gives each bound a number. It is empty otherwise.
    pub fn merged_histogram(parts: &[Part<V>], scale: impl Fn(V) -> Option<f64>) -> Vec<V> {
        let bounds_of = |part: &Part<V>| {
            let profile = part.profile.as_ref().filter(|profile| profile.histogram.len() > 1)?;
            let listed = profile.null_fraction + profile.common.iter().map(|common| common.frequency).sum::<f64>();
            let rows = part.rows * (1.0 - listed).max(0.0) / profile.histogram.len() as f64;
            profile.histogram.iter().map(|&bound| Some((scale(bound)?, bound, rows))).collect::<Option<Vec<_>>>()
        };
        let mut bounds = parts.iter().map(bounds_of).collect::<Option<Vec<_>>>().unwrap_or_default().concat();
        bounds.sort_by(|a, b| a.0.total_cmp(&b.0));
        let step = bounds.iter().map(|bound| bound.2).sum::<f64>() / MAX_COMMON_VALUES as f64;
        let (mut merged, mut passed) = (Vec::new(), 0.0);
        for &(_, bound, rows) in &bounds {
            passed += rows;
            while merged.len() < MAX_COMMON_VALUES && step * (merged.len() as f64) < passed {
                merged.push(bound);
            }
        }
        merged.extend(bounds.last().filter(|_| !merged.is_empty()).map(|last| last.1));
        merged
    }
}

/// Merges the MCV lists of profiles, each of which comes with its fraction of all rows. The result is sorted from the most
/// common.
fn merge_common_values<'a, V: Copy + 'a, K: Hash + Eq>(
    profiles: impl Iterator<Item = (&'a Profile<V>, f64)>,
    identity: impl Fn(V) -> Option<K>,
) -> Vec<CommonValue<V>> {
    let (mut merged, mut positions) = (Vec::<CommonValue<V>>::new(), FxHashMap::default());
    for (profile, weight) in profiles {
        for &CommonValue { value, frequency } in &profile.common {
            let Some(key) = identity(value) else { continue };
            let position = *positions.entry(key).or_insert_with(|| {
                merged.push(CommonValue { value, frequency: 0.0 });
                merged.len() - 1
            });
            merged[position].frequency += frequency * weight;
        }
    }
    merged.sort_by(|a, b| b.frequency.total_cmp(&a.frequency));
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn histograms_merge_by_the_rows_of_their_parts() {
        let part = |first: u32, rows| Part {
            profile: Some(Profile { histogram: (first..=first + 100).collect(), ..Profile::with_distinct(rows) }),
            rows,
        };
        let merged = Profile::merged_histogram(&[part(1000, 1000.0), part(0, 3000.0)], |bound| Some(bound.into()));
        assert!(merged.is_sorted() && (merged[0], merged[100]) == (0, 1100));
        assert!(merged.partition_point(|&bound| bound < 1000).abs_diff(75) <= 1);
    }
    use crate::profile::tests::constant_relation;

    fn part(profile: Profile<u8>, rows: f64) -> Part<u8> {
        Part { profile: Some(profile), rows }
    }

    fn distinct(parts: [[f64; 2]; 2], all_parts: usize, overlap: Overlap) -> f64 {
        let parts = parts.map(|[distinct, rows]| part(constant_relation(distinct, &[]), rows));
        Profile::unite(&parts, all_parts, overlap, Some).unwrap().distinct
    }

    #[test]
    fn values_add_up_only_for_keys() {
        assert_eq!(distinct([[900.0, 5e4], [1000.0, 6e4]], 2, Overlap::Unknown), 1000.0);
        assert_eq!(distinct([[5e4, 5e4], [6e4, 6e4]], 2, Overlap::Unknown), 11e4);
        assert_eq!(distinct([[30.0, 5e4], [31.0, 6e4]], 12, Overlap::Disjoint), 366.0);
    }

    #[test]
    fn common_values_are_weighted_by_their_parts() {
        let parts = [
            part(constant_relation(1.0, &[(1, 1.0)]), 100.0),
            part(constant_relation(2.0, &[(2, 0.5), (1, 0.5)]), 300.0),
        ];
        assert_eq!(
            Profile::unite(&parts, 2, Overlap::Unknown, Some),
            Some(constant_relation(2.0, &[(1, 0.625), (2, 0.375)]))
        );
    }

    #[test]
    fn too_little_is_known_if_most_rows_have_no_profile() {
        let parts = [part(constant_relation(5.0, &[]), 100.0), Part { profile: None, rows: 300.0 }];
        assert_eq!(Profile::unite(&parts, 2, Overlap::Unknown, Some), None);
    }
}
