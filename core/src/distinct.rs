//! Numbers of distinct values and of groups.

use crate::sample::Column;
use rustc_hash::FxHashMap;

/// The distinct combinations of `columns` among `population` rows, of which `rows` are a uniform sample.
///
/// Chao's estimator for sampling without replacement: what was missed follows from how many combinations were seen
/// once and twice. It assumes that the rare combinations are about equally frequent, and is low where they are not.
pub fn combinations(columns: &[&Column], rows: impl ExactSizeIterator<Item = u32>, population: f64) -> f64 {
    let sampled = (rows.len() as f64 / population).min(1.0);
    let mut counts: FxHashMap<u64, u32> = FxHashMap::default();
    for row in rows {
        let codes = columns.iter().map(|column| u64::from(column.code(row as usize)));
        *counts.entry(codes.fold(0, crate::join::extend_key_hash)).or_default() += 1;
    }
    let seen = counts.len() as f64;
    let [once, twice] = [1, 2].map(|times| counts.values().filter(|&&count| count == times).count() as f64);
    if sampled >= 1.0 || once == 0.0 {
        return seen;
    }
    seen + once * once / (2.0 * twice + once * sampled / (1.0 - sampled))
}

/// Whether a count of distinct values that was `found` is so far above ANALYZE's that it should take its place. ANALYZE's
/// estimator is too low where a few values hold most rows, and where equal values lie together in a large table.
pub fn corrects_statistics(found: f64, stock: f64) -> bool {
    const LEAST_FACTOR: f64 = 1.3;
    found > LEAST_FACTOR * stock
}

/// The share of `own` distinct keys that is among `other` ones. A difference within the error of such counts shows none missing.
pub fn contained_share(own: f64, other: f64) -> f64 {
    if corrects_statistics(own, other) { other / own } else { 1.0 }
}

/// The groups among `rows` rows, if the keys from each table have these numbers of combinations, and the tables are
/// independent. There are at least as many as any one table has.
pub fn groups(combinations: &[f64], rows: f64) -> f64 {
    let largest = combinations.iter().copied().fold(1.0, f64::max);
    occupied(combinations.iter().product(), rows).max(largest).min(rows)
}

/// How many of `possible` equally likely groups are met by `rows` rows.
pub(crate) fn occupied(possible: f64, rows: f64) -> f64 {
    (-possible * (-rows / possible).exp_m1()).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{ColumnBuilder, stratified};

    #[test]
    fn groups_lie_between_the_largest_key_and_the_rows() {
        assert_eq!(groups(&[10.0, 20.0], 1e6).round(), 200.0);
        assert_eq!(groups(&[1000.0, 1000.0], 2000.0).round(), 1998.0);
        assert_eq!(groups(&[900.0], 1000.0), 900.0);
    }

    #[test]
    fn correlated_columns_count_as_one() {
        let mut random = fastrand::Rng::with_seed(4);
        for groups in [50_u32, 5000, 100_000] {
            let mut values: Vec<u32> = (0..100_000).map(|row| row % groups).collect();
            random.shuffle(&mut values);
            let picked = stratified(100_000, 5000, &mut random);
            let [fine, coarse] = [1, 10].map(|divisor| {
                let mut builder = ColumnBuilder::new(picked.len());
                for (row, &position) in picked.iter().enumerate() {
                    builder.set(row, &(values[position as usize] / divisor).to_be_bytes());
                }
                builder.finish(0..picked.len(), usize::MAX, Ord::cmp)
            });
            let estimate = combinations(&[&fine, &coarse], 0..5000, 1e5);
            assert!((estimate / f64::from(groups) - 1.0).abs() < 0.1, "{estimate} is not {groups}");
        }
    }
}
