//! Where the sample hardly meets a range, rows are drawn from the index, and followed through their partners' indexes.

use super::*;

/// The sample is a five-hundredth of the readings. Each day has 1,000 from its own 50 sensors, and every tenth is stormy:
/// then half of the readings are high, and they come from the sensors at sea.
const READINGS: &str = "
    SET rowcast.sample_rows = 400;
    CREATE TABLE sensor AS SELECT g AS code, g % 50 < 10 AS is_at_sea FROM generate_series(0, 9999) g;
    CREATE TABLE reading AS
        SELECT day, 50 * day + CASE WHEN day % 10 = 0 THEN g % 10 ELSE g % 50 END AS sensor,
               CASE WHEN day % 10 = 0 THEN hashint4(g) & 1 = 0 ELSE g % 200 = 0 END AS is_high
        FROM generate_series(0, 199999) g, LATERAL (SELECT g / 1000 AS day) d;
    CREATE UNIQUE INDEX ON sensor (code);
    CREATE INDEX ON reading (day);
    CREATE INDEX ON reading (sensor);
    VACUUM ANALYZE;
";
const STORM: &str = "SELECT * FROM reading r WHERE day = 70 AND is_high";

#[test]
fn the_other_filters_are_run_on_rows_of_the_range() -> Result<()> {
    let mut database = database(&[READINGS])?;
    check(&mut database, 1.5, "SELECT * FROM reading WHERE is_high AND", &["day = 70", "day IN (30, 150)"])?;
    check_reasoning(&mut database, STORM, "index", "drawn from reading_day_idx")?;
    database.execute("SELECT rowcast.exclude('reading', 'is_high'); ANALYZE reading")?;
    assert!(top(&mut database, STORM)?.step("draws").is_err());
    Ok(())
}

#[test]
fn drawn_rows_are_followed_through_each_kind_of_join() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let joins = [
        "reading r JOIN sensor s ON s.code = r.sensor WHERE r.day = 70 AND s.is_at_sea",
        "reading r JOIN reading o ON o.sensor = r.sensor WHERE r.day = 70 AND o.is_high",
        "reading r WHERE day = 70 AND EXISTS (SELECT FROM sensor WHERE code = r.sensor AND is_at_sea)",
    ];
    check(&mut database, 1.6, "SELECT * FROM", &joins)?;
    check_reasoning(
        &mut database,
        &format!("SELECT * FROM {}", joins[0]),
        "index",
        "drawn from an index of reading r, by",
    )
}

#[test]
fn samples_that_hardly_overlap_do_not_shrink_a_join_or_a_semi_join() -> Result<()> {
    let mut database = database(&[READINGS, "DROP INDEX sensor_code_idx, reading_sensor_idx, reading_day_idx;\n"])?;
    // One window in five has a chance match, which stands for 12,500 rows. None may come out too small, and most must be right.
    let mut right = 0;
    for day in (1..200).step_by(10) {
        let query = format!(
            "SELECT * FROM reading r JOIN sensor s ON s.code = r.sensor WHERE r.day BETWEEN {day} AND {day} + 2"
        );
        let estimate = database.estimate(&query)?;
        ensure!(estimate > 1500.0, "{estimate} rows of 3000 for {query}");
        right += usize::from(estimate < 6000.0);
    }
    ensure!(right >= 14, "only {right} of 20 windows are right");
    let queries = [
        "SELECT * FROM reading r WHERE day BETWEEN 71 AND 79 AND EXISTS (SELECT FROM sensor WHERE code = r.sensor)",
        "SELECT * FROM sensor s WHERE code < 400 AND EXISTS (SELECT FROM reading WHERE sensor = s.code)",
    ];
    each(queries, |query| {
        let error = database.q_error(query)?;
        ensure!(error < 2.0, "{error} for {query}\n  {}", top(&mut database, query)?.reasoning);
        Ok(())
    })
}

#[test]
fn the_pages_read_for_a_query_are_bounded_however_many_joins_it_has() -> Result<()> {
    /// The budgets for dives and for draws, and one row's look-ups beyond them.
    const MAX_BUFFERS: f64 = 600.0 + 4000.0 + 200.0;
    let mut database = database(&[READINGS])?;
    let joins: String = (1..8)
        .map(|n| format!(" JOIN reading r{n} ON r{n}.sensor = r.sensor AND r{n}.is_high AND r{n}.day <> {n}"))
        .collect();
    let query = format!("SELECT * FROM reading r{joins} WHERE r.day BETWEEN 71 AND 75");
    database.estimate(&query)?;
    let stock = database.stock(|session| planning_buffers(session, &query))?;
    let buffers = planning_buffers(&mut database, &query)? - stock;
    assert!((2000.0..MAX_BUFFERS).contains(&buffers), "{buffers}");
    Ok(())
}

#[test]
fn a_filter_that_fails_on_a_drawn_row_leaves_an_estimate() -> Result<()> {
    let mut database = database(&[READINGS])?;
    let query =
        "SELECT * FROM reading r JOIN sensor s ON s.code = r.sensor WHERE r.day = 70 AND 1 / (s.code - 3505) < 5";
    assert!(q_error(database.estimate(query)?, 1000.0) < 4.0);
    Ok(())
}

/// Each account has 10 invoices. Then one is imported with 8,000, which have other line items than the rest.
const ACCOUNTS: &str = "
    CREATE TABLE account (id int PRIMARY KEY, slug text UNIQUE);
    CREATE TABLE invoice (id int PRIMARY KEY, account int REFERENCES account);
    CREATE TABLE item (invoice int REFERENCES invoice, amount int);
    INSERT INTO account SELECT g, 'a' || g FROM generate_series(1, 4000) g;
    INSERT INTO invoice SELECT g, 1 + g % 4000 FROM generate_series(1, 40000) g;
    INSERT INTO item SELECT 1 + g / 2, g FROM generate_series(0, 79999) g;
    CREATE INDEX ON invoice (account);
    CREATE INDEX ON item (invoice);
    VACUUM ANALYZE;
    INSERT INTO account VALUES (5001, 'large'), (5002, 'wordy'), (5003, 'usual');
    INSERT INTO invoice SELECT g, CASE WHEN g <= 58000 THEN 5001 WHEN g <= 58100 THEN 5002 ELSE 5003 END
        FROM generate_series(50001, 58110) g;
    INSERT INTO item SELECT i.id, g FROM invoice i, generate_series(1, CASE account WHEN 5002 THEN 60 ELSE 2 END) g
        WHERE account > 5000;
";

#[test]
fn a_join_into_a_new_tenant_is_seen_though_the_statistics_would_make_it_short() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let joins = [
        "account a JOIN invoice i ON i.account = a.id WHERE a.slug = 'large'",
        "account a LEFT JOIN invoice i ON i.account = a.id WHERE a.slug = 'large'",
        "account a JOIN invoice i ON i.account = a.id JOIN item ON item.invoice = i.id WHERE a.slug = 'large'",
        "invoice i JOIN item ON item.invoice = i.id WHERE i.account = 5002",
    ];
    check(&mut database, 1.5, "SELECT * FROM", &joins)?;
    each(["a7", "usual"], |slug| {
        let query = format!("SELECT * FROM account a JOIN invoice i ON i.account = a.id WHERE a.slug = '{slug}'");
        top(&mut database, &query)?.step("effort").map(|_| ())
    })
}

#[test]
fn a_new_tenant_is_followed_through_a_chain_whose_last_join_is_unusual_for_it() -> Result<()> {
    let mut database = database(&[ACCOUNTS])?;
    let chains = ["JOIN", "LEFT JOIN"].map(|join| {
        format!(
            "account a {join} invoice i ON i.account = a.id {join} item ON item.invoice = i.id WHERE a.slug = 'wordy'"
        )
    });
    check(&mut database, 1.3, "SELECT * FROM", &chains.each_ref().map(String::as_str))?;
    check_reasoning(&mut database, &format!("SELECT * FROM {}", chains[0]), "index", "that the joins before lead to")
}

#[test]
fn a_table_whose_summary_is_gone_is_not_called_accurate() -> Result<()> {
    let mut database = database(&[ACCOUNTS, "VACUUM FULL item;\n"])?;
    let found = top(&mut database, "SELECT * FROM item WHERE amount < 100")?;
    assert!(
        found.node["accurate"] == false && found.reasoning.contains("are not seen; run ANALYZE"),
        "{}",
        found.reasoning
    );
    Ok(())
}

#[test]
fn new_rows_without_partners_make_an_anti_join_worth_estimating() -> Result<()> {
    let mut database =
        database(&[ACCOUNTS, "INSERT INTO invoice SELECT g, 1 FROM generate_series(60001, 60200) g;\n"])?;
    let query = "SELECT * FROM invoice i WHERE id > 60000 AND NOT EXISTS (SELECT FROM item WHERE invoice = i.id)";
    check(&mut database, 1.3, query, &[""])
}

#[test]
fn a_few_tries_of_a_costly_expression_do_not_overrule_the_statistics_of_its_words() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE note AS SELECT (SELECT string_agg('w' || abs(hashint4(g * 8 + n)) % 500, ' ') FROM generate_series(1, 5) n) AS body
            FROM generate_series(1, 40000) g;
        CREATE INDEX ON note USING gin (to_tsvector('simple', body));
        CREATE INDEX ON note USING gin (string_to_array(body, ' '));
        VACUUM ANALYZE;
    "])?;
    let tests = |word: u32| {
        [format!("to_tsvector('simple', body) @@ 'w{word}'"), format!("string_to_array(body, ' ') @> '{{w{word}}}'")]
    };
    each((0..12).flat_map(tests), |test| {
        let query = format!("SELECT * FROM note WHERE {test}");
        let (ours, stock, actual) =
            (database.estimate(&query)?, database.stock_estimate(&query)?, database.actual(&query)?);
        ensure!(
            q_error(ours, actual) < 1.6 * q_error(stock, actual),
            "{ours} and {stock} for {actual}: {}",
            top(&mut database, &query)?.reasoning
        );
        Ok(())
    })
}

#[test]
fn a_wide_interval_is_not_accurate_though_each_clause_is_plain() -> Result<()> {
    let mut database = database(&[READINGS, "DROP INDEX reading_sensor_idx, reading_day_idx;\n"])?;
    let found = top(&mut database, STORM)?;
    assert!(found.node["accurate"] == false && found.reasoning.contains("its interval is wide"), "{}", found.reasoning);
    database.execute("CREATE INDEX ON reading (day)")?;
    assert_eq!(top(&mut database, STORM)?.node["accurate"], true);
    Ok(())
}
