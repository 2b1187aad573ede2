//! Counts the entries of a key range in a B-tree from a bounded number of pages.
//!
//! The two ends of the range are read exactly. Between them, a few evenly spaced pages of each level stand for the others.

use std::cmp::Ordering;
use std::ops::Range;

/// A B-tree and one key range in it. A page that cannot be read counts as empty.
pub trait Tree {
    type Page;

    fn is_leaf(&self, page: &Self::Page) -> bool;
    /// The slots that may hold keys of the range. A bound that is not `at_low` or `at_high` lies beyond the page.
    fn span(&self, page: &Self::Page, at_low: bool, at_high: bool) -> Range<usize>;
    fn child(&self, page: &Self::Page, slot: usize, at_low: bool) -> Option<Self::Page>;
}

/// Part of a page, standing for `weight` such parts.
pub struct Stretch<Page> {
    pub page: Page,
    pub slots: Range<usize>,
    pub weight: f64,
    at_low: bool,
    at_high: bool,
}

/// Descends to both ends of the range, and through up to `most_between` evenly spaced pages on each level, to the
/// leaves. A narrower range is read whole.
///
/// Assumes that the pages read between the ends are as full as the ones skipped.
pub fn descend<T: Tree>(tree: &T, root: T::Page, most_between: usize) -> Vec<Stretch<T::Page>> {
    let stretch = |page, weight, at_low, at_high| Stretch {
        slots: tree.span(&page, at_low, at_high),
        page,
        weight,
        at_low,
        at_high,
    };
    let mut level = vec![stretch(root, 1.0, true, true)];
    while level.first().is_some_and(|first| !tree.is_leaf(&first.page)) {
        let mut below = Vec::new();
        let mut between = Vec::new();
        for parent in level.iter().filter(|parent| !parent.slots.is_empty()) {
            let (first, last) = (parent.slots.start, parent.slots.end - 1);
            let inner = first + usize::from(parent.at_low)..last + usize::from(!parent.at_high);
            let mut edges = vec![first, last];
            edges.dedup();
            for slot in edges.into_iter().filter(|slot| !inner.contains(slot)) {
                let (at_low, at_high) = (parent.at_low && slot == first, parent.at_high && slot == last);
                below.extend(tree.child(&parent.page, slot, at_low).map(|page| stretch(page, 1.0, at_low, at_high)));
            }
            between.push((parent, inner));
        }
        let sizes: Vec<_> = between.iter().map(|(parent, inner)| (inner.len(), parent.weight)).collect();
        for (part, offset, weight) in spread_evenly(&sizes, most_between) {
            let (parent, inner) = &between[part];
            let child = tree.child(&parent.page, inner.start + offset, false);
            below.extend(child.map(|page| stretch(page, weight, false, false)));
        }
        level = below;
    }
    level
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
pub fn spread_evenly(parts: &[(usize, f64)], most: usize) -> Vec<(usize, usize, f64)> {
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

    const FANOUT: u64 = 100;

    /// The keys below `FANOUT` to some power. A page is its first key and the keys under each of its slots.
    struct Numbers {
        range: Range<u64>,
        reads: Cell<usize>,
    }

    impl Tree for Numbers {
        type Page = (u64, u64);

        fn is_leaf(&self, page: &Self::Page) -> bool {
            page.1 == 1
        }

        fn span(&self, &(first, each): &Self::Page, at_low: bool, at_high: bool) -> Range<usize> {
            let start = if at_low { (self.range.start - first) / each } else { 0 };
            let end = if at_high { (self.range.end - first).div_ceil(each) } else { FANOUT };
            start as usize..end as usize
        }

        fn child(&self, &(first, each): &Self::Page, slot: usize, _: bool) -> Option<Self::Page> {
            self.reads.set(self.reads.get() + 1);
            Some((first + slot as u64 * each, each / FANOUT))
        }
    }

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
    fn any_range_is_counted_from_a_few_pages() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let start = random.u64(..50_000_000);
            let size = 1 + (random.u64(..50_000_000) >> random.u32(..26));
            let tree = Numbers { range: start..start + size, reads: Cell::new(0) };
            let leaves = descend(&tree, (0, FANOUT.pow(3)), 8);
            let counted: f64 = leaves.iter().map(|leaf| leaf.weight * leaf.slots.len() as f64).sum();
            assert!((counted / size as f64 - 1.0).abs() < 1e-9, "{counted} is not {size}");
            assert!(tree.reads.get() <= 3 * (8 + 2));
        }
    }
}
