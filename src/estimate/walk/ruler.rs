//! Measures which share of a walk comes before a sampled row.

use super::course::{Course, SortKey};
use crate::estimate::scan::Scan;
use crate::pg::nodes::{Comparator, Value};
use crate::pg::planning::{Route, Statistics};
use crate::summary::{Rows, SampledColumn};
use rowcast_core::change::Positions;
use rowcast_core::sample::{self, Bitmap};
use std::rc::Rc;

/// Some rows, with what orders them along a walk.
pub(super) struct Sorted {
    columns: Vec<SampledColumn>,
    /// `None` for the rows that a link refers to.
    positions: Option<Rc<Positions>>,
}

pub(super) struct Ruler<'a> {
    course: &'a Course,
    keys: Vec<(SortKey, Comparator)>,
    scale: Scale,
}

enum Scale {
    /// Samples of the table, each with its rows that the walk covers, and the rows of the table that one stands for.
    Samples(Vec<(Sorted, Bitmap, f64)>),
    /// The pages of the heap.
    Pages(f64),
    /// The first key's statistics, where the user may not see all rows that the walk covers: its histogram, its common values
    /// with their shares, and its share of NULLs.
    Statistics(Vec<Value>, Vec<(Value, f64)>, f64),
}

impl Sorted {
    pub fn of(rows: &Rows, course: &Course) -> Option<Self> {
        let columns =
            course.keys.as_ref()?.iter().map(|key| rows.whole_column(key.column)).collect::<Option<Vec<_>>>()?;
        let positions = (rows.set == 0).then(|| rows.summary.positions()).flatten();
        (!columns.is_empty() || positions.is_some()).then_some(Self { columns, positions })
    }

    /// It ascends along the walk.
    pub fn rank(&self, course: &Course, row: usize) -> u128 {
        let of_key = |(key, column): (&SortKey, &SampledColumn)| match column.data.value(row) {
            sample::Value::Null if key.are_nulls_first => 0,
            sample::Value::Null | sample::Value::TooWide => u32::MAX,
            sample::Value::Entry(entry) if key.is_descending => u32::MAX - 1 - entry as u32,
            sample::Value::Entry(entry) => entry as u32 + 1,
        };
        let ranks = course.keys.iter().flatten().zip(&self.columns).map(of_key);
        ranks
            .chain([self.page_rank(course, row).unwrap_or(0)])
            .fold(0, |rank, next| rank << u32::BITS | u128::from(next))
    }

    fn page_rank(&self, course: &Course, row: usize) -> Option<u32> {
        let page = self.positions.as_ref()?.get(row).page;
        Some(if course.is_backward() { u32::MAX - page } else { page })
    }

    /// `None` is NULL, or a value that was too wide to store.
    fn value(&self, key: usize, row: usize) -> Option<Value> {
        match self.columns[key].data.value(row) {
            sample::Value::Entry(entry) => Some(self.columns[key].value(entry)),
            sample::Value::Null | sample::Value::TooWide => None,
        }
    }
}

impl<'a> Ruler<'a> {
    /// `samples` together stand for the table. `None` if neither they nor the statistics can measure the walk.
    pub fn new(scan: &Scan, course: &'a Course, samples: &[&Rows]) -> Option<Self> {
        let with_comparator =
            |&key: &SortKey| Some((key, key.order.comparator(key.order.input_type, key.order.input_type)?));
        let keys: Vec<_> = course.keys.as_ref()?.iter().map(with_comparator).collect::<Option<_>>()?;
        let scale = match course.route {
            Route::Heap => Scale::Pages(f64::from(scan.rel.size()?.pages.max(1))),
            _ if scan.is_in_sight(&course.served) => {
                let covered = |&rows: &&Rows| {
                    Some((
                        Sorted::of(rows, course)?,
                        scan.covered_by(course.route, &course.served, rows)?,
                        1.0 / rows.summary.coverage(),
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
                    common.values.into_iter().zip(common.shares).collect(),
                    statistics.null_share(),
                )
            }
            Route::Parts => return None,
        };
        Some(Self { course, keys, scale })
    }

    /// Whether it knows of the rows that are newer than the statistics.
    pub fn is_current(&self) -> bool {
        !matches!(self.scale, Scale::Statistics(..))
    }

    /// `None` if there is nothing to measure it by.
    pub fn share_before(&self, sorted: &Sorted, row: usize) -> Option<f64> {
        match &self.scale {
            Scale::Pages(pages) => Some((f64::from(sorted.page_rank(self.course, row)?) / pages).min(1.0)),
            Scale::Statistics(histogram, common, null_share) => {
                Some(self.by_statistics(sorted.value(0, row), histogram, common, *null_share))
            }
            Scale::Samples(samples) => {
                let all: f64 = samples.iter().map(|(_, covered, weight)| weight * covered.count() as f64).sum();
                let before =
                    samples.iter().map(|(own, covered, weight)| weight * self.count_before(own, covered, sorted, row));
                (all > 0.0).then(|| before.sum::<f64>() / all)
            }
        }
    }

    /// Of the `covered` rows of `own`, those that come before a row of `sorted`.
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
        let earlier_ties = match sorted.page_rank(self.course, row).filter(|_| own.positions.is_some()) {
            Some(page) => tied.ones().filter(|&other| own.page_rank(self.course, other) < Some(page)).count() as f64,
            None => tied.count() as f64 / 2.0,
        };
        before as f64 + earlier_ties
    }

    fn by_statistics(
        &self,
        value: Option<Value>,
        histogram: &[Value],
        common: &[(Value, f64)],
        null_share: f64,
    ) -> f64 {
        let (key, comparator) = &self.keys[0];
        let Some(value) = value else { return if key.are_nulls_first { 0.0 } else { 1.0 - null_share } };
        let of_common = |side| {
            common
                .iter()
                .filter(|(other, _)| comparator.compare(*other, value) == side)
                .map(|(_, share)| share)
                .sum::<f64>()
        };
        let uncommon = (1.0 - null_share - common.iter().map(|(_, share)| share).sum::<f64>()).max(0.0);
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
        values_before + if key.are_nulls_first { null_share } else { 0.0 }
    }
}
