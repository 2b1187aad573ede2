//! Measures which fraction of a scan comes before a sampled row.

use super::scan_range::{ScanRange, SortKey};
use crate::estimate::scan::Scan;
use crate::evidence::{SampledColumn, SampledRows};
use crate::pg::nodes::{Comparator, Value};
use crate::pg::planning::{Route, Statistics};
use rowcast_core::change::Positions;
use rowcast_core::sample::{self, Bitmap};
use std::rc::Rc;

/// Some rows, with what orders them along a scan.
pub(super) struct Sorted {
    columns: Vec<SampledColumn>,
    /// `None` for the rows that a link refers to.
    positions: Option<Rc<Positions>>,
}

pub(super) struct SortKeyCdf<'a> {
    scan_range: &'a ScanRange,
    keys: Vec<(SortKey, Comparator)>,
    scale: Scale,
}

enum Scale {
    /// Samples of the table, each with its rows that the scan covers, and the rows of the table that one stands for.
    Samples(Vec<(Sorted, Bitmap, f64)>),
    /// The pages of the heap.
    Pages(f64),
    /// The first key's statistics, where the user may not see all rows that the scan covers: its histogram, its common values
    /// with their fractions, and its fraction of NULLs.
    Statistics(Vec<Value>, Vec<(Value, f64)>, f64),
}

impl Sorted {
    pub fn of(rows: &SampledRows, scan_range: &ScanRange) -> Option<Self> {
        let columns =
            scan_range.keys.as_ref()?.iter().map(|key| rows.whole_column(key.column)).collect::<Option<Vec<_>>>()?;
        let positions = rows.positions();
        (!columns.is_empty() || positions.is_some()).then_some(Self { columns, positions })
    }

    /// It ascends along the scan.
    pub fn rank(&self, scan_range: &ScanRange, row: usize) -> u128 {
        let of_key = |(key, column): (&SortKey, &SampledColumn)| match column.data.value(row) {
            sample::Value::Null if key.are_nulls_first => 0,
            sample::Value::Null | sample::Value::TooWide => u32::MAX,
            sample::Value::Entry(entry) if key.is_descending => u32::MAX - 1 - entry as u32,
            sample::Value::Entry(entry) => entry as u32 + 1,
        };
        let ranks = scan_range.keys.iter().flatten().zip(&self.columns).map(of_key);
        ranks
            .chain([self.page_rank(scan_range, row).unwrap_or(0)])
            .fold(0, |rank, next| rank << u32::BITS | u128::from(next))
    }

    fn page_rank(&self, scan_range: &ScanRange, row: usize) -> Option<u32> {
        let page = self.positions.as_ref()?.get(row).page;
        Some(if scan_range.is_backward() { u32::MAX - page } else { page })
    }

    /// `None` is NULL, or a value that was too wide to store.
    fn value(&self, key: usize, row: usize) -> Option<Value> {
        match self.columns[key].data.value(row) {
            sample::Value::Entry(entry) => Some(self.columns[key].value(entry)),
            sample::Value::Null | sample::Value::TooWide => None,
        }
    }
}

impl<'a> SortKeyCdf<'a> {
    /// `samples` together stand for the table. `None` if neither they nor the statistics can measure the scan.
    pub fn new(scan: &Scan, scan_range: &'a ScanRange, samples: &[&SampledRows]) -> Option<Self> {
        let with_comparator =
            |&key: &SortKey| Some((key, key.order.comparator(key.order.input_type, key.order.input_type)?));
        let keys: Vec<_> = scan_range.keys.as_ref()?.iter().map(with_comparator).collect::<Option<_>>()?;
        let scale = match scan_range.route {
            Route::Heap => Scale::Pages(f64::from(scan.rel.size()?.pages.max(1))),
            _ if let Some(sample) = scan.sample.as_ref().ok().filter(|it| it.is_in_sight(&scan_range.served)) => {
                let index = super::index_of(scan_range.route).map(|(index, _)| index);
                let covered = |&rows: &&SampledRows| {
                    Some((
                        Sorted::of(rows, scan_range)?,
                        sample.covered_by(index, &scan_range.served, rows)?,
                        1.0 / rows.coverage(),
                    ))
                };
                Scale::Samples(samples.iter().map(covered).collect::<Option<_>>()?)
            }
            Route::Index(path, _) => {
                let (key, comparator) = keys.first()?;
                let expr = path.index.key_expressions().find(|expr| expr.as_column() == Some(key.column))?;
                let statistics = Some(Statistics::of(scan.rel.query, expr, Some(scan.rel)))
                    .filter(|it| it.exist() && it.admit(comparator))?;
                let common = statistics.common_values();
                Scale::Statistics(
                    statistics.histogram().values,
                    common.values.into_iter().zip(common.frequencies).collect(),
                    statistics.null_fraction(),
                )
            }
            Route::Parts => return None,
        };
        Some(Self { scan_range, keys, scale })
    }

    /// Whether it knows of the rows that are newer than the statistics.
    pub fn is_current(&self) -> bool {
        !matches!(self.scale, Scale::Statistics(..))
    }

    /// `None` if there is nothing to measure it by.
    pub fn fraction_before(&self, sorted: &Sorted, row: usize) -> Option<f64> {
        match &self.scale {
            Scale::Pages(pages) => Some((f64::from(sorted.page_rank(self.scan_range, row)?) / pages).min(1.0)),
            Scale::Statistics(histogram, common, null_fraction) => {
                Some(self.by_statistics(sorted.value(0, row), histogram, common, *null_fraction))
            }
            Scale::Samples(samples) => {
                let all: f64 = samples.iter().map(|(_, covered, weight)| weight * covered.count() as f64).sum();
                let before =
                    samples.iter().map(|(own, covered, weight)| weight * self.count_before(own, covered, sorted, row));
                (all > 0.0).then(|| before.sum::<f64>() / all)
            }
        }
    }

    /// Counts the `covered` rows of `own` that come before a row of `sorted`.
    fn count_before(&self, own: &Sorted, covered: &Bitmap, sorted: &Sorted, row: usize) -> f64 {
        let (mut tied, mut before) = (covered.clone(), 0);
        for (at, ((key, comparator), column)) in self.keys.iter().zip(&own.columns).enumerate() {
            let nulls = column.data.nulls();
            let Some(value) = sorted.value(at, row) else {
                before += if key.are_nulls_first { 0 } else { tied.count() - Bitmap::count_all(&[&tied, &nulls]) };
                tied.and(&nulls);
                continue;
            };
            let equal = column.entries_equal_to([(value, comparator)]).remove(0);
            let earlier = if key.is_descending { equal.end..column.data.dictionary.entries() } else { 0..equal.start };
            before += Bitmap::count_all(&[&tied, &column.data.in_entry_range(earlier)]);
            before += if key.are_nulls_first { Bitmap::count_all(&[&tied, &nulls]) } else { 0 };
            tied.and(&column.data.in_entry_range(equal));
        }
        let earlier_ties = match sorted.page_rank(self.scan_range, row).filter(|_| own.positions.is_some()) {
            Some(page) => {
                tied.ones().filter(|&other| own.page_rank(self.scan_range, other) < Some(page)).count() as f64
            }
            None => tied.count() as f64 / 2.0,
        };
        before as f64 + earlier_ties
    }

    fn by_statistics(
        &self,
        value: Option<Value>,
        histogram: &[Value],
        common: &[(Value, f64)],
        null_fraction: f64,
    ) -> f64 {
        let (key, comparator) = &self.keys[0];
        let Some(value) = value else { return if key.are_nulls_first { 0.0 } else { 1.0 - null_fraction } };
        let of_common = |side| {
            common
                .iter()
                .filter(|(other, _)| comparator.compare(*other, value) == side)
                .map(|(_, fraction)| fraction)
                .sum::<f64>()
        };
        let uncommon = (1.0 - null_fraction - common.iter().map(|(_, fraction)| fraction).sum::<f64>()).max(0.0);
        let below = match histogram.partition_point(|&bound| comparator.compare(bound, value).is_le()) {
            0 => 0.0,
            passed if passed == histogram.len() => 1.0,
            passed => {
                ((passed - 1) as f64 + value.position_between(histogram[passed - 1], histogram[passed]))
                    / (histogram.len() - 1) as f64
            }
        };
        let values_before = match key.is_descending {
            true => of_common(std::cmp::Ordering::Greater) + uncommon * (1.0 - below),
            false => of_common(std::cmp::Ordering::Less) + uncommon * below,
        };
        values_before + if key.are_nulls_first { null_fraction } else { 0.0 }
    }
}
