//! Reads the rows of a system catalog.

use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys;

/// An index of a catalog, whose first key is this column of the catalog, an OID.
pub(super) struct CatalogIndex {
    pub oid: u32,
    pub column: ColumnNumber,
}

/// Picks from all rows. `Form` is the catalog's row type.
pub(super) fn scan<Form, Picked>(catalog: Oid, pick: impl Fn(&Form) -> Option<Picked>) -> Vec<Picked> {
    scan_where(catalog, None, pick)
}

/// Scans the rows that have this key in this index.
pub(super) fn scan_where<Form, Picked>(
    catalog: Oid,
    key: Option<(CatalogIndex, Oid)>,
    pick: impl Fn(&Form) -> Option<Picked>,
) -> Vec<Picked> {
    let mut picked = Vec::new();
    // SAFETY: the row has the catalog's type.
    for_each_row(catalog, key, |row| picked.extend(pick(unsafe { &*pg_sys::heap_tuple_get_struct::<Form>(row) })));
    picked
}

pub(super) fn for_each_row(
    catalog: Oid,
    key: Option<(CatalogIndex, Oid)>,
    mut visit: impl FnMut(&mut pg_sys::HeapTupleData),
) {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let index = key.as_ref().map_or(Oid::INVALID, |(index, _)| index.oid.into());
    let mut keys = Vec::from_iter(key.map(|(index, value)| equality_key(index.column, pg_sys::F_OIDEQ, value.into())));
    // SAFETY: each row is read before the scan moves on.
    unsafe {
        let (relation, count) = (pg_sys::table_open(catalog, lock), keys.len() as i32);
        let scan =
            pg_sys::systable_beginscan(relation, index, count > 0, std::ptr::null_mut(), count, keys.as_mut_ptr());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            visit(row);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(relation, lock);
    }
}

/// `function` is the equality of the column's type, which has four bytes.
pub(super) fn equality_key(column: ColumnNumber, function: u32, value: u32) -> pg_sys::ScanKeyData {
    const EQUAL: u16 = 3;
    let mut key = pg_sys::ScanKeyData::default();
    // SAFETY: fills the struct.
    unsafe { pg_sys::ScanKeyInit(&mut key, column, EQUAL, function.into(), value.into()) };
    key
}
