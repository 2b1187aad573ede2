//! Filters, joins and groups over the output of subqueries.

use pg_test::Result;

use super::{check, database};

/// Nine sales in ten are of year 2020, and a town decides its country.
const SALES: &str = "
    CREATE TABLE sale AS SELECT g AS id, g % 1000 AS customer, CASE WHEN g < 9000 THEN 2020 ELSE 2021 END AS year,
        g % 40 AS town, g % 40 / 4 AS country FROM generate_series(0, 9999) g;
    CREATE TABLE customer AS SELECT g AS id, g % 10 AS segment FROM generate_series(0, 999) g;
    CREATE VIEW yearly AS SELECT customer, year, count(*) AS sales FROM sale GROUP BY 1, 2;
    ANALYZE sale, customer;
";

#[test]
fn a_filter_is_traced_to_base_columns_and_constants() -> Result<()> {
    // LIMIT keeps Postgres from pushing a filter down, and this one cuts nothing off.
    let queries = [
        "WITH w AS MATERIALIZED (TABLE sale) SELECT * FROM w WHERE year = 2020 AND year > 2000 AND town IN (1, 2) AND town < 3",
        "SELECT * FROM (SELECT * FROM yearly LIMIT 1e9) s WHERE year = 2021",
        "SELECT * FROM (SELECT DISTINCT town, customer FROM sale LIMIT 1e9) s WHERE town < 4",
        "WITH w AS MATERIALIZED (SELECT 'a' AS tag FROM sale UNION ALL SELECT 'b' FROM customer) SELECT * FROM w WHERE tag = 'a'",
        "WITH w AS MATERIALIZED (SELECT 'a' AS tag FROM sale UNION ALL SELECT 'b' FROM customer) SELECT * FROM w WHERE tag = 'b'",
        "WITH w AS MATERIALIZED (SELECT year FROM sale UNION ALL SELECT segment FROM customer) SELECT * FROM w WHERE year = 2020",
        "WITH w AS MATERIALIZED (SELECT id, 1 AS tag FROM sale UNION SELECT id, 2 FROM customer) SELECT * FROM w WHERE tag = 2",
        "WITH v AS MATERIALIZED (SELECT 1 AS tag, * FROM sale), w AS MATERIALIZED (TABLE v) SELECT * FROM w WHERE tag = 1",
        "SELECT * FROM (VALUES (1), (1), (1), (1), (1), (1), (2), (3)) v (k) WHERE k = 1",
    ];
    check(&mut *database(&[SALES])?, 1.5, "", &queries)
}

#[test]
fn distinct_counts_reach_the_joins_above() -> Result<()> {
    let queries = [
        "WITH w AS MATERIALIZED (TABLE yearly) SELECT FROM w a JOIN w b USING (customer) WHERE a.year = 2020 AND b.year = 2021",
        "SELECT FROM yearly a JOIN yearly b USING (year)",
        "WITH w AS MATERIALIZED (SELECT customer FROM sale UNION ALL SELECT id FROM customer) SELECT FROM w a JOIN w b USING (customer)",
        "SELECT FROM (SELECT DISTINCT town, country FROM sale) a JOIN (SELECT DISTINCT town, country FROM sale) b USING (country)",
    ];
    check(&mut *database(&[SALES])?, 1.5, "", &queries)
}

#[test]
fn groups_are_counted_for_correlated_columns_and_after_filters() -> Result<()> {
    let queries = [
        "SELECT town, country FROM sale GROUP BY 1, 2",
        "SELECT DISTINCT town, country FROM sale",
        "SELECT town FROM sale WHERE country = 3 GROUP BY 1",
        "SELECT customer FROM sale WHERE town < 4 GROUP BY 1",
        "SELECT * FROM (SELECT town, country FROM sale GROUP BY 1, 2 LIMIT 1e9) s",
    ];
    check(&mut *database(&[SALES])?, 1.5, "", &queries)
}

#[test]
fn expressions_are_computed_on_the_sample() -> Result<()> {
    let queries = [
        "SELECT date_trunc('month', date '2020-01-01' + customer) FROM sale GROUP BY 1",
        "SELECT DISTINCT id / 1000, country FROM sale WHERE year = 2020",
        "SELECT (town + customer) % 7 FROM sale JOIN customer c ON c.id = customer WHERE segment < 5 GROUP BY 1",
        "WITH w AS MATERIALIZED (SELECT CASE WHEN town < 30 THEN 'near' ELSE 'far' END AS reach FROM sale) SELECT * FROM w WHERE reach = 'near'",
        "WITH w AS MATERIALIZED (SELECT nullif(country, 0) AS c FROM sale) SELECT * FROM w WHERE c IS NULL",
        "WITH w AS MATERIALIZED (SELECT id * 1.5 AS x FROM sale) SELECT * FROM w WHERE x > 1500",
    ];
    let mut database = database(&[SALES])?;
    check(&mut database, 1.5, "", &queries)?;
    let failing = "SELECT 10 / town FROM sale WHERE town > (SELECT 0) GROUP BY 1";
    assert_eq!(database.actual(failing)?, 6.0);
    Ok(())
}

#[test]
fn a_range_is_placed_among_the_values_that_pass_the_filters_below() -> Result<()> {
    let start = "WITH w AS MATERIALIZED (SELECT id FROM sale WHERE year = 2021) SELECT * FROM w WHERE";
    check(&mut *database(&[SALES])?, 1.2, start, &["id > 9100", "id BETWEEN 9000 AND 9500"])
}

#[test]
fn ranks_follow_the_size_of_their_partitions() -> Result<()> {
    let ranked = |window: &str, filter: &str| format!("(SELECT {window} AS n FROM sale LIMIT 1e9) s WHERE {filter}");
    let sources = [
        "(SELECT row_number() OVER (PARTITION BY customer ORDER BY id) AS n FROM sale) s WHERE n = 1".into(),
        ranked("rank() OVER (PARTITION BY town, country ORDER BY id)", "n <= 30"),
        ranked("dense_rank() OVER (PARTITION BY customer ORDER BY id)", "n > 1"),
        ranked("row_number() OVER (ORDER BY id)", "n BETWEEN 2001 AND 3000"),
    ];
    check(&mut *database(&[SALES])?, 1.2, "SELECT * FROM", &sources.each_ref().map(String::as_str))
}

#[test]
fn the_nulls_of_an_outer_join_reach_the_level_above() -> Result<()> {
    let start = "WITH w AS MATERIALIZED (SELECT c.id, segment FROM sale LEFT JOIN customer c ON c.id = sale.id) SELECT * FROM w WHERE";
    check(&mut *database(&[SALES])?, 1.2, start, &["id IS NULL", "id IS NOT NULL", "segment = 3"])
}

#[test]
fn a_calendar_meets_only_the_days_that_a_subquery_has() -> Result<()> {
    let calendar =
        "CREATE TABLE calendar AS SELECT g AS day, (g + 5000) / 30 AS month FROM generate_series(-5000, 14999) g;
        ALTER TABLE calendar ADD PRIMARY KEY (day);
        ANALYZE calendar";
    let queries = [
        "SELECT FROM yearly JOIN calendar ON day = customer WHERE month = 170",
        "SELECT FROM (SELECT customer FROM sale UNION ALL SELECT id FROM customer) u JOIN calendar ON day = customer WHERE month = 170",
        "SELECT month FROM yearly JOIN calendar ON day = customer GROUP BY 1",
    ];
    let mut database = database(&[SALES, calendar])?;
    check(&mut database, 1.3, "", &queries)?;
    let outside = queries[0].replace("170", "5");
    assert!(database.estimate(&outside)? > 1.0, "days past the known range may have come since");
    Ok(())
}

#[test]
fn a_filter_picks_the_common_or_the_rare_keys_of_a_subquery() -> Result<()> {
    let setup = "CREATE TABLE visit AS SELECT CASE WHEN g % 10 > 0 THEN g % 7 * 10 ELSE g / 10 END AS customer
          FROM generate_series(0, 9999) g;
        ANALYZE visit";
    let start = "WITH w AS MATERIALIZED (TABLE visit) SELECT FROM w JOIN customer c ON c.id = w.customer WHERE";
    check(&mut *database(&[SALES, setup])?, 1.3, start, &["segment = 0", "segment = 1"])
}

#[test]
fn a_stack_of_guesses_does_not_collapse_to_one_row() -> Result<()> {
    let mut database = database(&[SALES])?;
    let query = "WITH w AS MATERIALIZED (SELECT customer, min(town) % 2 AS a, max(town) % 2 AS b, count(*) AS n FROM sale GROUP BY 1)
        SELECT * FROM w WHERE a = 1 AND b = 1 AND n = 10";
    assert_eq!(database.stock_estimate(query)?, 1.0);
    assert!(database.estimate(query)? > 1.0);
    Ok(())
}

#[test]
fn a_security_barrier_stays_opaque() -> Result<()> {
    let mut database = database(&[SALES, "CREATE VIEW guarded AS TABLE sale"])?;
    let query = "WITH w AS MATERIALIZED (TABLE guarded) SELECT * FROM w WHERE year = 2020";
    assert!(database.q_error(query)? < 1.1);
    database.execute("ALTER VIEW guarded SET (security_barrier)")?;
    assert_eq!(database.estimate(query)?, database.estimate(&query.replace("2020", "1999"))?);
    database.execute("CREATE VIEW both_guarded WITH (security_barrier) AS TABLE sale UNION ALL TABLE sale")?;
    let query = query.replace("guarded", "both_guarded");
    assert_eq!(database.estimate(&query)?, database.estimate(&query.replace("2020", "1999"))?);
    let groups = "SELECT town, country FROM guarded GROUP BY 1, 2";
    assert_eq!(database.estimate(groups)?, database.stock_estimate(groups)?);
    Ok(())
}
