//! The estimate reaches every kind of path, and changes which one is chosen.

use pg_test::{Result, q_error};

use super::{STATISTICS_ONLY, check, check_node, check_plan_gains, database, each, find_node};

/// `b` and `c` repeat `a`, and `other` is independent of them.
const ITEMS: &str = "
    CREATE TABLE item AS SELECT g AS id, g % 100 AS a, g % 100 AS b, g % 100 AS c, g / 100 % 40 AS other,
        repeat('x', 60) AS padding FROM generate_series(0, 19999) g;
    CREATE INDEX item_a ON item (a);
    VACUUM ANALYZE item;
";
/// Passes 1,000 items.
const REDUNDANT: &str = "a IN (1, 2, 3, 4, 5) AND a IN (1, 2, 3, 4, 5, 6) AND a < 10";

#[test]
fn every_kind_of_scan_has_the_estimate() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY, ITEMS])?;
    let cases = [
        ("seqscan", "*", "Seq Scan"),
        ("indexscan", "*", "Index Scan"),
        ("indexscan", "a", "Index Only Scan"),
        ("bitmapscan", "*", "Bitmap Heap Scan"),
        ("bitmapscan", "*", "Bitmap Index Scan"),
    ];
    each(cases, |(allowed, columns, node_type)| {
        database.execute("SET enable_seqscan = off; SET enable_indexscan = off; SET enable_bitmapscan = off")?;
        database.execute(&format!("SET enable_{allowed} = on"))?;
        check_node(&mut database, &format!("SELECT {columns} FROM item WHERE {REDUNDANT}"), node_type, 1000.0, 1.02)
    })
}

#[test]
fn statements_that_write_have_the_estimate() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY, ITEMS, "DROP INDEX item_a; CREATE TABLE copy (id int)"])?;
    let statements = [
        format!("UPDATE item SET b = 0 WHERE {REDUNDANT}"),
        format!("DELETE FROM item WHERE {REDUNDANT}"),
        format!("INSERT INTO copy SELECT id FROM item WHERE {REDUNDANT}"),
        format!("SELECT * FROM item WHERE {REDUNDANT} FOR UPDATE"),
        format!("MERGE INTO item USING (SELECT) AS once ON {REDUNDANT} WHEN MATCHED THEN DELETE"),
    ];
    each(statements, |statement| check_node(&mut database, &statement, "Seq Scan", 1000.0, 1.02))
}

#[test]
fn parallel_scans_share_the_estimate_among_workers() -> Result<()> {
    let settings = "DROP INDEX item_a; SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
        SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0";
    let mut database = database(&[STATISTICS_ONLY, ITEMS, settings])?;
    let query = format!("SELECT * FROM item WHERE {REDUNDANT}");
    check_node(&mut database, &query, "Gather", 1000.0, 1.02)?;
    // Two workers, and the leader as 0.4 of one.
    check_node(&mut database, &query, "Seq Scan", 1000.0 / 2.4, 1.02)
}

#[test]
fn a_parameterised_scan_has_the_estimate_for_each_loop() -> Result<()> {
    let setup =
        "CREATE INDEX ON item (other); DROP INDEX item_a; CREATE TABLE few AS SELECT generate_series(1, 3) AS k;
        ANALYZE few; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_bitmapscan = off;
        SET random_page_cost = 1";
    let mut database = database(&[STATISTICS_ONLY, ITEMS, setup])?;
    let query = format!("SELECT * FROM few JOIN item ON other = k WHERE {REDUNDANT}");
    check_node(&mut database, &query, "Index Scan", 25.0, 1.1)?;
    check_node(&mut database, &query, "Nested Loop", 75.0, 1.1)
}

#[test]
fn combined_bitmaps_have_the_joint_estimate() -> Result<()> {
    let setup = "CREATE INDEX ON item (b); CREATE INDEX ON item (other); SET enable_seqscan = off;
        SET enable_indexscan = off";
    let mut database = database(&[ITEMS, setup])?;
    let independent = "SELECT * FROM item WHERE a = 1 AND a < 5 AND other = 3";
    // With a dive, this statement would be short, and get no sample.
    database.with_setting("rowcast.enable_dives", "off", |session| {
        check_node(session, independent, "BitmapAnd", 5.0, 1.3)
    })?;
    check_node(&mut database, independent, "BitmapAnd", 5.0, 1.3)?;
    check_node(&mut database, "SELECT * FROM item WHERE a < 10 OR b < 10", "Bitmap Heap Scan", 2000.0, 1.1)?;

    // A second bitmap of the same rows removes nothing.
    let correlated = "SELECT * FROM item WHERE a = 1 AND b = 1";
    assert!(database.stock_plan(correlated)?.contains("BitmapAnd"));
    let plan = database.explain("COSTS", correlated)?;
    let both = find_node(&plan["Plan"], "BitmapAnd").and_then(|node| node["Plan Rows"].as_f64());
    assert!(both.is_none_or(|rows| q_error(rows, 200.0) < 1.1), "{}", database.plan(correlated)?);
    Ok(())
}

#[test]
fn an_index_gets_the_joint_estimate_of_its_own_clauses() -> Result<()> {
    let setup = "DROP INDEX item_a; CREATE INDEX ON item (a, b); SET rowcast.enable_dives = off;
        SET enable_indexscan = off; SET enable_seqscan = off";
    let query = "SELECT * FROM item WHERE a = 1 AND b = 1 AND other < 4";
    check_node(&mut *database(&[ITEMS, setup])?, query, "Bitmap Index Scan", 200.0, 1.1)
}

#[test]
fn partitions_and_their_parents_have_the_estimate() -> Result<()> {
    let setup = "
        CREATE TABLE whole (id int, a int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (10000);
        CREATE TABLE high PARTITION OF whole DEFAULT PARTITION BY HASH (id);
        CREATE TABLE high_only PARTITION OF high FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO whole SELECT g, g % 100 FROM generate_series(0, 19999) g;
        CREATE TABLE ancestor AS TABLE low;
        CREATE TABLE heir () INHERITS (ancestor);
        INSERT INTO heir TABLE high;
        ANALYZE whole, ancestor, heir;
    ";
    let mut database = database(&[STATISTICS_ONLY, setup])?;
    each(["whole", "ancestor"], |table| {
        let query = format!("SELECT * FROM {table} WHERE {REDUNDANT}");
        check(&mut database, 1.02, &query, &["", "AND id < 10000", "ORDER BY id"])?;
        check_node(&mut database, &query, "Seq Scan", 500.0, 1.02)
    })
}

#[test]
fn the_choice_of_index_changes() -> Result<()> {
    let setup = "CREATE INDEX item_other ON item (other); SET enable_bitmapscan = off; SET enable_seqscan = off";
    let query = format!("SELECT * FROM item WHERE {REDUNDANT} AND other = 3");
    check_plan_gains(&mut *database(&[STATISTICS_ONLY, ITEMS, setup])?, &query, "using item_other")
}

#[test]
fn the_choice_of_join_method_changes() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY, ITEMS, "CREATE UNIQUE INDEX ON item (id)"])?;
    let filter = "x.b < 30 AND x.b IN (1, 2, 3, 4, 5) AND x.b IN (1, 2, 3, 4, 5, 6) AND x.b IN (1, 2, 3, 4, 5, 7)";
    let query = format!("SELECT * FROM item x JOIN item y ON y.id = x.id + 1 WHERE {filter}");
    // The rows alone decide here. With its pages priced as cached, the loop would stay.
    database.execute("SET rowcast.enable_costs = off")?;
    assert!(database.stock_plan(&query)?.contains("Nested Loop"));
    check_plan_gains(&mut database, &query, "Hash Join")
}

#[test]
fn switched_off_or_broken_it_plans_as_a_database_without_the_extension() -> Result<()> {
    let mut database = database(&[ITEMS])?;
    let queries = [
        format!("SELECT * FROM item WHERE {REDUNDANT}"),
        "SELECT * FROM item WHERE padding >= 'a' AND b < 90 AND c < 2".into(),
        "SELECT x.a, x.b FROM item x JOIN item y USING (id) WHERE x.a = 1 AND y.b = 1 GROUP BY 1, 2".into(),
        "WITH w AS MATERIALIZED (SELECT a, b FROM item GROUP BY 1, 2) SELECT * FROM w WHERE a < 3".into(),
    ];
    let plans =
        |session: &mut pg_test::Session| queries.iter().map(|query| session.plan(query)).collect::<Result<Vec<_>>>();
    let (on, off) = (plans(&mut database)?, database.stock(plans)?);
    database.watch().expect("simulated bug");
    let broken = database.with_setting("rowcast.simulate_bug", "on", plans)?;
    database.execute("DROP EXTENSION rowcast")?;
    let stock = plans(&mut database)?;
    assert_eq!(off, stock);
    assert_eq!(broken, stock);
    assert!(on.iter().zip(&stock).all(|(on, stock)| on != stock));

    let process = format!("[{}]", database.backend_pid()?);
    let log = database.cluster().log()?;
    assert_eq!(log.lines().filter(|line| line.contains(&process) && line.contains("simulated bug")).count(), 1);
    Ok(())
}

#[test]
fn more_loops_than_postgres_thought_keep_the_index_of_a_table_that_fits_in_memory() -> Result<()> {
    let setup = "CREATE TABLE plane AS SELECT g AS id, g % 5 AS maker, g % 40 AS model FROM generate_series(0, 1999) g;
        CREATE TABLE trip AS SELECT g % 2000 AS plane_id, repeat('x', 100) AS note FROM generate_series(1, 40000) g;
        CREATE INDEX ON trip (plane_id);
        SET rowcast.enable_models = off;
        ANALYZE plane, trip";
    let mut database = database(&[setup])?;
    let query = "SELECT note FROM plane JOIN trip ON plane_id = id WHERE maker = 1 AND model = 1";
    assert!(database.stock_plan(query)?.contains("trip_plane_id_idx"));
    check_node(&mut database, query, "Nested Loop", 1000.0, 1.2)?;

    // With the right number of loops from the start, Postgres gives the index up.
    assert!(database.stock_plan(&query.replace("maker = 1 AND", ""))?.contains("Seq Scan on trip"));
    Ok(())
}
