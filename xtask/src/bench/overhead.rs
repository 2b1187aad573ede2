//! What rowcast costs where it has little to gain, beside the same server without the library.

use anyhow::Result;
use pg_test::{CommandExt, Installation};

use super::measure::{self, alternate};
use super::report::{self, comparison};
use super::servers::{self, OneCore, Servers, connect};
use crate::workspace::progress;

pub fn run(installation: &Installation, rounds: usize, seconds: u16) -> Result<()> {
    let one_core = OneCore::claim()?;
    throughput(&start(installation)?, rounds, seconds)?;
    drop(one_core);
    let servers = start(installation)?;
    first_query(&servers)?;
    partitions(&servers)?;
    growth(&servers)
}

fn start(installation: &Installation) -> Result<Servers> {
    let servers = servers::start(installation, &[])?;
    progress("Loading pgbench's tables");
    for server in &servers {
        server.command("pgbench")?.args(["--initialize", "--scale=10", "--quiet"]).read()?;
    }
    Ok(servers)
}

fn throughput(servers: &Servers, rounds: usize, seconds: u16) -> Result<()> {
    let mut rows = Vec::new();
    for script in ["select-only", "tpcb-like"] {
        for protocol in ["simple", "prepared"] {
            progress(format!("pgbench {script}, {protocol}: {rounds} runs of {seconds} s on each server"));
            let runs = measure::take_turns(rounds, |side| {
                servers::pgbench(&servers[side], &["-b", script, "-M", protocol, "-T", &seconds.to_string()])
            })?;
            let ratios: Vec<f64> = runs[0].iter().zip(&runs[1]).map(|(stock, ours)| ours / stock).collect();
            let ([stock, ours], [low, high]) =
                (runs.map(|side| measure::median(&side)), measure::median_interval(&ratios));
            let ratio = measure::median(&ratios);
            rows.push(format!("{script} | {protocol} | {stock:.0} | {ours:.0} | {ratio:.3} | {low:.3} to {high:.3}"));
        }
    }
    report::table(
        "pgbench, scale 10, one client on the server's core",
        "Script | Protocol | Stock, tps | rowcast, tps | Median ratio of a round | Its 95% interval",
        &rows,
    );
    Ok(())
}

fn first_query(servers: &Servers) -> Result<()> {
    progress("Timing new connections");
    for server in servers {
        server.connect("postgres")?.execute_script(&create_measurements("first_read", 100_000))?;
    }
    let mut rows = Vec::new();
    for (name, query) in [
        ("key look-up", "SELECT abalance FROM pgbench_accounts WHERE aid = 42".to_owned()),
        ("filter on two columns", format!("{} LIMIT 1", filter_on("first_read"))),
    ] {
        let [stock, ours] = alternate(101, |side| {
            let mut session = servers[side].connect("postgres")?;
            measure::elapsed_ms(|| session.execute(&query))
        })?;
        rows.push(format!("{name} | {stock:.2} | {ours:.2} | {:+.2}", ours - stock));
    }
    report::table("The first query on a new connection", "Query | Stock, ms | rowcast, ms | Difference, ms", &rows);
    Ok(())
}

fn partitions(servers: &Servers) -> Result<()> {
    progress("Planning over 1,000 partitions");
    let mut sessions = connect(servers)?;
    let mut rows = Vec::new();
    for partition_rows in [300, 3000] {
        let mut script = "DROP TABLE IF EXISTS sliced;
            CREATE TABLE sliced (slice int, kind int, size int, code int) PARTITION BY LIST (slice);\n"
            .to_owned();
        for slice in 0..1000 {
            script += &format!("CREATE TABLE sliced_{slice} PARTITION OF sliced FOR VALUES IN ({slice});\n");
        }
        script += &format!(
            "INSERT INTO sliced SELECT g % 1000, g % 7, g % 97, g / 3000 FROM generate_series(1, {partition_rows}000) g;
             CREATE INDEX ON sliced (code);
             VACUUM ANALYZE sliced;\n"
        );
        sessions.iter_mut().try_for_each(|session| session.execute_script(&script))?;
        for (name, filter, rounds) in [
            ("pruned to one", "slice = 500 AND kind = 3 AND size < 40", 501),
            ("pruned to one, by an index", "slice = 500 AND code = 40", 501),
            ("not pruned", "kind = 3 AND size < 40", 21),
        ] {
            let query = format!("SELECT * FROM sliced WHERE {filter}");
            let planning = alternate(rounds, |side| measure::planning_ms(&mut sessions[side], &query))?;
            rows.push(format!("{partition_rows} | {name} | {}", comparison(planning)));
        }
    }
    report::table("Planning over 1,000 partitions", "Rows in each | Query | Stock, ms | rowcast, ms | Ratio", &rows);
    Ok(())
}

fn growth(servers: &Servers) -> Result<()> {
    let mut rows = Vec::new();
    for table_rows in [300_000, 3_000_000] {
        progress(format!("Planning on {table_rows} rows"));
        let table = format!("grown_to_{table_rows}");
        for server in servers {
            server.connect("postgres")?.execute_script(&create_measurements(&table, table_rows))?;
        }
        // New backends, so that their memory is that of planning and not of loading.
        let mut sessions = connect(servers)?;
        let planning = alternate(501, |side| measure::planning_ms(&mut sessions[side], &filter_on(&table)))?;
        let [stock, ours] = &mut sessions;
        let memory = format!("{} | {}", stock.backend_memory_kb()?, ours.backend_memory_kb()?);
        rows.push(format!("{table_rows} | {} | {memory}", comparison(planning)));
    }
    report::table(
        "A table that grows tenfold",
        "Rows | Stock planning, ms | rowcast planning, ms | Ratio | Stock RssAnon, kB | rowcast RssAnon, kB",
        &rows,
    );
    Ok(())
}

/// A table whose two filtered columns are correlated.
fn create_measurements(table: &str, rows: u32) -> String {
    format!(
        "CREATE UNLOGGED TABLE {table} AS SELECT g AS id, g % 200 AS station, g % 200 / 10 AS region
             FROM generate_series(1, {rows}) g;
         VACUUM ANALYZE {table};"
    )
}

fn filter_on(table: &str) -> String {
    format!("SELECT * FROM {table} WHERE station = 13 AND region = 1")
}
