//! The background worker, and the advice given where there is none.

use pg_test::{Cluster, Database, PRELOAD, Result, Session, wait_until};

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
fn goes_on_after_an_error_on_one_table() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("BEGIN")?;
    create_due_table(&mut session, "earlier")?;
    session.execute(
        "CREATE FUNCTION refuse(point, point) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$;
         CREATE OPERATOR CLASS refusing DEFAULT FOR TYPE point USING btree AS FUNCTION 1 refuse(point, point);
         CREATE TABLE broken AS SELECT point(g, g) FROM generate_series(1, 100) g",
    )?;
    analyze_without_rowcast(&mut session, "broken")?;
    create_due_table(&mut session, "later")?;
    session.execute("COMMIT")?;
    wait_for_summary(&mut session, "earlier")?;
    wait_for_summary(&mut session, "later")?;
    wait_until("the error is logged", || Ok(cluster.log()?.contains("could not build the summary of \"broken\"")))?;
    assert!(!cluster.log()?.contains("exited with exit code"), "{}", cluster.log()?);
    Ok(())
}

#[test]
fn never_asks_another_server() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("BEGIN")?;
    create_due_table(&mut session, "near")?;
    session.execute(
        "CREATE FOREIGN DATA WRAPPER without_handler;
         CREATE SERVER nowhere FOREIGN DATA WRAPPER without_handler;
         CREATE TABLE sharded (LIKE near) PARTITION BY RANGE (id);
         ALTER TABLE sharded ATTACH PARTITION near FOR VALUES FROM (0) TO (10000);
         CREATE FOREIGN TABLE far PARTITION OF sharded DEFAULT SERVER nowhere;
         COMMIT",
    )?;
    wait_for_a_whole_round(&mut session)?;
    assert!(has_summary(&mut session, "near")?);
    assert!(!cluster.log()?.contains("could not build"), "{}", cluster.log()?);
    Ok(())
}

/// At ten pages a second, reading a wide table outlasts every wait of a test.
const CRAWL: [(&str, &str); 2] = [("autovacuum_vacuum_cost_delay", "100"), ("autovacuum_vacuum_cost_limit", "1")];
const CREATE_WIDE_TABLE: &str = "CREATE TABLE wide WITH (fillfactor = 10) AS
                                 SELECT g AS id, repeat('x', 500) AS filler FROM generate_series(1, 2000) g";

/// Tells from any database whether the worker is part of the way through `table`.
fn progress_query(session: &mut Session, table: &str) -> Result<String> {
    Ok(format!(
        "SELECT EXISTS (SELECT FROM pg_stat_progress_analyze JOIN pg_stat_activity USING (pid)
                        WHERE backend_type = 'rowcast worker' AND relid = {} AND phase = 'acquiring sample rows'
                          AND sample_blks_total >= 2000 AND sample_blks_scanned BETWEEN 3 AND 1999)",
        session.text(&format!("SELECT '{table}'::regclass::oid"))?
    ))
}

#[test]
fn is_throttled_reports_progress_and_gives_way() -> Result<()> {
    let cluster = start_worker(&CRAWL)?;
    let mut observer = cluster.connect("postgres")?;
    let mut session = create_database(&cluster, "busy")?;
    session.execute(&format!("CREATE EXTENSION rowcast; {CREATE_WIDE_TABLE}"))?;
    analyze_without_rowcast(&mut session, "wide")?;
    let is_building = progress_query(&mut session, "wide")?;

    wait_until("the worker reports progress", || observer.boolean(&is_building))?;
    session.execute("SET lock_timeout = '60s'; ALTER TABLE wide ADD note text")?;
    assert!(!has_summary(&mut session, "wide")?);
    drop(session);

    wait_until("the worker tries again", || observer.boolean(&is_building))?;
    observer.execute("DROP DATABASE busy")
}

#[test]
fn gives_way_to_a_change_of_a_partition_and_to_dropping_the_extension() -> Result<()> {
    let cluster = start_worker(&CRAWL)?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!(
        "{CREATE_WIDE_TABLE};
         ALTER TABLE wide SET (autovacuum_enabled = off);
         CREATE TABLE parent (LIKE wide) PARTITION BY RANGE (id);
         ALTER TABLE parent ATTACH PARTITION wide DEFAULT;
         SET lock_timeout = '60s'"
    ))?;
    analyze_without_rowcast(&mut session, "parent")?;
    let is_building = progress_query(&mut session, "parent")?;
    for change in ["ALTER TABLE wide ALTER id SET DEFAULT 0", "DROP EXTENSION rowcast"] {
        wait_until("the worker reports progress", || session.boolean(&is_building))?;
        session.execute(change)?;
    }
    assert_no_internal_error(&cluster)
}

#[test]
fn gives_way_to_a_change_of_a_partitioned_table_that_it_links_to() -> Result<()> {
    let cluster = start_worker(&CRAWL)?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!(
        "{CREATE_WIDE_TABLE};
         CREATE TABLE parent (LIKE wide, PRIMARY KEY (id)) PARTITION BY RANGE (id);
         ALTER TABLE wide ALTER id SET NOT NULL, SET (autovacuum_enabled = off);
         ALTER TABLE parent ATTACH PARTITION wide DEFAULT;
         CREATE TABLE child (id int REFERENCES parent);
         INSERT INTO child VALUES (1);
         SET lock_timeout = '60s'"
    ))?;
    analyze_without_rowcast(&mut session, "child")?;
    let is_linking =
        "SELECT EXISTS (SELECT FROM pg_stat_progress_analyze WHERE phase = 'computing extended statistics')";
    wait_until("the worker reads the parent", || session.boolean(is_linking))?;
    session.execute("ALTER TABLE parent ADD note text")?;
    assert!(!has_summary(&mut session, "child")?);
    Ok(())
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
