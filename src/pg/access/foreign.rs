//! Samples a foreign table through its wrapper, as ANALYZE does.

use super::{Row, Table, TableKind};
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

/// The rows live in the memory context in which they were fetched.
pub struct ForeignRows<'a> {
    table: &'a Table,
    acquire: pg_sys::AcquireSampleRowsFunc,
    pub pages: u32,
    rows: Vec<pg_sys::HeapTuple>,
}

impl<'a> ForeignRows<'a> {
    /// `None` if the wrapper cannot sample.
    pub fn new(table: &'a Table) -> Option<Self> {
        let (mut acquire, mut pages) = (None, 0);
        // SAFETY: the table is foreign, and the callback is called as ANALYZE calls it.
        unsafe {
            let routine = (table.kind() == TableKind::Foreign)
                .then(|| pg_sys::GetFdwRoutineForRelation(table.relation, false))?;
            let prepare = (*routine).AnalyzeForeignTable?;
            pg_guard_ffi_boundary(|| prepare(table.relation, &mut acquire, &mut pages)).then_some(())?;
        }
        Some(Self { table, acquire, pages, rows: Vec::new() })
    }

    /// Fetches up to `wanted` rows. Returns how many it got, and how many the table has.
    pub fn fetch(&mut self, wanted: usize) -> (usize, f64) {
        let Some(acquire) = self.acquire else { return (0, 0.0) };
        let (mut live, mut dead) = (0.0, 0.0);
        self.rows = vec![std::ptr::null_mut(); wanted];
        let (relation, rows) = (self.table.relation, self.rows.as_mut_ptr());
        // SAFETY: the array has room for as many rows as are asked for.
        let fetched = unsafe {
            pg_guard_ffi_boundary(|| {
                acquire(relation, pg_sys::DEBUG2 as i32, rows, wanted as i32, &mut live, &mut dead)
            })
        };
        self.rows.truncate(fetched as usize);
        (self.rows.len(), live)
    }

    pub fn read(&self, positions: &[u64], mut visit: impl FnMut(usize, &Row)) {
        let mut row = Row::new(self.table);
        for (at, &position) in positions.iter().enumerate() {
            // SAFETY: a row that the wrapper made for this table.
            unsafe { row.fill(self.rows[position as usize]) };
            visit(at, &row);
        }
    }
}
