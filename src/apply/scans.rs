//! Writes the sizes of a level's relations into them and into their paths.

use super::{SkippedHooks, joins, limits};
use crate::estimate::cost::filter_order::{self, FilterOrder};
use crate::estimate::cost::{ranges, scans, subplans};
use crate::estimate::level::{Level, Levels};
use crate::estimate::scan::{RelSize, distinct};
use crate::estimate::{group, pipeline};
use crate::pg::planning::{IndexedScan, Rel, RelId};
use crate::pg::writing;
use rowcast_core::cost;

#[derive(Clone, Copy, Default)]
pub struct SizedLevel {
    /// The relation whose paths were being made when the level was sized, if others changed size then. Its repeated scans
    /// were costed for the old numbers of loops.
    costed_too_early: Option<RelId>,
    pub skipped_hooks: SkippedHooks,
}

/// `current` is the relation whose paths are being made.
pub fn size_level(levels: &Levels, level: &Level, current: Rel) -> SizedLevel {
    if pipeline::is_left_to_wrapper(level.query) {
        return SizedLevel::default();
    }
    let (rels, mut have_others_changed) = (level.query.base_rels(), false);
    for size in pipeline::relations(levels, level, &rels) {
        write_size(&size);
        have_others_changed |=
            size.rel != current && cost::needs_new_paths(size.rel.rows(), size.stock_rows) && rels.contains(&size.rel);
    }
    pipeline::join_pairs(level, &rels).inspect(|pairs| joins::write_pairs(level, pairs, &rels));
    level
        .bound()
        .filter(|_| level.corrects_costs())
        .inspect(|bound| joins::keep_merges_within_bound(level.query, bound));
    if group::first_grouping(level).is_some() {
        distinct::note_override();
    }
    SizedLevel {
        costed_too_early: have_others_changed.then_some(current.id()),
        skipped_hooks: level.bound().map_or(SkippedHooks::NOTHING, |bound| SkippedHooks::of(level, bound, &rels)),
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
        correct_costs(level, size, is_bounded);
    }
    for parameterization in rel.parameterizations() {
        scans::rows_per_loop(level, size, &parameterization)
            .inspect(|&rows| writing::set_rows_per_loop(parameterization, rows));
    }
    writing::update_paths(rel);
    if is_bounded || size.is_unique_lookup() || rel.is_parent() {
        return None;
    }
    filter_order::of_scan(level, rel)
        .inspect(|order| order.costs.iter().for_each(|&(clause, cost)| writing::set_cost(clause, cost)))
}

fn write_size(size: &RelSize) {
    let uses_feedback = size.feedback_lookup.as_ref().is_some_and(|lookup| lookup.uses_feedback());
    if uses_feedback && size.rel.table().is_none() && size.rel.is_unfiltered() {
        writing::set_tuples(size.rel, size.rows.value);
    } else if let Some(input) = size.input {
        writing::set_tuples(size.rel, input.rows.value);
    }
    if size.rows.value != size.rel.rows() {
        writing::set_rows(size.rel, size.rows.value);
    }
}

/// The steps that make paths anew come first, since those would drop a discount.
fn correct_costs(level: &Level, size: &RelSize, is_bounded: bool) {
    let (rel, hashed) = (size.rel, subplans::hashed_at_once(level, size.rel));
    if !hashed.is_empty() && level.corrects_costs() {
        hashed.iter().flat_map(|it| &it.forms).for_each(|&form| writing::waive_startup_cost(form));
        writing::remake_scans(rel, &hashed.iter().map(|it| (it.filter, it.cost)).collect::<Vec<_>>());
    }
    for bitmap in rel.combined_bitmaps() {
        scans::bitmap_selectivity(level, rel, &bitmap, is_bounded)
            .inspect(|&selectivity| writing::recost_bitmap(bitmap, selectivity));
    }
    if !level.corrects_costs() {
        return;
    }
    match is_bounded {
        _ if size.is_unique_lookup() => {}
        true => limits::keep_within_bound(level, rel),
        false => {
            for index in ranges::doubtful_indexes(level, rel) {
                writing::reprice_scans(index, |scan| ranges::cost_of(level, scan));
            }
            limits::correct_scan(level, rel);
        }
    }
    let discount = |&path: &IndexedScan| {
        let discounts = [scans::page_discount, scans::empty_loop_discount].into_iter();
        discounts.filter_map(|of| of(level, rel, path).inspect(|&cost| writing::discount(path, cost))).count() > 0
    };
    let mut repeated = rel.repeated_scans();
    repeated.retain(discount);
    // A bitmap saves page reads and nothing else, so with cheap pages the plain scan may be the better one.
    writing::plain_forms(&repeated).into_iter().filter(discount).for_each(writing::offer);
    scans::default_size_factor(level, rel).inspect(|&factor| writing::scale_run_costs(rel, factor));
}
