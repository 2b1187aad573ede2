//! The SQL functions that show estimates, the estimators for operators, and errors on their way through the hooks.

use anyhow::{Context, ensure};
use pg_test::{Result, literal, q_error};
use postgres::error::ErrorPosition;

use super::{STATISTICS_ONLY, check_reasoning, database, each, top};

const NUMBERS: &str = "
    CREATE TABLE numbers AS SELECT g AS id, g % 10 AS a, g % 10 AS b FROM generate_series(1, 1000) g;
    ALTER TABLE numbers ADD PRIMARY KEY (id);
    ANALYZE numbers;
";
const QUERY: &str = "SELECT * FROM numbers WHERE a < 5 AND a IN (1, 2)";

#[test]
fn explain_gives_both_estimates_and_on_request_the_true_count() -> Result<()> {
    let mut database = database(&[STATISTICS_ONLY, NUMBERS])?;
    for (run, actual) in [(false, ""), (true, "200")] {
        let rows = database.rows(&format!("SELECT * FROM rowcast.explain({}, {run})", literal(QUERY)))?;
        assert_eq!(rows.len(), 1);
        assert_eq!(rows[0][..6], ["numbers", "100", "200", actual, "statistics", "t"]);
    }
    let join = "'SELECT * FROM numbers x JOIN numbers y USING (a)'";
    let counts = database.column(&format!("SELECT actual_rows FROM rowcast.explain({join}, true) ORDER BY 1"))?;
    assert_eq!(counts, ["1000", "1000", "100000"]);
    Ok(())
}

#[test]
fn the_reasoning_is_made_of_sentences_and_of_data() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let correlated = "SELECT * FROM numbers WHERE a = 1 AND b = 1";
    check_reasoning(&mut database, correlated, "sample", "read at plan time, as the table is small")?;
    database.execute("SELECT rowcast.analyze('numbers')")?;
    each(["the sample, taken ", " ago", "100 of 1000 rows pass, which is the whole table"], |phrase| {
        check_reasoning(&mut database, correlated, "sample", phrase)
    })?;
    assert_eq!(top(&mut database, correlated)?.step("sample")?["hits"], 100);
    check_reasoning(&mut database, "SELECT * FROM numbers WHERE id = 7", "logic", "numbers_pkey is unique")?;
    database.execute(STATISTICS_ONLY)?;
    each(["Merged ", "a < 5", "into a IN (1, 2).", "20%", "That is 200 rows of 1000, likely "], |phrase| {
        check_reasoning(&mut database, QUERY, "statistics", phrase)
    })?;
    database.stock(|session| check_reasoning(session, QUERY, "default", "Postgres's own estimate"))
}

#[test]
fn explain_takes_a_query_as_people_paste_it() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let pasted = [
        format!("  {QUERY} ;\n"),
        format!("-- a comment; with a semicolon\n/* another */ {QUERY}; -- and a last"),
        format!("\u{feff}{QUERY}"),
        format!("EXPLAIN {QUERY}"),
        format!("explain (analyze, buffers) {QUERY};;"),
        "SELECT * FROM numbers WHERE a IN ($1, $2) AND a IN ($2, $1)".into(),
        "EXPLAIN ANALYZE DELETE FROM numbers WHERE a < 5 AND a IN (1, 2)".into(),
    ];
    each(pasted, |query| {
        let node = top(&mut database, &query)?.node;
        ensure!(node["rows"] == 200.0 && node["actual_rows"].is_null(), "{query}: {node}");
        Ok(())
    })?;
    assert_eq!(database.actual("TABLE numbers")?, 1000.0);
    Ok(())
}

#[test]
fn bad_input_gets_a_clear_error_and_nothing_runs() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let cases = [
        ("'', true", "the query is empty"),
        ("' ; -- nothing', true", "the query is empty"),
        ("NULL", "query must not be null"),
        ("'SELECT 1', NULL", "run must not be null"),
        ("'DELETE FROM numbers; SELECT 1', true", "cannot explain 2 statements at once"),
        ("'DROP TABLE numbers', true", "cannot explain DROP TABLE"),
        ("'TRUNCATE numbers', true", "cannot explain TRUNCATE"),
        ("'COMMIT', true", "cannot explain COMMIT"),
        ("'SELEC 1'", "syntax error at or near \"SELEC\""),
        ("'TABLE missing'", "relation \"missing\" does not exist"),
        ("'DELETE FROM numbers WHERE a = $1', true", "cannot run a query with parameters"),
    ];
    each(cases, |(arguments, message)| {
        let error = database.error(&format!("SELECT * FROM rowcast.explain({arguments})"))?;
        ensure!(error.message.contains(message) && error.sqlstate != "XX000", "{arguments}: {error:?}");
        Ok(())
    })?;
    assert!(database.boolean("SELECT count(*) = 1000 AND to_regclass('made') IS NULL FROM numbers")?);
    Ok(())
}

#[test]
fn a_statement_that_writes_is_rolled_back() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let before = database.digest("TABLE numbers")?;
    for statement in [
        "DELETE FROM numbers WHERE a = 1",
        "UPDATE numbers SET b = -1 WHERE a = 1",
        "INSERT INTO numbers SELECT -id FROM numbers WHERE a = 1",
        "WITH gone AS (DELETE FROM numbers WHERE a = 1 RETURNING id) SELECT count(*) FROM gone",
    ] {
        let most = format!("SELECT max(actual_rows) FROM rowcast.explain({}, true)", literal(statement));
        assert_eq!(database.number(&most)?, 100.0, "{statement}");
        assert_eq!(database.digest("TABLE numbers")?, before, "{statement}");
    }
    Ok(())
}

#[test]
fn status_says_what_is_on_and_what_is_missing() -> Result<()> {
    let mut database = database(&[NUMBERS, "SET rowcast.enable_dives = off; SELECT rowcast.forget()"])?;
    let lines = database.rows("SELECT * FROM rowcast.status()")?;
    for line in [
        ["loading", "shared_preload_libraries", ""],
        ["samples", "on", ""],
        ["dives", "off", ""],
        ["summaries", "0 stored, 1 missing or stale", "SELECT rowcast.analyze();"],
    ] {
        assert!(lines.iter().any(|found| *found == line), "{line:?} is not in {lines:?}");
    }
    Ok(())
}

#[test]
fn errors_keep_their_fields_on_the_way_through_the_hooks() -> Result<()> {
    let setup = "CREATE FUNCTION refuse() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        RAISE check_violation USING CONSTRAINT = 'named', TABLE = 'numbers', DETAIL = 'why', HINT = 'how'; END $$";
    let mut database = database(&[NUMBERS, setup])?;
    let statements = [
        "SELECT * FROM numbers WHERE a = refuse()",
        "EXPLAIN SELECT * FROM numbers WHERE a = refuse()",
        "ALTER TABLE numbers ADD CONSTRAINT small CHECK (a < 5)",
        "DO $$ BEGIN INSERT INTO numbers VALUES (1); END $$",
        "CREATE TABLE made AS SELECT missing FROM numbers",
    ];
    each(statements, |statement| {
        let failure = database.client().batch_execute(statement).err().context(statement)?;
        let error = failure.as_db_error().context(statement)?;
        let has_fields = error.constraint().is_some() && error.table() == Some("numbers");
        let is_whole = if statement.contains("missing") { error.position().is_some() } else { has_fields };
        ensure!(is_whole && error.file().is_some_and(|file| file.ends_with(".c")), "{statement}: {error:?}");
        Ok(())
    })?;
    assert_eq!(database.estimate(QUERY)?, 200.0);
    Ok(())
}

#[test]
fn an_error_in_the_explained_query_is_the_one_that_the_query_alone_gives() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let queries = [
        "SELECT missing FROM numbers",
        "SELECT 'é', * FROM numbers WHERE",
        "SELECT * FROM numbers WHERE a = 1 / 0",
        "SELECT 1 / (a - 3) FROM numbers",
        "INSERT INTO numbers VALUES (1)",
    ];
    each(queries, |query| {
        let explained = format!("SELECT * FROM rowcast.explain({}, true)", literal(query));
        let [alone, explained] = [query, &explained].map(|sql| database.client().batch_execute(sql).err());
        let fields = |failure: Option<postgres::Error>| {
            let error = failure?.as_db_error()?.clone();
            let position = error.position().map(|position| match position {
                ErrorPosition::Original(position) => (*position, query.to_owned()),
                ErrorPosition::Internal { position, query } => (*position, query.clone()),
            });
            let object = (error.schema(), error.table(), error.constraint());
            let source = (error.file(), error.line(), error.routine());
            Some(format!(
                "{:?}",
                (error.code(), error.message(), error.detail(), error.hint(), object, source, position)
            ))
        };
        let (alone, explained) = (fields(alone).context(query)?, fields(explained).context(query)?);
        ensure!(alone == explained, "{query}\n  alone: {alone}\n  explained: {explained}");
        Ok(())
    })
}

#[test]
fn an_error_outlives_the_memory_of_the_block_that_asked() -> Result<()> {
    let database = database(&[NUMBERS])?;
    // The long list makes that memory large enough to go back to the operating system.
    let block = "DO $$ DECLARE plan jsonb; BEGIN plan := rowcast.explain_json(
        'SELECT 1 / (count(*) - count(*)) FROM numbers WHERE a IN (' || repeat('1, ', 1000) || '1)', true); END $$";
    let failure = database.connect()?.client().batch_execute(block).err().context("no error")?;
    assert_eq!(failure.as_db_error().and_then(|error| error.routine()), Some("int48div"));
    Ok(())
}

#[test]
fn a_rethrown_error_is_not_mistaken_for_one_that_was_caught_since() -> Result<()> {
    let setup =
        "CREATE FUNCTION rethrow() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE 'first'; EXCEPTION WHEN OTHERS
        THEN BEGIN RAISE 'second'; EXCEPTION WHEN OTHERS THEN NULL; END; RAISE; END $$";
    let error = database(&[setup])?.error("SELECT rowcast.explain_json('SELECT rethrow()', true)")?;
    assert_eq!(error.message, "first");
    Ok(())
}

#[test]
fn question_marks_as_parameters_get_a_hint() -> Result<()> {
    let mut database = database(&[NUMBERS])?;
    let cases = [
        ("a = ?", true),
        ("a = ? AND b = 1", true),
        ("a IN (?, ?)", true),
        ("a = ? + 1", true),
        ("'é' = 'é' AND a BETWEEN ? AND 3", true),
        ("a ? 1", false),
        ("'{}'::jsonb ? 'key' AND", false),
    ];
    each(cases, |(filter, is_hinted)| {
        let query = literal(&format!("SELECT * FROM numbers WHERE {filter}"));
        let error = database.error(&format!("SELECT * FROM rowcast.explain({query})"))?;
        ensure!(error.hint.contains("$1") == is_hinted, "{filter}: {error:?}");
        Ok(())
    })
}

#[test]
fn the_interval_is_as_wide_as_the_evidence_is_weak() -> Result<()> {
    let setup = "SET rowcast.sample_rows = 2000;
        CREATE TABLE many AS SELECT g % 10 AS a, g % 10 AS b, hashint4(g) & 255 AS c FROM generate_series(1, 50000) g;
        ANALYZE many;";
    let mut database = database(&[NUMBERS, setup])?;
    // A 90% interval may miss. Of 80 such intervals, more than 15 do so less than once in a hundred times.
    let mut missed = 0;
    for low in (0..240).step_by(3) {
        let query = format!("SELECT * FROM many WHERE a < 5 AND b < 5 AND c + 0 BETWEEN {low} AND {low} + 2");
        let (node, actual) = (top(&mut database, &query)?.node, database.actual(&query)?);
        missed += usize::from(node["low_rows"].as_f64() > Some(actual) || node["high_rows"].as_f64() < Some(actual));
    }
    assert!(missed <= 15, "{missed} of 80 intervals miss");
    let mut width = |source: &str| -> Result<f64> {
        let query = format!("SELECT * FROM {source}");
        let node = top(&mut database, &query)?.node;
        let [low, rows, high] = ["low_rows", "rows", "high_rows"].map(|field| node[field].as_f64().unwrap_or(f64::NAN));
        let inside = [rows, if source.contains("c + 0") { rows } else { database.actual(&query)? }];
        ensure!(inside.iter().all(|rows| (low..=high).contains(rows)), "{source}: {inside:?}, {node}");
        Ok(high / low.max(1.0))
    };
    let whole_table = width("numbers WHERE a = 1 AND b = 1")?;
    let many_hits = width("many WHERE a < 5 AND b < 5")?;
    let few_hits = width("many WHERE a < 5 AND b < 5 AND c + 0 < 3")?;
    let no_evidence = width("many WHERE md5(random()::text) < '5'")?;
    assert!([whole_table, many_hits, few_hits, no_evidence].is_sorted_by(|narrow, wide| narrow < wide));
    assert!(whole_table < 1.05, "{whole_table}");
    Ok(())
}

#[test]
fn the_interval_stays_within_what_a_node_can_return() -> Result<()> {
    let mut database = database(&[NUMBERS, STATISTICS_ONLY])?;
    let cases = [
        ("numbers WHERE id = -1", "low_rows", 0.0),
        ("numbers x JOIN numbers y USING (a) WHERE x.id = -1", "low_rows", 0.0),
        ("numbers WHERE md5(id::text) < '5'", "high_rows", 1000.0),
        ("numbers x WHERE NOT EXISTS (SELECT FROM numbers y WHERE y.a + y.b = x.id)", "high_rows", 1000.0),
    ];
    each(cases, |(source, field, rows)| {
        let node = top(&mut database, &format!("SELECT * FROM {source}"))?.node;
        ensure!(node[field] == rows, "{source}: {node}");
        Ok(())
    })
}

#[test]
fn asking_for_the_reasoning_leaves_an_unanalysed_table_as_it_is_planned() -> Result<()> {
    let mut database = database(&["CREATE TABLE fresh AS SELECT g FROM generate_series(1, 777) g"])?;
    assert_eq!(top(&mut database, "TABLE fresh")?.node["rows"], database.estimate("TABLE fresh")?);
    Ok(())
}

#[test]
fn operators_can_name_the_estimators() -> Result<()> {
    let setup = "
        CREATE FUNCTION near(int, int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
          AS $$ BEGIN RETURN abs($1 - $2) <= 1; END $$;
        CREATE OPERATOR <~> (FUNCTION = near, LEFTARG = int, RIGHTARG = int,
          RESTRICT = rowcast.restrictsel, JOIN = rowcast.joinsel);
        CREATE FUNCTION longer(text, int) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
          AS $$ BEGIN RETURN length($1) > $2; END $$;
        CREATE OPERATOR >~ (FUNCTION = longer, LEFTARG = text, RIGHTARG = int, RESTRICT = rowcast.restrictsel);
        CREATE TABLE few AS SELECT g % 10 AS a, repeat('x', g % 10)::varchar AS word FROM generate_series(1, 50) g;
        ANALYZE few;
    ";
    let mut database = database(&[STATISTICS_ONLY, NUMBERS, setup])?;
    let sources = [
        "numbers WHERE a <~> 4",
        "numbers WHERE 0 <~> a",
        "few WHERE word >~ 7",
        "numbers WHERE 'four' >~ a",
        "numbers JOIN few ON numbers.a <~> few.a",
    ];
    each(sources, |source| {
        let query = format!("SELECT FROM {source}");
        let (estimate, actual) = (database.estimate(&query)?, database.actual(&query)?);
        ensure!(q_error(estimate, actual) < 1.05, "{source}: {estimate} for {actual}");
        Ok(())
    })
}
