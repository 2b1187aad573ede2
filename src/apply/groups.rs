//! Has the planner cost a grouping for the estimated number of groups, and writes its rows.
//!
//! No hook lies between the last join and the grouping. But the first thing that the planner does there is to ask for a key's
//! statistics. From then until the paths are made, it gets statistics and sizes from which its own formula finds the estimate. That
//! reaches hashing and sorting, `DISTINCT`, and the partial groups of parallel workers alike.

use crate::estimate::group::{self, GroupEstimate};
use crate::estimate::level::{CostNote, Level, Levels};
use crate::estimate::pipeline;
use crate::pg::ColumnNumber;
use crate::pg::planning::{Grouping, Profile, Query, Rel, RelSet, Stage, SyntheticStatistics};
use crate::pg::writing::{self, GroupedSizes};
use rowcast_core::{Memo, cost};
use std::cell::RefCell;

#[derive(Default)]
pub struct Groupings {
    /// The levels whose grouping has been asked about, or has been made.
    met: Memo<Query, ()>,
    ahead: RefCell<Option<Ahead>>,
}

/// The estimate for the grouping whose paths are being made.
struct Ahead {
    estimate: GroupEstimate,
    /// The relation whose keys get all groups, and how many each of its columns then has.
    counted: (Rel, f64),
    /// `None` if Postgres's figure is close enough.
    sizes: Option<GroupedSizes>,
}

impl Groupings {
    /// The statistics that the planner gets for this column, if it asks for them to count groups.
    pub fn statistics(&self, levels: &Levels, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
        if !rel.query.are_joins_planned() || rel.parent().is_some() || pipeline::is_left_to_wrapper(rel.query) {
            return None;
        }
        if self.met.get(&rel.query).is_none() {
            self.met.set(rel.query, ());
            // The planner also looks into subqueries that it has finished, and those have nothing to put here.
            if let Some(ahead) = Ahead::of(levels, rel) {
                self.ahead.replace(Some(ahead));
            }
        }
        let (counted, distinct) = self.ahead.borrow().as_ref().filter(|it| it.sizes.is_some())?.counted;
        let (type_oid, collation) = rel.column_type(column).filter(|_| rel == counted)?;
        Some(SyntheticStatistics::new(Profile::with_distinct(distinct), type_oid, collation))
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
        let estimate = match self.ahead.take().filter(|it| it.counted.0.query == level.query) {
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

impl Ahead {
    /// The planner has asked about a column of `rel`, and so is sure to count that relation's keys.
    fn of(levels: &Levels, rel: Rel) -> Option<Self> {
        let (grouping, estimate) = group::estimate_ahead(levels, &levels.of(rel.query))?;
        let is_far_off = estimate.is_corrected && cost::needs_new_paths(estimate.groups.value, estimate.stock_groups);
        // Postgres counts two groups for each Boolean key without asking.
        let booleans = grouping.keys.iter().filter(|key| key.is_boolean()).count();
        let groups = (estimate.groups.value / 2f64.powi(booleans as i32)).max(1.0);
        let others = rel.query.base_rels().into_iter().filter(|&other| other != rel);
        Some(Self {
            estimate,
            counted: (rel, groups),
            sizes: is_far_off.then(|| GroupedSizes::new(rel, others, groups)),
        })
    }
}
