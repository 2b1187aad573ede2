//! Queries ten times as deep or as wide as any in common use are planned without an error. Work that multiplied with each
//! level would never end on them.

use super::*;

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, v int, w int);
    INSERT INTO t SELECT g, g % 100, g % 100 / 10 FROM generate_series(1, 2000) g;
    CREATE INDEX ON t (v);
    CREATE TABLE own AS TABLE t;
    ALTER TABLE own ENABLE ROW LEVEL SECURITY;
    VACUUM ANALYZE;
";
/// This turns planning that never ends into a failure. None of it takes a second.
const WATCHDOG: &str = "SET statement_timeout = '120s'";
const ROWS: &str = "SELECT id, v FROM t WHERE v < 50 AND w < 5";

/// A statement, then what `{}` in it is wrapped in again and again, and then what is innermost. `#` is the level's number.
type Nesting = [&'static str; 3];

const SUBQUERIES: [Nesting; 19] = [
    ["{}", "SELECT a.v FROM t a JOIN t b USING (id) JOIN t c USING (id) WHERE id = ({})", "SELECT 1"],
    ["{}", "SELECT max(v) FROM t WHERE w = ({}) AND v > 3", "SELECT 1"],
    ["SELECT * FROM t a JOIN t b USING (v) WHERE v = ({})", "SELECT ({}) + (SELECT 1)", "SELECT 1"],
    ["SELECT * FROM t a JOIN t b USING (v) WHERE v = ({})", "SELECT ({}) + (SELECT 1)", "SELECT random()::int"],
    ["{}", "SELECT id FROM t WHERE v = ANY (ARRAY({})) AND w < 9", "SELECT 1"],
    ["{}", "SELECT id FROM t WHERE w = 1 OR v IN ({})", "SELECT 1"],
    ["{}", "SELECT v FROM t a# WHERE a#.id = w + ({}) LIMIT 1", "SELECT 1"],
    ["{}", "SELECT id, v FROM ({}) s WHERE v > # - 500 OFFSET 0", ROWS],
    ["{}", "SELECT max(t.id) AS id, t.v FROM ({}) s JOIN t USING (id) JOIN t u USING (id) GROUP BY t.v", ROWS],
    ["{}", "SELECT DISTINCT id, v FROM ({}) s", ROWS],
    ["{}", "SELECT id, rank() OVER (PARTITION BY v ORDER BY id) AS v FROM ({}) s WHERE v < 9", ROWS],
    ["{}", "SELECT t.id, t.v FROM ({}) s JOIN t USING (id) ORDER BY t.id LIMIT 1000 - #", ROWS],
    ["{}", "SELECT * FROM (({}) UNION ALL SELECT id, v FROM t WHERE v = #) s WHERE v < 90 OFFSET 0", ROWS],
    ["{}", "({}) EXCEPT SELECT id, v FROM t WHERE v = #", ROWS],
    ["{}", "SELECT t.id, s.v FROM t FULL JOIN ({}) s USING (id)", ROWS],
    ["{}", "SELECT s.id, s.v FROM t a#, LATERAL (SELECT * FROM ({}) q WHERE q.v = a#.v LIMIT 3) s", ROWS],
    ["{}", "WITH c AS ({}) SELECT max(a.id) AS id, v FROM c a JOIN c b USING (v) WHERE v < 80 GROUP BY v", ROWS],
    ["{}", "WITH c AS ({}) SELECT v FROM t WHERE id = (TABLE c) AND w <> (TABLE c)", "SELECT 1"],
    // Without the LIMIT, Postgres 19 itself asks for a hash table of billions of rows.
    ["{}", "WITH RECURSIVE r AS (({}) UNION SELECT t.id, t.v FROM t JOIN r ON t.v = r.id) TABLE r LIMIT 200", ROWS],
];

const EXPRESSIONS: [Nesting; 11] = [
    ["SELECT * FROM t WHERE {}", "(v <> # AND (w = # OR {}))", "id < 5"],
    ["SELECT * FROM t WHERE {}", "(({}) IS NOT TRUE OR v = #)", "id < 5"],
    ["SELECT * FROM t WHERE {}", "CASE WHEN {} THEN w = # ELSE v = 2 END", "id = 1"],
    ["SELECT * FROM t WHERE 1 = {}", "coalesce(nullif({}, #), w)", "v"],
    ["SELECT * FROM t a LEFT JOIN t b ON a.id = b.v WHERE {}", "(b.v IS NULL OR (a.w <> # AND {}))", "b.id < 5"],
    ["SELECT * FROM t a JOIN t b ON b.id = {}", "{} + a.w", "a.id"],
    ["SELECT * FROM t a JOIN t b USING (v) WHERE a.id = {}", "{} + (SELECT #)", "a.w"],
    ["SELECT count(*) FROM t GROUP BY {}", "{} + w", "v"],
    ["SELECT v FROM t GROUP BY v HAVING 5 < {}", "{} + v", "count(*)"],
    ["SELECT * FROM (SELECT {} AS x FROM t GROUP BY v) a JOIN t b ON b.v = x WHERE x > 5", "{} + v", "count(*)"],
    ["SELECT * FROM t JOIN (VALUES (1), (2)) l (k) ON v = {}", "{} + k", "k"],
];

const LISTS: [Nesting; 9] = [
    ["SELECT * FROM t WHERE {}", "{} AND v <> (SELECT v FROM t WHERE id = #)", "true"],
    ["SELECT * FROM t a JOIN t b USING (id) WHERE {}", "{} OR a.v = (SELECT v FROM t WHERE id = #)", "false"],
    ["SELECT {} FROM t a WHERE v = 1", "{}, (SELECT count(*) FROM t b WHERE b.v = a.v AND w = #)", "id"],
    ["SELECT * FROM t WHERE {}", "{} AND (v <> # OR w <> # + 1)", "true"],
    [
        "SELECT v, count(*) FROM ({}) s JOIN t USING (v) GROUP BY v",
        "{} UNION ALL SELECT v FROM t WHERE w = #",
        "SELECT 1 AS v",
    ],
    ["SELECT * FROM {}", "{} LEFT JOIN t a# ON a#.id = t.v + #", "t"],
    ["SELECT * FROM t a WHERE {}", "{} AND EXISTS (SELECT FROM t b WHERE b.v = a.v + # AND b.w = 1)", "true"],
    ["SELECT count(*) FROM t GROUP BY {}", "{}, v + #", "w"],
    ["SELECT v FROM t GROUP BY v HAVING {}", "{} AND sum(w + #) > 5", "true"],
];

fn nested([statement, wrapper, innermost]: Nesting, levels: usize) -> String {
    let wrap = |inner: String, level: usize| wrapper.replace('#', &level.to_string()).replace("{}", &inner);
    statement.replace("{}", &(0..levels).fold(innermost.into(), wrap))
}

/// With feedback, and with the reasoning, as each of those walks the query too.
fn check_plans(shapes: &[Nesting], levels: usize) -> Result<()> {
    let mut database = database(&[TABLES, WATCHDOG])?;
    database.enable_feedback()?;
    each(shapes, |&shape| all_that_is_told(&mut database, &nested(shape, levels)).map(drop).context(shape[1]))
}

#[test]
fn subqueries_are_nested_deeply() -> Result<()> {
    // The first depth is within rowcast's own limit, so all of the query is walked.
    check_plans(&SUBQUERIES, 30)?;
    check_plans(&SUBQUERIES, 120)
}

#[test]
fn expressions_are_nested_deeply() -> Result<()> {
    check_plans(&EXPRESSIONS, 45)?;
    check_plans(&EXPRESSIONS, 300)
}

#[test]
fn lists_are_long() -> Result<()> {
    check_plans(&LISTS, 150)
}

#[test]
fn the_subqueries_of_a_policy_are_deep_or_many() -> Result<()> {
    let mut database = database(&[TABLES, "CREATE POLICY own ON own USING (true)"])?;
    let mut tenant = as_new_role(&mut database, "GRANT SELECT ON t, own TO {role}")?;
    tenant.execute(WATCHDOG)?;
    let policies = [
        ["v = ({})", "SELECT a.v FROM t a WHERE id = ({}) AND id > 0", "SELECT 1"],
        ["v = ({})", "SELECT ({}) + (SELECT 0)", "SELECT max(v) FROM t"],
        ["{}", "{} OR v = (SELECT v FROM t WHERE id = #)", "false"],
    ];
    each(policies.into_iter().flat_map(|policy| [nested(policy, 30), nested(policy, 120)]), |policy| {
        database.execute(&format!("ALTER POLICY own ON own USING ({policy})"))?;
        all_that_is_told(&mut tenant, "SELECT * FROM own JOIN t USING (id) WHERE own.w = 0").map(drop)
    })
}

#[test]
fn an_expression_nearly_as_deep_as_postgres_allows_is_planned() -> Result<()> {
    let mut database = database(&[TABLES, "SET max_stack_depth = '400kB'"])?;
    each(EXPRESSIONS, |shape| {
        let mut is_planned = |levels| database.stock_plan(&nested(shape, levels)).is_ok();
        let depths = std::iter::successors(Some(100), |levels| Some(levels * 5 / 4));
        let allowed: Vec<usize> = depths.take_while(|&levels| is_planned(levels)).collect();
        database.plan(&nested(shape, allowed[allowed.len() - 2])).map(drop).context(shape[1])
    })
}
