//! Whether another connection is waiting for this one, so that background work can give way as autovacuum does.

use super::Table;
use super::table::{MAINTAIN, being_read};
use crate::pg::Oid;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, LOCKMODE, LOCKTAG, LockTagType};

/// Whether anyone waits for ANALYZE's lock on `table`, for a relation that is being read, for the end of this
/// transaction, or for this connection to leave its database.
pub fn is_in_the_way(table: &Table) -> bool {
    // SAFETY: this mode is never taken by the fast path, which the function cannot handle.
    let is_table_awaited = unsafe { pg_sys::LockHasWaitersRelation(table.raw(), MAINTAIN) };
    is_table_awaited || is_transaction_awaited() || is_database_awaited() || is_reading_in_the_way()
}

/// Whether anyone waits for a relation that is open with a reader's lock of its own.
pub fn is_reading_in_the_way() -> bool {
    being_read().into_iter().any(is_awaited_exclusively)
}

/// Whether a DROP, RENAME or copy of this database is waiting for its connections to go.
pub fn is_database_awaited() -> bool {
    // SAFETY: this is the tag of the lock that those commands take, and it is released at once.
    unsafe {
        let tag = tag(LockTagType::LOCKTAG_OBJECT, [0, pg_sys::DatabaseRelationId.into(), pg_sys::MyDatabaseId.into()]);
        let mode = pg_sys::RowExclusiveLock as LOCKMODE;
        let is_taken = pg_sys::LockAcquire(&tag, mode, false, true) == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        if !is_taken {
            pg_sys::LockRelease(&tag, mode, false);
        }
        is_taken
    }
}

/// `DROP INDEX CONCURRENTLY` and its kin ask for no lock that conflicts with a reader's. They wait for the virtual
/// transaction of each reader to end.
fn is_transaction_awaited() -> bool {
    // SAFETY: reads this process's own entry. The count includes the holder.
    unsafe {
        let process = &*pg_sys::MyProc;
        #[cfg(not(feature = "since-pg17"))]
        let id = [process.backendId as u32, process.lxid, 0];
        #[cfg(feature = "since-pg17")]
        let id = [process.vxid.procNumber as u32, process.vxid.lxid, 0];
        pg_sys::LockWaiterCount(&tag(LockTagType::LOCKTAG_VIRTUALTRANSACTION, id)) > 1
    }
}

/// Only ACCESS EXCLUSIVE conflicts with a reader.
fn is_awaited_exclusively(relation: Oid) -> bool {
    // SAFETY: the tag is a relation's, and the list of locks is a private copy.
    guard::in_scratch_memory(|| unsafe {
        let tag = tag(LockTagType::LOCKTAG_RELATION, [pg_sys::MyDatabaseId.into(), relation.into(), 0]);
        let is_it = |lock: &pg_sys::LockInstanceData| {
            let awaited = (lock.locktag.locktag_type, lock.locktag.locktag_field1, lock.locktag.locktag_field2);
            awaited == (tag.locktag_type, tag.locktag_field1, tag.locktag_field2)
                && lock.waitLockMode == pg_sys::AccessExclusiveLock as LOCKMODE
        };
        // The count is cheap, but includes holders.
        pg_sys::LockWaiterCount(&tag) > 1 && {
            let locks = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(locks.locks, locks.nelements as usize).iter().any(is_it)
        }
    })
}

pub(super) fn tag(kind: LockTagType::Type, [locktag_field1, locktag_field2, locktag_field3]: [u32; 3]) -> LOCKTAG {
    LOCKTAG {
        locktag_field1,
        locktag_field2,
        locktag_field3,
        locktag_field4: 0,
        locktag_type: kind as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    }
}
