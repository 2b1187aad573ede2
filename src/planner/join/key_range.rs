//! Joins of a sampled table to a relation that has only statistics, by where the sampled keys lie in its range.
//!
//! A calendar of two centuries, filtered to last week, meets a subquery over five years of sales. Postgres gives those
//! seven days the chance of any other day to have sales.

use super::Joins;
use super::key::equated_columns;
use crate::pg::nodes::{Column, Expr, ExprKind, Order, Value};
use crate::pg::planning::{Clause, RelId, Statistics};
use crate::planner::reasoning::Notes;
use crate::planner::run::Level;
use rowcast_core::Selectivity;
use rowcast_core::blend::Prior;
use rowcast_core::logic::{CellSet, Comparison};
use rowcast_core::sample::Bitmap;
use serde_json::json;

/// The sampled rows of one side of an equality whose keys lie in the range of the other side's.
pub struct KeyRange {
    pub rel: RelId,
    pub rows: Bitmap,
    /// By how much the equality passes more pairs than Postgres thinks. Never less, as statistics may lack the newest keys.
    pub lift: f64,
}

impl Joins {
    /// Assumes that within the range, the side with fewer keys finds all of them in the other.
    pub(super) fn key_range(&self, level: &Level, equality: Clause, notes: &Notes) -> Option<KeyRange> {
        let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
        let (a, b) = equated_columns(equality)?;
        let ((own, column), (other, other_column)) = match [a, b].map(|column| self.side(level, column.relation)) {
            [Some(_), None] => ((left, a), (right, b)),
            [None, Some(_)] => ((right, b), (left, a)),
            _ => return None,
        };
        let (side, other_rel) = (self.side(level, column.relation)?, level.query.rel(other_column.relation)?);
        let reads_key = |filter: &Clause| filter.expr.columns().is_none_or(|columns| columns.contains(&other_column));
        (side.rel.may_read([column]) && !other_rel.filters().iter().any(reads_key)).then_some(())?;

        let statistics = Statistics::of(level.query, other, None);
        let [own_order, other_order] =
            [column, other_column].map(|Column { type_oid, collation, .. }| Order::of(type_oid, collation));
        let (own_order, other_order) = own_order.zip(other_order).filter(|(own, other)| own.sorts_like(*other))?;
        let [least, greatest] = extremes(&statistics, other_order)?;
        let comparator = own_order.comparator(own_order.input_type, other_order.input_type)?;
        let sampled = side.rows.whole_column(column)?;
        let ends = sampled.entries_equal_to([least, greatest].map(|value| (value, &comparator)));
        let between = [CellSet::comparing(Comparison::AtLeast, 0), CellSet::comparing(Comparison::AtMost, 1)];
        let rows = sampled.data.in_cells(&CellSet::intersection(&between), &ends);

        let of_all = Selectivity::new(rows.count() as f64 / side.rows.count() as f64);
        let of_passing = side.filter(level, &side.rows)?.map_or(of_all, |passing| {
            Prior::of_guess(of_all).update(Bitmap::count_all(&[&rows, &passing]) as f64, passing.count() as f64)
        });
        let share_of_keys = ends[1].end.saturating_sub(ends[0].start) as f64 / sampled.data.dictionary.entries() as f64;
        let keys = (share_of_keys * distinct(level, own)).max(statistics.distinct().0);
        let selectivity = of_passing.get() * (1.0 - statistics.null_share()) / keys;
        let lift = (selectivity / equality.join_selectivity(level.query).get()).max(1.0);
        if lift > 1.1 {
            notes.add("key range", || {
                let text = format!(
                    "By its sample, {of_passing} of the rows of {} have a key in the range of those of {}, so {lift:.1} times as many pairs match.",
                    side.rel.name(),
                    other_rel.name()
                );
                (text, json!({ "in_range": of_passing.get(), "factor": lift }))
            });
        }
        Some(KeyRange { rel: column.relation, rows, lift })
    }
}

fn distinct(level: &Level, key: Expr) -> f64 {
    Statistics::of(level.query, key, None).distinct().0
}

/// `None` unless the statistics show both ends, and the user could read them.
fn extremes(statistics: &Statistics, order: Order) -> Option<[Value; 2]> {
    let (common, histogram) = (statistics.common_values(), statistics.histogram());
    let is_complete = statistics.null_share() + common.shares.iter().sum::<f64>() > 0.99;
    (statistics.are_readable() && (is_complete || !histogram.values.is_empty())).then_some(())?;
    let comparator = order.comparator(order.input_type, order.input_type)?;
    let values = || common.values.iter().chain(&histogram.values).copied();
    let compare = |a: &Value, b: &Value| comparator.compare(*a, *b);
    Some([values().min_by(compare)?, values().max_by(compare)?])
}
