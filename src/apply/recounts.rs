//! Gives the planner better numbers of distinct values for the columns that a level joins, groups or looks up by.

use crate::estimate::join::equated_with_parameter;
use crate::estimate::level::Level;
use crate::pg::planning::Rel;
use std::sync::atomic::{AtomicBool, Ordering};

/// The planner asks for a column's statistics many times in every statement, so this is kept where it takes one load.
static HAS_RECOUNTS: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn may_have_recounts() -> bool {
    HAS_RECOUNTS.load(Ordering::Relaxed)
}

/// Call when no call of the planner is left.
pub fn forget_recounts() {
    HAS_RECOUNTS.store(false, Ordering::Relaxed);
}

#[inline(never)]
pub fn recount_keys(level: &Level, rels: &[Rel]) {
    let query = level.query;
    let links = level.lookup_keys();
    let grouped = query.group_by().or_else(|| query.distinct_on()).into_iter().flat_map(|grouping| grouping.keys);
    let filters = rels.iter().filter(|_| query.has_other_levels()).flat_map(|rel| rel.filters());
    let looked_up = filters.filter_map(|filter| Some(equated_with_parameter(filter.expr)?.0));
    for key in links.iter().flat_map(|link| [link.expr, link.other_side]).chain(grouped).chain(looked_up) {
        if key
            .as_column()
            .and_then(|column| query.rel(column.relation))
            .is_some_and(|rel| level.scans.recount(rel, key))
        {
            HAS_RECOUNTS.store(true, Ordering::Relaxed);
        }
    }
}
