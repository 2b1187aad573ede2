//! An `EXISTS` under an OR has a plain form, which runs once for each row, and a hashed one, which runs once in all.
//!
//! Postgres costs every path with the plain form, and chooses the form last, by the rows of one loop of its scan.

use crate::estimate::level::Level;
use crate::pg::planning::{Clause, Rel, SubplanForm};

/// A hash table that costs no more than this many runs of the plain form is built whatever the plan.
const MAX_RUNS_TO_PAY_OFF: f64 = 4.0;
/// A scan that returns fewer rows may not run its filter often enough even for that.
const MIN_ROWS: f64 = 100.0;

/// A filter whose subplans are to be hashed whatever the plan.
pub struct HashedFilter {
    pub filter: Clause,
    pub forms: Vec<SubplanForm>,
    /// Its cost for each row, with that of the hash tables shared out.
    pub cost: f64,
}

/// The filters of a joined table for which the hashed form pays off at once. The cost of the plain form can be thousands of times
/// that of all joins, whose plans then tie within the 1% that Postgres treats as equal.
pub fn hashed_at_once(level: &Level, rel: Rel) -> Vec<HashedFilter> {
    let may_run_often = || level.joins().is_some() && !level.query.may_stop_early() && rel.rows() >= MIN_ROWS;
    if !rel.query.has_subplan_choices() || !may_run_often() || !rel.has_only_plain_scans() {
        return Vec::new();
    }
    let hashed_filter = |filter: Clause| {
        let (mut forms, mut saving) = (Vec::new(), 0.0);
        for choice in filter.subplan_choices() {
            if let [plain, hashed] = choice[..]
                && hashed.is_hashed
                && hashed.startup_cost <= MAX_RUNS_TO_PAY_OFF * plain.cost_per_run
            {
                saving += plain.cost_per_run - hashed.cost_per_run - hashed.startup_cost / rel.tuples();
                forms.push(hashed);
            }
        }
        (saving > 0.0).then(|| HashedFilter {
            filter,
            forms,
            cost: (filter.cost(rel.query) - saving).max(Clause::operator_cost()),
        })
    };
    rel.filters().into_iter().filter(|filter| !filter.is_tested_once()).filter_map(hashed_filter).collect()
}

/// The hashed forms that pay once all paths are costed. A filter of a joined table runs at least once for each of its rows
/// that is in the result, so the form is chosen by that number.
pub fn hashed_for_result(level: &Level) -> Vec<SubplanForm> {
    let Some(joins) = level.joins().filter(|_| !level.query.may_stop_early()) else { return Vec::new() };
    let mut hashed = Vec::new();
    for rel in level.query.base_rels() {
        let runs = joins.result_rows().min(rel.tuples());
        let cost = |form: &SubplanForm| form.startup_cost + runs * form.cost_per_run;
        let cheapest = |forms: Vec<SubplanForm>| forms.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)));
        hashed.extend(
            rel.filters()
                .into_iter()
                .flat_map(Clause::subplan_choices)
                .filter_map(cheapest)
                .filter(|form| form.is_hashed),
        );
    }
    hashed
}
