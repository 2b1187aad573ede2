//! How a column's values spread over weighted sampled rows, in the terms of `pg_statistic`.

use crate::distinct::combinations;
use crate::sample::{Column, Value};

const MOST_COMMON_VALUES: usize = 100;
const MOST_BUCKETS: usize = 100;
/// Where not all values can be listed, one that was seen less often may owe that to chance.
const LEAST_SIGHTINGS: u32 = 10;

/// Values are entries of the column's dictionary.
#[derive(Debug, Default)]
pub struct Spread {
    /// Without NULL.
    pub distinct: f64,
    pub null_share: f64,
    pub common: Vec<(usize, f64)>,
    /// The ascending bounds of equally full buckets of the other values. Empty if there are too few.
    pub bounds: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Tally {
    entry: usize,
    sightings: u32,
    weight: f64,
}

impl Spread {
    /// `rows` are a uniform sample of `population` rows, each with the number of results that it is in. `None` if a
    /// value was too wide to store.
    pub fn of(column: &Column, rows: &[(u32, f32)], population: f64) -> Option<Self> {
        let (mut seen, mut nulls, mut total) = (Vec::with_capacity(rows.len()), 0.0, 0.0);
        for &(row, weight) in rows {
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

        let distinct = combinations(&[column], rows.iter().map(|row| row.0), population);
        let distinct = (distinct - f64::from(u8::from(nulls > 0.0))).max(1.0);
        let stands_out = |value: &mut Tally| {
            distinct <= MOST_COMMON_VALUES as f64
                || value.sightings >= LEAST_SIGHTINGS && value.weight > total / (distinct / 4.0).min(200.0)
        };
        let mut common: Vec<Tally> = values.extract_if(.., stands_out).collect();
        common.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        common.truncate(MOST_COMMON_VALUES);
        Some(Self {
            distinct,
            null_share: nulls / total,
            common: common.iter().map(|value| (value.entry, value.weight / total)).collect(),
            bounds: bucket_bounds(&values),
        })
    }
}

fn bucket_bounds(ascending: &[Tally]) -> Vec<usize> {
    let [_, .., last] = ascending else { return Vec::new() };
    let buckets = (ascending.len() - 1).min(MOST_BUCKETS);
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

    /// Of a whole table of 1,000 rows, whose values are their own entries.
    fn spread(value: impl Fn(u32) -> Option<u32>, weight: impl Fn(u32) -> f32) -> Spread {
        let mut builder = ColumnBuilder::new(1000);
        (0..1000).filter_map(|row| Some((row, value(row)?))).for_each(|(row, value)| {
            builder.set(row as usize, &value.to_be_bytes());
        });
        let rows: Vec<_> = (0..1000).map(|row| (row, weight(row))).collect();
        Spread::of(&builder.finish(0..1000, usize::MAX, Ord::cmp), &rows, 1000.0).unwrap()
    }

    #[test]
    fn few_values_are_all_listed_by_their_weight() {
        let found = spread(|row| (row % 4 < 2).then_some(row % 4), |row| if row % 4 == 1 { 5.0 } else { 1.0 });
        assert_eq!((found.distinct, found.null_share), (2.0, 0.25));
        assert_eq!(found.common, [(1, 0.625), (0, 0.125)]);
        assert!(found.bounds.is_empty());
    }

    #[test]
    fn many_values_get_buckets_beside_the_one_that_stands_out() {
        let found = spread(|row| Some(row.min(500)), |_| 1.0);
        assert_eq!(found.common, [(500, 0.5)]);
        assert_eq!([0, 50, 100].map(|bound| found.bounds[bound]), [0, 250, 499]);
    }
}
