//! The worker goes on when a table fails or vanishes, and tidies up after a dropped database.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::*;

/// Sorting this table's column divides by zero.
const BROKEN_TABLE: &str = "
    CREATE FUNCTION divide(cid, cid) RETURNS int IMMUTABLE LANGUAGE internal AS 'int4div';
    CREATE OPERATOR CLASS dividing DEFAULT FOR TYPE cid USING btree AS FUNCTION 1 divide(cid, cid);
    CREATE TABLE broken AS SELECT g::text::cid FROM generate_series(100, 0, -1) g UNION ALL SELECT '101'";

#[test]
fn goes_on_after_an_error_on_one_table_and_tries_that_ever_more_seldom() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("BEGIN")?;
    create_due_table(&mut session, "earlier")?;
    session.execute(BROKEN_TABLE)?;
    analyze_without_rowcast(&mut session, "broken")?;
    create_due_table(&mut session, "later")?;
    session.execute("COMMIT")?;
    wait_for_summary(&mut session, "earlier")?;
    wait_for_summary(&mut session, "later")?;

    let attempts = || Ok::<_, anyhow::Error>(cluster.log()?.matches("build the summary of \"broken\"").count());
    wait_until("the third attempt has failed", || Ok(attempts()? == 3))?;
    // Now it sits out seven rounds.
    wait_for_a_whole_round(&mut session)?;
    assert_eq!(attempts()?, 3);
    assert!(!cluster.log()?.contains("exited with exit code"), "{}", cluster.log()?);

    session.execute("DROP OPERATOR CLASS dividing USING btree CASCADE; DROP FUNCTION divide CASCADE")?;
    wait_for_summary(&mut session, "broken")
}

#[test]
fn passes_over_a_table_that_is_dropped_before_its_turn() -> Result<()> {
    let cluster = start_worker(&[("autovacuum_vacuum_cost_delay", "100"), ("autovacuum_vacuum_cost_limit", "1")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("BEGIN")?;
    create_due_table(&mut session, "slow")?;
    create_due_table(&mut session, "doomed")?;
    session.execute("CREATE TABLE last AS SELECT 1 AS id")?;
    analyze_without_rowcast(&mut session, "last")?;
    session.execute("COMMIT")?;
    let is_building = "SELECT EXISTS (SELECT FROM pg_stat_progress_analyze WHERE relid = 'slow'::regclass)";
    wait_until("the worker has listed the tables", || session.boolean(is_building))?;
    session.execute("DROP TABLE doomed")?;
    wait_for_summary(&mut session, "last")
}

#[test]
fn the_files_of_a_dropped_database_are_removed() -> Result<()> {
    let cluster = start_worker(&[("autovacuum", "off")])?;
    let files = || Ok::<_, anyhow::Error>(fs::read_dir(cluster.data_dir().join("rowcast"))?.count());
    for database in ["kept", "doomed"] {
        let mut session = create_database(&cluster, database)?;
        session.execute("CREATE EXTENSION rowcast; CREATE TABLE a (id int); CREATE TABLE b (id int)")?;
        session.plan("SELECT FROM a JOIN b USING (id)")?;
    }
    assert_eq!(files()?, 2);
    cluster.connect("postgres")?.execute("DROP DATABASE doomed")?;
    assert_eq!(files()?, 1);

    // This one stands for a database that was dropped while rowcast was not loaded.
    fs::write(cluster.data_dir().join("rowcast/999999.joins"), "")?;
    wait_until("the launcher has removed the file", || Ok(files()? == 1))?;
    assert_eq!(status(&mut cluster.connect("kept")?, "seen joins")?.0, "1");
    Ok(())
}

#[test]
fn a_directory_that_cannot_be_written_is_reported_and_nothing_is_sampled_over_and_over() -> Result<()> {
    let cluster = start_worker(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("CREATE TABLE busy AS SELECT g AS id, md5(g::text) FROM generate_series(1, 30000) g")?;
    session.execute_script("SELECT pg_stat_force_next_flush();\nVACUUM ANALYZE busy")?;
    wait_for_a_whole_round(&mut session)?;
    assert_eq!(status(&mut session, "files")?.1, "");

    let directory = cluster.data_dir().join("rowcast");
    fs::set_permissions(&directory, Permissions::from_mode(0o500))?;
    session.execute("UPDATE busy SET md5 = '' WHERE id < 5000; SELECT pg_stat_force_next_flush()")?;
    wait_until("the log tells of it", || Ok(cluster.log()?.contains("rowcast: could not write file")))?;
    assert!(status(&mut session, "files")?.1.contains("rowcast"));
    let writes = "SELECT pg_stat_get_tuples_inserted('rowcast.summary_chunks'::regclass)";
    let rounds = "SELECT idx_scan + seq_scan FROM pg_stat_sys_tables WHERE relname = 'pg_seclabel'";
    let mut writes_after_two_rounds = || {
        let scans = session.number(rounds)?;
        wait_until("two rounds have passed", || Ok(session.number(rounds)? >= scans + 2.0))?;
        session.number(writes)
    };
    let written = writes_after_two_rounds()?;
    assert_eq!(writes_after_two_rounds()?, written);

    fs::set_permissions(&directory, Permissions::from_mode(0o700))?;
    wait_until("the new rows are sampled", || Ok(session.number(writes)? > written))
}
