//! An `EXISTS` under an OR has a plain form, which runs once for each row, and a hashed one, which runs once in all.
//!
//! Postgres costs every path with the plain form, and chooses the form last, by the rows of one loop of its scan.

use crate::estimate::level::Level;
use crate::pg::planning::{Clause, Rel, SubplanForm};
use crate::pg::writing;

/// A hash table that costs no more than this many runs of the plain form is built whatever the plan.
const MOST_RUNS_TO_PAY_OFF: f64 = 4.0;
/// A scan that returns fewer rows may not run its filter often enough even for that.
const LEAST_ROWS: f64 = 100.0;

/// Settles on the hashed form where that pays off at once, and makes a joined table's paths again with its cost. That of the plain form
/// can be thousands of times that of all joins, whose plans then tie within the 1% that Postgres treats as equal.
pub fn charge_hashed_forms(level: &Level, rel: Rel) {
    let may_run_often = || level.joins().is_some() && !level.query.may_stop_early() && rel.rows() >= LEAST_ROWS;
    if !rel.query.has_subplan_choices() || !may_run_often() || !rel.has_only_plain_scans() {
        return;
    }
    let new_cost = |filter: Clause| {
        let saving = Some(settle_on_hashing(filter, rel.tuples())).filter(|&saving| saving > 0.0)?;
        Some((filter, (filter.cost(rel.query) - saving).max(Clause::operator_cost())))
    };
    let costs: Vec<_> =
        rel.filters().into_iter().filter(|filter| !filter.is_tested_once()).filter_map(new_cost).collect();
    if !costs.is_empty() {
        writing::remake_scans(rel, &costs);
    }
}

/// Returns the cost that this saves for each of the `tuples` in the filter's table, which share that of the hash tables.
fn settle_on_hashing(filter: Clause, tuples: f64) -> f64 {
    let mut saving = 0.0;
    for forms in filter.subplan_choices() {
        if let [plain, hashed] = forms[..]
            && hashed.is_hashed
            && hashed.startup_cost <= MOST_RUNS_TO_PAY_OFF * plain.cost_per_run
        {
            saving += plain.cost_per_run - hashed.cost_per_run - hashed.startup_cost / tuples;
            writing::waive_startup_cost(hashed);
        }
    }
    saving
}

/// Call when all paths are costed. A filter of a joined table runs at least once for each of its rows that is in the result, so the
/// form is chosen by that number.
pub fn choose_forms(level: &Level) {
    let Some(joins) = level.joins().filter(|_| !level.query.may_stop_early()) else { return };
    for rel in level.query.base_rels() {
        let runs = joins.result_rows().min(rel.tuples());
        let cost = |form: &SubplanForm| form.startup_cost + runs * form.cost_per_run;
        for forms in rel.filters().into_iter().flat_map(|filter| filter.subplan_choices()) {
            if let Some(hashed) =
                forms.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).filter(|form| form.is_hashed)
            {
                writing::waive_startup_cost(hashed);
            }
        }
    }
}
