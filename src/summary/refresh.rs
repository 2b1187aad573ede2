//! A worker in one database. It finishes what ANALYZE has left to it, keeps summaries as fresh as autovacuum keeps
//! the statistics, and samples the rows that come in between.

use super::allowance::Allowance;
use super::change::ready::{self, DeltaSamples};
use super::change::{Aged, Staleness, is_analyzed_since, staleness_fingerprint};
use super::discard::remove_orphans;
use super::files::File;
use super::pace::Pace;
use super::rebuild::{Outcome, rebuild};
use super::requests;
use super::retries::Retries;
use super::scope::Scope;
use super::workload::Workload;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog, waiters};
use crate::pg::server::message::warn;
use crate::pg::server::{process, worker};
use crate::settings;
use rowcast_core::summary::{Header, Work};
use std::ops::ControlFlow;
use std::time::Duration;

/// The statement that follows an ANALYZE often locks the same table, so a requested one is tried again after each of
/// these pauses. After that it waits for the next round.
const PAUSES: [Duration; 3] = [Duration::from_millis(20), Duration::from_millis(200), Duration::from_millis(1000)];
/// What a sample of new rows, or a summary whose size is not known, is expected to write.
const USUAL_BYTES: u64 = 64 << 10;

/// Whether the worker may build the table's summary. Waiting for another server, it could give way to nobody.
pub(super) fn is_looked_after(table: &Table) -> bool {
    !table.is_temporary()
        && !table.has_autovacuum_off()
        && table.partition_tree().into_iter().all(|member| catalog::kind(member) != TableKind::Foreign)
}

/// The whole life of a worker that was asked for.
pub fn serve_requests() {
    if worker::in_transaction("looking for requests", Storage::exists).unwrap_or(false) {
        let mut worker = Worker::load();
        _ = worker.finish_requested(&PAUSES);
        worker.save();
    }
}

/// The whole life of a worker that follows a nap.
pub fn make_round() {
    let mut worker = Worker::load();
    let (tables, new_fingerprint) = match worker::in_transaction("looking for stale summaries", || worker.start_round())
    {
        Ok(Some(found)) => found,
        Ok(None) => return,
        Err(failure) => return warn(&format!("could not look for stale summaries: {failure}")),
    };
    let round = worker.refresh_all(tables);
    if worker.save()
        && round.is_continue()
        && let Some(fingerprint) = new_fingerprint
    {
        File::LastRound.replace(&fingerprint);
    }
    if round.is_continue() {
        worker.sample_new_rows();
    }
}

struct Worker {
    retries: Retries,
    allowance: Allowance,
    /// The stale summaries that need some of the allowance.
    waiting: Vec<Waiting>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    /// When it was last written. The oldest goes first, so that a busy table cannot starve the others.
    written_at: i64,
    expected_bytes: u64,
    table: u32,
}

impl Worker {
    fn load() -> Self {
        Self { retries: Retries::load(), allowance: Allowance::load(), waiting: Vec::new() }
    }

    fn save(&self) -> bool {
        self.allowance.save();
        self.retries.save()
    }

    /// Returns the tables to look at and, if they are all, what the catalogs are like.
    fn start_round(&mut self) -> Option<(Vec<Oid>, Option<String>)> {
        let is_wanted = Storage::exists() && settings::builds_summaries();
        let fingerprint = is_wanted.then(staleness_fingerprint)?.to_string();
        self.allowance.start_round();
        // Where nothing has changed since the last whole round, only what that round left over can be due.
        if File::LastRound.read() == fingerprint {
            return Some((self.retries.tables(), None));
        }
        remove_orphans();
        let tables = catalog::user_tables(false);
        self.retries.keep_only(&tables);
        Some((tables, Some(fingerprint)))
    }

    fn refresh_all(&mut self, tables: Vec<Oid>) -> ControlFlow<()> {
        let workload = Workload::default();
        for table in tables {
            self.finish_requested(&[])?;
            if !self.retries.skips(table) {
                self.refresh(table, &workload, false)?;
            }
        }
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_unstable();
        for Waiting { expected_bytes, table, .. } in waiting {
            self.finish_requested(&[])?;
            if self.allowance.covers(Work::Summaries, expected_bytes) {
                self.refresh(table.into(), &workload, true)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn sample_new_rows(&mut self) {
        let Ok(mut delta_samples) = worker::in_transaction("looking for changed tables", DeltaSamples::load) else {
            return;
        };
        let (mut due, mut locked) = (delta_samples.claim_due(), Vec::new());
        // The allowance may never reach to the end of the list.
        fastrand::Rng::with_seed(process::unique_number()).shuffle(&mut due);
        while let Some(table) = due.pop_if(|_| self.allowance.covers(Work::NewRows, USUAL_BYTES)) {
            let work = || (ready::store_new_rows(table), waiters::is_database_awaited());
            match self.allowance.pay_for(Work::NewRows, || worker::in_transaction("sampling new rows", work)) {
                Ok((outcome, must_leave)) => {
                    locked.extend(outcome.is_err().then_some(table));
                    if must_leave {
                        break;
                    }
                }
                Err(failure) => warn(&format!("could not sample the table with OID {}: {failure}", table.to_u32())),
            }
        }
        delta_samples.postpone(&[locked, due].concat());
        self.allowance.save();
    }

    fn finish_requested(&mut self, pauses: &[Duration]) -> ControlFlow<()> {
        let (mut tables, mut pauses) = (requests::take(), pauses.iter());
        while !tables.is_empty() {
            let workload = Workload::default();
            tables.iter().try_for_each(|&table| self.refresh(table, &workload, false))?;
            tables.retain(|&table| self.retries.is_postponed(table));
            match pauses.next().filter(|_| !tables.is_empty()) {
                Some(&pause) => worker::sleep(pause),
                None => break,
            }
        }
        ControlFlow::Continue(())
    }

    /// Unless it `is_allowed`, work that needs some of the allowance is only listed. Breaks if the worker must leave its database.
    fn refresh(&mut self, table: Oid, workload: &Workload, is_allowed: bool) -> ControlFlow<()> {
        let work = || {
            self.rebuild_if_stale(table, workload, is_allowed);
            waiters::is_database_awaited()
        };
        match worker::in_transaction("refreshing summaries", work) {
            Ok(true) => return ControlFlow::Break(()),
            Ok(false) => {}
            Err(failure) => {
                warn(&format!("could not refresh the table with OID {}: {failure}", table.to_u32()));
                self.retries.remember(table);
            }
        }
        ControlFlow::Continue(())
    }

    fn rebuild_if_stale(&mut self, oid: Oid, workload: &Workload, is_allowed: bool) {
        let staleness = |table: &Table| Staleness::of(table, workload).filter(|_| is_looked_after(table));
        let Some(table) = Storage::open().and_then(|_| Table::open(oid, Lock::TryRead)) else {
            return if catalog::is_table(oid) { self.retries.remember(oid) } else { self.retries.clear(oid) };
        };
        let Some(found) = staleness(&table) else { return self.retries.clear(oid) };
        drop(table);
        if let Some(waiting) = self.must_wait(oid, &found).filter(|_| !is_allowed) {
            self.waiting.push(waiting);
            return self.retries.remember(oid);
        }
        // An ANALYZE may have replaced the summary, or a foreign partition may have been attached, before this lock was taken.
        let Some((Staleness { aged, header }, table)) =
            Table::open(oid, Lock::TryMaintain).and_then(|table| Some((staleness(&table)?, table)))
        else {
            return self.retries.remember(oid);
        };
        let is_unfinished = header.as_ref().is_some_and(Header::is_unfinished);
        if is_unfinished {
            // Its connection had these on, perhaps by settings of its role that the worker does not have.
            [c"rowcast.enable_models", c"rowcast.enable_joins"].into_iter().for_each(process::turn_on_locally);
        }
        let scope = match &header {
            Some(header) if is_unfinished || !is_analyzed_since(oid, header.built_at) => {
                Scope::of_update(&table, header, aged)
            }
            _ => Scope::of_analyze(&table, None),
        };
        // The rest of a user's ANALYZE goes at the pace of such a statement, and not at autovacuum's.
        let pace = if is_unfinished { Pace::unrequested(&table) } else { Pace::background(&table) };
        self.retries.expect_failure(oid);
        match self.allowance.pay_for(Work::Summaries, || rebuild(&table, &scope, workload, &pace)) {
            outcome @ Outcome::Failed(_) => outcome.warn_unless_well(&table),
            Outcome::Unsupported => {}
            Outcome::Hindered(_) => self.retries.postpone(oid),
            Outcome::Built { .. } | Outcome::Excluded => {
                self.retries.clear(oid);
                if header.is_none() {
                    self.allowance.note_first_build(oid);
                }
            }
        }
    }

    /// `None` for a table's first summary, and for the rest of a user's ANALYZE.
    fn must_wait(&self, table: Oid, Staleness { aged, header }: &Staleness) -> Option<Waiting> {
        let (written_at, expected_bytes) = match header {
            None if self.allowance.is_first_build(table) => return None,
            None => (process::now(), USUAL_BYTES),
            Some(header) if header.is_unfinished() => return None,
            Some(header) => (header.linked_at(), if *aged == Aged::Sample { header.bytes } else { header.bytes / 8 }),
        };
        Some(Waiting { written_at, expected_bytes, table: table.to_u32() })
    }
}
