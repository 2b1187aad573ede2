//! ANALYZE leaves models and links to the worker, where one would come.

use super::*;

/// No round comes during the test, so a worker that starts has been asked for.
const NO_ROUNDS: (&str, &str) = ("autovacuum_naptime", "1d");
const SMALL_SAMPLES: (&str, &str) = ("rowcast.sample_rows", "1000");
const TABLES: &str = "
    CREATE TABLE author (id int PRIMARY KEY, era int);
    CREATE TABLE book (author int REFERENCES author, title text);
    INSERT INTO author SELECT g, g % 7 FROM generate_series(1, 3000) g;
    INSERT INTO book SELECT 1 + g % 500, md5(g::text) FROM generate_series(1, 6000) g;
    ANALYZE author";

fn has_link(session: &mut Session) -> Result<bool> {
    Ok(summary_field(session, "book", "join_edges")? == "1")
}

/// Runs `statement` in a transaction, whose lock keeps the worker away, and says whether that built the link itself.
fn builds_link_itself(session: &mut Session, statement: &str) -> Result<bool> {
    session.execute(&format!("BEGIN; SELECT rowcast.forget('book'); {statement}"))?;
    let answer = has_link(session)?;
    session.execute("COMMIT")?;
    Ok(answer)
}

#[test]
fn analyze_stores_the_sample_and_the_worker_adds_the_rest_without_a_nap() -> Result<()> {
    let cluster = start_worker(&[NO_ROUNDS, SMALL_SAMPLES])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(TABLES)?;
    session.execute("ANALYZE book; EXPLAIN SELECT * FROM book WHERE title LIKE '%abcd%'")?;
    wait_until("the worker has added the link", || has_link(&mut session))?;
    session.execute("BEGIN; SET LOCAL rowcast.sample_rows = 1500; ANALYZE VERBOSE book")?;
    assert!(session.take_notices().iter().any(|notice| notice.contains("the worker adds models and links")));
    assert!(has_summary(&mut session, "book")? && !has_link(&mut session)?);
    assert_eq!(summary_field(&mut session, "book", "models")?, "0");
    session.execute("COMMIT")?;

    wait_until("the worker has added the link", || has_link(&mut session))?;
    assert_ne!(summary_field(&mut session, "book", "models")?, "0");
    assert_eq!(summary_field(&mut session, "book", "sample_rows")?, "1500");
    Ok(())
}

#[test]
fn analyze_builds_everything_where_no_worker_would() -> Result<()> {
    let cluster = start_worker(&[NO_ROUNDS, SMALL_SAMPLES])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(TABLES)?;
    assert!(!builds_link_itself(&mut session, "ANALYZE book")?);
    assert!(builds_link_itself(&mut session, "SELECT rowcast.analyze('book')")?);
    assert!(builds_link_itself(&mut session, "SET LOCAL rowcast.enable_models = off; ANALYZE book")?);
    assert!(builds_link_itself(&mut session, "ALTER TABLE book SET (autovacuum_enabled = off); ANALYZE book")?);
    session.execute("ALTER TABLE book RESET (autovacuum_enabled); ALTER DATABASE postgres IS_TEMPLATE true")?;
    assert!(builds_link_itself(&mut session, "ANALYZE book")?);
    session.execute("ALTER DATABASE postgres IS_TEMPLATE false")?;

    // The launchers of rowcast and of logical replication take both slots.
    cluster.configure(&[("max_worker_processes", "2")])?;
    cluster.restart()?;
    assert!(builds_link_itself(&mut cluster.connect("postgres")?, "ANALYZE book")?);
    Ok(())
}

#[test]
fn a_round_finishes_what_a_lost_request_left() -> Result<()> {
    let cluster = start_worker(&[NO_ROUNDS, SMALL_SAMPLES, ("max_prepared_transactions", "1")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(TABLES)?;
    session.execute("BEGIN; ANALYZE book; PREPARE TRANSACTION 'later'")?;
    session.execute("COMMIT PREPARED 'later'")?;
    assert!(!has_link(&mut session)? && !status(&mut session, "summaries")?.1.is_empty());
    cluster.configure(&[("autovacuum_naptime", "1")])?;
    cluster.reload()?;
    wait_until("the worker has added the link", || has_link(&mut session))
}

#[test]
fn the_worker_finishes_for_a_connection_that_alone_has_rowcast_on() -> Result<()> {
    let off = ["rowcast.enabled", "rowcast.enable_joins"].map(|name| (name, "off"));
    let cluster = start_worker(&[&[NO_ROUNDS, SMALL_SAMPLES], &off[..]].concat())?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!("SET rowcast.enabled = on; SET rowcast.enable_joins = on; {TABLES}"))?;
    assert!(!builds_link_itself(&mut session, "ANALYZE book")?);
    wait_until("the worker has added the link", || has_link(&mut session))
}

#[test]
fn steady_requests_leave_room_for_rounds() -> Result<()> {
    let cluster = start_worker(&[SMALL_SAMPLES])?;
    let (mut busy, mut other) = (cluster.connect_with_rowcast("postgres")?, create_database(&cluster, "other")?);
    busy.execute(TABLES)?;
    other.execute("CREATE EXTENSION rowcast")?;
    busy.execute("ANALYZE book")?;
    create_due_table(&mut other, "address")?;
    wait_until("the other database has had its round", || {
        busy.execute("ANALYZE book")?;
        has_summary(&mut other, "address")
    })
}
