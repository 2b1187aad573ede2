//! Samples a foreign table through its wrapper, as ANALYZE does.

use super::{Row, Table, TableKind};
use crate::pg::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self};

pub struct ForeignSampler {
    table: Oid,
    acquire: pg_sys::AcquireSampleRowsFunc,
    pub pages: u32,
}

/// The rows live in the memory context in which they were fetched.
pub struct ForeignRows {
    table: Oid,
    rows: Vec<pg_sys::HeapTuple>,
    /// The wrapper's estimate.
    pub table_rows: f64,
}

impl ForeignSampler {
    /// `None` if the table is not foreign, or its wrapper cannot sample.
    pub fn new(table: &Table) -> Option<Self> {
        if table.kind() != TableKind::Foreign {
            return None;
        }
        let (mut acquire, mut pages) = (None, 0);
        // SAFETY: the table is foreign, and the callback is called as ANALYZE calls it.
        let can_sample = unsafe {
            let prepare = (*pg_sys::GetFdwRoutineForRelation(table.raw(), false)).AnalyzeForeignTable?;
            pg_guard_ffi_boundary(|| prepare(table.raw(), &mut acquire, &mut pages))
        };
        can_sample.then(|| Self { table: table.oid(), acquire, pages })
    }

    /// Fetches up to `wanted` rows of the table that this was made for.
    pub fn fetch(&self, table: &Table, wanted: usize) -> ForeignRows {
        assert_eq!(table.oid(), self.table);
        let (mut rows, mut live, mut dead) = (vec![std::ptr::null_mut(); wanted.max(1)], 0.0, 0.0);
        let (relation, room, array) = (table.raw(), rows.len() as i32, rows.as_mut_ptr());
        // SAFETY: the array has room for as many rows as are asked for.
        let fetched = self.acquire.map_or(0, |acquire| unsafe {
            pg_guard_ffi_boundary(|| acquire(relation, pg_sys::DEBUG2 as i32, array, room, &mut live, &mut dead))
        });
        rows.truncate(fetched as usize);
        ForeignRows { table: self.table, rows, table_rows: live }
    }
}

impl ForeignRows {
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn keep(&mut self, positions: &[u64]) {
        self.rows = positions.iter().map(|&position| self.rows[position as usize]).collect();
    }

    /// `table` has been open since the rows were fetched from it.
    pub fn read(&self, table: &Table, mut visit: impl FnMut(usize, &Row)) {
        assert_eq!(table.oid(), self.table);
        let mut row = Row::new(table);
        for (at, &tuple) in self.rows.iter().enumerate() {
            // SAFETY: a row that the wrapper made for this table.
            unsafe { row.fill(tuple) };
            visit(at, &row);
        }
    }
}
