//! An open table.

use crate::pg::list::{items, oids};
use crate::pg::nodes::text;
use crate::pg::{ColumnNumber, Oid, missing};
use pgrx::pg_sys::{self, AclResult, LOCKMODE, Relation};
use rowcast_core::summary::TableVersion;
use std::ffi::{CStr, CString};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    /// The planner or the caller holds one.
    Held,
    /// Released when the table is closed.
    Read,
    /// Gives up instead of waiting.
    TryRead,
    /// ANALYZE's lock, kept until the transaction ends.
    Maintain,
    TryMaintain,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TableKind {
    Heap,
    Partitioned,
    Foreign,
    /// A table with another access method.
    OtherStorage,
    NoTable,
}

#[derive(Clone)]
pub struct TableColumn {
    pub number: ColumnNumber,
    pub name: CString,
    pub type_oid: Oid,
    pub collation: Oid,
}

pub struct Table {
    pub(super) relation: Relation,
    released_on_close: LOCKMODE,
}

const READ: LOCKMODE = pg_sys::AccessShareLock as LOCKMODE;
const MAINTAIN: LOCKMODE = pg_sys::ShareUpdateExclusiveLock as LOCKMODE;
const NO_LOCK: LOCKMODE = pg_sys::NoLock as LOCKMODE;

impl Table {
    /// `None` if it is gone, or if the lock was not to be had at once.
    pub fn open(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: any OID may be locked, and opening checks that it names a relation.
        unsafe {
            match lock {
                Lock::Held => {}
                Lock::Read => pg_sys::LockRelationOid(oid, READ),
                Lock::Maintain => pg_sys::LockRelationOid(oid, MAINTAIN),
                Lock::TryRead => pg_sys::ConditionalLockRelationOid(oid, READ).then_some(())?,
                Lock::TryMaintain => pg_sys::ConditionalLockRelationOid(oid, MAINTAIN).then_some(())?,
            }
            let released_on_close = if matches!(lock, Lock::Read | Lock::TryRead) { READ } else { NO_LOCK };
            let relation = pg_sys::try_relation_open(oid, NO_LOCK);
            (!relation.is_null()).then_some(Self { relation, released_on_close })
        }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    pub fn name(&self) -> String {
        // SAFETY: a name is a C string.
        unsafe { text::from_c(self.class().relname.data.as_ptr()) }
    }

    pub fn kind(&self) -> TableKind {
        match self.class().relkind as u8 {
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW if self.class().relam == pg_sys::HEAP_TABLE_AM_OID => {
                TableKind::Heap
            }
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => TableKind::OtherStorage,
            pg_sys::RELKIND_PARTITIONED_TABLE => TableKind::Partitioned,
            pg_sys::RELKIND_FOREIGN_TABLE => TableKind::Foreign,
            _ => TableKind::NoTable,
        }
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    /// False for system catalogs, other sessions' temporary tables, and materialised views without data.
    pub fn may_have_summary(&self) -> bool {
        // SAFETY: the relation is open.
        let is_foreign_temp = self.is_temporary() && !unsafe { (*self.relation).rd_islocaltemp };
        self.oid().to_u32() >= pg_sys::FirstNormalObjectId
            && self.kind() != TableKind::NoTable
            && self.class().relispopulated
            && !is_foreign_temp
    }

    pub fn version(&self) -> TableVersion {
        TableVersion { file: self.class().relfilenode.to_u32(), row_type: self.class().reltype.to_u32() }
    }

    /// As it is now; 0 without storage of its own.
    pub fn pages(&self) -> u32 {
        // SAFETY: a heap has a main fork.
        let count =
            || unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.relation, pg_sys::ForkNumber::MAIN_FORKNUM) };
        if self.kind() == TableKind::Heap { count() } else { 0 }
    }

    /// The rows and pages that the last VACUUM or ANALYZE found.
    pub fn recorded_size(&self) -> Option<(f64, u32)> {
        (self.class().reltuples >= 0.0).then(|| (self.class().reltuples.into(), self.class().relpages.max(0) as u32))
    }

    /// Those that hold data.
    pub fn columns(&self) -> Vec<TableColumn> {
        // SAFETY: the descriptor lives while the relation is open.
        let descriptor = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*self.relation).rd_att) };
        let stored = descriptor.iter().filter(|column| !column.attisdropped && column.attgenerated as u8 != b'v');
        let describe = |column: &pg_sys::FormData_pg_attribute| TableColumn {
            number: column.attnum,
            name: unsafe { CStr::from_ptr(column.attname.data.as_ptr()) }.into(),
            type_oid: column.atttypid,
            collation: column.attcollation,
        };
        stored.map(describe).collect()
    }

    /// The referenced table, and the pairs of own and referenced columns, of each foreign key.
    pub fn foreign_keys(&self) -> Vec<(Oid, Vec<(ColumnNumber, ColumnNumber)>)> {
        let describe = |key: &pg_sys::ForeignKeyCacheInfo| {
            (key.confrelid, key.conkey.into_iter().zip(key.confkey).take(key.nkeys as usize).collect())
        };
        // SAFETY: the list is read before anything can invalidate it.
        unsafe {
            items::<pg_sys::ForeignKeyCacheInfo>(pg_sys::RelationGetFKeyList(self.relation))
                .map(|key| describe(&*key))
                .collect()
        }
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: a fresh list of OIDs.
        unsafe { oids(pg_sys::RelationGetIndexList(self.relation)) }
    }

    /// This table and all its partitions or inheritance children, none of them locked.
    pub fn family(&self) -> Vec<Oid> {
        // SAFETY: a fresh list of OIDs.
        unsafe { oids(missing::find_all_inheritors(self.oid(), NO_LOCK, std::ptr::null_mut())) }
    }

    /// This table, and after it all its partitions.
    pub fn partition_tree(&self) -> Vec<Oid> {
        if self.kind() == TableKind::Partitioned { self.family() } else { vec![self.oid()] }
    }

    pub fn may_analyze(&self) -> bool {
        // SAFETY: catalog look-ups.
        unsafe {
            let user = pg_sys::GetUserId();
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            if pg_sys::pg_class_aclcheck(self.oid(), user, pg_sys::ACL_MAINTAIN.into()) == AclResult::ACLCHECK_OK {
                return true;
            }
            pg_sys::has_privs_of_role(user, self.class().relowner)
                || pg_sys::has_privs_of_role(user, pg_sys::ROLE_PG_DATABASE_OWNER.into())
        }
    }

    /// Whether the current user may select all of it, free of row security.
    pub fn may_read(&self) -> bool {
        // SAFETY: catalog look-ups.
        unsafe {
            pg_sys::pg_class_aclcheck(self.oid(), pg_sys::GetUserId(), pg_sys::ACL_SELECT as _)
                == AclResult::ACLCHECK_OK
                && pg_sys::check_enable_rls(self.oid(), Oid::INVALID, true)
                    != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
        }
    }

    /// Runs `work` as ANALYZE runs user code. If it fails, the abort restores the user.
    pub fn as_owner<R>(&self, work: impl FnOnce() -> R) -> R {
        let (mut user, mut context) = (Oid::INVALID, 0);
        // SAFETY: everything that is changed is put back.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
            pg_sys::SetUserIdAndSecContext(
                self.class().relowner,
                context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32,
            );
            let settings = pg_sys::NewGUCNestLevel();
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            pg_sys::RestrictSearchPath();
            let result = work();
            pg_sys::AtEOXact_GUC(false, settings);
            pg_sys::SetUserIdAndSecContext(user, context);
            result
        }
    }

    pub fn has_autovacuum_off(&self) -> bool {
        // SAFETY: a heap's options are null or of this type.
        self.kind() == TableKind::Heap
            && unsafe { (*self.relation).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() }
                .is_some_and(|options| !options.autovacuum.enabled)
    }

    /// Whether another connection waits for a lock that this one's ANALYZE lock stands in the way of.
    pub fn blocks_someone(&self) -> bool {
        // SAFETY: this mode is never taken by the fast path, which the function cannot handle.
        unsafe { pg_sys::LockHasWaitersRelation(self.relation, MAINTAIN) }
    }

    /// Whether another connection waits for the one lock that a reader stands in the way of.
    pub fn is_awaited_exclusively(table: Oid) -> bool {
        // SAFETY: the tag is a relation's, and the list of locks is a private copy.
        crate::pg::server::guard::in_scratch_memory(|| unsafe {
            let tag = pg_sys::LOCKTAG {
                locktag_field1: pg_sys::MyDatabaseId.to_u32(),
                locktag_field2: table.to_u32(),
                locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
                ..Default::default()
            };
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

    pub(super) fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: the relation is open.
        unsafe { &*(*self.relation).rd_rel }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // An abort closes it anyway.
        if !std::thread::panicking() {
            // SAFETY: opened once, closed once.
            unsafe { pg_sys::relation_close(self.relation, self.released_on_close) };
        }
    }
}
