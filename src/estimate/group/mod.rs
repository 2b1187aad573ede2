//! Estimates a GROUP BY or DISTINCT: its groups, and those that pass its HAVING.
//!
//! [`estimate`] has the order of the steps. For `GROUP BY customer_id HAVING count(*) > 500` they are:
//!
//! | File | Step |
//! |---|---|
//! | `determined` | Keys that others determine are dropped. |
//! | `sampled` | The keys are read from a sample of the rows that pass the filters and the joins. |
//! | `count` | Their distinct combinations give the number of groups. |
//! | `simulation` | Some groups are made up that stand for all, each with a size and with sampled rows. |
//! | `having` | The HAVING is run on those. |
//!
//! `window` sizes partitions in the same way.

pub mod count;
mod determined;
pub mod having;
pub mod sampled;
pub mod simulation;
pub mod window;

pub use having::Groups;

use super::context::Trace;
use super::level::{Level, Levels};
use super::recall::{FeedbackLookup, Recall};
use super::scan::Input;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Grouping, Rel, Stage};
use rowcast_core::feedback::Question;
use rowcast_core::{Estimate, Method, RowEstimate, Uncertainty, distinct, whole_rows};
use std::rc::Rc;

pub struct GroupEstimate {
    pub stock_groups: f64,
    /// The groups before the HAVING, by which the executor sizes its hash table.
    pub groups: RowEstimate,
    /// The groups that pass the HAVING.
    pub rows: RowEstimate,
    /// False if these are the planner's own figures.
    pub is_corrected: bool,
    pub trace: Trace<GroupNote>,
    pub feedback_lookup: Option<Rc<FeedbackLookup>>,
}

/// The steps that an estimate of groups can take. `explain` puts them into words.
#[derive(Clone)]
pub enum GroupNote {
    /// A filter gives this key one value.
    Fixed(Expr),
    /// The other keys determine these.
    Redundant(Vec<Expr>),
    /// The keys that come from one relation have this many combinations.
    Keys(Vec<Expr>, RowEstimate),
    /// Columns of this table determine all keys, and have only this many combinations.
    Determined(Rel, f64),
    /// An earlier join that has all keys has only this many rows.
    WithinJoin(f64),
    Having(Input),
    /// The HAVING could not be run on simulated groups.
    HavingGuessed,
    /// The input is small or consists of groups itself, or there are grouping sets.
    Stock,
}

/// Estimates a grouping before the planner makes its paths, once the level's joins are planned. `None` if it has none whose
/// costs could then follow the estimate.
pub fn estimate_ahead(levels: &Levels, level: &Level) -> Option<(Grouping, GroupEstimate)> {
    let (query, (stage, grouping), rows) = (level.query, first_grouping(level)?, level.joined_rows()?);
    let having = if stage == Stage::Groups { query.group_filters() } else { Vec::new() };
    let planned = whole_rows(query.stock_groups(&grouping.keys, rows) * query.stock_group_selectivity(&having).get());
    let estimate = estimate(levels, level, stage, &grouping, [rows, planned]);
    Some((grouping, estimate))
}

/// The GROUP BY or DISTINCT that reads the rows of the level's joins.
pub fn first_grouping(level: &Level) -> Option<(Stage, Grouping)> {
    let query = level.query;
    let found = match query.group_by() {
        _ if level.bound().is_some() => None,
        Some(grouping) => Some((Stage::Groups, grouping)),
        None if [Stage::Groups, Stage::Windows, Stage::Expansion].into_iter().any(|it| query.has_stage(it)) => None,
        None => query.distinct_on().map(|grouping| (Stage::Distinct, grouping)),
    };
    found.filter(|(_, grouping)| !grouping.has_sets)
}

/// Estimates a grouping of so many `input_rows`, of which Postgres expects `planned` to come out.
pub fn estimate(
    levels: &Levels,
    level: &Level,
    stage: Stage,
    grouping: &Grouping,
    [input_rows, planned]: [f64; 2],
) -> GroupEstimate {
    let (query, trace) = (level.query, level.scans.context.trace());
    let stock = Estimate::new(planned, Uncertainty::UNIFORMITY, Method::Uniform);
    let mut estimate = GroupEstimate {
        stock_groups: planned,
        groups: stock,
        rows: stock,
        is_corrected: false,
        trace,
        feedback_lookup: None,
    };
    if level.bound().is_some() {
        estimate.trace.note(|| GroupNote::Stock);
        return estimate;
    }
    // DISTINCT after GROUP BY sees groups, not rows.
    let sees_groups = stage == Stage::Distinct && query.aggregates();
    if input_rows < count::MIN_ROWS as f64 || grouping.has_sets || sees_groups {
        estimate.trace.note(|| GroupNote::Stock);
    } else {
        estimate = by_samples(levels, level, &grouping.keys, input_estimate(level, input_rows), estimate);
    }
    let has_having = stage == Stage::Groups && query.filters_groups();
    if !grouping.has_sets && !sees_groups && !has_having {
        estimate = within_joins(level, &grouping.keys, estimate);
    }
    let Some(recall) = Recall::of(&level.scans.context) else { return estimate };
    let prior = estimate.rows.with_value(whole_rows(estimate.rows.value));
    let lookup = recall.feedback_lookup(Question::new(recall.of_stage(query, stage), prior), None);
    level.feedback_lookups.set(Some(stage), Rc::clone(&lookup));
    if let Some(recalled) = lookup.recalled {
        if has_having {
            // Nothing has counted the groups that the HAVING removes.
            estimate.stock_groups = query.stock_groups(&grouping.keys, input_rows);
            let groups = if estimate.is_corrected { estimate.groups.value } else { estimate.stock_groups };
            estimate.groups = estimate.groups.with_value(groups.max(recalled.rows.value));
        } else {
            estimate.groups = recalled.rows;
        }
        (estimate.rows, estimate.is_corrected) = (recalled.rows, true);
    }
    GroupEstimate { feedback_lookup: Some(lookup), ..estimate }
}

/// Improves on the planner's own `estimate`.
fn by_samples(
    levels: &Levels,
    level: &Level,
    keys: &[Expr],
    input: RowEstimate,
    estimate: GroupEstimate,
) -> GroupEstimate {
    let (query, trace) = (level.query, &estimate.trace);
    let filters = if query.aggregates() { query.group_filters() } else { Vec::new() };
    let (counted, stock) =
        (count::count_groups(levels, level, keys, input, trace), count::by_statistics(level, keys, input.value));
    let groups = counted.unwrap_or(stock);
    let having = having::passing_groups(levels, level, keys, groups.value, &filters);
    let rows = match having {
        Some(having) => {
            trace.note(|| GroupNote::Having(having));
            having.rows
        }
        None if filters.is_empty() => groups,
        None => {
            trace.note(|| GroupNote::HavingGuessed);
            groups.times(Estimate::guess(query.stock_group_selectivity(&filters)))
        }
    };
    if counted.is_none() && having.is_none() {
        return GroupEstimate { groups, rows: rows.with_value(estimate.rows.value), ..estimate };
    }
    level.result.set(having);
    GroupEstimate { stock_groups: stock.value, groups, rows, is_corrected: true, ..estimate }
}

/// There are no more groups than any join has rows that reads all of the keys. Postgres goes only by the last join.
fn within_joins(level: &Level, keys: &[Expr], estimate: GroupEstimate) -> GroupEstimate {
    let rels: Option<Vec<Rel>> =
        keys.iter().map(|key| level.query.rel(key.only_relation()?).filter(|it| !it.is_on_a_right_side())).collect();
    // A full join adds rows to both sides, and the rows of a lateral one are those of a single call.
    let most = rels
        .zip(level.joins().filter(|_| !level.query.has_full_join() && !level.query.has_lateral_references()))
        .and_then(|(rels, joins)| joins.fewest_rows_with(&rels.into_iter().map(Rel::id).collect::<Vec<_>>()));
    let Some(most) = most.filter(|most| distinct::corrects_statistics(estimate.rows.value, whole_rows(most.value)))
    else {
        return estimate;
    };
    estimate.trace.note(|| GroupNote::WithinJoin(most.value));
    GroupEstimate { groups: most, rows: most, is_corrected: true, ..estimate }
}

/// The `rows` that the planner groups, with the uncertainty of the scan or the join that gives them.
fn input_estimate(level: &Level, rows: f64) -> RowEstimate {
    let known = match (level.joins(), &level.query.base_rels()[..]) {
        (Some(joins), _) => joins.result(),
        (None, [only]) => Some(level.scans.rows(*only)),
        (None, _) => None,
    };
    known.unwrap_or(Estimate::new(rows, Uncertainty::JOIN_INDEPENDENCE, Method::Default)).with_value(rows)
}
