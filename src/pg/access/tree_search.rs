//! Counts the entries that a GiST or SP-GiST index has for one search key, through the access method's own scan.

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

impl SearchTree {
    /// `None` unless it is of one of those two kinds, whose scans can stop at any entry, and holds boxes, points or ranges. One that
    /// holds signatures, as of trigrams, may be read whole for a single key. Under SERIALIZABLE there is none either, since
    /// a scan takes predicate locks, which could make the transaction fail.
    pub fn open_planned(index: Oid) -> Option<Self> {
        let index = Table::reopen(index)?;
        // SAFETY: reads a setting, and the state of a snapshot.
        let may_scan =
            unsafe { pg_sys::XactIsoLevel != pg_sys::XACT_SERIALIZABLE as i32 && pg_sys::ActiveSnapshotSet() };
        let is_tree = [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&index.class().relam);
        // SAFETY: the descriptor lives while the index is open, and an index has a column.
        let holds_extents = || unsafe {
            let columns = pgrx::PgTupleDesc::from_pg_unchecked((*index.raw()).rd_att);
            columns.get(0).is_some_and(|first| first.attlen > 0 || pg_sys::type_is_range(first.atttypid))
                && !unguarded::ReindexIsProcessingIndex(index.oid())
        };
        let is_usable = may_scan && is_tree && index.class().relkind as u8 == pg_sys::RELKIND_INDEX && holds_extents();
        is_usable.then_some(Self(index))
    }

    /// The entries, dead or alive, that may pass `column operator value`, up to `max`. Call it in a shield.
    pub fn count(&self, test: SearchOperator, value: Value, max: usize) -> usize {
        assert!(shield::is_up(), "an index is read outside a shield");
        let index = self.0.raw();
        // SAFETY: the index is open, and the planner has matched the operator to its first column. The calls are those that
        // `index_getnext_tid` and its kin make. The scan holds no pin between two calls, and an error frees its memory.
        unsafe {
            let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
            pg_sys::get_op_opfamily_properties(
                test.operator,
                *(*index).rd_opfamily,
                false,
                &mut strategy,
                &mut left,
                &mut right,
            );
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
            let method = &*(*index).rd_indam;
            let (Some(begin), Some(rescan), Some(next), Some(end)) =
                (method.ambeginscan, method.amrescan, method.amgettuple, method.amendscan)
            else {
                return max;
            };
            let (key, snapshot) = (&raw mut key, pg_sys::GetActiveSnapshot());
            let scan = pg_guard_ffi_boundary(|| begin(index, 1, 0));
            (*scan).xs_snapshot = snapshot;
            pg_guard_ffi_boundary(|| rescan(scan, key, 1, null_mut(), 0));
            let has_next =
                |_: &usize| pg_guard_ffi_boundary(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection));
            let entries = (0..max).take_while(has_next).count();
            pg_guard_ffi_boundary(|| end(scan));
            pg_sys::IndexScanEnd(scan);
            entries
        }
    }
}
