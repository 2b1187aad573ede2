//! Connections that take turns among more joins than any one of them should keep summaries for.

use anyhow::Result;
use pg_test::{Cluster, Session};

use super::{MEGABYTE, load, settle};
use crate::bench::measure::{self, median};
use crate::bench::report::figure;
use crate::bench::servers::Servers;
use crate::workspace::progress;

const JOINS: usize = 50;
const CONNECTIONS: usize = 100;

pub fn many_joins(servers: &Servers) -> Result<Vec<String>> {
    progress(format!("Planning {JOINS} joins in {CONNECTIONS} connections"));
    let table = |n: usize| {
        format!(
            "CREATE TABLE step_{n} AS SELECT g AS id, 1 + (hashint4(g + {n}) & 2147483647) % 40000 AS next, g % 100 AS a,
                 g % 100 / 10 AS b, md5(g::text) AS code, now() - (g + random()) * interval '1 min' AS created
                 FROM generate_series(1, 40000) g;
             ALTER TABLE step_{n} ADD PRIMARY KEY (id);\n"
        )
    };
    let key = |n: usize| format!("ALTER TABLE step_{n} ADD FOREIGN KEY (next) REFERENCES step_{} NOT VALID;\n", n + 1);
    let script: String = (0..=JOINS).map(table).chain((0..JOINS).map(key)).collect();
    let [_, mut session] = load(servers, &format!("{script}SELECT"))?;
    let largest_share = "SELECT max(bytes::float8 / pg_relation_size(table_name)) FROM rowcast.summaries";
    let at_first_sight = session.number(largest_share)?;
    plan_all(&mut session, 0)?;
    settle(&mut session)?;
    let once_used = session.number(largest_share)?;

    let [stock, ours] = [in_all_connections(&servers[0])?, in_all_connections(&servers[1])?];
    let shared = session.number("SELECT status FROM rowcast.status() WHERE item = 'shared cache bytes'")? / MEGABYTE;
    let names = [
        format!("memory of each of {CONNECTIONS} connections that take turns among {JOINS} joins, MB"),
        "planning one of those joins, ms".into(),
        "planning a new connection's first, ms".into(),
    ];
    let mut rows = vec![format!(
        "a summary beside its table of 40,000 rows, at first sight and once used | | {at_first_sight:.2}, {once_used:.2}"
    )];
    rows.extend(
        (0..).zip(names).map(|(at, name): (usize, _)| format!("{name} | {} | {}", figure(stock[at]), figure(ours[at]))),
    );
    rows.push(format!("shared memory for the same, MB | | {}", figure(shared)));
    Ok(rows)
}

/// The medians of a connection's memory, of its planning time once it has seen each join, and of that of its first join.
fn in_all_connections(server: &Cluster) -> Result<[f64; 3]> {
    let mut sessions = (0..CONNECTIONS).map(|_| server.connect("postgres")).collect::<Result<Vec<_>>>()?;
    let (mut memory, mut later, mut first) = (Vec::new(), Vec::new(), Vec::new());
    for (number, session) in sessions.iter_mut().enumerate() {
        first.push(plan_all(session, number)?[0]);
        later.extend(plan_all(session, number)?);
        memory.push(session.backend_memory_kb()? / 1024.0);
    }
    Ok([memory, later, first].map(|values| median(&values)))
}

fn plan_all(session: &mut Session, first: usize) -> Result<Vec<f64>> {
    let plan = |n: usize| {
        let join = format!("SELECT count(*) FROM step_{n} x JOIN step_{} y ON y.id = x.next", n + 1);
        let filters = "x.a < 20 AND x.code LIKE '%ab%' AND y.created < now() - interval '1 day' AND y.b = 3";
        measure::planning_ms(session, &format!("{join} WHERE {filters}"))
    };
    (first..first + JOINS).map(|n| n % JOINS).map(plan).collect()
}
