//! What is excluded, or no longer in a table, is in no summary.

use anyhow::ensure;
use pg_test::{Result, Session, wait_until};

use super::summaries::{ROWS, check_stored_sample, summarized};
use super::{database, each, top, while_blocked};

fn stores_secret(session: &mut Session) -> Result<bool> {
    session.boolean(
        "SELECT EXISTS (SELECT FROM rowcast.summaries, unnest(rowcast.export_summary(table_name)) part
                        WHERE position('secret' IN part) > 0)",
    )
}

#[test]
fn excluded_tables_and_columns_stay_out_of_samples() -> Result<()> {
    let mut database =
        database(&[&format!("CREATE TABLE t AS SELECT *, 'secret' || a AS s FROM ({ROWS}) r; ANALYZE t")])?;
    assert!(stores_secret(&mut database)?);
    for command in ["SELECT rowcast.exclude('t', 's')", "ANALYZE t"] {
        database.execute(command)?;
        assert!(!stores_secret(&mut database)?, "{command}");
    }
    check_stored_sample(&mut database, "t")?;

    database
        .execute("SELECT rowcast.exclude('t'); ANALYZE t; CREATE TABLE u AS TABLE t; SELECT rowcast.exclude('u')")?;
    assert_eq!(summarized(&mut database)?, "");
    assert_eq!(top(&mut database, "SELECT * FROM u WHERE a + b = 2")?.method, "default");
    database.execute("SELECT rowcast.exclude('t', excluded => false), rowcast.exclude('t', 's', false); ANALYZE t")?;
    assert!(stores_secret(&mut database)?);
    Ok(())
}

#[test]
fn an_exclusion_ends_the_use_of_samples_that_connections_took_at_plan_time() -> Result<()> {
    let setup =
        "CREATE TABLE whole (id int, s text) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF whole DEFAULT;
        INSERT INTO part SELECT g, 'secret' || g % 7 FROM generate_series(1, 700) g";
    let mut database = database(&[setup])?;
    let mut other = database.connect()?;
    let changes = [
        ["SELECT rowcast.exclude('part')", "SELECT rowcast.exclude('part', NULL, false)"],
        ["SELECT rowcast.exclude('whole', 's')", "SELECT rowcast.exclude('whole', 's', false)"],
        ["SECURITY LABEL FOR rowcast ON TABLE whole IS 'exclude'", "SECURITY LABEL ON TABLE whole IS NULL"],
    ];
    each(changes, |[exclude, readmit]| {
        for (change, expected) in [("SELECT", "sample"), (exclude, "default"), (readmit, "sample")] {
            database.execute(change)?;
            for session in [&mut *database, &mut other] {
                let method = top(session, "SELECT * FROM part WHERE s = 'secret1'")?.method;
                ensure!(method == expected, "the method is {method} after {change}");
            }
        }
        Ok(())
    })
}

#[test]
fn an_exclusion_ends_the_use_of_rows_that_connections_cached_from_other_summaries() -> Result<()> {
    let mut database =
        database(&[PETS, "ALTER TABLE owner ADD kind int; UPDATE owner SET kind = id / 1000; ANALYZE owner, pet"])?;
    let mut other = database.connect()?;
    let mut tells_apart = || {
        let mut estimate =
            |kind| other.estimate(&format!("SELECT FROM pet JOIN owner ON id = owner_id WHERE kind = {kind}"));
        Ok::<_, anyhow::Error>(estimate(0)? > 2.0 * estimate(1)?)
    };
    assert!(tells_apart()?);
    database.execute("SELECT rowcast.exclude('owner', 'id'); ANALYZE owner")?;
    assert!(!tells_apart()?);
    Ok(())
}

#[test]
fn a_bad_exclusion_gets_a_clear_error() -> Result<()> {
    let mut database = database(&["CREATE TABLE t (a int); CREATE VIEW v AS TABLE t"])?;
    let cases = [
        ("SELECT rowcast.exclude(NULL)", "22004"),
        ("SELECT rowcast.exclude('t', 'a', NULL)", "22004"),
        ("SELECT rowcast.exclude('t', 'b')", "42703"),
        ("SELECT rowcast.exclude('t', 'ctid')", "42703"),
        ("SELECT rowcast.exclude('v')", "42809"),
        ("SET TRANSACTION READ ONLY; SELECT rowcast.exclude('t')", "25006"),
        ("SECURITY LABEL FOR rowcast ON TABLE t IS 'hide'", "42602"),
    ];
    each(cases, |(statement, sqlstate)| {
        let error = database.error(statement)?;
        ensure!(error.sqlstate == sqlstate, "{statement}: {error:?}");
        Ok(())
    })
}

#[test]
fn changes_of_partitions_leave_no_copy_behind() -> Result<()> {
    let setup = "CREATE TABLE parent (id int, s text) PARTITION BY LIST (id); CREATE TABLE closed (LIKE parent) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF parent DEFAULT; INSERT INTO part SELECT g, 'secret' FROM generate_series(1, 200) g;
        ANALYZE parent";
    let changes = [
        "ALTER TABLE parent ALTER s TYPE text USING 'scrubbed'",
        "ALTER TABLE parent DETACH PARTITION part; DROP TABLE part",
        "ALTER TABLE parent DETACH PARTITION part; SELECT rowcast.exclude('closed'); ALTER TABLE closed ATTACH PARTITION part DEFAULT",
        "ALTER TABLE parent DETACH PARTITION part; SELECT rowcast.exclude('closed', 's'); ALTER TABLE closed ATTACH PARTITION part DEFAULT",
    ];
    let mut database = database(&[setup])?;
    each(changes, |change| {
        ensure!(stores_secret(&mut database)?);
        database.execute(&format!("BEGIN; {change}"))?;
        let is_left = stores_secret(&mut database)?;
        database.execute("ROLLBACK")?;
        ensure!(!is_left, "{change}");
        Ok(())
    })
}

/// The summary of `pet` holds rows of `owner`.
const PETS: &str = "CREATE TABLE owner AS SELECT g AS id, 'secret' || g AS s FROM generate_series(0, 3999) g;
    ALTER TABLE owner ADD PRIMARY KEY (id);
    CREATE TABLE pet AS SELECT g % 1000 AS owner_id FROM generate_series(1, 4000) g;
    ALTER TABLE pet ADD FOREIGN KEY (owner_id) REFERENCES owner;
    SET rowcast.sample_rows = 500";

#[test]
fn an_exclusion_waits_for_a_summary_that_is_not_yet_committed() -> Result<()> {
    let mut database = database(&[PETS])?;
    database.execute("BEGIN; ANALYZE pet")?;
    assert!(stores_secret(&mut database)?);
    while_blocked(&mut database, "SELECT rowcast.exclude('owner', 's')", |builder| builder.execute("COMMIT"))?;
    assert!(!stores_secret(&mut database)?);
    Ok(())
}

#[test]
fn an_exclusion_neither_waits_for_nor_hinders_the_summaries_of_other_tables() -> Result<()> {
    let mut database = database(&[PETS, "CREATE TABLE other (id int); ANALYZE owner, pet"])?;
    let mut excluder = database.connect()?;
    database.execute("BEGIN; ANALYZE pet")?;
    excluder.execute("BEGIN; SET LOCAL lock_timeout = '20s'; SELECT rowcast.exclude('other')")?;
    database.execute("COMMIT")?;
    assert_eq!(database.number("SELECT rowcast.analyze('owner')")?, 1.0);
    database.execute("TRUNCATE owner CASCADE")?;
    assert!(
        database.boolean("SELECT rowcast.export_summary('owner') IS NULL AND rowcast.export_summary('pet') IS NULL")?
    );
    Ok(())
}

#[test]
fn a_build_that_an_exclusion_overtook_stores_nothing() -> Result<()> {
    // Sorting this column stops the build of `pet` for as long as the test holds a lock.
    let gate = "CREATE FUNCTION gate(cid, cid) RETURNS int LANGUAGE internal AS 'pg_advisory_xact_lock_shared_int4';
        CREATE OPERATOR CLASS gated DEFAULT FOR TYPE cid USING btree AS FUNCTION 1 gate(cid, cid);
        ALTER TABLE owner ADD home cid; UPDATE owner SET home = (id % 2)::text::cid;
        SELECT pg_advisory_lock(0, 1), pg_advisory_lock(1, 0)";
    let mut database = database(&[PETS, gate])?;
    let mut builder = database.connect()?;
    builder.execute("SET rowcast.sample_rows = 500")?;
    let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", builder.backend_pid()?);
    std::thread::scope(|scope| {
        let building = scope.spawn(|| builder.number("SELECT rowcast.analyze('pet')"));
        wait_until("the build has read the owners", || database.boolean(&waits))?;
        database.execute_script("SELECT rowcast.exclude('owner', 's');\nSELECT pg_advisory_unlock_all()")?;
        ensure!(building.join().expect("no panic")? == 0.0);
        Ok(())
    })?;
    assert!(builder.take_notices().concat().contains("label was set meanwhile"));
    assert!(!stores_secret(&mut database)?);
    Ok(())
}

#[test]
fn refreshing_the_storage_does_not_open_later_summaries_to_a_reader() -> Result<()> {
    // A REFRESH in a connection without the library leaves this.
    let refreshed = "UPDATE pg_class SET relispopulated = true WHERE oid = 'rowcast.summary_chunks'::regclass";
    let mut database = database(&[PETS, refreshed])?;
    let mut reader = database.connect()?;
    reader.execute("BEGIN; TABLE rowcast.summary_chunks")?;
    database.execute("ANALYZE owner")?;
    assert_eq!(reader.actual("TABLE rowcast.summary_chunks")?, 0.0);
    reader.execute("COMMIT")?;
    database.execute("ANALYZE owner")?;
    assert!(stores_secret(&mut database)?);
    reader.error("TABLE rowcast.summary_chunks").map(drop)
}

#[test]
fn only_a_refresh_with_no_data_empties_the_storage() -> Result<()> {
    let refresh = "REFRESH MATERIALIZED VIEW rowcast.summary_chunks";
    let mut database = database(&[PETS, "ANALYZE owner"])?;
    for command in [refresh, "REFRESH MATERIALIZED VIEW CONCURRENTLY rowcast.summary_chunks"] {
        database.execute(command)?;
        assert!(stores_secret(&mut database)?, "{command}");
    }
    database.with_setting("role", "pg_read_all_data", |session| session.error(refresh))?;
    database.execute(&format!("{refresh} WITH NO DATA"))?;
    assert!(!stores_secret(&mut database)?);
    Ok(())
}
