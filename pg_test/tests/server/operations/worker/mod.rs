//! The background worker, and the advice given where there is none.

mod courtesy;
mod failures;
mod freshness;
mod handover;
mod idling;
mod new_rows;
mod thrift;

use pg_test::{Cluster, PRELOAD, Result, Session, wait_until};

use super::*;

const WORKER: [(&str, &str); 3] = [PRELOAD, ("autovacuum", "on"), ("autovacuum_naptime", "1")];
/// Leaves each ANALYZE to the test, so that only rowcast's worker acts by itself.
const IDLE_AUTOVACUUM: [(&str, &str); 3] = [
    ("autovacuum_analyze_threshold", "1000000000"),
    ("autovacuum_vacuum_threshold", "1000000000"),
    ("autovacuum_vacuum_insert_threshold", "-1"),
];

fn start_worker(settings: &[(&str, &str)]) -> Result<Cluster> {
    start(&[&WORKER, &IDLE_AUTOVACUUM, settings].concat())
}

fn create_due_table(session: &mut Session, table: &str) -> Result<()> {
    create_addresses(session, table)?;
    analyze_without_rowcast(session, table)
}

fn wait_for_summary(session: &mut Session, table: &str) -> Result<()> {
    wait_until(&format!("{table} has a summary"), || has_summary(session, table))
}

/// The second table is made during or after one round, so the worker that builds it has seen that round end.
fn wait_for_a_whole_round(session: &mut Session) -> Result<()> {
    for _ in 0..2 {
        create_due_table(session, "sentinel")?;
        wait_for_summary(session, "sentinel")?;
        session.execute("DROP TABLE sentinel")?;
    }
    Ok(())
}
