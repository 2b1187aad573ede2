//! Tables with the same columns, and random sizes, skews, indexes, partitions and states of their statistics.

use fastrand::Rng;

use super::pick;

pub const TABLES: [&str; 4] = ["t0", "t1", "t2", "t3"];

/// Each column's name, and an expression that turns the integer `#` into one of its values.
pub const COLUMNS: [(&str, &str); 14] = [
    ("whole", "(#)::int"),
    ("small", "(# % 7)::smallint"),
    ("big", "(# - 3) * 10000000000"),
    ("amount", "(# / 4.0)::numeric(9, 2)"),
    ("ratio", "CASE # WHEN 3 THEN 'NaN' WHEN 4 THEN '-Infinity' ELSE # / 8::float8 END"),
    ("word", "CASE # % 3 WHEN 0 THEN (#)::text WHEN 1 THEN 'Größe_' || # ELSE repeat('ab', # % 5) END"),
    ("code", "(# % 20)::char(4)"),
    ("flag", "(# % 3 = 0)"),
    ("day", "date '2024-01-01' + #"),
    ("moment", "timestamptz '2024-01-01' + # * interval '7 hours'"),
    ("token", "md5((#)::text)::uuid"),
    ("mood", "(ARRAY['sad', 'calm', 'glad']::mood[])[1 + # % 3]"),
    ("tags", "ARRAY[# % 5, # % 3]"),
    ("document", "jsonb_build_object('kind', # % 4)"),
];

const INDEXES: [&str; 10] = [
    "(parent)",
    "(whole)",
    "(small, whole DESC NULLS LAST)",
    "(word text_pattern_ops)",
    "(lower(word))",
    "(day) WHERE flag",
    "(moment, amount)",
    "(ratio) INCLUDE (id)",
    "USING hash (token)",
    "USING gin (tags)",
];

pub fn value(template: &str, number: &str) -> String {
    format!("({})", template.replace('#', number))
}

/// A script with one statement a line.
pub fn generate(random: &mut Rng) -> String {
    let mut statements = vec![
        "CREATE EXTENSION rowcast".to_owned(),
        "CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad')".to_owned(),
        format!("SET rowcast.sample_rows = {}", pick(random, &[100, 300, 30_000])),
    ];
    for table in TABLES {
        statements.extend(create_table(random, table));
    }
    statements.join(";\n") + ";\n"
}

fn create_table(random: &mut Rng, table: &str) -> Vec<String> {
    let rows = pick(random, &[0, 30, 400, 400, 1500, 1500, 1500]);
    let columns = COLUMNS.map(|(name, template)| {
        let nulls = pick(random, &["false", "false", "id % 10 = 0", "id % 10 > 1"]);
        format!("CASE WHEN NOT {nulls} THEN {} END AS {name}", value(template, number_from_id(random)))
    });
    let parent = pick(random, &["1 + id % 30", "nullif(id / 2, 7)", "1500 / id"]);
    let source = format!("SELECT id, {parent} AS parent, {} FROM generate_series(1, 2000) id", columns.join(", "));
    let partitioning = pick(random, &["", "", "PARTITION BY RANGE (id)", "PARTITION BY HASH (id)"]);
    let mut statements = vec![
        format!("CREATE VIEW {table}_source AS {source}"),
        format!("CREATE TABLE {table} (LIKE {table}_source, PRIMARY KEY (id)) {partitioning}"),
    ];
    let bounds: &[&str] = match partitioning {
        "" => &[],
        "PARTITION BY RANGE (id)" => &["FOR VALUES FROM (0) TO (20)", "FOR VALUES FROM (20) TO (500)", "DEFAULT"],
        _ => &["FOR VALUES WITH (MODULUS 2, REMAINDER 0)", "FOR VALUES WITH (MODULUS 2, REMAINDER 1)"],
    };
    for (number, bound) in bounds.iter().enumerate() {
        statements.push(format!("CREATE TABLE {table}_{number} PARTITION OF {table} {bound}"));
    }
    statements.push(format!("INSERT INTO {table} SELECT * FROM {table}_source WHERE id <= {rows}"));
    for index in INDEXES.iter().filter(|_| random.u32(..3) == 0) {
        statements.push(format!("CREATE INDEX ON {table} {index}"));
    }
    if random.u32(..4) == 0 {
        statements.push(format!("CREATE STATISTICS {table}_together ON whole, small, flag FROM {table}"));
    }
    if random.u32(..5) > 0 {
        statements.push(format!("ANALYZE {table}"));
    }
    match random.u32(..4) {
        0 => statements.push(format!("INSERT INTO {table} SELECT * FROM {table}_source WHERE id > 1700")),
        1 => statements.push(format!("DELETE FROM {table} WHERE id % 3 = 0")),
        _ => {}
    }
    statements
}

/// Columns that get the same one are correlated.
fn number_from_id(random: &mut Rng) -> &'static str {
    pick(random, &["id", "(id % 10)", "(id % 50)", "(id / 40)", "(200 / id)", "(hashint4(id) & 63)"])
}
