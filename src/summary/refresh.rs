//! Keeps summaries as fresh as autovacuum keeps the statistics.

use super::edges::{Edge, Edges};
use super::maintain::{rebuild, remove_orphans};
use super::reader::read_header;
use crate::api::settings;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog};
use crate::pg::server::{guard, process, worker};
use std::cell::Cell;
use std::ffi::CStr;
use std::time::{Duration, Instant};

/// How soon the worker notices that it is in someone's way.
const GIVE_WAY_INTERVAL: Duration = Duration::from_millis(50);

pub fn is_autovacuum_on() -> bool {
    process::setting(c"autovacuum") == "on"
}

/// The launcher's whole life.
pub fn launch_workers() {
    loop {
        // Signals end a sleep early, and one of them may have changed the setting.
        let started = Instant::now();
        while let Some(left) = Duration::from_secs_f64(number(c"autovacuum_naptime")).checked_sub(started.elapsed()) {
            worker::sleep(left + Duration::from_millis(1));
        }
        if is_autovacuum_on() {
            for database in worker::in_transaction("listing databases", catalog::databases) {
                if !worker::run_worker(database) {
                    pgrx::log!("rowcast: no free background worker slot; raise max_worker_processes");
                    break;
                }
            }
        }
    }
}

/// A worker's whole life.
pub fn refresh_database() {
    let tables = worker::in_transaction("looking for stale summaries", || {
        (settings::ENABLED.get() && settings::ENABLE_SAMPLES.get() && Storage::exists()).then(|| {
            remove_orphans();
            catalog::user_tables(false)
        })
    });
    let edges = Edges::default();
    for oid in tables.unwrap_or_default() {
        let goes_on = worker::in_transaction("refreshing summaries", || {
            let is_due = Table::open(oid, Lock::TryRead)
                .is_some_and(|table| !table.has_autovacuum_off() && is_stale(&table, &edges) && is_local(&table));
            if let Some(table) = is_due.then(|| Table::open(oid, Lock::TryMaintain)).flatten() {
                let throttle = Throttle::new();
                rebuild(&table, &edges, &|being_read| throttle.pace(&table, being_read));
            }
            !worker::database_is_wanted()
        });
        if !goes_on {
            return;
        }
    }
}

/// Waiting for another server, the worker could give way to nobody.
fn is_local(table: &Table) -> bool {
    let is_local = |&oid: &Oid| Table::open(oid, Lock::TryRead).is_some_and(|table| table.kind() != TableKind::Foreign);
    table.partition_tree().iter().all(is_local)
}

/// Whether the table or one that it links to was analysed, or it was first joined in some way, since its summary was built.
pub fn is_stale(table: &Table, edges: &Edges) -> bool {
    let Some(storage) = Storage::open().filter(|_| table.may_have_summary() && !table.is_temporary()) else {
        return false;
    };
    let tree = table.partition_tree();
    if tree.iter().any(|&member| catalog::is_excluded(member, None)) || table.kind() == TableKind::OtherStorage {
        return false;
    }
    let analyzed = tree.iter().filter_map(|&member| catalog::last_analyzed(member)).max();
    match read_header(&storage, table) {
        Some((_, Ok(header))) => {
            let is_new = |edge: &Edge| !header.edges_considered.contains(&edge.fingerprint());
            let linked = header.row_sets[0].links.iter().filter_map(|link| catalog::last_analyzed(link.table.into()));
            analyzed.into_iter().chain(linked).any(|time| time > header.built_at)
                || settings::ENABLE_JOINS.get() && edges.from(table.oid()).iter().any(is_new)
        }
        // The times are lost in a crash and in a restore, so a known size counts too.
        _ => analyzed.is_some() || table.recorded_size().is_some_and(|size| size.0 > 0.0),
    }
}

/// Sleeps as autovacuum does, and gives up when a lock is in someone's way.
struct Throttle {
    delay: Duration,
    cost_limit: i64,
    cost_at_last_sleep: Cell<i64>,
    last_look: Cell<Instant>,
}

impl Throttle {
    fn new() -> Self {
        let with_fallback =
            |own, general| Some(number(own)).filter(|&value| value >= 0.0).unwrap_or_else(|| number(general));
        Self {
            delay: Duration::from_secs_f64(
                with_fallback(c"autovacuum_vacuum_cost_delay", c"vacuum_cost_delay") / 1000.0,
            ),
            cost_limit: with_fallback(c"autovacuum_vacuum_cost_limit", c"vacuum_cost_limit") as i64,
            cost_at_last_sleep: Cell::new(process::page_cost()),
            last_look: Cell::new(Instant::now()),
        }
    }

    fn pace(&self, table: &Table, being_read: &[Oid]) {
        guard::check_for_interrupts();
        if !self.delay.is_zero() && process::page_cost() - self.cost_at_last_sleep.get() >= self.cost_limit {
            worker::sleep(self.delay);
            self.cost_at_last_sleep.set(process::page_cost());
        }
        let is_awaited = |&other: &Oid| other != table.oid() && Table::is_awaited_exclusively(other);
        if self.last_look.get().elapsed() >= GIVE_WAY_INTERVAL {
            if table.blocks_someone() || being_read.iter().any(is_awaited) || worker::database_is_wanted() {
                Error::GaveWay.raise();
            }
            self.last_look.set(Instant::now());
        }
    }
}

fn number(setting: &CStr) -> f64 {
    process::setting(setting).parse().unwrap_or(0.0)
}
