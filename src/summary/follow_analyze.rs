//! Builds the summaries of the tables that an ANALYZE has just seen. It waits for no lock.

use super::discard::remove_orphans;
use super::likely_joins::note_likely_joins;
use super::pace::Pace;
use super::rebuild::{Outcome, rebuild};
use super::refresh::is_looked_after;
use super::scope::{Scope, When};
use super::store::Store;
use super::workload::Workload;
use super::{launcher, requests};
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog};
use crate::pg::server::message::inform;
use crate::pg::server::process;
use crate::settings;
use rustc_hash::FxHashSet;
use std::ffi::CString;

/// An ANALYZE that has just finished.
pub struct Analyzed {
    /// `None` is the whole database.
    pub tables: Option<Vec<NamedTable>>,
    pub is_verbose: bool,
    /// No other statement shares its transaction.
    pub is_whole_transaction: bool,
    /// It committed after each table, so what follows it may too.
    pub has_own_transactions: bool,
}

pub struct NamedTable {
    /// It may be gone by now.
    pub oid: Oid,
    pub includes_children: bool,
    pub columns: Option<Vec<CString>>,
}

/// A table to build a summary of.
struct Job<'a> {
    table: Oid,
    columns: Option<&'a [CString]>,
    /// ANALYZE itself has worked on it.
    is_requested: bool,
}

pub fn follow_analyze(analyzed: &Analyzed) {
    if !Storage::exists() || !settings::builds_summaries() {
        return;
    }
    let mut jobs: Vec<Job> = match &analyzed.tables {
        Some(named) => named.iter().flat_map(requested_jobs).collect(),
        None => {
            remove_orphans();
            let job = |table| Job { table, columns: None, is_requested: true };
            catalog::user_tables(false).into_iter().map(job).collect()
        }
    };
    // A lock on a parent, which ANALYZE itself does not take, must not be kept for later statements.
    if analyzed.is_whole_transaction && analyzed.tables.is_some() {
        jobs.extend(covered_parents(&jobs).into_iter().map(|table| Job { table, columns: None, is_requested: false }));
    }
    jobs.iter().for_each(|job| note_likely_joins(job.table));
    let workload = Workload::default();
    let mut unfinished = Vec::new();
    for job in jobs {
        if analyzed.has_own_transactions {
            process::start_next_transaction();
        }
        if let Some(Outcome::Built { is_unfinished: true, .. }) = run(&job, &workload, analyzed) {
            unfinished.push(job.table);
        }
    }
    // Asked any earlier, the worker would compete with the rest of this statement.
    requests::send_at_commit(unfinished);
}

fn requested_jobs(named: &NamedTable) -> Vec<Job<'_>> {
    let tables = if named.includes_children { catalog::family(named.oid) } else { vec![named.oid] };
    tables.into_iter().map(|table| Job { table, columns: named.columns.as_deref(), is_requested: true }).collect()
}

/// The partitioned tables that were not named, though all their partitions were. Joins need a sample of the whole, and
/// taking it touches no table or server that the user did not ask for.
fn covered_parents(jobs: &[Job]) -> Vec<Oid> {
    let named: FxHashSet<Oid> = jobs.iter().filter(|job| job.columns.is_none()).map(|job| job.table).collect();
    let mut parents: Vec<Oid> = named.iter().flat_map(|&table| catalog::ancestors(table)).collect();
    parents.sort_by_key(|oid| oid.to_u32());
    parents.dedup();
    let is_covered = |member: Oid| match catalog::kind(member) {
        TableKind::Partitioned => true,
        TableKind::Foreign => false,
        _ => named.contains(&member),
    };
    parents.retain(|&parent| {
        jobs.iter().all(|job| job.table != parent) && catalog::family(parent).into_iter().all(is_covered)
    });
    parents
}

/// `None` if the table is skipped.
fn run(job: &Job, workload: &Workload, analyzed: &Analyzed) -> Option<Outcome> {
    let tell = |message: &str| {
        if analyzed.is_verbose {
            inform(message);
        }
    };
    // The privilege is checked under the weaker lock first, so that nobody can block a table that is not theirs.
    let is_allowed = |table: &Table| table.may_have_summary() && table.may_analyze();
    if Table::open(job.table, Lock::TryRead).is_some_and(|table| !is_allowed(&table)) {
        return None;
    }
    let Some(table) = Table::open(job.table, Lock::TryMaintain).filter(is_allowed) else {
        if job.is_requested && catalog::is_table(job.table) {
            tell(&format!("skipping \"{}\", which is locked", catalog::table_name(job.table)));
        }
        return None;
    };
    let mut scope = Scope::of_analyze(&table, job.columns);
    if job.columns.is_some() && would_lose_columns(&table, &scope) {
        tell(&format!("keeping the summary of \"{}\", which has more columns", table.name()));
        return None;
    }
    if scope.models_and_links == When::Now && is_looked_after(&table) && launcher::takes_requests() {
        scope.models_and_links = When::Later;
    }
    let pace = if job.is_requested { Pace::requested() } else { Pace::unrequested(&table) };
    let outcome = rebuild(&table, &scope, workload, &pace);
    match &outcome {
        Outcome::Built { report, .. } => tell(report),
        Outcome::Failed(_) | Outcome::Hindered(Error::StorageBusy) if job.is_requested => {
            outcome.warn_unless_well(&table);
        }
        _ => _ = outcome.complaint(&table).inspect(|complaint| tell(complaint)),
    }
    Some(outcome)
}

/// All columns of a summary show the same rows, so some cannot be replaced without the others.
fn would_lose_columns(table: &Table, scope: &Scope) -> bool {
    let Some((_, Ok(header))) = Store::open().and_then(|store| store.header(table)) else { return false };
    let is_stored = |number| header.row_sets[0].columns.iter().any(|entry| entry.number == number);
    table.columns().iter().any(|column| is_stored(column.number) && !scope.includes(column))
}
