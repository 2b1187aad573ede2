//! Joins of a sampled table to a relation that has only statistics, such as a subquery.
//!
//! A calendar of two centuries, filtered to last week, meets five years of sales. Postgres gives those seven days the
//! chance of any other day to have sales.

use super::Joins;
use super::key::equated_columns;
use crate::pg::nodes::{Column, ExprKind, Order, Value};
use crate::pg::planning::{Clause, RelId, Statistics};
use crate::planner::reasoning::Notes;
use crate::planner::run::Level;
use crate::summary::SampledColumn;
use rowcast_core::join::{ProfiledKeys, SampledKeys};
use rowcast_core::sample::Bitmap;
use serde_json::json;

/// The sampled rows looked up in the statistics.
const MOST_ROWS: usize = 4096;

/// What the sampled side of an equality finds in the statistics of the other.
pub struct KeyLookup {
    pub rel: RelId,
    /// The sampled rows whose keys lie in the range of the other side's.
    pub in_range: Bitmap,
    /// How many times more pairs match than Postgres thinks.
    pub factor: f64,
}

impl Joins {
    pub(super) fn look_up_keys(&self, level: &Level, equality: Clause, notes: &Notes) -> Option<KeyLookup> {
        let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
        let (a, b) = equated_columns(equality)?;
        let (side, (own, column), (other, other_column)) = match [a, b].map(|column| self.side(level, column.relation))
        {
            [Some(side), None] => (side, (left, a), (right, b)),
            [None, Some(side)] => (side, (right, b), (left, a)),
            _ => return None,
        };
        let other_rel = level.query.rel(other_column.relation)?;
        let reads_key = |filter: &Clause| filter.expr.columns().is_none_or(|columns| columns.contains(&other_column));
        (side.rel.may_read([column]) && !other_rel.filters().iter().any(reads_key)).then_some(())?;

        let sampled = side.rows.whole_column(column)?;
        let profiled = locate(&Statistics::of(level.query, other, None), other_column, &sampled, column)?;
        let in_range = sampled.data.in_entry_range(profiled.extent()?);
        let Some(passing) = side.filter(level, &side.rows)? else {
            return Some(KeyLookup { rel: column.relation, in_range, factor: 1.0 });
        };
        let keys = SampledKeys {
            column: &sampled.data,
            distinct: Statistics::of(level.query, own, None).distinct().0,
            is_whole: side.rows.summary.coverage() >= 1.0 && passing.count() <= MOST_ROWS,
        };
        let stock = equality.join_selectivity(level.query);
        let found = profiled.selectivity(&keys, passing.ones().take(MOST_ROWS), stock);
        notes.add("keys", || {
            let [own, other] = [side.rel.name(), other_rel.name()];
            let text = format!("Looking up the sampled keys of {own} in the statistics of {other} gives {found}.");
            (text, json!({ "selectivity": found.get() }))
        });
        Some(KeyLookup { rel: column.relation, in_range, factor: found.get() / stock.get() })
            .filter(|found| found.factor.is_finite())
    }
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
        common: common.values.iter().map(entries).zip(common.shares).collect(),
        bounds: histogram.values.iter().filter(|_| is_sorted).map(entries).collect(),
        null_share: statistics.null_share(),
        distinct: statistics.distinct().0,
    })
}
