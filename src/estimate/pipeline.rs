//! The order in which a query level is estimated.
//!
//! The planner calls its hooks as it goes, so the pipeline has a function for each point at which it has made figures of its own:
//!
//! | When the planner has | Function | Returns |
//! |---|---|---|
//! | sized the level's relations | [`relations`] | the rows of each |
//! | been given those rows | [`join_pairs`] | the selectivity of each two relations that an equality links |
//! | made the paths of a join | [`super::join::step::estimate_step`] | the rows of that set of relations |
//! | come to a GROUP BY or DISTINCT | [`group::estimate_ahead`] before its paths, or else [`group::estimate`] | its groups |
//! | made those of its windows | [`windows`] | the rows that they keep |
//! | made its final paths | [`result`] | the rows of a recursion, a set operation, or a function in the select list |
//!
//! The pairs are a step of their own, since their prior comes from Postgres's estimators, which read each relation's size
//! from the planner.

use super::bound::Bound;
use super::join::Joins;
use super::level::{Level, Levels};
use super::recall::Recall;
use super::scan::{Input, RelSize, distinct};
use super::subquery::{self, init_plan, outer_rows};
use super::{group, stakes};
use crate::pg::planning::{Query, Rel, Stage};
use rowcast_core::feedback::Question;
use rowcast_core::stakes::Stakes;
use rowcast_core::{Estimate, Method, Uncertainty, whole_rows};
use std::rc::Rc;

/// A wrapper costs the LIMIT that it would send to its server by its own row count. With a higher count of ours, fetching
/// all rows and stopping early would look cheaper than that. So such a level keeps all of Postgres's estimates.
pub fn is_left_to_wrapper(query: Query) -> bool {
    query.may_send_limit_abroad()
}

/// Sizes `rels`, which are those in the level's FROM. Each comes after its partitions or branches.
pub fn relations(levels: &Levels, level: &Level, rels: &[Rel]) -> Vec<Rc<RelSize>> {
    let bound = level.bound.get_or_init(|| bound_work(levels, level, rels)).as_ref();
    let budget = level.scans.context.budget();
    if budget.follows_stakes() {
        let of_bound = |bound: &Bound| Stakes::of_rows(bound.work.rows_read);
        let is_all_bounded = |bound: &&Bound| rels.iter().all(|rel| bounds_all(bound, &rel.leaves()));
        let find = || bound.filter(is_all_bounded).map_or_else(|| stakes::of_level(level, rels), of_bound);
        budget.grant(*level.stakes.get_or_init(find), rels.len());
    }
    if bound.is_none() {
        distinct::correct_keys(&level.scans, rels, level.lookup_keys());
    }
    if level.query.parent().is_some() {
        outer_rows::weigh_values(levels, level, rels);
    }
    let size = |&rel: &Rel| {
        let input =
            (bound.is_none() && rel.table().is_none()).then(|| subquery::input(levels, level, rel, rels.len() > 1));
        level.scans.estimate(rel, input.flatten(), bound)
    };
    rels.iter().flat_map(size).collect()
}

/// `None` if the level is short, or its joins are left to Postgres.
pub fn join_pairs<'a>(level: &'a Level, rels: &[Rel]) -> Option<&'a Joins> {
    let joins = level.bound().is_none().then(|| Joins::new(&level.scans, rels))??;
    Some(level.joins.get_or_init(|| joins))
}

/// The rows that are left if a window stops at some rank. `windows` is the relation above them.
pub fn windows(levels: &Levels, windows: Rel) -> Option<f64> {
    let (level, rows) = (levels.of(windows.query), windows.path_rows()?);
    let limits = windows.window_paths().first()?.rank_limits();
    let inputs = limits.iter().filter_map(|limit| group::window::rows_within_rank(levels, &level, limit, rows));
    let input = inputs.min_by(|a, b| a.rows.value.total_cmp(&b.rows.value))?;
    level.result.set(Some(input));
    Some(input.rows.value)
}

/// The rows of the final relation of a level that is a set operation, or selects a function that returns a set. `None` if
/// its rows stand.
pub fn result(levels: &Levels, result: Rel) -> Option<f64> {
    let level = levels.of(result.query);
    let own = if level.query.is_recursive() { level.result.get() } else { subquery::selected_elements(&level) };
    own.inspect(|&input| level.result.set(Some(input)));
    let rows = own.map(|input| input.rows.value);
    result_with_feedback(&level, rows.map(whole_rows).or(result.path_rows())?).or(rows)
}

/// Unless all tables of the level are bounded as they are, it is tried again with the values that its filters take from
/// InitPlans. A statement that has read too many buffers in an earlier run is never short.
fn bound_work(levels: &Levels, level: &Level, rels: &[Rel]) -> Option<Bound> {
    let find = || Bound::find(&level.scans.context, rels, &|subquery| levels.max_result_rows(subquery));
    let find_values = || init_plan::find_values(levels, level, rels);
    let first = find();
    // Earlier runs can add nothing to a bound that indexes have counted in full.
    let is_certain = !level.query.has_other_levels() && first.as_ref().is_some_and(|bound| bound.is_counted(rels));
    let history = levels.feedback_context().filter(|_| !is_certain).and_then(|context| context.history());
    if history.is_some_and(|history| history.has_run_large()) {
        find_values();
        return None;
    }
    if first.as_ref().is_some_and(|bound| bounds_all(bound, rels)) || !find_values() { first } else { find() }
}

fn bounds_all(bound: &Bound, rels: &[Rel]) -> bool {
    rels.iter().all(|&rel| rel.table().is_none() || bound.scan_of(rel).is_some())
}

/// Only a whole statement is looked up here. A subquery's rows are learned of by the relation that reads it.
#[inline(never)]
fn result_with_feedback(level: &Level, rows: f64) -> Option<f64> {
    let (query, context) = (level.query, &level.scans.context);
    let calls_users_function = || query.makeup_of(Stage::Expansion).iter().any(|call| call.expr.calls_users_function());
    if query.parent().is_some()
        || query.has_stage(Stage::Limit)
        || !context.feedback_context()?.has_lookups() && !calls_users_function()
    {
        return None;
    }
    let prior = match level.result.get() {
        Some(Input { rows: estimate, .. }) => estimate.with_value(rows),
        None if query.has_stage(Stage::Expansion) => Estimate::guess(rows),
        None => Estimate::new(rows, Uncertainty::UNIFORMITY, Method::Uniform),
    };
    let recall = Recall::of(context)?;
    let lookup = recall.feedback_lookup(Question::new(recall.of_level(query), prior), None);
    level.feedback_lookups.set(None, Rc::clone(&lookup));
    lookup.recalled.map(|recalled| recalled.rows.value)
}
