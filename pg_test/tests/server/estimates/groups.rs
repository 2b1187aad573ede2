//! Numbers of groups and of distinct values, filters on aggregates, and windows that stop at a rank.

use anyhow::Context;
use pg_test::{Database, Result, Session, q_error};

use super::{as_new_role, check, check_node, check_plan_gains, check_reasoning, database, each, top};

/// A fifth of the loans belong to 100 members with 240 each. The others are spread over 12,000 members, of 20,000.
const LIBRARY: &str = "
    CREATE TABLE member AS SELECT g AS id, g % 50 AS town, g % 200 = 0 AS is_school FROM generate_series(1, 20000) g;
    ALTER TABLE member ADD PRIMARY KEY (id);
    CREATE TABLE loan AS SELECT g AS id, date '2024-01-01' + g / 400 AS day, (1 + abs(hashint4(g + 3)) % 50)::numeric AS fee, \
        CASE WHEN g % 5 = 0 THEN 200 * (1 + g / 5 % 100) ELSE 1 + abs(hashint4(g)) % 12000 END AS member_id \
        FROM generate_series(1, 120000) g;
    ALTER TABLE loan ADD FOREIGN KEY (member_id) REFERENCES member;
    CREATE INDEX ON loan (member_id);
    ANALYZE member, loan;";

/// 40 keys have 2,500 rows each, and 9,960 have one.
const REVISIONS: &str = "
    CREATE TABLE item AS SELECT revision, slot FROM generate_series(1, 10000) revision, \
        generate_series(1, CASE WHEN revision % 250 = 0 THEN 2500 ELSE 1 END) slot ORDER BY hashint4(revision);
    SET default_statistics_target = 50;
    ANALYZE item;";

/// Postgres 19 would group these tests' rows below the join, and so get by without the estimate.
const GROUP_LAST: &str = "SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'enable_eager_aggregate'";

fn library() -> Result<Database> {
    database(&[LIBRARY])
}

#[test]
fn a_having_is_run_on_simulated_groups() -> Result<()> {
    let mut database = library()?;
    let tests = [
        "count(*) > 100",
        "count(*) BETWEEN 100 AND 400",
        "sum(fee) > 3000",
        "avg(fee) > 33",
        "max(fee) < 35",
        "count(DISTINCT day) > 60",
        "count(*) FILTER (WHERE fee > 45) > 10",
        "count(*) > 100 AND member_id < 5000",
        "sum(fee) > (SELECT sum(fee) / 1000 FROM loan)",
    ];
    check(&mut database, 2.0, "SELECT member_id FROM loan GROUP BY 1 HAVING", &tests)?;
    let joined = [
        "JOIN loan l ON l.member_id = m.id GROUP BY 1 HAVING sum(l.fee) > 3000",
        "LEFT JOIN loan l ON l.member_id = m.id GROUP BY 1 HAVING count(l.id) = 0",
        "WHERE id IN (SELECT member_id FROM loan GROUP BY 1 HAVING count(*) > 100)",
    ];
    check(&mut database, 2.0, "SELECT m.id FROM member m", &joined)?;

    let totals = "WITH total AS MATERIALIZED (SELECT member_id, sum(fee) AS fees FROM loan GROUP BY 1) SELECT * FROM total WHERE";
    check(&mut database, 2.0, totals, &["fees > 3000", "fees > (SELECT max(fees) / 2 FROM total)"])?;
    check(&mut database, 1.5, "SELECT * FROM loan WHERE", &["fee > (SELECT 1.8 * avg(fee) FROM loan)"])?;
    let busy = "WITH busy AS MATERIALIZED (SELECT member_id FROM loan GROUP BY 1 HAVING count(*) > 100) TABLE busy";
    check_reasoning(&mut database, busy, "sample", "that were simulated from the sample, the HAVING passes")
}

#[test]
fn a_having_that_cannot_be_run_or_read_keeps_the_guess() -> Result<()> {
    let mut database = library()?;
    let share = |session: &mut Session, test: &str| -> Result<f64> {
        let groups = "SELECT member_id FROM loan GROUP BY 1";
        Ok(session.estimate(&format!("{groups} HAVING {test}"))? / session.estimate(groups)?)
    };
    let unusual =
        ["stddev(fee) > 20", "sum(fee) > 3000 * random()", "sum(fee / (id % 2)) > 3000", "1 / (count(*) - 5) > 0"];
    each(unusual, |test| {
        let share = share(&mut database, test)?;
        anyhow::ensure!((share - 1.0 / 3.0).abs() < 0.01, "{test}: {share}");
        Ok(())
    })?;
    let barrier =
        "CREATE VIEW busy WITH (security_barrier) AS SELECT member_id FROM loan GROUP BY 1 HAVING sum(fee) > 3000;
        GRANT SELECT ON busy TO {role}";
    let mut reader = as_new_role(&mut database, barrier)?;
    assert_eq!(reader.estimate("TABLE busy")?, reader.stock_estimate("TABLE busy")?);
    Ok(())
}

#[test]
fn keys_of_several_tables_have_no_more_groups_than_the_table_that_joins_them() -> Result<()> {
    let grouped = ["m.town, l.member_id, m.is_school"];
    let start = "SELECT count(*) FROM loan l JOIN member m ON m.id = l.member_id GROUP BY";
    check(&mut *database(&[LIBRARY, GROUP_LAST])?, 1.5, start, &grouped)
}

#[test]
fn a_window_stops_at_a_rank() -> Result<()> {
    let endings = [
        "PARTITION BY member_id ORDER BY id) AS place FROM loan) ranked WHERE place <= 2",
        "PARTITION BY fee ORDER BY id) AS place FROM loan) ranked WHERE 4 > place",
        "ORDER BY id) AS place FROM loan) ranked WHERE place <= 70",
    ];
    let mut database = library()?;
    check(&mut database, 1.3, "SELECT * FROM (SELECT *, row_number() OVER (", &endings)?;
    let with_ties = [
        "rank() OVER (ORDER BY fee) AS place FROM loan) ranked WHERE place = 1",
        "rank() OVER (ORDER BY fee) AS place FROM loan) ranked WHERE place <= 3",
        "dense_rank() OVER (ORDER BY fee) AS place FROM loan) ranked WHERE place <= 3",
    ];
    check(&mut database, 1.3, "SELECT * FROM (SELECT *,", &with_ties)
}

#[test]
fn a_lateral_subquery_gets_the_values_of_the_outer_rows() -> Result<()> {
    let start = "SELECT * FROM member m, LATERAL (SELECT * FROM loan WHERE member_id = m.id OFFSET 0) l";
    check(&mut *library()?, 1.5, start, &["WHERE m.is_school", ""])
}

#[test]
fn an_undercounted_key_is_counted_again_unless_it_was_declared() -> Result<()> {
    let mut database = database(&[REVISIONS])?;
    let keys = "SELECT DISTINCT revision FROM item";
    check(&mut database, 1.5, keys, &[""])?;
    let reasoning = format!("SELECT reasoning FROM rowcast.explain('{keys}') WHERE relation = 'item'");
    assert!(database.column(&reasoning)?[0].contains("but the sample shows"));
    database.execute("CREATE INDEX ON item (revision)")?;
    check(&mut database, 1.5, keys, &[""])?;
    assert!(database.column(&reasoning)?[0].contains("but index item_revision_idx shows"));

    database.execute_script("ALTER TABLE item ALTER revision SET (n_distinct = 700);\nANALYZE item;")?;
    assert_eq!(database.estimate(keys)?, 700.0);
    Ok(())
}

#[test]
fn a_grouping_has_a_row_of_its_own_with_an_interval_that_holds_the_truth() -> Result<()> {
    let mut database = library()?;
    let groupings = [
        ("SELECT member_id FROM loan GROUP BY 1 HAVING count(*) > 100", "groups of loan"),
        ("SELECT town, is_school FROM member GROUP BY 1, 2", "groups of member"),
        ("SELECT DISTINCT town, is_school FROM member", "distinct rows of member"),
    ];
    for workers in [0, 2] {
        database.execute_script(&format!(
            "SET max_parallel_workers_per_gather = {workers};
             SET parallel_setup_cost = 0;
             SET min_parallel_table_scan_size = 0;"
        ))?;
        for (query, relation) in groupings {
            let (node, actual) = (top(&mut database, query)?.node, database.actual(query)?);
            let figure = |name: &str| node[name].as_f64().unwrap_or(f64::NAN);
            assert!(node["kind"] == "group" && node["relation"] == relation, "{node}");
            assert_eq!(
                (figure("rows"), node["method"].as_str()),
                (database.estimate(query)?, Some("sample")),
                "{node}"
            );
            assert!((figure("low_rows")..=figure("high_rows")).contains(&actual), "{actual} is outside {node}");
            let counted =
                format!("SELECT actual_rows FROM rowcast.explain('{query}', true) WHERE relation = '{relation}'");
            assert_eq!(database.column(&counted)?, [actual.to_string()]);
        }
    }
    Ok(())
}

#[test]
fn keys_that_a_unique_key_determines_through_joins_add_no_groups() -> Result<()> {
    let towns = "CREATE TABLE town (id int PRIMARY KEY, name text); INSERT INTO town SELECT g, 't' || g FROM generate_series(0, 49) g; ANALYZE town";
    let mut database = database(&[LIBRARY, towns])?;
    let from = "SELECT 1 FROM member m JOIN town t ON t.id = m.town LEFT JOIN loan l ON l.member_id = m.id";
    let counted =
        "LEFT JOIN (SELECT town, count(*) AS size FROM member GROUP BY 1) c ON c.town = m.town GROUP BY m.id, c.size";
    check(&mut database, 1.3, from, &["GROUP BY m.id, t.name", "GROUP BY t.name, t.id, m.id", counted])?;
    check_reasoning(
        &mut database,
        &format!("{from} GROUP BY m.id, t.name"),
        "sample",
        "the other keys determine name",
    )?;
    // A member does not determine the day of a loan.
    let by_day = format!("{from} GROUP BY m.id, l.day");
    assert!(q_error(database.estimate(&by_day)?, database.actual(&by_day)?) < 1.5);
    Ok(())
}

#[test]
fn a_later_join_that_repeats_rows_adds_no_groups() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE ship AS SELECT g AS id, g AS code FROM generate_series(1, 3000) g;
        CREATE TABLE voyage AS SELECT g AS id, 1 + g % 3000 AS ship FROM generate_series(1, 18000) g;
        CREATE TABLE stop AS SELECT 1 + g % 18000 AS voyage FROM generate_series(1, 180000) g;
        ALTER TABLE voyage ADD PRIMARY KEY (id);
        ANALYZE;"])?;
    let query = "SELECT v.id FROM ship s JOIN voyage v ON v.ship = s.id LEFT JOIN stop ON stop.voyage = v.id WHERE code = 5 GROUP BY 1";
    check(&mut database, 2.0, query, &[""])
}

#[test]
fn only_the_node_that_finishes_a_grouping_gets_its_row() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE visit (year int, ward int) PARTITION BY LIST (year);
        CREATE TABLE early PARTITION OF visit FOR VALUES IN (0);
        CREATE TABLE late PARTITION OF visit FOR VALUES IN (1);
        INSERT INTO visit SELECT g % 2, g / 2 % 50 FROM generate_series(1, 40000) g;
        ANALYZE visit;
        DELETE FROM early WHERE ward >= 10;
        SET enable_partitionwise_aggregate = on;"])?;
    let query = "SELECT ward, count(*) FROM visit GROUP BY 1";
    assert!(database.plan(query)?.contains("Partial"));
    let counted =
        format!("SELECT actual_rows FROM rowcast.explain('{query}', true) WHERE relation = 'groups of visit'");
    assert_eq!(database.column(&counted)?, ["50"]);
    Ok(())
}

#[test]
fn the_reasoning_of_a_grouping_names_no_figure_of_hidden_rows() -> Result<()> {
    let view =
        "CREATE VIEW busy WITH (security_barrier) AS SELECT count(*) FROM member GROUP BY town HAVING max(id) = 1";
    let mut database = database(&[LIBRARY, view])?;
    let mut guest = as_new_role(&mut database, "GRANT SELECT ON busy TO {role}")?;
    let reasoning =
        guest.column("SELECT reasoning FROM rowcast.explain('TABLE busy') WHERE relation ~ 'groups'")?.concat();
    assert!(reasoning.contains("Postgres's own formula") && !reasoning.contains("50 distinct"), "{reasoning}");
    assert!(!reasoning.contains("ANALYZE"), "{reasoning}");
    Ok(())
}

#[test]
fn an_aggregate_without_keys_has_no_row_and_a_guessed_grouping_is_not_accurate() -> Result<()> {
    let mut database = library()?;
    assert_eq!(top(&mut database, "SELECT count(*) FROM loan")?.node["kind"], "scan");
    let guessed = top(&mut database, "SELECT fee FROM loan GROUP BY 1 HAVING sum(random()) > 5")?;
    assert!(guessed.node["accurate"] == false && guessed.reasoning.contains("Postgres's guess"), "{}", guessed.node);
    Ok(())
}

#[test]
fn the_number_of_groups_decides_between_hashing_and_sorting() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE parcel AS SELECT g % 300 AS depot, g % 300 * 7 AS van, g % 300 * 11 AS route FROM generate_series(1, 200000) g;
        CREATE TABLE shift AS SELECT g AS van, 'driver ' || g AS driver FROM generate_series(0, 2100) g;
        ALTER TABLE shift ADD PRIMARY KEY (van);
        ANALYZE parcel, shift;", GROUP_LAST])?;
    let query =
        "SELECT depot, route, driver, count(*) FROM parcel JOIN shift USING (van) GROUP BY 1, 2, 3 ORDER BY 1, 2, 3";
    check_plan_gains(&mut database, query, "HashAggregate")?;
    assert!(q_error(database.estimate(query)?, 300.0) < 1.1);
    assert_eq!(database.digest(query)?, database.stock(|session| session.digest(query))?);
    Ok(())
}

#[test]
fn distinct_and_the_groups_of_parallel_workers_are_costed_for_the_right_number() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE reading AS SELECT g AS id, g % 2 = 0 AS is_even FROM generate_series(1, 200000) g;
        ALTER TABLE reading ADD PRIMARY KEY (id);
        VACUUM ANALYZE reading;
        SET max_parallel_workers_per_gather = 2; SET min_parallel_table_scan_size = 0
    "])?;
    check_plan_gains(
        &mut database,
        "SELECT id % 10, is_even, count(*) FROM reading GROUP BY 1, 2",
        "Partial HashAggregate",
    )?;
    check_plan_gains(&mut database, "SELECT DISTINCT id % 10 FROM reading", "Gather")?;
    database.execute("SET max_parallel_workers_per_gather = 0")?;
    let sorted = "SELECT DISTINCT id % 10 FROM reading ORDER BY 1";
    check_plan_gains(&mut database, sorted, "HashAggregate")?;
    check_node(&mut database, sorted, "Seq Scan", 200_000.0, 1.01)
}

#[test]
fn too_few_groups_are_raised_before_they_are_costed_also_where_a_join_makes_keys_equal() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE shelf AS SELECT g AS id FROM generate_series(0, 499) g;
        CREATE TABLE stock AS SELECT g % 500 AS shelf_id, g / 500 AS place FROM generate_series(0, 199999) g;
        ANALYZE shelf, stock;
        SET max_parallel_workers_per_gather = 0; SET work_mem = '1MB'; SET enable_sort = off
    "])?;
    let cost = |session: &mut Session, query: &str| {
        session.explain("COSTS", query)?["Plan"]["Total Cost"].as_f64().context("the plan has no cost")
    };
    let query = "SELECT count(*) FROM stock GROUP BY shelf_id, place";
    assert!(cost(&mut database, query)? > 1.1 * database.stock(|session| cost(session, query))?);
    let joined = "SELECT count(*) FROM stock JOIN shelf ON id = shelf_id GROUP BY place, id, shelf_id";
    assert!(cost(&mut database, joined)? >= 0.99 * database.stock(|session| cost(session, joined))?);
    Ok(())
}
