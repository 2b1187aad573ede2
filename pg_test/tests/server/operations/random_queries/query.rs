//! Queries whose results do not depend on their plans.

use fastrand::Rng;

use super::pick;
use super::schema::{COLUMNS, TABLES, value};

/// `@` is a table's alias and `#` a number.
const SPECIAL_FILTERS: [&str; 22] = [
    "@.flag",
    "@.flag IS NOT TRUE",
    "@.id < # * 20",
    "@.parent = #",
    "@.word LIKE 'Gr%#'",
    "@.word ILIKE '%ÖSSE\\_#%'",
    "@.word NOT LIKE '_b%'",
    "lower(@.word) = 'größe_#'",
    "@.tags && ARRAY[# % 5]",
    "@.document ->> 'kind' = '#'",
    "extract(month FROM @.day) = # % 12",
    "@.moment < date '2024-01-01' + #",
    "coalesce(@.whole, 0) % 5 = # % 5",
    "@.whole < @.small",
    "@.small < 2.5 AND @.small <> #::bigint",
    "(@.small, @.whole) >= (# % 7, #)",
    "@.whole = (SELECT #)",
    "@.whole <> ALL ('{}')",
    // Each of these raises an error on some rows, but for its guard.
    "@.whole <> 0 AND 100 / @.whole > #",
    "@.small = 0 OR 100 / @.small > #",
    "@.word ~ '^[0-9]+$' AND @.word::int > #",
    "CASE WHEN @.big > 0 THEN ln(@.big) > # END",
];

const GROUP_FILTERS: [&str; 7] = [
    "",
    "",
    "HAVING count(*) > 2",
    "HAVING sum(a.amount) > # AND count(DISTINCT a.small) < 3",
    "HAVING min(a.day) < date '2024-01-01' + # OR max(a.ratio) = 'NaN'",
    "HAVING avg(a.whole) BETWEEN 2 AND #",
    "HAVING count(*) FILTER (WHERE a.flag) = 0",
];

/// Each returns rows for a row `k`.
const ELEMENTS: [&str; 5] = [
    "unnest(k.tags)",
    "jsonb_each_text(k.document)",
    "string_to_table(k.word, 'b')",
    "generate_series(1, k.small)",
    "regexp_matches(k.word, '[0-9]', 'g')",
];

/// Conditions between `x` and `y` that are no equalities of two columns.
const COMPUTED_JOINS: [&str; 6] = [
    "lower(x.word) = lower(y.word)",
    "x.whole - 5 = y.id",
    "(x.document ->> 'kind')::int = y.small",
    "y.day BETWEEN x.day AND x.day + 3",
    "x.tags && y.tags",
    "x.small <> 0 AND x.ratio < y.ratio",
];

pub fn generate(random: &mut Rng) -> String {
    match random.u32(..16) {
        0 => {
            let operator = pick(random, &["UNION", "UNION ALL", "INTERSECT", "EXCEPT ALL"]);
            format!("SELECT a.id, a.word {} {operator} SELECT a.id, a.word {}", body(random), body(random))
        }
        1 => format!(
            "WITH kept AS {} (SELECT a.* {})
             SELECT x.id, y.word FROM kept x JOIN {} y ON y.id = x.parent WHERE {}",
            pick(random, &["MATERIALIZED", "NOT MATERIALIZED"]),
            body(random),
            pick(random, &TABLES),
            filter(random, &["x", "y"], 1)
        ),
        2 | 3 => {
            let keys = format!("a.{}, a.{}", pick(random, &COLUMNS).0, pick(random, &COLUMNS).0);
            let grouping = pick(random, &["", "", "ROLLUP"]);
            let having = pick(random, &GROUP_FILTERS).replace('#', &number(random));
            format!("SELECT {keys}, count(*), sum(a.amount) {} GROUP BY {grouping} ({keys}) {having}", body(random))
        }
        4 => format!("SELECT DISTINCT a.{} {}", pick(random, &COLUMNS).0, body(random)),
        5 => format!("SELECT a.id, a.whole {} ORDER BY a.whole, a.id LIMIT 10", body(random)),
        6 => format!("SELECT a.id {} ORDER BY a.id {} LIMIT 3", body(random), pick(random, &["", "DESC"])),
        7 => format!("SELECT min(a.id), max(a.id) {}", body(random)),
        8 => format!("SELECT k.id, e::text FROM (SELECT a.* {}) k, {} e", body(random), pick(random, &ELEMENTS)),
        9 => format!(
            "SELECT count(*), sum(y.id) FROM (SELECT * FROM {} s WHERE id < 200 AND {}) x {} {} y ON {} WHERE {}",
            pick(random, &TABLES),
            filter(random, &["s"], 1),
            pick(random, &["JOIN", "JOIN", "LEFT JOIN"]),
            pick(random, &TABLES),
            pick(random, &COMPUTED_JOINS),
            filter(random, &["x", "y"], 0)
        ),
        10 => format!(
            "WITH RECURSIVE tree AS (SELECT id, parent, 0 AS depth FROM {} s WHERE {}
               {} SELECT c.id, c.parent, depth + 1 FROM tree JOIN {} c ON {} WHERE depth < 3 AND {})
             SELECT id, depth FROM tree",
            pick(random, &TABLES),
            filter(random, &["s"], 1),
            pick(random, &["UNION", "UNION ALL"]),
            pick(random, &TABLES),
            pick(random, &["c.parent = tree.id", "c.id = tree.parent"]),
            filter(random, &["c"], 0)
        ),
        11 => format!(
            "SELECT id, place FROM (SELECT a.id, {}() OVER (PARTITION BY a.{} ORDER BY a.small) AS place {}) ranked WHERE place <= 2",
            pick(random, &["rank", "dense_rank"]),
            pick(random, &COLUMNS).0,
            body(random)
        ),
        _ => format!("SELECT a.id, a.parent, a.word {}", body(random)),
    }
}

/// The FROM and WHERE clauses. The first relation is `a`.
fn body(random: &mut Rng) -> String {
    let aliases = &["a", "b", "c", "d"][..pick(random, &[1, 1, 2, 2, 3, 4])];
    let mut text = format!("FROM {} a", relation(random));
    for (position, alias) in aliases.iter().enumerate().skip(1) {
        let kind = pick(random, &["JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]);
        let other = pick(random, &aliases[..position]);
        // Only the first join may fan out, which keeps results small.
        let (own_key, other_key) =
            pick(random, &[("id", "parent"), ("id", "id"), ("parent", "id")][..if position == 1 { 3 } else { 2 }]);
        text += &format!(" {kind} {} {alias} ON {alias}.{own_key} = {other}.{other_key}", relation(random));
        match random.u32(..6) {
            0 => text += &format!(" AND {}", filter(random, &[alias, other], 1)),
            1 => text += &format!(" AND {alias}.small {} {other}.small", pick(random, &["=", "<", "<>"])),
            _ => {}
        }
    }
    text += &format!(" WHERE {}", filter(random, aliases, 2));
    if random.u32(..3) == 0 {
        text += &format!(" AND {}", subquery_filter(random, aliases));
    }
    text
}

/// Has the columns of a table.
fn relation(random: &mut Rng) -> String {
    let (table, other) = (pick(random, &TABLES), pick(random, &TABLES));
    match random.u32(..12) {
        0 => format!("(SELECT * FROM {table} s WHERE {} OFFSET 0)", filter(random, &["s"], 1)),
        1 => format!("(SELECT * FROM {table} UNION ALL SELECT * FROM {other} s WHERE {})", filter(random, &["s"], 1)),
        2 => format!("(SELECT DISTINCT ON (parent) * FROM {table} ORDER BY parent, id)"),
        _ => table.to_owned(),
    }
}

fn subquery_filter(random: &mut Rng, aliases: &[&str]) -> String {
    let outer = pick(random, aliases);
    let rows = format!("FROM {} i WHERE {}", pick(random, &TABLES), filter(random, &["i"], 1));
    let column = pick(random, &COLUMNS).0;
    match random.u32(..9) {
        0 => format!("EXISTS (SELECT {rows} AND i.parent = {outer}.id)"),
        1 => format!("NOT EXISTS (SELECT {rows} AND i.id = {outer}.parent)"),
        2 => format!("{outer}.whole IN (SELECT i.small {rows})"),
        3 => format!("{outer}.id NOT IN (SELECT i.parent {rows})"),
        4 => format!("{outer}.{column} = ANY (ARRAY(SELECT i.{column} {rows}))"),
        5 => format!("{outer}.{column} <= (SELECT i.{column} {rows} ORDER BY 1 DESC LIMIT 1)"),
        6 => format!("{outer}.whole > (SELECT max(i.small) - 3 {rows})"),
        7 => format!("{outer}.whole IN (SELECT unnest(ARRAY(SELECT i.small {rows})))"),
        _ => format!("{outer}.whole >= (SELECT min(i.whole) {rows} AND i.id = {outer}.parent)"),
    }
}

fn filter(random: &mut Rng, aliases: &[&str], depth: u32) -> String {
    if depth == 0 || random.u32(..4) == 0 {
        let alias = pick(random, aliases);
        return format!("({})", comparison(random, alias));
    }
    let (left, right) = (filter(random, aliases, depth - 1), filter(random, aliases, depth - 1));
    match random.u32(..8) {
        0 => format!("NOT ({left} AND {right})"),
        1 => format!("({left} AND ({right} OR {left}))"),
        2..=4 => format!("({left} OR {right})"),
        _ => format!("({left} AND {right})"),
    }
}

fn comparison(random: &mut Rng, alias: &str) -> String {
    if random.u32(..5) < 2 {
        return pick(random, &SPECIAL_FILTERS).replace('@', alias).replace('#', &number(random));
    }
    let (name, template) = pick(random, &COLUMNS);
    let [first, second] = [(); 2].map(|()| value(template, &number(random)));
    let test = match random.u32(..10) {
        0 => pick(random, &["IS NULL", "IS NOT NULL"]).to_owned(),
        1 => format!("{} ({first}, {second})", pick(random, &["IN", "NOT IN"])),
        2 => format!("{} ({first}, {second}, NULL)", pick(random, &["IN", "IN", "NOT IN"])),
        3 => format!("BETWEEN {first} AND {second}"),
        4 => format!("IS DISTINCT FROM {first}"),
        _ => format!("{} {first}", pick(random, &["=", "<>", "<", "<=", ">", ">="])),
    };
    format!("{alias}.{name} {test}")
}

fn number(random: &mut Rng) -> String {
    let end = pick(random, &[5, 10, 60, 2500]);
    random.u32(..end).to_string()
}
