//! Cancels, timeouts and crashes in the middle of long work.

use std::thread;

use anyhow::ensure;
use pg_test::{Database, PRELOAD, Result, ServerError, Session};

use super::*;

const QUERY_CANCELED: &str = "57014";

/// How `pg_stat_progress_analyze` names the steps of a build.
const SAMPLING: &str = "acquiring sample rows";
const TRAINING: &str = "computing statistics";
const LINKING: &str = "computing extended statistics";

/// A build of `address` then samples, trains both kinds of model and links.
fn create_tables(session: &mut Session) -> Result<()> {
    session.execute(
        "SET rowcast.sample_rows = 2000;
         CREATE TABLE resident (id int PRIMARY KEY);
         INSERT INTO resident SELECT generate_series(1, 20000);
         CREATE TABLE address AS
           SELECT g AS id, g % 100 AS town, g % 100 / 10 AS county, left(md5(g::text), 8) AS street
           FROM generate_series(1, 20000) g;
         ALTER TABLE address ADD FOREIGN KEY (id) REFERENCES resident;
         ANALYZE address",
    )?;
    session.prepare_summary_for(
        "address",
        &["SELECT * FROM address WHERE street LIKE '%abcd%'", "SELECT * FROM address WHERE id < 900 AND town = 7"],
    )?;
    assert_eq!(summary_field(session, "address", "join_edges > 0 AND models > 0")?, "t");
    Ok(())
}

/// Builds over and over in one transaction, and calls `interrupt` with the builder's process ID on seeing `phase`.
fn interrupt_build(
    builder: &mut Session,
    observer: &mut Session,
    phase: &str,
    interrupt: impl FnOnce(&mut Session, i32) -> Result<()>,
) -> Result<Result<Option<ServerError>>> {
    let pid = builder.backend_pid()?;
    let is_in_phase =
        format!("SELECT EXISTS (SELECT FROM pg_stat_progress_analyze WHERE pid = {pid} AND phase = '{phase}')");
    thread::scope(|scope| {
        let build = scope.spawn(|| builder.attempt("SELECT rowcast.analyze('address') FROM generate_series(1, 100)"));
        while !observer.boolean(&is_in_phase)? {
            ensure!(!build.is_finished(), "no build was seen in the phase \"{phase}\"");
        }
        interrupt(observer, pid)?;
        Ok(build.join().expect("building does not panic"))
    })
}

fn cancel(observer: &mut Session, pid: i32) -> Result<()> {
    observer.execute(&format!("SELECT pg_cancel_backend({pid})"))
}

#[test]
fn a_cancel_ends_each_phase_of_a_build_and_keeps_the_old_summary() -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    let mut observer = database.connect()?;
    let built_at = summary_field(&mut database, "address", "built_at")?;
    for phase in [SAMPLING, TRAINING, LINKING] {
        let error = interrupt_build(&mut database, &mut observer, phase, cancel)??;
        assert_eq!(error.map(|error| error.sqlstate).as_deref(), Some(QUERY_CANCELED), "{phase}");
        assert_eq!(summary_field(&mut database, "address", "built_at")?, built_at);
        assert!(is_corrected(&mut database, "address")?);
    }
    assert_eq!(database.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn a_crash_in_a_build_keeps_the_old_summary() -> Result<()> {
    let cluster = start(&[PRELOAD])?;
    let mut builder = cluster.connect_with_rowcast("postgres")?;
    create_tables(&mut builder)?;
    let export = "SELECT rowcast.export_summary('address')";
    let summary = builder.digest(export)?;
    // So that a whole new summary is in the log, uncommitted, at the crash.
    builder.execute("BEGIN; SELECT rowcast.analyze('address')")?;
    let mut observer = cluster.connect("postgres")?;
    observer.execute("CHECKPOINT")?;
    let outcome = interrupt_build(&mut builder, &mut observer, TRAINING, |_, pid| cluster.kill_backend(pid))?;
    assert!(outcome.is_err());

    let mut session = cluster.connect("postgres")?;
    assert_eq!(session.digest(export)?, summary);
    assert!(is_corrected(&mut session, "address")?);
    session.execute("ANALYZE address")?;
    assert_eq!(summary_field(&mut session, "address", "sample_rows")?, "20000");
    assert_eq!(session.take_notices(), [""; 0]);
    Ok(())
}

/// Runs `statement` with ever longer timeouts, so that they strike all along it, until it gets to its end.
fn time_out_all_along(session: &mut Session, statement: &str) -> Result<()> {
    let mut milliseconds = 1;
    loop {
        let error = match session.attempt(&format!("BEGIN; SET LOCAL statement_timeout = {milliseconds}"))? {
            None => session.attempt(statement)?,
            early => early,
        };
        // A timeout that fires as the statement ends cancels the next one instead.
        while session.attempt("ROLLBACK")?.is_some() {}
        assert_eq!(session.take_notices(), [""; 0]);
        let Some(error) = error else { break };
        assert_eq!(error.sqlstate, QUERY_CANCELED, "{error:?}");
        assert!(is_corrected(session, "address")?);
        milliseconds += milliseconds / 2 + 1;
    }
    assert!(milliseconds > 1, "the statement never timed out");
    Ok(())
}

#[test]
fn a_timeout_anywhere_in_a_build_is_only_a_timeout() -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    time_out_all_along(&mut database, "SELECT rowcast.analyze('address')")
}

#[test]
fn a_timeout_anywhere_in_a_long_list_is_only_a_timeout() -> Result<()> {
    let mut database = Database::new()?;
    create_tables(&mut database)?;
    let list = (0..30_000).map(|number| format!("'{:08x}'", number * 7919)).collect::<Vec<_>>().join(",");
    let query = format!("SELECT * FROM address WHERE street IN ({list}) AND town < 50");
    let estimate = database.estimate(&query)?;
    time_out_all_along(&mut database, &format!("EXPLAIN {query}"))?;
    assert_eq!(database.estimate(&query)?, estimate);
    Ok(())
}

#[test]
fn a_cancel_or_a_timeout_ends_the_evaluation_of_a_slow_filter() -> Result<()> {
    let mut database = Database::new()?;
    create_summarized_addresses(&mut database, "address")?;
    // Errors on sampled values are swallowed, and these two must not be. Each call is one that counts as cheap, but
    // together they keep the planner busy for seconds.
    let slow = "EXPLAIN SELECT * FROM address WHERE lpad(id::text, 4096, 'a') LIKE '%' || repeat('a', 2048) || 'b%'";
    database.execute("SET statement_timeout = '200ms'")?;
    assert_eq!(database.error(slow)?.sqlstate, QUERY_CANCELED);
    while database.attempt("RESET statement_timeout")?.is_some() {}

    let (pid, mut observer) = (database.backend_pid()?, database.connect()?);
    let is_evaluating = format!(
        "SELECT state = 'active' AND clock_timestamp() - query_start > '100ms' FROM pg_stat_activity WHERE pid = {pid}"
    );
    let error = thread::scope(|scope| {
        let planning = scope.spawn(|| database.error(slow));
        pg_test::wait_until("the filter is being evaluated", || observer.boolean(&is_evaluating))?;
        cancel(&mut observer, pid)?;
        planning.join().expect("planning does not panic")
    })?;
    assert_eq!(error.sqlstate, QUERY_CANCELED);
    assert!(is_corrected(&mut database, "address")?);
    Ok(())
}
