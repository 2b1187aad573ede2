//! Fetches values that are stored out of line, without waiting for a lock.
//!
//! The statement's lock on a table does not cover its TOAST index, which a `REINDEX` can hold for a long time. A statement that
//! never reads such a value would not wait for it.

use super::{Lock, Table};
use crate::pg::Oid;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, varlena};

/// The TOAST table that holds the value. `None` if the value lies in memory.
///
/// # Safety
/// `value` points to a varlena.
pub(in crate::pg) unsafe fn table_of(value: *const varlena) -> Option<Oid> {
    // SAFETY: the tag says what follows the two bytes of the header, which is not aligned.
    unsafe {
        let is_on_disk = pgrx::varatt_is_1b_e(value)
            && u32::from(pgrx::vartag_1b_e(value)) == pg_sys::vartag_external::VARTAG_ONDISK;
        is_on_disk.then(|| value.byte_add(2).cast::<pg_sys::varatt_external>().read_unaligned().va_toastrelid)
    }
}

/// A plain copy of a compressed or out-of-line value. It abandons the work if that would mean waiting.
///
/// # Safety
/// `value` points to a varlena, and a snapshot that sees its row is active.
pub(in crate::pg) unsafe fn fetch(value: *mut varlena) -> *mut varlena {
    let lock_all = |oid: Oid| {
        let table = Table::open(oid, Lock::TryRead)?;
        let indexes: Option<Vec<Table>> =
            table.indexes().into_iter().map(|index| Table::open(index, Lock::TryRead)).collect();
        Some((indexes?, table))
    };
    // SAFETY: Postgres takes the same locks again, and gets them at once.
    unsafe {
        let _locks = table_of(value).map(|oid| lock_all(oid).unwrap_or_else(|| guard::abandon()));
        pg_sys::pg_detoast_datum(value)
    }
}
