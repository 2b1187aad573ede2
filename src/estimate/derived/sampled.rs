//! The values of a table's columns, and of expressions over them, on the sampled rows that reach a level's result.

use super::Derived;
use crate::estimate::join::Survivors;
use crate::estimate::level::Level;
use crate::estimate::scan::{compute, rows_to_compute};
use crate::pg::nodes::{Expr, Order};
use crate::pg::planning::{Profile, Rel};
use crate::summary::SampledColumn;
use rowcast_core::distinct::combinations;
use rowcast_core::profile;
use rowcast_core::sample;
use std::rc::Rc;

/// Some expressions over one table.
pub struct SampledValues {
    pub(super) survivors: Rc<Survivors>,
    /// How many of the survivors, from the first, have a value for every expression.
    pub(super) count: usize,
    pub(super) columns: Vec<(Expr, SampledColumn)>,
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

        let context = &level.scans.context;
        let computed = exprs.iter().filter(|expr| expr.as_column().is_none());
        let count = computed
            .map(|&expr| rows_to_compute(context, expr, survivors.population))
            .fold(survivors.weighted.len(), usize::min);
        if count == 0 || (count as f64) < survivors.population.min(least_rows as f64) {
            return None;
        }
        let values = |&expr: &Expr| match expr.as_column() {
            Some(column) => Some((expr, survivors.rows.whole_column(column)?)),
            None => {
                let rows: Vec<u32> = survivors.weighted[..count].iter().map(|weighted| weighted.row).collect();
                let (data_of, order) =
                    (|column| survivors.rows.whole_column(column), Order::of(expr.type_oid(), expr.collation()));
                Some((expr, compute(context, expr, data_of, (&rows, survivors.rows.count()), order)?))
            }
        };
        let columns = exprs.iter().map(values).collect::<Option<_>>()?;
        Some(SampledValues { survivors, count, columns })
    }
}

impl SampledValues {
    /// The number of distinct combinations of the expressions' values.
    pub fn combinations(&self) -> Option<f64> {
        let columns: Vec<&sample::Column> = self.columns.iter().map(|(_, column)| &*column.data).collect();
        let rows = self.survivors.weighted[..self.count].iter().map(|weighted| weighted.row);
        let are_known = columns.iter().all(|column| column.too_wide().is_none());
        are_known.then(|| combinations(&columns, rows, self.survivors.population))
    }

    /// Of the first expression.
    pub fn profile(&self) -> Option<Profile> {
        let (expr, column) = self.columns.first()?;
        let mut profile = profile::Profile::of_sample(
            &column.data,
            &self.survivors.weighted[..self.count],
            self.survivors.population,
        )?;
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
