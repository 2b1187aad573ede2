//! The statements, as a driver sends them.

use std::fs;

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, Session};

use super::CONNECTIONS;
use crate::bench::servers::{Servers, pgbench};
use crate::bench::{data_set, measure, report};
use crate::workspace::{self, progress};

/// For pgbench: one line that draws a variable, and then the SQL.
pub struct Script {
    name: String,
    text: String,
}

impl Script {
    /// With the highest value of its variable, less `offset`. Those belong to small accounts, so the statement is short.
    fn with_value(&self, offset: usize) -> Result<String> {
        let parse = || {
            let (draw, sql) = self.text.split_once('\n')?;
            let (variable, highest) = (draw.split(' ').nth(1)?, draw.strip_suffix(')')?.rsplit(' ').next()?);
            Some(sql.replace(&format!(":{variable}"), &(highest.parse::<usize>().ok()? - offset).to_string()))
        };
        parse().with_context(|| format!("{} does not start by drawing a variable", self.name))
    }

    /// The options by which this server's pgbench finds a copy of it.
    fn option(&self, server: &Cluster) -> Result<String> {
        let path = server.directory().join(format!("{}.sql", self.name));
        fs::write(&path, &self.text)?;
        Ok(format!("--file={}", path.display()))
    }
}

pub fn read_scripts(folder: &str) -> Result<Vec<Script>> {
    let mut scripts = Vec::new();
    for entry in fs::read_dir(workspace::root().join("xtask/bench").join(folder))? {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into();
        scripts.push(Script { name, text: data_set::read(&path)? });
    }
    scripts.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(scripts)
}

pub fn latency(title: &str, servers: &Servers, scripts: &[Script], rounds: usize) -> Result<()> {
    let (mut rows, mut sum_of_logarithms) = (Vec::new(), 0.0);
    for script in scripts {
        progress(format!("Timing {}", script.name));
        let milliseconds = |side: usize| {
            let arguments = ["-n", "-M", "extended", "-t", "1000", "--random-seed=1", &script.option(&servers[side])?];
            Ok(1000.0 / pgbench(&servers[side], &arguments)?)
        };
        // The first round only fills the cache.
        measure::take_turns::<2>(1, milliseconds)?;
        let runs = measure::take_turns(rounds, milliseconds)?;
        let ratio = measure::median_ratio(&runs);
        sum_of_logarithms += ratio.ln();
        rows.push(format!("{} | {} | {ratio:.2}", script.name, report::figure(measure::median(&runs[0]))));
    }
    rows.push(format!("geometric mean | | {:.2}", (sum_of_logarithms / scripts.len() as f64).exp()));
    report::table(
        &format!("{title}, end to end with one client on the server's core"),
        "Statement | Stock, ms | Ratio",
        &rows,
    );
    Ok(())
}

/// Each connection starts with another of the statements, and then runs them all.
pub fn connections(servers: &Servers, scripts: &[Script]) -> Result<()> {
    progress(format!("Opening {CONNECTIONS} connections to each server"));
    let mut sessions: [Vec<Session>; 2] = Default::default();
    let first_statements: [Vec<f64>; 2] = measure::take_turns(CONNECTIONS, |side| {
        let (number, mut session) = (sessions[side].len(), servers[side].connect("postgres")?);
        let first = scripts[number % scripts.len()].with_value(number)?;
        let milliseconds = measure::elapsed_ms(|| session.execute(&first))?;
        sessions[side].push(session);
        Ok(milliseconds)
    })?;
    let memory: [Vec<f64>; 2] = {
        let mut unused = sessions.each_mut().map(|sessions| sessions.iter_mut());
        measure::take_turns(CONNECTIONS, |side| {
            let session = unused[side].next().context("too few connections")?;
            for offset in 0..10 {
                scripts.iter().try_for_each(|script| session.execute(&script.with_value(offset)?))?;
            }
            session.backend_memory_kb()
        })?
    };
    for session in &mut sessions[1] {
        let cached = session.number("SELECT status FROM rowcast.status() WHERE item = 'cache bytes'")?;
        // The cache also notes which tables are in memory, in 200 bytes each. A summary takes ten kilobytes or more.
        ensure!(cached < 2000.0, "a connection with only short statements has loaded {cached} bytes of summaries");
    }
    let row = |name: &str, [stock, ours]: &[Vec<f64>; 2]| {
        let differences: Vec<f64> = stock.iter().zip(ours).map(|(stock, ours)| ours - stock).collect();
        format!(
            "{name} | {} | {}",
            report::figure(measure::median(stock)),
            report::figure(measure::median(&differences))
        )
    };
    report::table(
        &format!("Medians of {CONNECTIONS} open connections, none of which has loaded a summary"),
        "Figure | Stock | rowcast adds",
        &[row("first statement, ms", &first_statements), row("RssAnon after 100 statements, kB", &memory)],
    );
    Ok(())
}

pub fn throughput(servers: &Servers, scripts: &[Script], clients: usize, rounds: usize) -> Result<()> {
    progress(format!("Running all statements from {clients} clients"));
    let runs = measure::take_turns(rounds, |side| {
        let files = scripts.iter().map(|script| script.option(&servers[side])).collect::<Result<Vec<_>>>()?;
        let (client_option, runs) = (format!("--client={clients}"), (10_000 / clients).to_string());
        let options = ["-n", "-M", "extended", "-t", &runs, "--random-seed=1", &client_option];
        pgbench(&servers[side], &options.into_iter().chain(files.iter().map(String::as_str)).collect::<Vec<_>>())
    })?;
    let row = format!("{:.0} | {:.2}", measure::median(&runs[0]), measure::median_ratio(&runs));
    report::table(&format!("All statements from {clients} clients"), "Stock, per second | Ratio", &[row]);
    Ok(())
}
