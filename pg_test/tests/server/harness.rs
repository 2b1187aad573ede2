//! The throw-away servers themselves, on which every other test leans.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pg_test::{Cluster, Database, Installation, Result};

#[test]
fn a_dropped_cluster_leaves_no_server_and_no_files() -> Result<()> {
    let cluster = Cluster::start(&Installation::under_test()?, &[])?;
    let directory = cluster.directory().to_owned();
    let mut session = cluster.connect("postgres")?;
    drop(cluster);
    assert!(!directory.exists());
    assert!(session.execute("SELECT").is_err());
    Ok(())
}

#[test]
fn a_standby_follows_its_primary_through_a_crash_and_takes_over() -> Result<()> {
    let primary = Cluster::start(&Installation::under_test()?, &[("wal_retrieve_retry_interval", "100ms")])?;
    let standby = primary.standby()?;
    let mut session = primary.connect("postgres")?;
    primary.kill_backend(session.backend_pid()?)?;
    primary.restart()?;
    primary.connect("postgres")?.execute("CREATE TABLE answer AS SELECT 42 AS value")?;
    standby.catch_up_with(&primary)?;
    standby.promote()?;
    assert_eq!(standby.connect("postgres")?.number("UPDATE answer SET value = value + 1 RETURNING value")?, 43.0);
    Ok(())
}

#[test]
fn pg_upgrade_within_one_version_keeps_the_data() -> Result<()> {
    let installation = Installation::under_test()?;
    let old = Cluster::start(&installation, &[])?;
    old.connect("postgres")?.execute("CREATE TABLE answer AS SELECT 42 AS value")?;
    let upgraded = old.upgrade_to(&installation, &[])?;
    assert_eq!(upgraded.connect("postgres")?.number("TABLE answer")?, 42.0);
    Ok(())
}

#[test]
fn a_session_reports_notices_and_errors() -> Result<()> {
    let mut database = Database::new()?;
    database.take_notices();
    database.execute("DO $$ BEGIN RAISE WARNING 'look' USING HINT = 'here'; END $$")?;
    assert_eq!(database.take_notices(), ["WARNING: look\nHINT: here"]);
    assert_eq!(database.error("SELECT 1 / 0")?.sqlstate, "22012");
    Ok(())
}

#[test]
fn an_internal_error_fails_the_test_that_caused_it_and_no_other() -> Result<()> {
    let (mut culprit, bystander) = (Database::new()?, Database::new()?);
    culprit.execute("CREATE TABLE t (a int); SET rowcast.simulate_bug = on; EXPLAIN SELECT * FROM t WHERE a < 1")?;
    assert_eq!(bystander.watch().alarms(), [""; 0]);
    assert!(catch_unwind(AssertUnwindSafe(|| drop(culprit))).is_err());
    Ok(())
}

#[test]
fn a_crash_fails_the_test_whose_server_it_was() -> Result<()> {
    let cluster = Cluster::start(&Installation::under_test()?, &[])?;
    let mut session = cluster.connect("postgres")?;
    let pid = session.backend_pid()?;
    assert!(session.execute(&format!("COPY (SELECT) TO PROGRAM 'kill -KILL {pid}'")).is_err());
    pg_test::wait_until("the crash is logged", || Ok(!cluster.watch().alarms().is_empty()))?;
    assert!(catch_unwind(AssertUnwindSafe(|| drop(cluster))).is_err());
    Ok(())
}
