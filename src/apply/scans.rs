//! Writes the sizes of a level's relations into them and into their paths.

use super::filter_order::{self, FilterOrder};
use super::{Spared, costs, joins, recounts, subplans, walks};
use crate::estimate::derived::Derived;
use crate::estimate::join::Counting;
use crate::estimate::level::{Level, Levels};
use crate::estimate::scan::RelSize;
use crate::pg::planning::{Query, Rel, RelId};
use crate::pg::writing;
use rowcast_core::whole_rows;

/// A smaller change in the number of loops hardly changes what each of them costs.
const LEAST_RECOSTED_FACTOR: f64 = 2.0;

#[derive(Clone, Copy, Default)]
pub struct SizedLevel {
    /// The relation whose paths were being made when the level was sized, if others changed size then. Its repeated scans
    /// were costed for the old numbers of loops.
    costed_too_early: Option<RelId>,
    pub spared: Spared,
}

/// A wrapper costs the LIMIT that it would send to its server by its own row count. With a higher count of ours, fetching
/// all rows and stopping early would look cheaper than that. So such a level keeps all of Postgres's estimates.
pub fn is_left_to_wrapper(query: Query) -> bool {
    query.may_send_limit_abroad()
}

pub fn size_level(levels: &Levels, derived: &Derived, level: &Level, current: Rel) -> SizedLevel {
    if is_left_to_wrapper(level.query) {
        return SizedLevel::default();
    }
    let rels = level.query.base_rels();
    let simulate = |plan| derived.simulated_value(plan);
    let bound = levels.find_bound(level, &rels, || levels.find_values(level, &rels, &simulate));
    if bound.is_none() {
        recounts::recount_keys(level, &rels);
    }
    if level.query.parent().is_some() {
        levels.weigh_outer_rows(level, &rels, &simulate);
    }
    let mut have_others_changed = false;
    for &rel in &rels {
        let before = rel.rows();
        if bound.is_none() && rel.table().is_none() {
            size_input(levels, level, rel, rels.len() > 1);
        }
        for size in level.scans.estimate(rel, bound).iter().filter(|size| size.rows.value != size.stock_rows) {
            if size.rel.table().is_none()
                && size.rel.is_unfiltered()
                && size.lesson.as_ref().is_some_and(|it| it.is_taught())
            {
                writing::set_tuples(size.rel, size.rows.value);
            }
            writing::set_rows(size.rel, size.rows.value);
        }
        have_others_changed |=
            rel != current && before.max(rel.rows()) > LEAST_RECOSTED_FACTOR * before.min(rel.rows());
    }
    if bound.is_none()
        && let Some(joins) = level.estimate_pairs(&rels)
    {
        joins::write_pairs(joins, &rels);
    }
    SizedLevel {
        costed_too_early: have_others_changed.then_some(current.id()),
        spared: bound.map_or(Spared::NOTHING, |bound| Spared::of(level, bound, &rels)),
    }
}

/// Postgres guesses the rows of most functions, and those of a work table. A subquery has its own already.
#[inline(never)]
fn size_input(levels: &Levels, level: &Level, rel: Rel, is_joined: bool) {
    if let Some(listing) = (is_joined && rel.listed_rows().is_none()).then(|| level.scans.listing(rel)).flatten() {
        return writing::set_tuples(rel, listing.rows() as f64);
    }
    let of_subquery =
        || levels.of(rel.subquery()?).result.get().filter(|input| whole_rows(input.rows.value) == rel.tuples());
    let input =
        level.elements(&rel.functions()).map(|elements| elements.input).or_else(|| levels.size_recursion(level, rel));
    if let Some(input) = input.or_else(of_subquery) {
        writing::set_tuples(rel, input.rows.value);
        level.scans.inputs.set(rel.id(), input);
    }
}

/// Brings the paths that the planner has just made in line with the relation's size. Returns the new order of its filters.
pub fn correct_paths(level: &Level, sized: SizedLevel, size: &RelSize) -> Option<FilterOrder> {
    let rel = size.rel;
    let is_bounded = level.bound().is_some_and(|bound| bound.scan_of(rel).is_some());
    if !rel.is_parent() && rel.table().is_some() {
        if sized.costed_too_early == Some(rel.id()) && !is_bounded {
            writing::remake_repeated_scans(rel);
        }
        subplans::charge_hashed_forms(level, rel);
        costs::recost_combined_bitmaps(level, rel, is_bounded);
        match is_bounded {
            _ if size.is_unique_lookup() => {}
            true => walks::keep_within_bound(level, rel),
            false => walks::correct_scan(level, rel),
        }
        costs::discount_added_loops(level, rel);
        costs::discount_empty_loops(level, rel);
        costs::shrink_default_size(level, rel);
    }
    for parameterization in rel.parameterizations() {
        let clauses = parameterization.clauses();
        let sampled = level.joins().and_then(|joins| joins.share_per_outer_row(rel, &clauses, Counting::FilteredRows));
        if sampled.is_some() || rel.rows() != size.stock_rows {
            let share = sampled.unwrap_or_else(|| rel.query.stock_selectivity(rel, clauses));
            writing::set_rows_per_loop(parameterization, rel.rows() * share.get());
        }
    }
    writing::update_paths(rel);
    (!is_bounded && !size.is_unique_lookup() && !rel.is_parent())
        .then(|| filter_order::order_scan_filters(level, rel))?
}
