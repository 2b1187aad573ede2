//! Finds a range of keys on the pages of a B-tree.

use super::BTree;
use super::btree_page::Page;
use crate::pg::nodes::{Bound, Comparator, Value};
use crate::pg::{Oid, unguarded};
use rowcast_core::dive;
use std::cmp::Ordering;
use std::ops::Range;

/// What one key column must hold. Each bound comes with the comparator from the column's type to its own.
#[derive(Clone, Copy)]
pub struct KeyTest<'a> {
    /// `None` asks for NULL.
    pub bounds: Option<[(Bound, Option<&'a Comparator>); 2]>,
    pub descending: bool,
    pub nulls_first: bool,
}

pub(super) struct KeyRange<'a> {
    pub tree: &'a BTree,
    pub tests: &'a [KeyTest<'a>],
}

impl KeyRange<'_> {
    /// Whether the entry at this offset lies before, in or after the range.
    fn locate(&self, page: &Page, entry: usize) -> Ordering {
        let columns = page.key_columns(entry);
        let of_column = |(at, test): (usize, &KeyTest)| {
            // A separator's dropped columns stand for minus infinity.
            if at >= columns {
                return Ordering::Less;
            }
            let null_side = if test.nulls_first { Ordering::Less } else { Ordering::Greater };
            match (self.value(page, entry, at), &test.bounds) {
                (None, None) => Ordering::Equal,
                (None, Some(_)) => null_side,
                (Some(_), None) => null_side.reverse(),
                (Some(value), Some(bounds)) if test.descending => locate_value(value, bounds).reverse(),
                (Some(value), Some(bounds)) => locate_value(value, bounds),
            }
        };
        self.tests.iter().enumerate().map(of_column).find(|side| side.is_ne()).unwrap_or(Ordering::Equal)
    }

    pub fn value(&self, page: &Page, entry: usize, column: usize) -> Option<Value> {
        if page.is_null(entry, column) {
            return None;
        }
        // SAFETY: the entry lies in one of this index's pages, and has this column, which is not NULL.
        let datum = unsafe {
            let tuple = page.bytes().as_ptr().add(entry).cast_mut().cast();
            unguarded::nocache_index_getattr(tuple, column as i32 + 1, (*self.tree.index.raw()).rd_att)
        };
        if self.tree.varlena_columns >> column & 1 != 0 {
            page.check_varlena(datum.cast_mut_ptr());
        }
        Some(Value { datum, type_oid: Oid::INVALID })
    }

    /// Whether keys of the range may lie to the right of the page.
    pub fn goes_beyond(&self, page: &Page) -> bool {
        page.right() != 0 && self.locate(page, page.item(0).0).is_le()
    }

    /// Whether all of the page's keys lie before the range.
    pub fn is_after(&self, page: &Page) -> bool {
        page.right() != 0 && self.locate(page, page.item(0).0).is_lt()
    }

    /// The page's slots that may hold keys of the range. An end of the range is looked for only if it may be here.
    pub fn slots(&self, page: &Page, at_low: bool, at_high: bool) -> Range<usize> {
        let slots = page.slots();
        // An inner page's first entry has no key, and each child's keys start at its entry's.
        let skipped = usize::from(page.level() > 0);
        let keyed = slots.end.min(slots.start + skipped)..slots.end;
        let within = dive::equal_range(keyed, [at_low, at_high], |slot| self.locate(page, page.item(slot).0));
        let start = if at_low { within.start.saturating_sub(skipped).max(slots.start) } else { slots.start };
        start..within.end
    }
}

fn locate_value(value: Value, [low, high]: &[(Bound, Option<&Comparator>); 2]) -> Ordering {
    if let ((Bound::Included(first), Some(comparator)), (Bound::Included(last), Some(other))) = (*low, *high)
        && first.datum == last.datum
        && std::ptr::eq(comparator, other)
    {
        return comparator.compare(value, first);
    }
    let is_outside = |end: &(Bound, Option<&Comparator>), outward: Ordering| match *end {
        (Bound::Included(bound), Some(comparator)) => comparator.compare(value, bound) == outward,
        (Bound::Excluded(bound), Some(comparator)) => comparator.compare(value, bound) != outward.reverse(),
        _ => false,
    };
    [(low, Ordering::Less), (high, Ordering::Greater)]
        .into_iter()
        .find(|&(end, side)| is_outside(end, side))
        .map_or(Ordering::Equal, |end| end.1)
}
