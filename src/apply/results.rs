//! The rows of what comes above a level's joins: groups, windows, functions in its select list, and recursion.

use crate::estimate::derived::{Derived, GroupingSize};
use crate::estimate::level::Level;
use crate::estimate::scan::Input;
use crate::pg::planning::{Rel, Stage};
use crate::pg::writing;

/// A smaller change in the number of groups seldom changes the choice between hashing and sorting.
const LEAST_REGROUPED_FACTOR: f64 = 2.0;

pub fn size_groups(GroupingSize { stock_groups, groups, rows }: GroupingSize, [input, output]: [Rel; 2], stage: Stage) {
    if stage == Stage::Groups && groups.max(stock_groups) > LEAST_REGROUPED_FACTOR * groups.min(stock_groups) {
        writing::regroup(input, output, groups);
    }
    writing::set_groups(output, groups, rows);
}

pub fn size_windows(derived: &Derived, level: &Level, windows: Rel) {
    let Some((path, rows)) = windows.window_paths().first().copied().zip(windows.path_rows()) else { return };
    let limits = path.rank_limits();
    let inputs = limits.iter().filter_map(|limit| derived.rows_within_rank(level.query, limit, rows));
    if let Some(input) = inputs.min_by(|a, b| a.rows.value.total_cmp(&b.rows.value)) {
        level.result.set(Some(input));
        writing::scale_paths(windows, input.rows.value / rows);
    }
}

/// `result` is the level's final relation.
pub fn size_result(level: &Level, result: Rel) {
    let selected = || {
        let elements = level.selected_elements()?;
        let mut rows = elements.input.rows.with_value(elements.input.rows.value * level.joined_rows()?);
        if let Some(distinct) = level.query.distinct_on() {
            let is_bare_call = matches!(distinct.keys[..], [key] if key.set_returning_calls() == [key]);
            rows.value = rows.value.min(elements.profile().filter(|_| is_bare_call)?.distinct);
        }
        level.result.set(Some(Input { rows, ..elements.input }));
        level.result.get()
    };
    let input = if level.query.is_recursive() { level.result.get() } else { selected() };
    if let Some((input, stock_rows)) = input.zip(result.path_rows()) {
        writing::scale_paths(result, input.rows.value / stock_rows.max(1.0));
    }
}
