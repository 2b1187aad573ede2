//! Counts how much of each table is written, by which facts lose weight.
//!
//! Postgres's own counts come seconds late, and reading them would freeze the user's view of them for the transaction.

use super::{database, memory};
use crate::pg::Oid;
use crate::pg::server::execution::Executor;
use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A write of this share of a table is counted once more when its transaction ends. Its commit is a change for all other
/// connections, and its rollback for this one.
const LEAST_RECOUNTED_SHARE: f64 = 0.01;
const MOST_RECOUNTED_TABLES: usize = 64;
/// A smaller table, or one that was never analysed, counts as this many rows.
const LEAST_ROWS: f64 = 100.0;

thread_local!(static UNSETTLED: RefCell<Vec<(Oid, f64)>> = const { RefCell::new(Vec::new()) });
static IS_ANY_UNSETTLED: AtomicBool = AtomicBool::new(false);

/// Call at the end of a statement that writes. The partitions that it has opened are taken to share its rows by their sizes.
pub fn note(executor: Executor) {
    let Some(memory) = memory() else { return };
    let rows: f64 = executor.written_tables().map(|(_, rows)| rows.max(0.0)).sum();
    let share = executor.processed_rows() as f64 / rows.max(LEAST_ROWS);
    for (table, _) in executor.written_tables().filter(|_| share > 0.0) {
        memory.note_writes(database(), table.to_u32(), share);
        if share >= LEAST_RECOUNTED_SHARE {
            remember(table, share);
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
        for (table, share) in UNSETTLED.take() {
            memory().inspect(|memory| memory.note_writes(database(), table.to_u32(), share));
        }
    }
}

fn remember(table: Oid, share: f64) {
    IS_ANY_UNSETTLED.store(true, Relaxed);
    UNSETTLED.with_borrow_mut(|all| match all.iter().position(|known| known.0 == table) {
        Some(at) => all[at].1 += share,
        None => all.extend((all.len() < MOST_RECOUNTED_TABLES).then_some((table, share))),
    });
}
