//! Columns that are computed at plan time, in the form of sampled ones.

use super::Budget;
use super::evaluate::load_row;
use crate::pg::Oid;
use crate::pg::nodes::{Column, Evaluator, Expr, Layout, Order, Value};
use crate::summary::SampledColumn;
use rowcast_core::sample::ColumnBuilder;
use rowcast_core::summary::PartNumber;
use std::rc::Rc;

/// An expression is run on this fraction of the rows that the query will run it on, so planning adds 4% to that work.
const COMPUTED_FRACTION: f64 = 0.04;
/// The least gives each bucket of a histogram five rows, and the most takes about a millisecond.
const MIN_COMPUTED_ROWS: usize = 512;
const MAX_COMPUTED_ROWS: usize = 4096;

/// The sampled rows that `expr` may be run on, if the query runs it on this many.
pub fn rows_to_compute(budget: &Budget, expr: Expr, population: f64) -> usize {
    let wanted = ((population * COMPUTED_FRACTION) as usize).clamp(MIN_COMPUTED_ROWS, MAX_COMPUTED_ROWS);
    (wanted / expr.relative_weight()).min(budget.expression_calls.left())
}

/// A column of `length` rows that holds `expr` in these `rows`, sorted in `order` if there is one. `data_of` gives the columns
/// that it reads. `None` if it may not run, or raises an error.
pub fn compute(
    budget: &Budget,
    expr: Expr,
    data_of: impl FnMut(Column) -> Option<SampledColumn>,
    (rows, length): (&[u32], usize),
    order: Option<Order>,
) -> Option<SampledColumn> {
    let read = expr.columns().filter(|_| expr.can_run_at_plan_time())?;
    let data: Vec<_> = read.iter().copied().map(data_of).collect::<Option<_>>()?;
    budget.expression_calls.spend(rows.len());
    build(expr.type_oid(), length, order, |layout, builder| {
        let (mut evaluator, mut bytes) = (Evaluator::new(expr, &read), Vec::new());
        for row in rows.iter().map(|&row| row as usize) {
            match load_row(&mut evaluator, &data, |_| row).then(|| evaluator.value(layout)) {
                Some(None) => {}
                Some(Some(value)) if layout.store(value, &mut bytes) => builder.set(row, &bytes),
                _ => builder.set_too_wide(row),
            }
        }
    })
}

/// A column with `value_of` each row, which is called inside a shield. `None` is NULL.
pub fn column_of(
    type_oid: Oid,
    length: usize,
    order: Option<Order>,
    mut value_of: impl FnMut(usize) -> Option<Value>,
) -> Option<SampledColumn> {
    build(type_oid, length, order, |layout, builder| {
        let mut bytes = Vec::new();
        for row in 0..length {
            match value_of(row).map(|value| layout.accept(value)) {
                None => {}
                Some(Some(value)) if layout.store(value, &mut bytes) => builder.set(row, &bytes),
                Some(_) => builder.set_too_wide(row),
            }
        }
    })
}

fn build(
    type_oid: Oid,
    length: usize,
    order: Option<Order>,
    fill: impl FnOnce(Layout, &mut ColumnBuilder),
) -> Option<SampledColumn> {
    let layout = Some(Layout::of(type_oid)).filter(|layout| layout.has_array_form())?;
    let data = Evaluator::shielded(|| {
        let mut builder = ColumnBuilder::new(length);
        fill(layout, &mut builder);
        builder.finish(0..length, usize::MAX, layout.comparison(order))
    });
    Some(SampledColumn { data: Rc::new(data.ok()?), layout, part: PartNumber::MAX })
}
