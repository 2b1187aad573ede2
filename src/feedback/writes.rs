//! Counts how much of each table is written, by which facts lose weight.
//!
//! Postgres's own counts come seconds late, and reading them would freeze the user's view of them for the transaction.

use super::{database, memory};
use crate::pg::Oid;
use crate::pg::server::execution::Executor;
use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// A write of this fraction of a table is counted once more when its transaction ends. Its commit is a change for all other
/// connections, and its rollback for this one.
const MIN_RECOUNTED_FRACTION: f64 = 0.01;
const MAX_RECOUNTED_TABLES: usize = 64;
/// A smaller table, or one that was never analysed, counts as this many rows.
const MIN_ROWS: f64 = 100.0;

thread_local!(static UNSETTLED: RefCell<Vec<(Oid, f64)>> = const { RefCell::new(Vec::new()) });
static IS_ANY_UNSETTLED: AtomicBool = AtomicBool::new(false);

/// Call at the end of a statement that writes. The partitions that it has opened are taken to share its rows by their sizes.
pub fn note(executor: Executor) {
    let Some(memory) = memory() else { return };
    let rows: f64 = executor.written_tables().map(|(_, rows)| rows.max(0.0)).sum();
    let fraction = executor.processed_rows() as f64 / rows.max(MIN_ROWS);
    for (table, _) in executor.written_tables().filter(|_| fraction > 0.0) {
        memory.note_writes(database(), table.to_u32(), fraction);
        if fraction >= MIN_RECOUNTED_FRACTION {
            remember(table, fraction);
        }
    }
}

pub fn times_written(table: Oid) -> f64 {
    memory().map_or(0.0, |memory| memory.written(database(), table.to_u32()))
}

/// Call when a transaction ends, or a subtransaction aborts.
#[inline]
pub fn settle() {
    if IS_ANY_UNSETTLED.load(Relaxed) {
        IS_ANY_UNSETTLED.store(false, Relaxed);
        for (table, fraction) in UNSETTLED.take() {
            memory().inspect(|memory| memory.note_writes(database(), table.to_u32(), fraction));
        }
    }
}

fn remember(table: Oid, fraction: f64) {
    IS_ANY_UNSETTLED.store(true, Relaxed);
    UNSETTLED.with_borrow_mut(|all| match all.iter().position(|known| known.0 == table) {
        Some(at) => all[at].1 += fraction,
        None => all.extend((all.len() < MAX_RECOUNTED_TABLES).then_some((table, fraction))),
    });
}
