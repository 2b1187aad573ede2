//! Makes the paths that a LIMIT stops cost what they take up to their last wanted row.
//!
//! The planner charges such a path its startup cost, and the fraction of the rest that the LIMIT is of its rows. So a
//! fast-start path that must go further gets a higher startup cost, and its total stays.

use crate::estimate::level::Level;
use crate::estimate::limit::{self, ScanFraction};
use crate::pg::planning::{FastStartPath, Index, Query, Rel, Route};
use crate::pg::writing;

/// A smaller partition takes longer to plan again than to read.
const MIN_ROWS: f64 = 200.0;

/// Call once the table's paths have its rows.
pub fn correct_scan(level: &Level, rel: Rel) {
    if rel.query.wanted_rows().is_none() || rel.tuples() < MIN_ROWS || rel.filters().is_empty() {
        return;
    }
    if level.limits.is_settled_by_cheapest_walk(&level.scans, rel) {
        return;
    }
    let correct =
        |path: FastStartPath| level.limits.of_scan(&level.scans, path).is_some_and(|scanned| lengthen(path, scanned));
    let has_rivals = rel.indexes().count() > usize::from(rel.query.wants_order());
    correct_paths(rel, has_rivals, correct);
    // The total cost may be lowered only where nothing can read the path to its end.
    if rel.is_whole_level() && rel.query.limit_on_joins().is_some() {
        for path in rel.fast_start_paths().into_iter().filter(|path| path.gives_whole_order()) {
            if let Some(scanned) =
                level.limits.of_scan(&level.scans, path).filter(|scanned| scanned.fraction < scanned.stock_fraction)
            {
                writing::scale_run_cost(path, scanned.fraction / scanned.stock_fraction);
            }
        }
    }
}

/// A short level is short by way of its narrow indexes. This keeps the planner from a fast-start path that has no such
/// bound, unless that finds its rows at once. `rel` is one of its tables, or the join of all.
pub fn keep_within_bound(level: &Level, rel: Rel) {
    if let Some(index) = level.bound().and_then(|bound| bound.ordered_index).filter(|index| index.rel == rel) {
        return prefer_index(index);
    }
    if rel.query.wanted_rows().is_none()
        || level.bound().is_none_or(|bound| bound.is_by_limit)
        || rel.id() == 0 && !rel.is_whole_level()
    {
        return;
    }
    let correct = |path: FastStartPath| {
        level.limits.in_short_level(&level.scans, rel, path).is_some_and(|scanned| lengthen(path, scanned))
    };
    correct_paths(rel, rel.id() != 0, correct);
}

/// Charges the fast-start paths along the table's other indexes for all of their length. None of them can read fewer rows
/// than this one.
fn prefer_index(index: Index) {
    let charge = |path: FastStartPath| {
        let is_rival = matches!(path.route, Route::Index(other, _) if other.index != index);
        if is_rival {
            writing::raise_startup_cost(path, path.total_cost());
        }
        is_rival
    };
    correct_paths(index.rel, true, charge);
}

/// `correct` says whether it has made a fast-start path costlier. That one may have pushed out the fast-start paths of rival indexes, which are then offered again.
fn correct_paths(rel: Rel, has_rivals: bool, correct: impl Fn(FastStartPath) -> bool) {
    if rel.fast_start_paths().into_iter().filter(|&path| correct(path)).count() > 0 && has_rivals {
        writing::offer_fast_start_paths_again(rel, |path| _ = correct(path));
    }
}

/// Call once the join's paths have its rows.
pub fn correct_join(level: &Level, join: Rel) {
    let Some(joins) = level.joins().filter(|_| join.query.wanted_rows().is_some() && join.is_whole_level()) else {
        return;
    };
    for path in join.fast_start_paths() {
        level.limits.of_join(&level.scans, joins, path, join).inspect(|&scanned| _ = lengthen(path, scanned));
    }
}

/// A window such as `count(*) OVER ()` reads a whole partition for its first row. Postgres allows for that from version 17 on.
pub fn charge_windows(query: Query, windows: Rel) {
    for path in windows.window_paths().into_iter().filter(|_| query.favours_first_rows()) {
        for cost in limit::window_startup_costs(query, path) {
            writing::raise_window_startup_cost(path, cost);
        }
    }
}

/// False if the fast-start path is no longer than Postgres thinks.
fn lengthen(path: FastStartPath, scanned: ScanFraction) -> bool {
    writing::raise_startup_cost(path, scanned.startup_cost(path));
    scanned.fraction > scanned.stock_fraction
}
