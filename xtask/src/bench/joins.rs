//! Planning time of joins of twelve tables, each with a filter.

use anyhow::Result;
use pg_test::{Installation, Session};

use super::{measure, report};
use crate::workspace::progress;

const TABLES: usize = 12;
const ROUNDS: usize = 21;

pub fn run(installation: &Installation) -> Result<()> {
    let (_cluster, mut session) = measure::start_server(installation)?;
    progress("Loading a star and a chain");
    let shapes = [("star", create_star(&mut session)?), ("chain", create_chain(&mut session)?)];
    session.execute("VACUUM ANALYZE")?;
    let mut rows = Vec::new();
    for (shape, query) in shapes {
        // Twelve tables is where the genetic search takes over by default.
        for (search, geqo) in [("genetic (the default)", "on"), ("exhaustive", "off")] {
            progress(format!("Planning the {shape}: {search}"));
            session.execute(&format!("SET geqo = {geqo}"))?;
            let planning = measure::planning_off_and_on(&mut session, "rowcast.enabled", &query, ROUNDS)?;
            rows.push(format!("{shape} | {search} | {}", report::comparison(planning)));
        }
    }
    report::table("Planning a join of 12 tables", "Shape | Search | Stock, ms | rowcast, ms | Ratio", &rows);
    Ok(())
}

/// A fact table that references eleven dimensions. Returns the query that joins them.
fn create_star(session: &mut Session) -> Result<String> {
    let keys: Vec<_> = (1..TABLES).map(|n| format!("1 + abs(hashint4(g * {TABLES} + {n})) % 1000 AS key{n}")).collect();
    session.execute(&format!("CREATE TABLE fact AS SELECT {} FROM generate_series(1, 100000) g", keys.join(", ")))?;
    let (mut from, mut conditions) = ("fact".to_owned(), "key1 < 900".to_owned());
    for n in 1..TABLES {
        session.execute(&format!(
            "CREATE TABLE dimension{n} (id int PRIMARY KEY, kind int);
             INSERT INTO dimension{n} SELECT g, g % 10 FROM generate_series(1, 1000) g;
             ALTER TABLE fact ADD FOREIGN KEY (key{n}) REFERENCES dimension{n}"
        ))?;
        from += &format!(", dimension{n}");
        conditions += &format!(" AND key{n} = dimension{n}.id AND dimension{n}.kind < 8");
    }
    Ok(format!("SELECT 1 FROM {from} WHERE {conditions}"))
}

/// Tables that each reference the one before. Returns the query that joins them.
fn create_chain(session: &mut Session) -> Result<String> {
    let (mut from, mut conditions) = ("link0".to_owned(), "link0.kind < 8".to_owned());
    for n in 0..TABLES {
        session.execute(&format!(
            "CREATE TABLE link{n} (id int PRIMARY KEY, previous int, kind int);
             INSERT INTO link{n} SELECT g, 1 + abs(hashint4(g * {TABLES} + {n})) % 50000, g % 10
             FROM generate_series(1, 50000) g"
        ))?;
        if let Some(previous) = n.checked_sub(1) {
            session.execute(&format!("ALTER TABLE link{n} ADD FOREIGN KEY (previous) REFERENCES link{previous}"))?;
            from += &format!(", link{n}");
            conditions += &format!(" AND link{n}.previous = link{previous}.id AND link{n}.kind < 8");
        }
    }
    Ok(format!("SELECT 1 FROM {from} WHERE {conditions}"))
}
