//! An open table.

use super::catalog;
use crate::pg::list::{items, oids};
use crate::pg::nodes::text;
use crate::pg::server::guard;
use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys::{self, AclResult, LOCKMODE, Relation, RelationData};
use rowcast_core::summary::TableVersion;
use std::cell::RefCell;
use std::ffi::{CStr, CString};
use std::ptr::NonNull;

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

#[derive(Clone, Copy)]
pub struct TableSize {
    pub rows: f64,
    pub pages: u32,
}

pub struct Table {
    relation: NonNull<RelationData>,
    oid: Oid,
    lock: Lock,
}

const READ: LOCKMODE = pg_sys::AccessShareLock as LOCKMODE;
pub(super) const MAINTAIN: LOCKMODE = pg_sys::ShareUpdateExclusiveLock as LOCKMODE;
const NO_LOCK: LOCKMODE = pg_sys::NoLock as LOCKMODE;

thread_local! {
    /// The relations that are open with a reader's lock of their own.
    static BEING_READ: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn being_read() -> Vec<Oid> {
    BEING_READ.with_borrow(Vec::clone)
}

impl Lock {
    fn mode(self) -> LOCKMODE {
        match self {
            Self::Held => NO_LOCK,
            Self::Read | Self::TryRead => READ,
            Self::Maintain | Self::TryMaintain => MAINTAIN,
        }
    }

    /// False if it would have to wait, and may not.
    fn take(self, oid: Oid) -> bool {
        // SAFETY: any OID may be locked.
        unsafe {
            match self {
                Self::Held => {}
                Self::Read | Self::Maintain => pg_sys::LockRelationOid(oid, self.mode()),
                Self::TryRead | Self::TryMaintain => return pg_sys::ConditionalLockRelationOid(oid, self.mode()),
            }
        }
        true
    }
}

impl Table {
    /// A table or an index that the planner has opened and locked for this statement. This spares the look-up in the catalog
    /// cache, which nearly every statement would make. `None` for a hypothetical one.
    pub(in crate::pg) fn reopen(oid: Oid) -> Option<Self> {
        // SAFETY: this gives null for a relation that does not exist. Closing it without a lock only drops the reference.
        Some(Self { relation: NonNull::new(unsafe { pg_sys::RelationIdGetRelation(oid) })?, oid, lock: Lock::Held })
    }

    /// A table that the planner has locked, if its rows may be sampled.
    pub fn open_planned(oid: Oid) -> Option<Self> {
        Self::open(oid, Lock::Held).filter(Self::may_have_summary)
    }

    /// Takes any OID. `None` if it names no relation, or if the lock was not to be had at once.
    pub fn open(oid: Oid, lock: Lock) -> Option<Self> {
        if !lock.take(oid) {
            return None;
        }
        // SAFETY: this gives null for a relation that does not exist, and the lock keeps one that does from going.
        let Some(relation) = NonNull::new(unsafe { pg_sys::try_relation_open(oid, NO_LOCK) }) else {
            if lock != Lock::Held {
                // SAFETY: the lock was taken above.
                unsafe { pg_sys::UnlockRelationOid(oid, lock.mode()) };
            }
            return None;
        };
        if lock.mode() == READ {
            BEING_READ.with_borrow_mut(|open| open.push(oid));
        }
        Some(Self { relation, oid, lock })
    }

    pub fn oid(&self) -> Oid {
        self.oid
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

    pub fn is_logged(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
    }

    /// False for system catalogs, other sessions' temporary tables, and materialised views without data.
    pub fn may_have_summary(&self) -> bool {
        // SAFETY: the relation is open.
        let is_foreign_temp = self.is_temporary() && !unsafe { (*self.raw()).rd_islocaltemp };
        self.oid().to_u32() >= pg_sys::FirstNormalObjectId
            && self.kind() != TableKind::NoTable
            && self.class().relispopulated
            && !is_foreign_temp
    }

    pub fn version(&self) -> TableVersion {
        TableVersion { file: self.class().relfilenode.to_u32(), row_type: self.class().reltype.to_u32() }
    }

    /// The table's pages as it is now, or 0 without storage of its own.
    pub fn pages(&self) -> u32 {
        // SAFETY: a heap has a main fork.
        let count = || unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw(), pg_sys::ForkNumber::MAIN_FORKNUM) };
        if self.kind() == TableKind::Heap { count() } else { 0 }
    }

    pub(in crate::pg) fn counted_size(&self) -> TableSize {
        TableSize { rows: self.class().reltuples.into(), pages: self.class().relpages as u32 }
    }

    /// The columns that hold data.
    pub fn columns(&self) -> Vec<TableColumn> {
        // SAFETY: the descriptor lives while the relation is open.
        let descriptor = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*self.raw()).rd_att) };
        let stored = descriptor.iter().filter(|column| !column.attisdropped && column.attgenerated as u8 != b'v');
        let describe = |column: &pg_sys::FormData_pg_attribute| TableColumn {
            number: column.attnum,
            name: unsafe { CStr::from_ptr(column.attname.data.as_ptr()) }.into(),
            type_oid: column.atttypid,
            collation: column.attcollation,
        };
        stored.map(describe).collect()
    }

    /// The mean width of a row, by the statistics. `None` if they lack a column of variable width.
    pub fn average_row_bytes(&self) -> Option<usize> {
        const HEADER_BYTES: usize = 48;
        // SAFETY: catalog look-ups. The first gives a negative length for a variable width, the second 0 if it is not known.
        let width = |column: &TableColumn| match unsafe { pg_sys::get_typlen(column.type_oid) } {
            fixed @ 1.. => Some(fixed as usize),
            _ => Some(unsafe { pg_sys::get_attavgwidth(self.oid, column.number) } as usize).filter(|&bytes| bytes > 0),
        };
        Some(HEADER_BYTES + self.columns().iter().map(width).sum::<Option<usize>>()?)
    }

    /// The referenced table, and the pairs of own and referenced columns, of each foreign key.
    pub fn foreign_keys(&self) -> Vec<(Oid, Vec<(ColumnNumber, ColumnNumber)>)> {
        let describe = |key: &pg_sys::ForeignKeyCacheInfo| {
            (key.confrelid, key.conkey.into_iter().zip(key.confkey).take(key.nkeys as usize).collect())
        };
        // SAFETY: the list is read before anything can invalidate it.
        unsafe {
            items::<pg_sys::ForeignKeyCacheInfo>(pg_sys::RelationGetFKeyList(self.raw()))
                .map(|key| describe(&*key))
                .collect()
        }
    }

    /// The relation of this name in the same schema.
    pub fn neighbour(&self, name: &str) -> Option<Oid> {
        let name = CString::new(name).ok().filter(|name| name.as_bytes().len() < pg_sys::NAMEDATALEN as usize)?;
        // SAFETY: a catalog look-up, which gives 0 for what does not exist.
        Some(unsafe { pg_sys::get_relname_relid(name.as_ptr(), self.class().relnamespace) })
            .filter(|&oid| oid != Oid::INVALID)
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: a fresh list of OIDs.
        unsafe { oids(pg_sys::RelationGetIndexList(self.raw())) }
    }

    /// This table, and after it all its partitions. Those are not locked, so any may be gone by the time it is opened.
    pub fn partition_tree(&self) -> Vec<Oid> {
        if self.kind() == TableKind::Partitioned { catalog::family(self.oid) } else { vec![self.oid()] }
    }

    /// Whether the current user has the privileges of its owner.
    pub fn is_owned(&self) -> bool {
        // SAFETY: a catalog look-up.
        unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), self.class().relowner) }
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn may_analyze(&self) -> bool {
        // SAFETY: catalog look-ups.
        unsafe {
            let user = pg_sys::GetUserId();
            #[cfg(feature = "since-pg17")]
            if pg_sys::pg_class_aclcheck(self.oid(), user, pg_sys::ACL_MAINTAIN.into()) == AclResult::ACLCHECK_OK {
                return true;
            }
            self.is_owned() || pg_sys::has_privs_of_role(user, pg_sys::ROLE_PG_DATABASE_OWNER.into())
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

    /// Runs `work` as ANALYZE runs user code. Call it inside a shield, whose abort restores the user if `work` unwinds.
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
            #[cfg(feature = "since-pg17")]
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
            && unsafe { (*self.raw()).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() }
                .is_some_and(|options| !options.autovacuum.enabled)
    }

    pub(super) fn raw(&self) -> Relation {
        self.relation.as_ptr()
    }

    pub(super) fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: the relation is open.
        unsafe { &*(*self.raw()).rd_rel }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        let is_read = self.lock.mode() == READ;
        if is_read {
            BEING_READ.with_borrow_mut(|open| open.iter().rposition(|&oid| oid == self.oid).map(|at| open.remove(at)));
        }
        if !guard::is_aborting() {
            // SAFETY: opened once, closed once.
            unsafe { pg_sys::relation_close(self.raw(), if is_read { READ } else { NO_LOCK }) };
        }
    }
}
