//! With rowcast, ANALYZE touches, locks and waits for no more than it does without.

use pg_test::{Database, PRELOAD, Result};

use super::*;

const PARTITIONS: &str = "CREATE TABLE whole (id int, town int, county int) PARTITION BY RANGE (id);
    CREATE TABLE old PARTITION OF whole FOR VALUES FROM (0) TO (2500);
    CREATE TABLE new PARTITION OF whole FOR VALUES FROM (2500) TO (9999)";

#[test]
fn one_partition_is_analyzed_without_its_siblings() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(&format!("{PARTITIONS}; INSERT INTO whole {ADDRESS_ROWS}"))?;
    let mut other = database.connect()?;
    other.execute("BEGIN; LOCK old")?;
    database.take_notices();
    database.execute("ANALYZE new")?;
    assert_eq!(database.take_notices(), [""; 0]);
    other.execute("COMMIT")?;
    database.execute("ANALYZE new")?;
    assert!(has_summary(&mut database, "new")? && !has_summary(&mut database, "whole")?);
    database.execute("ANALYZE old, new")?;
    assert!(has_summary(&mut database, "whole")?);
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_local_partition_is_analyzed_without_asking_a_siblings_server() -> Result<()> {
    let mut database = Database::new()?;
    create_loopback_server(&mut database)?;
    database.execute(&format!(
        "{PARTITIONS}; CREATE TABLE archive (LIKE whole);
         CREATE FOREIGN TABLE far PARTITION OF whole DEFAULT SERVER loopback OPTIONS (table_name 'archive')"
    ))?;
    database.execute("ANALYZE old, new")?;
    assert_eq!(database.actual("SELECT FROM postgres_fdw_get_connections()")?, 0.0);
    Ok(())
}

#[test]
fn more_partitions_than_the_lock_table_holds_are_summarized() -> Result<()> {
    let small_lock_table = [("max_locks_per_transaction", "10"), ("max_connections", "20")];
    let cluster = start(&[&[PRELOAD, ("autovacuum_naptime", "1")], &small_lock_table[..]].concat())?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(
        "CREATE TABLE whole (id int) PARTITION BY LIST (id);
         DO $$ BEGIN FOR n IN 1..2500 LOOP \
           EXECUTE format('CREATE TABLE part_%s PARTITION OF whole FOR VALUES IN (%1$s)', n); COMMIT; END LOOP; END $$;
         INSERT INTO part_1 VALUES (1);
         ANALYZE part_1",
    )?;
    assert_eq!(session.take_notices(), [""; 0]);
    cluster.configure(&[("autovacuum", "on")])?;
    cluster.reload()?;
    wait_until("the worker has summarized the parent", || has_summary(&mut session, "whole"))?;
    assert!(!cluster.log()?.contains("out of shared memory"), "{}", cluster.log()?);
    Ok(())
}

#[test]
fn no_lock_is_waited_for_once_postgres_is_done_with_a_table() -> Result<()> {
    let mut database = Database::new()?;
    create_addresses(&mut database, "first")?;
    create_addresses(&mut database, "second")?;
    let mut other = database.connect()?;
    other.execute("BEGIN; LOCK second IN SHARE MODE")?;
    let mut indexer = database.connect()?;
    database.execute("SET lock_timeout = '20s'")?;
    database.take_notices();
    let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", database.backend_pid()?);
    std::thread::scope(|scope| {
        let analyzing = scope.spawn(|| database.execute("ANALYZE first, second"));
        wait_until("Postgres is done with the first table", || other.boolean(&waits))?;
        indexer.execute("BEGIN; LOCK first IN SHARE MODE")?;
        other.execute("COMMIT")?;
        analyzing.join().expect("no panic")
    })?;
    assert_eq!(database.take_notices(), [""; 0]);
    assert!(has_summary(&mut database, "second")?);
    Ok(())
}

#[test]
fn a_link_gives_way_to_a_change_of_the_other_table() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE target WITH (fillfactor = 10) AS SELECT g AS id, ''::char(500) FROM generate_series(1, 2000) g;
         ALTER TABLE target ADD PRIMARY KEY (id);
         CREATE TABLE own (id int REFERENCES target); INSERT INTO own SELECT generate_series(1, 200);
         SET rowcast.sample_rows = 200; SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1",
    )?;
    let mut other = database.connect()?;
    let is_linking = format!(
        "SELECT EXISTS (SELECT FROM pg_locks WHERE pid = {} AND relation = 'target'::regclass)",
        database.backend_pid()?
    );
    // At ten pages a second, the link would take minutes.
    std::thread::scope(|scope| {
        let analyzing = scope.spawn(|| database.execute("ANALYZE own"));
        wait_until("the link is being built", || other.boolean(&is_linking))?;
        other.execute("SET lock_timeout = '20s'; ALTER TABLE target ADD note text")?;
        analyzing.join().expect("no panic")
    })?;
    assert_eq!(summary_field(&mut database, "own", "join_edges")?, "0");
    Ok(())
}

#[test]
fn many_tables_in_one_transaction_take_one_transaction_id() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE whole (id int) PARTITION BY HASH (id);
         DO $$ BEGIN FOR n IN 0..9 LOOP
           EXECUTE format('CREATE TABLE part_%s PARTITION OF whole FOR VALUES WITH (MODULUS 10, REMAINDER %1$s)', n);
         END LOOP; END $$;
         INSERT INTO whole SELECT generate_series(1, 100)",
    )?;
    database.execute("BEGIN; ANALYZE whole")?;
    // Other tests take IDs on this server too, so the count comes from who wrote the storage's pages.
    database.execute("CREATE TEMPORARY TABLE marker AS SELECT pg_current_xact_id()::xid AS top")?;
    database.execute("UPDATE pg_class SET relispopulated = true WHERE oid = 'rowcast.summary_chunks'::regclass")?;
    let written = "SELECT count(DISTINCT table_oid), bool_and(c.xmin = top) FROM rowcast.summary_chunks c, marker";
    assert_eq!(database.rows(written)?, [["11", "t"]]);
    database.execute("ROLLBACK")
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_foreign_table_takes_about_the_memory_that_it_does_without_rowcast() -> Result<()> {
    let mut database = Database::new()?;
    create_loopback_server(&mut database)?;
    database.execute(
        "CREATE VIEW wide AS SELECT g AS id, repeat('x', 2000) AS body FROM generate_series(1, 40000) g;
         CREATE FOREIGN TABLE far (id int, body text) SERVER loopback OPTIONS (table_name 'wide')",
    )?;
    database.execute("SET default_statistics_target = 20; SET maintenance_work_mem = '16MB'")?;
    analyze_without_rowcast(&mut database, "far")?;
    let stock = database.backend_peak_memory_kb()?;
    database.execute("ANALYZE far")?;
    let peak = database.backend_peak_memory_kb()?;
    assert!(has_summary(&mut database, "far")?);
    assert!(peak < stock + 16_384.0, "{peak} kB, and {stock} kB without rowcast");
    Ok(())
}

#[test]
fn a_low_statistics_target_and_a_column_list_make_a_smaller_summary() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE t AS SELECT g AS id, g % 97 AS a, g % 89 AS b FROM generate_series(1, 20000) g;
         SET rowcast.sample_rows = 4000",
    )?;
    let steps = [
        ("ANALYZE t (a)", "4000 1 f"),
        ("ANALYZE t (b, a)", "4000 2 f"),
        ("ANALYZE t; EXPLAIN SELECT * FROM t WHERE a = 1 AND b = 2 AND id < 9000", "4000 3 f"),
        ("SET LOCAL default_statistics_target = 1; ANALYZE t", "300 3 f"),
        ("SET LOCAL default_statistics_target = 12; ANALYZE t", "3600 3 t"),
        ("SET LOCAL default_statistics_target = 1; SELECT rowcast.analyze('t')", "4000 3 t"),
        ("ANALYZE t (a)", "4000 3 t"),
        (
            "ALTER TABLE t ALTER id SET STATISTICS 2, ALTER a SET STATISTICS 2, ALTER b SET STATISTICS 1; ANALYZE t",
            "600 3 f",
        ),
    ];
    for (statement, expected) in steps {
        database.execute(statement)?;
        let found = summary_field(&mut database, "t", "concat_ws(' ', sample_rows, columns, models > 0)")?;
        assert_eq!(found, expected, "{statement}");
    }
    Ok(())
}

#[test]
fn a_tiny_table_is_linked_without_a_scan_of_the_large_one() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE large WITH (fillfactor = 10) AS SELECT g AS id, ''::char(500) FROM generate_series(1, 2000) g;
         ALTER TABLE large ADD PRIMARY KEY (id);
         CREATE TABLE tiny (id int REFERENCES large); INSERT INTO tiny SELECT generate_series(1, 20);
         SET rowcast.sample_rows = 100",
    )?;
    let fetched = "SELECT pg_stat_get_xact_blocks_fetched('large'::regclass)";
    database.execute("BEGIN")?;
    let before = database.number(fetched)?;
    database.execute("ANALYZE tiny")?;
    let pages = database.number(fetched)? - before;
    assert!(pages <= 100.0, "{pages} pages");
    assert_eq!(summary_field(&mut database, "tiny", "join_edges")?, "1");
    Ok(())
}

/// WIN1252 allows the byte 0x81, and has no character for it.
#[test]
fn a_name_or_a_value_with_no_equivalent_in_utf8_fails_nothing() -> Result<()> {
    let mut database = Database::with_options("ENCODING 'WIN1252' LOCALE 'C'")?;
    database.execute(&format!(
        r"DO $$ DECLARE odd text := E'\x81rea'; BEGIN
            EXECUTE format('CREATE TABLE %1$I AS SELECT *, %1$L || town AS %1$I FROM (%2$s) a', odd, {});
            EXECUTE format('CREATE INDEX ON %1$I (%1$I); CREATE VIEW plain (id, town, county, name) AS TABLE %1$I', odd);
          END $$",
        literal(ADDRESS_ROWS)
    ))?;
    database.execute("ANALYZE")?;
    assert_eq!(database.number("SELECT count(*) FROM rowcast.summaries WHERE state = 'usable'")?, 1.0);
    let query = r"SELECT 1 FROM plain WHERE name = E'\x81rea13' AND county = 1";
    assert!(database.number(&format!("SELECT rows FROM rowcast.explain({})", literal(query)))? > 40.0);
    assert_eq!(database.take_notices(), [""; 0]);
    Ok(())
}
