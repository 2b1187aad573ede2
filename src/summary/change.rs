//! How a table has changed since it was described. Every judgement of staleness is made here.
//!
//! The planner sees only sizes, so rows that were updated in place are no change to it. The worker also knows when each
//! table was last analysed.

use super::edges::{Edge, Edges};
use super::files::File;
use super::reader::Summary;
use super::store::Store;
use crate::pg::access::{Heap, Lock, Storage, Table, TableKind, TableSize, catalog};
use crate::pg::server::process;
use crate::pg::{ColumnNumber, Oid};
use crate::settings;
use rowcast_core::Uncertainty;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

/// A table whose size has changed by more than this factor is mostly other rows than those that were described.
const DRASTIC_FACTOR: f64 = 4.0;
/// Tiny tables change by large factors all the time.
const LEAST_DRASTIC_PAGES: u32 = 8;
/// Two estimates of the rows of one table, from different samples of its pages, differ by up to this share.
const SIZE_NOISE: f64 = 0.01;

#[derive(Clone, Copy)]
pub struct Change {
    table: Oid,
    pub then: TableSize,
    pub now: TableSize,
}

impl Change {
    /// `now` is `None` for a partitioned or foreign table, which has no pages to measure, and counts as unchanged.
    pub fn since_summary(summary: &Summary, now: Option<TableSize>) -> Self {
        let then = TableSize { rows: summary.header.table_rows, pages: summary.header.table_pages };
        Self { table: summary.table, then, now: now.unwrap_or(then) }
    }

    /// Since the last VACUUM or ANALYZE. `None` if there was none.
    pub fn since_statistics(table: Oid, now: TableSize) -> Option<Self> {
        catalog::recorded_size(table).map(|then| Self { table, then, now })
    }

    /// How many times more rows there are.
    pub fn growth(self) -> f64 {
        self.now.rows.max(1.0) / self.then.rows.max(1.0)
    }

    /// What it adds to the error of an estimate from the older description.
    pub fn uncertainty(self) -> Uncertainty {
        Uncertainty::of_change(self.growth())
    }

    /// Whether the older description is worse than a small sample of today's rows.
    pub fn is_drastic(self) -> bool {
        let (fewer, more) = (self.then.pages.min(self.now.pages), self.then.pages.max(self.now.pages));
        more - fewer >= LEAST_DRASTIC_PAGES && f64::from(more) > DRASTIC_FACTOR * f64::from(fewer)
    }

    pub fn has_same_size(self) -> bool {
        self.then.pages == self.now.pages && (self.growth() - 1.0).abs() < SIZE_NOISE
    }

    /// Whether the table has its old size, and has had no write since its last VACUUM. The caller holds a lock on it.
    pub fn is_untouched(self) -> bool {
        let table = self.has_same_size().then(|| Table::open(self.table, Lock::Held)).flatten();
        table.is_some_and(|table| Heap::new(&table).is_some_and(|heap| heap.is_all_visible()))
    }
}

impl Summary {
    /// Whether an ANALYZE that built no summary, such as autovacuum's, has seen this column since.
    pub fn predates_statistics(&self, column: ColumnNumber) -> bool {
        let of_family = catalog::kind(self.table) == TableKind::Partitioned;
        catalog::has_statistics_since(self.table, column, of_family, self.header.next_transaction)
    }
}

/// Whether its summary is unfinished, or since that was built, the table or one that it links to was analysed, or it was
/// first joined in some way.
pub fn is_stale(table: &Table, edges: &Edges) -> bool {
    let Some(store) = Store::open().filter(|_| table.may_have_summary() && !table.is_temporary()) else {
        return false;
    };
    let tree = table.partition_tree();
    if tree.iter().any(|&member| catalog::is_excluded(member, None)) || table.kind() == TableKind::OtherStorage {
        return false;
    }
    let analyzed = tree.iter().filter_map(|&member| catalog::last_analyzed(member)).max();
    match store.header(table) {
        Some((_, Ok(header))) => {
            let is_new = |edge: &Edge| !header.edges_considered.contains(&edge.fingerprint());
            let linked = header.row_sets[0].links.iter().filter_map(|link| catalog::last_analyzed(link.table.into()));
            header.is_unfinished()
                || analyzed.into_iter().chain(linked).any(|time| time > header.built_at)
                || settings::ENABLE_JOINS.get() && edges.from(table.oid()).iter().any(is_new)
        }
        // The times are lost in a crash and in a restore, so a known size counts too.
        _ => analyzed.is_some() || catalog::recorded_size(table.oid()).is_some_and(|size| size.rows > 0.0),
    }
}

/// Changes with anything that can make [`is_stale`] true for a table of this database, and takes a few milliseconds even
/// with thousands of tables. It also changes once a day, which catches a summary that was damaged on disk.
pub fn staleness_fingerprint() -> u64 {
    const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;
    FxBuildHasher.hash_one((
        catalog::fingerprint_of_tables(),
        Storage::deletions(),
        File::SeenJoins.read(),
        settings::ENABLE_JOINS.get(),
        process::now() / MICROSECONDS_PER_DAY,
    ))
}
