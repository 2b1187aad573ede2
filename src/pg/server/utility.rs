//! ANALYZE, ALTER TABLE, TRUNCATE, DROP and SECURITY LABEL, as they bear on summaries.

use super::guard::entry;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::catalog::{self, EXCLUDE_LABEL, LABEL_PROVIDER};
use crate::pg::list::items;
use crate::summary;
use pgrx::pg_sys::{self, NodeTag, ObjectAccessType, ProcessUtilityContext};
use std::ffi::{CStr, c_char, c_int, c_void};

static mut UTILITY: pg_sys::ProcessUtility_hook_type = None;
static mut OBJECT_ACCESS: pg_sys::object_access_hook_type = None;

/// An ANALYZE that has just finished.
pub struct Analyzed {
    /// Each with whether inheritance children are meant too. `None` is the whole database.
    pub tables: Option<Vec<(Oid, bool)>>,
    pub is_verbose: bool,
    pub skips_locked: bool,
    /// No other statement shares its transaction.
    pub is_whole_transaction: bool,
    /// It committed after each table, so what follows it may too.
    pub has_own_transactions: bool,
}

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        UTILITY = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility));
        OBJECT_ACCESS = (&raw mut pg_sys::object_access_hook).replace(Some(object_access));
        pg_sys::register_label_provider(LABEL_PROVIDER.as_ptr(), Some(relabel));
    }
}

/// Only for an ANALYZE with its own transactions.
pub fn start_next_transaction() {
    // SAFETY: no snapshot is active, and the caller holds nothing that belongs to the transaction.
    unsafe {
        pg_sys::CommitTransactionCommand();
        pg_sys::StartTransactionCommand();
    }
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        // The bindings' wrapper would catch its errors.
        fn standard_ProcessUtility(
            _: *mut pg_sys::PlannedStmt,
            _: *const c_char,
            _: bool,
            _: ProcessUtilityContext::Type,
            _: pg_sys::ParamListInfo,
            _: *mut pg_sys::QueryEnvironment,
            _: *mut pg_sys::DestReceiver,
            _: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: nothing needs dropping while the statement runs. A ROLLBACK may free its own tree, so that is looked at
    // first; those of VACUUM and ALTER TABLE outlive them.
    unsafe {
        let node = (*statement).utilityStmt;
        let tag = (*node).type_;
        UTILITY.unwrap_or(standard_ProcessUtility)(
            statement,
            text,
            is_read_only,
            context,
            parameters,
            environment,
            destination,
            completion,
        );
        if tag == NodeTag::T_AlterTableStmt && !pg_sys::IsBinaryUpgrade {
            entry(|| follow_alter_table(&*node.cast()));
        } else if tag == NodeTag::T_VacuumStmt {
            entry(|| {
                if let Some(analyzed) =
                    describe(&*node.cast(), context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL)
                {
                    summary::follow_analyze(&analyzed);
                }
            });
        }
    }
}

unsafe fn describe(statement: &pg_sys::VacuumStmt, is_top_level: bool) -> Option<Analyzed> {
    unsafe {
        let option = |name: &CStr| {
            let given =
                items::<pg_sys::DefElem>(statement.options).filter(|option| CStr::from_ptr((**option).defname) == name);
            given.last().is_some_and(|option| pg_sys::defGetBoolean(option))
        };
        let named = items::<pg_sys::VacuumRelation>(statement.rels).map(|named| {
            let Some(name) = (*named).relation.as_ref() else { return ((*named).oid, false) };
            let oid = look_up(name);
            let is_partitioned = pg_sys::get_rel_relkind(oid) as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
            (oid, name.inh && (is_partitioned || cfg!(feature = "pg18")))
        });
        let is_whole_transaction = is_top_level && !pg_sys::IsInTransactionBlock(true);
        (!statement.is_vacuumcmd || option(c"analyze")).then(|| Analyzed {
            tables: (!statement.rels.is_null()).then(|| named.collect()),
            is_verbose: option(c"verbose"),
            skips_locked: option(c"skip_locked"),
            is_whole_transaction,
            has_own_transactions: is_whole_transaction && !pg_sys::ActiveSnapshotSet(),
        })
    }
}

/// A partitioned table has no file of its own that would show these changes, and other summaries hold a table's rows.
unsafe fn follow_alter_table(statement: &pg_sys::AlterTableStmt) {
    use pg_sys::AlterTableType as Change;
    unsafe {
        let table = || Some(look_up(statement.relation)).filter(|&table| catalog::is_table(table));
        for command in items::<pg_sys::AlterTableCmd>(statement.cmds).map(|command| &*command) {
            match command.subtype {
                Change::AT_AlterColumnType => _ = table().map(summary::discard_family),
                Change::AT_DetachPartition | Change::AT_DetachPartitionFinalize => _ = table().map(summary::discard),
                Change::AT_AttachPartition if table().is_some() => {
                    summary::follow_attach(look_up((*command.def.cast::<pg_sys::PartitionCmd>()).name));
                }
                _ => {}
            }
        }
    }
}

/// Takes no lock, and gives no OID for what does not exist.
unsafe fn look_up(name: *const pg_sys::RangeVar) -> Oid {
    let (lock, options) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
    unsafe { pg_sys::RangeVarGetRelidExtended(name, lock, options, None, std::ptr::null_mut()) }
}

unsafe extern "C-unwind" fn object_access(
    access: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: nothing needs dropping while the predecessor runs.
    unsafe {
        if let Some(previous) = OBJECT_ACCESS {
            previous(access, class, object, part, argument);
        }
        let removes_rows = matches!(access, ObjectAccessType::OAT_DROP | ObjectAccessType::OAT_TRUNCATE);
        if removes_rows && class == pg_sys::RelationRelationId && !pg_sys::IsBinaryUpgrade {
            entry(|| {
                if catalog::is_table(object) {
                    summary::discard(object);
                }
            });
        }
    }
}

unsafe extern "C-unwind" fn relabel(object: *const pg_sys::ObjectAddress, label: *const c_char) {
    // SAFETY: the address is valid, and the label null or a C string.
    unsafe {
        entry(|| {
            let table = (*object).objectId;
            let is_valid = label.is_null() || CStr::from_ptr(label) == EXCLUDE_LABEL;
            if !is_valid || (*object).classId != pg_sys::RelationRelationId || !catalog::is_table(table) {
                Error::BadLabel.raise();
            }
            if !label.is_null() && !pg_sys::IsBinaryUpgrade {
                summary::follow_exclusion(table);
            }
        });
    }
}
