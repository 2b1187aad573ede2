//! Which parts of a table's summary the worker must replace.

use crate::pg::Oid;
use crate::pg::access::activity::{self, RowCounts};
use crate::pg::access::{Lock, Storage, Table, TableKind, catalog};
use crate::pg::server::process;
use crate::settings;
use crate::summary::edges::{Edge, Edges};
use crate::summary::files::File;
use crate::summary::store::Store;
use crate::summary::workload::Workload;
use crate::summary::{models, usage};
use rowcast_core::summary::{Header, TableVersion, Upkeep, Usage, Use};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

/// Autovacuum analyses a partition after a tenth of it has changed, which may be next to nothing of its parent. The parent is
/// sampled again once this fraction of its own rows has. Until then, planning adds its partitions' new rows.
const MIN_PARENT_CHANGE: f64 = 0.02;

/// Each includes those before it: links start from the sampled rows, and any build brings them up to date.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aged {
    Links,
    Models,
    Sample,
}

pub struct Staleness {
    pub aged: Aged,
    /// `None` if the table has no usable summary.
    pub header: Option<Header>,
}

impl Staleness {
    /// `None` if the table's summary is current, or it should have none.
    pub fn of(table: &Table, workload: &Workload) -> Option<Self> {
        let store = Store::open().filter(|_| table.may_have_summary() && !table.is_temporary())?;
        let tree = table.partition_tree();
        if tree.iter().any(|&member| catalog::is_excluded(member, None)) || table.kind() == TableKind::OtherStorage {
            return None;
        }
        let analyzed = tree.iter().filter_map(|&member| activity::last_analyzed(member)).max();
        let Some((_, Ok(header))) = store.header(table) else {
            // The times are lost in a crash and in a restore, so a known size counts too.
            let is_known =
                analyzed.is_some() || catalog::recorded_size(table.oid()).is_some_and(|size| size.rows > 0.0);
            return is_known.then_some(Self { aged: Aged::Sample, header: None });
        };
        let is_resampled = analyzed.is_some_and(|time| time > header.built_at)
            && (is_analyzed_since(table.oid(), header.built_at) || has_parent_changed(table, &header));
        // A partition's TRUNCATE can remove the parts that a build has just kept, without seeing that build's header.
        let lacks_sample = tree.len() > 1 && header.bytes > 0 && store.read(table.oid(), 1).is_none();
        let by_usage = header.upkeep.as_ref().and_then(|upkeep| aged_by_usage(table.oid(), &header, upkeep, workload));
        let aged = [
            (is_resampled || lacks_sample).then_some(Aged::Sample),
            header.is_unfinished().then_some(Aged::Models),
            have_links_aged(table.oid(), &header, &workload.edges).then_some(Aged::Links),
            by_usage,
        ];
        let aged = aged.into_iter().flatten().max()?;
        Some(Self { aged: if header.upkeep.is_some() { aged } else { Aged::Sample }, header: Some(header) })
    }
}

/// Changes with anything that can make a summary of this database stale, and takes a few milliseconds even with thousands of
/// tables. It also changes once a day at least, which catches uses that have expired and a summary that was damaged on disk.
pub fn staleness_fingerprint() -> u64 {
    const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;
    FxBuildHasher.hash_one((
        catalog::fingerprint_of_tables(),
        Storage::counts().map(|counts| counts.deleted),
        [File::SeenJoins, File::Uses].map(File::read),
        settings::ENABLE_JOINS.get(),
        process::now() / MICROSECONDS_PER_DAY.min(usage::renewal_period()),
    ))
}

pub fn is_analyzed_since(table: Oid, time: i64) -> bool {
    activity::last_analyzed(table).is_some_and(|analyzed| analyzed > time)
}

/// Whether the table that a link leads to was analysed or rewritten since that `time`.
pub fn has_target_changed((table, version): (u32, TableVersion), time: i64) -> bool {
    is_analyzed_since(table.into(), time)
        || Table::open(table.into(), Lock::TryRead).is_some_and(|it| it.version() != version)
}

/// The rows that a partitioned table's partitions have ever written. 0 for other tables.
pub fn written_rows(table: &Table) -> u64 {
    table.partition_tree().into_iter().skip(1).map(|member| RowCounts::of(member).written()).sum()
}

/// Whether statements have newly asked for a link, or for a column of referenced rows, that the summary lacks and could have.
pub fn lacks_linked(table: Oid, header: &Header, usage: &Usage, edges: &Edges) -> bool {
    let links = || header.row_sets.iter().flat_map(|set| &set.links);
    let referenced = || links().filter_map(|link| Some((link.table, &header.row_sets[link.referenced? as usize])));
    let is_lacking = |used: &Use| match *used {
        Use::Link(to) => {
            let starts = referenced().map(|(table, _)| table.into()).chain([table]);
            links().all(|link| link.table != to)
                && starts.flat_map(|from| edges.from(from)).any(|edge| edge.to.to_u32() == to)
        }
        Use::LinkedColumn { table, column } => {
            referenced().any(|(of, set)| of == table && set.columns.iter().all(|entry| entry.number != column))
        }
        Use::Column(_) | Use::Pattern(_) | Use::Ranges(_) => false,
    };
    header.upkeep.as_ref().is_some_and(|upkeep| usage.beyond(&upkeep.usage).any(is_lacking))
}

fn has_parent_changed(table: &Table, header: &Header) -> bool {
    let changed_rows = |upkeep: &Upkeep| written_rows(table).abs_diff(upkeep.written_rows) as f64;
    header.upkeep.as_ref().is_none_or(|upkeep| changed_rows(upkeep) >= MIN_PARENT_CHANGE * header.table_rows)
}

/// Whether a table that it links to has changed since, or it was first joined in some way.
fn have_links_aged(table: Oid, header: &Header, edges: &Edges) -> bool {
    let linked_at = header.linked_at();
    let is_new = |edge: &Edge| !header.edges_considered.contains(&edge.fingerprint());
    header
        .row_sets
        .iter()
        .flat_map(|set| &set.links)
        .any(|link| has_target_changed((link.table, link.table_version), linked_at))
        || settings::ENABLE_JOINS.get() && edges.from(table).iter().any(is_new)
}

/// What statements have missed in the summary, or have stopped using.
fn aged_by_usage(table: Oid, header: &Header, upkeep: &Upkeep, workload: &Workload) -> Option<Aged> {
    let (usage, served) = (workload.usage(table, Some(header)), &upkeep.usage);
    let (asked, trained) = (usage.asked_ranges(), served.asked_ranges());
    // Training takes a second, so more ranges on the same columns wait until there are twice as many.
    let lacks_ranges =
        asked.len() >= 2 * trained.len() || asked.iter().flatten().any(|it| !models::is_in_any(&trained, it.column()));
    let missed = usage.beyond(served).filter_map(|used| match used {
        Use::Column(column) => upkeep.abridged.contains(column).then_some(Aged::Sample),
        Use::Pattern(_) => Some(Aged::Models),
        Use::Ranges(_) => lacks_ranges.then_some(Aged::Models),
        Use::Link(_) | Use::LinkedColumn { .. } => None,
    });
    let expired = served.beyond(&usage).filter_map(|used| match used {
        Use::Column(_) => Some(Aged::Sample),
        Use::Pattern(_) => Some(Aged::Models),
        Use::Ranges(_) => asked.is_empty().then_some(Aged::Models),
        Use::Link(_) | Use::LinkedColumn { .. } => Some(Aged::Links),
    });
    missed.chain(expired).chain(lacks_linked(table, header, &usage, &workload.edges).then_some(Aged::Links)).max()
}
