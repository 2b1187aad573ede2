//! Numbers of groups and of distinct values, filters on aggregates, and windows that stop at a rank.

use pg_test::{Database, Result, q_error};

use super::{as_new_role, check, check_plan_gains, check_reasoning, database, each};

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
    let share = |session: &mut pg_test::Session, test: &str| -> Result<f64> {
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
    check(&mut *library()?, 1.5, start, &grouped)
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
    check_reasoning(&mut database, keys, "statistics", "but the sample shows")?;
    database.execute("CREATE INDEX ON item (revision)")?;
    check(&mut database, 1.5, keys, &[""])?;
    check_reasoning(&mut database, keys, "statistics", "but index item_revision_idx shows")?;

    database.execute_script("ALTER TABLE item ALTER revision SET (n_distinct = 700);\nANALYZE item;")?;
    assert_eq!(database.estimate(keys)?, 700.0);
    Ok(())
}

#[test]
fn the_number_of_groups_decides_between_hashing_and_sorting() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE parcel AS SELECT g % 300 AS depot, g % 300 * 7 AS van, g % 300 * 11 AS route FROM generate_series(1, 200000) g;
        CREATE TABLE shift AS SELECT g AS van, 'driver ' || g AS driver FROM generate_series(0, 2100) g;
        ALTER TABLE shift ADD PRIMARY KEY (van);
        ANALYZE parcel, shift;"])?;
    let query =
        "SELECT depot, route, driver, count(*) FROM parcel JOIN shift USING (van) GROUP BY 1, 2, 3 ORDER BY 1, 2, 3";
    check_plan_gains(&mut database, query, "HashAggregate")?;
    assert!(q_error(database.estimate(query)?, 300.0) < 1.1);
    assert_eq!(database.digest(query)?, database.stock(|session| session.digest(query))?);
    Ok(())
}
