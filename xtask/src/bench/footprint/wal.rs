//! The WAL that keeping summaries fresh writes, beside what the same changes write without the library.

use anyhow::{Context, Result};
use pg_test::{Cluster, CommandExt, Session};

use super::{MEGABYTE, load, settle};
use crate::bench::data_set::read_own;
use crate::bench::report::figure;
use crate::bench::servers::{self, Servers};
use crate::workspace::progress;

const WAL_POSITION: &str = "SELECT pg_current_wal_insert_lsn() - '0/0'";
const PAGES_READ: &str = "SELECT blks_read FROM pg_stat_database WHERE datname = current_database()";

pub fn referenced_table(servers: &Servers) -> Result<String> {
    progress("Updating a table that ten others refer to");
    let referring = (0..10).map(|n| {
        format!(
            "CREATE TABLE history_{n} AS SELECT g AS id, 1 + (hashint4(g + {n}) & 65535) % 40000 AS member_id, g % 997 AS total,
                 md5(g::text) AS note FROM generate_series(1, 150000) g;
             ALTER TABLE history_{n} ADD PRIMARY KEY (id), ADD FOREIGN KEY (member_id) REFERENCES member NOT VALID;\n"
        )
    });
    let member = "CREATE TABLE member (id int PRIMARY KEY, name text, last_seen timestamptz) WITH (fillfactor = 70);
        INSERT INTO member SELECT g, md5(g::text), now() - random() * interval '1 year' FROM generate_series(1, 40000) g;\n";
    let mut sessions = load(servers, &format!("{member}{}SELECT", referring.collect::<String>()))?;
    let [wal, _] = cost_of(&mut sessions, "UPDATE member SET last_seen = clock_timestamp() WHERE id <= 4500")?;
    Ok(row("WAL after updating 4,500 of 40,000 rows to which ten tables refer, MB", wal))
}

pub fn one_partition(servers: &Servers) -> Result<[String; 2]> {
    progress("Adding to one partition");
    let rows = |day: &str, count: u32| {
        format!(
            "INSERT INTO event SELECT g, {day}, g % 9973, md5(g::text) || repeat('x', 80) FROM generate_series(1, {count}) g"
        )
    };
    let partitions =
        (0..=40).map(|day| format!("CREATE TABLE event_{day} PARTITION OF event FOR VALUES IN ({day});\n"));
    let parent = "CREATE TABLE event (id bigint, day int, member int, note text) PARTITION BY LIST (day);\n";
    let mut sessions =
        load(servers, &format!("{parent}{}{}", partitions.collect::<String>(), rows("g / 50000", 2_002_000)))?;
    let [wal, pages] = cost_of(&mut sessions, &rows("40", 600))?;
    Ok([row("WAL after 600 new rows in one partition of 2 million, MB", wal), row("pages read for the same", pages)])
}

pub fn small_tables(servers: &Servers) -> Result<String> {
    progress("Analysing 5,000 small tables");
    let mut sessions = servers::connect(servers)?;
    for session in &mut sessions {
        session
            .execute("CREATE TABLE tenant (id int PRIMARY KEY); INSERT INTO tenant SELECT generate_series(1, 300)")?;
        for table in 0..5000 {
            // Autovacuum would otherwise analyse some of them first.
            session.execute(&format!(
                "CREATE TABLE small_{table} (id int, tenant int REFERENCES tenant, code text) WITH (autovacuum_analyze_threshold = 999);
                 INSERT INTO small_{table} SELECT g, 1 + g % 77, md5(g::text) FROM generate_series(1, 300) g"
            ))?;
        }
    }
    let [wal, _] = cost_of(&mut sessions, "ANALYZE")?;
    Ok(row("WAL of an ANALYZE of 5,000 tables of 300 rows, MB", wal))
}

/// The records that touch the summaries' relation, its vacuum's included, among all that two minutes of the freight load write.
pub fn busy_load(server: &Cluster) -> Result<String> {
    progress("Running the freight forwarder's load");
    let (mut session, script) = (server.connect("postgres")?, server.directory().join("load.sql"));
    std::fs::write(&script, read_own("schema/freight_load.sql")?)?;
    let (position, before) = ("SELECT pg_current_wal_flush_lsn()", session.number(WAL_POSITION)?);
    let start = session.text(position)?;
    servers::pgbench(server, &["--no-vacuum", "--client=4", "--time=120", "--file", &script.to_string_lossy()])?;
    let (end, all) = (session.text(position)?, session.number(WAL_POSITION)? - before);
    let files = session.column(
        "SELECT format('1663/%s/%s', d.oid, relfilenode) FROM pg_class, pg_database d
         WHERE relname LIKE 'summary_chunks%' AND datname = current_database()",
    )?;
    let mut own = 0.0;
    for file in files {
        let mut dump = server.command("pg_waldump")?;
        dump.arg("--path").arg(server.data_dir()).args([
            "--start",
            &start,
            "--end",
            &end,
            "--relation",
            &file,
            "--stats",
        ]);
        let output = dump.read()?;
        let total =
            output.lines().find(|line| line.starts_with("Total")).and_then(|line| line.split_whitespace().rev().nth(1));
        own += total.context("pg_waldump printed no total")?.parse::<f64>()?;
    }
    Ok(format!(
        "share of {:.0} MB of WAL under a busy load with a queue table | | {:.1}%",
        all / MEGABYTE,
        100.0 * own / all
    ))
}

/// The megabytes of WAL and the pages read on each server, from `statement` until all that follows it is done.
fn cost_of(sessions: &mut [Session; 2], statement: &str) -> Result<[[f64; 2]; 2]> {
    let totals = |[stock, ours]: &mut [Session; 2], query| anyhow::Ok([stock.number(query)?, ours.number(query)?]);
    let before = [totals(sessions, WAL_POSITION)?, totals(sessions, PAGES_READ)?];
    for session in &mut *sessions {
        session.execute(statement)?;
        session.execute("SELECT pg_stat_force_next_flush()")?;
    }
    settle(&mut sessions[1])?;
    let after = [totals(sessions, WAL_POSITION)?, totals(sessions, PAGES_READ)?];
    Ok([(0, MEGABYTE), (1, 1.0)].map(|(at, unit)| [0, 1].map(|side| (after[at][side] - before[at][side]) / unit)))
}

fn row(name: &str, [stock, ours]: [f64; 2]) -> String {
    format!("{name} | {} | {}", figure(stock), figure(ours))
}
