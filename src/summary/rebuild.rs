//! Builds and stores one table's summary, so that a failure does not fail the statement or the worker.

use super::accounting::Meter;
use super::build::build;
use super::change::Aged;
use super::discard::discard;
use super::pace::Pace;
use super::scope::Scope;
use super::store::Store;
use super::workload::Workload;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Snapshot, Storage, StoredPart, Table, TableKind, catalog};
use crate::pg::server::guard;
use crate::pg::server::message::warn;
use crate::pg::server::progress::{self, Phase};
use crate::pg::server::shield::{self, Failure};
use rowcast_core::summary::Draft;
use rustc_hash::FxHashSet;

pub enum Outcome {
    Built {
        /// A line for `ANALYZE VERBOSE`.
        report: String,
        /// Its models or links are left to the worker.
        is_unfinished: bool,
    },
    Excluded,
    /// The table's access method, or its foreign-data wrapper, offers no sampling.
    Unsupported,
    /// Another connection holds or wants a lock. This says nothing of the table, so a later attempt may succeed.
    Hindered(Error),
    /// The build failed with this message.
    Failed(String),
}

/// The caller holds ANALYZE's lock on the table. Only a cancel, or an error while writing, is raised.
pub fn rebuild(table: &Table, scope: &Scope, workload: &Workload, pace: &Pace) -> Outcome {
    let run = || {
        let (meter, labels) = (Meter::start(), catalog::labelled_objects());
        // Storing is outside the shield, since each subtransaction that writes would take a transaction ID.
        let read = |snapshot| table.as_owner(|| build(table, scope, workload, snapshot, pace));
        let draft = match shield::attempt(|| Snapshot::with_fresh(read)) {
            Ok(built) => built?,
            Err(Failure::Abandoned) => return Err(Error::GaveWay),
            Err(failure) => return Ok(Outcome::Failed(failure.to_string())),
        };
        let Some(draft) = draft else {
            discard(table.oid());
            return Ok(Outcome::Excluded);
        };
        progress::enter(Phase::Storing);
        let store = Store::open().ok_or(Error::StorageBusy)?;
        // Truncating a partition removes its parent's summary without that one's lock, and the sample must not come back.
        if scope.aged < Aged::Sample && store.header(table).is_none() {
            return Err(Error::GaveWay);
        }
        let (report, is_unfinished) = (describe(table, &draft), draft.header.is_unfinished());
        let parts = draft.into_parts().into_iter().map(|(source, bytes)| StoredPart { source: source.into(), bytes });
        let parts: Vec<_> = parts.collect();
        guard_against_exclusion(table, parts.iter().map(|part| part.source), &labels)?;
        store.write(table, parts)?;
        meter.stop(Some(&report));
        Ok(Outcome::Built { report, is_unfinished })
    };
    match guard::in_scratch_memory(|| progress::report(table.oid(), run)) {
        Ok(outcome) => outcome,
        Err(Error::NoSampling) => Outcome::Unsupported,
        Err(error @ Error::StorageDamaged) => Outcome::Failed(error.to_string()),
        Err(error) => Outcome::Hindered(error),
    }
}

impl Outcome {
    /// `None` if nothing went wrong.
    pub fn complaint(&self, table: &Table) -> Option<String> {
        let reason = match self {
            Self::Built { .. } | Self::Excluded => return None,
            Self::Unsupported => &Error::NoSampling.to_string(),
            Self::Hindered(error) => &error.to_string(),
            Self::Failed(message) => message,
        };
        Some(format!("could not build the summary of \"{}\": {reason}", table.name()))
    }

    pub fn warn_unless_well(&self, table: &Table) {
        self.complaint(table).inspect(|complaint| warn(complaint));
    }
}

/// Makes an exclusion of any of `sources` wait for this transaction, which is about to store rows of them for `table`.
/// Fails if one has come since there were these `labels`.
pub(super) fn guard_against_exclusion(
    table: &Table,
    sources: impl Iterator<Item = Oid>,
    labels: &FxHashSet<[u32; 3]>,
) -> Result<(), Error> {
    let is_guarded = sources.filter(|&source| needs_writers_lock(table, source)).all(Storage::join_writers);
    if is_guarded && catalog::labelled_objects().is_subset(labels) { Ok(()) } else { Err(Error::ExcludedMeanwhile) }
}

/// An exclusion takes ANALYZE's lock on the table that it names, so a table by itself needs no second one. That keeps an
/// ANALYZE of many tables in one transaction from needing twice as much of the lock table.
fn needs_writers_lock(table: &Table, source: Oid) -> bool {
    let stands_alone = || table.kind() != TableKind::Partitioned && catalog::ancestors(source).is_empty();
    source != table.oid() || !stands_alone()
}

fn describe(table: &Table, draft: &Draft) -> String {
    let (name, rows) = (table.name(), draft.header.table_rows);
    if draft.header.is_read_in_planning() {
        return format!(
            "\"{name}\": sampled {rows:.0} of {rows:.0} rows into 0 kB, as planning reads so small a table itself"
        );
    }
    let rest = if draft.header.is_unfinished() { "; the worker adds models and links" } else { "" };
    format!("\"{name}\": sampled {} of {rows:.0} rows into {} kB{rest}", draft.rows.count, draft.bytes().div_ceil(1024))
}
