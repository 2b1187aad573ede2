//! Connections read one copy of a summary, in shared memory.

use std::thread;

use pg_test::PRELOAD;

use super::*;

fn create_tables(session: &mut Session, tables: usize) -> Result<()> {
    let rows = "SELECT g AS id, g % 100 AS town, g % 100 / 10 AS county FROM generate_series(1, 20000) g";
    (0..tables).try_for_each(|n| session.execute(&format!("CREATE TABLE t{n} AS {rows}; ANALYZE t{n}")))
}

fn check_estimate(session: &mut Session, table: usize) -> Result<()> {
    let estimate = session.estimate(&format!("{} AND id > 10000", one_town(&format!("t{table}"))))?;
    anyhow::ensure!(estimate == 100.0, "t{table} has {estimate} rows");
    Ok(())
}

/// In this connection's own cache, and in the shared one.
fn cached_bytes(session: &mut Session) -> Result<[f64; 2]> {
    Ok([status(session, "cache bytes")?.0.parse()?, status(session, "shared cache bytes")?.0.parse()?])
}

#[test]
fn a_second_connection_adds_no_copy_on_a_primary_or_a_standby() -> Result<()> {
    let primary = start(&[PRELOAD])?;
    create_tables(&mut primary.connect_with_rowcast("postgres")?, 1)?;
    let standby = primary.standby()?;
    for server in [&primary, &standby] {
        let [mut first, mut second] = [server.connect("postgres")?, server.connect("postgres")?];
        check_estimate(&mut first, 0)?;
        let [own, shared] = cached_bytes(&mut first)?;
        assert!(own < 20_000.0 && shared > 200_000.0, "{own} and {shared}");
        check_estimate(&mut second, 0)?;
        assert_eq!(cached_bytes(&mut second)?, [own, shared]);
    }
    Ok(())
}

#[test]
fn without_shared_memory_each_connection_has_its_own_copy() -> Result<()> {
    for settings in [&[("session_preload_libraries", "rowcast")][..], &[PRELOAD, ("rowcast.shared_cache_size", "0")]] {
        let cluster = start(settings)?;
        let mut session = cluster.connect_with_rowcast("postgres")?;
        create_tables(&mut session, 1)?;
        check_estimate(&mut session, 0)?;
        let [own, shared] = cached_bytes(&mut session)?;
        assert!(own > 200_000.0 && shared == 0.0, "{own} and {shared}");
    }
    Ok(())
}

/// The cache holds half of these tables, so its segments are emptied all the time while others are read.
#[test]
fn a_small_cache_is_reused_under_readers_and_after_their_end() -> Result<()> {
    const TABLES: usize = 32;
    let cluster = start(&[PRELOAD, ("rowcast.shared_cache_size", "4MB"), ("rowcast.enable_feedback", "off")])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    create_tables(&mut session, TABLES)?;
    let take_turns = |step: usize| {
        let mut session = cluster.connect("postgres")?;
        (0..300).try_for_each(|turn| check_estimate(&mut session, turn * step % TABLES))
    };
    thread::scope(|scope| {
        [1, 3, 5]
            .map(|step| scope.spawn(move || take_turns(step)))
            .into_iter()
            .try_for_each(|it| it.join().expect("no panic"))
    })?;

    // The planner runs this function on the subquery's constant, after the outer level has read its columns.
    session.execute(
        "CREATE FUNCTION quit(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(10); RETURN 1; END'",
    )?;
    let mut idle = Vec::new();
    for table in 0..TABLES {
        let query = format!(
            "SELECT * FROM ({} AND id > 5 OFFSET 0) a, (SELECT quit(1) OFFSET 0) b",
            one_town(&format!("t{table}"))
        );
        assert!(cluster.connect("postgres")?.plan(&query).is_err());
        idle.push(cluster.connect("postgres")?);
        idle[table].execute("BEGIN")?;
        check_estimate(&mut idle[table], table)?;
    }
    (0..TABLES).try_for_each(|table| check_estimate(&mut session, table))?;
    let [own, _] = cached_bytes(&mut session)?;
    assert!(own < 200_000.0, "segments have stayed pinned, so it has {own} bytes of its own");
    Ok(())
}
