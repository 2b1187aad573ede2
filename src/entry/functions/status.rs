//! `rowcast.status`.

use crate::error::Error;
use crate::pg::access::{Lock, Table, catalog};
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::{process, shared_cache};
use crate::summary::{Staleness, Store, Workload, cached_bytes, check_files, is_storage_bloated, launcher};
use crate::{feedback, settings};
use serde_json::json;
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering};

static IS_PRELOADED: AtomicBool = AtomicBool::new(false);

pub fn note_how_loaded() {
    IS_PRELOADED.store(process::is_being_preloaded(), Ordering::Relaxed);
}

pub fn status(_: &Arguments) -> Result<Reply, Error> {
    let on_or_off = |is_on: bool| if is_on && settings::ENABLED.get() { "on" } else { "off" }.to_string();
    let workload = Workload::default();
    let lines = [
        ("version", (env!("CARGO_PKG_VERSION").into(), None)),
        ("loading", loading()),
        ("estimates", (on_or_off(true), (!settings::ENABLED.get()).then(|| "SET rowcast.enabled = on;".into()))),
        ("samples", (on_or_off(settings::ENABLE_SAMPLES.get()), None)),
        ("dives", (on_or_off(settings::ENABLE_DIVES.get()), None)),
        ("joins", (on_or_off(settings::ENABLE_JOINS.get()), None)),
        ("models", (on_or_off(settings::ENABLE_MODELS.get()), None)),
        ("reorder", (on_or_off(settings::ENABLE_REORDER.get()), None)),
        ("worker", worker()),
        ("summaries", summaries(&workload)),
        ("seen joins", (workload.edges.seen().len().to_string(), None)),
        ("cache bytes", (cached_bytes().to_string(), None)),
        ("feedback", feedback()),
        ("files", files()),
        ("shared cache bytes", (shared_cache::arena().map_or(0, |arena| arena.used_bytes()).to_string(), None)),
    ];
    let line = |(item, (status, advice)): (&str, Finding)| json!({ "item": item, "status": status, "advice": advice });
    Ok(Reply::Json(lines.into_iter().map(line).collect()))
}

/// How things are, and what to do if that is not as it should be.
type Finding = (String, Option<String>);

fn loading() -> Finding {
    if IS_PRELOADED.load(Ordering::Relaxed) {
        return ("shared_preload_libraries".into(), None);
    }
    if libraries(c"session_preload_libraries").iter().any(|library| library.ends_with("rowcast")) {
        return ("session_preload_libraries".into(), None);
    }
    let advice = format!(
        "rowcast works on this connection only. For new connections to this database, run: ALTER DATABASE {} SET {}; \
         Or, for all databases and with background refresh, run this and restart the server: ALTER SYSTEM SET {};",
        process::database_name(),
        with_rowcast(c"session_preload_libraries"),
        with_rowcast(c"shared_preload_libraries"),
    );
    ("this connection only".into(), Some(advice))
}

fn worker() -> Finding {
    const CONSEQUENCE: &str = "Summaries go stale when autovacuum analyzes a table, and new joins are not prepared for. \
                               Run ANALYZE or SELECT rowcast.analyze(); after large changes";
    if process::is_standby() {
        ("not on a standby, which uses the primary's summaries".into(), None)
    } else if !IS_PRELOADED.load(Ordering::Relaxed) {
        let advice = format!(
            "{CONSEQUENCE}, or run this and restart the server: ALTER SYSTEM SET {};",
            with_rowcast(c"shared_preload_libraries")
        );
        ("not running".into(), Some(advice))
    } else if !launcher::is_autovacuum_on() {
        ("idle, as autovacuum is off".into(), Some(format!("{CONSEQUENCE}.")))
    } else if is_storage_bloated() {
        let advice = "It refreshes no summary until vacuum has removed the replaced ones. Look for an old transaction or replication slot.";
        ("waiting for vacuum".into(), Some(advice.into()))
    } else {
        ("running".into(), None)
    }
}

fn feedback() -> Finding {
    let Some(memory) = feedback::memory() else {
        let advice = format!(
            "Nothing is learned from executed statements. Run this and restart the server: ALTER SYSTEM SET {};",
            with_rowcast(c"shared_preload_libraries")
        );
        return ("off, as rowcast is not preloaded".into(), Some(advice));
    };
    let state = if settings::wants_feedback() { "on" } else { "off" };
    (format!("{state}, {} facts", memory.fact_count(feedback::database())), None)
}

fn files() -> Finding {
    const ADVICE: &str = "No new join or filter is prepared for, and the worker samples no new rows. \
                          Let the server's user write to the directory rowcast in the data directory, and to its files.";
    check_files().map_or_else(|fault| (fault, Some(ADVICE.into())), |()| ("writable".into(), None))
}

fn summaries(workload: &Workload) -> Finding {
    let readable = |oid| Table::open(oid, Lock::TryRead).filter(|table| table.may_read() || table.may_analyze());
    let stored = Store::open().map_or_else(Vec::new, |store| store.tables()).into_iter().filter_map(readable).count();
    let stale = catalog::user_tables(true)
        .into_iter()
        .filter_map(readable)
        .filter(|table| Staleness::of(table, workload).is_some())
        .count();
    let advice = (stale > 0 && !process::is_standby()).then(|| "SELECT rowcast.analyze();".into());
    (format!("{stored} stored, {stale} missing or stale"), advice)
}

fn libraries(setting: &CStr) -> Vec<String> {
    process::setting(setting)
        .split(',')
        .map(|name| name.trim().trim_matches('"').to_string())
        .filter(|name| !name.is_empty())
        .collect()
}

fn with_rowcast(setting: &CStr) -> String {
    // Only superusers may see which libraries a server loads.
    let mut names = if process::is_superuser() { libraries(setting) } else { Vec::new() };
    names.push("rowcast".into());
    let quoted: Vec<_> = names.iter().map(|name| format!("'{}'", name.replace('\'', "''"))).collect();
    format!("{} = {}", setting.to_string_lossy(), quoted.join(", "))
}
