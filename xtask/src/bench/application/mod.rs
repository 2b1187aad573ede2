//! What rowcast costs inside a running application: a help desk with a million tickets, ten of its short statements, and
//! some first pages and searches.

mod maintenance;
mod statements;

use anyhow::{Context, Result};
use pg_test::Installation;

use super::data_set::read_own;
use super::servers::{self, OneCore, Servers};
use crate::workspace::progress;

const CONNECTIONS: usize = 100;

pub fn run(installation: &Installation, rounds: usize) -> Result<()> {
    let servers = servers::start(installation, &[("max_connections", &(CONNECTIONS + 10).to_string())])?;
    load(&servers)?;
    let (scripts, searches) = (statements::read_scripts("statements")?, statements::read_scripts("searches")?);
    let one_core = OneCore::claim()?;
    servers.iter().try_for_each(|server| server.restart())?;
    for (feedback, state) in [("off", "never resting"), ("on", "once settled")] {
        servers[1].configure(&[("rowcast.enable_feedback", feedback)])?;
        servers[1].reload()?;
        statements::latency(&format!("Short statements, {state}"), &servers, &scripts, rounds)?;
        statements::latency(&format!("First pages and searches, {state}"), &servers, &searches, rounds)?;
    }
    statements::connections(&servers, &scripts)?;
    drop(one_core);
    servers.iter().try_for_each(|server| server.restart())?;
    [16, CONNECTIONS]
        .into_iter()
        .try_for_each(|clients| statements::throughput(&servers, &scripts, clients, rounds))?;
    maintenance::run(&servers, rounds)
}

fn load(servers: &Servers) -> Result<()> {
    progress("Loading the help desk");
    let schema = read_own("schema/help_desk.sql")?;
    let (before, after) = schema.split_once("-- after analyze\n").context("the schema has no later changes")?;
    for session in &mut servers::connect(servers)? {
        session.execute_script(&format!("{before}VACUUM ANALYZE;\n{after}"))?;
    }
    Ok(())
}
