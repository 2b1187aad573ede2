//! Estimates the size of any key range of a B-tree. Each page is copied under a brief lock, and one that was split, deleted
//! or reused meanwhile can at worst make a count a little wrong.

use super::btree_page::Page;
use super::btree_range::{KeyRange, KeyTest};
use super::{Heap, Lock, RowPosition, Table};
use crate::pg::nodes::Order;
use crate::pg::server::process;
use crate::pg::{ColumnNumber, Oid, unguarded};
use pgrx::pg_sys;
use rowcast_core::dive::{self, Stretch};
use rowcast_core::scan::{EntryCount, Precision};
use std::cell::Cell;

/// With fewer, a dive cannot tell a range of live rows from one of mostly dead entries.
const LEAST_HEAP_CHECKS: usize = 4;

/// This many give the share of live entries to within a fifth.
const ENOUGH_LIVE_CHECKS: usize = 24;

pub struct BTree {
    pub(super) index: Table,
    root: Cell<Option<u32>>,
    pages_read: Cell<usize>,
    /// No page is read once `pages_read` has reached this.
    page_limit: Cell<usize>,
}

impl BTree {
    pub fn open(index: Oid, lock: Lock) -> Option<Self> {
        Self::of(Table::open(index, lock)?)
    }

    /// An index that the planner has opened for this statement.
    pub fn open_planned(index: Oid) -> Option<Self> {
        Self::of(Table::reopen_index(index)?)
    }

    fn of(index: Table) -> Option<Self> {
        let is_btree =
            index.class().relkind as u8 == pg_sys::RELKIND_INDEX && index.class().relam == pg_sys::BTREE_AM_OID;
        // SAFETY: an index has its catalog row.
        let is_usable = is_btree
            && unsafe { (*(*index.raw()).rd_index).indisvalid && !unguarded::ReindexIsProcessingIndex(index.oid()) };
        is_usable.then(|| Self {
            index,
            root: Cell::new(None),
            pages_read: Cell::new(0),
            page_limit: Cell::new(usize::MAX),
        })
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

    /// Estimates the live rows whose leading key columns pass `tests`. All but the last test for one value.
    ///
    /// It uses at most `most_buffers`, in the index and the heap together. `None` if those are too few for an estimate.
    pub fn count(
        &self,
        tests: &[KeyTest],
        heap: &Heap,
        precision: Precision,
        most_buffers: usize,
    ) -> Option<EntryCount> {
        let (pages_before, buffers_before) = (self.pages_read.get(), process::buffers_used());
        self.page_limit.set(pages_before + most_buffers);
        let leaves = self.leaves(tests, precision.pages_between_ends());
        if self.pages_read.get() >= self.page_limit.replace(usize::MAX) {
            return None;
        }
        let (sizes, entries) = sizes_of(&leaves);

        let (mut live, mut heap_checks, mut checked_all) = (0.0, 0, false);
        for &wanted in precision.heap_checks() {
            let checks =
                wanted.min(heap.checks_within(most_buffers.saturating_sub(process::buffers_used() - buffers_before)));
            // Each round replaces the one before, so a smaller one would add nothing.
            if checks < wanted && checks <= heap_checks.max(LEAST_HEAP_CHECKS - 1) {
                if heap_checks == 0 {
                    return None;
                }
                break;
            }
            let picks = dive::spread_evenly(&sizes, checks);
            let rows = rows_at(&leaves, &picks);
            let alive: Vec<_> =
                picks.iter().zip(rows).filter(|(_, row)| heap.is_live(*row)).map(|(pick, _)| pick).collect();
            (heap_checks, checked_all) = (heap_checks + picks.len(), picks.len() < checks);
            live = alive.iter().map(|pick| pick.2).sum();
            if checked_all || alive.len() == picks.len() || alive.len() >= ENOUGH_LIVE_CHECKS {
                break;
            }
            live = live.max(0.5 * picks[0].2);
        }
        let dead_entries = (entries - live).max(0.0).round();
        let is_exact = leaves.iter().all(|leaf| leaf.weight == 1.0) && (checked_all || dead_entries == 0.0);
        Some(EntryCount {
            rows: live,
            dead_entries,
            is_exact,
            index_pages: self.pages_read.get() - pages_before,
            heap_checks,
        })
    }

    /// The number of entries that pass `tests`, and the positions of their rows if there are at most `few`.
    pub fn probe(&self, tests: &[KeyTest], few: usize) -> (f64, Vec<RowPosition>) {
        let (mut entries, mut positions) = (0.0, Vec::new());
        for leaf in self.leaves(tests, Precision::Full.pages_between_ends()) {
            entries += leaf.weight * leaf.page.row_count(leaf.slots.clone()) as f64;
            positions.extend(leaf.page.rows(leaf.slots, 0..few));
        }
        (entries, if entries <= few as f64 { positions } else { Vec::new() })
    }

    /// The number of entries in some key ranges, and the rows of up to `wanted` that are spread evenly over them. Some
    /// may be dead. On each level it reads the ends of each range, and about `most_between` other pages in all.
    pub fn spread(&self, ranges: &[Vec<KeyTest>], wanted: usize, most_between: usize) -> (f64, Vec<RowPosition>) {
        let between = most_between.div_ceil(ranges.len().max(1));
        let leaves: Vec<_> = ranges.iter().flat_map(|tests| self.leaves(tests, between)).collect();
        let (sizes, entries) = sizes_of(&leaves);
        (entries, rows_at(&leaves, &dive::spread_evenly(&sizes, wanted)).collect())
    }

    pub(super) fn leaves(&self, tests: &[KeyTest], most_between: usize) -> Vec<Stretch<Box<Page>>> {
        let range = KeyRange { tree: self, tests };
        let root = self.root().and_then(|root| range.first_useful(root, true));
        root.map_or_else(Vec::new, |root| dive::descend(&range, root, most_between))
    }

    /// `None` if the index is empty, or the limit on pages is reached.
    pub(super) fn root(&self) -> Option<Box<Page>> {
        self.root.set(self.root.get().or_else(|| Some(self.page(0)?.root()?.block)));
        self.page(self.root.get()?)
    }

    pub(super) fn page(&self, block: u32) -> Option<Box<Page>> {
        if self.pages_read.get() >= self.page_limit.get() {
            return None;
        }
        self.pages_read.update(|pages| pages + 1);
        // SAFETY: the block number comes from the index itself, which never shrinks.
        Some(unsafe { Page::look_at(self.index.raw(), block, Page::to_copy) })
    }
}

/// The entries of each leaf with the weight of one, and the entries that they stand for together.
fn sizes_of(leaves: &[Stretch<Box<Page>>]) -> (Vec<(usize, f64)>, f64) {
    let sizes: Vec<_> = leaves.iter().map(|leaf| (leaf.page.row_count(leaf.slots.clone()), leaf.weight)).collect();
    let entries = sizes.iter().map(|&(size, weight)| size as f64 * weight).sum();
    (sizes, entries)
}

/// `picks` are those of [`dive::spread_evenly`].
fn rows_at(leaves: &[Stretch<Box<Page>>], picks: &[(usize, usize, f64)]) -> impl Iterator<Item = RowPosition> {
    picks.chunk_by(|a, b| a.0 == b.0).flat_map(|of_leaf| {
        let leaf = &leaves[of_leaf[0].0];
        leaf.page.rows(leaf.slots.clone(), of_leaf.iter().map(|pick| pick.1))
    })
}
