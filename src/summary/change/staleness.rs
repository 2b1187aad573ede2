//! When the worker must build a table's summary again.

use crate::pg::access::{Storage, Table, TableKind, catalog};
use crate::pg::server::process;
use crate::settings;
use crate::summary::edges::{Edge, Edges};
use crate::summary::files::File;
use crate::summary::store::Store;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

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
