//! A column's profile over the result of a join, from the sampled rows that reach it, each weighted by its results.

use super::{CommonValue, MAX_COMMON_VALUES, Profile};
use crate::distinct::combinations;
use crate::join::WeightedRow;
use crate::sample::{Column, Value};

/// ANALYZE makes this many buckets at the default statistics target.
const MAX_BUCKETS: usize = 100;
/// Where not all values can be listed, one that was seen less often may owe that to chance.
const MIN_SIGHTINGS: u32 = 10;
/// To be listed, a value also needs this many times the mean frequency, or else 0.5% of all rows if that is more.
const MIN_TIMES_MEAN: f64 = 4.0;
const MIN_FRACTION: f64 = 0.005;

#[derive(Clone, Copy)]
struct Tally {
    entry: usize,
    sightings: u32,
    weight: f64,
}

impl Profile<usize> {
    /// Its values are entries of the column's dictionary. `rows` are a uniform sample of `population` rows. `None` if a
    /// value was too wide to store.
    pub fn of_sample(column: &Column, rows: &[WeightedRow], population: f64) -> Option<Self> {
        let (mut seen, mut nulls, mut total) = (Vec::with_capacity(rows.len()), 0.0, 0.0);
        for &WeightedRow { row, weight } in rows {
            let weight = f64::from(weight.max(1.0));
            total += weight;
            match column.value(row as usize) {
                Value::Null => nulls += weight,
                Value::Entry(entry) => seen.push(Tally { entry, sightings: 1, weight }),
                Value::TooWide => return None,
            }
        }
        seen.sort_unstable_by_key(|tally| tally.entry);
        let merge = |same: &[Tally]| Tally {
            entry: same[0].entry,
            sightings: same.len() as u32,
            weight: same.iter().map(|tally| tally.weight).sum(),
        };
        let mut values: Vec<Tally> = seen.chunk_by(|a, b| a.entry == b.entry).map(merge).collect();

        let distinct = combinations(&[column], rows.iter().map(|weighted| weighted.row), population);
        let distinct = (distinct - f64::from(u8::from(nulls > 0.0))).max(1.0);
        let stands_out = |value: &mut Tally| {
            distinct <= MAX_COMMON_VALUES as f64
                || value.sightings >= MIN_SIGHTINGS
                    && value.weight > total * (MIN_TIMES_MEAN / distinct).max(MIN_FRACTION)
        };
        let mut common: Vec<Tally> = values.extract_if(.., stands_out).collect();
        common.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        common.truncate(MAX_COMMON_VALUES);
        Some(Self {
            distinct,
            null_fraction: nulls / total,
            common: common
                .iter()
                .map(|tally| CommonValue { value: tally.entry, frequency: tally.weight / total })
                .collect(),
            histogram: bucket_bounds(&values),
            is_readable: true,
        })
    }
}

fn bucket_bounds(ascending: &[Tally]) -> Vec<usize> {
    let [_, .., last] = ascending else { return Vec::new() };
    let buckets = (ascending.len() - 1).min(MAX_BUCKETS);
    let step = ascending.iter().map(|value| value.weight).sum::<f64>() / buckets as f64;
    let (mut bounds, mut passed) = (Vec::with_capacity(buckets + 1), 0.0);
    for value in ascending {
        passed += value.weight;
        while bounds.len() < buckets && step * (bounds.len() as f64) < passed {
            bounds.push(value.entry);
        }
    }
    bounds.push(last.entry);
    bounds
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::ColumnBuilder;

    /// The profile of a whole table of 1,000 rows, whose values are their own entries.
    fn profile(value: impl Fn(u32) -> Option<u32>, weight: impl Fn(u32) -> f32) -> Profile<usize> {
        let mut builder = ColumnBuilder::new(1000);
        (0..1000).filter_map(|row| Some((row, value(row)?))).for_each(|(row, value)| {
            builder.set(row as usize, &value.to_be_bytes());
        });
        let rows: Vec<_> = (0..1000).map(|row| WeightedRow { row, weight: weight(row) }).collect();
        Profile::of_sample(&builder.finish(0..1000, usize::MAX, Ord::cmp), &rows, 1000.0).unwrap()
    }

    #[test]
    fn few_values_are_all_listed_by_their_weight() {
        let found = profile(|row| (row % 4 < 2).then_some(row % 4), |row| if row % 4 == 1 { 5.0 } else { 1.0 });
        assert_eq!((found.distinct, found.null_fraction), (2.0, 0.25));
        assert_eq!(
            found.common,
            [CommonValue { value: 1, frequency: 0.625 }, CommonValue { value: 0, frequency: 0.125 }]
        );
        assert!(found.histogram.is_empty());
    }

    #[test]
    fn many_values_get_buckets_beside_the_one_that_stands_out() {
        let found = profile(|row| Some(row.min(500)), |_| 1.0);
        assert_eq!(found.common, [CommonValue { value: 500, frequency: 0.5 }]);
        assert_eq!([0, 50, 100].map(|bound| found.histogram[bound]), [0, 250, 499]);
    }
}
