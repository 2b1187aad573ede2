//! Objects that are gone, or were never there, by the time that rowcast opens them.

use anyhow::ensure;
use pg_test::{Database, Result};

use super::*;

#[test]
fn analyze_passes_over_a_table_that_was_dropped_meanwhile() -> Result<()> {
    let mut database = Database::new()?;
    create_addresses(&mut database, "kept")?;
    create_addresses(&mut database, "doomed")?;
    let mut other = database.connect()?;
    other.execute("BEGIN; LOCK kept IN SHARE MODE")?;
    let error = while_waiting(&mut database, "ANALYZE kept, doomed", &mut other, "DROP TABLE doomed; COMMIT")?;
    assert!(error.is_none(), "{error:?}");
    assert!(has_summary(&mut database, "kept")?);
    Ok(())
}

#[test]
fn a_function_that_waits_for_a_table_that_is_then_dropped_says_so() -> Result<()> {
    let mut database = Database::new()?;
    let mut other = database.connect()?;
    for function in ["analyze", "forget", "exclude"] {
        other.execute_script("CREATE TABLE doomed (id int);\nBEGIN; LOCK doomed")?;
        let call = format!("SELECT rowcast.{function}('doomed')");
        let error = while_waiting(&mut database, &call, &mut other, "DROP TABLE doomed; COMMIT")?;
        assert_eq!(error.map(|error| error.sqlstate).as_deref(), Some("42P01"), "{function}");
    }
    Ok(())
}

#[test]
fn every_function_takes_any_oid() -> Result<()> {
    let mut database = Database::new()?;
    let mut other = database.connect()?;
    other.execute("CREATE TEMPORARY TABLE theirs AS SELECT 1 AS id")?;
    database.execute(
        "CREATE TABLE plain (id serial PRIMARY KEY, body text); CREATE VIEW seen AS TABLE plain; CREATE TYPE pair AS (id int);
         CREATE MATERIALIZED VIEW unfilled AS TABLE plain WITH NO DATA;
         CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY LIST (id)",
    )?;
    // One relation of each kind, the storage and a catalog, other kinds of object, and OIDs that name nothing.
    let oids = database.column(
        "SELECT oid FROM pg_class WHERE oid >= 16384 OR relname IN ('pg_class', 'pg_authid', 'pg_locks')
         UNION ALL VALUES ('pair'::regtype::oid), ('rowcast.forget'::regproc), (0), (1), (999999), (4294967295)",
    )?;
    let calls =
        ["analyze($)", "forget($)", "export_summary($)", "import_summary($, '{x}')", "exclude($)", "exclude($, 'id')"];
    for (oid, call) in oids.iter().flat_map(|oid| calls.map(|call| (oid, call))) {
        let statement = format!("SELECT rowcast.{}", call.replace('$', &format!("{oid}::oid::regclass")));
        let error = database.attempt(&format!("BEGIN; {statement}"))?;
        database.execute("ROLLBACK")?;
        let is_clear = error.as_ref().is_none_or(|error| ["42P01", "42809", "42703"].contains(&&*error.sqlstate));
        ensure!(is_clear, "{statement}: {error:?}");
    }
    assert_eq!(database.error("SELECT rowcast.analyze(999999)")?.sqlstate, "42P01");
    Ok(())
}

#[test]
fn commands_that_borrow_the_planner_may_run_while_a_query_is_planned() -> Result<()> {
    let mut database = Database::new()?;
    create_summarized_addresses(&mut database, "address")?;
    database.execute(
        "CREATE FUNCTION build() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
           CREATE TEMPORARY TABLE scratch AS SELECT generate_series(1, 100) AS k;
           CREATE UNIQUE INDEX by_k ON scratch (k); CREATE INDEX ON scratch ((k + 1));
           CLUSTER scratch USING by_k; REINDEX TABLE scratch; ANALYZE scratch; DROP TABLE scratch;
           RETURN 13;
         END $$;
         CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN build(); END'",
    )?;
    let query = "SELECT * FROM address WHERE town = folded() AND county = 1";
    assert!(database.q_error(query)? < 1.5);
    assert_eq!(method(&mut database, query)?, "sample");
    database.execute("DROP EXTENSION rowcast")?;
    assert_eq!(database.actual(query)?, 50.0);
    Ok(())
}
