//! What the likely values of subqueries mean for an estimate that has taken them as constants.

use super::{Scan, ScanEstimate};
use crate::estimate::likely::{InitPlanValue, ValueSource};
use crate::pg::nodes::Expr;
use crate::pg::planning::Statistics;
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity};

/// Each with the parameter that it stands for.
pub fn likely_values(scan: &Scan, clauses: &[usize]) -> Vec<(Expr, InitPlanValue)> {
    let likely =
        clauses.iter().map(|&clause| scan.predicate.clauses[clause]).filter(|clause| clause.has_likely_values());
    likely.flat_map(|clause| scan.context.likely().values_in(scan.rel.query, clause.written)).collect()
}

/// Not even a contradiction is certain if it rests on such a value.
pub(super) fn widen_for_likely_values(scan: &Scan, clauses: &[usize], mut estimate: ScanEstimate) -> ScanEstimate {
    for (_, value) in likely_values(scan, clauses) {
        let overlap =
            (!estimate.is_current && estimate.hits.is_some()).then(|| overlap_with_own_sample(scan, value)).flatten();
        let Estimate { value: selectivity, uncertainty, method } = estimate.selectivity;
        let selectivity = Selectivity::new(selectivity.get() * value.scale / overlap.unwrap_or(1.0));
        estimate.selectivity =
            Estimate::new(selectivity, uncertainty.and(value.uncertainty()), method.with(Method::Default));
    }
    for (_, factor) in outer_factors(scan, clauses) {
        // The estimate's own doubt is mostly about which value it gets, which the factor settles.
        let selectivity = estimate.selectivity.times(factor);
        estimate.selectivity = Estimate { uncertainty: estimate.selectivity.uncertainty, ..selectivity };
    }
    estimate
}

/// The factor of each clause that takes its value from outer rows that are not like the average.
pub fn outer_factors(scan: &Scan, clauses: &[usize]) -> Vec<(Expr, RowEstimate)> {
    let with_factor = |clause: Expr| Some((clause, scan.context.likely().outer_factors.get(&clause)?));
    clauses.iter().filter_map(|&clause| with_factor(scan.predicate.clauses[clause].written)).collect()
}

/// A value that was taken from this very column of the sample is sure to be a hit there, though only one row has to hold it.
/// This is the factor by which that inflates the estimate.
fn overlap_with_own_sample(scan: &Scan, value: InitPlanValue) -> Option<f64> {
    let (_, number) = value
        .column
        .filter(|&(table, _)| matches!(value.source, ValueSource::Sample(_)) && scan.rel.table() == Some(table))?;
    let tested = scan
        .predicate
        .logic
        .variables
        .iter()
        .find(|it| it.expr.as_column().is_some_and(|column| column.number == number))?;
    let rows_each = (scan.table_rows / Statistics::of(scan.rel.query, tested.expr, Some(scan.rel)).distinct()).max(1.0);
    Some((1.0 / scan.sample.as_ref().ok()?.rows.coverage() + rows_each - 1.0) / rows_each)
}
