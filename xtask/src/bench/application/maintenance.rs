//! ANALYZE, temporary tables and idle rounds, on servers where autovacuum and the worker run.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use pg_test::{Cluster, Session, wait_until};

use crate::bench::servers::{self, Servers};
use crate::bench::{measure, report};
use crate::workspace::progress;

const IDLE_TABLES: usize = 10_000;
/// At a nap of one second.
const IDLE_ROUNDS: u64 = 20;

pub fn run(servers: &Servers, rounds: usize) -> Result<()> {
    // The long nap keeps autovacuum itself out of the timings.
    configure(servers, &[("autovacuum", "on"), ("autovacuum_naptime", "1d")])?;
    let mut sessions = servers::connect(servers)?;
    let mut rows = analyze(&mut sessions, rounds.div_ceil(3))?;
    for table_rows in [100, 3000, 30_000, 300_000] {
        progress(format!("Temporary tables of {table_rows} rows"));
        let job = format!(
            "CREATE TEMP TABLE stage AS SELECT id, account_id, status, subject FROM ticket LIMIT {table_rows};
             ANALYZE stage; DROP TABLE stage"
        );
        let times = measure::alternate(rounds, |side| measure::elapsed_ms(|| sessions[side].execute(&job)))?;
        rows.push(format!(
            "fill, analyse and drop a temporary table of {table_rows} rows | {}",
            report::comparison(times)
        ));
    }
    drop(sessions);
    rows.push(idle_round(servers)?);
    report::table("Where the worker runs", "Work | Stock, ms | rowcast, ms | Ratio", &rows);
    Ok(())
}

fn analyze(sessions: &mut [Session; 2], rounds: usize) -> Result<Vec<String>> {
    progress("Timing ANALYZE");
    let mut until_finished = Vec::new();
    let times = measure::alternate(rounds, |side| {
        let statement = "ANALYZE account, agent, ticket, reply, label, ticket_label";
        let milliseconds = measure::elapsed_ms(|| sessions[side].execute(statement))?;
        if side == 1 {
            until_finished.push(measure::elapsed_ms(|| wait_for_worker(&mut sessions[side]))?);
        }
        Ok(milliseconds)
    })?;
    Ok(vec![
        format!("ANALYZE of the six tables | {}", report::comparison(times)),
        format!("after it, until the worker has added models and links | | {:.0} |", measure::median(&until_finished)),
    ])
}

/// The processor time of autovacuum's round, and of that together with the worker's.
fn idle_round(servers: &Servers) -> Result<String> {
    progress(format!("Idling with {IDLE_TABLES} tables"));
    for session in &mut servers::connect(servers)? {
        for table in 0..IDLE_TABLES {
            session
                .execute(&format!("CREATE TABLE idle_{table} AS SELECT 1 AS id, 2 AS size; ANALYZE idle_{table}"))?;
        }
        session.execute("VACUUM ANALYZE")?;
    }
    configure(servers, &[("autovacuum_naptime", "1")])?;
    wait_for_worker(&mut servers[1].connect("postgres")?)?;
    // The first rounds look at every table.
    thread::sleep(Duration::from_secs(IDLE_ROUNDS));
    let before = [ended_processes_ms(&servers[0])?, ended_processes_ms(&servers[1])?];
    thread::sleep(Duration::from_secs(IDLE_ROUNDS));
    let per_round =
        |side: usize| Ok::<_, anyhow::Error>((ended_processes_ms(&servers[side])? - before[side]) / IDLE_ROUNDS as f64);
    let times = [per_round(0)?, per_round(1)?];
    Ok(format!(
        "processor time of a round over {IDLE_TABLES} idle tables, with autovacuum's | {}",
        report::comparison(times)
    ))
}

fn configure(servers: &Servers, settings: &[(&str, &str)]) -> Result<()> {
    servers.iter().try_for_each(|server| server.configure(settings).and_then(|()| server.restart()))
}

fn wait_for_worker(session: &mut Session) -> Result<()> {
    let is_done = "SELECT status LIKE '% 0 missing or stale' FROM rowcast.status() WHERE item = 'summaries'";
    wait_until("the worker has finished", || session.boolean(is_done))
}

/// The processor time of all the server's processes that have ended.
fn ended_processes_ms(server: &Cluster) -> Result<f64> {
    const MILLISECONDS_PER_TICK: f64 = 10.0;
    /// The children's user time, followed by their system time, among the fields after the program's name.
    const CHILDREN_FIELD: usize = 13;
    let pid_file = fs::read_to_string(server.data_dir().join("postmaster.pid"))?;
    let status = fs::read_to_string(format!("/proc/{}/stat", pid_file.lines().next().unwrap_or_default()))?;
    let (_, fields) = status.rsplit_once(") ").context("the kernel reports no process status")?;
    let ticks = fields.split(' ').skip(CHILDREN_FIELD).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks * MILLISECONDS_PER_TICK)
}
