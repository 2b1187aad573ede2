//! Numbers of distinct values and of groups.

use crate::sample::Column;
use crate::{Estimate, Method, RowEstimate, Uncertainty};
use rustc_hash::FxHashMap;

/// The distinct combinations of `columns` among `population` rows, of which `rows` are a uniform sample.
///
/// Chao's estimator for sampling without replacement: what was missed follows from how many combinations were seen
/// once and twice. It assumes that the rare combinations are about equally frequent, and is low where they are not.
pub fn estimate_combinations(
    columns: &[&Column],
    rows: impl ExactSizeIterator<Item = u32>,
    population: f64,
) -> RowEstimate {
    /// The combinations that were not seen are extrapolated, and the error of that is about a factor of 2.
    const SPREAD_OF_UNSEEN: f64 = 0.6;
    let sampled = (rows.len() as f64 / population).min(1.0);
    let mut counts: FxHashMap<u64, u32> = FxHashMap::default();
    for row in rows {
        let codes = columns.iter().map(|column| u64::from(column.code(row as usize)));
        *counts.entry(codes.fold(0, crate::join::extend_key_hash)).or_default() += 1;
    }
    let seen = counts.len() as f64;
    let [once, twice] = [1, 2].map(|times| counts.values().filter(|&&count| count == times).count() as f64);
    let unseen = if sampled >= 1.0 || once == 0.0 {
        0.0
    } else {
        once * once / (2.0 * twice + once * sampled / (1.0 - sampled))
    };
    let uncertainty = Uncertainty::log_normal(SPREAD_OF_UNSEEN).diluted(unseen / (seen + unseen).max(1.0));
    Estimate::new(seen + unseen, uncertainty, Method::Sample)
}

/// The figure of [`estimate_combinations`] alone.
pub fn combinations(columns: &[&Column], rows: impl ExactSizeIterator<Item = u32>, population: f64) -> f64 {
    estimate_combinations(columns, rows, population).value
}

/// Whether a count of distinct values that was `found` is so far above ANALYZE's that it should take its place. ANALYZE's
/// estimator is too low where a few values hold most rows, and where equal values lie together in a large table.
pub fn corrects_statistics(found: f64, stock: f64) -> bool {
    const MIN_FACTOR: f64 = 1.3;
    found > MIN_FACTOR * stock
}

/// The fraction of `own` distinct keys that is among `other` ones. A difference within the error of such counts shows none
/// missing.
pub fn contained_fraction(own: f64, other: f64) -> f64 {
    if corrects_statistics(own, other) { other / own } else { 1.0 }
}

/// The groups among the `input` rows, if the keys from each table have these numbers of combinations, and the tables are
/// independent. There are at least as many as any one table has.
pub fn groups(combinations: &[RowEstimate], input: RowEstimate) -> RowEstimate {
    let all = combinations.iter().copied().fold(Estimate::proven(1.0), RowEstimate::times);
    let largest = combinations.iter().map(|count| count.value).fold(1.0, f64::max);
    let groups = occupied(all.value, input.value).max(largest).min(input.value);
    let of_independence = if combinations.len() > 1 { Uncertainty::INDEPENDENCE } else { Uncertainty::EXACT };
    // The closer the groups come to one for each row, the more they follow the rows, and the less the keys.
    let saturation = groups / input.value.max(1.0);
    let of_keys = all.uncertainty.and(of_independence).diluted((groups / all.value).max(1.0 - saturation));
    Estimate::new(groups, of_keys.and(input.uncertainty.diluted(saturation)), all.method)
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
        assert_eq!(groups(&[10.0, 20.0].map(Estimate::proven), Estimate::proven(1e6)).value.round(), 200.0);
        assert_eq!(groups(&[1000.0, 1000.0].map(Estimate::proven), Estimate::proven(2000.0)).value.round(), 1998.0);
        assert_eq!(groups(&[900.0].map(Estimate::proven), Estimate::proven(1000.0)).value, 900.0);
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

    #[test]
    fn groups_are_as_sure_as_the_sample_has_seen_them_and_as_their_tables_are_independent() {
        let count = |distinct: u32| {
            let mut builder = crate::sample::ColumnBuilder::new(1000);
            (0..1000).for_each(|row| builder.set(row as usize, &(row % distinct).to_be_bytes()));
            estimate_combinations(&[&builder.finish(0..1000, usize::MAX, Ord::cmp)], 0..1000, 1e6)
        };
        let (all_seen, mostly_unseen, input) = (count(50), count(980), Estimate::proven(1e6));
        assert_eq!((all_seen.value, all_seen.uncertainty.spread()), (50.0, 0.0));
        assert!(mostly_unseen.value > 10_000.0 && !mostly_unseen.uncertainty.is_narrow());
        assert!(
            groups(&[all_seen], input).uncertainty.is_precise()
                && !groups(&[all_seen; 2], input).uncertainty.is_narrow()
        );
    }
}
