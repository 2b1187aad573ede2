//! Tells the row versions of a heap that are newer than a summary from those that it stands for.
//!
//! A version counts if it is committed or this transaction's own, as in a dive, whatever the statement's snapshot sees.

use super::{Heap, Row, RowPosition, Snapshot};
use crate::pg::server::process;
use pgrx::pg_sys::{self, HeapTupleData};
use rowcast_core::change::{Horizon, OpenTransaction};

pub struct Versions<'a> {
    heap: &'a Heap<'a>,
    horizon: &'a Horizon,
    next_transaction: u32,
    /// All rows from this page on are new.
    old_pages: u32,
}

impl<'a> Versions<'a> {
    pub fn new(heap: &'a Heap<'a>, horizon: &'a Horizon, old_pages: u32) -> Self {
        Self { heap, horizon, next_transaction: process::next_transaction(), old_pages }
    }

    /// The slots of the new rows on `page`. The writer of each new version that may not have ended yet goes into `writers`.
    pub fn new_slots(&self, page: u32, writers: &mut Vec<u32>) -> Vec<u16> {
        const SETTLED: u32 = pg_sys::HEAP_XMIN_COMMITTED | pg_sys::HEAP_XMIN_INVALID;
        let buffer = self.heap.pin(page);
        // SAFETY: the page is locked while its rows are judged.
        buffer.read(|contents| unsafe {
            let mut is_new_row = |slot: u16| {
                let Some(mut tuple) = self.heap.tuple(contents, RowPosition { page, slot }) else { return false };
                if !self.is_new(&tuple, page) {
                    return false;
                }
                let is_alive = is_alive(&mut tuple, buffer.raw());
                if u32::from((*tuple.t_data).t_infomask) & SETTLED == 0 {
                    writers.push((*tuple.t_data).t_choice.t_heap.t_xmin.into_inner());
                }
                is_alive
            };
            (1..=pg_sys::PageGetMaxOffsetNumber(contents)).filter(|&slot| is_new_row(slot)).collect()
        })
    }

    /// Lends the row that the summary saw at `position`, unless it has been updated or deleted. See [`Heap::read_version`].
    pub fn read_unchanged<R>(&self, position: RowPosition, visit: impl FnOnce(&Row) -> R) -> Option<R> {
        // SAFETY: the test is given a row on a locked page.
        self.heap.read_if(position, |tuple| unsafe { !self.is_new(tuple, position.page) }, visit)
    }

    /// # Safety
    /// The row's page is locked.
    unsafe fn is_new(&self, tuple: &HeapTupleData, page: u32) -> bool {
        // The field holds the command that wrote the row, unless a later one has tried to delete it.
        let (writer, command) = unsafe {
            let fields = (*tuple.t_data).t_choice.t_heap;
            (fields.t_xmin.into_inner(), fields.t_field3.t_cid)
        };
        page >= self.old_pages || self.horizon.is_new(writer, command, self.next_transaction)
    }
}

impl Heap<'_> {
    /// Lends the version at `position`, which may be any page and slot, if it is alive. The caller has an active snapshot,
    /// which keeps the values that such a row stores out of line from being removed.
    pub fn read_version<R>(&self, position: RowPosition, visit: impl FnOnce(&Row) -> R) -> Option<R> {
        self.read_if(position, |_| true, visit)
    }

    fn read_if<R>(
        &self,
        position: RowPosition,
        is_wanted: impl FnOnce(&HeapTupleData) -> bool,
        visit: impl FnOnce(&Row) -> R,
    ) -> Option<R> {
        let buffer = (position.page < self.pages()).then(|| self.pin(position.page))?;
        // SAFETY: the page is locked while the row is judged, and the look-up checks the slot.
        let mut tuple = buffer.read(|contents| unsafe {
            let mut tuple = self.tuple(contents, position).filter(is_wanted)?;
            is_alive(&mut tuple, buffer.raw()).then_some(tuple)
        })?;
        let mut row = self.row();
        // SAFETY: rows do not move while their page is pinned.
        unsafe { row.fill(&mut tuple) };
        Some(visit(&row))
    }
}

/// # Safety
/// `buffer` holds the row, and is locked.
unsafe fn is_alive(tuple: &mut HeapTupleData, buffer: pg_sys::Buffer) -> bool {
    const UNTOUCHED: u32 = pg_sys::HEAP_XMIN_COMMITTED | pg_sys::HEAP_XMAX_INVALID;
    // The hint bits settle most rows without the cost of a guarded call.
    unsafe {
        u32::from((*tuple.t_data).t_infomask) & UNTOUCHED == UNTOUCHED
            || pg_sys::HeapTupleSatisfiesVisibility(tuple, &raw mut pg_sys::SnapshotSelfData, buffer)
    }
}

impl Snapshot {
    /// A transaction that is left out is misjudged for stored and for new rows alike, which costs only precision.
    pub fn horizon(self) -> Horizon {
        const MAX_OF_EACH_KIND: u32 = 32;
        // SAFETY: the snapshot is active, and lists `xcnt` running transactions.
        unsafe {
            let snapshot = &*self.0;
            let others = (0..snapshot.xcnt.min(MAX_OF_EACH_KIND)).map(|at| *snapshot.xip.add(at as usize));
            let mut open: Vec<_> =
                others.map(|id| OpenTransaction { id: id.into_inner(), first_unseen_command: 0 }).collect();
            // This transaction's subtransactions are likely to be among the newest.
            let next = process::next_transaction();
            let newest = (1..=MAX_OF_EACH_KIND).map(|age| next.wrapping_sub(age));
            for id in newest.chain([pg_sys::GetTopTransactionIdIfAny().into_inner()]) {
                if pg_sys::TransactionIdIsCurrentTransactionId(id.into()) {
                    open.push(OpenTransaction { id, first_unseen_command: snapshot.curcid });
                }
            }
            open.dedup();
            Horizon { first_unseen: snapshot.xmax.into_inner(), open }
        }
    }
}
