//! What a summary holds at first sight, what statements add to it, and how little of it a build writes again.

use pg_test::Database;

use super::*;

/// All keys are UUIDs, and a tenth of the invoices are urgent. Each has one shipment, and only the urgent ones have three files.
pub(super) const DOCUMENTS: &str = "
    CREATE TABLE invoice (id uuid PRIMARY KEY, made timestamptz, token text, is_urgent boolean);
    CREATE TABLE shipment (id uuid PRIMARY KEY, invoice uuid REFERENCES invoice, note text);
    CREATE TABLE file (id uuid PRIMARY KEY, invoice uuid REFERENCES invoice, shipment uuid REFERENCES shipment);
    INSERT INTO invoice SELECT md5('i' || g)::uuid, timestamptz '2020-01-01' + hashint4(g) * interval '1 ms', md5('t' || g), g % 10 = 0
      FROM generate_series(1, 40000) g;
    INSERT INTO shipment SELECT md5('s' || g)::uuid, md5('i' || g)::uuid, md5('n' || g) FROM generate_series(1, 40000) g;
    INSERT INTO file SELECT md5('f' || g)::uuid, md5('i' || n)::uuid, md5('s' || n)::uuid
      FROM generate_series(0, 39999) g, int4(CASE WHEN g < 12000 THEN 10 + g / 3 * 10 ELSE g END) n;
    ANALYZE invoice, shipment, file";
pub(super) const BY_TOKEN: &str = "SELECT * FROM invoice WHERE token LIKE '%abc%'";

/// The rows of the sample that the query's only filter is judged on.
pub(super) fn judged_rows(session: &mut Session, query: &str) -> Result<f64> {
    let path = "$[0].steps[*] ? (@.step == \"sample\").sample_rows";
    session.number(&format!("SELECT jsonb_path_query_first(rowcast.explain_json({}), '{path}')", literal(query)))
}

/// The chunks that `statements` add to the storage.
fn chunks_written(session: &mut Session, statements: &str) -> Result<f64> {
    let count = "SELECT pg_stat_get_xact_tuples_inserted('rowcast.summary_chunks'::regclass)";
    session.execute("BEGIN")?;
    let before = session.number(count)?;
    session.execute(statements)?;
    let after = session.number(count)?;
    session.execute("COMMIT")?;
    Ok(after - before)
}

#[test]
fn a_summary_is_a_third_of_its_table_at_most_and_still_joins_at_first_sight() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(DOCUMENTS)?;
    let largest = "SELECT max(bytes::float8 / pg_relation_size(table_name)) FROM rowcast.summaries";
    assert!(database.number(largest)? < 1.0 / 3.0);
    database.execute("SET rowcast.enable_dives = off")?;
    for joins in
        ["JOIN file f ON f.invoice = i.id", "JOIN file f ON f.invoice = i.id JOIN shipment s ON s.invoice = i.id"]
    {
        let query = format!("SELECT * FROM invoice i {joins} WHERE is_urgent");
        assert!(database.stock(|session| session.q_error(&query))? > 3.0 && database.q_error(&query)? < 1.1, "{query}");
    }

    for (table, column) in
        [("invoice", "token"), ("invoice", "id"), ("shipment", "note"), ("file", "id"), ("file", "invoice")]
    {
        database.plan(&format!("SELECT * FROM {table} WHERE {column}::text LIKE '%abc%'"))?;
    }
    database.execute("ANALYZE invoice, shipment, file")?;
    assert!(database.number(largest)? < 1.0 / 3.0);
    Ok(())
}

#[test]
fn samples_are_joined_by_the_hashes_of_keys_that_they_have_no_room_for() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE tag AS SELECT md5(g::text)::uuid AS id, g % 50 = 0 AS is_hot, md5('a' || g) AS alias FROM generate_series(1, 25000) g;
         ALTER TABLE tag ADD PRIMARY KEY (id);
         CREATE TABLE post (tag uuid REFERENCES tag);
         INSERT INTO post SELECT md5((CASE WHEN g % 2 = 0 THEN 50 + g % 500 * 50 ELSE 1 + g % 25000 END)::text)::uuid
           FROM generate_series(1, 60000) g;
         ANALYZE tag, post; SET rowcast.enable_dives = off",
    )?;
    assert!(judged_rows(&mut database, "SELECT * FROM tag WHERE id < '00100000000000000000000000000000'")? < 25000.0);
    let query = "SELECT * FROM post JOIN tag ON id = tag WHERE is_hot";
    assert!(database.stock(|session| session.q_error(query))? > 10.0 && database.q_error(query)? < 1.1);
    Ok(())
}

#[test]
fn a_wide_column_gets_all_rows_while_statements_use_it() -> Result<()> {
    let cluster = start(&[])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute(DOCUMENTS)?;
    assert!(judged_rows(&mut session, BY_TOKEN)? < 10_000.0);
    assert_eq!(status(&mut session, "summaries")?.0, "3 stored, 1 missing or stale");
    session.execute("ANALYZE invoice")?;
    assert_eq!(judged_rows(&mut session, BY_TOKEN)?, 30_000.0);

    // The summary itself remembers the use, as it must after a failover.
    std::fs::remove_dir_all(cluster.data_dir().join("rowcast"))?;
    session.execute("ANALYZE invoice")?;
    assert_eq!(judged_rows(&mut session, BY_TOKEN)?, 30_000.0);

    cluster.configure(&[("rowcast.usage_retention", "1s")])?;
    cluster.restart()?;
    let mut session = cluster.connect("postgres")?;
    session.execute("LOAD 'rowcast'; SELECT pg_sleep(1.1); ANALYZE invoice")?;
    assert!(judged_rows(&mut session, BY_TOKEN)? < 10_000.0);
    Ok(())
}

#[test]
fn a_raised_statistics_target_stands_for_a_use() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(&format!("{DOCUMENTS}; ALTER TABLE invoice ALTER token SET STATISTICS 101; ANALYZE invoice"))?;
    assert_eq!(judged_rows(&mut database, BY_TOKEN)?, 30_000.0);
    Ok(())
}

#[test]
fn a_link_gets_the_wide_column_that_a_join_filters_on() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE TABLE page AS SELECT g AS id, CASE WHEN g % 100 = 0 THEN 'top/' ELSE 'misc/' END || md5(g::text) AS path
           FROM generate_series(1, 50000) g;
         ALTER TABLE page ADD PRIMARY KEY (id);
         CREATE TABLE visit (page int REFERENCES page);
         INSERT INTO visit SELECT CASE WHEN g % 4 = 0 THEN 100 + g % 12 * 100 ELSE g END FROM generate_series(1, 50000) g;
         SET rowcast.sample_rows = 1000; SET rowcast.enable_dives = off; ANALYZE page, visit",
    )?;
    let query = "SELECT * FROM visit JOIN page ON id = page WHERE path LIKE 'top/%'";
    assert!(database.q_error(query)? > 5.0);
    database.execute("ANALYZE visit")?;
    assert!(database.q_error(query)? < 1.2);
    Ok(())
}

#[test]
fn a_build_writes_only_the_parts_that_differ() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(DOCUMENTS)?;
    assert_eq!(chunks_written(&mut database, "ANALYZE shipment")?, 1.0, "only the header is new");
    let whole = chunks_written(&mut database, "SELECT rowcast.forget('shipment'); ANALYZE shipment")?;
    assert!(whole > 50.0, "{whole}");

    // A connection that still has the older header reads the parts that were kept, and passes over those that were replaced.
    let mut other = database.connect()?;
    other.execute("BEGIN; SELECT FROM invoice WHERE is_urgent AND made > '2020-01-01' LIMIT 0")?;
    other.plan("SELECT * FROM invoice WHERE made > '2020-01-01'")?;
    database.execute("ALTER TABLE invoice ALTER token SET STATISTICS 101; ANALYZE invoice")?;
    assert!(other.q_error("SELECT * FROM invoice WHERE is_urgent AND made > '2020-01-01'")? < 1.1);
    assert_eq!(other.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn planning_reads_a_small_table_itself() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(&format!("CREATE TABLE few AS {ADDRESS_ROWS} LIMIT 1000"))?;
    assert_eq!(chunks_written(&mut database, "ANALYZE few")?, 1.0);
    assert_eq!(summary_field(&mut database, "few", "(state, sample_rows, columns, bytes)")?, "(usable,1000,3,0)");
    assert_eq!(database.estimate(&one_town("few"))?, 10.0);
    database.execute("UPDATE few SET town = 13, county = 1 WHERE id <= 10")?;
    assert_eq!(database.estimate(&one_town("few"))?, 20.0);

    // Reading them takes none of the plan-time samples that a query may have.
    let arms: Vec<String> = (0..20).map(|_| one_town("few")).collect();
    assert_eq!(database.estimate(&arms.join(" UNION ALL "))?, 400.0);
    database.execute("SELECT rowcast.analyze('few')")?;
    assert_eq!(summary_field(&mut database, "few", "bytes > 0")?, "t");
    Ok(())
}

#[test]
fn a_key_that_statements_join_on_is_not_displaced_by_a_wide_filter() -> Result<()> {
    let mut database = pg_test::Database::new()?;
    database.execute(
        "CREATE TABLE client AS SELECT md5(g::text)::uuid AS id, 'user' || g || '@' || md5((g % 50)::text) AS email
             FROM generate_series(1, 50000) g;
         CREATE TABLE sale AS SELECT md5((1 + 49999 * ((hashint4(g) & 65535) / 65535.0) ^ 4)::int::text)::uuid AS client
             FROM generate_series(1, 200000) g;
         ALTER TABLE client ADD PRIMARY KEY (id);
         ALTER TABLE sale ADD FOREIGN KEY (client) REFERENCES client;
         ANALYZE client, sale",
    )?;
    let idle = "SELECT * FROM client WHERE NOT EXISTS (SELECT FROM sale WHERE client = id)";
    database.prepare_summary_for("client", &[idle, "SELECT * FROM client WHERE email LIKE '%c4ca%'"])?;
    assert!(database.q_error(idle)? < 1.3);
    Ok(())
}
