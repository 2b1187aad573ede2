//! The statements of the stress test. Each `{...}` is filled in at random, once for the whole statement.

use fastrand::Rng;

/// Few enough that connections keep meeting on them.
const TABLES: u32 = 6;
const PARENTS: u32 = 2;

const COLUMNS: &str = "(id int, town int, county int, name text)";

pub struct Action {
    pub template: &'static str,
    /// How often it is chosen, against the others of its list.
    weight: u32,
}

const fn action(weight: u32, template: &'static str) -> Action {
    Action { template, weight }
}

pub const CHANGES: &[Action] = &[
    action(8, "CREATE TABLE {table} {columns}; INSERT INTO {table} {rows}"),
    action(1, "CREATE UNLOGGED TABLE {table} {columns}"),
    action(3, "CREATE TABLE {parent} {columns} PARTITION BY RANGE (id)"),
    action(2, "CREATE TABLE {table} PARTITION OF {parent} FOR VALUES FROM ({low}) TO ({high})"),
    action(2, "CREATE TEMPORARY TABLE stage ON COMMIT DROP AS {rows}; ANALYZE stage; SELECT FROM stage WHERE town = 1"),
    action(4, "DROP TABLE {table} CASCADE"),
    action(1, "DROP TABLE {parent} CASCADE"),
    action(6, "INSERT INTO {table} {rows}"),
    action(2, "INSERT INTO {parent} {rows}"),
    action(2, "UPDATE {any} SET town = {number} WHERE id % 7 = {number}"),
    action(3, "DELETE FROM {any} WHERE id % 3 = {number} % 3"),
    action(1, "TRUNCATE {any} CASCADE"),
    action(2, "CREATE INDEX {table}_by_town ON {table} (town, county)"),
    action(1, "CREATE INDEX {parent}_by_id ON {parent} (id)"),
    action(1, "CREATE INDEX CONCURRENTLY {table}_by_name ON {table} (lower(name)) WHERE county < 5"),
    action(1, "CREATE INDEX {table}_by_blocks ON {table} USING brin (id) WITH (pages_per_range = 1)"),
    action(1, "DROP INDEX {table}_by_blocks"),
    action(1, "DROP INDEX {table}_by_town"),
    action(1, "DROP INDEX CONCURRENTLY {table}_by_name"),
    action(1, "REINDEX TABLE {table}"),
    action(1, "DELETE FROM {table}; INSERT INTO {table} {rows}; ALTER TABLE {table} ADD PRIMARY KEY (id)"),
    action(1, "ALTER TABLE {table} ADD FOREIGN KEY (id) REFERENCES {other} NOT VALID"),
    action(1, "ALTER TABLE {any} DROP name, ADD name text"),
    action(1, "ALTER TABLE {any} ALTER county TYPE bigint; ALTER TABLE {any} ALTER county TYPE int"),
    action(1, "ALTER TABLE {any} ALTER town SET STATISTICS {number}"),
    action(1, "ALTER TABLE {any} ALTER name SET STATISTICS 10{number}"),
    action(1, "ALTER TABLE {table} RENAME TO {other}"),
    action(
        1,
        "ALTER TABLE {any} ENABLE ROW LEVEL SECURITY; DROP POLICY IF EXISTS own ON {any}; CREATE POLICY own ON {any} USING (town <> (SELECT {number}))",
    ),
    action(1, "CREATE ROLE {role}; ALTER TABLE {any} OWNER TO {role}"),
    action(1, "DROP OWNED BY {role} CASCADE; DROP ROLE {role}"),
    action(2, "ALTER TABLE {parent} ATTACH PARTITION {table} FOR VALUES FROM ({low}) TO ({high})"),
    action(1, "ALTER TABLE {parent} DETACH PARTITION {table}"),
    action(1, "ALTER TABLE {parent} DETACH PARTITION {table} CONCURRENTLY"),
    action(1, "VACUUM FULL {any}"),
    action(1, "CLUSTER {table} USING {table}_by_town"),
    action(2, "VACUUM ANALYZE {any}"),
    // This cuts off empty pages, where sampled rows once lay.
    action(2, "VACUUM {any}"),
    // The worker samples the new rows of a table of this size.
    action(1, "INSERT INTO {table} SELECT id, town, county, repeat(name, 250) FROM ({rows}) wide"),
    // Its names are then too wide to be stored for all rows, and joins on them go by hashes.
    action(
        1,
        "INSERT INTO {table} SELECT id, town, county, (SELECT string_agg(md5(name || n), '') FROM generate_series(1, 30) n) FROM ({rows}) wide",
    ),
    action(1, "SAVEPOINT s; INSERT INTO {table} {rows}; SELECT FROM {table} WHERE county = 3; ROLLBACK TO s"),
    action(4, "ANALYZE {any}"),
    action(1, "ANALYZE {any} (town, county)"),
    action(2, "ANALYZE {table}, {other}"),
    action(1, "SAVEPOINT s; ANALYZE {any}; ROLLBACK TO s"),
    action(
        1,
        "CREATE OR REPLACE FUNCTION is_picked(n int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN n <= {number}; END'",
    ),
    // This leaves the summary to the worker, as autovacuum does.
    action(4, "SET LOCAL rowcast.enabled = off; ANALYZE {any}"),
];

pub const QUERIES: &[Action] = &[
    action(4, "SELECT count(*) FROM {any} WHERE town = {number} AND county = 1"),
    action(2, "EXPLAIN SELECT * FROM {any} WHERE town IN (1, 2, {number}) AND id > {low}"),
    action(2, "EXPLAIN SELECT * FROM {any} WHERE county <> 0 AND town / county = {number} AND name LIKE '%1%'"),
    action(1, "EXPLAIN SELECT * FROM {any} WHERE lower(name) = 'n{number}' AND county < 5"),
    // With the right indexes, these are short.
    action(2, "SELECT count(*) FROM {any} WHERE town IN (1, {number}) AND length(name) = 3 AND id % 7 = 1"),
    action(2, "EXPLAIN SELECT * FROM {any} a LEFT JOIN {other} b ON b.id = a.id WHERE a.town = {number}"),
    action(1, "EXPLAIN SELECT * FROM {any} WHERE id > {low} ORDER BY id LIMIT 5"),
    action(3, "EXPLAIN SELECT * FROM {any} a JOIN {other} b ON b.id = a.id WHERE a.county = 1"),
    action(1, "EXPLAIN SELECT * FROM {any} a WHERE NOT EXISTS (SELECT FROM {other} b WHERE b.town = a.town)"),
    action(1, "EXPLAIN SELECT * FROM {any} a JOIN {other} b USING (name) WHERE a.county = 1 AND b.town < 50"),
    // With the right indexes, these draw rows and follow them.
    action(
        2,
        "EXPLAIN SELECT * FROM {any} a JOIN {other} b USING (town, county) WHERE a.town < 60 AND b.name LIKE '%7'",
    ),
    action(
        1,
        "EXPLAIN SELECT * FROM {table} h JOIN {other} a USING (id) LEFT JOIN {any} b ON b.town = h.id JOIN {any} c ON c.town = h.id",
    ),
    action(1, "EXPLAIN SELECT * FROM (SELECT town, count(*) FROM {any} GROUP BY 1) g LEFT JOIN {other} USING (town)"),
    // With the right indexes, this asks where the rows of each range lie.
    action(
        2,
        "SET LOCAL cpu_tuple_cost = 1; SET LOCAL random_page_cost = 400; SELECT DISTINCT id % 5 FROM {any} WHERE id > {low} AND town < 30",
    ),
    // With the right indexes, these read the first entries from either end.
    action(2, "EXPLAIN SELECT * FROM {any} WHERE name LIKE '%{number}7' ORDER BY town DESC LIMIT 3"),
    action(1, "EXPLAIN SELECT * FROM {any} a JOIN {other} b USING (id) WHERE b.county = 1 ORDER BY a.town LIMIT 3"),
    action(2, "EXPLAIN SELECT * FROM {any} WHERE town > (SELECT max(town) - {number} FROM {other})"),
    action(1, "EXPLAIN SELECT * FROM {any} WHERE id = ANY (ARRAY(SELECT id FROM {other} WHERE town = {number}))"),
    action(1, "EXPLAIN SELECT * FROM {any} JOIN unnest(ARRAY[1, {number}]) w (town) USING (town)"),
    // These are counted, and so teach and use feedback.
    action(4, "SELECT count(*) FROM {any} a JOIN {other} b USING (id) WHERE is_picked(a.town) AND b.county < {number}"),
    action(
        2,
        "SELECT county, count(*) FROM {any} WHERE town BETWEEN {number} AND 40 AND id > {low} AND is_picked(county) GROUP BY 1",
    ),
    action(1, "SELECT count(*) FROM {any} WHERE town BETWEEN {number} AND 40 AND id > {low} + 9 * {number}"),
    action(2, "DO $$ BEGIN FOR i IN 1..8 LOOP PERFORM FROM {any} WHERE is_picked(town + i) LIMIT 50; END LOOP; END $$"),
    action(
        1,
        "DO $$ BEGIN PERFORM 1 / (town - 50) FROM {any} WHERE is_picked(county); EXCEPTION WHEN division_by_zero THEN END $$",
    ),
    action(
        1,
        "SAVEPOINT s; DECLARE c CURSOR FOR SELECT FROM {any} WHERE is_picked(county); FETCH {number} c; ROLLBACK TO s",
    ),
    // This role is subject to row security.
    action(
        2,
        "SET LOCAL ROLE pg_read_all_data; EXPLAIN SELECT * FROM {any} a JOIN {other} b USING (id) WHERE a.county = 1",
    ),
];

pub const CALLS: &[Action] = &[
    action(3, "SELECT rowcast.explain('SELECT * FROM {any} a JOIN {other} b USING (id) WHERE a.town = {number}')"),
    action(1, "SELECT rowcast.explain_json('SELECT * FROM {any} WHERE town < {number}', run => true)"),
    action(1, "SELECT rowcast.is_accurate('SELECT * FROM {any} WHERE town + county = {number}')"),
    action(2, "SELECT rowcast.analyze('{any}')"),
    action(1, "SELECT rowcast.analyze()"),
    action(1, "SELECT rowcast.forget('{any}')"),
    action(1, "SELECT rowcast.forget() WHERE {number} = 0"),
    action(1, "SELECT rowcast.exclude('{any}', 'name', {number} < 3)"),
    action(1, "SELECT rowcast.exclude('{any}', NULL, {number} < 1)"),
    action(1, "SELECT rowcast.import_summary('{any}', rowcast.export_summary('{any}'))"),
    action(1, "SELECT * FROM rowcast.summaries"),
    action(1, "SELECT * FROM rowcast.misestimates"),
    action(1, "SELECT rowcast.reset_feedback() WHERE {number} = 0"),
    action(1, "SELECT * FROM rowcast.status()"),
    action(1, "SELECT rowcast.compare('SELECT * FROM {any} WHERE town = $1', '{{number}}')"),
    action(1, "SELECT rowcast.explain('CREATE TEMP TABLE copied AS TABLE {any}', run => true)"),
    action(1, "SELECT * FROM rowcast.statements, rowcast.counters"),
    action(
        1,
        "SET LOCAL rowcast.observe_only = on; SELECT count(*) FROM {any} a JOIN {other} b USING (id) WHERE a.town = 1",
    ),
    action(
        1,
        "SELECT rowcast.set_statement(queryid, (ARRAY['stock', 'rowcast', 'auto'])[1 + {number} % 3])
         FROM rowcast.statements WHERE queryid IS NOT NULL ORDER BY random() LIMIT 1",
    ),
];

pub fn choose<'a>(actions: &'a [Action], random: &mut Rng) -> &'a Action {
    let mut ticket = random.u32(..actions.iter().map(|action| action.weight).sum::<u32>());
    let holds_ticket = |action: &&Action| {
        let holds = ticket < action.weight;
        ticket = ticket.saturating_sub(action.weight);
        holds
    };
    actions.iter().find(holds_ticket).expect("the ticket is below the sum of the weights")
}

impl Action {
    pub fn statement(&self, random: &mut Rng) -> String {
        let (number, parent) = (random.u32(..TABLES), format!("p{}", random.u32(..PARENTS)));
        // Each table has a range of its own, so that it can become a partition.
        let (table, low) = (format!("t{number}"), 1000 * number);
        let rows = format!(
            "SELECT g AS id, g % 100 AS town, g % 100 / 10 AS county, 'n' || g AS name FROM generate_series({low}, {}) g",
            low + random.u32(..1000)
        );
        let fillings = [
            ("{any}", if random.u32(..4) == 0 { parent.clone() } else { table.clone() }),
            ("{table}", table),
            ("{other}", format!("t{}", random.u32(..TABLES))),
            ("{parent}", parent),
            ("{role}", format!("r{}", random.u32(..2))),
            ("{columns}", COLUMNS.into()),
            ("{rows}", rows),
            ("{low}", low.to_string()),
            ("{high}", (low + 1000).to_string()),
            ("{number}", random.u32(..10).to_string()),
        ];
        let statement =
            fillings.iter().fold(self.template.to_owned(), |text, (blank, filling)| text.replace(blank, filling));
        if statement.starts_with("SAVEPOINT") { format!("BEGIN; {statement}; COMMIT") } else { statement }
    }
}
