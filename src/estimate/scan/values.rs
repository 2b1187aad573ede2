//! What the likely values of subqueries mean for an estimate that has taken them as constants.

use super::{Scan, ScanEstimate};
use crate::estimate::likely::{LikelyValue, ValueSource};
use crate::pg::nodes::Expr;
use crate::pg::planning::Statistics;
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity};

impl Scan {
    /// Each with the parameter that it stands for.
    pub fn likely_values(&self, clauses: &[usize]) -> Vec<(Expr, LikelyValue)> {
        let likely = clauses.iter().map(|&clause| self.clauses[clause]).filter(|clause| clause.has_likely_values());
        likely.flat_map(|clause| self.context.likely().values_in(self.rel.query, clause.written)).collect()
    }

    /// Not even a contradiction is certain if it rests on such a value.
    pub(super) fn with_doubt_of_values(&self, clauses: &[usize], mut estimate: ScanEstimate) -> ScanEstimate {
        for (_, value) in self.likely_values(clauses) {
            let overlap = (!estimate.is_current && estimate.hits.is_some())
                .then(|| self.overlap_with_own_sample(value))
                .flatten();
            let Estimate { value: share, uncertainty, method } = estimate.share;
            let share = Selectivity::new(share.get() * value.scale / overlap.unwrap_or(1.0));
            estimate.share = Estimate::new(share, uncertainty.and(value.uncertainty()), method.with(Method::Default));
        }
        for (_, factor) in self.outer_factors(clauses) {
            // The estimate's own doubt is mostly about which value it gets, which the factor settles.
            let share = estimate.share.times(factor);
            estimate.share = Estimate { uncertainty: estimate.share.uncertainty, ..share };
        }
        estimate
    }

    /// Of each clause that takes its value from outer rows that are not like the average.
    pub fn outer_factors(&self, clauses: &[usize]) -> Vec<(Expr, RowEstimate)> {
        let with_factor = |clause: Expr| Some((clause, self.context.likely().outer_factors.get(&clause)?));
        clauses.iter().filter_map(|&clause| with_factor(self.clauses[clause].written)).collect()
    }

    /// A value that was taken from this very column of the sample is sure to be a hit there, though only one row has to hold it.
    /// This is the factor by which that inflates the estimate.
    fn overlap_with_own_sample(&self, value: LikelyValue) -> Option<f64> {
        let (_, number) = value
            .column
            .filter(|&(table, _)| matches!(value.source, ValueSource::Sample(_)) && self.rel.table() == Some(table))?;
        let tested =
            self.logic.variables.iter().find(|it| it.expr.as_column().is_some_and(|column| column.number == number))?;
        let rows_each =
            (self.table_rows / Statistics::of(self.rel.query, tested.expr, Some(self.rel)).distinct()).max(1.0);
        Some((1.0 / self.sample.as_ref().ok()?.rows.summary.coverage() + rows_each - 1.0) / rows_each)
    }
}
