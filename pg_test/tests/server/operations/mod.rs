//! rowcast in production: staying fresh, spanning servers, surviving faults and being upgraded.

mod analyze;
mod backup;
mod cancel;
mod damage;
mod damaged_pages;
mod extension_update;
mod feedback;
mod footprint;
mod foreign_code;
mod loading;
mod manual;
mod memory;
mod neighbours;
mod pg_upgrade;
mod publication;
mod random_queries;
mod replica;
mod roll_out;
mod shards;
mod shared_cache;
mod stored_format;
mod stress;
mod temporary;
mod transactions;
mod user_mappings;
mod vanishing;
mod worker;

use std::path::{Path, PathBuf};

use pg_test::{Cluster, Installation, Result, ServerError, Session, literal, wait_until};

/// A server of the test's own, whose plans show whole row counts.
fn start(settings: &[(&str, &str)]) -> Result<Cluster> {
    start_from(&Installation::under_test()?, settings)
}

fn start_from(installation: &Installation, settings: &[(&str, &str)]) -> Result<Cluster> {
    Cluster::start(installation, &[&[("max_parallel_workers_per_gather", "0"), ("jit", "off")], settings].concat())
}

fn create_database(cluster: &Cluster, name: &str) -> Result<Session> {
    cluster.connect("postgres")?.execute(&format!("CREATE DATABASE {name}"))?;
    cluster.connect(name)
}

fn in_checkout(path: &str) -> PathBuf {
    // Cargo runs tests in their package's directory.
    Path::new("..").join(path)
}

/// Each town lies in one county, which Postgres's statistics cannot tell.
const ADDRESS_ROWS: &str = "SELECT g AS id, g % 100 AS town, g % 100 / 10 AS county FROM generate_series(1, 5000) g";

fn create_addresses(session: &mut Session, table: &str) -> Result<()> {
    session.execute(&format!("CREATE TABLE {table} AS {ADDRESS_ROWS}"))
}

fn create_summarized_addresses(session: &mut Session, table: &str) -> Result<()> {
    create_addresses(session, table)?;
    session.execute(&format!("ANALYZE {table}"))
}

/// Leaves a table as autovacuum does: with new statistics, and no new summary.
fn analyze_without_rowcast(session: &mut Session, table: &str) -> Result<()> {
    session.stock(|session| session.execute(&format!("ANALYZE {table}")))
}

/// Postgres expects a tenth of its rows.
fn one_town(table: &str) -> String {
    format!("SELECT * FROM {table} WHERE town = 13 AND county = 1")
}

fn is_corrected(session: &mut Session, table: &str) -> Result<bool> {
    Ok(session.q_error(&one_town(table))? < 1.5)
}

fn has_summary(session: &mut Session, table: &str) -> Result<bool> {
    Ok(summary_field(session, table, "state")? == "usable")
}

/// A column of `rowcast.summaries`, or the empty string if the table has no summary.
fn summary_field(session: &mut Session, table: &str, field: &str) -> Result<String> {
    session.text(&format!("SELECT (SELECT {field} FROM rowcast.summaries WHERE table_name = '{table}'::regclass)"))
}

/// Runs `statement` on `session`, and `meanwhile` once that waits for a lock.
fn while_waiting(
    session: &mut Session,
    statement: &str,
    other: &mut Session,
    meanwhile: &str,
) -> Result<Option<ServerError>> {
    let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", session.backend_pid()?);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| session.attempt(statement));
        wait_until(&format!("`{statement}` waits"), || other.boolean(&waits))?;
        other.execute(meanwhile)?;
        waiting.join().expect("no panic")
    })
}

/// Makes this database's own tables reachable through `postgres_fdw`, on the server `loopback`.
fn create_loopback_server(session: &mut Session) -> Result<()> {
    let create = session.text(
        "SELECT format('CREATE SERVER loopback FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L)',
                       current_setting('unix_socket_directories'), current_setting('port'), current_database())",
    )?;
    session
        .execute(&format!("CREATE EXTENSION postgres_fdw; {create}; CREATE USER MAPPING FOR postgres SERVER loopback"))
}

/// The method behind the estimate of a query's only scan.
fn method(session: &mut Session, query: &str) -> Result<String> {
    session.text(&format!("SELECT method FROM rowcast.explain({})", literal(query)))
}

/// The status and the advice of one line of `rowcast.status()`.
fn status(session: &mut Session, item: &str) -> Result<(String, String)> {
    let mut field = |name| session.text(&format!("SELECT {name} FROM rowcast.status() WHERE item = '{item}'"));
    Ok((field("status")?, field("advice")?))
}
