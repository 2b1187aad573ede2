//! The ways to group rows, costed again for another number of groups.

use crate::pg::list::make_list;
use crate::pg::planning::Rel;
use pgrx::pg_sys::AggSplit::AGGSPLIT_SIMPLE;
use pgrx::pg_sys::{self, AggPath, AggStrategy, NodeTag, Path};
use rowcast_core::whole_rows;

/// Makes the aggregations of a plain `GROUP BY` again, and offers both hashing and sorting, one of which the planner may have
/// dropped. Those that are split between workers or partitions stay as they are.
pub fn regroup(input: Rel, output: Rel, groups: f64) {
    let (root, level) = (input.query.root, input.query.raw());
    #[cfg(feature = "pg15")]
    // SAFETY: a level has its query.
    let keys = unsafe { (*level.parse).groupClause };
    #[cfg(not(feature = "pg15"))]
    let keys = level.processed_groupClause;

    // SAFETY: each cast follows the tag, and the new paths are made as the planner makes its own.
    unsafe {
        let is_plain = |&path: &*mut Path| {
            (*path).type_ == NodeTag::T_AggPath && (*path.cast::<AggPath>()).aggsplit == AGGSPLIT_SIMPLE
        };
        let (plain, others): (Vec<_>, Vec<_>) = output.serial_paths().map(|path| &raw mut *path).partition(is_plain);
        let cheapest = input.raw().cheapest_total_path;
        let Some(first) = plain.first().filter(|_| !keys.is_null() && !cheapest.is_null()) else { return };
        let model = *first.cast::<AggPath>();
        output.raw().pathlist = make_list(others);

        let mut costs = pg_sys::AggClauseCosts::default();
        crate::pg::missing::get_agg_clause_costs(root, AGGSPLIT_SIMPLE, &mut costs);
        let offer = |below: *mut Path, strategy, keys| {
            let (target, filters, groups) = (model.path.pathtarget, model.qual, whole_rows(groups));
            let path = pg_sys::create_agg_path(
                root,
                output.rel,
                below,
                target,
                strategy,
                AGGSPLIT_SIMPLE,
                keys,
                filters,
                &costs,
                groups,
            );
            pg_sys::add_path(output.rel, path.cast());
        };
        for path in plain.into_iter().map(|path| *path.cast::<AggPath>()) {
            offer(path.subpath, path.aggstrategy, path.groupClause);
        }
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
