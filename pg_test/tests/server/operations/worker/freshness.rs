//! What the worker builds, and what it leaves out.

use pg_test::Database;

use super::*;

#[test]
fn follows_autovacuum_in_every_database() -> Result<()> {
    let cluster = start(&WORKER)?;
    let mut sessions = [create_database(&cluster, "north")?, create_database(&cluster, "south")?];
    for session in &mut sessions {
        session.execute("CREATE EXTENSION rowcast")?;
        create_addresses(session, "address")?;
        session.execute("SELECT pg_stat_force_next_flush()")?;
    }
    for session in &mut sessions {
        wait_for_summary(session, "address")?;
        assert!(is_corrected(session, "address")?);
        session.execute(&format!("INSERT INTO address {ADDRESS_ROWS}; SELECT pg_stat_force_next_flush()"))?;
    }
    for session in &mut sessions {
        wait_until("the summary is rebuilt", || Ok(summary_field(session, "address", "table_rows")? == "10000"))?;
        assert_eq!(status(session, "worker")?, ("running".into(), String::new()));
    }
    assert!(!cluster.log()?.contains("ERROR"), "{}", cluster.log()?);
    Ok(())
}

/// Both are larger than a sample, so that their join needs an edge.
fn create_joinable_tables(session: &mut Session) -> Result<()> {
    session.execute(
        "CREATE TABLE customer AS SELECT g AS id, g % 7 AS region FROM generate_series(1, 3000) g;
         CREATE TABLE purchase AS SELECT g AS id, 1 + g % 500 AS customer_id FROM generate_series(1, 6000) g;
         ANALYZE customer, purchase",
    )?;
    assert_eq!(summary_field(session, "purchase", "join_edges")?, "0");
    Ok(())
}

const JOIN: &str = "SELECT * FROM purchase p JOIN customer c ON c.id = p.customer_id WHERE c.region = 3";
const SMALL_SAMPLES: (&str, &str) = ("rowcast.sample_rows", "1000");

#[test]
fn fills_in_a_newly_seen_join_and_then_rests() -> Result<()> {
    let cluster = start_worker(&[SMALL_SAMPLES])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_joinable_tables(&mut session)?;
    session.plan(JOIN)?;
    wait_until("the join has an edge", || Ok(summary_field(&mut session, "purchase", "join_edges")? == "1"))?;
    let built_at = summary_field(&mut session, "purchase", "built_at")?;
    wait_for_a_whole_round(&mut session)?;
    assert_eq!(summary_field(&mut session, "purchase", "built_at")?, built_at);
    Ok(())
}

#[test]
fn seen_joins_survive_a_restart() -> Result<()> {
    let cluster = start(&[PRELOAD, SMALL_SAMPLES])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_joinable_tables(&mut session)?;
    session.plan(JOIN)?;
    cluster.restart()?;
    let mut session = cluster.connect("postgres")?;
    assert_eq!(status(&mut session, "seen joins")?.0, "1");
    session.execute("ANALYZE purchase")?;
    assert_eq!(summary_field(&mut session, "purchase", "join_edges")?, "1");
    Ok(())
}

#[test]
fn leaves_out_what_is_excluded_or_has_autovacuum_off() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("BEGIN")?;
    for table in ["manual", "secret", "partly_secret"] {
        create_due_table(&mut session, table)?;
    }
    session.execute(
        "ALTER TABLE manual SET (autovacuum_enabled = off);
         SELECT rowcast.exclude('secret'), rowcast.exclude('partly_secret', 'town');
         COMMIT",
    )?;
    wait_for_a_whole_round(&mut session)?;
    assert!(!has_summary(&mut session, "manual")? && !has_summary(&mut session, "secret")?);
    assert_eq!(summary_field(&mut session, "partly_secret", "columns")?, "2");

    session.execute("ALTER TABLE manual RESET (autovacuum_enabled); SELECT rowcast.exclude('secret', NULL, false)")?;
    wait_for_summary(&mut session, "manual")?;
    wait_for_summary(&mut session, "secret")
}

#[test]
fn rests_while_autovacuum_is_off() -> Result<()> {
    let cluster = start_worker(&[("autovacuum", "off")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_due_table(&mut session, "address")?;
    // An idle launcher leaves no trace, so the rounds are counted on a server where it works.
    wait_for_a_whole_round(&mut start_worker(&[])?.connect_with_rowcast("postgres")?)?;
    assert!(!has_summary(&mut session, "address")?);
    assert_eq!(status(&mut session, "worker")?.0, "idle, as autovacuum is off");

    cluster.configure(&[("autovacuum", "on")])?;
    cluster.reload()?;
    wait_for_summary(&mut session, "address")
}

#[test]
fn without_the_worker_status_says_what_to_run() -> Result<()> {
    let cluster = start(&[("session_preload_libraries", "rowcast")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    let (worker, advice) = status(&mut session, "worker")?;
    assert_eq!(worker, "not running");
    assert!(advice.contains("go stale") && advice.contains("shared_preload_libraries = 'rowcast'"), "{advice}");

    create_summarized_addresses(&mut session, "outdated")?;
    analyze_without_rowcast(&mut session, "outdated")?;
    create_due_table(&mut session, "missing")?;
    let (summaries, advice) = status(&mut session, "summaries")?;
    assert_eq!(summaries, "1 stored, 2 missing or stale");
    session.execute(&advice)?;
    assert_eq!(status(&mut session, "summaries")?, ("2 stored, 0 missing or stale".into(), String::new()));
    Ok(())
}

#[test]
fn a_finished_build_leaves_no_progress_report() -> Result<()> {
    let mut database = Database::new()?;
    create_addresses(&mut database, "address")?;
    database.execute("BEGIN; SELECT rowcast.analyze('address')")?;
    assert_eq!(database.actual("SELECT FROM pg_stat_progress_analyze WHERE pid = pg_backend_pid()")?, 0.0);
    Ok(())
}
