//! Ranges and patterns that are too rare for the sample.

use anyhow::ensure;
use pg_test::{Database, Result, Session};

use super::{database, drift, each, top};

/// `b` follows `a` closely, and `c` follows neither.
const RANGES: &str = "
    CREATE TABLE t AS SELECT a, a + abs(hashint4(-g)) % 20 AS b, abs(hashint4(g + 50000)) % 1000 AS c, a / 100 AS kind
      FROM generate_series(1, 10000) g, mod(abs(hashint4(g)), 1000) a;
";
const NAMES: &str = "
    CREATE TABLE t AS SELECT g AS id, 'X' || s[1 + h % 15] || s[1 + h / 15 % 15] || s[1 + h / 225 % 15]
        || (ARRAY['', '', 'ville', '_50%'])[1 + h / 3375 % 4] AS name
      FROM generate_series(1, 6000) g, abs(hashint4(g)) h, string_to_array('an ber co dél fi gor hu ka lin mo nes ør pa ru sto', ' ') s;
";
const SMALL_SAMPLE: &str = "SET rowcast.sample_rows = 300; SET default_statistics_target = 10; ANALYZE t";

fn models(session: &mut Session) -> Result<f64> {
    session.number("SELECT models FROM rowcast.summaries")
}

fn train_on<'a>(session: &mut Session, filters: impl IntoIterator<Item = &'a String>) -> Result<()> {
    let queries: Vec<_> = filters.into_iter().map(|filter| format!("SELECT * FROM t WHERE {filter}")).collect();
    session.prepare_summary_for("t", &queries)
}

/// The geometric mean of the factors by which the filters' estimates are off.
fn mean_error(session: &mut Session, filters: &[String]) -> Result<f64> {
    let error = |filter: &String| Ok(session.q_error(&format!("SELECT * FROM t WHERE {filter}"))?.ln());
    Ok((filters.iter().map(error).sum::<Result<f64>>()? / filters.len() as f64).exp())
}

/// Most of the filters use a model, and the models bring them closer to the truth.
fn check_models_help(session: &mut Session, filters: &[String], most: f64) -> Result<()> {
    let mut modelled = 0;
    for filter in filters {
        let query = format!("SELECT * FROM t WHERE {filter}");
        drift::record(session, &query)?;
        let explained = top(session, &query)?;
        if explained.method == "model" {
            ensure!(explained.step("model")?["prior"].is_number() && explained.step("sample")?["hits"].is_number());
            modelled += 1;
        }
    }
    let with = mean_error(session, filters)?;
    let without = session.with_setting("rowcast.enable_models", "off", |session| mean_error(session, filters))?;
    ensure!(
        2 * modelled > filters.len() && with < without && with < most,
        "{modelled} of {} like {} use a model, and are off by {with:.2}; without, by {without:.2}",
        filters.len(),
        filters[0]
    );
    Ok(())
}

#[test]
fn rare_conjunctions_use_the_range_model_and_stay_below_their_parts() -> Result<()> {
    let mut database = database(&[RANGES, SMALL_SAMPLE])?;
    let starts = || (20..950).step_by(31);
    let narrow = |low: i32| format!("a BETWEEN {low} AND {low} + 4");
    let ranges: Vec<_> = starts().map(|low| format!("{} AND b BETWEEN {low} AND {low} + 15", narrow(low))).collect();
    let mixed = |low: i32| format!("{} AND kind IN ({}, 77) AND c < 500", narrow(low), low / 100);
    train_on(&mut database, &[ranges[7].clone(), mixed(500)])?;
    // Narrow filters on aligned columns are the model's weak spot: it does no better there than the wide prior, but
    // must stay near it.
    let error = mean_error(&mut database, &ranges)?;
    ensure!(error < 3.2, "narrow ranges are off by {error:.2}");

    let error = mean_error(&mut database, &starts().map(mixed).collect::<Vec<_>>())?;
    ensure!(error < 2.5, "ranges with lists are off by {error:.2}");
    assert_eq!(top(&mut database, &format!("SELECT * FROM t WHERE {}", mixed(20)))?.method, "model");
    each(starts().zip(ranges), |(low, both)| {
        let mut estimate = |filter: &str| database.estimate(&format!("SELECT * FROM t WHERE {filter}"));
        let (whole, part) = (estimate(&both)?, estimate(&narrow(low))?);
        ensure!(whole <= part, "{both}: {whole} rows, yet {part} for its first half");
        Ok(())
    })
}

/// `c` is about the mean of `a` and `b`, which the sample's pairs of columns show only in part.
#[test]
fn the_range_model_helps_where_three_columns_go_together() -> Result<()> {
    let rows = "CREATE TABLE t AS SELECT a, b, (a + b) / 2 + abs(hashint4(g + 300000)) % 40 AS c
        FROM generate_series(1, 40000) g, mod(abs(hashint4(g + 100000)), 1000) a, mod(abs(hashint4(g + 200000)), 1000) b";
    let mut database = database(&[rows, "SET rowcast.sample_rows = 3000; ANALYZE t"])?;
    let around_rows = database.column(
        "SELECT format('a BETWEEN %s AND %s AND b BETWEEN %s AND %s AND c BETWEEN %s AND %s', a - 20, a + 20, b - 20, b + 20, c - 20, c + 20)
         FROM t LIMIT 60",
    )?;
    let (new, asked) = around_rows.split_at(30);
    train_on(&mut database, asked)?;
    check_models_help(&mut database, new, 2.2)?;
    let [of_new, of_asked] = [mean_error(&mut database, new)?, mean_error(&mut database, asked)?];
    ensure!(of_asked < 1.4 && of_asked < of_new, "asked ranges are off by {of_asked:.2}, and new ones by {of_new:.2}");
    Ok(())
}

#[test]
fn rare_patterns_use_the_string_model_in_any_encoding() -> Result<()> {
    each(["", "ENCODING 'LATIN1' LOCALE 'C'"], |options| {
        let mut database = Database::with_options(options)?;
        database.execute(&format!("{NAMES} {SMALL_SAMPLE}"))?;
        train_on(&mut database, &["name LIKE '%zz%'".into()])?;
        let pairs =
            ["anber", "délco", "fiør", "gorhu", "kalin", "mones", "ørpa", "rusto", "stodél", "huan", "pafi", "linmo"];
        let forms = [
            "name LIKE '%{}ville'",
            "name LIKE 'X{}%ville'",
            "name LIKE '%{}_ille%'",
            r"name LIKE '%{}\_50\%'",
            "name ILIKE '%{}VILLE%'",
            "lower(name) LIKE '%{}ville%'",
            "name ~ '{}ville'",
            "name LIKE '%{}ville%' AND id > 1000",
        ];
        each(forms, |form| check_models_help(&mut database, &pairs.map(|pair| form.replace("{}", pair)), 2.2))?;
        let mut estimate =
            |operator| database.estimate(&format!("SELECT * FROM t WHERE name {operator} '%anberville%'"));
        let total = estimate("LIKE")? + estimate("NOT LIKE")?;
        ensure!((total - 6000.0).abs() < 30.0, "a pattern and its negation have {total} rows");
        Ok(())
    })
}

#[test]
fn models_are_trained_only_where_they_help_and_always_alike() -> Result<()> {
    let mut database = database(&[NAMES, "ANALYZE t"])?;
    let query = "SELECT * FROM t WHERE name LIKE '%anberville%'";
    database.prepare_summary_for("t", &[query])?;
    assert_eq!(models(&mut database)?, 0.0, "the sample holds the whole table");
    database.execute(SMALL_SAMPLE)?;
    assert_eq!(models(&mut database)?, 0.0, "no statement has had too few hits");
    database.plan(query)?;
    database.execute(&format!("SET rowcast.enable_models = off; {SMALL_SAMPLE}; RESET rowcast.enable_models"))?;
    assert_eq!(models(&mut database)?, 0.0);

    let parts = "SELECT rowcast.analyze('t'); SELECT md5((rowcast.export_summary('t'))[2:]::text)";
    assert_eq!(database.column(parts)?, database.column(parts)?);
    assert!(models(&mut database)? > 0.0);
    assert_eq!(top(&mut database, query)?.method, "model");
    database.execute("CREATE VIEW guarded WITH (security_barrier) AS TABLE t")?;
    assert_ne!(top(&mut database, &query.replace(" t ", " guarded "))?.method, "model");
    database.execute("DROP VIEW guarded; ALTER TABLE t ALTER name TYPE text USING upper(name)")?;
    assert_ne!(top(&mut database, query)?.method, "model");
    Ok(())
}
