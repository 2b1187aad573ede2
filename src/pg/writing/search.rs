//! Widens the join search, and repeats steps of it.

use crate::pg::list::make_list;
use crate::pg::planning::{COLLAPSE_LIMIT, JoinStep, Rel};
use pgrx::pg_sys::{self, JoinType, Path};

/// While it lives, the planner puts this many relations into one search.
pub struct WiderSearch(i32);

impl WiderSearch {
    /// Both limits are at their defaults.
    pub fn new(relations: usize) -> Self {
        // SAFETY: the planner reads them once for each level, between opening its tables and making their paths.
        unsafe { (pg_sys::join_collapse_limit, pg_sys::from_collapse_limit) = (relations as i32, relations as i32) };
        Self(relations as i32)
    }
}

impl Drop for WiderSearch {
    fn drop(&mut self) {
        for limit in [&raw mut pg_sys::join_collapse_limit, &raw mut pg_sys::from_collapse_limit] {
            // SAFETY: see `new`. A function that ran meanwhile may have set one, and that stays.
            unsafe { *limit = if *limit == self.0 { COLLAPSE_LIMIT as i32 } else { *limit } };
        }
    }
}

struct MemoizeSetting(bool);

impl Drop for MemoizeSetting {
    fn drop(&mut self) {
        // SAFETY: puts a setting back.
        unsafe { pg_sys::enable_memoize = self.0 };
    }
}

/// Makes the step's paths again. The join's hooks are called again too.
pub fn remake_join_paths(step: JoinStep) {
    add_paths(step, step.inputs);
}

/// Replaces the paths that cache their look-ups with the others that they have pushed out. The join has two tables, so this step
/// and its reverse are all that can have made any.
pub fn drop_memoize(step: JoinStep) {
    let (join, [outer, inner]) = (step.join, step.inputs);
    let is_kept = |&path: &*mut Path| !step.is_memoized(path);
    join.raw().pathlist = make_list(join.serial_paths().map(|path| &raw mut *path).filter(is_kept));
    join.raw().partial_pathlist = make_list(join.partial_paths().map(|path| &raw mut *path).filter(is_kept));
    // SAFETY: only the making of paths reads it.
    let _setting = MemoizeSetting(unsafe { (&raw mut pg_sys::enable_memoize).replace(false) });
    add_paths(step, [outer, inner]);
    if step.join_type == JoinType::JOIN_INNER {
        add_paths(step, [inner, outer]);
    }
}

fn add_paths(step: JoinStep, [outer, inner]: [Rel; 2]) {
    let JoinStep { join, join_type, special, clauses, .. } = step;
    // SAFETY: this is the call that is under way, with its own arguments. An inner join may be made either way round.
    unsafe {
        pg_sys::add_paths_to_joinrel(join.query.root, join.rel, outer.rel, inner.rel, join_type, special, clauses)
    };
}
