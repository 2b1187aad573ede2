//! Recursive queries, and nested queries on tables that were never analysed.

use pg_test::Result;

use super::{as_new_role, check, check_reasoning, database};

const TREES: &str = "
    CREATE TABLE part AS SELECT g AS id, nullif(g / 4, 0) AS parent FROM generate_series(1, 50000) g;
    ALTER TABLE part ADD PRIMARY KEY (id);
    CREATE INDEX ON part (parent);
    CREATE TABLE clerk AS SELECT g AS id, nullif(g / 3, 0) AS boss FROM generate_series(1, 3000) g;
    CREATE TABLE ring AS SELECT g AS stop, (g + 1) % 23 AS next FROM generate_series(0, 22) g;
    ANALYZE part, clerk, ring;";

fn below(seed: &str) -> String {
    format!("SELECT id FROM part WHERE {seed} UNION ALL SELECT p.id FROM part p JOIN t ON p.parent = t.id) TABLE t")
}

#[test]
fn a_recursion_is_followed_level_by_level() -> Result<()> {
    let mut database = database(&[TREES])?;
    let endings = [
        &below("parent IS NULL"),
        &below("id = 2000"),
        &below("id = 40000"),
        "SELECT id, parent FROM part WHERE id = 49000 UNION ALL SELECT p.* FROM part p JOIN t ON p.id = t.parent) TABLE t",
        "SELECT 2 AS id, 1 AS depth UNION ALL SELECT p.id, depth + 1 FROM part p JOIN t ON p.parent = t.id WHERE depth < 3) TABLE t",
        "SELECT id FROM clerk WHERE boss IS NULL UNION ALL SELECT c.id FROM clerk c JOIN t ON c.boss = t.id) TABLE t",
        "SELECT 5 AS stop UNION SELECT next FROM ring JOIN t USING (stop)) TABLE t",
        "SELECT date '2024-01-01' AS day UNION ALL SELECT day + 1 FROM t WHERE day < '2024-12-31') TABLE t",
    ];
    check(&mut database, 1.5, "WITH RECURSIVE t AS (", &endings)?;
    let small = format!("WITH RECURSIVE t AS ({}", below("id = 2000"));
    check_reasoning(&mut database, &small, "index", "gives the recursion 21 rows in 3 levels")
}

#[test]
fn one_that_never_ends_is_planned_and_a_hidden_one_is_not_followed() -> Result<()> {
    let mut database = database(&[TREES])?;
    for endless in [
        "SELECT 5 AS stop UNION ALL SELECT next FROM ring JOIN t USING (stop)",
        "SELECT 1 AS n UNION ALL SELECT n + 1 FROM t WHERE n > 0",
    ] {
        assert_eq!(database.actual(&format!("WITH RECURSIVE t AS ({endless}) SELECT * FROM t LIMIT 50"))?, 50.0);
    }
    let policy = "GRANT SELECT ON part TO {role}; ALTER TABLE part ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON part USING (id <= 2000)";
    let mut reader = as_new_role(&mut database, policy)?;
    let mut from = |id: u32| {
        reader.estimate(&format!("WITH RECURSIVE t AS (SELECT {id} AS id UNION ALL SELECT p.id FROM part p JOIN t ON p.parent = t.id) TABLE t"))
    };
    // The first has 20 hidden parts below it, and the second has none.
    assert_eq!(from(2000)?, from(40000)?);
    Ok(())
}

#[test]
fn tiny_tables_cost_what_they_hold_and_keep_their_indexes() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE shelf (id int PRIMARY KEY, room int);
        CREATE TABLE box (id int PRIMARY KEY, shelf_id int);
        INSERT INTO shelf SELECT g, g % 2 FROM generate_series(1, 4) g;
        INSERT INTO box SELECT g, g % 4 FROM generate_series(1, 20) g;"])?;
    let nested = "SELECT (SELECT count(*) FROM box b WHERE b.shelf_id = s.id OR b.id = (SELECT room FROM shelf WHERE id = b.id)) FROM shelf s";
    let cost = |session: &mut pg_test::Session| {
        Ok(session.explain("COSTS", nested)?["Plan"]["Total Cost"].as_f64().unwrap_or(f64::NAN))
    };
    let jit_above_cost = database.number("SHOW jit_above_cost")?;
    assert!(cost(&mut database)? < jit_above_cost / 100.0 && database.stock(cost)? > jit_above_cost);
    assert!(database.plan(nested)?.contains("shelf_pkey"));
    Ok(())
}

#[test]
fn a_guard_or_an_unknown_test_ends_a_walk_through_a_graph() -> Result<()> {
    let mut database = database(&["
        CREATE TABLE road AS SELECT a, (7 * a + n) % 2000 AS b, n AS toll FROM generate_series(0, 1999) a, generate_series(1, 3) n;
        CREATE INDEX ON road (a);
        ANALYZE road;"])?;
    let trips = |test: &str| {
        format!(
            "WITH RECURSIVE t AS (SELECT 1 AS town, 0 AS paid, ARRAY[1] AS path
                UNION ALL SELECT b, paid + toll, path || b FROM road JOIN t ON a = town WHERE {test}) TABLE t"
        )
    };
    check(&mut database, 1.3, "", &[&trips("b <> ALL (path) AND cardinality(path) < 7")])?;
    assert!(database.estimate(&trips("b <> ALL (path)"))? <= 6001.0);
    let by_toll = trips("paid < 6");
    assert!(database.estimate(&by_toll)? <= database.stock_estimate(&by_toll)?);
    Ok(())
}
