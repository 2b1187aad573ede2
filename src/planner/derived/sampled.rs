//! The values of a table's columns, and of expressions over them, on the sampled rows that reach a level's result.

use crate::pg::nodes::{Column, Evaluator, Expr, Layout, Order};
use crate::pg::planning::{Profile, Rel};
use crate::planner::join::{Joins, Survivors};
use crate::planner::run::{Level, memoized};
use crate::planner::scan::evaluation::load_row;
use rowcast_core::distinct::combinations;
use rowcast_core::sample::{self, ColumnBuilder};
use rowcast_core::spread::Spread;
use std::rc::Rc;

/// The sampled rows looked at for the values and groups of one table.
const MOST_SURVIVORS: usize = 16_384;
/// An expression is run on a twenty-fifth of the rows that the query will run it on, within these bounds.
const COMPUTED_ROWS: std::ops::RangeInclusive<usize> = 512..=4096;

/// Some expressions over one table.
pub struct SampledValues {
    survivors: Rc<Survivors>,
    /// How many of the survivors, from the first, have a value for every expression.
    count: usize,
    columns: Vec<(Expr, Rc<sample::Column>)>,
}

impl SampledValues {
    /// Only once the level's joins are planned. `None` with fewer than `least_rows`, unless those are all there are.
    pub fn of(level: &Level, rel: Rel, exprs: &[Expr], least_rows: usize) -> Option<Self> {
        let read = exprs.iter().map(|expr| expr.columns()).collect::<Option<Vec<_>>>()?;
        let may_run = |expr: &Expr| expr.as_column().is_some() || expr.can_run_at_plan_time();
        (exprs.iter().all(may_run) && rel.may_read(read.concat())).then_some(())?;
        let find = || Joins::survivors(level, rel, MOST_SURVIVORS).map(Rc::new);
        let survivors = memoized(&level.derived.survivors, rel.id(), find)?;

        let mut count = survivors.weighted.len();
        for computed in exprs.iter().filter(|expr| expr.as_column().is_none()) {
            let wanted = ((survivors.population / 25.0) as usize).clamp(*COMPUTED_ROWS.start(), *COMPUTED_ROWS.end());
            count = count.min(wanted / computed.relative_weight()).min(level.run().evaluations.left());
        }
        (count > 0 && count as f64 >= survivors.population.min(least_rows as f64)).then_some(())?;
        let values = |(&expr, read): (&Expr, &Vec<Column>)| match expr.as_column() {
            Some(column) => Some((expr, survivors.rows.whole_column(column)?.data)),
            None => Some((expr, Rc::new(compute(level, expr, read, &survivors, count)?))),
        };
        let columns = exprs.iter().zip(&read).map(values).collect::<Option<_>>()?;
        Some(Self { survivors, count, columns })
    }

    /// The number of distinct combinations of the expressions' values.
    pub fn combinations(&self) -> Option<f64> {
        let columns: Vec<&sample::Column> = self.columns.iter().map(|column| &*column.1).collect();
        let rows = self.survivors.weighted[..self.count].iter().map(|row| row.0);
        let are_known = columns.iter().all(|column| column.too_wide().is_none());
        are_known.then(|| combinations(&columns, rows, self.survivors.population))
    }

    /// Of the first expression.
    pub fn profile(&self) -> Option<Profile> {
        let (expr, data) = self.columns.first()?;
        let spread = Spread::of(data, &self.survivors.weighted[..self.count], self.survivors.population)?;
        let (type_oid, collation) =
            expr.as_column().map_or((expr.type_oid(), expr.collation()), |column| (column.type_oid, column.collation));
        let layout = Layout::of(type_oid);
        let value = |entry: usize| layout.load(data.dictionary.get(entry)).to_copy();
        let is_sorted = Order::of(type_oid, collation)
            .is_some_and(|order| Some(order) == Order::of(expr.type_oid(), expr.collation()));
        Some(Profile {
            distinct: spread.distinct,
            null_share: spread.null_share,
            common: spread.common.into_iter().map(|(entry, share)| (value(entry), share)).collect(),
            histogram: spread.bounds.into_iter().filter(|_| is_sorted).map(value).collect(),
            is_readable: true,
        })
    }
}

/// A column that holds `expr` for the first `count` survivors. `None` if it raises an error on one.
fn compute(level: &Level, expr: Expr, read: &[Column], survivors: &Survivors, count: usize) -> Option<sample::Column> {
    let layout = Some(Layout::of(expr.type_oid())).filter(|layout| layout.has_array_form())?;
    let data: Vec<_> = read.iter().map(|&column| survivors.rows.whole_column(column)).collect::<Option<_>>()?;
    level.run().evaluations.spend(count);
    Evaluator::shielded(|| {
        let (mut evaluator, mut bytes) = (Evaluator::new(expr, read), Vec::new());
        let mut builder = ColumnBuilder::new(survivors.rows.count());
        for row in survivors.weighted[..count].iter().map(|row| row.0 as usize) {
            match load_row(&mut evaluator, &data, |_| row).then(|| evaluator.value(layout)) {
                Some(None) => {}
                Some(Some(value)) if layout.store(value, &mut bytes) => builder.set(row, &bytes),
                _ => builder.set_too_wide(row),
            }
        }
        let order = Order::of(expr.type_oid(), expr.collation());
        builder.finish(0..survivors.rows.count(), usize::MAX, layout.comparison(order))
    })
    .ok()
}
