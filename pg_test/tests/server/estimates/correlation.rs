//! Correlated columns and expressions, estimated from the sample.

use anyhow::ensure;
use pg_test::{Result, q_error};

use super::{check, database, each};

#[test]
fn each_mode_combines_columns_in_its_own_way() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT n % 10 AS c1, n % 100 AS c2 FROM generate_series(1, 1000) n; ANALYZE t";
    let mut database = database(&[setup])?;
    let modes =
        [("independent", [1.0, 109.0]), ("full", [10.0, 100.0]), ("partial", [3.0, 105.0]), ("auto", [10.0, 100.0])];
    each(modes, |(mode, expected)| {
        database.execute(&format!("SET rowcast.correlation = {mode}"))?;
        let both = database.estimate("SELECT * FROM t WHERE c1 = 0 AND c2 = 10")?;
        let either = database.estimate("SELECT * FROM t WHERE c1 = 0 OR c2 = 10")?;
        ensure!([both, either] == expected, "{mode}: {both} and {either}, not {expected:?}");
        Ok(())
    })
}

#[test]
fn maximum_entropy_builds_on_pairs_and_not_on_the_whole() -> Result<()> {
    // Each pair of x, y and z is independent, yet any two decide the third. `copy` repeats x.
    let setup = "CREATE TABLE t AS SELECT x, y, (x + y) % 4 AS z, x AS copy
        FROM generate_series(0, 6399) g, mod(g, 4) x, mod(g / 4, 4) y; ANALYZE t";
    let mut database = database(&[setup])?;
    let cases = [
        ("maxent", "x = 1 AND y = 1 AND copy = 1", 400.0),
        ("maxent", "x = 1 AND y = 1 AND z = 2", 100.0),
        ("auto", "x = 1 AND y = 1 AND z = 2", 400.0),
    ];
    each(cases, |(mode, filter, rows)| {
        database.execute(&format!("SET rowcast.correlation = {mode}"))?;
        let estimate = database.estimate(&format!("SELECT * FROM t WHERE {filter}"))?;
        ensure!(q_error(estimate, rows) < 1.1, "{mode}: {filter}: {estimate} is not {rows}");
        Ok(())
    })
}

#[test]
fn any_expression_over_the_columns_is_estimated() -> Result<()> {
    let setup =
        "CREATE TABLE t AS SELECT g % 100 AS a, g % 100 + g % 7 AS b, nullif(g % 5, 0) AS n, 'Name' || g % 50 AS name,
          timestamptz '2020-01-01' + g * interval '1 hour' AS moment, jsonb_build_object('kind', g % 4) AS document,
          ARRAY[g % 3, g % 5] AS tags, int4range(g % 10, g % 10 + 3) AS span, point(g % 10, 0) AS place
        FROM generate_series(1, 8000) g; SET rowcast.sample_rows = 4000; SET rowcast.enable_models = off; ANALYZE t";
    let filters = [
        "a = b",
        "a < 10 AND b < 10",
        "a < 20 OR b < 20",
        "a::text = name OR a::numeric / 8 > 11",
        "extract(dow FROM moment) = 0",
        "moment::date < '2020-02-01'",
        "lower(name) IN ('name1', 'name2', 'name3')",
        "coalesce(n, 0) = 0",
        "a * 2 + b > 250",
        "a & 3 = 1",
        "CASE WHEN n IS NULL THEN a ELSE 0 END > 50",
        "document ->> 'kind' = '1'",
        "document @> '{\"kind\": 1}' AND a % 4 = 1",
        "tags[1] = tags[2]",
        "3 = ANY (tags) AND n = 3",
        "span @> a",
        "place <@ box '(0,-1),(2,1)'",
        "name LIKE '%1' AND n = 1",
        "name ~* '^n.*[05]$' AND n IS NULL",
        "NOT (a + n > 20)",
    ];
    // Evaluation stops at about 40 hits, which leaves a standard error of 16%.
    check(&mut *database(&[setup])?, 1.5, "SELECT * FROM t WHERE", &filters)
}

#[test]
fn few_hits_give_a_sane_figure_and_one_column_gets_no_worse() -> Result<()> {
    let setup = "CREATE TABLE t AS SELECT g % 1000 AS a, g % 1000 AS b, g % 50 AS c FROM generate_series(1, 20000) g;
        SET rowcast.sample_rows = 300; SET rowcast.enable_models = off; ANALYZE t";
    let mut database = database(&[setup])?;
    each((0..1000).step_by(53), |value| {
        for filter in [format!("a = {value}"), format!("a < {value} + 20"), format!("c = {value} % 50")] {
            let query = format!("SELECT * FROM t WHERE {filter}");
            let (ours, stock) = (database.q_error(&query)?, database.stock(|session| session.q_error(&query))?);
            ensure!(ours <= stock * 1.25, "{filter} is off by {ours}, and stock by {stock}");
        }
        let both = database.estimate(&format!("SELECT * FROM t WHERE a = {value} AND b = {value}"))?;
        ensure!(both <= 25.0, "{both} rows for {value}, which has 20 in each column");
        Ok(())
    })
}

#[test]
fn maximum_entropy_combines_declared_pairs_as_in_the_paper() -> Result<()> {
    // Markl et al., VLDB 2005: s1 = 0.1, s2 = 0.2, s3 = 0.25, s12 = 0.05 and s13 = 0.03 give s123 = 0.015.
    let setup = "CREATE TABLE t AS SELECT int4(g < 1000) AS a, int4(g BETWEEN 500 AND 2499) AS b,
          int4(g < 300 OR g >= 7800) AS c FROM generate_series(0, 9999) g;
        CREATE STATISTICS ab (mcv) ON a, b FROM t; CREATE STATISTICS ac (mcv) ON a, c FROM t;
        SET rowcast.enable_samples = off; SET rowcast.correlation = maxent; ANALYZE t";
    assert_eq!(database(&[setup])?.estimate("SELECT * FROM t WHERE a = 1 AND b = 1 AND c = 1")?, 150.0);
    Ok(())
}
