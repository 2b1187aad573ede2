//! The worker is in nobody's way.

use super::*;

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
    Ok(())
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
         INSERT INTO child SELECT generate_series(1, 200);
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
fn holds_up_no_concurrent_index_command() -> Result<()> {
    let cluster = start_worker(&CRAWL)?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(&format!("{CREATE_WIDE_TABLE}; CREATE INDEX by_id ON wide (id); CREATE TABLE other (id int)"))?;
    analyze_without_rowcast(&mut session, "wide")?;
    let is_building = progress_query(&mut session, "wide")?;
    let builder = "SELECT pid FROM pg_stat_progress_analyze";
    wait_until("the worker reports progress", || session.boolean(&is_building))?;
    let worker = session.text(builder)?;
    session.execute_script("SET lock_timeout = '20s';\nCREATE INDEX CONCURRENTLY ON other (id)")?;
    assert_eq!(session.text(builder)?, worker, "the worker has no reason to give way");
    session.execute("DROP INDEX CONCURRENTLY by_id")?;
    assert!(!cluster.log()?.contains("WARNING"), "{}", cluster.log()?);
    Ok(())
}

#[test]
fn gives_way_while_it_sorts_a_column() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    // Each comparison reads a value as a number of seconds, of about 0.01, and sleeps so long. The sort would take minutes.
    session.execute(
        "CREATE TYPE pause;
         CREATE FUNCTION pause_in(cstring) RETURNS pause IMMUTABLE STRICT LANGUAGE internal AS 'float8in';
         CREATE FUNCTION pause_out(pause) RETURNS cstring IMMUTABLE STRICT LANGUAGE internal AS 'float8out';
         CREATE TYPE pause (INPUT = pause_in, OUTPUT = pause_out, LIKE = float8);
         CREATE FUNCTION nap(pause, pause) RETURNS int IMMUTABLE LANGUAGE internal AS 'pg_sleep';
         CREATE OPERATOR CLASS napping DEFAULT FOR TYPE pause USING btree AS FUNCTION 1 nap(pause, pause);
         CREATE TABLE slow AS SELECT (0.01 + g / 1e9)::text::pause FROM generate_series(1, 30000) g",
    )?;
    analyze_without_rowcast(&mut session, "slow")?;
    let is_sorting =
        "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'rowcast worker' AND wait_event = 'PgSleep')";
    wait_until("the worker sorts", || session.boolean(is_sorting))?;
    session.execute("SET lock_timeout = '60s'; DROP TABLE slow")
}
