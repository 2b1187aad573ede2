//! The costs by which the planner chooses a plan that stops early.

use crate::pg::list::make_list;
use crate::pg::planning::{FastStartPath, Rel, WindowPath};
use pgrx::pg_sys::{self, NodeTag, Path};
use std::ptr::null_mut;

/// Moves work of the path before its first row. Its total cost stays.
pub fn raise_startup_cost(path: FastStartPath, cost: f64) {
    // SAFETY: valid until paths are added to its relation.
    raise(unsafe { &mut *path.path }, cost);
}

pub fn raise_window_startup_cost(window: WindowPath, cost: f64) {
    // SAFETY: valid until paths are added to its relation.
    raise(unsafe { &mut *window.path }, cost);
}

/// Makes each row that the path returns this many times as costly.
pub fn scale_run_cost(path: FastStartPath, factor: f64) {
    // SAFETY: valid until paths are added to its relation.
    let path = unsafe { &mut *path.path };
    path.total_cost = path.startup_cost + factor * (path.total_cost - path.startup_cost);
}

/// Makes the fast-start paths of each index again, and offers them once `adjust` has seen them. The planner drops a path as
/// soon as it has another with the same order that looks cheaper throughout.
pub fn offer_fast_start_paths_again(rel: Rel, mut adjust: impl FnMut(FastStartPath)) {
    let indexes: Vec<_> = rel.indexes().filter(|index| index.is_btree()).collect();
    for index in indexes {
        let before = (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist);
        (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist) =
            (make_list([index.index]), null_mut(), null_mut());
        // SAFETY: this is the step that made them. An error ends the run, so the lists need no restoring then.
        unsafe { pg_sys::create_index_paths(rel.query.root, rel.rel) };
        let made: Vec<*mut Path> =
            rel.serial_paths().filter(|path| path.type_ == NodeTag::T_IndexPath).map(|path| &raw mut *path).collect();
        (rel.raw().indexlist, rel.raw().pathlist, rel.raw().partial_pathlist) = before;
        // SAFETY: the planner never frees an index path.
        for path in made.into_iter().filter_map(|path| unsafe { rel.query.fast_start_path(path) }) {
            adjust(path);
            unsafe { pg_sys::add_path(rel.rel, path.path) };
        }
    }
}

fn raise(path: &mut Path, startup_cost: f64) {
    path.startup_cost = path.startup_cost.max(startup_cost.min(path.total_cost));
}
