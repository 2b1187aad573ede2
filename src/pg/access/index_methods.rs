//! Whether an extension has added an index access method to this database. Every statement asks, so the answer is remembered.

use super::catalog_scan::scan;
use pgrx::pg_sys;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static IS_KNOWN: AtomicBool = AtomicBool::new(false);
static ARE_ANY_ADDED: AtomicBool = AtomicBool::new(true);

#[inline]
pub fn are_any_added() -> bool {
    if !IS_KNOWN.load(Relaxed) {
        look_up();
    }
    ARE_ANY_ADDED.load(Relaxed)
}

/// Call when `pg_am` changes.
pub fn forget() {
    IS_KNOWN.store(false, Relaxed);
}

#[cold]
fn look_up() {
    // These come first because news of a change can arrive during the scan, and because a cancel can end it.
    IS_KNOWN.store(true, Relaxed);
    ARE_ANY_ADDED.store(true, Relaxed);
    let is_added = |method: &pg_sys::FormData_pg_am| {
        Some(method.amtype as u8 == pg_sys::AMTYPE_INDEX && method.oid.to_u32() >= pg_sys::FirstNormalObjectId)
    };
    ARE_ANY_ADDED.store(scan(pg_sys::AccessMethodRelationId, is_added).contains(&true), Relaxed);
}
