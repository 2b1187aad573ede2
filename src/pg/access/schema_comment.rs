//! The comment on the schema `rowcast`, where a DBA's choices are kept.
//!
//! It is dumped, upgraded and sent to standbys like any catalog row. A table would be too, but a `FOR ALL TABLES` publication
//! would take it in, and then every subscriber would need it. And a dump with a comment restores where rowcast is absent.

use crate::pg::Oid;
use crate::pg::nodes::text;
use pgrx::pg_sys;

/// Empty if there is none.
pub fn read() -> String {
    // SAFETY: a catalog look-up, which gives null for what does not exist.
    schema().map_or_else(String::new, |schema| unsafe {
        text::from_c(pg_sys::GetComment(schema, pg_sys::NamespaceRelationId, 0))
    })
}

/// Replaces it with what `change` makes of it. Once that commits, every connection makes all its cached plans again, as it does
/// whenever a schema changes.
pub fn update(change: impl FnOnce(String) -> String) {
    let (Some(schema), catalog) = (schema(), pg_sys::NamespaceRelationId) else { return };
    // SAFETY: this is the lock that COMMENT takes, and it lasts until the transaction ends.
    unsafe {
        pg_sys::LockDatabaseObject(catalog, schema, 0, pg_sys::ShareUpdateExclusiveLock as _);
        pg_sys::CreateComments(schema, catalog, 0, text::from_utf8(&change(read())).as_ptr());
        pg_sys::CacheInvalidateCatalog(catalog);
        pg_sys::CommandCounterIncrement();
    }
}

fn schema() -> Option<Oid> {
    // SAFETY: a catalog look-up.
    Some(unsafe { pg_sys::get_namespace_oid(c"rowcast".as_ptr(), true) }).filter(|&oid| oid != Oid::INVALID)
}

/// Tells this database, with its standbys, from any into which it is restored.
pub fn birthplace() -> u32 {
    // SAFETY: both are set before any query runs.
    let (system, database) = unsafe { (pg_sys::GetSystemIdentifier(), pg_sys::MyDatabaseId) };
    let numbers = [system, database.to_u32().into(), schema().map_or(0, Oid::to_u32).into()];
    rowcast_core::summary::checksum(&numbers.map(u64::to_le_bytes).concat()) as u32
}
