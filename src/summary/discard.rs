//! Removes summaries whose rows are gone, or may no longer be kept.

use super::store::Store;
use crate::pg::Oid;
use crate::pg::access::{Lock, Storage, Table, catalog};

/// Removes all stored copies of a table's rows. Says whether it had a summary.
pub fn discard(table: Oid) -> bool {
    Store::open().is_some_and(|store| {
        for parent in catalog::ancestors(table) {
            store.remove(parent);
        }
        store.remove(table)
    })
}

/// Discards the summaries of a table, on which the caller holds a lock, and of its partitions. Says how many had a summary.
pub fn discard_family(table: Oid) -> usize {
    // Each removal takes the parents' with it, so those are counted first.
    partition_tree(table).into_iter().filter(|&member| discard(member)).count()
}

/// Removes the copies of what has just been excluded: those that are stored, those that other transactions are storing
/// now, and those that connections have cached.
pub fn follow_exclusion(table: Oid) {
    Storage::wait_for_writers(table);
    discard_family(table);
    invalidate_relatives(table);
}

/// Connections also remember that a table could not be sampled at plan time.
pub fn follow_readmission(table: Oid) {
    invalidate_relatives(table);
}

/// A new partition takes on the exclusions of its parents.
pub fn follow_attach(table: &Table) {
    let partition = table.oid();
    let is_excluded = |column| catalog::is_excluded(partition, column);
    if is_excluded(None) || table.columns().iter().map(Some).any(is_excluded) {
        discard_family(partition);
        invalidate_relatives(partition);
    }
}

/// Removes the summaries of tables that were dropped by connections without rowcast.
pub fn remove_orphans() {
    if let Some(store) = Store::open() {
        for orphan in store.tables().into_iter().filter(|&table| !catalog::is_table(table)) {
            store.remove(orphan);
        }
    }
}

/// A sample that was taken at plan time lies only in a connection's cache, which a label by itself does not clear.
fn invalidate_relatives(table: Oid) {
    partition_tree(table).into_iter().chain(catalog::ancestors(table)).for_each(catalog::invalidate);
}

fn partition_tree(table: Oid) -> Vec<Oid> {
    Table::open(table, Lock::Held).map_or_else(Vec::new, |table| table.partition_tree())
}
