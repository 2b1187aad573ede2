//! The values of a table's columns, and of expressions over them, on the sampled rows that reach a level's result.

use crate::estimate::join::result_sample;
use crate::estimate::level::Level;
use crate::evidence::{RowSample, SampledColumn, compute, rows_to_compute};
use crate::pg::nodes::{Expr, Order};
use crate::pg::planning::{Profile, Rel};
use rowcast_core::distinct::estimate_combinations;
use rowcast_core::{RowEstimate, profile, sample};
use std::rc::Rc;

/// Some expressions over one table.
pub struct SampledValues {
    pub(in crate::estimate) sample: Rc<RowSample>,
    /// How many of its rows, from the first, have a value for every expression.
    pub(in crate::estimate) count: usize,
    pub(in crate::estimate) columns: Vec<(Expr, SampledColumn)>,
}

/// Reads the values, once the level's joins are planned. `None` with fewer than `min_rows`, unless those are all there are.
pub(in crate::estimate) fn sampled_values(
    level: &Level,
    rel: Rel,
    exprs: &[Expr],
    min_rows: usize,
) -> Option<SampledValues> {
    if !exprs.iter().all(|expr| expr.as_column().is_some() || expr.can_run_at_plan_time()) {
        return None;
    }
    let find = || result_sample(&level.scans, level.joins(), rel).map(Rc::new);
    let sample = level.samples.get_or_make(rel.id(), find)?;

    let context = &level.scans.context;
    let computed = exprs.iter().filter(|expr| expr.as_column().is_none());
    let count = computed
        .map(|&expr| rows_to_compute(context.budget(), expr, sample.population))
        .fold(sample.rows.len(), usize::min);
    if count == 0 || (count as f64) < sample.population.min(min_rows as f64) {
        return None;
    }
    let values = |&expr: &Expr| match expr.as_column() {
        Some(column) => Some((expr, sample.column(column)?)),
        None => {
            let ((rows, length), order) = (sample.first_rows(count), Order::of(expr.type_oid(), expr.collation()));
            Some((expr, compute(context.budget(), expr, |column| sample.column(column), (&rows, length), order)?))
        }
    };
    let columns = exprs.iter().map(values).collect::<Option<_>>()?;
    Some(SampledValues { sample, count, columns })
}

impl SampledValues {
    /// Estimates the number of distinct combinations of the expressions' values.
    pub fn combinations(&self) -> Option<RowEstimate> {
        let columns: Vec<&sample::Column> = self.columns.iter().map(|(_, column)| &*column.data).collect();
        let rows = self.sample.rows[..self.count].iter().map(|weighted| weighted.row);
        let are_known = columns.iter().all(|column| column.too_wide().is_none());
        are_known.then(|| estimate_combinations(&columns, rows, self.sample.population))
    }

    /// The statistics of the first expression.
    pub fn profile(&self) -> Option<Profile> {
        let (expr, column) = self.columns.first()?;
        let mut profile =
            profile::Profile::of_sample(&column.data, &self.sample.rows[..self.count], self.sample.population)?;
        let (type_oid, collation) =
            expr.as_column().map_or((expr.type_oid(), expr.collation()), |column| (column.type_oid, column.collation));
        let value = |entry: usize| column.value(entry).to_copy();
        let is_sorted = Order::of(type_oid, collation)
            .is_some_and(|order| Some(order) == Order::of(expr.type_oid(), expr.collation()));
        if !is_sorted {
            profile.histogram.clear();
        }
        Some(profile.map(value))
    }
}
