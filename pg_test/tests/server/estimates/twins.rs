//! Two databases that differ only in what a role cannot read tell it the same, whatever it sets and runs.
//!
//! The role belongs to tenant 1, and at some point moves to tenant 2. The twins differ in the rows of the other tenants, in those
//! that tenant 1 gets after the move, and in what a barrier view hides. They have the same `pg_statistic`, and tables and indexes
//! of the same sizes, since Postgres's own estimates give those away.

use super::*;
use pg_test::{Cluster, Installation, PRELOAD};
use std::collections::HashSet;
use std::time::{Duration, Instant};

const STEPS: usize = 90;

/// A wide note leaves a pointer of 18 bytes in its row, which is what a narrow one takes.
const SCHEMA: &str = "
    CREATE FUNCTION dice(id int, salt int, sides int) RETURNS int IMMUTABLE LANGUAGE sql
        AS 'SELECT (hashint8(id * 1000003::bigint + salt) & 1048575) % sides';
    CREATE TABLE doc (id int, tenant int, kind int, size int, note text) WITH (autovacuum_enabled = off);
    CREATE TABLE line (doc int, tenant int, amount int) WITH (autovacuum_enabled = off);
    CREATE TABLE vault (id int, is_public boolean, kind int, size int) WITH (autovacuum_enabled = off);
    CREATE TABLE member (name text, tenant int, token text) WITH (autovacuum_enabled = off);
    ALTER TABLE doc ALTER note SET STORAGE EXTERNAL, ENABLE ROW LEVEL SECURITY;
    ALTER TABLE line ENABLE ROW LEVEL SECURITY;
    CREATE VIEW shown WITH (security_barrier) AS
        SELECT id, kind, size FROM (SELECT * FROM (SELECT * FROM vault ORDER BY id) a ORDER BY kind) b WHERE is_public;
    CREATE PROCEDURE add_docs(first int, last int, known int[], secret int) LANGUAGE sql AS $$
        INSERT INTO doc SELECT g, 1 + g % 5, kind, CASE WHEN dice(g, salt + 2, 3) = 0 THEN dice(g, salt + 3, 50) ELSE (kind + salt) % 10 * 5 END,
               CASE WHEN dice(g, salt + 4, 40) = 0 THEN repeat('wide ' || kind, 500) ELSE lpad('note ' || kind, 17) END
        FROM generate_series(first, last) g, LATERAL (SELECT CASE WHEN 1 + g % 5 = ANY (known) THEN 0 ELSE secret END AS salt) s,
             LATERAL (SELECT dice(g, salt + 1, 10) AS kind) k $$;
    CREATE PROCEDURE fill(secret int) LANGUAGE sql AS $$
        TRUNCATE doc, line, vault;
        CALL add_docs(1, 5000, '{1,2}', secret);
        INSERT INTO line SELECT 5 * (1 + dice(g, salt + 5, 999)) + g % 5, 1 + g % 5, dice(g, salt + 6, 20)
        FROM generate_series(1, 6000) g, LATERAL (SELECT CASE WHEN g % 5 < 2 THEN 0 ELSE secret END AS salt) s;
        INSERT INTO vault SELECT g, g % 3 = 0, dice(g, salt + 7, 10), (dice(g, salt + 7, 10) + salt) % 10 * 5
        FROM generate_series(1, 3000) g, LATERAL (SELECT CASE WHEN g % 3 = 0 THEN 0 ELSE secret END AS salt) s $$;
    INSERT INTO member SELECT CASE g WHEN 1 THEN 'me' ELSE 'other' || g END, g, repeat(md5(g::text), 40) FROM generate_series(1, 5) g;
    GRANT SELECT ON doc, line, shown, member TO PUBLIC;
    CALL fill(0);
    SET rowcast.enabled = off;
    ANALYZE doc, line, vault;
    RESET rowcast.enabled;
";

/// Each has room for all later rows, so that none grows.
const INDEXES: [&str; 6] =
    ["doc (tenant, size)", "doc (kind)", "doc (id)", "line (doc)", "line (tenant, doc)", "vault (kind)"];

const POLICIES: [&str; 7] = [
    "tenant = current_setting('app.tenant')::int",
    "tenant = (SELECT tenant FROM member WHERE name = 'me')",
    "tenant IN (SELECT tenant FROM member WHERE token = repeat(md5('1'), 40))",
    "tenant IN (SELECT tenant FROM member WHERE token LIKE md5('1') || '%')",
    "tenant = (SELECT tenant FROM member WHERE name = 'me') OR tenant = (SELECT tenant FROM member WHERE tenant = 3 AND tenant < 3)",
    "tenant = (SELECT tenant FROM member WHERE name = 'me') OR tenant = 4 AND tenant > 4",
    "tenant = ANY (ARRAY(SELECT tenant FROM member WHERE name = 'me' LIMIT 3))",
];

enum Step {
    OfRole(String),
    /// `{secret}` differs between the twins.
    OfOwner(String),
    Run(String),
    Ask(String),
}

struct Twin {
    owner: Session,
    role: Session,
    secret: u32,
    /// Feedback looks closer at a statement that has taken 100 ms, which on a busy machine may happen to one twin alone.
    was_slow: bool,
}

impl Twin {
    fn new(cluster: &Cluster, seed: u64, secret: u32) -> Result<Self> {
        let (name, random) = (format!("twin_{seed}_{secret}"), &mut Rng::with_seed(seed));
        cluster.connect("postgres")?.execute(&format!("CREATE DATABASE {name}"))?;
        let mut owner = cluster.connect_with_rowcast(&name)?;
        owner.execute_script(&SCHEMA.replace(";\n        ", "; "))?;
        owner.execute(&format!("CALL fill({secret})"))?;
        for key in INDEXES.into_iter().filter(|_| random.u32(..3) > 0) {
            owner.execute(&format!("CREATE INDEX ON {key} WITH (fillfactor = 10, deduplicate_items = off)"))?;
        }
        for table in ["doc", "line"] {
            owner.execute(&format!("CREATE POLICY own ON {table} USING ({})", pick(random, &POLICIES)))?;
        }
        owner.execute(pick(random, &["ANALYZE member", "CREATE INDEX ON member (name)", ""]))?;
        owner.execute("VACUUM doc, line, vault")?;
        owner.plan("SELECT FROM doc JOIN line ON doc.id = line.doc")?;
        owner.execute(&format!("SET rowcast.sample_rows = {}", pick(random, &[1000, 30_000])))?;
        for table in ["doc", "line", "vault"].into_iter().filter(|_| random.u32(..5) > 0) {
            owner.execute(&format!("SELECT rowcast.analyze('{table}')"))?;
        }
        owner.execute("SELECT pg_stat_force_next_flush()")?;
        let mut role = cluster.connect_as("tenant", &name)?;
        role.execute("SET app.tenant = 1")?;
        Ok(Self { owner, role, secret, was_slow: false })
    }

    /// What the role is told.
    fn take(&mut self, step: &Step) -> Result<String> {
        match step {
            Step::OfRole(statement) => self.role.execute(statement)?,
            Step::OfOwner(statement) => {
                self.owner.execute(&statement.replace("{secret}", &self.secret.to_string()))?;
                self.owner.execute("SELECT pg_stat_force_next_flush()")?;
            }
            Step::Run(query) => {
                let started = Instant::now();
                self.role.execute(query)?;
                self.was_slow |= started.elapsed() >= Duration::from_millis(100);
            }
            Step::Ask(query) => return all_that_is_told(&mut self.role, query),
        }
        Ok(self.role.take_notices().concat())
    }
}

fn query(random: &mut Rng) -> String {
    let (kind, size, tenant) = (random.u32(..10), 5 * random.u32(..10), random.u32(1..6));
    let tests = [
        format!("kind = {kind} AND size = {size}"),
        format!("kind = {kind} AND size > {size} AND tenant = {tenant}"),
        format!("kind = {kind} AND size = {size} OR tenant = {tenant} AND size < 3"),
        format!("kind = {kind} AND kind > {kind} AND size = {size}"),
        format!("note LIKE '%wide {kind}%'"),
        format!("length(note) > 100 AND size % 10 = {}", size % 10),
        format!("id BETWEEN {0} AND {0} + 40 AND kind < {kind}", random.u32(..6000)),
        format!("size = (SELECT max(size) FROM doc WHERE kind = {kind})"),
    ];
    let test = &tests[random.usize(..tests.len())];
    let docs = format!("(SELECT * FROM doc WHERE {test}) d");
    let sources = [
        format!("* FROM {docs}"),
        format!("* FROM {docs} ORDER BY id DESC LIMIT 5"),
        format!("kind, size, count(*) FROM {docs} GROUP BY 1, 2"),
        format!("* FROM {docs} JOIN line ON line.doc = d.id WHERE amount < {kind}"),
        format!("* FROM line WHERE EXISTS (SELECT FROM {docs} WHERE d.id = line.doc)"),
        format!("* FROM member m LEFT JOIN {docs} USING (tenant)"),
        format!("* FROM {docs} JOIN shown USING (kind, size)"),
        format!("* FROM shown WHERE kind = {kind} AND size = {size}"),
    ];
    format!("SELECT {}", sources[random.usize(..sources.len())])
}

/// One for each value worth trying of each setting that any role may change, so that a new setting is tried too.
fn setting_changes(session: &mut Session) -> Result<Vec<String>> {
    session.column(
        "SELECT format('SET %s = %L', name, value)
         FROM pg_settings, unnest(CASE vartype WHEN 'bool' THEN '{on,on,off}' WHEN 'enum' THEN enumvals
                                  ELSE ARRAY[min_val, boot_val, max_val] END) value
         WHERE name LIKE 'rowcast.%' AND context = 'user' ORDER BY 1",
    )
}

fn steps(random: &mut Rng, changes: &[String]) -> Vec<Step> {
    let (mut steps, mut next_id, move_at) = (Vec::new(), 5001, random.usize(..STEPS));
    let mut shapes_run = HashSet::new();
    let old_snapshot = || Step::OfRole("COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT".into());
    for at in 0..STEPS {
        if at == move_at {
            steps.extend(random.bool().then(old_snapshot));
            let swap = "UPDATE member SET tenant = 3 - tenant WHERE tenant < 3";
            steps.extend([Step::OfOwner(swap.into()), Step::OfRole("SET app.tenant = 2".into())]);
        }
        let query = query(random);
        match random.u32(..20) {
            0..4 => steps.push(Step::OfRole(changes[random.usize(..changes.len())].clone())),
            4 => steps.push(old_snapshot()),
            5 | 6 => steps.push(Step::OfRole("COMMIT".into())),
            7 => steps.push(Step::OfRole(format!("RESET ALL; SET app.tenant = {}", if at < move_at { 1 } else { 2 }))),
            8 if next_id < 6000 => {
                let known = if at < move_at { "{1,2}" } else { "{2}" };
                steps.push(Step::OfOwner(format!("CALL add_docs({next_id}, {next_id} + 399, '{known}', {{secret}})")));
                next_id += 400;
            }
            // From its fifth run on, whether a statement is counted is left to chance.
            9..13 if shapes_run.insert(query.replace(char::is_numeric, "")) => {
                steps.extend([Step::Run(query.clone()), Step::Run(query.clone()), Step::Ask(query)]);
            }
            _ => steps.push(Step::Ask(query)),
        }
    }
    steps
}

#[test]
fn twins_tell_a_role_the_same() -> Result<()> {
    let settings = [PRELOAD, ("max_parallel_workers_per_gather", "0"), ("jit", "off")];
    let cluster = Cluster::start(&Installation::under_test()?, &settings)?;
    let mut superuser = cluster.connect("postgres")?;
    superuser.execute("CREATE ROLE tenant LOGIN")?;
    let (changes, mut everything) = (setting_changes(&mut superuser)?, String::new());
    each(seeds(0..12)?, |seed| {
        let mut twins = [Twin::new(&cluster, seed, 101)?, Twin::new(&cluster, seed, 207)?];
        let owners_view = |twin: &mut Twin| twin.owner.actual("SELECT FROM doc WHERE kind = 0 AND size = 5");
        ensure!(owners_view(&mut twins[0])? > 5.0 * owners_view(&mut twins[1])?, "the twins hardly differ");
        for (number, step) in steps(&mut Rng::with_seed(seed), &changes).iter().enumerate() {
            let (first, second) = (twins[0].take(step)?, twins[1].take(step)?);
            ensure!(first == second, "seed {seed}, step {number}:\n{first}\n\n{second}");
            everything += &first;
            if twins.iter().any(|twin| twin.was_slow) {
                break;
            }
        }
        Ok(())
    })?;
    // Twins that got no evidence would agree too.
    for evidence in ["only rows that pass the policy", "Index ", "\"method\": \"feedback\"", "security barrier"] {
        ensure!(everything.contains(evidence), "no step was told of {evidence}");
    }
    Ok(())
}
