//! The estimates that costs rest on besides rows. Each test has a plan that only one of them gives.

use super::*;
use pg_test::{Cluster, CommandExt, Installation, PRELOAD};

/// One in a hundred of the orders is returned, and those lie all over the table.
const RETURNS: &str = "
    CREATE TABLE orders AS SELECT g AS id, md5(g::text) AS note FROM generate_series(1, 400000) g;
    ALTER TABLE orders ADD PRIMARY KEY (id);
    CREATE TABLE returned AS SELECT 100 * g AS order_id, 396000 + g AS recent_id FROM generate_series(1, 4000) g;
    VACUUM ANALYZE orders, returned;
";
const SCATTERED: &str = "SELECT max(note) FROM returned JOIN orders ON id = order_id";

/// Checks that the plan has this `node` just while `rowcast.enable_costs` is `when`, and that the reasoning has these `words`.
fn check(session: &mut Session, query: &str, (node, when): (&str, &str), words: &str) -> Result<()> {
    for setting in ["on", "off"] {
        let plan = session.with_setting("rowcast.enable_costs", setting, |session| session.plan(query))?;
        ensure!(plan.contains(node) == (setting == when), "with costs {setting}:\n{plan}");
    }
    let reasoning = session.column(&format!("SELECT reasoning FROM rowcast.explain({})", literal(query)))?.join("\n");
    ensure!(reasoning.contains(words), "{reasoning}");
    Ok(())
}

#[test]
fn look_ups_in_a_table_that_is_in_memory_are_cheap() -> Result<()> {
    check(&mut *database(&[RETURNS])?, SCATTERED, ("Nested Loop", "on"), "100% of their pages in memory")
}

#[test]
fn a_table_that_is_larger_than_memory_is_not_taken_for_cached_but_its_newest_rows_share_pages() -> Result<()> {
    let small = [("shared_buffers", "1MB"), ("effective_cache_size", "1MB"), ("max_parallel_workers_per_gather", "0")];
    let cluster = Cluster::start(&Installation::under_test()?, &[&[PRELOAD], &small[..]].concat())?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(RETURNS)?;
    assert!(!session.plan(SCATTERED)?.contains("Nested Loop"));
    session.execute("SET effective_cache_size = '10MB'; SET enable_mergejoin = off")?;
    check(&mut session, &SCATTERED.replace("order_id", "recent_id"), ("Nested Loop", "on"), "pages that they share")
}

#[test]
fn a_connection_keeps_its_plan_when_pages_leave_the_cache_and_a_new_one_sees_that_they_have() -> Result<()> {
    let small = [("shared_buffers", "1MB"), ("max_parallel_workers_per_gather", "0"), ("seq_page_cost", "2")];
    let cluster = Cluster::start(&Installation::under_test()?, &[&[PRELOAD], &small[..]].concat())?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(RETURNS)?;
    session.execute("CHECKPOINT")?;
    let plan = session.plan(SCATTERED)?;
    assert!(plan.contains("Nested Loop"), "{plan}");

    let file = cluster.data_dir().join(session.text("SELECT pg_relation_filepath('orders')")?);
    let evict = "sync $0 && dd if=$0 iflag=nocache count=0 && stat --file-system --format=%T $0";
    let is_on_disk = cluster.command("sh")?.args(["-c", evict]).arg(file).read()? != "tmpfs";
    assert_eq!(session.plan(SCATTERED)?, plan);
    assert_eq!(cluster.connect("postgres")?.plan(SCATTERED)?.contains("Hash Join"), is_on_disk);
    Ok(())
}

/// Each import's rows lie together, though the imports' numbers are in no order. `slot` has wrapped around, and some rows of `sent`
/// have been moved.
const IMPORTS: &str = "
    CREATE TABLE item AS
        SELECT hashint4(g / 4000) AS import, hashint4(g) & 127 AS kind, g AS day, (g + 100000) % 400000 AS slot,
            CASE WHEN g % 50 = 0 THEN hashint4(g) & 262143 ELSE g END AS sent, md5(g::text) AS note
        FROM generate_series(0, 399999) g;
    CREATE INDEX by_import ON item (import);
    CREATE INDEX by_day ON item (day);
    CREATE INDEX by_kind ON item (kind);
    CREATE INDEX by_slot ON item USING brin (slot) WITH (pages_per_range = 16);
    CREATE INDEX by_sent ON item USING brin (sent);
    VACUUM ANALYZE item;
";

#[test]
fn a_range_whose_rows_lie_together_is_priced_for_its_few_pages() -> Result<()> {
    let mut database = database(&[IMPORTS])?;
    let of_import = "SELECT max(note) FROM item WHERE import = hashint4(7) AND day < 40000";
    check(&mut database, of_import, ("by_day", "off"), "The range in index by_import leads to 4")?;
    let scattered = "SELECT max(note) FROM item WHERE kind = 7 AND day < 40000";
    assert_eq!(database.plan(scattered)?.contains("by_day"), database.stock_plan(scattered)?.contains("by_day"));

    let mut stranger = as_new_role(&mut database, "GRANT SELECT ON item TO {role}")?;
    database.execute("ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON item USING (kind < 100)")?;
    for query in [of_import, "SELECT max(note) FROM item WHERE slot < 3000 AND kind = 7"] {
        assert!(!all_that_is_told(&mut stranger, query)?.contains("leads to"), "{query}");
    }
    Ok(())
}

#[test]
fn a_brin_index_is_asked_how_many_pages_it_returns() -> Result<()> {
    let mut database = database(&[IMPORTS])?;
    let beside = |other: &str, filter: &str| format!("SELECT max(note) FROM item WHERE {other} AND {filter}");
    check(
        &mut database,
        &beside("day BETWEEN 300000 AND 340000", "slot BETWEEN 5000 AND 9000"),
        ("by_day", "off"),
        "by_slot leads to",
    )?;
    check(&mut database, &beside("day < 200000", "sent BETWEEN 5000 AND 5100"), ("by_sent", "off"), "by_sent leads to")
}

#[test]
fn a_merge_join_is_priced_for_the_keys_that_are_newer_than_the_histogram() -> Result<()> {
    let mut database = database(&[
        RETURNS,
        "
        CREATE TABLE remark AS SELECT g % 500 + 1 AS order_id FROM generate_series(1, 3000) g;
        CREATE INDEX ON remark (order_id);
        VACUUM ANALYZE remark
    ",
    ])?;
    let query = "SELECT max(note) FROM remark JOIN orders ON id = order_id";
    assert!(database.plan(query)?.contains("Merge Join"));
    database.execute("INSERT INTO remark SELECT 399000 + g FROM generate_series(1, 300) g")?;
    check(&mut database.connect()?, query, ("Merge Join", "off"), "would read 100% of orders")
}

#[test]
fn inputs_that_are_in_order_are_merged_where_the_hash_table_would_be_large() -> Result<()> {
    let mut database = database(&[RETURNS, "
        CREATE TABLE parcel AS SELECT 1 + (hashint4(g) & 2147483647) % 400000 AS order_id FROM generate_series(1, 600000) g;
        CREATE INDEX ON parcel (order_id);
        VACUUM ANALYZE parcel;
        SET work_mem = '64MB'; SET max_parallel_workers_per_gather = 0
    "])?;
    let query = "SELECT max(note) FROM parcel JOIN orders ON id = order_id";
    check(&mut database, query, ("Merge Join", "on"), "processor's caches")?;
    assert!(database.plan(&format!("{query} WHERE note LIKE 'a%'"))?.contains("Hash Join"));
    let with_scattered_rows = query.replace("max(note)", "max(note), max(parcel.ctid)");
    assert!(database.plan(&with_scattered_rows)?.contains("Hash Join"));
    Ok(())
}

#[test]
fn the_keys_of_a_range_that_the_sample_hardly_meets_are_counted_at_its_head() -> Result<()> {
    let mut database = database(&[RETURNS, "
        SET rowcast.sample_rows = 1000;
        CREATE TABLE scan AS SELECT g AS id, CASE WHEN g > 198000 THEN g / 20 ELSE g END AS order_id FROM generate_series(1, 200000) g;
        CREATE INDEX ON scan (id);
        VACUUM ANALYZE scan;
        SET enable_mergejoin = off
    "])?;
    let query = "SELECT max(note) FROM scan JOIN orders ON orders.id = order_id WHERE scan.id > 198000";
    check(&mut database, query, ("Memoize", "on"), "distinct keys")
}

#[test]
fn a_hash_join_on_two_columns_has_the_buckets_of_both() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE planned AS SELECT 'shop ' || g % 200 AS shop, g / 200 AS day FROM generate_series(0, 39999) g ORDER BY hashint4(g);
        CREATE TABLE sold AS SELECT * FROM planned ORDER BY md5(shop || day);
        ANALYZE planned, sold
    "])?;
    check(
        &mut database,
        "SELECT count(*) FROM planned JOIN sold USING (shop, day)",
        ("Hash Join", "on"),
        "the whole key",
    )
}

#[test]
fn look_ups_are_cached_where_their_keys_repeat_and_not_elsewhere() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE seat AS SELECT hall, number, hall + number AS price FROM generate_series(1, 10000) hall, generate_series(1, 10) number;
        ALTER TABLE seat ADD PRIMARY KEY (hall, number);
        CREATE TABLE booking AS SELECT hall, number FROM seat WHERE hall % 3 = 0;
        CREATE TABLE visit AS SELECT g AS id, CASE WHEN g > 95000 THEN g % 20 ELSE g END AS guest_id FROM generate_series(1, 100000) g;
        CREATE TABLE guest AS SELECT g AS id, md5(g::text) AS name FROM generate_series(1, 100000) g;
        ALTER TABLE guest ADD PRIMARY KEY (id);
        VACUUM ANALYZE seat, booking, visit, guest;
        SET enable_mergejoin = off
    "])?;
    let regulars = "SELECT max(name) FROM visit JOIN guest ON guest.id = guest_id WHERE visit.id > 95000";
    check(&mut database, regulars, ("Memoize", "on"), "is priced for 20 distinct keys")?;
    database.execute("SET enable_hashjoin = off")?;
    check(
        &mut database,
        "SELECT sum(price) FROM booking JOIN seat USING (hall, number)",
        ("Memoize", "off"),
        "distinct keys",
    )
}

#[test]
fn many_groups_are_read_in_order_and_few_are_hashed() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE line AS SELECT g / 2 AS bill, g / 1000 AS day, g AS amount FROM generate_series(1, 300000) g;
        CREATE INDEX ON line (bill, amount, day); CREATE INDEX ON line (day, bill);
        ANALYZE line;
        SET work_mem = '64MB'
    "])?;
    assert!(database.plan("SELECT day, sum(amount) FROM line GROUP BY day")?.contains("HashAggregate"));
    check(
        &mut database,
        "SELECT bill, sum(amount) FROM line GROUP BY bill",
        ("HashAggregate", "off"),
        "processor's caches",
    )
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_b_tree_beats_a_trigram_index_for_equality_alone() -> Result<()> {
    let mut database = database(&["
        CREATE EXTENSION pg_trgm;
        CREATE TABLE account AS SELECT left(md5(g::text), 9) AS name, g AS id FROM generate_series(1, 20000) g;
        CREATE UNIQUE INDEX by_name ON account (name);
        CREATE INDEX by_trigrams ON account USING gist (name gist_trgm_ops);
        VACUUM ANALYZE account
    "])?;
    let query = "SELECT * FROM account WHERE name = 'c4ca4238a'";
    assert!(database.plan(query)?.contains("by_name") && database.stock_plan(query)?.contains("by_trigrams"));
    assert!(database.plan("SELECT * FROM account WHERE name LIKE '%a4238%'")?.contains("by_trigrams"));
    Ok(())
}

#[test]
fn the_search_sees_a_filter_behind_the_eighth_join_unless_a_limit_was_set() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE link (id int PRIMARY KEY, next int UNIQUE);
        INSERT INTO link SELECT g, g + 1 FROM generate_series(1, 20000) g;
        CREATE TABLE label AS SELECT g AS id, 'label ' || g AS name FROM generate_series(1, 20000) g;
        CREATE INDEX ON label (name);
        VACUUM ANALYZE link, label
    "])?;
    let joins: String = (1..8).map(|n| format!(" JOIN link l{n} ON l{n}.id = l{}.next", n - 1)).collect();
    let query = format!("SELECT * FROM link l0{joins} JOIN label ON label.id = l7.next WHERE name = 'label 77'");
    check(&mut database, &query, ("Seq Scan", "off"), "all 9 relations were searched together")?;
    database.error(&format!("EXPLAIN {query} AND l0.id + l7.id = 1 / 0"))?;
    assert_eq!(database.text("SHOW join_collapse_limit")?, "8");
    database.execute("SET join_collapse_limit = 8")?;
    assert!(database.plan(&query)?.contains("Seq Scan"));
    Ok(())
}
