//! Planning runs nothing that it should not, and raises no error that Postgres would not.

use anyhow::ensure;
use pg_test::{Result, literal};

use super::safety::ACCOUNTS;
use super::{check, database, each, top};

#[test]
fn planning_calls_no_volatile_or_procedural_function_and_no_subquery() -> Result<()> {
    let setup = "CREATE SEQUENCE calls;
        CREATE FUNCTION noisy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN nextval('calls'); END $$";
    let mut database = database(&[ACCOUNTS, setup])?;
    let filters = ["a < nextval('calls')", "a + nextval('calls') > 5", "noisy(a) = 1", "a = (SELECT nextval('calls'))"];
    each(filters, |filter| {
        top(&mut database, &format!("SELECT * FROM account WHERE {filter} AND secret = 1"))?;
        top(&mut database, &format!("SELECT FROM account JOIN (SELECT id FROM account) x USING (id) WHERE {filter}"))?;
        ensure!(!database.boolean("SELECT is_called FROM calls")?, "{filter} was run");
        Ok(())
    })
}

#[test]
fn errors_on_sampled_values_stay_silent_even_in_a_parallel_worker() -> Result<()> {
    let setup = "
        CREATE TABLE ratio AS SELECT g % 100 AS n, g % 10 AS d, CASE WHEN g % 10 = 0 THEN 'n/a' ELSE '7' END AS raw
          FROM generate_series(1, 2000) g;
        ANALYZE ratio;
        CREATE FUNCTION count_where(filter text) RETURNS bigint PARALLEL SAFE STABLE LANGUAGE plpgsql AS $$
          DECLARE found bigint; BEGIN EXECUTE 'SELECT count(*) FROM ratio WHERE ' || filter INTO found; RETURN found; END $$;
        SET max_parallel_workers_per_gather = 1;
        SELECT set_config(name, 'on', false) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
    ";
    let mut database = database(&[setup])?;
    database.take_notices();
    for filter in ["d <> 0 AND n / d < 5", "raw <> 'n/a' AND raw::int = 7"] {
        let in_worker = format!("SELECT count_where({})", literal(filter));
        assert!(database.plan(&in_worker)?.contains("Gather"));
        assert_eq!(database.number(&in_worker)?, database.actual(&format!("SELECT FROM ratio WHERE {filter}"))?);
    }
    database.plan("SELECT FROM ratio WHERE n / d < 5 OR raw::int = 7")?;
    assert_eq!(database.take_notices(), [""; 0]);
    check(&mut database, 1.2, "SELECT FROM ratio WHERE", &["d <> 0 AND n / d < 5"])
}

#[test]
fn planning_takes_no_transaction_id() -> Result<()> {
    let database = database(&[ACCOUNTS, "CREATE TABLE fresh AS TABLE account"])?;
    let mut session = database.connect()?;
    session.execute("BEGIN")?;
    for (source, method) in [
        ("account WHERE a <> 0 AND secret / a = 1", "sample"),
        ("account WHERE id = 9999", "index"),
        ("fresh WHERE a = 1", "sample"),
        ("account x JOIN account y USING (a) WHERE x.secret = 1", "index"),
        ("fresh x JOIN fresh y USING (a) WHERE x.secret = 1", "sample"),
    ] {
        assert_eq!(top(&mut session, &format!("SELECT FROM {source}"))?.method, method, "{source}");
        assert!(session.boolean("SELECT pg_current_xact_id_if_assigned() IS NULL")?, "{source}");
    }
    Ok(())
}

#[test]
fn a_join_clause_is_not_computed_where_postgres_would_not() -> Result<()> {
    let setup =
        "CREATE FUNCTION noisy() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN 1; END $$;
        DROP INDEX account_id_idx;
        SET app.most = ''";
    let mut database = database(&[ACCOUNTS, setup])?;
    let join = "SELECT FROM account x JOIN account y ON x.id = y.id WHERE";
    database.take_notices();
    database.plan(&format!("{join} x.id + y.id > noisy()"))?;
    assert_eq!(database.take_notices(), [""; 0]);
    let guarded = format!("{join} x.a >= 0 AND (x.id = y.id + 0 OR x.id + y.id > current_setting('app.most')::int)");
    assert_eq!(database.digest(&guarded)?, database.stock(|session| session.digest(&guarded))?);
    Ok(())
}

#[test]
fn an_operator_that_can_fail_sees_no_value_of_a_subquery() -> Result<()> {
    let setup =
        "CREATE FUNCTION divides(int, int) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 10 / $1 > $2; END';
        CREATE OPERATOR ## (FUNCTION = divides, LEFTARG = int, RIGHTARG = int, RESTRICT = eqsel)";
    let mut database = database(&[setup])?;
    assert_eq!(database.actual("SELECT FROM (VALUES (0), (1), (2)) v (z) WHERE z <> 0 AND z ## 1")?, 2.0);
    Ok(())
}

#[test]
fn a_slow_function_runs_only_behind_the_other_filters() -> Result<()> {
    let setup = "CREATE TABLE job AS SELECT g % 50 AS kind, CASE WHEN g % 50 = 0 THEN 5 ELSE 30000 + g END AS n
          FROM generate_series(1, 2000) g;
        SET rowcast.sample_rows = 500;
        ANALYZE job";
    let mut database = database(&[setup])?;
    // The other rows would take hours.
    database.execute("SET statement_timeout = '60s'")?;
    let filter = "j.kind = 0 AND factorial(j.n) > 100";
    assert_eq!(top(&mut database, &format!("SELECT FROM job j WHERE {filter}"))?.method, "sample");
    top(&mut database, &format!("SELECT factorial(j.n) FROM job j JOIN job k USING (kind) WHERE {filter} GROUP BY 1"))
        .map(drop)
}
