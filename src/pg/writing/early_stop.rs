//! The costs by which the planner chooses a plan that stops early.

use super::paths::paths_of;
use crate::pg::planning::{FastStartPath, Rel, WindowPath};
use pgrx::pg_sys::{self, NodeTag, Path};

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
        let [made, _] = paths_of(index);
        let made = made.into_iter().filter(|path| path.type_ == NodeTag::T_IndexPath);
        // SAFETY: the planner never frees an index path.
        for path in made.filter_map(|path| unsafe { rel.query.fast_start_path(path) }) {
            adjust(path);
            unsafe { pg_sys::add_path(rel.rel, path.path) };
        }
    }
}

fn raise(path: &mut Path, startup_cost: f64) {
    path.startup_cost = path.startup_cost.max(startup_cost.min(path.total_cost));
}
