//! Turns samples of disjoint parts of a table, each taken at its own rate, into one uniform sample of the whole.
//!
//! Estimators of distinct values and of group sizes assume that every row had the same chance of being sampled. So each part is
//! thinned to the lowest rate, which gives the sample that ANALYZE would have taken at that rate.
//!
//! ```text
//! 30,000 of 300,000 old rows, and 1,200 of 24,000 new ones      5% of each: 15,000 old rows and all 1,200 new ones
//! ```

use super::column::{FIRST_VALUE_CODE, TOO_WIDE_CODE};
use super::{Codes, Column};
use rustc_hash::FxHashMap;
use std::cmp::Ordering;

/// A part with a smaller fraction of the population does not set the rate. It may then be underrepresented, which costs less
/// than thinning all the others for its sake.
const MIN_FRACTION_TO_SET_RATE: f64 = 0.02;

/// The size of one part's sample, and of the population that it was drawn from.
#[derive(Clone, Copy, Debug)]
pub struct PartSize {
    pub sampled: usize,
    pub population: f64,
}

/// The rows of a uniform sample in random order, each as its part and its position in that part's sample, which must itself be
/// in random order.
pub fn interleave(parts: &[PartSize]) -> Vec<(usize, usize)> {
    let total: f64 = parts.iter().map(|part| part.population).sum();
    let large = parts.iter().filter(|part| part.population >= MIN_FRACTION_TO_SET_RATE * total);
    let rate = large.map(|part| part.sampled as f64 / part.population).fold(1.0, f64::min);
    let kept = |(number, part): (usize, &PartSize)| {
        (0..part.sampled.min((rate * part.population).round() as usize)).map(move |position| (number, position))
    };
    let mut rows: Vec<_> = parts.iter().enumerate().flat_map(kept).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut rows);
    rows
}

impl Column {
    /// A column with one row for each of `rows`, which name a source and a row of it. `compare` is the order in which all the
    /// sources' dictionaries are sorted.
    pub fn gathered(
        sources: &[&Self],
        rows: &[(usize, usize)],
        mut compare: impl FnMut(&[u8], &[u8]) -> Ordering,
    ) -> Self {
        let mut is_used: Vec<_> = sources.iter().map(|source| vec![false; source.codes()]).collect();
        rows.iter().for_each(|&(source, row)| is_used[source][sources[source].code(row) as usize] = true);

        let (mut values, mut numbers) = (Vec::new(), FxHashMap::default());
        let mut number_of_code: Vec<_> = sources.iter().map(|source| vec![0; source.codes()]).collect();
        for (source, column) in sources.iter().enumerate() {
            for (code, value) in (FIRST_VALUE_CODE as usize..).zip(column.dictionary.iter()) {
                if is_used[source][code] {
                    number_of_code[source][code] = *numbers.entry(value).or_insert_with(|| {
                        values.push(value);
                        values.len() - 1
                    });
                }
            }
        }
        // The values form one ascending run for each source, which a stable sort merges in linear time.
        let mut ascending: Vec<usize> = (0..values.len()).collect();
        ascending.sort_by(|&a, &b| compare(values[a], values[b]));
        let mut new_codes = vec![0; values.len()];
        ascending.iter().zip(FIRST_VALUE_CODE..).for_each(|(&number, code)| new_codes[number] = code);

        let recode = |&(source, row): &(usize, usize)| match sources[source].code(row) {
            code if code < FIRST_VALUE_CODE => code,
            code => new_codes[number_of_code[source][code as usize]],
        };
        let codes: Vec<u32> = rows.iter().map(recode).collect();
        Self {
            dictionary: ascending.iter().map(|&number| values[number]).collect(),
            has_too_wide: codes.contains(&TOO_WIDE_CODE),
            codes: Codes::new(&codes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{ColumnBuilder, Value};

    fn kept(parts: &[(usize, f64)]) -> Vec<usize> {
        let sizes: Vec<_> = parts.iter().map(|&(sampled, population)| PartSize { sampled, population }).collect();
        let rows = interleave(&sizes);
        (0..parts.len()).map(|part| rows.iter().filter(|row| row.0 == part).count()).collect()
    }

    #[test]
    fn each_part_is_thinned_to_the_lowest_rate() {
        assert_eq!(kept(&[(30_000, 300_000.0), (1200, 24_000.0)]), [15_000, 1200]);
        assert_eq!(kept(&[(300, 30_000.0), (2000, 2000.0)]), [300, 20]);
        assert_eq!(kept(&[(0, 0.0), (500, 24_000.0)]), [0, 500]);
    }

    #[test]
    fn a_small_part_thins_no_other() {
        assert_eq!(kept(&[(20_000, 20_000.0), (3, 300.0)]), [20_000, 3]);
    }

    #[test]
    fn a_part_that_has_lost_rows_keeps_no_more_than_are_left() {
        assert_eq!(kept(&[(1000, 400.0), (100, 100.0)]), [400, 100]);
    }

    #[test]
    fn gathering_merges_the_dictionaries_and_keeps_nulls_and_wide_values() {
        let column = |values: &[&str]| {
            let mut builder = ColumnBuilder::new(values.len());
            for (row, &value) in values.iter().enumerate() {
                match value {
                    "NULL" => {}
                    "WIDE" => builder.set_too_wide(row),
                    _ => builder.set(row, value.as_bytes()),
                }
            }
            builder.finish(0..values.len(), usize::MAX, <[u8]>::cmp)
        };
        let sources = [column(&["d", "b", "unused", "NULL"]), column(&["c", "WIDE", "b", "a"])];
        let rows = [(1, 0), (0, 0), (0, 1), (1, 2), (0, 3), (1, 1), (1, 3)];
        let gathered = Column::gathered(&[&sources[0], &sources[1]], &rows, <[u8]>::cmp);
        assert_eq!(gathered.dictionary.iter().collect::<Vec<_>>(), [b"a", b"b", b"c", b"d"]);
        let [a, b, c, d] = [0, 1, 2, 3].map(Value::Entry);
        let values: Vec<_> = (0..rows.len()).map(|row| gathered.value(row)).collect();
        assert_eq!(values, [c, d, b, b, Value::Null, Value::TooWide, a]);
    }
}
