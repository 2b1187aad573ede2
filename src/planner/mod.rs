//! What the hooks do: translate clauses, ask the core, and apply the answer.

mod apply;
mod derived;
mod index_cost;
mod join;
mod reasoning;
mod reorder;
mod report;
mod run;
mod scan;
mod translate;

pub use index_cost::IndexShares;
pub use report::recording;
pub use run::{Purpose, abandon_runs, begin_run, end_run, has_run};

use crate::pg::ColumnNumber;
use crate::pg::planning::{Grouping, IndexPath, JoinStep, Query, Rel, SyntheticStatistics};
use run::{estimating, observing};

pub fn relation_opened(rel: Rel) {
    if run::is_waiting() && rel.is_sole_lookup() {
        run::leave_to_postgres();
    } else if run::is_estimating() {
        rel.intercept_index_costs();
    }
}

pub fn index_shares(path: IndexPath) -> Option<IndexShares> {
    estimating(path.index.rel.query, |level| index_cost::shares(level, path))?
}

pub fn scan_paths_made(rel: Rel) {
    estimating(rel.query, |level| apply::finish_scan(level, rel));
    observing(rel.query, |level| report::record(level, rel));
}

pub fn join_paths_made(step: JoinStep) {
    estimating(step.join.query, |level| join::finish_step(level, step));
    observing(step.join.query, |level| report::record(level, step.join));
}

pub fn derived_statistics(rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
    estimating(rel.query, |level| derived::statistics(level, rel, column))?
}

pub fn groups_made(grouping: &Grouping, input: Rel, output: Rel) {
    estimating(input.query, |level| derived::correct_groups(level, grouping, input, output));
}

pub fn level_planned(query: Query) {
    if query.has_alternative_subplans() {
        estimating(query, apply::count_subplan_runs);
    }
}
