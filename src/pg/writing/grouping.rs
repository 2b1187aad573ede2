//! The ways to group rows, costed again for another number of groups.

use crate::pg::list::make_list;
use crate::pg::planning::Rel;
use pgrx::pg_sys::AggSplit::AGGSPLIT_SIMPLE;
use pgrx::pg_sys::{self, AggPath, AggStrategy, NodeTag, Path};
use rowcast_core::whole_rows;

/// Makes the aggregations of a plain `GROUP BY` again, and offers both hashing and sorting, one of which the planner may have
/// dropped. Those that are split between workers or partitions stay as they are.
pub fn regroup(input: Rel, output: Rel, groups: f64) {
    let Some(grouper) = Grouper::of(input, output, groups) else { return };
    let (root, level, keys) = (input.query.root, input.query.raw(), grouper.keys);
    let (plain, others): (Vec<_>, Vec<_>) =
        output.serial_paths().map(|path| &raw mut *path).partition(|&it| is_plain(it));
    output.raw().pathlist = make_list(others);
    // SAFETY: each cast follows the tag, and the new paths are made as the planner makes its own.
    unsafe {
        let offer = |below, strategy, keys| pg_sys::add_path(output.rel, grouper.path(below, strategy, keys));
        for path in plain.into_iter().map(|path| *path.cast::<AggPath>()) {
            offer(path.subpath, path.aggstrategy, path.groupClause);
        }
        let cheapest = input.raw().cheapest_total_path;
        if level.numOrderedAggs == 0 && pg_sys::grouping_is_hashable(keys) {
            offer(cheapest, AggStrategy::AGG_HASHED, keys);
        }
        if pg_sys::grouping_is_sortable(keys)
            && !pg_sys::pathkeys_contained_in(level.group_pathkeys, (*cheapest).pathkeys)
        {
            let sorted = pg_sys::create_sort_path(root, output.rel, cheapest, level.group_pathkeys, -1.0);
            offer(sorted.cast(), AggStrategy::AGG_SORTED, keys);
        }
    }
}

/// Offers to group each input that is in order already, at a discount of so many times `cpu_tuple_cost`. That ranks it as charging
/// every hash table and sort would, those of parallel workers included. Says whether there was such an input.
pub fn prefer_ordered_groups(input: Rel, output: Rel, groups: f64, discount: f64) -> bool {
    let Some(grouper) = Grouper::of(input, output, groups) else { return false };
    let order = input.query.raw().group_pathkeys;
    // SAFETY: the new paths are made as the planner makes its own.
    unsafe {
        let is_ordered = |path: &&mut Path| !order.is_null() && pg_sys::pathkeys_contained_in(order, path.pathkeys);
        let offer = |below: &mut Path| {
            let path = &mut *grouper.path(below, AggStrategy::AGG_SORTED, grouper.keys);
            let least = (*input.raw().cheapest_total_path).total_cost.max(path.startup_cost);
            path.total_cost = (path.total_cost - discount * pg_sys::cpu_tuple_cost).max(least);
            pg_sys::add_path(output.rel, path);
        };
        input.serial_paths().filter(is_ordered).map(offer).count() > 0
    }
}

/// Makes aggregations like one that the planner has made.
struct Grouper {
    output: Rel,
    model: AggPath,
    keys: *mut pg_sys::List,
    costs: pg_sys::AggClauseCosts,
    groups: f64,
}

impl Grouper {
    /// `None` unless the level has a plain `GROUP BY`, and a path that makes all of it in one step.
    fn of(input: Rel, output: Rel, groups: f64) -> Option<Self> {
        #[cfg(feature = "pg15")]
        // SAFETY: a level has its query.
        let keys = unsafe { (*input.query.raw().parse).groupClause };
        #[cfg(not(feature = "pg15"))]
        let keys = input.query.raw().processed_groupClause;
        let first = output.serial_paths().map(|path| &raw mut *path).find(|&path| is_plain(path));
        let first = first.filter(|_| !keys.is_null() && !input.raw().cheapest_total_path.is_null())?;
        let mut costs = pg_sys::AggClauseCosts::default();
        // SAFETY: the cast follows the tag.
        unsafe {
            crate::pg::missing::get_agg_clause_costs(input.query.root, AGGSPLIT_SIMPLE, &mut costs);
            Some(Self { output, model: *first.cast::<AggPath>(), keys, costs, groups: whole_rows(groups) })
        }
    }

    unsafe fn path(&self, below: *mut Path, strategy: AggStrategy::Type, keys: *mut pg_sys::List) -> *mut Path {
        let Self { output, model, costs, groups, .. } = self;
        let (root, target) = (output.query.root, model.path.pathtarget);
        unsafe {
            pg_sys::create_agg_path(
                root,
                output.rel,
                below,
                target,
                strategy,
                AGGSPLIT_SIMPLE,
                keys,
                model.qual,
                costs,
                *groups,
            )
            .cast()
        }
    }
}

fn is_plain(path: *mut Path) -> bool {
    // SAFETY: a valid path, and the cast follows its tag.
    unsafe { (*path).type_ == NodeTag::T_AggPath && (*path.cast::<AggPath>()).aggsplit == AGGSPLIT_SIMPLE }
}

/// Gives each path of a grouping the `rows` that pass its HAVING, and the number of `groups` by which the executor sizes its
/// hash table.
pub fn set_groups(output: Rel, groups: f64, rows: f64) {
    super::scale_paths(output, whole_rows(rows) / output.path_rows().unwrap_or(1.0).max(1.0));
    for path in output.serial_paths() {
        path.rows = whole_rows(rows);
        if path.type_ == NodeTag::T_AggPath {
            // SAFETY: the tag says so.
            unsafe { (*(&raw mut *path).cast::<AggPath>()).numGroups = whole_rows(groups) };
        }
    }
}
