//! Values that come from subqueries, and lists that come from functions.

use super::*;

/// Five chains make half of the sales, and the other 1,995 shops about 15 each.
const SALES: &str = "
    CREATE TABLE shop AS SELECT g AS id, 'shop-' || g AS slug, g <= 5 AS is_chain FROM generate_series(1, 2000) g;
    CREATE TABLE sale AS SELECT g AS id, CASE WHEN g % 2 = 0 THEN 1 + g / 2 % 5 ELSE 6 + g % 1995 END AS shop,
        date '2025-01-01' + g / 100 AS day, g % 7 AS till FROM generate_series(1, 60000) g;
    ALTER TABLE shop ADD PRIMARY KEY (id), ADD UNIQUE (slug);
    ALTER TABLE sale ADD PRIMARY KEY (id);
    CREATE INDEX ON sale (shop);
    CREATE INDEX ON sale (day);
    VACUUM ANALYZE;
    SET app.shop = 3;
";

#[test]
fn each_kind_of_subquery_gives_its_likely_value() -> Result<()> {
    let mut database = database(&[SALES])?;
    check(
        &mut database,
        1.2,
        "SELECT * FROM sale WHERE",
        &[
            "shop = (SELECT id FROM shop WHERE slug = 'shop-1')",
            "shop = (SELECT id + 1 FROM shop WHERE upper(slug) = 'SHOP-1')",
            "shop = (SELECT current_setting('app.shop')::int)",
            "shop = (SELECT id FROM shop WHERE slug = (SELECT 'shop-' || current_setting('app.shop')))",
            "shop = (SELECT shop FROM sale ORDER BY id DESC LIMIT 1)",
            "shop = ANY (ARRAY(SELECT id FROM shop WHERE is_chain))",
            "shop = ANY (ARRAY(SELECT id FROM shop WHERE id BETWEEN 100 AND 299))",
            "shop <> ALL (ARRAY(SELECT id FROM shop WHERE is_chain))",
            "shop = ANY ((SELECT array_agg(id) FROM shop WHERE is_chain)::int[])",
            "id = 7 OR shop IN (SELECT id FROM shop WHERE id < 2)",
            "day > (SELECT max(day) - 7 FROM sale)",
            "day <= (SELECT min(day) + 2 FROM sale WHERE shop = 2)",
            "id < (SELECT (max(id) - min(id)) / 10 FROM sale)",
            "till >= (SELECT max(till) FROM sale)",
            "till = 3 AND day > (SELECT max(day) - 70 FROM sale)",
        ],
    )?;
    check(
        &mut database,
        1.2,
        "SELECT * FROM sale JOIN shop ON shop.id = sale.shop WHERE",
        &["day > (SELECT max(day) - 30 FROM sale)"],
    )
}

#[test]
fn values_follow_new_rows_partitions_and_tables_larger_than_their_sample() -> Result<()> {
    let more = "INSERT INTO sale SELECT g, 1, date '2030-01-01' + g % 10, 0 FROM generate_series(70001, 75000) g;
        CREATE TABLE split (LIKE sale) PARTITION BY HASH (id);
        CREATE TABLE split0 PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE split1 PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO split TABLE sale;
        CREATE INDEX ON split (day);
        ANALYZE split;\n";
    let mut database = database(&[SALES, more])?;
    check(
        &mut database,
        1.3,
        "SELECT * FROM",
        &[
            "sale WHERE day > (SELECT max(day) - 3 FROM sale)",
            "split WHERE day > (SELECT max(day) - 3 FROM split)",
            "sale WHERE id = ANY (ARRAY(SELECT id FROM sale WHERE till = 3))",
        ],
    )
}

#[test]
fn a_join_to_a_list_is_estimated_as_a_filter() -> Result<()> {
    let mut database = database(&[SALES])?;
    check(
        &mut database,
        1.25,
        "SELECT * FROM",
        &[
            "sale JOIN unnest(ARRAY[1, 2, 3]) w (id) ON w.id = shop",
            "sale JOIN unnest(ARRAY[1, 1, NULL, 77]) WITH ORDINALITY w (id, n) ON w.id = shop",
            "sale s JOIN unnest(ARRAY[1, 2], ARRAY[3, 4]) w (id, till) ON (w.id, w.till) = (s.shop, s.till)",
            "sale JOIN unnest(ARRAY(SELECT id FROM shop WHERE is_chain)) w (id) ON w.id = shop",
            "sale JOIN jsonb_to_recordset('[{\"id\": 1}, {\"id\": 2}]') w (id int) ON w.id = shop",
            "sale JOIN json_array_elements_text('[1, 2]') w (id) ON w.id::int = shop",
            "sale JOIN generate_series(1, 4) w (id) ON w.id = shop",
            // Most of these days are after the last sale. Postgres 18 counts them, but expects sales on each.
            "sale JOIN generate_series(timestamp '2026-08-14', '2026-10-31', '1 day') w (day) ON w.day::date = sale.day",
            "sale JOIN (VALUES (1), (2)) w (id) ON w.id = shop",
            "sale WHERE shop IN (SELECT unnest(ARRAY[1, 2]))",
            "sale WHERE NOT EXISTS (SELECT FROM generate_series(1, 5) id WHERE id.id = shop)",
            "unnest(ARRAY[1, 2]) w (id) LEFT JOIN sale ON w.id = shop",
        ],
    )
}

#[test]
fn a_likely_value_proves_nothing_and_is_never_shown() -> Result<()> {
    let mut database = database(&[
        SALES,
        "PREPARE latest AS SELECT count(*) FROM sale WHERE shop = (SELECT id FROM shop WHERE slug = 'shop-1777') AND shop < 6;\n",
    ])?;
    assert_eq!(database.number("EXECUTE latest")?, 0.0);
    database.execute("UPDATE shop SET slug = CASE id WHEN 1777 THEN 'closed' ELSE slug END WHERE id = 1777; UPDATE shop SET slug = 'shop-1777' WHERE id = 1")?;
    assert_eq!(database.number("EXECUTE latest")?, 6000.0);
    each(
        [
            "shop = (SELECT id FROM shop WHERE slug = 'closed')",
            "shop <= (SELECT id FROM shop WHERE slug = 'closed') AND shop > 2 AND till = 1",
        ],
        |filter| {
            let nodes = database.text(&format!(
                "SELECT rowcast.explain_json({})",
                literal(&format!("SELECT * FROM sale WHERE {filter}"))
            ))?;
            ensure!(nodes.contains("was read through index shop_slug_key") && !nodes.contains("= 1777"), "{nodes}");
            Ok(())
        },
    )
}

#[test]
fn planning_runs_no_subquery_and_raises_no_error_of_one() -> Result<()> {
    let noisy = "CREATE FUNCTION noisy(int) RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN $1; END $$;
        CREATE DOMAIN checked AS int CHECK (noisy(VALUE) > 0);\n";
    let mut database = database(&[SALES, noisy])?;
    database.take_notices();
    let sources = [
        "sale WHERE shop = (SELECT noisy(1))",
        "sale WHERE shop = noisy((SELECT 1))",
        "sale WHERE shop = (SELECT noisy(id) FROM shop WHERE slug = 'shop-1')",
        "sale WHERE shop = (SELECT 1 / (id - 1) FROM shop WHERE slug = 'shop-1')",
        "sale WHERE shop > 1 / (SELECT 0)",
        "sale WHERE shop = (SELECT current_setting('app.unset')::int)",
        "sale WHERE shop = ANY ((SELECT ('{' || current_setting('app.shop') || '}')::checked[])::int[])",
        "shop WHERE slug ~ (SELECT '(')",
        "sale JOIN jsonb_to_recordset('[{\"id\": \"x\"}]') w (id int) ON w.id = shop",
        "sale JOIN jsonb_to_recordset('[{\"id\": 1}]') w (id checked) ON w.id = shop",
        "sale JOIN generate_series(timestamp '2025-01-01', 'infinity', '1 second') w (day) ON w.day = sale.day",
        "sale JOIN generate_series(1, 5, (SELECT 0)) w (id) ON w.id = shop",
    ];
    each(sources, |source| {
        database.plan(&format!("SELECT * FROM {source}"))?;
        ensure!(database.take_notices().is_empty(), "{source}");
        Ok(())
    })
}

#[test]
fn a_column_is_read_only_from_the_relation_that_has_it() -> Result<()> {
    let more = "CREATE TABLE log (a int);
        CREATE TABLE split (k int, a int, s text) PARTITION BY LIST (k);
        CREATE TABLE nulls (k int, s text, a int);
        ALTER TABLE split ATTACH PARTITION nulls FOR VALUES IN (NULL);
        CREATE TABLE others PARTITION OF split DEFAULT;
        INSERT INTO split SELECT nullif(g, g / 2 * 2), g % 5 + 1, 'v' || g % 5 FROM generate_series(1, 9000) g;
        CREATE INDEX ON split (k);
        ANALYZE split;\n";
    let mut database = database(&[SALES, more])?;
    let queries = [
        "SELECT * FROM split WHERE s = (SELECT slug FROM sale LEFT JOIN shop ON false WHERE sale.id = 1)",
        "SELECT max(k) FROM split WHERE s = (SELECT current_setting('app.shop'))",
        "WITH x AS (INSERT INTO log VALUES (unnest(ARRAY[7, 8])) RETURNING a::text AS b) SELECT * FROM split JOIN x ON b = s",
    ];
    each(queries, |query| {
        ensure!(q_error(database.estimate(query)?, database.stock_estimate(query)?) < 2.0, "{query}");
        Ok(())
    })
}

#[test]
fn a_function_whose_result_dwarfs_its_argument_is_not_run() -> Result<()> {
    let mut database = database(&[SALES])?;
    let query = |length: u32| {
        format!("SELECT * FROM shop JOIN json_to_recordset('[{{\"a\": \"\"}}]') x (a char({length})) ON a = slug")
    };
    assert_eq!(database.estimate(&query(10))?, 1.0);
    assert_eq!(database.estimate(&query(1_000_000))?, database.stock_estimate(&query(1_000_000))?);
    Ok(())
}

#[test]
fn an_update_through_a_barrier_view_learns_nothing_of_the_views_subqueries() -> Result<()> {
    let view = "CREATE TABLE secret AS SELECT 100 AS most;
        CREATE VIEW hidden WITH (security_barrier) AS SELECT *, (SELECT most FROM secret) AS most FROM sale WHERE till + 0 < 0;\n";
    let mut database = database(&[SALES, view])?;
    let mut clerk = as_new_role(&mut database, "GRANT SELECT, UPDATE ON hidden TO {role}")?;
    let mut plan_with = |most: u32| {
        database.execute(&format!("UPDATE secret SET most = {most}; ANALYZE secret"))?;
        clerk.plan("UPDATE hidden SET till = 1 WHERE id < most")
    };
    assert_eq!(plan_with(100)?, plan_with(50_000)?);
    Ok(())
}

#[test]
fn no_value_is_read_from_an_excluded_column() -> Result<()> {
    let mut database = database(&[SALES, "SELECT rowcast.exclude('shop', 'id');\n"])?;
    let query = "SELECT * FROM sale WHERE shop = (SELECT id FROM shop WHERE slug = 'shop-1')";
    assert!(database.estimate(query)? < 100.0);
    Ok(())
}
