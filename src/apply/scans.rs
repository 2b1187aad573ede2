//! Writes the sizes of a level's relations into them and into their paths.

use super::{SkippedHooks, joins, limits};
use crate::estimate::cost::filter_order::{self, FilterOrder};
use crate::estimate::cost::{scans, subplans};
use crate::estimate::level::{Level, Levels};
use crate::estimate::pipeline;
use crate::estimate::scan::RelSize;
use crate::pg::planning::{Rel, RelId};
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
        false => limits::correct_scan(level, rel),
    }
    for path in rel.repeated_scans() {
        for discount_of in [scans::page_discount, scans::empty_loop_discount] {
            discount_of(level, rel, path).inspect(|&discount| writing::discount(path, discount));
        }
    }
    scans::default_size_factor(level, rel).inspect(|&factor| writing::scale_run_costs(rel, factor));
}
