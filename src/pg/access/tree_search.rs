//! Counts the entries that a GiST or SP-GiST index has for a search key, and the pages that a BRIN index has, through the access
//! method's own scan.

use super::Table;
use crate::pg::nodes::Value;
use crate::pg::server::shield;
use crate::pg::{Oid, unguarded};
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};
use std::ptr::null_mut;

/// An operator of an index's first column, which has the column on its left.
#[derive(Clone, Copy)]
pub struct SearchOperator {
    pub operator: Oid,
    pub collation: Oid,
}

pub struct SearchTree(Table);

pub struct BlockRanges(Table);

impl SearchTree {
    /// `None` unless it is of one of those two kinds, whose scans can stop at any entry, and holds boxes, points or ranges. One that
    /// holds signatures, as of trigrams, may be read whole for a single key.
    pub fn open_planned(index: Oid) -> Option<Self> {
        let index = open(index, &[pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID])?;
        // SAFETY: the descriptor lives while the index is open, and an index has a column.
        let holds_extents = unsafe {
            let columns = pgrx::PgTupleDesc::from_pg_unchecked((*index.raw()).rd_att);
            columns.get(0).is_some_and(|first| first.attlen > 0 || pg_sys::type_is_range(first.atttypid))
        };
        holds_extents.then_some(Self(index))
    }

    /// The entries, dead or alive, that may pass `column operator value`, up to `max`. Call it in a shield.
    pub fn count(&self, test: SearchOperator, value: Value, max: usize) -> usize {
        let count = |method: &pg_sys::IndexAmRoutine, scan| {
            let next = method.amgettuple?;
            // SAFETY: the scan is open.
            let has_next = |_: &usize| unsafe {
                pg_guard_ffi_boundary(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection))
            };
            Some((0..max).take_while(has_next).count())
        };
        with_scan(&self.0, &[(test, value)], count).unwrap_or(max)
    }
}

impl BlockRanges {
    pub fn open_planned(index: Oid) -> Option<Self> {
        open(index, &[pg_sys::BRIN_AM_OID]).map(Self)
    }

    /// The heap pages that may hold rows which pass all `tests`. It reads the whole index. Call it in a shield.
    pub fn count_pages(&self, tests: &[(SearchOperator, Value)]) -> Option<u32> {
        /// BRIN reports this many rows for each page.
        const ROWS_PER_PAGE: i64 = 10;
        /// Whole pages take a bit each, and a bitmap only grows as it is filled.
        const BITMAP_BYTES: u32 = 1 << 30;
        with_scan(&self.0, tests, |method, scan| {
            let fill = method.amgetbitmap?;
            // SAFETY: the scan is open, and an error frees the bitmap's memory.
            unsafe {
                let bitmap = pg_sys::tbm_create(BITMAP_BYTES as _, null_mut());
                let rows = pg_guard_ffi_boundary(|| fill(scan, bitmap));
                pg_sys::tbm_free(bitmap);
                (rows / ROWS_PER_PAGE).try_into().ok()
            }
        })
    }
}

/// `None` under SERIALIZABLE, since a scan takes predicate locks, which could make the transaction fail.
fn open(index: Oid, methods: &[Oid]) -> Option<Table> {
    let index = Table::reopen(index)?;
    // SAFETY: reads a setting, and the states of a snapshot and of REINDEX.
    let may_scan = unsafe {
        pg_sys::XactIsoLevel != pg_sys::XACT_SERIALIZABLE as i32
            && pg_sys::ActiveSnapshotSet()
            && !unguarded::ReindexIsProcessingIndex(index.oid())
    };
    let is_of_kind = methods.contains(&index.class().relam) && index.class().relkind as u8 == pg_sys::RELKIND_INDEX;
    (may_scan && is_of_kind).then_some(index)
}

fn with_scan<R>(
    index: &Table,
    tests: &[(SearchOperator, Value)],
    read: impl FnOnce(&pg_sys::IndexAmRoutine, pg_sys::IndexScanDesc) -> Option<R>,
) -> Option<R> {
    assert!(shield::is_up(), "an index is read outside a shield");
    let index = index.raw();
    // SAFETY: the index is open, and the planner has matched the operators to its first column. The calls are those that
    // `index_getnext_tid` and its kin make. An error releases the scan's pins and frees its memory.
    unsafe {
        let key_of = |&(test, value): &(SearchOperator, Value)| {
            let (mut strategy, mut left, mut right, family) = (0, Oid::INVALID, Oid::INVALID, *(*index).rd_opfamily);
            pg_sys::get_op_opfamily_properties(test.operator, family, false, &mut strategy, &mut left, &mut right);
            let (mut key, function) = (pg_sys::ScanKeyData::default(), pg_sys::get_opcode(test.operator));
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                1,
                strategy as u16,
                right,
                test.collation,
                function,
                value.datum,
            );
            key
        };
        let (mut keys, method): (Vec<_>, _) = (tests.iter().map(key_of).collect(), &*(*index).rd_indam);
        let (begin, rescan, end) = (method.ambeginscan?, method.amrescan?, method.amendscan?);
        let (count, keys) = (keys.len() as i32, keys.as_mut_ptr());
        let scan = pg_guard_ffi_boundary(|| begin(index, count, 0));
        (*scan).xs_snapshot = pg_sys::GetActiveSnapshot();
        pg_guard_ffi_boundary(|| rescan(scan, keys, count, null_mut(), 0));
        let found = read(method, scan);
        pg_guard_ffi_boundary(|| end(scan));
        pg_sys::IndexScanEnd(scan);
        found
    }
}
