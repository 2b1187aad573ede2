//! Widens the join search, and repeats steps of it.

use crate::pg::list::make_list;
use crate::pg::planning::{COLLAPSE_LIMIT, JoinStep, Rel, is_ordered_cheaply};
use pgrx::pg_sys::{self, JoinType, NodeTag, Path};
use std::mem::take;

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

#[derive(Clone, Copy)]
enum Strategy {
    Memoize,
    HashJoin,
}

/// From version 19 on, each relation has a mask of the strategies that it may use. Before that, the planner reads the settings.
#[cfg(feature = "since-pg19")]
type Switch = u64;
#[cfg(not(feature = "since-pg19"))]
type Switch = bool;

/// Keeps the planner from one strategy for a join while it lives.
struct Disabled(*mut Switch, Switch);

impl Disabled {
    #[cfg(feature = "since-pg19")]
    fn new(join: Rel, strategy: Strategy) -> Self {
        let (bit, mask) =
            ([pg_sys::PGS_NESTLOOP_MEMOIZE, pg_sys::PGS_HASHJOIN][strategy as usize], join.raw().pgs_mask);
        join.raw().pgs_mask &= !u64::from(bit);
        // SAFETY: the relation is valid for the run.
        Self(unsafe { &raw mut (*join.rel).pgs_mask }, mask)
    }

    #[cfg(not(feature = "since-pg19"))]
    fn new(_: Rel, strategy: Strategy) -> Self {
        let setting = [&raw mut pg_sys::enable_memoize, &raw mut pg_sys::enable_hashjoin][strategy as usize];
        // SAFETY: only the making of paths reads it.
        Self(setting, unsafe { setting.replace(false) })
    }
}

impl Drop for Disabled {
    fn drop(&mut self) {
        // SAFETY: a setting lasts, and a relation outlasts the hook that made this.
        unsafe { *self.0 = self.1 };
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
    let _disabled = Disabled::new(join, Strategy::Memoize);
    add_paths(step, [outer, inner]);
    if step.join_type == JoinType::JOIN_INNER {
        add_paths(step, [inner, outer]);
    }
}

/// Offers to merge the step's inputs in orders that they have already, if that costs less than `surcharge` times `cpu_tuple_cost` more
/// than the hash join that is cheapest so far. The merge then undercuts that just a little, so that the join keeps its rank among
/// other join orders, whose hash tables pay no surcharge either. Says whether there was such a merge. The join's hooks are called again.
pub fn prefer_ordered_merge(step: JoinStep, surcharge: f64) -> bool {
    /// The planner takes costs within 1% of each other for equal.
    const UNDERCUT: f64 = 0.98;
    let (join, Some(hash_cost)) = (step.join, step.cost_if_hash_is_cheapest()) else { return false };
    let before = (take(&mut join.raw().pathlist), take(&mut join.raw().partial_pathlist));
    // An error ends the run, so the lists need no restoring then.
    let disabled = Disabled::new(join, Strategy::HashJoin);
    add_paths(step, step.inputs);
    drop(disabled);
    // SAFETY: the cast follows the tag, and a path is not used again once the planner may have freed it.
    unsafe {
        let is_ordered_merge = |path: &&mut Path| {
            let merge = (path.type_ == NodeTag::T_MergePath).then(|| &*(&raw const **path).cast::<pg_sys::MergePath>());
            let needs_no_sort = |it: &&pg_sys::MergePath| it.outersortkeys.is_null() && it.innersortkeys.is_null();
            let inputs = merge.filter(needs_no_sort).map(|it| [it.jpath.outerjoinpath, it.jpath.innerjoinpath]);
            path.param_info.is_null()
                && inputs.is_some_and(|both| both.iter().all(|&it| is_ordered_cheaply(join.query, &*it)))
        };
        let merge = join.serial_paths().filter(is_ordered_merge).min_by(|a, b| a.total_cost.total_cmp(&b.total_cost));
        (join.raw().pathlist, join.raw().partial_pathlist) = before;
        let Some(merge) = merge.filter(|it| it.total_cost < hash_cost + surcharge * pg_sys::cpu_tuple_cost) else {
            return false;
        };
        merge.total_cost = merge.total_cost.min(UNDERCUT * hash_cost).max(merge.startup_cost);
        pg_sys::add_path(join.rel, merge);
    }
    true
}

fn add_paths(step: JoinStep, [outer, inner]: [Rel; 2]) {
    let JoinStep { join, join_type, special, clauses, .. } = step;
    // SAFETY: this is the call that is under way, with its own arguments. An inner join may be made either way round.
    unsafe {
        pg_sys::add_paths_to_joinrel(join.query.root, join.rel, outer.rel, inner.rel, join_type, special, clauses)
    };
}
