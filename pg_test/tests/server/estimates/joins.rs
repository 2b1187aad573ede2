//! The sizes of joins, and the verdict on them.

use anyhow::ensure;
use pg_test::{Result, Session, literal, q_error};

use super::{
    STATISTICS_ONLY, all_that_is_told, as_new_role, check, check_node, check_reasoning, database, each, rows_read, top,
};

/// Customers with a low id are the `gold` ones and place most orders, and half of all place none.
const SHOP: &str = "
    CREATE TABLE region AS SELECT g AS id, 'r' || g AS name FROM generate_series(0, 19) g;
    CREATE TABLE customer AS SELECT g AS id, g / 100 AS region_id, g < 100 AS gold FROM generate_series(0, 1999) g;
    CREATE TABLE purchase AS SELECT g AS id, c AS customer_id, c < 100 AS express, g % 100 AS amount
      FROM generate_series(0, 7999) g, int4(floor(1000 * (g / 8000.0) ^ 4)) c;
    CREATE TABLE review AS SELECT g AS id, int4(floor(1000 * (g / 1000.0) ^ 3)) AS customer_id FROM generate_series(0, 999) g;
    ALTER TABLE region ADD PRIMARY KEY (id);
    ALTER TABLE customer ADD PRIMARY KEY (id);
    SET rowcast.enable_models = off;
";
const SHOP_JOINS: [&str; 12] = [
    "purchase p JOIN customer c ON c.id = customer_id WHERE gold",
    "purchase p JOIN customer c ON c.id = customer_id JOIN region r ON r.id = region_id WHERE name = 'r0'",
    "purchase p JOIN review r USING (customer_id) WHERE express",
    "customer c JOIN purchase p ON p.customer_id = c.id JOIN review r ON r.customer_id = c.id WHERE gold",
    "purchase p JOIN purchase q USING (customer_id) WHERE p.express AND q.express AND q.amount < 10",
    "customer c LEFT JOIN purchase p ON c.id = customer_id WHERE gold",
    "purchase p RIGHT JOIN customer c ON c.id = customer_id AND express WHERE region_id < 2",
    "(SELECT * FROM customer WHERE gold) c FULL JOIN (SELECT * FROM review WHERE id >= 900) r ON c.id = customer_id",
    "purchase p WHERE EXISTS (SELECT FROM customer c WHERE c.id = customer_id AND gold)",
    "purchase p WHERE NOT EXISTS (SELECT FROM customer c WHERE c.id = customer_id AND gold)",
    "customer c LEFT JOIN purchase p ON c.id = customer_id WHERE p.id IS NULL",
    "customer c WHERE region_id >= 8 AND id IN (SELECT customer_id FROM purchase)",
];

fn links(session: &mut Session) -> Result<f64> {
    session.number("SELECT sum(join_edges) FROM rowcast.summaries")
}

#[test]
fn every_kind_of_join_is_right_on_first_sight() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE region, customer, purchase, review"])?;
    check(&mut database, 1.25, "SELECT FROM", &SHOP_JOINS)
}

#[test]
fn a_further_join_clause_is_judged_on_the_joined_rows() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE customer, purchase"])?;
    check(
        &mut database,
        2.0,
        "SELECT FROM purchase p JOIN customer c ON c.id = customer_id AND gold AND",
        &["amount > region_id", "amount <> region_id"],
    )
}

#[test]
fn joins_seen_on_another_connection_are_prepared_for_in_any_order() -> Result<()> {
    each(["ANALYZE region, customer, purchase, review", "ANALYZE review, purchase, customer, region"], |analyze| {
        let mut database = database(&[SHOP, "SET rowcast.sample_rows = 600", analyze])?;
        ensure!(links(&mut database)? == 0.0);
        let mut other = database.connect()?;
        each(SHOP_JOINS, |join| other.plan(&format!("SELECT FROM {join}")).map(drop))?;
        database.execute(analyze)?;
        ensure!(links(&mut database)? >= 4.0);
        check(&mut database, 1.5, "SELECT FROM", &SHOP_JOINS)
    })
}

#[test]
fn a_foreign_key_is_prepared_for_before_any_query() -> Result<()> {
    let setup = "ALTER TABLE purchase ADD FOREIGN KEY (customer_id) REFERENCES customer;
        SET rowcast.sample_rows = 300; ANALYZE purchase, customer";
    let mut database = database(&[SHOP, setup])?;
    check(&mut database, 1.15, "SELECT FROM", &SHOP_JOINS[..1])?;

    // The stored copies of the old customers, who were gold, must not speak for the new ones.
    database.execute("ALTER TABLE customer ALTER gold TYPE boolean USING id >= 1900; ANALYZE customer")?;
    assert!(database.estimate(&format!("SELECT FROM {}", SHOP_JOINS[0]))? < 500.0);
    Ok(())
}

#[test]
fn equal_columns_are_one_column_to_the_logic() -> Result<()> {
    let setup = "CREATE TABLE l AS SELECT g % 20 AS a FROM generate_series(1, 400) g;
        CREATE TABLE r AS SELECT g % 20 AS b FROM generate_series(1, 200) g; ANALYZE l, r";
    let joins = [
        "JOIN r ON a = b WHERE a > 15 OR b > 14",
        "JOIN r ON a = b WHERE a < 5 AND b < 5",
        "JOIN r ON a = b WHERE a IN (1, 2, 3) AND b IN (2, 3, 4)",
        "JOIN r ON a = b WHERE a < 5 AND b > 10",
        "LEFT JOIN r ON a = b AND b < 5 WHERE a < 5",
    ];
    each(["SELECT", STATISTICS_ONLY], |settings| {
        let mut database = database(&[setup, settings])?;
        check(&mut database, 1.1, "SELECT FROM l", &joins)?;
        // The rows without a partner stay, although the two ranges exclude each other.
        check(&mut database, 1.1, "SELECT FROM l", &["LEFT JOIN r ON a = b AND b > 10 WHERE a < 5"])
    })
}

#[test]
fn keys_of_any_type_and_of_several_columns_are_matched() -> Result<()> {
    let columns = "k::int2 AS small, k::int8 AS big, k::text AS plain, k::varchar(9) AS varying, k::char(6) AS padded,
        k::numeric AS whole, k::numeric(9, 2) AS scaled, k::float4 AS single, k::float8 AS double, md5(k::text)::uuid AS id,
        date '2020-01-01' + k AS day, timestamp '2020-01-01' + k * interval '1 day' AS moment, k / 10 AS tenant";
    let mut database = database(&[&format!(
        "CREATE TABLE lookup AS SELECT {columns}, k < 5 AS hot FROM generate_series(-5, 94) k;
         CREATE TABLE fact AS SELECT {columns} FROM generate_series(0, 1999) g, int4(floor(100 * (g / 2000.0) ^ 4) - 5) k;
         ANALYZE lookup, fact"
    )])?;
    let keys = [
        "f.small = l.big",
        "f.big = l.small",
        "f.varying = l.plain",
        "f.padded = l.padded",
        "f.whole = l.scaled",
        "f.single = l.double",
        "f.id = l.id",
        "f.day = l.moment",
        "f.tenant = l.tenant AND f.big = l.big",
    ];
    check(&mut database, 1.1, "SELECT FROM fact f, lookup l WHERE hot AND", &keys)
}

#[test]
fn partitioned_tables_join_whichever_level_was_analysed() -> Result<()> {
    let setup = "
        CREATE TABLE split (LIKE purchase) PARTITION BY HASH (id);
        CREATE TABLE split0 PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE split1 PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO split TABLE purchase;
    ";
    each(["ANALYZE customer, split", "ANALYZE customer, split0, split1"], |analyze| {
        let mut database = database(&[SHOP, setup, analyze])?;
        let joins = [
            "JOIN customer c ON c.id = customer_id WHERE gold",
            "JOIN split t USING (id) WHERE s.amount < 10 AND t.amount BETWEEN 6 AND 60",
        ];
        check(&mut database, 1.3, "SELECT FROM split s", &joins)?;
        database.execute("SET enable_partitionwise_join = on")?;
        check(&mut database, 1.3, "SELECT FROM split s", &joins)
    })
}

#[test]
fn every_join_order_and_method_gets_the_same_estimate() -> Result<()> {
    let setup = "CREATE INDEX ON purchase (customer_id); SET rowcast.sample_rows = 600; ANALYZE region, customer, purchase, review";
    let mut database = database(&[SHOP, setup])?;
    let conditions =
        "p.customer_id = c.id AND v.customer_id = c.id AND r.id = region_id AND name < 'r2' AND amount < 50";
    let orders = [
        ["region r", "customer c", "purchase p", "review v"],
        ["review v", "purchase p", "customer c", "region r"],
        ["purchase p", "customer c", "review v", "region r"],
        ["region r", "review v", "purchase p", "customer c"],
    ];
    let query = |order: [&str; 4]| format!("SELECT FROM {} WHERE {conditions}", order.join(" CROSS JOIN "));
    let expected = database.estimate(&query(orders[0]))?;
    assert_ne!(expected, database.stock_estimate(&query(orders[0]))?);
    let settings = [
        "SET join_collapse_limit = 1",
        "SET geqo_threshold = 2",
        "SET enable_hashjoin = off; SET enable_mergejoin = off",
        "SET enable_hashjoin = off; SET enable_nestloop = off",
    ];
    each(settings, |setting| {
        database.execute(&format!("RESET ALL; {setting}"))?;
        let estimates = orders.map(query).iter().map(|query| database.estimate(query)).collect::<Result<Vec<_>>>()?;
        ensure!(
            estimates.iter().all(|&rows| q_error(rows, expected) < 1.001),
            "{setting}: {estimates:?}, not {expected}"
        );
        Ok(())
    })
}

#[test]
fn the_inner_side_of_a_nested_loop_agrees_with_the_join() -> Result<()> {
    let setup = "CREATE INDEX ON purchase (customer_id); ANALYZE customer, purchase; SET enable_hashjoin = off;
        SET enable_mergejoin = off; SET enable_bitmapscan = off; SET enable_memoize = off; SET enable_material = off;
        ALTER TABLE customer DROP CONSTRAINT customer_pkey";
    let mut database = database(&[SHOP, setup])?;
    let query = "SELECT amount FROM purchase JOIN customer c ON c.id = customer_id WHERE gold";
    let rows = database.actual(query)?;
    check_node(&mut database, query, "Nested Loop", rows, 1.15)?;
    check_node(&mut database, query, "Index Scan", rows / 100.0, 1.15)
}

#[test]
fn a_join_of_many_tables_degrades_smoothly() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE customer, purchase; SET join_collapse_limit = 20"])?;
    each([(4, "on"), (9, "off"), (13, "on")], |(tables, geqo)| {
        database.execute(&format!("SET geqo = {geqo}"))?;
        let joins: String = (1..tables).map(|n| format!(" JOIN customer c{n} ON c{n}.id = customer_id")).collect();
        check(&mut database, 2.0, &format!("SELECT FROM purchase{joins} WHERE c1.gold"), &[""])
    })
}

#[test]
fn a_test_for_the_nulls_of_an_outer_join_counts_the_rows_without_a_partner() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE customer, review"])?;
    let joins = [
        "FULL JOIN review r ON c.id = customer_id WHERE r.id IS NULL OR c.id IS NULL",
        "FULL JOIN review r ON c.id = customer_id WHERE r.id IS NULL",
        "LEFT JOIN review r ON c.id = customer_id WHERE r.id IS NULL OR gold",
    ];
    check(&mut database, 1.5, "SELECT FROM customer c", &joins)
}

#[test]
fn a_join_to_a_unique_key_pays_for_its_filter_on_each_row_that_matches() -> Result<()> {
    let setup = "CREATE FUNCTION costly(int, int) RETURNS boolean STABLE COST 400 LANGUAGE plpgsql AS 'BEGIN RETURN $1 > $2; END';
        ANALYZE customer, purchase";
    let mut database = database(&[SHOP, setup])?;
    let query = "SELECT FROM purchase JOIN customer c ON c.id = customer_id WHERE costly(amount, region_id)";
    let cost =
        |session: &mut Session| Ok(session.explain("COSTS", query)?["Plan"]["Total Cost"].as_f64().unwrap_or(0.0));
    // Each of the 8,000 calls costs 1.
    let (ours, stock) = (cost(&mut database)?, database.stock(cost)?);
    assert!((8000.0..9000.0).contains(&ours) && stock < 1000.0, "{ours} and {stock}");
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn joins_are_still_pushed_to_a_foreign_server() -> Result<()> {
    let mut database = database(&[SHOP])?;
    let (directory, name) = (database.cluster().directory().display(), database.name().to_owned());
    let port = database.text("SHOW port")?;
    database.execute(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE SCHEMA far;
         CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{directory}', port '{port}', dbname '{name}');
         CREATE USER MAPPING FOR CURRENT_USER SERVER itself"
    ))?;
    database.execute("IMPORT FOREIGN SCHEMA public FROM SERVER itself INTO far; ANALYZE far.customer, far.purchase")?;
    database.execute("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_nestloop = off")?;
    let query = "SELECT amount FROM far.purchase JOIN far.customer c ON c.id = customer_id WHERE gold";
    assert!(database.plan(query)?.contains("Relations: "), "{}", database.plan(query)?);
    assert_eq!(database.digest(query)?, database.digest(&query.replace("far.", ""))?);
    top(&mut database, query).map(drop)
}

#[test]
fn the_verdict_names_the_clause_at_fault() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE region, customer, purchase, review"])?;
    let join = "SELECT FROM purchase p JOIN customer c ON c.id = customer_id JOIN region r ON r.id = region_id WHERE";
    let cases = [
        ("on", "amount % 2 = 0", None),
        ("on", "amount = $1", Some("force_custom_plan")),
        ("on", "amount < random()", Some("random()")),
        ("off", "amount BETWEEN 1 AND 9 OR amount NOT IN (50, 60) OR amount IS NULL", None),
        ("off", "name LIKE 'r1%' AND name NOT LIKE 'r11%'", None),
        ("off", "c.id < 5 OR customer_id > 900", None),
        ("off", "amount % 2 = 0", Some("% 2")),
        ("off", "name LIKE '%1'", Some("%1")),
        ("off", "amount > region_id", Some("region_id")),
        ("off", "amount = 1 OR gold", Some("UNION")),
    ];
    each(cases, |(samples, filter, fault)| {
        database.execute(&format!("SET rowcast.enable_samples = {samples}"))?;
        let query = format!("{join} {filter}");
        let nodes = format!("rowcast.explain({})", literal(&query));
        let reasoning = database.column(&format!("SELECT reasoning FROM {nodes} WHERE NOT accurate"))?.join("\n");
        let is_accurate = database.boolean(&format!("SELECT rowcast.is_accurate({})", literal(&query)))?;
        let blames = |fault| reasoning.split("not accurate because of").skip(1).any(|blame| blame.contains(fault));
        // Without samples, sound clauses still leave the interval of these joins too wide.
        let is_as_expected = match fault {
            None if samples == "on" => is_accurate,
            None => !is_accurate && reasoning.contains("interval is wide") && !reasoning.contains("because of"),
            Some(fault) => !is_accurate && blames(fault),
        };
        ensure!(is_as_expected, "{filter}: {is_accurate}: {reasoning}");
        // A join is accurate only if all its parts are.
        ensure!(top(&mut database, &query)?.node["accurate"] == is_accurate, "{filter}: the top join disagrees");
        Ok(())
    })
}

#[test]
fn switching_joins_off_leaves_them_to_postgres() -> Result<()> {
    let mut database = database(&[SHOP, "ANALYZE customer, purchase; SET rowcast.enable_joins = off"])?;
    let query = format!("SELECT FROM {}", SHOP_JOINS[0]);
    assert_eq!(database.estimate(&query)?, database.stock_estimate(&query)?);
    Ok(())
}

/// Most rows of the view have the key 0, which `agent` lacks and `call` has often.
#[test]
fn a_union_all_is_joined_by_the_samples_of_its_branches() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE email AS SELECT g AS id, CASE WHEN g % 20 = 0 THEN 1 + g % 900 ELSE 0 END AS agent FROM generate_series(1, 8000) g;
        CREATE TABLE chat AS SELECT CASE WHEN g % 10 = 0 THEN 1 + g % 900 ELSE 0 END AS agent, g AS id FROM generate_series(1, 3000) g;
        CREATE TABLE call AS SELECT CASE WHEN g % 2 = 0 THEN 0 ELSE 1 + g / 2 % 1000 END AS agent FROM generate_series(1, 4000) g;
        CREATE TABLE agent AS SELECT g AS id FROM generate_series(1, 1000) g;
        ALTER TABLE agent ADD PRIMARY KEY (id);
        CREATE VIEW contact AS SELECT id, agent FROM email WHERE id > 100 UNION ALL SELECT id, agent FROM chat;
        ANALYZE;"])?;
    check(
        &mut database,
        1.5,
        "SELECT 1 FROM contact v JOIN agent a ON a.id = v.agent",
        &["", "JOIN call c ON c.agent = a.id"],
    )
}

/// Club 1 has 150 players and 150 coaches, and the others two of each.
#[test]
fn an_or_across_two_outer_joins_is_taken_over_the_rows_that_reach_them() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE club AS SELECT g AS id, g AS league FROM generate_series(1, 5000) g;
        CREATE TABLE player AS SELECT 1 AS club, g AS who FROM generate_series(1, 150) g UNION ALL SELECT 2 + g / 2, 200 + g FROM generate_series(0, 9000) g;
        CREATE TABLE coach AS SELECT club AS league, who FROM player;
        ALTER TABLE club ADD PRIMARY KEY (id);
        ALTER TABLE player ADD PRIMARY KEY (club, who);
        ALTER TABLE coach ADD PRIMARY KEY (league, who);
        VACUUM ANALYZE;"])?;
    let [players, coaches] = ["LEFT JOIN player p ON p.club = c.id", "LEFT JOIN coach t ON t.league = c.league"];
    let filter = "WHERE c.id = 1 AND (p.who = 7 OR t.who = 7)";
    let orders = [format!("{players} {coaches} {filter}"), format!("{coaches} {players} {filter}")];
    check(&mut database, 1.3, "SELECT 1 FROM club c", &[&orders[0], &orders[1]])
}

/// Each stay overlaps just one of 60,000 cleanings, which no pair of sampled rows would show.
#[test]
fn a_join_that_a_gist_index_serves_is_sized_by_searching_it() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE cleaning AS SELECT box(point(10 * g, 0), point(10 * g + 2, 2)) AS area FROM generate_series(1, 60000) g;
        CREATE TABLE stay AS SELECT g % 10 AS kind, box(point(200 * g + 1, 1), point(200 * g + 3, 3)) AS area FROM generate_series(1, 2900) g;
        CREATE INDEX ON cleaning USING gist (area);
        VACUUM ANALYZE;"])?;
    let query = "SELECT 1 FROM stay s JOIN cleaning c ON c.area && s.area WHERE kind = 3";
    check(&mut database, 1.3, query, &[""])?;
    check_reasoning(
        &mut database,
        query,
        "index",
        "Searching index cleaning_area_idx for 32 sampled rows finds 32 rows",
    )?;

    let policy =
        "ALTER TABLE cleaning ENABLE ROW LEVEL SECURITY; CREATE POLICY some_rows ON cleaning USING (width(area) > 1)";
    database.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")?;
    assert!(!top(&mut database, query)?.reasoning.contains("Searching"));
    database.execute_script(&format!("COMMIT;\n{policy};"))?;
    let mut guest = as_new_role(&mut database, "GRANT SELECT ON stay, cleaning TO {role}")?;
    assert!(!all_that_is_told(&mut guest, query)?.contains("Searching"));
    Ok(())
}

#[test]
fn an_input_that_is_shown_to_be_empty_is_read_first() -> Result<()> {
    let mut database = database(&["
        SET max_parallel_workers_per_gather = 0;
        CREATE TABLE promotion AS SELECT g AS id, g % 10 AS season, g % 10 AS channel FROM generate_series(1, 2000) g;
        CREATE TABLE receipt AS SELECT g AS id, g % 2000 AS promotion FROM generate_series(1, 60000) g;
        ANALYZE;"])?;
    let mut most_on_stock = 0.0_f64;
    for from in ["promotion p, receipt r", "receipt r, promotion p"] {
        let query = format!(
            "SELECT 1 FROM {from} WHERE r.promotion < p.id AND season = 1 AND channel = 2 AND r.id BETWEEN 7 AND 7"
        );
        assert!(rows_read(&mut database, &query)? <= 2000.0, "{}", database.plan(&query)?);
        most_on_stock = most_on_stock.max(database.stock(|session| rows_read(session, &query))?);
    }
    assert!(most_on_stock > 60_000.0);
    Ok(())
}
