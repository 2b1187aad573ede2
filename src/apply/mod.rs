//! The only code that writes to the planner: rows, selectivities, costs, and the order of filters.
//!
//! Postgres has no hook for row counts. So each method here runs just after the planner has made its own figure, asks
//! `estimate` for a better one, and writes that wherever the planner will read it from.

mod costs;
mod filter_order;
mod index_costs;
mod joins;
mod recounts;
mod results;
mod scans;
mod spared;
mod subplans;
mod walks;

pub use filter_order::FilterOrder;
pub use recounts::{forget_recounts, may_have_recounts};
pub use spared::Spared;

use crate::estimate::context::Shared;
use crate::estimate::derived::Derived;
use crate::estimate::generic::{self, Dependence};
use crate::estimate::join::JoinEstimate;
use crate::estimate::level::{Level, Levels};
use crate::estimate::memo::Memo;
use crate::estimate::scan::RelSize;
use crate::pg::planning::{Grouping, IndexPath, JoinStep, Query, Rel, Stage, SyntheticStatistics};
use crate::pg::{ColumnNumber, writing};
use std::rc::Rc;

/// For one call of the planner.
pub struct Corrections {
    levels: Rc<Levels>,
    derived: Derived,
    sized_levels: Memo<Query, scans::SizedLevel>,
}

/// What was done to a scan or a join, for `explain`.
pub struct Applied<Estimate> {
    pub level: Rc<Level>,
    pub estimate: Estimate,
    pub filter_order: Option<FilterOrder>,
}

impl Corrections {
    pub fn new(shared: Shared) -> Self {
        let levels = Rc::new(Levels::new(shared));
        Self { derived: Derived::new(&levels), levels, sized_levels: Memo::default() }
    }

    /// Sizes the relation's level, unless that is done.
    pub fn spared_around(&self, rel: Rel) -> Spared {
        self.sized_level(rel).1.spared
    }

    /// The path that the index's own cost estimator should see in the place of this one.
    pub fn index_path_to_cost(&self, path: IndexPath) -> Option<IndexPath> {
        let (level, _) = self.sized_level(path.index.rel);
        index_costs::shares(&level, path).map(|shares| writing::with_shares(path, &shares))
    }

    pub fn derived_statistics(&self, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
        self.derived.statistics(rel, column)
    }

    /// Call when all paths of a relation are made. `None` if it is left as it is.
    pub fn finish_scan(&self, rel: Rel) -> Option<Applied<Rc<RelSize>>> {
        let (level, sized) = self.sized_level(rel);
        let estimate = level.scans.size(rel.id()).filter(|_| !rel.is_empty())?;
        let filter_order = (!rel.is_left_alone()).then(|| scans::correct_paths(&level, sized, &estimate)).flatten();
        Some(Applied { level, estimate, filter_order })
    }

    /// Call when the paths of one step of the join search are made. `None` if it is left as it is. The join of a short
    /// level has no estimate of rowcast's either, but there is a reason to give for that.
    pub fn finish_join(&self, step: JoinStep) -> Option<Applied<Option<Rc<JoinEstimate>>>> {
        let level = self.levels.of(step.join.query);
        if level.bound().is_some() {
            walks::keep_within_bound(&level, step.join);
            return Some(Applied { level, estimate: None, filter_order: None });
        }
        let estimate = Some(joins::size_join(level.joins()?, step));
        walks::correct_join(&level, step.join);
        let filter_order = filter_order::order_join_filters(&level, step);
        Some(Applied { level, estimate, filter_order })
    }

    /// Call when the paths of a GROUP BY or DISTINCT are made.
    pub fn finish_grouping(&self, stage: Stage, grouping: &Grouping, input: Rel, output: Rel) {
        if scans::is_left_to_wrapper(input.query) {
            return;
        }
        if let Some(size) = self.derived.size_of_grouping(grouping, input) {
            results::size_groups(size, [input, output], stage);
        }
        if let Some(size) = self.derived.taught_groups(stage, grouping, [input, output]) {
            results::size_groups(size, [input, output], stage);
        }
    }

    /// Call when the paths of a level's windows are made.
    pub fn finish_windows(&self, windows: Rel) {
        walks::charge_windows(windows.query, windows);
        results::size_windows(&self.derived, &self.levels.of(windows.query), windows);
    }

    /// Call with the final relation of a level that is a set operation, or selects a function that returns a set.
    pub fn finish_result(&self, result: Rel) {
        results::size_result(&self.levels.of(result.query), result);
        if let Some((rows, before)) = self.derived.taught_result(result).zip(result.path_rows()) {
            writing::scale_paths(result, rows / before.max(1.0));
        }
    }

    pub fn levels(&self) -> &Levels {
        &self.levels
    }

    /// The statistics of a table's column, if its number of distinct values was corrected.
    pub fn recounted_statistics(&self, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
        Some(self.levels.of(rel.query).scans.known_recount(rel, column)?.statistics)
    }

    /// Call with a level's final relation, if the plan may be cached. `None` if it serves any values.
    pub fn dependence_on_values(&self, result: Rel) -> Option<Dependence> {
        generic::dependence(&self.levels.of(result.query).scans.context, result)
    }

    /// Call when all paths of a level are costed.
    pub fn choose_subplans(&self, query: Query) {
        subplans::choose_forms(&self.levels.of(query));
    }

    /// Sizes all relations of a level when the first one's paths are made, as the cost of each depends on the others' sizes.
    fn sized_level(&self, current: Rel) -> (Rc<Level>, scans::SizedLevel) {
        let level = self.levels.of(current.query);
        let sized = self.sized_levels.get_or_make(level.query, || {
            // If sizing is abandoned halfway, it must not be done again on top of what it has written.
            self.sized_levels.set(level.query, scans::SizedLevel::default());
            scans::size_level(&self.levels, &self.derived, &level, current)
        });
        (level, sized)
    }
}
