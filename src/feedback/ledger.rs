//! This connection's entries in the ledger behind `rowcast.statements`, and what it may spend on observing.

use super::{memory, minute, owner};
use rowcast_core::feedback::{LedgerRun, StatementId, StatementRecord};
use std::cell::Cell;

/// Working out a shape takes microseconds, so those of recent statements are kept. One that is pushed out is worked out again.
const KNOWN_SHAPES: usize = 512;
/// A new connection may compare some statements before its runs have paid for that. It saves up no more than ten times this.
const FIRST_CREDIT_MICROSECONDS: f64 = 10_000.0;

thread_local! {
    static SHAPES: [Cell<(u64, u64)>; KNOWN_SHAPES] = const { [const { Cell::new((0, 0)) }; KNOWN_SHAPES] };
    static CREDIT: Cell<f64> = const { Cell::new(FIRST_CREDIT_MICROSECONDS) };
}

/// `shape` is called unless that of this `query_id` is known.
#[inline]
pub fn identify(query_id: u64, number: u32, shape: impl FnOnce() -> Option<u64>) -> StatementId {
    let place = query_id as usize % KNOWN_SHAPES;
    let known = Some(SHAPES.with(|shapes| shapes[place].get())).filter(|known| known.0 == query_id || query_id == 0);
    let worked_out = || shape().inspect(|&shape| SHAPES.with(|shapes| shapes[place].set((query_id, shape))));
    let shape = known.map(|known| known.1).or_else(worked_out).filter(|_| query_id != 0);
    StatementId { query_id, number: number.into(), shape: shape.unwrap_or(0) }
}

/// Whether a statement that has no history is to be planned both ways. Its own runs must pay for that, and the connection's
/// for all statements that are new.
#[inline]
pub fn is_due_for_comparison(statement: StatementId) -> bool {
    let is_due = |record: Option<StatementRecord>| record.is_none_or(|record| record.is_due_for_comparison());
    CREDIT.get() > 0.0 && memory().is_some_and(|memory| is_due(memory.record_of(owner(), statement)))
}

/// `observing` is what the run has spent on a comparison that [`is_due_for_comparison`] had allowed.
#[inline]
pub fn record(run: &LedgerRun, observing: u64) {
    let earned = 2.0 * StatementRecord::OBSERVING_FRACTION * run.microseconds as f64;
    CREDIT.set((CREDIT.get() + earned - observing as f64).min(10.0 * FIRST_CREDIT_MICROSECONDS));
    memory().inspect(|memory| memory.record_run(run, minute));
}
