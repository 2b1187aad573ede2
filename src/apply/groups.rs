//! Has the planner cost a grouping for the estimated number of groups, and writes its rows.
//!
//! No hook lies between the last join and the grouping. But the first thing that the planner does there is to ask for a key's
//! statistics. From then until the paths are made, it gets statistics and sizes from which its own formula finds the estimate. That
//! reaches hashing and sorting, `DISTINCT`, and the partial groups of parallel workers alike.

use crate::estimate::group::{self, GroupEstimate};
use crate::estimate::level::{CostNote, Level, Levels};
use crate::estimate::pipeline;
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Grouping, Profile, Query, Rel, RelSet, Stage, SyntheticStatistics};
use crate::pg::writing::{self, GroupedSizes};
use rowcast_core::{Memo, cost};
use std::cell::{Cell, RefCell};

#[derive(Default)]
pub struct Groupings {
    /// The levels whose grouping has been asked about, or has been made.
    met: Memo<Query, ()>,
    ahead: RefCell<Option<Ahead>>,
    /// The column that has as many distinct values as there are groups, until the paths are made.
    raised: Cell<Option<(Rel, ColumnNumber, SyntheticStatistics)>>,
}

/// The estimate for the grouping whose paths are being made.
struct Ahead {
    query: Query,
    estimate: GroupEstimate,
    /// `None` if Postgres's figure stands.
    sizes: Option<GroupedSizes>,
}

impl Groupings {
    /// The statistics that the planner gets for this column, if it asks for them to count groups.
    pub fn statistics(&self, levels: &Levels, rel: Rel, number: ColumnNumber) -> Option<SyntheticStatistics> {
        if !rel.query.are_joins_planned() || rel.parent().is_some() || pipeline::is_left_to_wrapper(rel.query) {
            return None;
        }
        if self.met.get(&rel.query).is_none() {
            self.met.set(rel.query, ());
            // The planner also looks into subqueries that it has finished, and those have nothing to put here.
            if let Some((grouping, estimate)) = group::estimate_ahead(levels, &levels.of(rel.query)) {
                let sizes = self.steer(rel, &grouping, &estimate, levels.of(rel.query).joined_rows()?);
                self.ahead.replace(Some(Ahead { query: rel.query, estimate, sizes }));
            }
        }
        self.raised.get().filter(|it| (it.0, it.1) == (rel, number)).map(|it| it.2)
    }

    /// Makes Postgres's formula give the estimate for so many input `rows`, or leaves all as it was. The planner has asked about a
    /// column of `rel`, and so is sure to count that relation's keys.
    fn steer(&self, rel: Rel, grouping: &Grouping, estimate: &GroupEstimate, rows: f64) -> Option<GroupedSizes> {
        let is_far_off = |groups: f64| cost::needs_new_paths(estimate.groups.value, groups);
        if !estimate.is_corrected || !is_far_off(estimate.stock_groups) {
            return None;
        }
        // Postgres counts two groups for each Boolean key without asking.
        let (booleans, keys): (Vec<Expr>, Vec<Expr>) = grouping.keys.iter().partition(|key| key.is_boolean());
        let groups = (estimate.groups.value / 2f64.powi(booleans.len() as i32)).max(1.0);
        let sizes = GroupedSizes::new(rel, rel.query.base_rels().into_iter().filter(|&other| other != rel), groups);
        let is_missed = || is_far_off(rel.query.stock_groups(&grouping.keys, rows));
        if is_missed() {
            // The earlier keys keep their own numbers, by which a sort of rows that are in their order is costed.
            let last = keys.iter().filter_map(|key| key.columns()).flatten().rfind(|it| it.relation == rel.id());
            let with_all_groups =
                |it: Column| SyntheticStatistics::new(Profile::with_distinct(groups), it.type_oid, it.collation);
            self.raised.set(last.map(|column| (rel, column.number, with_all_groups(column))));
        }
        // Keys that a join makes equal, and CREATE STATISTICS, can overrule all this.
        if is_missed() {
            self.raised.take();
            sizes.restore();
            return None;
        }
        Some(sizes)
    }

    /// Call when the paths of a GROUP BY or DISTINCT are made.
    pub fn finish(
        &self,
        levels: &Levels,
        level: &Level,
        (stage, grouping): (Stage, &Grouping),
        [input, output]: [Rel; 2],
    ) -> Option<GroupEstimate> {
        self.met.set(level.query, ());
        self.raised.take();
        let estimate = match self.ahead.take().filter(|it| it.query == level.query) {
            Some(Ahead { estimate, sizes, .. }) => {
                sizes.into_iter().for_each(GroupedSizes::restore);
                estimate
            }
            None => group::estimate(levels, level, stage, grouping, [input.path_rows()?, output.path_rows()?]),
        };
        let groups = estimate.groups.value;
        let surcharge = cost::hash_table_surcharge(input.rows(), groups);
        let is_large =
            stage == Stage::Groups && surcharge > 0.0 && level.corrects_costs() && !estimate.groups.is_guess();
        if is_large && writing::prefer_ordered_groups(input, output, groups, surcharge) {
            level.costs.note(|| (RelSet::new(), CostNote::LargeHashTable));
        }
        if estimate.is_corrected {
            writing::set_groups(output, groups, estimate.rows.value);
        }
        Some(estimate)
    }
}
