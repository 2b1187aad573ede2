//! Reads rows straight from a heap's pages. That takes no predicate locks, so it cannot fail a serializable transaction.

use super::buffer::{Buffer, wal_position};
use super::visibility_map::HEAP_PAGES_PER_MAP_PAGE;
use super::{Table, TableKind};
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Column, Layout, Value};
use crate::pg::server::shield;
use pgrx::pg_sys::{self, Datum, HeapTupleData, ItemPointerData};
use rowcast_core::change::RowPosition;
use rustc_hash::FxBuildHasher;
use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::hash::BuildHasher;
use std::ptr::null_mut;

/// Keeps the rows that it sees from being removed, for as long as the call that lent it.
#[derive(Clone, Copy)]
pub struct Snapshot(pub(super) pg_sys::Snapshot);

impl Snapshot {
    /// The snapshot of the running statement.
    pub fn active() -> Option<Self> {
        // SAFETY: asked for only if there is one.
        unsafe { pg_sys::ActiveSnapshotSet().then(|| Self(pg_sys::GetActiveSnapshot())) }
    }

    /// Postgres asserts that there is a snapshot whenever a relation that has a TOAST table is written to.
    pub fn with_any<R>(work: impl FnOnce() -> R) -> R {
        if Self::active().is_some() { work() } else { Self::with_fresh(|_| work()) }
    }

    /// Lends one that sees all that is committed by now, also in a transaction whose own snapshot is older. What is read with it
    /// can be kept after that transaction. If `work` fails, the abort drops the snapshot.
    pub fn with_fresh<R>(work: impl FnOnce(Self) -> R) -> R {
        // SAFETY: pushed and popped in pairs.
        unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
            let result = work(Self(pg_sys::GetActiveSnapshot()));
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

/// One row's values, valid during the call that lends it.
pub struct Row {
    values: Vec<Datum>,
    nulls: Vec<bool>,
    descriptor: pg_sys::TupleDesc,
}

impl Row {
    pub(super) fn new(table: &Table) -> Self {
        // SAFETY: the table is open.
        let (descriptor, width) = unsafe { ((*table.raw()).rd_att, (*(*table.raw()).rd_att).natts as usize) };
        Self { values: vec![Datum::null(); width], nulls: vec![true; width], descriptor }
    }

    /// # Safety
    /// `tuple` is a row of the table, and outlives the use of the values.
    pub(super) unsafe fn fill(&mut self, tuple: pg_sys::HeapTuple) {
        unsafe { pg_sys::heap_deform_tuple(tuple, self.descriptor, self.values.as_mut_ptr(), self.nulls.as_mut_ptr()) };
    }

    /// `layout` is that of the column's type.
    #[inline]
    pub fn get(&self, column: ColumnNumber, layout: Layout) -> Option<Value> {
        let at = column as usize - 1;
        (!self.nulls[at]).then(|| Value { datum: self.values[at], type_oid: layout.type_oid })
    }

    /// The stored form of these columns, with `None` for NULL. `None` as a whole if a value is too wide to store.
    pub fn cells(&self, columns: &[Column]) -> Option<Vec<Option<Vec<u8>>>> {
        let cell = |column: &Column| match self.get(column.number, Layout::of(column.type_oid)) {
            Some(value) => value.to_bytes().map(Some),
            None => Some(None),
        };
        columns.iter().map(cell).collect()
    }
}

/// A few buffers that bulk reading reuses, so as not to push other data out of the cache. It lives as long as the
/// memory context in which it was made.
#[derive(Clone, Copy)]
pub struct BufferRing(pg_sys::BufferAccessStrategy);

impl BufferRing {
    pub fn new() -> Self {
        // SAFETY: only allocates.
        Self(unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) })
    }
}

pub struct Heap<'a> {
    pub(super) table: &'a Table,
    /// This and the row are made on demand, as the visibility map alone often settles what a short statement asks.
    pages: OnceCell<u32>,
    strategy: pg_sys::BufferAccessStrategy,
    row: RefCell<Option<Row>>,
    visibility_map: Cell<Option<Buffer>>,
    recent_writers: RefCell<Vec<u32>>,
}

impl<'a> Heap<'a> {
    pub fn new(table: &'a Table) -> Option<Self> {
        (table.kind() == TableKind::Heap).then(|| Self {
            table,
            pages: OnceCell::new(),
            strategy: null_mut(),
            row: RefCell::new(None),
            visibility_map: Cell::new(None),
            recent_writers: RefCell::default(),
        })
    }

    /// The table's pages when this was first asked.
    pub fn pages(&self) -> u32 {
        *self.pages.get_or_init(|| self.table.pages())
    }

    pub fn through(self, ring: BufferRing) -> Self {
        Self { strategy: ring.0, ..self }
    }

    /// The slots of the rows on `page` that `snapshot` sees.
    pub fn visible_slots(&self, page: u32, snapshot: Snapshot) -> Vec<u16> {
        let buffer = self.pin(page);
        // SAFETY: the page is locked while its rows are judged.
        buffer.read(|contents| unsafe {
            let is_all_visible =
                u32::from((*contents.cast::<pg_sys::PageHeaderData>()).pd_flags) & pg_sys::PD_ALL_VISIBLE != 0
                    && !(*snapshot.0).takenDuringRecovery;
            let is_visible = |&slot: &u16| {
                self.tuple(contents, RowPosition { page, slot }).is_some_and(|mut tuple| {
                    is_all_visible || {
                        let writers = (*tuple.t_data).t_choice.t_heap;
                        let is_multiple = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_XMAX_IS_MULTI != 0;
                        self.note_writer(writers.t_xmin, snapshot);
                        self.note_writer(if is_multiple { writers.t_xmin } else { writers.t_xmax }, snapshot);
                        pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.0, buffer.raw())
                    }
                })
            };
            (1..=pg_sys::PageGetMaxOffsetNumber(contents)).filter(is_visible).collect()
        })
    }

    /// Some of the transactions whose end can change what the pages judged so far show, without changing the pages.
    pub fn recent_writers(&self) -> Vec<u32> {
        self.recent_writers.borrow().clone()
    }

    fn note_writer(&self, writer: pg_sys::TransactionId, snapshot: Snapshot) {
        const MAX_WRITERS: usize = 16;
        let (mut writers, number) = (self.recent_writers.borrow_mut(), writer.into_inner());
        // SAFETY: the snapshot is active.
        let is_recent = number.wrapping_sub(unsafe { (*snapshot.0).xmin }.into_inner()) as i32 >= 0;
        if is_recent
            && pg_sys::TransactionIdIsNormal(writer)
            && writers.len() < MAX_WRITERS
            && !writers.contains(&number)
        {
            writers.push(number);
        }
    }

    /// Lends each row with its position in `slots`, which a snapshot that is still active has seen.
    pub fn read(&self, page: u32, slots: &[u16], mut visit: impl FnMut(usize, &Row)) {
        let buffer = self.pin(page);
        // SAFETY: rows do not move while their page is pinned.
        let tuples: Vec<_> = buffer.read(|contents| {
            slots.iter().map(|&slot| unsafe { self.tuple(contents, RowPosition { page, slot }) }).collect()
        });
        let mut row = self.row();
        for (position, mut tuple) in tuples.into_iter().enumerate().filter_map(|(at, tuple)| Some((at, tuple?))) {
            unsafe { row.fill(&mut tuple) };
            visit(position, &row);
        }
    }

    /// Changes with nearly every write to the page.
    pub fn fingerprint(&self, page: u32) -> u64 {
        // SAFETY: every page starts with a header.
        let read = |page: pg_sys::Page| unsafe { (wal_position(page), page.cast::<pg_sys::PageHeaderData>().read()) };
        let (position, header) = self.pin(page).read(read);
        FxBuildHasher.hash_one((position, header.pd_lower, header.pd_upper, header.pd_prune_xid.into_inner()))
    }

    /// How many calls of [`Self::is_live`] are sure to get by with this many buffers.
    pub fn checks_within(&self, buffers: usize) -> usize {
        // A call reads a heap page, and may move on in the visibility map.
        if self.pages() <= HEAP_PAGES_PER_MAP_PAGE { buffers.saturating_sub(1) } else { buffers / 2 }
    }

    /// Whether an index entry that points here stands for a row that is committed, or this transaction's own.
    pub fn is_live(&self, position: RowPosition) -> bool {
        assert!(shield::is_up(), "the visibility map is read outside a shield");
        let is_all_visible = || {
            let mut pinned = self.visibility_map.take().map_or(pg_sys::InvalidBuffer as _, Buffer::into_raw);
            // SAFETY: the function keeps one page of the map pinned in the variable that it is given.
            let status = unsafe { pg_sys::visibilitymap_get_status(self.table.raw(), position.page, &mut pinned) };
            self.visibility_map.set(unsafe { Buffer::from_raw(pinned) });
            u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0
        };
        is_all_visible() || self.find_version(position, &raw mut pg_sys::SnapshotSelfData).is_some()
    }

    /// Where the version that `snapshot` sees is, of the row that an index entry points to.
    pub fn visible_version(&self, position: RowPosition, snapshot: Snapshot) -> Option<RowPosition> {
        let (_pin, tuple) = self.find_version(position, snapshot.0)?;
        Some(RowPosition { slot: tuple.t_self.ip_posid, ..position })
    }

    /// Lends the row that an index entry points to, if it is committed or this transaction's own. The caller has an active
    /// snapshot, which keeps the values that such a row stores out of line from being removed.
    pub fn read_live<R>(&self, position: RowPosition, visit: impl FnOnce(&Row) -> R) -> Option<R> {
        let (_pin, mut tuple) = self.find_version(position, &raw mut pg_sys::SnapshotSelfData)?;
        let mut row = self.row();
        // SAFETY: rows do not move while their page is pinned.
        unsafe { row.fill(&mut tuple) };
        Some(visit(&row))
    }

    /// Follows a row's chain of versions within its page.
    fn find_version(&self, position: RowPosition, snapshot: pg_sys::Snapshot) -> Option<(Buffer, HeapTupleData)> {
        let buffer = (position.page < self.pages()).then(|| self.pin(position.page))?;
        let (mut pointer, mut tuple) = (item_pointer(position), HeapTupleData::default());
        // SAFETY: the page is locked, and the search checks the slot.
        let is_found = buffer.read(|_| unsafe {
            // With an MVCC snapshot, the search would take predicate locks. So it lists all versions, and each is judged here.
            let is_mvcc = (*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC;
            let searched = if is_mvcc { &raw mut pg_sys::SnapshotAnyData } else { snapshot };
            let (table, buffer, mut is_first) = (self.table.raw(), buffer.raw(), true);
            while pg_sys::heap_hot_search_buffer(
                &mut pointer,
                table,
                buffer,
                searched,
                &mut tuple,
                null_mut(),
                is_first,
            ) {
                if !is_mvcc || pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer) {
                    return true;
                }
                is_first = false;
            }
            false
        });
        is_found.then_some((buffer, tuple))
    }

    pub(super) fn row(&self) -> RefMut<'_, Row> {
        RefMut::map(self.row.borrow_mut(), |row| row.get_or_insert_with(|| Row::new(self.table)))
    }

    pub(super) fn pin(&self, page: u32) -> Buffer {
        assert!(page < self.pages());
        // SAFETY: the table's lock keeps it from shrinking.
        unsafe { Buffer::pin(self.table.raw(), page, self.strategy) }
    }

    pub(super) unsafe fn tuple(&self, contents: pg_sys::Page, position: RowPosition) -> Option<HeapTupleData> {
        unsafe {
            let item = (1..=pg_sys::PageGetMaxOffsetNumber(contents))
                .contains(&position.slot)
                .then(|| pg_sys::PageGetItemId(contents, position.slot))?;
            let is_within_page = (*item).lp_off() + (*item).lp_len() <= pg_sys::BLCKSZ;
            ((*item).lp_flags() == pg_sys::LP_NORMAL && is_within_page).then(|| HeapTupleData {
                t_len: (*item).lp_len(),
                t_self: item_pointer(position),
                t_tableOid: self.table.oid(),
                t_data: pg_sys::PageGetItem(contents, item).cast(),
            })
        }
    }
}

fn item_pointer(position: RowPosition) -> ItemPointerData {
    let mut pointer = ItemPointerData::default();
    pgrx::itemptr::item_pointer_set_all(&mut pointer, position.page, position.slot);
    pointer
}
