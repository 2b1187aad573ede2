//! When summaries are built, what they hold, and when they stop counting.

use anyhow::ensure;
use pg_test::{Result, Session};

use super::{check, check_reasoning, database, each, top};

pub const ROWS: &str = "SELECT g % 10 AS a, g % 10 AS b FROM generate_series(1, 2000) g";
const CORRELATED: &str = "WHERE a = 1 AND b = 1";

pub fn summarized(session: &mut Session) -> Result<String> {
    let names = "SELECT table_name::text FROM rowcast.summaries WHERE state = 'usable' ORDER BY 1";
    Ok(session.column(names)?.join(" "))
}

pub fn check_stored_sample(session: &mut Session, table: &str) -> Result<()> {
    let query = format!("SELECT * FROM {table} {CORRELATED}");
    check(session, 1.1, &query, &[""])?;
    check_reasoning(session, &query, "sample", "the sample, taken")
}

#[test]
fn every_form_of_analyze_builds_summaries() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE one AS {ROWS}; CREATE TABLE two AS {ROWS}")])?;
    let cases = [
        ("ANALYZE one", "one"),
        ("ANALYZE one, two", "one two"),
        ("ANALYZE one, one", "one"),
        ("ANALYZE one (a, b)", "one"),
        ("ANALYZE (VERBOSE, SKIP_LOCKED) one", "one"),
        ("ANALYZE", "one two"),
        ("VACUUM ANALYZE one", "one"),
        ("VACUUM (FULL, ANALYZE) one, two", "one two"),
        ("BEGIN; ANALYZE one, two; COMMIT", "one two"),
        ("DO $$ BEGIN ANALYZE one; END $$", "one"),
        ("SELECT rowcast.analyze('one')", "one"),
        ("SELECT rowcast.analyze()", "one two"),
        ("VACUUM one", ""),
        ("VACUUM (ANALYZE false) one", ""),
        ("BEGIN; ANALYZE one; ROLLBACK", ""),
        ("BEGIN; SAVEPOINT s; ANALYZE one; ROLLBACK TO s; COMMIT", ""),
    ];
    each(cases, |(command, expected)| {
        database.execute("SELECT rowcast.forget()")?;
        database.execute(command)?;
        let found = summarized(&mut database)?;
        ensure!(found == expected, "{command} summarized \"{found}\"");
        if expected.is_empty() { Ok(()) } else { check_stored_sample(&mut database, "one") }
    })
}

#[test]
fn every_kind_of_table_gets_a_summary() -> Result<()> {
    let mut database = database(&[&format!(
        "CREATE TEMPORARY TABLE fleeting AS {ROWS};
         CREATE UNLOGGED TABLE unlogged AS {ROWS};
         CREATE MATERIALIZED VIEW materialized AS {ROWS};
         CREATE TABLE parent (a int, b int) PARTITION BY RANGE (a);
         CREATE TABLE low PARTITION OF parent FOR VALUES FROM (0) TO (5);
         CREATE TABLE high (b int, a int);
         ALTER TABLE parent ATTACH PARTITION high DEFAULT;
         INSERT INTO parent {ROWS};
         ANALYZE fleeting, unlogged, materialized, parent"
    )])?;
    assert_eq!(summarized(&mut database)?, "fleeting high low materialized parent unlogged");
    let tables = ["fleeting", "unlogged", "materialized", "parent", "low"];
    each(tables, |table| check_stored_sample(&mut database, table))?;
    check(&mut database, 1.1, "SELECT * FROM parent WHERE", &["a + b = 14", "a = b"])
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn a_foreign_table_is_sampled_through_its_wrapper() -> Result<()> {
    let mut database = database(&["CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw"])?;
    let file = database.cluster().directory().join(format!("{}.rows", database.name()));
    database.execute(&format!(
        "COPY ({ROWS}) TO '{0}'; CREATE FOREIGN TABLE outside (a int, b int) SERVER files OPTIONS (filename '{0}')",
        file.display()
    ))?;
    database.execute("ANALYZE outside")?;
    check_stored_sample(&mut database, "outside")
}

#[test]
fn the_view_describes_a_summary_until_it_is_forgotten() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}; SET rowcast.sample_rows = 500; ANALYZE t")])?;
    let columns = "table_name, table_rows, sample_rows, columns, bytes > 0, age BETWEEN '0' AND '1 hour'";
    assert_eq!(
        database.rows(&format!("SELECT {columns} FROM rowcast.summaries"))?,
        [["t", "2000", "500", "2", "t", "t"]]
    );
    let (mut other, query) = (database.connect()?, format!("SELECT * FROM t {CORRELATED}"));
    assert!(other.estimate(&query)? > 100.0);
    assert_eq!(database.number("SELECT rowcast.forget('t')")?, 1.0);
    assert_eq!(database.number("SELECT rowcast.forget('t')")?, 0.0);
    assert_eq!(other.estimate(&query)?, other.stock_estimate(&query)?);
    check_reasoning(&mut other, &query, "statistics", "ANALYZE builds one")
}

#[test]
fn a_changed_table_is_never_read_through_its_old_summary() -> Result<()> {
    let mut database = database(&[])?;
    let mut other = database.connect()?;
    // After each change no row has a = b, which held for all before.
    let changes = [
        "TRUNCATE t; INSERT INTO t SELECT g % 10, g % 10 + 1 FROM generate_series(1, 2000) g",
        "DROP TABLE t; CREATE TABLE t AS SELECT g % 10 AS a, g % 10 + 1 AS b FROM generate_series(1, 2000) g",
        "ALTER TABLE t ALTER b TYPE int USING b + 1",
        "ALTER TABLE t ALTER b TYPE numeric USING b + 1",
        "ALTER TABLE t DROP b, ADD b int DEFAULT -1",
        "UPDATE t SET b = b + 1;\nVACUUM FULL t",
        "UPDATE t SET b = b + 1; CREATE INDEX by_a ON t (a); CLUSTER t USING by_a",
        "UPDATE t SET b = b + 1; ANALYZE t",
    ];
    each(changes, |change| {
        database.execute(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t AS {ROWS}; ANALYZE t"))?;
        let query = "SELECT * FROM t WHERE a = b";
        ensure!(other.estimate(query)? > 1900.0 && database.estimate(query)? > 1900.0);
        database.execute_script(change)?;
        let estimates = [database.estimate(query)?, other.estimate(query)?];
        ensure!(estimates.iter().all(|&rows| rows < 250.0), "{estimates:?} after {change}");
        Ok(())
    })?;
    database.execute("DROP TABLE t")?;
    assert_eq!(database.text("SELECT rowcast.summaries_json()")?, "[]");
    Ok(())
}

#[test]
fn a_type_change_without_a_rewrite_is_not_misread() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT g % 10 - 5 AS a FROM generate_series(1, 2000) g; ANALYZE t";
    let mut database = database(&[setup])?;
    assert_eq!(database.estimate("SELECT * FROM t WHERE a + 0 < 0")?, 1000.0);
    // The negative numbers now sort last.
    database.execute("ALTER TABLE t ALTER a TYPE oid")?;
    let explained = top(&mut database, "SELECT * FROM t WHERE a < 1")?;
    assert!(!explained.reasoning.contains("the sample, taken"), "{}", explained.reasoning);
    Ok(())
}

#[test]
fn rows_of_a_composite_type_are_not_stored() -> Result<()> {
    let setup = "CREATE TYPE pair AS (a int, b int); CREATE DOMAIN pairs AS pair[];
        CREATE TABLE t AS SELECT g, (g, g)::pair AS one, ARRAY[(g, g)::pair]::pairs AS many, ARRAY[g] AS numbers
          FROM generate_series(1, 100) g;
        ANALYZE t";
    assert_eq!(database(&[setup])?.number("SELECT columns FROM rowcast.summaries")?, 2.0);
    Ok(())
}

#[test]
fn a_rollback_brings_back_the_earlier_summary() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}; ANALYZE t")])?;
    for change in ["UPDATE t SET b = b + 1; ANALYZE t", "TRUNCATE t", "SELECT rowcast.forget('t')"] {
        database.execute(&format!("BEGIN; {change}"))?;
        assert!(database.estimate("SELECT * FROM t WHERE a = b")? < 250.0, "{change}");
        database.execute("ROLLBACK")?;
        assert!(database.estimate("SELECT * FROM t WHERE a = b")? > 1900.0, "{change}");
    }
    Ok(())
}

#[test]
fn a_damaged_summary_is_ignored() -> Result<()> {
    let mut database = database(&[&format!("CREATE TABLE t AS {ROWS}")])?;
    let query = format!("SELECT * FROM t {CORRELATED}");
    // The format version, the header's contents, and a column's.
    each([(1, 0, "format"), (1, 14, "checksum"), (2, 14, "")], |(part, byte, state)| {
        database.execute(&format!(
            "ANALYZE t;
             SELECT rowcast.import_summary('t', array_agg(
                 CASE WHEN n = {part} THEN set_byte(p, {byte}, get_byte(p, {byte}) # 8) ELSE p END ORDER BY n))
               FROM unnest(rowcast.export_summary('t')) WITH ORDINALITY AS parts (p, n)"
        ))?;
        ensure!(database.estimate(&query)? == database.stock_estimate(&query)?, "part {part} was used");
        ensure!(database.text("SELECT state FROM rowcast.summaries")?.contains(state), "no word of the {state}");
        Ok(())
    })
}

#[test]
fn wide_values_are_left_out_and_allowed_for() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT g % 4 AS kind,
          CASE g % 4 WHEN 0 THEN repeat(md5(g::text), 400) WHEN 1 THEN repeat(md5(g::text), 50) ELSE 'note ' || g % 4 END AS body
        FROM generate_series(1, 2000) g; ANALYZE t";
    let mut database = database(&[setup])?;
    assert!(database.number("SELECT bytes FROM rowcast.summaries")? < 20_000.0);
    check(&mut database, 1.1, "SELECT * FROM t WHERE", &["kind = 2 AND body = 'note 2'"])?;
    // Only values that were left out pass, so counting the stored ones alone would give nothing.
    assert!(database.estimate("SELECT * FROM t WHERE length(body) > 100")? > 100.0);
    assert!(database.estimate("SELECT * FROM t WHERE kind = 0 AND body IS NOT NULL")? > 450.0);
    Ok(())
}

#[test]
fn the_sample_of_a_sorted_table_is_uniform() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT g AS id, repeat('x', CASE WHEN g <= 10000 THEN 400 ELSE 1 END) AS padding
        FROM generate_series(1, 40000) g; SET rowcast.sample_rows = 2000; SET rowcast.enable_models = off; ANALYZE t";
    let tenths = ["= 0", "= 2", "= 5", "= 9"];
    check(&mut *database(&[setup])?, 1.25, "SELECT * FROM t WHERE id / 4000", &tenths)
}

#[test]
fn the_cache_stays_within_its_size_over_many_tables() -> Result<()> {
    let for_each_table = |statement: &str| {
        format!("DO $$ BEGIN FOR n IN 1..1000 LOOP EXECUTE format('{statement}', n); COMMIT; END LOOP; END $$")
    };
    let mut database = database(&[
        &for_each_table("CREATE TABLE t%s AS SELECT g AS a, g AS b FROM generate_series(1, 50) g"),
        "SELECT rowcast.analyze()",
    ])?;
    let mut cached_kilobytes = |limit: &str| {
        database.execute(&format!("SET rowcast.cache_size = '{limit}'"))?;
        database.execute(&for_each_table("EXPLAIN SELECT * FROM t%s WHERE a = b"))?;
        assert_eq!(database.estimate("SELECT * FROM t1 WHERE a = b")?, 50.0);
        database.number("SELECT status::float8 / 1024 FROM rowcast.status() WHERE item = 'cache bytes'")
    };
    assert!(cached_kilobytes("16MB")? > 512.0);
    assert!(cached_kilobytes("256kB")? <= 256.0);
    Ok(())
}

#[test]
fn building_reads_a_bounded_number_of_pages() -> Result<()> {
    let setup = "CREATE TABLE t WITH (fillfactor = 10) AS SELECT g AS a FROM generate_series(1, 44000) g;
        SET rowcast.sample_rows = 100; BEGIN";
    let mut database = database(&[setup])?;
    let fetched = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass)";
    let before = database.number(fetched)?;
    assert_eq!(database.number("SELECT rowcast.analyze('t')")?, 1.0);
    let pages = database.number(fetched)? - before;
    assert!(database.number("SELECT pg_relation_size('t') / 8192")? >= 2000.0);
    assert!((1.0..=300.0).contains(&pages), "{pages}");
    Ok(())
}
