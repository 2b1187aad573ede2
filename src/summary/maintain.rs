//! When summaries are built and removed.

use super::build::build;
use super::edges::Edges;
use super::reader::read_header;
use super::source::Pace;
use crate::api::settings;
use crate::error::{Error, warn};
use crate::pg::Oid;
use crate::pg::access::{Lock, Snapshot, Storage, Table, TableKind, catalog};
use crate::pg::nodes::text;
use crate::pg::server::guard;
use crate::pg::server::progress::{self, Phase};
use crate::pg::server::utility::{self, Analyzed};

/// Builds the summaries of the tables that an ANALYZE has just seen. Only a cancel makes it fail.
pub fn follow_analyze(analyzed: &Analyzed) {
    if !settings::ENABLED.get() || !settings::ENABLE_SAMPLES.get() || !Storage::exists() {
        return;
    }
    let family = |&(oid, with_children): &(Oid, bool)| {
        Table::open(oid, Lock::TryRead).filter(|_| with_children).map_or(vec![oid], |table| table.family())
    };
    let tables = match &analyzed.tables {
        Some(named) => named.iter().flat_map(family).collect(),
        None => {
            remove_orphans();
            catalog::user_tables(false)
        }
    };
    // Stock ANALYZE takes no lock on them, so none may be waited for or kept for later statements.
    let parents =
        if analyzed.is_whole_transaction && analyzed.tables.is_some() { outdated_parents(&tables) } else { Vec::new() };
    // Inside one transaction ANALYZE still holds each lock. Otherwise one is held at a time, so none can deadlock.
    let lock = if analyzed.has_own_transactions && !analyzed.skips_locked { Lock::Maintain } else { Lock::TryMaintain };
    let edges = Edges::default();
    let parents = parents.into_iter().map(|oid| (oid, Lock::TryMaintain));
    for (oid, lock) in tables.into_iter().map(|oid| (oid, lock)).chain(parents) {
        if analyzed.has_own_transactions {
            utility::start_next_transaction();
        }
        let is_allowed =
            Table::open(oid, Lock::TryRead).is_some_and(|table| table.may_have_summary() && table.may_analyze());
        let Some(table) = is_allowed.then(|| Table::open(oid, lock)).flatten() else { continue };
        if let Some(report) =
            rebuild(&table, &edges, &|_| guard::check_for_interrupts()).filter(|_| analyzed.is_verbose)
        {
            pgrx::info!("rowcast: {}", text::for_message(&report));
        }
    }
}

/// Joins need a sample of the whole partitioned table, which people and autovacuum tend to leave unanalysed.
fn outdated_parents(tables: &[Oid]) -> Vec<Oid> {
    const MOST_GROWTH: f64 = 1.25;
    let is_outdated = |oid| {
        let parent = Table::open(oid, Lock::TryRead)?;
        let rows_of = |&member: &Oid| {
            Table::open(member, Lock::TryRead).filter(|table| table.kind() != TableKind::Partitioned)?.recorded_size()
        };
        let rows: f64 = parent.partition_tree().iter().filter_map(rows_of).map(|size| size.0).sum();
        Some(
            !matches!(read_header(&Storage::open()?, &parent), Some((_, Ok(header))) if rows <= MOST_GROWTH * header.table_rows),
        )
    };
    let mut parents: Vec<Oid> = tables.iter().flat_map(|&table| catalog::ancestors(table)).collect();
    parents.sort_by_key(|oid| oid.to_u32());
    parents.dedup();
    parents.retain(|parent| !tables.contains(parent) && is_outdated(*parent) == Some(true));
    parents
}

/// Builds and stores the summary of a table that has ANALYZE's lock, and describes it. A failure is a warning.
pub fn rebuild(table: &Table, edges: &Edges, pace: Pace) -> Option<String> {
    let store = |snapshot| {
        let labels = catalog::labelled_objects();
        let Some(draft) = table.as_owner(|| build(table, edges, snapshot, pace)).unwrap_or_else(|error| error.raise())
        else {
            discard(table.oid());
            return None;
        };
        let header = &draft.header;
        let report = format!(
            "\"{}\": sampled {} of {:.0} rows into {} kB",
            table.name(),
            header.row_sets[0].rows,
            header.table_rows,
            header.bytes.div_ceil(1024)
        );
        progress::enter(Phase::Storing);
        let storage = Storage::open_for_writing().unwrap_or_else(|| Error::StorageBusy.raise());
        // From here on, an exclusion waits for this transaction.
        if !catalog::labelled_objects().is_subset(&labels) {
            Error::ExcludedMeanwhile.raise();
        }
        storage.write(table, &draft.into_parts());
        Some(report)
    };
    let outcome =
        guard::in_scratch_memory(|| guard::attempt(|| progress::report(table.oid(), || Snapshot::with_fresh(store))));
    outcome.unwrap_or_else(|reason| {
        warn(&format!("could not build the summary of \"{}\": {reason}", table.name()));
        None
    })
}

/// Removes all stored copies of a table's rows. Says whether it had a summary.
pub fn discard(table: Oid) -> bool {
    Storage::open().is_some_and(|storage| {
        for parent in catalog::ancestors(table) {
            storage.remove(parent);
        }
        storage.remove(table)
    })
}

/// The same for a table and its partitions. Says how many had a summary.
pub fn discard_family(table: Oid) -> usize {
    let family = Table::open(table, Lock::Held).map_or_else(Vec::new, |table| table.partition_tree());
    // Each removal takes the parents' with it, so those are counted first.
    family.into_iter().filter(|&member| discard(member)).count()
}

/// Removes the stored copies of what has just been excluded, also those that other transactions are storing now.
pub fn follow_exclusion(table: Oid) {
    Storage::wait_for_writers();
    discard_family(table);
}

/// A new partition takes on the exclusions of its parents.
pub fn follow_attach(partition: Oid) {
    let Some(table) = Table::open(partition, Lock::TryRead) else { return };
    let is_excluded = |column| catalog::is_excluded(partition, column);
    if is_excluded(None) || table.columns().iter().map(Some).any(is_excluded) {
        discard_family(partition);
    }
}

/// Removes the summaries of tables that were dropped by connections without rowcast.
pub fn remove_orphans() {
    if let Some(storage) = Storage::open() {
        for orphan in storage.tables().into_iter().filter(|&table| !catalog::is_table(table)) {
            storage.remove(orphan);
        }
    }
}
