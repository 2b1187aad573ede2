//! The only code that writes to the planner: rows, selectivities, costs, and the order of filters.
//!
//! Postgres has no hook for row counts. So each method here runs just after the planner has made its own figure, asks
//! `estimate` for a better one, and writes that wherever the planner will read it from.

mod groups;
mod joins;
mod limits;
mod scans;
mod skipped_hooks;

pub use skipped_hooks::SkippedHooks;

use crate::estimate::context::Shared;
use crate::estimate::cost::empty_input;
use crate::estimate::cost::filter_order::{self, FilterOrder};
use crate::estimate::cost::memoize::{self, LoopKeys};
use crate::estimate::cost::{index, search, subplans};
use crate::estimate::group::GroupEstimate;
use crate::estimate::join::JoinEstimate;
use crate::estimate::level::{CostNote, Level, Levels};
use crate::estimate::pipeline;
use crate::estimate::scan::{RelSize, distinct};
use crate::estimate::subquery::columns;
use crate::pg::ColumnNumber;
use crate::pg::nodes::Column;
use crate::pg::planning::{Grouping, IndexPath, JoinStep, Query, Rel, RelSet, Stage, SyntheticStatistics};
use crate::pg::writing;
use rowcast_core::{Memo, cost};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The corrections of one call of the planner.
pub struct Corrections {
    levels: Levels,
    groupings: groups::Groupings,
    sized_levels: Memo<Query, scans::SizedLevel>,
    /// Set while a step of the join search is repeated, with the statistics that the planner gets meanwhile.
    repeated_step: RefCell<Option<Vec<(Column, SyntheticStatistics)>>>,
    /// Set from when a level's tables are opened until their paths are made.
    wider_search: Cell<Option<(Query, writing::WiderSearch)>>,
}

/// What was done to a scan, a join or a grouping, for `explain`.
pub struct Applied<Estimate> {
    pub level: Rc<Level>,
    pub estimate: Estimate,
    pub filter_order: Option<FilterOrder>,
}

impl Corrections {
    pub fn new(shared: Shared) -> Self {
        Self {
            levels: Levels::new(shared),
            groupings: groups::Groupings::default(),
            sized_levels: Memo::default(),
            repeated_step: RefCell::default(),
            wider_search: Cell::default(),
        }
    }

    /// Call when the planner has opened a table.
    pub fn open_table(&self, rel: Rel) {
        let Some(relations) = search::wanted_limit(rel) else { return };
        let level = self.levels.of(rel.query);
        if level.corrects_costs() {
            self.end_wider_search(None);
            self.wider_search.set(Some((rel.query, writing::WiderSearch::new(relations))));
            level.costs.note(|| (RelSet::from_iter([rel.id()]), CostNote::WiderSearch { relations }));
        }
    }

    /// Puts the collapse limits back, unless they were raised for the level that is still being `opened`.
    #[inline]
    pub fn end_wider_search(&self, opened: Option<Query>) {
        self.wider_search.set(self.wider_search.take().filter(|(query, _)| Some(*query) == opened));
    }

    /// The statistics that the planner gets for this column. `None` leaves it with a table's own, or with none.
    pub fn statistics(&self, rel: Rel, number: ColumnNumber, is_table: bool) -> Option<SyntheticStatistics> {
        let of_groups = self.groupings.statistics(&self.levels, rel, number);
        if of_groups.is_some() || !is_table {
            return of_groups.or_else(|| columns::column_statistics(&self.levels, rel, number));
        }
        let is_it = |it: &&(Column, _)| (it.0.relation, it.0.number) == (rel.id(), number);
        let of_step = self.repeated_step.borrow().iter().flatten().find(is_it).map(|it| it.1);
        of_step.or_else(|| {
            Some(distinct::known_ndistinct_override(&self.levels.of(rel.query).scans, rel, number)?.statistics)
        })
    }

    /// Sizes all relations of a level when the first one's paths are made, as the cost of each depends on the others' sizes.
    /// A later call does nothing. `current` is that first relation. Returns the hooks that are then left with nothing to do.
    pub fn size_level(&self, current: Rel) -> SkippedHooks {
        let size = || {
            self.end_wider_search(None);
            // If sizing is abandoned halfway, it must not be done again on top of what it has written.
            self.sized_levels.set(current.query, scans::SizedLevel::default());
            scans::size_level(&self.levels, &self.levels.of(current.query), current)
        };
        self.sized_levels.get_or_make(current.query, size).skipped_hooks
    }

    /// The path that the index's own cost estimator should see in the place of this one.
    pub fn index_path_to_cost(&self, path: IndexPath) -> Option<IndexPath> {
        index::selectivities(&self.levels.of(path.index.rel.query), path)
            .map(|selectivities| writing::with_selectivities(path, &selectivities))
    }

    /// Call when all paths of a relation are made. `None` if it is left as it is.
    pub fn finish_scan(&self, rel: Rel) -> Option<Applied<Rc<RelSize>>> {
        let (level, sized) = (self.levels.of(rel.query), self.sized_levels.get(&rel.query)?);
        let estimate = level.scans.size(rel.id()).filter(|_| !rel.is_empty())?;
        let filter_order = (!rel.is_left_alone()).then(|| scans::correct_paths(&level, sized, &estimate)).flatten();
        Some(Applied { level, estimate, filter_order })
    }

    /// Call when the paths of one step of the join search are made. `None` if it is left as it is. The join of a short
    /// level has no estimate of rowcast's either, but there is a reason to give for that.
    pub fn finish_join(&self, step: JoinStep) -> Option<Applied<Option<Rc<JoinEstimate>>>> {
        if self.repeated_step.borrow().is_some() {
            return None;
        }
        let level = self.levels.of(step.join.query);
        if level.bound().is_some() {
            if level.corrects_costs() {
                limits::keep_within_bound(&level, step.join);
            }
            return Some(Applied { level, estimate: None, filter_order: None });
        }
        let estimate = Some(joins::size_join(level.joins()?, step));
        if level.corrects_costs() {
            let factor = empty_input::cost_factor(&level.scans, level.joins()?, step);
            if let Some(keys) = factor.is_none().then(|| memoize::loop_keys(&level, step)).flatten() {
                self.repeat_step(step, keys);
            }
            if factor.is_none() && self.avoid_large_hash_table(&level, step) {
                level.costs.note(|| (step.join.members(), CostNote::LargeHashTable));
            }
            limits::correct_join(&level, step.join);
            factor.inspect(|&factor| writing::scale_join_costs(step, factor));
        }
        let filter_order = filter_order::of_join(&level, step).inspect(|order| joins::order_filters(step, order));
        Some(Applied { level, estimate, filter_order })
    }

    /// Call when the paths of a GROUP BY or DISTINCT are made. `None` if it is left as it is.
    pub fn finish_grouping(
        &self,
        stage: Stage,
        grouping: &Grouping,
        [input, output]: [Rel; 2],
    ) -> Option<Applied<GroupEstimate>> {
        if pipeline::is_left_to_wrapper(input.query) {
            return None;
        }
        let level = self.levels.of(input.query);
        let estimate = self.groupings.finish(&self.levels, &level, (stage, grouping), [input, output])?;
        Some(Applied { level, estimate, filter_order: None })
    }

    /// Call when the paths of a level's windows are made.
    pub fn finish_windows(&self, windows: Rel) {
        if self.levels.of(windows.query).corrects_costs() {
            limits::charge_windows(windows.query, windows);
        }
        pipeline::windows(&self.levels, windows).inspect(|&rows| scale_to(windows, rows));
    }

    /// Call with the final relation of a level that is a set operation, or selects a function that returns a set.
    pub fn finish_result(&self, result: Rel) {
        pipeline::result(&self.levels, result).inspect(|&rows| scale_to(result, rows));
    }

    pub fn levels(&self) -> &Levels {
        &self.levels
    }

    /// Call when all paths of a level are costed.
    pub fn choose_subplans(&self, query: Query) {
        subplans::hashed_for_result(&self.levels.of(query)).into_iter().for_each(writing::waive_startup_cost);
    }

    /// Says whether a merge join has taken the place of the step's hash join.
    fn avoid_large_hash_table(&self, level: &Level, step: JoinStep) -> bool {
        let surcharge = cost::hash_join_surcharge(step.inputs[0].rows(), step.inputs[1].rows());
        if surcharge == 0.0 || !step.may_be_repeated() || level.scans.context.is_join_search_shared() {
            return false;
        }
        self.repeated_step.replace(Some(Vec::new()));
        let is_merged = writing::prefer_ordered_merge(step, surcharge);
        self.repeated_step.take();
        is_merged
    }

    /// Has the planner cost the step's caches of look-ups again, for the keys that they will see.
    fn repeat_step(&self, step: JoinStep, keys: LoopKeys) {
        match keys {
            LoopKeys::Distinct => {
                self.repeated_step.replace(Some(Vec::new()));
                writing::drop_memoize(step);
            }
            LoopKeys::Repeating(statistics) => {
                distinct::note_override();
                self.repeated_step.replace(Some(statistics));
                writing::remake_join_paths(step);
            }
        }
        self.repeated_step.take();
    }
}

fn scale_to(rel: Rel, rows: f64) {
    rel.path_rows().inspect(|before| writing::scale_paths(rel, rows / before.max(1.0)));
}
