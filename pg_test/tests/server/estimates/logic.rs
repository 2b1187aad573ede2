//! Predicates that repeat, overlap or contradict each other, estimated from `pg_statistic` alone.

use anyhow::ensure;
use pg_test::{Database, Result, q_error};

use super::{STATISTICS_ONLY, check, check_reasoning, database, each, top};

/// The columns are independent, and `n`, `flag` and `word` have NULLs.
const GRID: &str = "
    CREATE TABLE grid AS SELECT g % 20 AS a, g / 20 % 5 AS b, nullif(g / 100 % 4, 0) AS n,
        (ARRAY[true, false, false, NULL])[1 + g / 400 % 4] AS flag,
        (ARRAY['apple', 'apricot', 'banana', 'cherry', NULL])[1 + g / 1600] COLLATE \"C\" AS word
      FROM generate_series(0, 7999) g;
    ANALYZE grid;
";
const FROM_GRID: &str = "SELECT * FROM grid WHERE";

#[test]
fn every_form_of_predicate_is_merged() -> Result<()> {
    let filters = [
        "a = 3 AND a <= 3",
        "a <> 3 AND a IN (3, 4)",
        "a NOT IN (1, 2) AND a < 4",
        "a = ANY ('{1,2,3}') AND a = ANY (ARRAY[2, 3, 4])",
        "a <> ALL ('{1,2}') AND a BETWEEN 1 AND 4",
        "a < ANY ('{2,5}') AND a < 8",
        "a > ALL ('{2,15}') AND a > 10",
        "5 > a AND 2 <= a AND 3 <> a",
        "a NOT BETWEEN 2 AND 17 AND a < 5",
        "a BETWEEN SYMMETRIC 6 AND 2 AND a < 5",
        "NOT (a < 15 OR a = 17) AND a > 10",
        "a < 10 OR a < 8 OR a IN (1, 2)",
        "n IS NULL AND (n IS NULL OR n = 1)",
        "n IS NOT NULL AND n > 1",
        "n IS DISTINCT FROM 1 AND n < 3",
        "n IS DISTINCT FROM 1 AND n IS DISTINCT FROM 2",
        "n IS NOT DISTINCT FROM 2 AND n >= 2",
        "n IN (1, NULL) AND n < 3",
        "n NOT IN (1, NULL) OR a = 1 AND a < 2",
        "NOT (n = 1 OR n = 2) AND n > 1",
        "(n = 1) IS NOT TRUE AND (n = 2) IS NOT TRUE",
        "(n > 1) IS UNKNOWN AND n IS NULL",
        "(n > 1) IS FALSE AND n = 1",
        "flag AND flag IS TRUE",
        "NOT flag AND flag IS NOT TRUE",
        "flag IS NOT FALSE AND flag IS NOT UNKNOWN",
        "flag IS UNKNOWN AND flag IS NULL",
        "(a, b) < (1, 2)",
        "(a, b) >= (18, 3) AND a >= 18",
        "(a, n) > (18, 2) AND a > 10",
        "word LIKE 'ap%' AND word LIKE 'app%'",
        "word LIKE 'ap%' AND word < 'b'",
        "word NOT LIKE 'ap%' AND word < 'c'",
        "a <@ int4range(2, 8) AND a IN (1, 2, 3)",
        "'(2,8]'::int4range @> a AND a IN (2, 3, 8)",
        "a <@ '(,4)'::int4range AND a IN (3, 4)",
        "(a < 10 AND b = 1) OR (a < 10 AND n = 1) OR (a < 5 AND b = 1)",
    ];
    check(&mut *database(&[STATISTICS_ONLY, GRID])?, 1.05, FROM_GRID, &filters)
}

#[test]
fn a_repeated_clause_that_is_not_understood_counts_once() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY, GRID])?;
    let once = database.stock_estimate("SELECT * FROM grid WHERE a + b > 7")?;
    for filter in ["a + b > 7 AND a + b > 7", "a + b > 7 AND (a + b > 7 OR n = 1)"] {
        assert!(q_error(database.estimate(&format!("{FROM_GRID} {filter}"))?, once) < 1.02, "{filter}");
    }
    Ok(())
}

#[test]
fn every_ordered_type_is_merged() -> Result<()> {
    let setup = "
        CREATE TYPE size AS ENUM ('small', 'medium', 'large', 'huge');
        CREATE DOMAIN grade AS int CHECK (VALUE >= 0);
        CREATE TABLE typed AS SELECT k::int2 AS small, k::int8 AS big, (k / 4.0)::numeric AS exact,
            CASE WHEN k > 7 THEN 'NaN' ELSE k::float8 END AS double, k::float4 AS single, letter AS plain,
            letter COLLATE \"POSIX\" AS posix, letter::varchar(5) AS varying, letter::char(4) AS padded,
            lpad(k::text, 32, '0')::uuid AS id, (enum_range(NULL::size))[1 + k % 4] AS size,
            k::grade AS grade, date '2020-01-01' + k AS day, timestamp '2020-01-01' + k * interval '1 day' AS moment,
            now() - (k + 0.5) * interval '1 day' AS recent, k * interval '1 hour' AS span, ARRAY[k] AS list,
            ('10.0.0.' || k)::inet AS address, letter::bytea AS bytes
          FROM generate_series(0, 1999) g, mod(g, 10) k, chr(CASE WHEN k % 2 = 0 THEN 97 ELSE 65 END + k) letter;
        ANALYZE typed;
    ";
    let filters = [
        "small < 5::int8 AND small IN (1::int2, 2::int2) AND small < 5000000000",
        "big IN (1, 2) AND big < 4::int2",
        "exact IN (0.5, 0.50, 0.75) AND exact < 1",
        "double > 6 AND double = 'NaN'",
        "double > 'Infinity' AND double <> 5 AND double <> 6",
        "single < 3::float8 AND single IN (1::float4, 2::float4)",
        "plain > 'a' AND plain IN ('c', 'B')",
        "posix < 'a' AND posix IN ('D', 'B')",
        "varying IN ('a', 'c') AND varying >= 'c'::text",
        "padded IN ('a  ', 'c') AND padded <= 'a' AND padded >= 'H'",
        "id < '00000000000000000000000000000003' AND id <> '00000000000000000000000000000001'",
        "size > 'medium' AND size IN ('large', 'huge')",
        "grade < 5 AND grade IN (1, 2, 7)",
        "day < timestamp '2020-01-03 12:00' AND day IN ('2020-01-03', '2020-01-04')",
        "moment <= date '2020-01-03' AND moment <> timestamp '2020-01-02'",
        "day < timestamptz '2020-01-03 12:00+00' AND day <> date '2020-01-02'",
        "recent > now() - interval '3 days' AND (recent > now() - interval '1 day' OR recent IS NULL)",
        "span IN ('60 minutes', '1 hour', '2 hours') AND span < '3 hours'",
        "list < '{3}' AND list <> '{1}'",
        "address < '10.0.0.3' AND address <> '10.0.0.1'",
        "bytes IN ('a', 'c') AND bytes >= 'a'",
    ];
    check(&mut *database(&[STATISTICS_ONLY, setup])?, 1.05, "SELECT * FROM typed WHERE", &filters)
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn the_type_of_another_extension_is_merged() -> Result<()> {
    let setup = "CREATE EXTENSION citext;
        CREATE TABLE typed AS SELECT substr('aBcDeFgHiJ', 1 + g % 10, 1)::citext AS letter FROM generate_series(0, 1999) g;
        ANALYZE typed";
    let filter = "letter IN ('A', 'b', 'E') AND letter < 'C'";
    check(&mut *database(&[STATISTICS_ONLY, setup])?, 1.05, "SELECT * FROM typed WHERE", &[filter])
}

#[test]
#[cfg_attr(lacks = "icu", ignore = "needs ICU")]
fn each_collation_is_an_order_of_its_own() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY])?;
    database.execute("CREATE COLLATION english (provider = icu, locale = 'en')")?;
    database.execute(
        "CREATE TABLE words AS SELECT (ARRAY['a', 'B', 'c', 'D'])[1 + g % 4] COLLATE english AS word
           FROM generate_series(1, 1000) g; ANALYZE words",
    )?;
    check(&mut database, 1.05, "SELECT * FROM words WHERE", &["word < 'c' AND word IN ('B', 'D', 'a')"])?;
    assert!(database.estimate("SELECT * FROM words WHERE word > 'a' AND word < 'a' COLLATE \"C\"")? > 100.0);

    database.execute("CREATE INDEX ON words (word COLLATE \"C\"); RESET rowcast.enable_dives")?;
    assert_eq!(top(&mut database, "SELECT * FROM words WHERE word < 'c' COLLATE \"C\"")?.method, "index");
    assert_eq!(top(&mut database, "SELECT * FROM words WHERE word < 'c'")?.method, "statistics");
    Ok(())
}

#[test]
fn expressions_with_statistics_count_as_columns() -> Result<()> {
    let setup = "CREATE INDEX ON grid ((a / 2));\nCREATE STATISTICS tripled ON (b * 3) FROM grid;\nANALYZE grid";
    let filters = ["a / 2 < 3 AND a / 2 IN (1, 2, 7)", "b * 3 <= 3 AND b * 3 <> 0"];
    check(&mut *database(&[STATISTICS_ONLY, GRID, setup])?, 1.05, FROM_GRID, &filters)
}

#[test]
fn declared_statistics_are_never_made_worse() -> Result<()> {
    each(["mcv", "dependencies"], |kind| {
        let mut database = database(&[STATISTICS_ONLY])?;
        database.execute(&format!(
            "CREATE TABLE pair AS SELECT g % 10 AS a, g % 50 AS b FROM generate_series(1, 5000) g;
             CREATE STATISTICS declared ({kind}) ON a, b FROM pair; ANALYZE pair"
        ))?;
        let filters = [
            "a = 1 AND b = 11",
            "a IN (1, 2) AND b IN (11, 12)",
            "a < 3 AND b < 3",
            "a = 1 OR b = 11",
            "a = 1 AND b = 11 AND b > 5 AND a < 4",
            "(a = 1 AND b = 11) OR (a = 2 AND b = 12)",
        ];
        each(filters, |filter| {
            let query = format!("SELECT * FROM pair WHERE {filter}");
            let (ours, stock) = (database.q_error(&query)?, database.stock(|session| session.q_error(&query))?);
            ensure!(ours <= stock * 1.01, "{kind}: {filter} is off by {ours}, and stock by {stock}");
            Ok(())
        })
    })
}

#[test]
fn generic_plans_use_distinct_counts() -> Result<()> {
    let mut database = database(&[GRID, "SET plan_cache_mode = force_generic_plan"])?;
    let cases = [
        ("a = $1 AND a >= $2 AND a IN ($1, $3)", 400.0),
        ("a = $1 AND a < 10", 400.0),
        ("a <> $1 AND a <> $1", 7600.0),
        ("a IN ($1, $2, $3) AND a IN ($3, $2, $1)", 1200.0),
        ("a > $1 AND a > $1", 8000.0 / 3.0),
        ("n = $1 AND n IS NOT NULL", 2000.0),
        // None of these is known to be a contradiction.
        ("a = $1 AND a <> $2", 400.0),
        ("a = $1 AND a IN ($2, $3)", 400.0),
        ("a = 5 AND a > $1", 400.0),
    ];
    each(cases, |(filter, rows)| {
        database.execute(&format!("DEALLOCATE ALL; PREPARE generic (int, int, int) AS {FROM_GRID} {filter}"))?;
        let estimate = database.estimate("EXECUTE generic (1, 2, 3)")?;
        ensure!(q_error(estimate, rows) < 1.06, "{filter}: {estimate} is not {rows}");
        Ok(())
    })
}

#[test]
fn a_column_without_a_histogram_is_taken_as_uniform() -> Result<()> {
    let setup = "
        CREATE TABLE bare AS SELECT g % 100 AS a FROM generate_series(1, 9000) g;
        ANALYZE bare;
        UPDATE pg_statistic SET stakind1 = 0, stakind2 = 0, stakind3 = 0 WHERE starelid = 'bare'::regclass;
    ";
    let mut database = database(&[STATISTICS_ONLY, setup])?;
    let cases = [
        ("a = 5 AND a < 9", 90.0),
        ("a <> 5 AND a <> 5", 8910.0),
        ("a IN (1, 2, 3, 3, 3)", 270.0),
        ("a < 50 AND a NOT IN (60, 70) AND (a < 60 OR a IS NULL)", 3000.0),
    ];
    each(cases, |(filter, rows)| {
        let estimate = database.estimate(&format!("SELECT * FROM bare WHERE {filter}"))?;
        ensure!(q_error(estimate, rows) < 1.05, "{filter}: {estimate} is not {rows}");
        Ok(())
    })
}

#[test]
fn a_contradiction_is_one_row_and_keeps_its_scan() -> Result<()> {
    let mut database = database(&[GRID])?;
    let filters = ["a = 1 AND a >= 6", "n IS NULL AND n > 1", "a IN (1, 2) AND a IN (3, 4)", "flag AND flag IS FALSE"];
    each(filters, |filter| {
        let query = format!("{FROM_GRID} {filter}");
        check(&mut database, 1.0, &query, &[""])?;
        ensure!(database.plan(&query)?.contains("Seq Scan on grid"), "{filter} lost its scan");
        check_reasoning(&mut database, &query, "logic", "No row can pass")
    })
}

#[test]
fn keep_first_estimates_a_contradiction_by_its_equality() -> Result<()> {
    let mut database = database(&[GRID, "SET rowcast.contradiction = keep_first"])?;
    each([("a = 1 AND a >= 6", 400.0), ("a >= 6 AND a = 1", 400.0), ("a = 1 AND a >= 6 AND b = 2", 80.0)], |case| {
        let estimate = database.estimate(&format!("{FROM_GRID} {}", case.0))?;
        ensure!(estimate == case.1, "{case:?}: {estimate}");
        Ok(())
    })
}

#[test]
fn huge_filters_are_merged_or_left_to_postgres() -> Result<()> {
    let mut database = database(&[GRID, STATISTICS_ONLY])?;
    let joined = |count, separator, item: fn(usize) -> String| (0..count).map(item).collect::<Vec<_>>().join(separator);
    let list = format!("a IN ({})", joined(100_000, ",", |item| (item % 5).to_string()));
    let arms = joined(5000, " OR ", |arm| format!("a = {}", arm % 5));
    let pairs = joined(5000, " OR ", |arm| format!("(a = {arm} AND b = {})", arm % 7));
    let nested = joined(300, "", |depth| format!("a <> {depth} AND (b = {depth} OR (")) + "n = 1" + &"))".repeat(300);
    for (name, filter, must_merge) in [("list", list, true), ("arms", arms, true), ("pairs", pairs, false)] {
        let query = format!("{FROM_GRID} {filter}");
        let is_close = database.q_error(&query)? < 1.1;
        assert!(is_close || !must_merge && database.estimate(&query)? == database.stock_estimate(&query)?, "{name}");
        let with_sample = database.with_setting("rowcast.enable_samples", "on", |session| session.q_error(&query))?;
        assert!(with_sample < 1.5, "{name}: off by {with_sample}");
    }
    let query = format!("{FROM_GRID} {nested}");
    assert_eq!(database.estimate(&query)?, database.stock_estimate(&query)?);
    assert!(top(&mut database, &query)?.reasoning.contains("too deeply nested"));
    Ok(())
}

#[test]
fn single_byte_databases_are_estimated_and_explained() -> Result<()> {
    each(["LATIN1", "SQL_ASCII"], |encoding| {
        let mut database = Database::with_options(&format!("ENCODING '{encoding}' LOCALE 'C'"))?;
        database.execute(
            "CREATE TABLE \"café\" AS SELECT (ARRAY['é', 'éa', 'ü', 'z'])[1 + g % 4] AS \"mót\"
               FROM generate_series(1, 1000) g; ANALYZE \"café\"",
        )?;
        let query = "SELECT * FROM \"café\" WHERE \"mót\" LIKE 'é%' AND \"mót\" IN ('é', 'éa')";
        check(&mut database, 1.05, query, &[""])?;
        let explained = top(&mut database, query)?;
        ensure!(explained.node["relation"] == "café" && explained.reasoning.contains("'éa'"), "{}", explained.node);
        database.execute(STATISTICS_ONLY)?;
        check(&mut database, 1.05, query, &[""])
    })
}

#[test]
fn bytes_that_are_no_utf8_do_not_break_the_reasoning() -> Result<()> {
    let mut database = Database::with_options("ENCODING 'SQL_ASCII' LOCALE 'C'")?;
    database
        .execute(r"CREATE TABLE raw AS SELECT E'\351' || g % 4 AS t FROM generate_series(1, 400) g; ANALYZE raw")?;
    let query = pg_test::literal(r"SELECT * FROM raw WHERE t LIKE E'\351%' AND t = E'\3511' AND t < E'\3512'");
    assert_eq!(database.number(&format!("SELECT rows FROM rowcast.explain({query})"))?, 100.0);
    Ok(())
}

#[test]
fn empty_tables_are_planned_before_and_after_analyze() -> Result<()> {
    let mut database = database(&["CREATE TABLE nothing (a int PRIMARY KEY, b text); CREATE TABLE no_columns ()"])?;
    for step in ["SELECT", "ANALYZE"] {
        database.execute(step)?;
        assert_eq!(database.estimate("SELECT * FROM nothing WHERE b IN ('a', 'b') AND b > 'c'")?, 1.0);
        let join = "SELECT x.b FROM nothing x JOIN nothing y USING (a), no_columns WHERE y.a > 1 GROUP BY 1";
        assert!(database.estimate(join)? <= database.stock_estimate(join)?);
        assert!(!top(&mut database, join)?.reasoning.contains("NaN"));
    }
    Ok(())
}

#[test]
fn a_prefix_of_a_digest_is_placed_by_its_own_alphabet() -> Result<()> {
    let tokens = "CREATE TABLE token AS SELECT md5(g::text) AS code FROM generate_series(1, 200000) g; ANALYZE token";
    let mut database = database(&["SET rowcast.enable_samples = off", tokens])?;
    each(["abc", "129", "9f0", "c0d"], |prefix| {
        let q_error = database.q_error(&format!("SELECT * FROM token WHERE code LIKE '{prefix}%'"))?;
        ensure!(q_error < 1.6, "{prefix}: {q_error}");
        Ok(())
    })
}
