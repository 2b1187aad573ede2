//! Keeps summaries as fresh as autovacuum keeps the statistics.

use super::change::is_stale;
use super::discard::remove_orphans;
use super::edges::Edges;
use super::files::remove_files_of_dropped_databases;
use super::pace::Pace;
use super::rebuild::{Outcome, rebuild};
use super::retries::Retries;
use super::scope::Scope;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog, waiters};
use crate::pg::server::message::warn;
use crate::pg::server::{process, worker};
use crate::settings;
use std::time::{Duration, Instant};

pub fn is_autovacuum_on() -> bool {
    process::setting(c"autovacuum") == "on"
}

/// The launcher's whole life.
pub fn launch_workers() {
    let databases_in_use = || {
        let databases = worker::in_transaction("listing databases", catalog::databases).unwrap_or_default();
        databases.into_iter().filter(|database| database.is_in_use).map(|database| database.oid)
    };
    loop {
        nap();
        _ = worker::in_transaction("removing files", remove_files_of_dropped_databases);
        if !is_autovacuum_on() {
            continue;
        }
        // A round can be long, so each database is looked for again when its turn comes.
        for database in databases_in_use().filter(|&database| databases_in_use().any(|other| other == database)) {
            if !worker::run_worker(database) {
                pgrx::log!("rowcast: no free background worker slot; raise max_worker_processes");
                break;
            }
        }
    }
}

/// A worker's whole life.
pub fn refresh_database() {
    let list_tables = || {
        (settings::ENABLED.get() && settings::ENABLE_SAMPLES.get() && Storage::exists()).then(|| {
            remove_orphans();
            catalog::user_tables(false)
        })
    };
    let tables = match worker::in_transaction("looking for stale summaries", list_tables) {
        Ok(Some(tables)) => tables,
        Ok(None) => return,
        Err(failure) => return warn(&format!("could not look for stale summaries: {failure}")),
    };
    let (edges, mut retries) = (Edges::default(), Retries::load(&tables));
    for table in tables {
        if retries.skips(table) {
            continue;
        }
        let refresh = || {
            refresh_table(table, &edges, &mut retries);
            waiters::is_database_awaited()
        };
        match worker::in_transaction("refreshing summaries", refresh) {
            Ok(false) => {}
            Ok(true) => break,
            Err(failure) => warn(&format!("could not refresh the table with OID {}: {failure}", table.to_u32())),
        }
    }
    retries.save();
}

fn nap() {
    let started = Instant::now();
    // Signals end a sleep early, and one of them may have changed the setting.
    let naptime = || Duration::from_secs_f64(process::numeric_setting(c"autovacuum_naptime"));
    while let Some(left) = naptime().checked_sub(started.elapsed()) {
        worker::sleep(left + Duration::from_millis(1));
    }
}

fn refresh_table(oid: Oid, edges: &Edges, retries: &mut Retries) {
    let is_due = |table: Table| !table.has_autovacuum_off() && is_stale(&table, edges) && is_local(&table);
    if !Table::open(oid, Lock::TryRead).is_some_and(is_due) {
        return retries.clear(oid);
    }
    // A foreign partition may have been attached before this lock was taken.
    let Some(table) = Table::open(oid, Lock::TryMaintain).filter(|table| table.may_have_summary() && is_local(table))
    else {
        return;
    };
    retries.expect_failure(oid);
    match rebuild(&table, &Scope::of_analyze(&table, None), edges, &Pace::background(&table)) {
        outcome @ Outcome::Failed(_) => outcome.warn_unless_well(&table),
        Outcome::Unsupported => {}
        Outcome::Built(_) | Outcome::Excluded | Outcome::Hindered(_) => retries.clear(oid),
    }
}

/// Waiting for another server, the worker could give way to nobody.
fn is_local(table: &Table) -> bool {
    table.partition_tree().into_iter().all(|member| catalog::kind(member) != TableKind::Foreign)
}
