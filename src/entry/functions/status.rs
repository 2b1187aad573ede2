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
        ("estimates", estimates()),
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
        ("query IDs", query_ids()),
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
    } else if process::configured_setting(c"rowcast.enabled") == "off"
        && !catalog::is_on_for_some_role("rowcast.enabled")
    {
        ("idle, as rowcast.enabled is off for the database and all roles".into(), Some(format!("{CONSEQUENCE}.")))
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

/// The summaries of the tables whose statistics the role may see.
pub(super) struct SummaryCounts {
    pub stored: usize,
    pub bytes: u64,
    /// This includes the tables that should have a summary and have none.
    pub stale: usize,
}

impl SummaryCounts {
    pub fn of(workload: &Workload) -> Self {
        let sees_all = process::may_read_all_statistics();
        let visible = |oid| Table::open(oid, Lock::TryRead).filter(|it| sees_all || it.may_read() || it.may_analyze());
        let sizes_in = |store: Store| {
            let size = |table: Table| {
                store.header(&table).and_then(|(_, header)| header.ok()).map_or(0, |header| header.bytes)
            };
            store.tables().into_iter().filter_map(visible).map(size).collect::<Vec<_>>()
        };
        let sizes = Store::open().map(sizes_in).unwrap_or_default();
        let tables = catalog::user_tables(true).into_iter().filter_map(visible);
        Self {
            stored: sizes.len(),
            bytes: sizes.iter().sum(),
            stale: tables.filter_map(|it| Staleness::of(&it, workload)).count(),
        }
    }
}

fn summaries(workload: &Workload) -> Finding {
    let SummaryCounts { stored, stale, .. } = SummaryCounts::of(workload);
    let advice = (stale > 0 && !process::is_standby()).then(|| "SELECT rowcast.analyze();".into());
    (format!("{stored} stored, {stale} missing or stale"), advice)
}

fn estimates() -> Finding {
    match (settings::ENABLED.get(), settings::OBSERVE_ONLY.get()) {
        (false, _) => ("off".into(), Some("SET rowcast.enabled = on;".into())),
        (true, true) => ("observing only".into(), None),
        (true, false) => ("on".into(), None),
    }
}

fn query_ids() -> Finding {
    const ADVICE: &str = "rowcast.statements cannot name a statement, and rowcast.set_statement has no effect. \
                          Load pg_stat_statements, or set compute_query_id = on.";
    if process::computes_query_ids() { ("on".into(), None) } else { ("off".into(), Some(ADVICE.into())) }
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
