//! The values of a table's columns, and of expressions over them, on the sampled rows that reach a level's result.

use super::Derived;
use crate::estimate::join::Survivors;
use crate::estimate::level::Level;
use crate::estimate::scan::load_row;
use crate::pg::nodes::{Column, Evaluator, Expr, Layout, Order};
use crate::pg::planning::{Profile, Rel};
use rowcast_core::distinct::combinations;
use rowcast_core::profile;
use rowcast_core::sample::{self, ColumnBuilder};
use std::rc::Rc;

/// An expression is run on this share of the rows that the query will run it on, so planning adds 4% to that work.
const COMPUTED_SHARE: f64 = 0.04;
/// The least gives each bucket of a histogram five rows, and the most takes about a millisecond.
const LEAST_COMPUTED_ROWS: usize = 512;
const MOST_COMPUTED_ROWS: usize = 4096;

/// Some expressions over one table.
pub struct SampledValues {
    survivors: Rc<Survivors>,
    /// How many of the survivors, from the first, have a value for every expression.
    count: usize,
    columns: Vec<(Expr, Rc<sample::Column>)>,
}

impl Derived {
    /// Only once the level's joins are planned. `None` with fewer than `least_rows`, unless those are all there are.
    pub(super) fn sampled_values(
        &self,
        level: &Level,
        rel: Rel,
        exprs: &[Expr],
        least_rows: usize,
    ) -> Option<SampledValues> {
        let read = exprs.iter().map(|expr| expr.columns()).collect::<Option<Vec<_>>>()?;
        let may_run = |expr: &Expr| expr.as_column().is_some() || expr.can_run_at_plan_time();
        if !exprs.iter().all(may_run) || !rel.may_read_visible(read.concat()) {
            return None;
        }
        let find = || Survivors::of(&level.scans, level.joins(), rel).map(Rc::new);
        let survivors = self.survivors.get_or_make((level.query, rel.id()), find)?;

        let (budget, mut count) = (&level.scans.context.budgets().expression_calls, survivors.weighted.len());
        let wanted = ((survivors.population * COMPUTED_SHARE) as usize).clamp(LEAST_COMPUTED_ROWS, MOST_COMPUTED_ROWS);
        for computed in exprs.iter().filter(|expr| expr.as_column().is_none()) {
            count = count.min(wanted / computed.relative_weight()).min(budget.left());
        }
        if count == 0 || (count as f64) < survivors.population.min(least_rows as f64) {
            return None;
        }
        let values = |(&expr, read): (&Expr, &Vec<Column>)| match expr.as_column() {
            Some(column) => Some((expr, survivors.rows.whole_column(column)?.data)),
            None => {
                budget.spend(count);
                Some((expr, Rc::new(compute(expr, read, &survivors, count)?)))
            }
        };
        let columns = exprs.iter().zip(&read).map(values).collect::<Option<_>>()?;
        Some(SampledValues { survivors, count, columns })
    }
}

impl SampledValues {
    /// The number of distinct combinations of the expressions' values.
    pub fn combinations(&self) -> Option<f64> {
        let columns: Vec<&sample::Column> = self.columns.iter().map(|(_, column)| &**column).collect();
        let rows = self.survivors.weighted[..self.count].iter().map(|weighted| weighted.row);
        let are_known = columns.iter().all(|column| column.too_wide().is_none());
        are_known.then(|| combinations(&columns, rows, self.survivors.population))
    }

    /// Of the first expression.
    pub fn profile(&self) -> Option<Profile> {
        let (expr, data) = self.columns.first()?;
        let mut profile =
            profile::Profile::of_sample(data, &self.survivors.weighted[..self.count], self.survivors.population)?;
        let (type_oid, collation) =
            expr.as_column().map_or((expr.type_oid(), expr.collation()), |column| (column.type_oid, column.collation));
        let layout = Layout::of(type_oid);
        let value = |entry: usize| layout.load(data.dictionary.get(entry)).to_copy();
        let is_sorted = Order::of(type_oid, collation)
            .is_some_and(|order| Some(order) == Order::of(expr.type_oid(), expr.collation()));
        if !is_sorted {
            profile.histogram.clear();
        }
        Some(profile.map(value))
    }
}

/// A column that holds `expr` for the first `count` survivors. `None` if it raises an error on one.
fn compute(expr: Expr, read: &[Column], survivors: &Survivors, count: usize) -> Option<sample::Column> {
    let layout = Some(Layout::of(expr.type_oid())).filter(|layout| layout.has_array_form())?;
    let data: Vec<_> = read.iter().map(|&column| survivors.rows.whole_column(column)).collect::<Option<_>>()?;
    Evaluator::shielded(|| {
        let (mut evaluator, mut bytes) = (Evaluator::new(expr, read), Vec::new());
        let mut builder = ColumnBuilder::new(survivors.rows.count());
        for row in survivors.weighted[..count].iter().map(|weighted| weighted.row as usize) {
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
