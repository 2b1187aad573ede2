//! ANALYZE, ALTER TABLE, TRUNCATE, DROP, REFRESH and SECURITY LABEL, as they bear on summaries and feedback, and SET, as it
//! bears on cached plans.

use super::label_provider;
use crate::feedback;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog};
use crate::pg::list::items;
use crate::pg::server::guard::entry;
use crate::pg::{Oid, writing};
use crate::summary::{self, Analyzed, NamedTable};
use pgrx::pg_sys::{self, NodeTag, ObjectAccessType, ProcessUtilityContext};
use std::ffi::{CStr, c_char, c_int, c_void};

static mut UTILITY: pg_sys::ProcessUtility_hook_type = None;
static mut OBJECT_ACCESS: pg_sys::object_access_hook_type = None;

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        UTILITY = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility));
        OBJECT_ACCESS = (&raw mut pg_sys::object_access_hook).replace(Some(object_access));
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
        if tag == NodeTag::T_SecLabelStmt {
            entry(|| label_provider::prepare_for(&*node.cast()));
        } else if tag == NodeTag::T_RefreshMatViewStmt && entry(|| would_wipe_summaries(&*node.cast())) {
            return;
        }
        #[cfg(feature = "since-pg18")]
        if tag == NodeTag::T_ExplainStmt {
            entry(|| super::explain_option::begin(&*node.cast(), text));
        }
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
        #[cfg(feature = "since-pg18")]
        if tag == NodeTag::T_ExplainStmt {
            entry(super::explain_option::end);
        }
        if tag == NodeTag::T_AlterTableStmt && !pg_sys::IsBinaryUpgrade {
            entry(|| follow_alter_table(&*node.cast()));
        } else if tag == NodeTag::T_VariableSetStmt {
            entry(writing::expire_plans);
        } else if tag == NodeTag::T_DropdbStmt {
            entry(|| {
                catalog::show_own_changes();
                summary::remove_files_of_dropped_databases();
            });
        } else if tag == NodeTag::T_VacuumStmt {
            entry(|| {
                if let Some(analyzed) = describe(&*node.cast(), context) {
                    summary::follow_analyze(&analyzed);
                }
            });
        }
    }
}

/// A job that refreshes every materialised view does not mean to empty the one that holds the summaries. `WITH NO DATA` does,
/// and a role that does not own it gets Postgres's error.
unsafe fn would_wipe_summaries(statement: &pg_sys::RefreshMatViewStmt) -> bool {
    let named = unsafe { look_up(statement.relation) };
    !statement.skipData && Storage::is(named) && Table::open(named, Lock::TryRead).is_some_and(|table| table.is_owned())
}

unsafe fn describe(statement: &pg_sys::VacuumStmt, context: ProcessUtilityContext::Type) -> Option<Analyzed> {
    unsafe {
        let option = |name: &CStr| {
            let given =
                items::<pg_sys::DefElem>(statement.options).filter(|option| CStr::from_ptr((**option).defname) == name);
            given.last().is_some_and(|option| pg_sys::defGetBoolean(option))
        };
        let named = items::<pg_sys::VacuumRelation>(statement.rels).map(|named| {
            let name = (*named).relation.as_ref();
            let oid = name.map_or((*named).oid, |name| look_up(name));
            // Before version 18, ANALYZE goes on to partitions, but not to inheritance children.
            let recurses = cfg!(feature = "since-pg18") || catalog::kind(oid) == TableKind::Partitioned;
            let columns = items::<pg_sys::String>((*named).va_cols).map(|column| CStr::from_ptr((*column).sval).into());
            NamedTable {
                oid,
                includes_children: recurses && name.is_some_and(|name| name.inh || cfg!(not(feature = "since-pg18"))),
                columns: (!(*named).va_cols.is_null()).then(|| columns.collect()),
            }
        });
        let is_top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        let is_whole_transaction = is_top_level && !pg_sys::IsInTransactionBlock(true);
        (!statement.is_vacuumcmd || option(c"analyze")).then(|| Analyzed {
            tables: (!statement.rels.is_null()).then(|| named.collect()),
            is_verbose: option(c"verbose"),
            is_whole_transaction,
            has_own_transactions: is_whole_transaction && !pg_sys::ActiveSnapshotSet(),
        })
    }
}

/// A partitioned table has no file of its own that would show these changes, and other summaries hold a table's rows.
unsafe fn follow_alter_table(statement: &pg_sys::AlterTableStmt) {
    use pg_sys::AlterTableType as Change;
    unsafe {
        let table = || owned_table(statement.relation);
        for command in items::<pg_sys::AlterTableCmd>(statement.cmds).map(|command| &*command) {
            match command.subtype {
                Change::AT_AlterColumnType => _ = table().map(|table| summary::discard_family(table.oid())),
                Change::AT_DetachPartition | Change::AT_DetachPartitionFinalize => {
                    _ = table().map(|table| summary::discard(table.oid()))
                }
                Change::AT_AttachPartition if table().is_some() => {
                    owned_table((*command.def.cast::<pg_sys::PartitionCmd>()).name).inspect(summary::follow_attach);
                }
                _ => {}
            }
        }
    }
}

/// A statement can change `search_path` while it runs, so its names may mean someone else's tables by now.
unsafe fn owned_table(name: *const pg_sys::RangeVar) -> Option<Table> {
    Table::open(unsafe { look_up(name) }, Lock::TryRead).filter(|table| table.may_have_summary() && table.is_owned())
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
                    // Postgres reports a TRUNCATE before it checks the privilege, and no rollback brings facts back.
                    if !catalog::is_temporary(object)
                        && (access == ObjectAccessType::OAT_DROP || catalog::may_truncate(object))
                    {
                        feedback::forget_table(object);
                    }
                }
            });
        }
        // `CREATE OR REPLACE` reports a new function.
        let changes_function = matches!(access, ObjectAccessType::OAT_DROP | ObjectAccessType::OAT_POST_CREATE);
        if changes_function && class == pg_sys::ProcedureRelationId {
            entry(|| feedback::forget_function(object));
        } else if access == ObjectAccessType::OAT_DROP && class == pg_sys::DatabaseRelationId {
            entry(|| feedback::forget_database(object));
        }
    }
}
