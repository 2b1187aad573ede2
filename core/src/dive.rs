//! Counts the entries of a key range in a B-tree from a bounded number of pages.
//!
//! The two ends of the range are read exactly. Between them, a few evenly spaced pages of each level stand for the others.

use crate::scan::Precision;
use std::cmp::Ordering;
use std::ops::Range;

/// A range whose entries are to be listed may spread over this many pages on each level of the tree.
pub const MAX_LISTED_PAGES: usize = 5;
/// The first leaf of a scan may hold none of the range, and the next few only entries that are known to be dead.
pub const MAX_ENDPOINT_LEAVES: usize = 4;

/// The position of a part, that of an item within it, and the number of items that it stands for.
pub type Pick = (usize, usize, f64);

/// What checks against the heap have shown of a range's entries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LiveEntries {
    pub live: f64,
    pub heap_checks: usize,
    pub are_all_checked: bool,
}

/// Keeps the first and the last of one level's `pages`, and up to `between` evenly spaced others. Each page comes with the number
/// of pages that it stands for.
///
/// Assumes that the pages that are kept are as full as those that are skipped.
pub fn thin_between_ends<T: Copy>(pages: Vec<(T, f64)>, between: usize) -> Vec<(T, f64)> {
    if pages.len() <= between + 2 {
        return pages;
    }
    let inner = &pages[1..pages.len() - 1];
    let picks = spread_evenly(&inner.iter().map(|&(_, weight)| (1, weight)).collect::<Vec<_>>(), between);
    let kept = picks.into_iter().map(|(position, _, weight)| (inner[position].0, weight));
    [pages[0]].into_iter().chain(kept).chain([pages[pages.len() - 1]]).collect()
}

/// Estimates the live entries of some `leaves`, each given as its entries and their weight. `check` tells which of some picks are
/// alive, and `affordable` how many more it may be given. `None` if those are too few to say anything.
///
/// A first round shows whether all are alive. If not, larger rounds measure how many are.
pub fn count_live(
    leaves: &[(usize, f64)],
    precision: Precision,
    affordable: impl Fn() -> usize,
    check: impl Fn(&[Pick]) -> Vec<bool>,
) -> Option<LiveEntries> {
    /// With fewer, a dive cannot tell a range of live rows from one of mostly dead entries.
    const MIN_CHECKS: usize = 4;
    /// This many give the fraction of live entries to within a fifth.
    const PRECISE_LIVE_CHECKS: usize = 24;
    let mut found: Option<LiveEntries> = None;
    for &wanted in precision.heap_checks() {
        let (checks, done) = (wanted.min(affordable()), found.map_or(0, |found| found.heap_checks));
        // Each round replaces the one before, so a smaller one would add nothing.
        if checks < wanted && checks <= done.max(MIN_CHECKS - 1) {
            break;
        }
        let picks = spread_evenly(leaves, checks);
        let alive: Vec<f64> = picks.iter().zip(check(&picks)).filter(|pick| pick.1).map(|(pick, _)| pick.2).collect();
        let (live, are_all_checked) = (alive.iter().sum(), picks.len() < checks);
        let round = LiveEntries { live, heap_checks: done + picks.len(), are_all_checked };
        if are_all_checked || alive.len() == picks.len() || alive.len() >= PRECISE_LIVE_CHECKS {
            return Some(round);
        }
        found = Some(LiveEntries { live: round.live.max(0.5 * picks[0].2), ..round });
    }
    found
}

/// The `slots` that `locate` puts in a range, by a binary search that looks for both ends at once until they part. An end
/// that is not `wanted` is that of the slots.
pub fn equal_range(slots: Range<usize>, wanted: [bool; 2], locate: impl Fn(usize) -> Ordering) -> Range<usize> {
    // Each end lies within these positions, both included.
    let mut ends = [(slots.start, slots.end); 2];
    if !wanted[0] {
        ends[0].1 = slots.start;
    }
    if !wanted[1] {
        ends[1].0 = slots.end;
    }
    while let Some(&(low, high)) = ends.iter().find(|(low, high)| low < high) {
        let middle = low.midpoint(high);
        let side = locate(middle);
        for ((low, high), is_before) in ends.iter_mut().zip([side.is_lt(), side.is_le()]) {
            if (*low..*high).contains(&middle) {
                if is_before { *low = middle + 1 } else { *high = middle }
            }
        }
    }
    ends[0].0..ends[1].0.max(ends[0].0)
}

/// Picks at most `most` items from parts of a given size and weight per item, each with the weight that it stands for.
pub fn spread_evenly(parts: &[(usize, f64)], most: usize) -> Vec<Pick> {
    let numbered = parts.iter().copied().enumerate();
    if parts.iter().map(|part| part.0).sum::<usize>() <= most {
        return numbered.flat_map(|(part, (size, weight))| (0..size).map(move |item| (part, item, weight))).collect();
    }
    let step = parts.iter().map(|&(size, weight)| size as f64 * weight).sum::<f64>() / most as f64;
    // Golden-ratio offsets within the steps keep periodic data from falling in step with the picks.
    let position = |pick: usize| step * (pick as f64 + (0.5 + pick as f64 * 0.618_033_988_75).fract());
    let (mut picks, mut passed) = (Vec::with_capacity(most), 0.0);
    for (part, (size, weight)) in numbered {
        while picks.len() < most && position(picks.len()) < passed + size as f64 * weight {
            picks.push((part, (((position(picks.len()) - passed) / weight) as usize).min(size - 1), step));
        }
        passed += size as f64 * weight;
    }
    picks
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    #[test]
    fn both_ends_of_a_range_are_found_in_one_search() {
        for (start, end) in (2..=20).flat_map(|start| (start..=20).map(move |end| (start, end))) {
            let probes = Cell::new(0);
            let locate = |slot: usize| {
                probes.update(|probes| probes + 1);
                if slot < start { Ordering::Less } else { usize::from(slot >= end).cmp(&0) }
            };
            assert_eq!(equal_range(2..20, [true, true], locate), start..end);
            assert!(start < end || probes.get() <= 5);
            assert_eq!(equal_range(2..20, [true, false], locate), start..20);
            assert_eq!(equal_range(2..20, [false, true], locate), 2..end);
        }
    }

    #[test]
    fn the_pages_that_are_kept_stand_for_all() {
        for count in [1, 2, 10, 11, 5000] {
            let pages: Vec<(usize, f64)> =
                (0..count).map(|page| (page, if page % 7 == 3 { 40.0 } else { 1.0 })).collect();
            let kept = thin_between_ends(pages.clone(), 8);
            let total = |pages: &[(usize, f64)]| pages.iter().map(|page| page.1).sum::<f64>();
            assert!((total(&kept) / total(&pages) - 1.0).abs() < 1e-9 && kept.len() == count.min(10));
            assert_eq!((kept.first(), kept.last()), (pages.first(), pages.last()));
        }
    }

    #[test]
    fn dead_entries_get_more_checks_as_far_as_the_budget_goes() {
        let count = |one_in: usize, affordable: usize| {
            let check = |picks: &[Pick]| picks.iter().map(|pick| pick.1 % one_in == 0).collect();
            count_live(&[(10_000, 1.0)], Precision::Full, || affordable, check)
        };
        let all_alive = count(1, 1000).unwrap();
        assert!((all_alive.live - 10_000.0).abs() < 1e-6 && all_alive.heap_checks == 12);
        let a_seventh = count(7, 1000).unwrap();
        assert!((1100.0..1800.0).contains(&a_seventh.live) && a_seventh.heap_checks == 12 + 96 + 384);
        assert_eq!((count(7, 12).unwrap().heap_checks, count(7, 3)), (12, None));
    }
}
