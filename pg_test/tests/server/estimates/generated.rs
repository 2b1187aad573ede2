//! Over generated schemas of any size, skew and correlation, with any changes since ANALYZE, few estimates are much worse
//! than stock's, and the intervals mostly hold.

use super::*;
use std::fmt::Write;

/// An estimate counts as much worse if its q-error is this many times stock's.
const MUCH_WORSE: f64 = 3.0;

const PARTITIONS: &str = "PARTITION BY RANGE (id);
    CREATE TABLE early PARTITION OF child FOR VALUES FROM (0) TO (3000);
    CREATE TABLE middle PARTITION OF child FOR VALUES FROM (3000) TO (20000);
    CREATE TABLE late PARTITION OF child DEFAULT";

struct Schema {
    parents: u32,
    children: u32,
    /// The power that bends the children's keys towards the first parents.
    skew: u32,
    /// The percentage of children whose `b` follows from their `a`, and whose `a` from their parent's `kind`.
    correlation: u32,
}

struct Outcome {
    query: String,
    actual: f64,
    ours: f64,
    stock: f64,
    is_in_interval: Option<bool>,
}

impl Schema {
    fn new(random: &mut Rng) -> Self {
        let parents = pick(random, &[300, 2000, 12_000]);
        Self {
            parents,
            children: pick(random, &[8000, 30_000, 60_000]),
            skew: random.u32(1..4),
            correlation: pick(random, &[0, 60, 100]),
        }
    }

    fn script(&self, random: &mut Rng) -> String {
        let mut script = format!(
            "SET rowcast.sample_rows = {};
             CREATE TABLE parent (id int PRIMARY KEY, kind int, size int);
             CREATE TABLE child (id int PRIMARY KEY, owner int {}, a int, b int, day int) {};
             CREATE TABLE kind AS SELECT g AS id, g / 4 AS family FROM generate_series(0, 20) g;
             {}{}
             CREATE TABLE note AS SELECT id AS child, (a + copy) % 5 AS mood FROM child, generate_series(1, b % 3) copy;\n",
            pick(random, &[1000, 3000, 30_000]),
            pick(random, &["", "REFERENCES parent"]),
            pick(random, &["WITH (fillfactor = 70)", "", PARTITIONS]),
            Self::add_parents(1, self.parents, "g % 20"),
            self.add_children(1, self.children, &self.old_owner(), 0),
        );
        for column in ["owner", "a", "day"].into_iter().filter(|_| random.bool()) {
            _ = writeln!(script, "CREATE INDEX ON child ({column});");
        }
        script += pick(random, &["ANALYZE;\n", "VACUUM ANALYZE;\n"]);
        let (more, parents) = (self.children / pick(random, &[3, 12]), self.parents);
        let changes = [
            self.add_children(self.children + 1, more, &self.old_owner(), pick(random, &[0, 30])),
            Self::add_parents(parents + 1, 40, "20")
                + &self.add_children(2 * self.children, more, &format!("{parents} + 1 + g % 10"), 0),
            format!("UPDATE child SET b = 60 WHERE a = {};\n", random.u32(..20)),
            format!("UPDATE child SET a = 61 WHERE day BETWEEN 10 AND {};\n", random.u32(10..20)),
            format!("DELETE FROM child WHERE {} < 8;\n", pick(random, &["a", "b", "day"])),
            "VACUUM;\n".into(),
        ];
        changes.iter().filter(|_| random.u32(..5) < 2).for_each(|change| script += change);
        script
    }

    fn old_owner(&self) -> String {
        format!("1 + floor({} * ((hashint4(g) & 65535) / 65536.0) ^ {})::int", self.parents, self.skew)
    }

    fn add_parents(first: u32, count: u32, kind: &str) -> String {
        format!(
            "INSERT INTO parent SELECT g, {kind}, hashint4(-g) & 255 FROM generate_series({first}, {}) g;\n",
            first + count - 1
        )
    }

    /// `shift` moves the values of `a`.
    fn add_children(&self, first: u32, count: u32, owner: &str, shift: u32) -> String {
        let (last, follows) = (first + count - 1, format!("abs(hashint4(g + 7)) % 100 < {}", self.correlation));
        format!(
            "INSERT INTO child SELECT g, owner, a, CASE WHEN {follows} THEN a / 2 ELSE abs(hashint4(g + 9)) % 25 END, g * 100 / {}
               FROM generate_series({first}, {last}) g, LATERAL (SELECT {owner} AS owner) o,
                    LATERAL (SELECT {shift} + CASE WHEN {follows} THEN owner % 20 ELSE abs(hashint4(g + 8)) % 50 END AS a) x;\n",
            self.children
        )
    }
}

/// Its constants come from a row that exists, as most do.
fn random_query(session: &mut Session, kinds: Range<u32>, random: &mut Rng) -> Result<String> {
    let row = format!(
        "SELECT a, b, day, kind, size FROM child c JOIN parent p ON p.id = owner ORDER BY hashint4(c.id + {}) LIMIT 1",
        random.u16(..)
    );
    let values = session.stock(|session| session.rows(&row))?.remove(0);
    let [a, b, day, kind, size] = &values[..] else { anyhow::bail!("{values:?}") };
    let (days, mut of_child) = (random.u32(..12), Vec::new());
    while of_child.is_empty() {
        let tests = [format!("c.a = {a}"), format!("c.b = {b}"), format!("c.day BETWEEN {day} AND {day} + {days}")];
        of_child.extend(tests.into_iter().filter(|_| random.bool()));
    }
    let of_parent =
        [format!("p.kind = {kind}"), format!("p.size <= {size}"), format!("p.kind = {kind} AND p.size >= {size}")];
    let (of_child, of_parent) = (of_child.join(" AND "), &of_parent[random.usize(..3)]);
    let (family, mood) = (kind.parse::<u32>()? / 4, random.u32(..5));
    let with_kinds =
        format!("child c JOIN parent p ON p.id = c.owner JOIN kind k ON k.id = p.kind AND k.family = {family}");
    Ok(match random.u32(kinds) {
        8 => format!("SELECT 1 FROM {with_kinds} WHERE {of_child}"),
        9 => format!(
            "SELECT 1 FROM note n JOIN child c ON c.id = n.child JOIN parent p ON p.id = c.owner WHERE {of_parent} AND mood = {mood}"
        ),
        10 => format!("SELECT 1 FROM {with_kinds} JOIN note n ON n.child = c.id WHERE {of_child}"),
        11 => format!("SELECT 1 FROM child c WHERE {of_child} GROUP BY {}", pick(random, &["a, b", "owner", "b, day"])),
        12 => format!("SELECT 1 FROM child c JOIN parent p ON p.id = c.owner WHERE {of_parent} GROUP BY c.a"),
        13 => format!(
            "SELECT 1 FROM (SELECT * FROM child c WHERE {of_child} ORDER BY id DESC LIMIT 200) c JOIN parent p ON p.id = c.owner"
        ),
        0..3 => format!("SELECT 1 FROM child c WHERE {of_child}"),
        3 => format!("SELECT 1 FROM child c JOIN parent p ON p.id = c.owner WHERE {of_parent}"),
        4 => format!("SELECT 1 FROM child c JOIN parent p ON p.id = c.owner WHERE {of_parent} AND {of_child}"),
        5 => format!("SELECT 1 FROM parent p LEFT JOIN child c ON p.id = c.owner AND {of_child} WHERE {of_parent}"),
        kind => {
            let not = if kind == 6 { "" } else { "NOT" };
            format!(
                "SELECT 1 FROM parent p WHERE {of_parent} AND {not} EXISTS (SELECT FROM child c WHERE owner = p.id AND {of_child})"
            )
        }
    })
}

fn outcomes_of(seed: u64, kinds: &Range<u32>) -> Result<Vec<Outcome>> {
    const QUERIES: usize = 30;
    let mut random = Rng::with_seed(seed);
    let mut database = database(&[&Schema::new(&mut random).script(&mut random)])?;
    // With feedback, each query runs after it is judged, and may mislead the later ones.
    let has_feedback = seed % 2 == 1;
    if has_feedback {
        database.enable_feedback()?;
    }
    let mut outcome = || {
        let query = random_query(&mut database, kinds.clone(), &mut random)?;
        let actual = database.actual(&query)?;
        let (ours, stock, found) =
            (database.estimate(&query)?, database.stock_estimate(&query)?, top(&mut database, &query)?);
        let [low, high] = ["low_rows", "high_rows"].map(|end| found.node[end].as_f64().unwrap_or(f64::NAN));
        // The interval of the last partition says nothing of all partitions together.
        let is_in_interval = (found.node["rows"] == ours).then(|| (low..=high).contains(&actual.max(1.0)));
        if has_feedback {
            database.execute(&query)?;
        }
        Ok(Outcome {
            query: format!("seed {seed}: {query}\n  {}", found.reasoning),
            actual,
            ours,
            stock,
            is_in_interval,
        })
    };
    (0..QUERIES).map(|_| outcome()).collect()
}

/// The fractions of the estimates that are much worse than stock's, that are off by over 4, that stock has off by so much, and
/// whose interval holds the truth.
fn figures_of(kinds: Range<u32>) -> Result<[f64; 4]> {
    let outcomes: Vec<Outcome> = seeds(0..10)?
        .map(|seed| outcomes_of(seed, &kinds))
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
        .collect();
    let share = |is_counted: &dyn Fn(&Outcome) -> bool| {
        outcomes.iter().filter(|it| is_counted(it)).count() as f64 / outcomes.len() as f64
    };
    let is_worse = |it: &Outcome| q_error(it.ours, it.actual) > MUCH_WORSE * q_error(it.stock, it.actual);
    let is_far_off = |it: &Outcome| q_error(it.ours, it.actual) > 4.0;
    let mut report = String::new();
    for it in outcomes.iter().filter(|it| is_worse(it) || is_far_off(it)) {
        writeln!(report, "actual {}, rowcast {}, stock {}; {}", it.actual, it.ours, it.stock, it.query)?;
    }
    let stock_is_far_off = share(&|it| q_error(it.stock, it.actual) > 4.0);
    let figures = [
        share(&is_worse),
        share(&is_far_off),
        stock_is_far_off,
        share(&|it| it.is_in_interval == Some(true)) / share(&|it| it.is_in_interval.is_some()),
    ];
    println!("{report}much worse, far off, stock far off, in the interval: {figures:.3?}");
    Ok(figures)
}

#[test]
fn few_filters_and_joins_of_two_tables_are_much_worse_than_stocks() -> Result<()> {
    let [much_worse, far_off, stock_far_off, in_interval] = figures_of(0..8)?;
    assert!(much_worse <= 0.01 && far_off <= 0.04 && stock_far_off > 0.15 && in_interval >= 0.85);
    Ok(())
}

#[test]
fn few_larger_joins_groups_and_limits_are_much_worse_than_stocks() -> Result<()> {
    let [much_worse, far_off, stock_far_off, in_interval] = figures_of(8..14)?;
    // Most of the misses are joins of four tables with few rows, which small samples without links cannot follow.
    assert!(much_worse <= 0.05 && far_off <= 0.5 * stock_far_off && in_interval >= 0.85);
    Ok(())
}
