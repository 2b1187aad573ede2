//! A worker in one database. It finishes what ANALYZE has left to it, keeps summaries as fresh as autovacuum keeps
//! the statistics, and samples the rows that come in between.

use super::change::ready::{self, DeltaSamples};
use super::change::{is_stale, staleness_fingerprint};
use super::discard::remove_orphans;
use super::edges::Edges;
use super::files::File;
use super::pace::Pace;
use super::rebuild::{Outcome, rebuild};
use super::requests;
use super::retries::Retries;
use super::scope::Scope;
use super::store::Store;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog, waiters};
use crate::pg::server::message::warn;
use crate::pg::server::{process, worker};
use crate::settings;
use rowcast_core::summary::Header;
use std::ops::ControlFlow;
use std::time::Duration;

/// The statement that follows an ANALYZE often locks the same table, so a requested one is tried again after each of
/// these pauses. After that it waits for the next round.
const PAUSES: [Duration; 3] = [Duration::from_millis(20), Duration::from_millis(200), Duration::from_millis(1000)];

/// Whether the worker may build the table's summary. Waiting for another server, it could give way to nobody.
pub(super) fn is_looked_after(table: &Table) -> bool {
    !table.is_temporary()
        && !table.has_autovacuum_off()
        && table.partition_tree().into_iter().all(|member| catalog::kind(member) != TableKind::Foreign)
}

/// The whole life of a worker that was asked for.
pub fn serve_requests() {
    if worker::in_transaction("looking for requests", Storage::exists).unwrap_or(false) {
        let mut retries = Retries::load();
        _ = finish_requested(&mut retries, &PAUSES);
        retries.save();
    }
}

/// The whole life of a worker that follows a nap.
pub fn make_round() {
    let mut retries = Retries::load();
    // Where nothing has changed since the last whole round, only what that round left over can be due.
    let list_tables = || {
        let fingerprint = is_wanted().then(staleness_fingerprint)?.to_string();
        if File::LastRound.read() == fingerprint {
            return Some((retries.tables(), None));
        }
        remove_orphans();
        let tables = catalog::user_tables(false);
        retries.keep_only(&tables);
        Some((tables, Some(fingerprint)))
    };
    let (tables, new_fingerprint) = match worker::in_transaction("looking for stale summaries", list_tables) {
        Ok(Some(found)) => found,
        Ok(None) => return,
        Err(failure) => return warn(&format!("could not look for stale summaries: {failure}")),
    };
    let edges = Edges::default();
    let round = tables.into_iter().try_for_each(|table| {
        finish_requested(&mut retries, &[])?;
        if retries.skips(table) { ControlFlow::Continue(()) } else { refresh(table, &edges, &mut retries) }
    });
    if retries.save()
        && round.is_continue()
        && let Some(fingerprint) = new_fingerprint
    {
        File::LastRound.replace(&fingerprint);
    }
    if round.is_continue() {
        sample_new_rows();
    }
}

fn sample_new_rows() {
    let Ok(mut delta_samples) = worker::in_transaction("looking for changed tables", DeltaSamples::load) else {
        return;
    };
    let (mut due, mut locked) = (delta_samples.claim_due(), Vec::new());
    while let Some(table) = due.pop() {
        let work = || (ready::store_new_rows(table), waiters::is_database_awaited());
        match worker::in_transaction("sampling new rows", work) {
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
}

fn is_wanted() -> bool {
    settings::ENABLED.get() && settings::ENABLE_SAMPLES.get() && Storage::exists()
}

fn finish_requested(retries: &mut Retries, pauses: &[Duration]) -> ControlFlow<()> {
    let (mut tables, mut pauses) = (requests::take(), pauses.iter());
    while !tables.is_empty() {
        let edges = Edges::default();
        tables.iter().try_for_each(|&table| refresh(table, &edges, retries))?;
        tables.retain(|&table| retries.is_postponed(table));
        match pauses.next().filter(|_| !tables.is_empty()) {
            Some(&pause) => worker::sleep(pause),
            None => break,
        }
    }
    ControlFlow::Continue(())
}

/// Breaks if the worker must leave its database.
fn refresh(table: Oid, edges: &Edges, retries: &mut Retries) -> ControlFlow<()> {
    let work = || {
        rebuild_if_stale(table, edges, retries);
        waiters::is_database_awaited()
    };
    match worker::in_transaction("refreshing summaries", work) {
        Ok(true) => return ControlFlow::Break(()),
        Ok(false) => {}
        Err(failure) => {
            warn(&format!("could not refresh the table with OID {}: {failure}", table.to_u32()));
            retries.remember(table);
        }
    }
    ControlFlow::Continue(())
}

fn rebuild_if_stale(oid: Oid, edges: &Edges, retries: &mut Retries) {
    let is_due = |table: Table| table.may_have_summary() && is_stale(&table, edges) && is_looked_after(&table);
    let Some((store, is_due)) = Store::open().zip(Table::open(oid, Lock::TryRead).map(is_due)) else {
        return if catalog::is_table(oid) { retries.remember(oid) } else { retries.clear(oid) };
    };
    if !is_due {
        return retries.clear(oid);
    }
    // A foreign partition may have been attached before this lock was taken.
    let Some(table) =
        Table::open(oid, Lock::TryMaintain).filter(|table| table.may_have_summary() && is_looked_after(table))
    else {
        return retries.remember(oid);
    };
    let unfinished = store.header(&table).and_then(|(_, header)| header.ok()).filter(Header::is_unfinished);
    drop(store);
    // The rest of a user's ANALYZE goes at the pace of such a statement, and not at autovacuum's.
    let (scope, pace) = match unfinished {
        Some(header) => {
            // Its connection had these on, perhaps by settings of its role that the worker does not have.
            [c"rowcast.enable_models", c"rowcast.enable_joins"].into_iter().for_each(process::turn_on_locally);
            (Scope::to_finish(&table, &header), Pace::unrequested(&table))
        }
        None => (Scope::of_analyze(&table, None), Pace::background(&table)),
    };
    retries.expect_failure(oid);
    match rebuild(&table, &scope, edges, &pace) {
        outcome @ Outcome::Failed(_) => outcome.warn_unless_well(&table),
        Outcome::Unsupported => {}
        Outcome::Hindered(_) => retries.postpone(oid),
        Outcome::Built { .. } | Outcome::Excluded => retries.clear(oid),
    }
}
