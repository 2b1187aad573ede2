//! Makes the paths that a LIMIT stops cost what they take up to their last wanted row.
//!
//! The planner charges such a path its startup cost, and the share of the rest that the LIMIT is of its rows. So a walk that
//! must go further gets a higher startup cost, and its total stays.

use crate::estimate::level::Level;
use crate::estimate::walk::{Grounds, Reach};
use crate::pg::planning::{Index, Query, Rel, Route, Walk};
use crate::pg::writing;
use rowcast_core::walk;

/// A smaller partition takes longer to plan again than to read.
const LEAST_ROWS: f64 = 200.0;

/// Call once the table's paths have its rows.
pub fn correct_scan(level: &Level, rel: Rel) {
    if rel.query.wanted_rows().is_none() || rel.tuples() < LEAST_ROWS || rel.filters().is_empty() {
        return;
    }
    let correct = |path: Walk| level.walks.of_scan(&level.scans, path).is_some_and(|reach| lengthen(path, reach));
    let has_rivals = rel.indexes().count() > usize::from(rel.query.wants_order());
    correct_walks(rel, has_rivals, correct);
    // The total cost may be lowered only where nothing can read the path to its end.
    if rel.is_whole_level() && rel.query.limit_on_joins().is_some() {
        for path in rel.walks().into_iter().filter(|path| path.gives_whole_order()) {
            if let Some(reach) = level.walks.of_scan(&level.scans, path).filter(|reach| reach.share < reach.stock_share)
            {
                writing::scale_run_cost(path, reach.share / reach.stock_share);
            }
        }
    }
}

/// A short level is short by way of its narrow indexes. This keeps the planner from a walk that has no such bound, unless that
/// finds its rows at once. `rel` is one of its tables, or the join of all.
pub fn keep_within_bound(level: &Level, rel: Rel) {
    if let Some(index) = level.bound().and_then(|bound| bound.walked_index).filter(|index| index.rel == rel) {
        return prefer_walk(index);
    }
    if rel.query.wanted_rows().is_none()
        || level.bound().is_none_or(|bound| bound.is_by_limit)
        || rel.id() == 0 && !rel.is_whole_level()
    {
        return;
    }
    let correct =
        |path: Walk| level.walks.in_short_level(&level.scans, rel, path).is_some_and(|reach| lengthen(path, reach));
    correct_walks(rel, rel.id() != 0, correct);
}

/// Charges the walks along the table's other indexes for all of their length. None of them can read fewer rows than this one.
fn prefer_walk(index: Index) {
    let charge = |path: Walk| {
        let is_rival = matches!(path.route, Route::Index(other, _) if other.index != index);
        if is_rival {
            writing::raise_startup_cost(path, path.total_cost());
        }
        is_rival
    };
    correct_walks(index.rel, true, charge);
}

/// `correct` says whether it has made a walk costlier. That one may have pushed out the walks of rival indexes, which are then offered again.
fn correct_walks(rel: Rel, has_rivals: bool, correct: impl Fn(Walk) -> bool) {
    if rel.walks().into_iter().filter(|&path| correct(path)).count() > 0 && has_rivals {
        writing::offer_walks_again(rel, |path| _ = correct(path));
    }
}

/// Call once the join's paths have its rows.
pub fn correct_join(level: &Level, join: Rel) {
    let Some(joins) = level.joins().filter(|_| join.query.wanted_rows().is_some() && join.is_whole_level()) else {
        return;
    };
    for path in join.walks() {
        level.walks.of_join(&level.scans, joins, path, join.rows()).inspect(|&reach| _ = lengthen(path, reach));
    }
}

/// A window such as `count(*) OVER ()` reads a whole partition for its first row. Postgres allows for that from version 17 on.
pub fn charge_windows(query: Query, windows: Rel) {
    for path in windows.window_paths().into_iter().filter(|_| query.favours_first_rows()) {
        for window in path.blocking_windows() {
            let partitions = match &window.partition_keys[..] {
                [] => 1.0,
                keys => query.stock_groups(keys, window.input_rows),
            };
            let first_partition = (window.input_total_cost - window.input_startup_cost) / partitions;
            writing::raise_window_startup_cost(path, window.input_startup_cost + first_partition);
        }
    }
}

/// False if the walk is no longer than Postgres thinks.
fn lengthen(path: Walk, reach: Reach) -> bool {
    // A hedge is no reason to start parallel workers, which take longer than most such walks do.
    let parallelism = if matches!(reach.grounds, Grounds::Unknown) { path.parallelism() } else { 1.0 };
    writing::raise_startup_cost(
        path,
        parallelism * path.total_cost() * walk::startup_share(reach.share, reach.stock_share),
    );
    reach.share > reach.stock_share
}
