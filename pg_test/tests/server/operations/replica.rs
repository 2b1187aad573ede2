//! Streaming replicas.

use pg_test::{PRELOAD, Result, Suspended, wait_until};

use super::*;

#[test]
fn a_replica_plans_like_its_primary_and_takes_over() -> Result<()> {
    let primary = start(&[PRELOAD, ("autovacuum_naptime", "1")])?;
    let mut writer = primary.connect_with_rowcast("postgres")?;
    create_summarized_addresses(&mut writer, "address")?;
    writer.execute("CREATE INDEX ON address (id); CREATE UNLOGGED TABLE draft AS TABLE address; ANALYZE draft")?;
    let replica = primary.standby()?;
    let mut reader = replica.connect("postgres")?;
    assert!(is_corrected(&mut reader, "address")?);
    let join = "SELECT * FROM address a JOIN address b ON a.id = b.town WHERE a.county = 1";
    assert_eq!(reader.plan(join)?, writer.plan(join)?);
    assert_eq!(reader.error("SELECT rowcast.analyze('address')")?.sqlstate, "25006");
    assert!(status(&mut reader, "worker")?.0.contains("standby"));
    reader.execute("TABLE rowcast.summaries")?;

    // A new summary replaces the one that the connection has cached.
    writer.execute("UPDATE address SET town = 13 WHERE county = 1; ANALYZE address")?;
    replica.catch_up_with(&primary)?;
    assert_eq!(reader.actual(&one_town("address"))?, 500.0);
    assert!(is_corrected(&mut reader, "address")?);

    // The replica sees for itself what has changed since the summary, with an index and without.
    writer.execute("INSERT INTO address SELECT 0, 0, 0 FROM generate_series(1, 400)")?;
    replica.catch_up_with(&primary)?;
    let newcomers = "SELECT * FROM address WHERE id = 0";
    assert_eq!(method(&mut reader, newcomers)?, "index");
    assert!(reader.q_error(newcomers)? < 1.5);
    writer.execute("UPDATE address SET county = 77 WHERE county = 2")?;
    replica.catch_up_with(&primary)?;
    assert!(reader.q_error("SELECT * FROM address WHERE county = 77")? < 1.5);
    assert!(reader.estimate("SELECT * FROM address WHERE county = 2")? < 10.0);

    create_addresses(&mut writer, "never_analyzed")?;
    replica.catch_up_with(&primary)?;
    // The costs may differ, as pages that the primary added in advance are not replicated.
    assert_eq!(reader.estimate(&one_town("never_analyzed"))?, writer.estimate(&one_town("never_analyzed"))?);

    primary.stop()?;
    replica.configure(&[("autovacuum", "on")])?;
    replica.reload()?;
    replica.promote()?;
    assert!(is_corrected(&mut reader, "address")?);
    create_summarized_addresses(&mut reader, "by_hand")?;
    assert!(has_summary(&mut reader, "by_hand")?);
    analyze_without_rowcast(&mut reader, "never_analyzed")?;
    wait_until("the promoted server's worker builds", || has_summary(&mut reader, "never_analyzed"))?;
    assert_eq!(reader.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn a_conflict_with_recovery_during_planning_ends_only_the_statement() -> Result<()> {
    let primary = start(&[PRELOAD, ("max_standby_streaming_delay", "0")])?;
    let mut writer = primary.connect_with_rowcast("postgres")?;
    create_summarized_addresses(&mut writer, "address")?;
    // The estimator runs this operator under the same shield as an expression on a sample, for minutes.
    writer.execute(
        "CREATE FUNCTION dawdle(int, int) RETURNS boolean STABLE LANGUAGE sql AS 'SELECT true FROM pg_sleep(1)';
         CREATE OPERATOR ## (FUNCTION = dawdle, LEFTARG = int, RIGHTARG = int, RESTRICT = rowcast.restrictsel)",
    )?;
    let replica = primary.standby()?;
    let mut observer = replica.connect("postgres")?;
    let mut reader = replica.connect("postgres")?;
    let (reader_pid, recovery_pid) =
        (reader.backend_pid()?, observer.text("SELECT pid FROM pg_stat_activity WHERE backend_type = 'startup'")?);
    let is_planning = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
    // Recovery repeats its signal every few milliseconds, and before version 17 Postgres ends the connection if one arrives while
    // the statement is being aborted. So recovery is held still from its first signal until the abort is over.
    let error = std::thread::scope(|scope| {
        let planning = scope.spawn(|| reader.error("EXPLAIN SELECT * FROM address WHERE town ## 1"));
        wait_until("the replica is planning", || observer.boolean(is_planning))?;
        let reader = Suspended::while_asleep(reader_pid)?;
        writer.execute("ALTER TABLE address ADD note text")?;
        wait_until("recovery has signalled the reader", || reader.has_pending_signal())?;
        let _recovery = Suspended::while_asleep(recovery_pid.parse()?)?;
        drop(reader);
        planning.join().expect("no panic")
    })?;
    assert_eq!(error.sqlstate, "40001");
    assert!(is_corrected(&mut reader, "address")?);
    Ok(())
}
