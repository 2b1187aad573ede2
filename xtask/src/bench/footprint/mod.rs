//! What summaries take on disk, in the WAL and in memory, on servers where autovacuum and the worker run.

mod memory;
mod wal;

use std::thread;
use std::time::Duration;

use anyhow::Result;
use pg_test::{Installation, Session, wait_until};

use super::data_set::read_own;
use super::report::{self, figure};
use super::servers::{self, Servers};
use crate::workspace::progress;

const NAP: Duration = Duration::from_secs(5);
const MEGABYTE: f64 = 1_048_576.0;

/// Between them, these filter on tokens, documents and times, and on the far side of links.
const FREIGHT_QUERIES: [&str; 6] = [
    "SELECT * FROM booking WHERE reference LIKE '%abcd%' AND status = 'closed'",
    "SELECT * FROM booking WHERE details @> '{\"terms\": 3}' AND departs < '2025-03-01'",
    "SELECT * FROM movement WHERE created BETWEEN '2025-05-01' AND '2025-05-03' AND port = 80 AND kind = 'landed'",
    "SELECT * FROM invoice i JOIN booking b ON b.id = i.booking_id WHERE i.paid IS NULL AND b.updated < '2025-12-20'",
    "SELECT * FROM booking b JOIN shipper s ON s.id = b.shipper_id WHERE s.plan = 'pro' AND s.name LIKE '%77%'",
    "SELECT * FROM movement m JOIN container c ON c.id = m.container_id JOIN booking b ON b.id = c.booking_id
     WHERE c.seal < '1' AND b.departs > '2025-11-01' AND m.port < 5",
];

pub fn run(installation: &Installation) -> Result<()> {
    let nap = NAP.as_secs().to_string();
    let settings =
        [("autovacuum", "on"), ("autovacuum_naptime", &nap), ("max_connections", "110"), ("wal_keep_size", "8GB")];
    let fresh = || {
        servers::start(
            installation,
            &[&settings[..], &[("checkpoint_timeout", "1h"), ("max_wal_size", "8GB")]].concat(),
        )
    };
    let servers = fresh()?;
    let mut rows = sizes(&servers)?;
    rows.push(wal::busy_load(&servers[1])?);
    drop(servers);
    rows.push(wal::referenced_table(&fresh()?)?);
    rows.extend(wal::one_partition(&fresh()?)?);
    rows.push(wal::small_tables(&fresh()?)?);
    rows.extend(memory::many_joins(&fresh()?)?);
    report::table("Footprint", "Figure | Stock | rowcast", &rows);
    Ok(())
}

fn sizes(servers: &Servers) -> Result<Vec<String>> {
    progress("Loading the freight forwarder");
    let mut session = servers[1].connect("postgres")?;
    session.execute_script(&format!("{}VACUUM ANALYZE;\n", read_own("schema/freight.sql")?))?;
    let tables = session.number("SELECT sum(pg_total_relation_size(table_name)) FROM rowcast.summaries")? / MEGABYTE;
    let mut sizes = |moment: &str, queries: &[&str]| {
        queries.iter().try_for_each(|query| session.plan(query).map(drop))?;
        settle(&mut session)?;
        let [all, largest] =
            ["sum", "max"].map(|total| session.number(&format!("SELECT {total}(bytes) FROM rowcast.summaries")));
        let (all, largest) = (figure(all? / MEGABYTE), figure(largest? / MEGABYTE));
        anyhow::Ok(format!(
            "summaries of {tables:.0} MB of tables and indexes {moment}, all and the largest, MB | | {all}, {largest}"
        ))
    };
    Ok(vec![sizes("at first sight", &[])?, sizes("once their workload has run", &FREIGHT_QUERIES)?])
}

/// Runs a script on both servers, and waits until they are idle.
fn load(servers: &Servers, script: &str) -> Result<[Session; 2]> {
    let mut sessions = servers::connect(servers)?;
    for session in &mut sessions {
        session.execute_script(&format!("{script};\nSELECT pg_stat_force_next_flush();\nVACUUM ANALYZE;\n"))?;
    }
    settle(&mut sessions[1])?;
    Ok(sessions)
}

/// Waits for autovacuum to see what has been written, for the worker to follow it, and for the vacuum of what that replaced.
fn settle(session: &mut Session) -> Result<()> {
    let is_done = "SELECT status LIKE '% 0 missing or stale' FROM rowcast.status() WHERE item = 'summaries'";
    thread::sleep(3 * NAP);
    wait_until("the worker has finished", || session.boolean(is_done))?;
    thread::sleep(2 * NAP);
    Ok(())
}
