//! Costs of paths that the planner has already made, and paths that are made again.

use super::set_cost;
use crate::pg::list::{items, make_list, make_node};
use crate::pg::planning::{Clause, CombinedBitmap, Index, IndexedScan, JoinStep, Rel};
use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, NodeTag, Path};
use rowcast_core::Selectivity;
use std::ptr::null_mut;

/// Lowers the cost of each run, though not below that of its first row.
pub fn discount(scan: IndexedScan, cost: f64) {
    // SAFETY: valid until paths are added to the relation.
    let path = unsafe { &mut *scan.path };
    path.total_cost = (path.total_cost - cost).max(path.startup_cost);
}

/// Multiplies the costs of the nested loops and merge joins that the step has just made.
pub fn scale_join_costs(step: JoinStep, factor: f64) {
    for path in step.join.serial_paths().chain(step.join.partial_paths()) {
        // SAFETY: the cast follows the tag, and a join has two inputs.
        let is_new = matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_MergePath)
            && unsafe { (*(*(&raw mut *path).cast::<pg_sys::JoinPath>()).outerjoinpath).parent } == step.inputs[0].rel;
        if is_new {
            (path.startup_cost, path.total_cost) = (factor * path.startup_cost, factor * path.total_cost);
        }
    }
    // The planner takes the first path of each list for the cheapest.
    let sorted = |paths: *mut pg_sys::List| {
        // SAFETY: a list of paths.
        let mut paths: Vec<&mut Path> = unsafe { items::<Path>(paths).map(|path| &mut *path) }.collect();
        paths.sort_by(|a, b| a.total_cost.total_cmp(&b.total_cost));
        #[cfg(feature = "since-pg18")]
        paths.sort_by_key(|path| path.disabled_nodes);
        make_list(paths.into_iter().map(|path| &raw mut *path))
    };
    let join = step.join.raw();
    (join.pathlist, join.partial_pathlist) = (sorted(join.pathlist), sorted(join.partial_pathlist));
}

/// Costs the parameterised index scans again, after the relations that drive them changed size.
pub fn remake_repeated_scans(rel: Rel) {
    let repeated: Vec<*mut Path> = rel.repeated_scans().iter().map(|scan| scan.path).collect();
    // With lateral references all paths are parameterised, and none would be left.
    if !repeated.is_empty() && rel.raw().lateral_relids.is_null() {
        rel.raw().pathlist =
            make_list(rel.serial_paths().map(|path| &raw mut *path).filter(|path| !repeated.contains(path)));
        // SAFETY: this is the step that made them, and it discards the paths that it finds again.
        unsafe { pg_sys::create_index_paths(rel.query.root, rel.rel) };
    }
}

/// Makes the paths of a table that [`Rel::has_only_plain_scans`] again, as if these filters had these costs. The filters
/// then get their own back, since the plan runs them in that order, and an earlier one may guard a later one against an
/// error.
pub fn remake_scans(rel: Rel, costs: &[(Clause, f64)]) {
    let before: Vec<f64> = costs.iter().map(|(filter, _)| filter.cost(rel.query)).collect();
    costs.iter().for_each(|&(filter, cost)| set_cost(filter, cost));
    // Another extension may have removed the sequential scan for a hint.
    let had_sequential_scan = rel.serial_paths().any(|path| path.pathtype == NodeTag::T_SeqScan);
    // SAFETY: these are the steps that made them. An error ends the run, so the costs need no restoring then.
    unsafe {
        let (root, rel) = (rel.query.root, rel.rel);
        pg_sys::cost_qual_eval(&raw mut (*rel).baserestrictcost, (*rel).baserestrictinfo, root);
        let old_paths = std::mem::replace(&mut (*rel).pathlist, null_mut());
        if had_sequential_scan {
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0));
        }
        pg_sys::create_index_paths(root, rel);
        // They lose to their new forms, and make sure that the table keeps a path that needs no outer row.
        items::<Path>(old_paths).for_each(|path| pg_sys::add_path(rel, path));
    }
    costs.iter().zip(before).for_each(|(&(filter, _), cost)| set_cost(filter, cost));
}

/// Costs the bitmap's scan with another selectivity, and offers again the paths that it may have pushed out: a
/// sequential scan, and scans of its parts alone.
pub fn recost_bitmap(CombinedBitmap { rel, path: bitmap }: CombinedBitmap, selectivity: Selectivity) {
    // SAFETY: each cast follows a tag. The new paths are made as the planner makes its own.
    unsafe {
        *CombinedBitmap { rel, path: bitmap }.selectivity_field() = selectivity.get();
        let is_other = |&path: &*mut Path| {
            (*path).type_ != NodeTag::T_BitmapHeapPath || (*path.cast::<BitmapHeapPath>()).bitmapqual != bitmap
        };
        rel.raw().pathlist = make_list(rel.serial_paths().map(|path| &raw mut *path).filter(is_other));
        rel.raw().partial_pathlist = make_list(rel.partial_paths().map(|path| &raw mut *path).filter(is_other));

        let (root, rel) = (rel.query.root, rel.rel);
        pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, null_mut(), 0));
        if (*rel).consider_parallel {
            let max_workers = pg_sys::max_parallel_workers_per_gather;
            let workers = pg_sys::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, max_workers);
            if workers > 0 {
                pg_sys::add_partial_path(rel, pg_sys::create_seqscan_path(root, rel, null_mut(), workers));
            }
        }
        let is_and = (*bitmap).type_ == NodeTag::T_BitmapAndPath;
        let parts = items::<Path>(if is_and { (*bitmap.cast::<BitmapAndPath>()).bitmapquals } else { null_mut() });
        for candidate in parts.chain([bitmap]) {
            pg_sys::add_path(rel, pg_sys::create_bitmap_heap_path(root, rel, candidate, null_mut(), 1.0, 0).cast());
            if (*rel).consider_parallel {
                pg_sys::create_partial_bitmap_paths(root, rel, candidate);
            }
        }
    }
}

/// Offers the scans of this index again that take no outer value, each at the lower total cost that `cost_of` gives it.
pub fn reprice_scans(index: Index, mut cost_of: impl FnMut(IndexedScan) -> Option<f64>) {
    let rel = index.rel;
    let mut reprice = |path: &mut Path| {
        path.total_cost =
            cost_of(rel.indexed_scan(path).filter(|_| path.param_info.is_null())?)?.max(path.startup_cost);
        Some(&raw mut *path)
    };
    let [serial, partial] = paths_of(index).map(|paths| paths.into_iter().filter_map(&mut reprice).collect::<Vec<_>>());
    // SAFETY: they are new paths of this relation, and are not used again once the planner may have freed them.
    unsafe {
        serial.into_iter().for_each(|path| pg_sys::add_path(rel.rel, path));
        partial.into_iter().for_each(|path| pg_sys::add_partial_path(rel.rel, path));
    }
}

/// Copies of the plain scans of B-trees that these bitmap scans are made of, and have pushed out. [`offer`] adds one.
pub fn plain_forms(scans: &[IndexedScan]) -> Vec<IndexedScan> {
    let plain_form = |scan: &IndexedScan| {
        let source = scan.index_path().filter(|it| it.index.is_btree() && scan.heap_fetches().is_none())?;
        if scan.rel.serial_paths().any(|path| std::ptr::eq(path, source.path.cast())) {
            return None;
        }
        // SAFETY: the planner makes one path of a B-tree's conditions, and uses that both by itself and under a bitmap.
        unsafe {
            let copy = make_node::<pg_sys::IndexPath>(NodeTag::T_IndexPath);
            *copy = *source.path;
            Some(IndexedScan { rel: scan.rel, path: copy.cast() })
        }
    };
    scans.iter().filter_map(plain_form).collect()
}

/// It may push out other paths of its relation, which are then freed.
pub fn offer(scan: IndexedScan) {
    // SAFETY: a path of this relation that is in none of its lists.
    unsafe { pg_sys::add_path(scan.rel.rel, scan.path) };
}

/// The serial and the partial paths that the planner makes of this index alone.
pub(super) fn paths_of<'a>(index: Index) -> [Vec<&'a mut Path>; 2] {
    let rel = index.rel;
    let before = (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist);
    (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist) =
        (make_list([index.index]), null_mut(), null_mut());
    // SAFETY: this is the step that made them. An error ends the run, so the lists need no restoring then.
    unsafe { pg_sys::create_index_paths(rel.query.root, rel.rel) };
    let made = [rel.serial_paths().collect(), rel.partial_paths().collect()];
    (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist) = before;
    made
}

/// Makes the rows of all the relation's paths this many times as costly, which keeps the choice between them.
pub fn scale_run_costs(rel: Rel, factor: f64) {
    for path in rel.serial_paths().chain(rel.partial_paths()) {
        path.total_cost = path.startup_cost + factor * (path.total_cost - path.startup_cost);
    }
}
