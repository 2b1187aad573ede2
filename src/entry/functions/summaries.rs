//! The functions that build, list, drop and copy summaries.

use crate::error::Error;
use crate::feedback;
use crate::pg::Oid;
use crate::pg::access::{Lock, StoredPart, Table, catalog};
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::message::warn;
use crate::pg::server::process;
use crate::summary::{self, Outcome, Pace, Scope, Store, Workload};
use serde_json::json;

pub fn analyze(arguments: &Arguments) -> Result<Reply, Error> {
    refuse_on_standby()?;
    let workload = Workload::default();
    let rebuild = |table: &Table| {
        let outcome = summary::rebuild(table, &Scope::full(), &workload, &Pace::requested());
        outcome.warn_unless_well(table);
        matches!(outcome, Outcome::Built { .. })
    };
    let tables = match arguments.table(0) {
        Some(oid) => open_for_change(oid)?.partition_tree(),
        None => catalog::user_tables(false),
    };
    tables.iter().copied().for_each(summary::note_likely_joins);
    Ok(for_each_permitted(tables, rebuild))
}

pub fn forget(arguments: &Arguments) -> Result<Reply, Error> {
    refuse_on_standby()?;
    let table = arguments.table(0).map(open_for_change).transpose()?;
    let store = Store::open().ok_or(Error::StorageBusy)?;
    if table.as_ref().is_none_or(|table| !table.is_temporary()) {
        store.prepare_to_write()?;
    }
    match table {
        Some(table) => {
            table.partition_tree().into_iter().for_each(feedback::forget_table);
            Ok(Reply::Count(summary::discard_family(table.oid())))
        }
        None => {
            if process::is_superuser() {
                _ = feedback::reset()
            } else {
                feedback::forget_own()
            }
            // Removing a partition's summary removes its parents' too, so all are counted as they were at the start.
            let stored = store.tables();
            Ok(for_each_permitted(stored, |table| {
                summary::discard(table.oid());
                feedback::forget_table(table.oid());
                true
            }))
        }
    }
}

pub fn summaries(_: &Arguments) -> Result<Reply, Error> {
    const SECONDS_FROM_1970_TO_2000: f64 = 946_684_800.0;
    let store = Store::open().ok_or(Error::StorageBusy)?;
    let describe = |oid: Oid| {
        let table =
            Table::open(oid, Lock::TryRead).filter(|table| table.may_read() || process::may_read_all_statistics())?;
        Some(match store.header(&table)?.1 {
            Ok(header) => json!({
                "table_oid": oid.to_u32(),
                "table_rows": header.table_rows.round(),
                "sample_rows": header.row_sets[0].rows,
                "bytes": header.bytes,
                "built_seconds": header.built_at as f64 / 1e6 + SECONDS_FROM_1970_TO_2000,
                "columns": header.row_sets[0].columns.iter().filter(|entry| !entry.has_hashes()).count(),
                "join_edges": header.row_sets[0].links.len(),
                "models": header.string_models.len() + usize::from(header.range_model.is_some()),
                "state": "usable",
            }),
            Err(error) => json!({ "table_oid": oid.to_u32(), "state": format!("ignored because {error}") }),
        })
    };
    Ok(Reply::Json(store.tables().into_iter().filter_map(describe).collect()))
}

pub fn export_summary(arguments: &Arguments) -> Result<Reply, Error> {
    let (oid, store) = (superusers_table(arguments)?, Store::open().ok_or(Error::StorageBusy)?);
    let parts: Vec<_> = (0..).map_while(|part| store.read(oid, part)).map(|(_, bytes)| bytes).collect();
    Ok(if parts.is_empty() { Reply::Null } else { Reply::ByteStrings(parts) })
}

pub fn import_summary(arguments: &Arguments) -> Result<Reply, Error> {
    refuse_on_standby()?;
    let table = open_for_change(superusers_table(arguments)?)?;
    let parts = arguments.byte_strings(1).ok_or(Error::NullArgument("a part"))?;
    let parts: Vec<_> = parts.into_iter().map(|bytes| StoredPart { source: table.oid(), bytes }).collect();
    let count = parts.len();
    Store::open().ok_or(Error::StorageBusy)?.write(&table, parts)?;
    Ok(Reply::Count(count))
}

fn superusers_table(arguments: &Arguments) -> Result<Oid, Error> {
    if !process::is_superuser() {
        return Err(Error::NotSuperuser);
    }
    arguments.table(0).ok_or(Error::NullArgument("table_name"))
}

/// Checks the privilege before it waits for the lock, so that nobody can block a table that is not theirs.
fn open_for_change(oid: Oid) -> Result<Table, Error> {
    let open = |lock| match Table::open(oid, lock) {
        None => Err(Error::NoSuchTable(oid.to_u32())),
        Some(table) if !table.may_have_summary() => Err(Error::CannotSummarize(table.name())),
        Some(table) if !table.may_analyze() => Err(Error::MayNotAnalyze(table.name())),
        Some(table) => Ok(table),
    };
    // Waiting with the weaker lock in hand could deadlock.
    drop(open(Lock::Read)?);
    open(Lock::Maintain)
}

/// All locks are held together here, so waiting for one could deadlock.
fn for_each_permitted(tables: Vec<Oid>, change: impl Fn(&Table) -> bool) -> Reply {
    summary::remove_orphans();
    let is_changed = |&oid: &Oid| {
        if Table::open(oid, Lock::TryRead).is_some_and(|table| !table.may_have_summary() || !table.may_analyze()) {
            return false;
        }
        let table = Table::open(oid, Lock::TryMaintain).filter(Table::may_analyze);
        if table.is_none() && catalog::is_table(oid) {
            warn(&format!("skipping \"{}\", which is locked", catalog::table_name(oid)));
        }
        table.is_some_and(|table| change(&table))
    };
    Reply::Count(tables.iter().filter(|oid| is_changed(oid)).count())
}

fn refuse_on_standby() -> Result<(), Error> {
    if process::is_standby() { Err(Error::InRecovery) } else { Ok(()) }
}
