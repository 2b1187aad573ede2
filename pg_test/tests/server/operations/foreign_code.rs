//! Which code runs at plan time and in builds, as whom, and how often.

use anyhow::ensure;
use pg_test::{Database, Result};

use super::*;

#[test]
fn a_link_runs_no_code_of_the_other_tables_owner() -> Result<()> {
    let mut database = Database::new()?;
    // At one row a page, the table is too large to be scanned, so the link looks for an index.
    database.execute(
        "CREATE TABLE own AS SELECT generate_series(1, 100) AS k;
         CREATE FUNCTION planted() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 0; END';
         CREATE UNLOGGED TABLE theirs WITH (fillfactor = 10) AS
           SELECT g AS k, ''::char(500) AS padding FROM generate_series(1, 33000) g;
         CREATE INDEX ON theirs (k) WHERE k > planted();
         CREATE INDEX ON theirs (k, (k + planted()));
         CREATE OR REPLACE FUNCTION planted() RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE WARNING 'planted code ran'; RETURN 0; END $$;
         EXPLAIN SELECT FROM own JOIN theirs USING (k)",
    )?;
    let mut builder = database.connect()?;
    builder.execute("ANALYZE own")?;
    assert_eq!(builder.take_notices(), [""; 0]);
    assert_eq!(summary_field(&mut builder, "own", "join_edges")?, "1");
    database.execute("DROP TABLE theirs")
}

#[test]
fn procedural_comparators_and_hashes_never_run() -> Result<()> {
    let mut database = Database::new()?;
    let noisy = "IMMUTABLE STRICT LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'ran'; RETURN";
    database.execute(&format!(
        "CREATE FUNCTION compare(json, json) RETURNS int {noisy} 0; END $$;
         CREATE FUNCTION equal(json, json) RETURNS boolean {noisy} true; END $$;
         CREATE FUNCTION hash(json) RETURNS int {noisy} 0; END $$;
         CREATE FUNCTION long_hash(json, bigint) RETURNS bigint {noisy} 0; END $$;
         CREATE OPERATOR = (LEFTARG = json, RIGHTARG = json, FUNCTION = equal, COMMUTATOR = =, HASHES);
         CREATE OPERATOR CLASS sorted DEFAULT FOR TYPE json USING btree AS OPERATOR 3 =, FUNCTION 1 compare(json, json);
         CREATE OPERATOR CLASS hashed DEFAULT FOR TYPE json USING hash
           AS OPERATOR 1 =, FUNCTION 1 hash(json), FUNCTION 2 long_hash(json, bigint);
         CREATE TABLE stored AS SELECT to_json(g) AS one, ARRAY[to_json(g)] AS many FROM generate_series(1, 50) g;
         CREATE TABLE fresh AS TABLE stored"
    ))?;
    database.take_notices();
    assert_eq!(database.number("SELECT rowcast.analyze('stored')")?, 1.0);
    for table in ["stored", "fresh"] {
        for ending in [
            "WHERE one = '1' OR one = '2'",
            "WHERE many = '{1}' OR many @> '{2}'",
            "WHERE array_position(many, one) = 1 AND greatest(one, '1') IS NULL",
            "JOIN stored other USING (one)",
        ] {
            database.plan(&format!("SELECT FROM {table} {ending}"))?;
            ensure!(database.take_notices().is_empty(), "{table} {ending}");
        }
    }
    Ok(())
}

#[test]
fn a_comparison_that_fails_does_not_fail_the_query() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE FUNCTION divide(cid, cid) RETURNS int IMMUTABLE LANGUAGE internal AS 'int4div';
         CREATE OPERATOR CLASS dividing DEFAULT FOR TYPE cid USING btree AS OPERATOR 3 =, FUNCTION 1 divide(cid, cid);
         CREATE TABLE t AS SELECT (g % 10)::text::xid AS x, (g % 10)::text::cid AS c FROM generate_series(1, 200) g",
    )?;
    for filter in ["ARRAY[ROW(x)] IN (ARRAY[ROW('1'::xid)], ARRAY[ROW('2'::xid)])", "c = '0' OR c = '1' OR c = '0'"] {
        assert_eq!(database.actual(&format!("SELECT FROM t WHERE {filter}"))?, 40.0, "{filter}");
    }
    Ok(())
}

/// How often planning calls a C function, which `track_functions` counts.
fn calls_while_planning(session: &mut Session, function: &str, query: &str) -> Result<f64> {
    let calls = format!("SELECT coalesce(pg_stat_get_xact_function_calls('{function}'::regprocedure), 0)");
    session.execute("BEGIN; SET LOCAL track_functions = 'all'")?;
    let before = session.number(&calls)?;
    session.plan(query)?;
    let after = session.number(&calls)?;
    session.execute("COMMIT")?;
    Ok(after - before)
}

#[test]
#[cfg_attr(lacks = "pgcrypto", ignore = "needs pgcrypto")]
fn planning_a_login_hashes_no_password() -> Result<()> {
    let mut database = Database::new()?;
    database.execute(
        "CREATE EXTENSION pgcrypto;
         CREATE TABLE account AS SELECT g AS id, 'u' || g AS login, gen_salt('md5') AS hash FROM generate_series(1, 500) g;
         CREATE TABLE email AS SELECT login AS address, id AS account, hash AS old_hash FROM account;
         ANALYZE account, email",
    )?;
    for query in [
        "SELECT FROM account WHERE hash = crypt('pw', hash)",
        "SELECT FROM account WHERE login = 'u7' AND hash = crypt('pw', hash)",
        "SELECT FROM account JOIN email ON account = id WHERE address = 'u7' AND hash = crypt('pw', hash)",
        "SELECT FROM account JOIN email ON account = id WHERE hash = crypt('pw', old_hash)",
        "SELECT FROM account WHERE id > 1 GROUP BY crypt('pw', hash)",
    ] {
        assert_eq!(calls_while_planning(&mut database, "crypt(text, text)", query)?, 0.0, "{query}");
    }
    let cheap = "SELECT FROM account WHERE digest(login, 'md5') < '\\x10'";
    assert!(calls_while_planning(&mut database, "digest(text, text)", cheap)? > 0.0);
    Ok(())
}

#[test]
fn a_built_in_function_runs_only_with_arguments_that_keep_it_cheap() -> Result<()> {
    let mut database = Database::new()?;
    database.execute("CREATE TABLE t AS SELECT g AS n, g::text AS s, to_jsonb(g::text) AS j FROM generate_series(1, 40) g; ANALYZE t")?;
    let cheap_and_not = [
        ["length(repeat(s, 3)) = 3", "length(repeat(s, n)) = 3"],
        ["lpad(s, 8, '0') < '1'", "lpad(s, n, '0') < '1'"],
        ["n::numeric ^ 2 < 9", "2::numeric ^ n < 9"],
        ["sqrt(n * 1e100) < 9", "sqrt(n * 1e100000) < 9"],
        ["ln(n::float8) < 1", "ln(round(n, 900)) < 1"],
        ["length(repeat(repeat(s, 8), 8)) < 99", "length(repeat(repeat(s, 64), 64)) < 9999"],
        ["replace(replace(s, '1', ''), '2', 'two') = ''", "replace(replace(s, '1', s), '2', s) = ''"],
        [r#"j @? '$ ? (@ like_regex "1+")'"#, r#"j @? '$ ? (@ like_regex "(1)\\1")'"#],
        ["exp(n::float8) < 9", "exp(n::numeric) < 9"],
        ["format('%3s', s) < '2'", "format('%*s', n, s) < '2'"],
        ["s ~ '^(1|2)+$'", r"s ~ '^(1|2)\1$'"],
        ["substring(s, n) = ''", "substring('12' FROM s) = '1'"],
        ["s::char(9) < '2'", "s::char(999999) < '2'"],
        ["strpos('123', s) > 0", "strpos(repeat('123', 99999), s) > 0"],
    ];
    for [cheap, costly] in cheap_and_not {
        let mut is_run =
            |filter| method(&mut database, &format!("SELECT FROM t WHERE {filter}")).map(|used| used == "sample");
        ensure!(is_run(cheap)? && !is_run(costly)?, "{cheap} should run on the sample, and {costly} should not");
    }
    Ok(())
}

#[test]
fn an_expression_that_turns_out_to_need_much_memory_is_given_up() -> Result<()> {
    let mut database = Database::new()?;
    database.execute("CREATE TABLE t AS SELECT repeat('x', 950 + g) AS s FROM generate_series(1, 40) g; ANALYZE t")?;
    let before = database.backend_peak_memory_kb()?;
    // The first needs 2 MB for each row, which shows only when it runs. The second would need 500 MB.
    for value in ["upper(repeat(repeat(s, 64), 16))", "repeat(repeat(repeat(repeat(s, 64), 64), 64), 2)"] {
        let query = format!("SELECT FROM t WHERE length({value}) > 5");
        assert_eq!(database.estimate(&query)?, database.stock_estimate(&query)?);
    }
    let growth = database.backend_peak_memory_kb()? - before;
    assert!(growth < 30_000.0, "{growth} kB");
    Ok(())
}

#[test]
fn notices_about_sampled_values_stay_silent() -> Result<()> {
    let mut database = Database::new()?;
    database.execute("CREATE TABLE t AS SELECT 'the' AS word FROM generate_series(1, 9); ANALYZE t")?;
    database.take_notices();
    assert_eq!(database.estimate("SELECT FROM t WHERE numnode(plainto_tsquery('english', word)) = 0")?, 9.0);
    assert_eq!(database.take_notices(), [""; 0]);
    Ok(())
}

#[test]
fn an_error_on_a_sampled_value_is_caught_even_with_exit_on_error() -> Result<()> {
    let mut database = Database::new()?;
    create_summarized_addresses(&mut database, "address")?;
    database.execute("SET exit_on_error = on")?;
    assert_eq!(method(&mut database, "SELECT FROM address WHERE town / county > 10")?, "sample");
    assert_eq!(database.text("SHOW exit_on_error")?, "on");
    Ok(())
}
