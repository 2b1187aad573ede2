//! Joins of a sampled table to a relation that has only statistics, such as a subquery.
//!
//! A calendar of two centuries, filtered to last week, meets five years of sales. Postgres gives those seven days the
//! chance of any other day to have sales. Looking the sampled days up in the histogram of the sales shows 40 times more.

use super::JoinNote;
use super::sampling::Sampler;
use crate::estimate::context::Trace;
use crate::evidence::{KeyPart, SampledColumn, equated_columns};
use crate::pg::nodes::{Column, ExprKind, Order, Value};
use crate::pg::planning::{Clause, RelId, Statistics};
use rowcast_core::join::{ProfiledKeys, SampledKeys};
use rowcast_core::sample::Bitmap;
use std::ops::Range;

/// The sampled rows that are looked up in the statistics. A hundred buckets get some forty each.
const MAX_ROWS: usize = 4096;

/// What the sampled side of an equality finds in the statistics of the other.
pub struct HistogramMatch {
    pub rel: RelId,
    /// How many times more pairs match than Postgres thinks.
    pub factor: f64,
    key: SampledColumn,
    /// The entries of its dictionary that lie between the other side's least and greatest key.
    in_range: Range<usize>,
}

impl HistogramMatch {
    /// The sampled rows that can have a match.
    pub fn rows_in_range(&self) -> Bitmap {
        self.key.data.in_entry_range(self.in_range.clone())
    }
}

/// `None` unless just one side has a sample, and the other has statistics of its key that no filter has made wrong.
pub fn look_up_keys(sampler: &Sampler, equality: Clause, trace: &Trace<JoinNote>) -> Option<HistogramMatch> {
    let query = sampler.query();
    let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
    let KeyPart { from, to } = equated_columns(equality)?;
    let (side, (own, column), (other, other_column)) = match [from, to].map(|column| sampler.side(column.relation)) {
        [Some(side), None] => (side, (left, from), (right, to)),
        [None, Some(side)] => (side, (right, to), (left, from)),
        _ => return None,
    };
    let other_rel = query.rel(other_column.relation)?;
    let reads_key = |filter: &Clause| filter.expr.columns().is_none_or(|columns| columns.contains(&other_column));
    if side.rows.visible().is_some() || other_rel.filters().iter().any(reads_key) {
        return None;
    }

    let key = side.rows.whole_column(column)?;
    let profiled = locate(&Statistics::of(query, other, None), other_column, &key, column)?;
    let lookup = HistogramMatch { rel: column.relation, factor: 1.0, in_range: profiled.extent()?, key };
    // Without a filter the sampled keys are all keys, and Postgres's figure holds.
    let Some(passing) = side.filter(&side.rows)? else { return Some(lookup) };
    let keys = SampledKeys {
        column: &lookup.key.data,
        distinct: Statistics::of(query, own, None).distinct(),
        is_whole: side.rows.coverage() >= 1.0 && passing.count() <= MAX_ROWS,
    };
    let stock = equality.join_selectivity(query);
    let selectivity = profiled.selectivity(&keys, passing.ones().take(MAX_ROWS), stock);
    trace.note(|| JoinNote::KeysLookedUp { sampled: side.rel, other: other_rel, selectivity });
    Some(HistogramMatch { factor: selectivity.get() / stock.get(), ..lookup })
}

/// Finds the values of `column`'s statistics among those of `sampled_column`, if the user could read them.
fn locate(
    statistics: &Statistics,
    column: Column,
    sampled: &SampledColumn,
    sampled_column: Column,
) -> Option<ProfiledKeys> {
    let order = Order::of(column.type_oid, column.collation).filter(|_| statistics.are_readable())?;
    let sampled_order =
        Order::of(sampled_column.type_oid, sampled_column.collation).filter(|own| own.sorts_like(order))?;
    let comparator = sampled_order.comparator(sampled_order.input_type, order.input_type)?;
    let entries = |&value: &Value| sampled.entries_equal_to([(value, &comparator)]).remove(0);
    let (common, histogram) = (statistics.common_values(), statistics.histogram());
    let is_sorted = Order::of(column.type_oid, histogram.collation) == Some(order);
    Some(ProfiledKeys {
        common: common.values.iter().map(entries).zip(common.frequencies).collect(),
        bounds: histogram.values.iter().filter(|_| is_sorted).map(entries).collect(),
        null_fraction: statistics.null_fraction(),
        distinct: statistics.distinct(),
    })
}
