//! What can be asked of a B-tree: the entries of a narrow key range, the size of any range, entries spread over it, its first
//! entries, and the NDV of its first column. Each is one descent with its own choice of pages.

use super::btree_descent::{Extent, LeafVisitor, NotListed};
use super::btree_page::Page;
use super::btree_range::{KeyRange, KeyTest};
use super::{Heap, Lock, RowPosition, Table};
use crate::pg::nodes::{Comparator, Order};
use crate::pg::planning::Direction;
use crate::pg::server::{guard, process, shield};
use crate::pg::{ColumnNumber, Oid, unguarded};
use pgrx::pg_sys;
use rowcast_core::dive::{self, LiveEntries};
use rowcast_core::scan::{EntryCount, Precision};
use std::ops::Range;

pub struct BTree {
    pub(super) index: Table,
    /// One bit for each column whose values have a variable length.
    pub(super) varlena_columns: u64,
}

/// A copy of a leaf, with its slots that lie in the range, and the number of leaves that it stands for.
struct Leaf {
    page: Box<Page>,
    slots: Range<usize>,
    weight: f64,
}

/// Appends the TIDs of entries to those that are `known` already, until there are more than `max`.
struct TidList<'a> {
    tids: &'a mut Vec<RowPosition>,
    known: usize,
    max: usize,
}

impl BTree {
    pub fn open(index: Oid, lock: Lock) -> Option<Self> {
        Self::of(Table::open(index, lock)?)
    }

    /// An index that the planner has opened for this statement.
    pub fn open_planned(index: Oid) -> Option<Self> {
        Self::of(Table::reopen(index)?)
    }

    fn of(index: Table) -> Option<Self> {
        let is_btree =
            index.class().relkind as u8 == pg_sys::RELKIND_INDEX && index.class().relam == pg_sys::BTREE_AM_OID;
        // SAFETY: an index has its catalog row.
        let is_usable = is_btree
            && unsafe { (*(*index.raw()).rd_index).indisvalid && !unguarded::ReindexIsProcessingIndex(index.oid()) };
        // SAFETY: the descriptor lives while the index is open.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*index.raw()).rd_att) };
        let varlena_columns =
            (0..u64::BITS).zip(columns.iter()).map(|(at, column)| u64::from(column.attlen == -1) << at).sum();
        is_usable.then(|| Self { index, varlena_columns })
    }

    /// The leading table columns with their order and direction, if the index holds all rows.
    pub fn leading_columns(&self) -> Vec<(ColumnNumber, Order, KeyTest<'static>)> {
        const DESCENDING: i16 = 1;
        const NULLS_FIRST: i16 = 2;
        // SAFETY: an open index has these arrays, with an element for each key column.
        unsafe {
            let index = &*self.index.raw();
            // Only the catalog row is read. Loading the predicate would fold it, which runs the index owner's functions.
            let predicate = pg_sys::Anum_pg_index_indpred as i32;
            let is_partial = !pg_sys::heap_attisnull(index.rd_indextuple, predicate, std::ptr::null_mut());
            let count = if is_partial { 0 } else { (*index.rd_index).indnkeyatts as usize };
            let numbers = (*index.rd_index).indkey.values.as_slice(count).iter().take_while(|&&number| number > 0);
            let describe = |(at, &number)| {
                let order = Order::in_family(
                    *index.rd_opfamily.add(at),
                    *index.rd_opcintype.add(at),
                    *index.rd_indcollation.add(at),
                );
                let options = *index.rd_indoption.add(at);
                (
                    number,
                    order,
                    KeyTest {
                        bounds: None,
                        descending: options & DESCENDING != 0,
                        nulls_first: options & NULLS_FIRST != 0,
                    },
                )
            };
            numbers.enumerate().map(describe).collect()
        }
    }

    /// Adds the TID of every entry that passes `tests`, dead or alive, to `tids`, unless those would then be more than `max`.
    /// It is the one read of an index that needs no shield around it.
    pub fn list(&self, tests: &[KeyTest], tids: &mut Vec<RowPosition>, max: usize) -> Result<(), NotListed> {
        let extent = Extent::Whole { max_pages: dive::MAX_LISTED_PAGES };
        let list = || KeyRange { tree: self, tests }.descend(extent, &mut TidList { known: tids.len(), tids, max });
        let mut comparators = tests.iter().filter_map(|test| test.bounds).flatten().filter_map(|end| end.1);
        let outcome = if comparators.any(Comparator::needs_shield) {
            shield::attempt(list).ok()
        } else {
            guard::unless_abandoned(list)
        };
        outcome.unwrap_or(Err(NotListed::Unreadable)).map(|_| ())
    }

    /// Estimates the live rows whose leading key columns pass `tests`. All but the last test for one value.
    ///
    /// It uses at most `max_buffers`, in the index and the heap together. `None` if those are too few for an estimate.
    pub fn count(
        &self,
        tests: &[KeyTest],
        heap: &Heap,
        precision: Precision,
        max_buffers: usize,
    ) -> Option<EntryCount> {
        let last_buffer = process::buffers_used() + max_buffers;
        let extent = Extent::Sampled { between: precision.pages_between_ends(), max_pages: max_buffers };
        let (leaves, index_pages) = self.leaves(tests, extent)?;
        let (sizes, entries) = sizes_of(&leaves);
        let affordable = || heap.checks_within(last_buffer.saturating_sub(process::buffers_used()));
        let check = |picks: &[_]| tids_at(&leaves, picks).map(|tid| heap.is_live(tid)).collect();
        let LiveEntries { live, heap_checks, are_all_checked } =
            dive::count_live(&sizes, precision, affordable, check)?;
        let dead_entries = (entries - live).max(0.0).round();
        let is_exact = leaves.iter().all(|leaf| leaf.weight == 1.0) && (are_all_checked || dead_entries == 0.0);
        Some(EntryCount { rows: live, dead_entries, is_exact, index_pages, heap_checks })
    }

    /// Estimates the entries in some key ranges, and picks the TIDs of up to `wanted` that are spread evenly over them. Some
    /// may be dead. On each level it reads the ends of each range, and about `between` other pages in all.
    pub fn spread(&self, ranges: &[Vec<KeyTest>], wanted: usize, between: usize) -> Option<(f64, Vec<RowPosition>)> {
        let leaves = self.spread_leaves(ranges, between)?;
        let (sizes, entries) = sizes_of(&leaves);
        Some((entries, tids_at(&leaves, &dive::spread_evenly(&sizes, wanted)).collect()))
    }

    /// The heap pages of the entries on some leaves of the key ranges, each with the number of leaves that it stands for. The leaves
    /// are those of [`Self::spread`].
    pub fn heap_pages(&self, ranges: &[Vec<KeyTest>], between: usize) -> Option<Vec<(Vec<u32>, f64)>> {
        let of_leaf = |leaf: Leaf| {
            let mut tids = Vec::new();
            leaf.page.add_rows(leaf.slots, &mut tids, usize::MAX);
            (tids.into_iter().map(|tid| tid.page).collect(), leaf.weight)
        };
        Some(self.spread_leaves(ranges, between)?.into_iter().map(of_leaf).collect())
    }

    /// Up to `max` TIDs, dead or alive, in the order of a scan, and whether those are all that the range has. A concurrent split
    /// can make it miss some.
    pub fn first(&self, tests: &[KeyTest], direction: Direction, max: usize) -> Option<(Vec<RowPosition>, bool)> {
        let range = KeyRange { tree: self, tests };
        let Some(Leaf { mut page, .. }) = self.leaves(tests, Extent::Endpoint(direction))?.0.pop() else {
            return Some((Vec::new(), true));
        };
        let (mut tids, mut has_ended) = (Vec::new(), false);
        for later_leaves in (0..dive::MAX_ENDPOINT_LEAVES).rev() {
            let (slots, known) = (range.slots(&page, true, true), tids.len());
            page.add_rows(slots.clone(), &mut tids, usize::MAX);
            let (goes_on, sibling) = match direction {
                Direction::Forward => (slots.end >= page.slots().end, page.right()),
                Direction::Backward => {
                    tids[known..].reverse();
                    (slots.start <= page.slots().start, page.left())
                }
            };
            has_ended = !goes_on || sibling == 0;
            if has_ended || tids.len() >= max || later_leaves == 0 {
                break;
            }
            // SAFETY: the index is open.
            page = unsafe { Page::look_at(self.index.raw(), sibling, Page::to_copy) };
            if !page.is_live_at(0) {
                break;
            }
        }
        let are_all = has_ended && tids.len() <= max;
        tids.truncate(max);
        Some((tids, are_all))
    }

    /// Estimates the NDV of the first column from so many evenly spaced leaves. Dead entries count too. `comparator` is for
    /// two of the column's values.
    pub fn distinct_values(&self, comparator: &Comparator, leaves: usize) -> Option<f64> {
        let (range, mut distinct) = (KeyRange { tree: self, tests: &[] }, 0.0);
        for leaf in self.leaves(&[], Extent::Sampled { between: leaves, max_pages: usize::MAX })?.0 {
            // A value counts where it ends: before another entry, before the page's high key, or with the index.
            let high_key = (leaf.page.right() != 0).then_some(0);
            let entries = leaf.slots.clone().chain(high_key).map(|slot| leaf.page.item(slot).0);
            let value = |entry| (leaf.page.key_columns(entry) > 0).then(|| range.value(&leaf.page, entry, 0))?;
            let values: Vec<_> = entries.map(value).chain(high_key.is_none().then_some(None)).collect();
            let is_end = |pair: &&[_]| match **pair {
                [Some(value), Some(next)] => comparator.compare(value, next).is_ne(),
                [value, _] => Option::is_some(&value),
                _ => false,
            };
            distinct += leaf.weight * values.windows(2).filter(is_end).count() as f64;
        }
        Some(distinct)
    }

    fn spread_leaves(&self, ranges: &[Vec<KeyTest>], between: usize) -> Option<Vec<Leaf>> {
        let extent = Extent::Sampled { between: between.div_ceil(ranges.len().max(1)), max_pages: usize::MAX };
        let mut leaves = Vec::new();
        for tests in ranges {
            leaves.extend(self.leaves(tests, extent)?.0);
        }
        Some(leaves)
    }

    /// Returns the range's leaves, and the number of pages that were read.
    fn leaves(&self, tests: &[KeyTest], extent: Extent) -> Option<(Vec<Leaf>, usize)> {
        assert!(shield::is_up(), "an index is read outside a shield");
        let mut leaves = Vec::new();
        let pages_read = KeyRange { tree: self, tests }.descend(extent, &mut leaves).ok()?;
        Some((leaves, pages_read))
    }
}

impl LeafVisitor for Vec<Leaf> {
    fn visit(&mut self, leaf: &Page, slots: Range<usize>, weight: f64) -> bool {
        self.push(Leaf { page: leaf.to_copy(), slots, weight });
        true
    }

    fn reset(&mut self) {
        self.clear();
    }
}

impl LeafVisitor for TidList<'_> {
    fn visit(&mut self, leaf: &Page, slots: Range<usize>, _: f64) -> bool {
        leaf.add_rows(slots, self.tids, self.max);
        self.tids.len() <= self.max
    }

    fn reset(&mut self) {
        self.tids.truncate(self.known);
    }
}

/// The entries of each leaf with the weight of one, and the entries that they stand for together.
fn sizes_of(leaves: &[Leaf]) -> (Vec<(usize, f64)>, f64) {
    let sizes: Vec<_> = leaves.iter().map(|leaf| (leaf.page.row_count(leaf.slots.clone()), leaf.weight)).collect();
    let entries = sizes.iter().map(|&(size, weight)| size as f64 * weight).sum();
    (sizes, entries)
}

/// `picks` are those of [`dive::spread_evenly`].
fn tids_at(leaves: &[Leaf], picks: &[dive::Pick]) -> impl Iterator<Item = RowPosition> {
    picks.chunk_by(|a, b| a.0 == b.0).flat_map(|of_leaf| {
        let leaf = &leaves[of_leaf[0].0];
        leaf.page.rows(leaf.slots.clone(), of_leaf.iter().map(|pick| pick.1))
    })
}
