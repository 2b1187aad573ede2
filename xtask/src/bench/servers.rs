//! Two servers side by side.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use pg_test::{Cluster, CommandExt, Installation, PRELOAD, Session};

use super::measure::QUIET;

/// A server without the library, then one that preloads it.
pub type Servers = [Cluster; 2];

pub fn start(installation: &Installation, settings: &[(&str, &str)]) -> Result<Servers> {
    let stock = Cluster::start(installation, &[&QUIET, settings].concat())?;
    let ours = Cluster::start(installation, &[&QUIET, settings, &[PRELOAD]].concat())?;
    ours.connect_with_rowcast("postgres")?;
    Ok([stock, ours])
}

pub fn connect([stock, ours]: &Servers) -> Result<[Session; 2]> {
    Ok([stock.connect("postgres")?, ours.connect("postgres")?])
}

/// Transactions per second.
pub fn pgbench(server: &Cluster, arguments: &[&str]) -> Result<f64> {
    let output = server.command("pgbench")?.args(arguments).read()?;
    let figure = output.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
    Ok(figure.context("pgbench printed no throughput")?.parse()?)
}

/// Keeps this process, and those that it starts, on one core. Waking a second one for each message takes longer than a
/// small query does, which would hide rowcast's share, and varies more.
pub struct OneCore(CpuSet);

impl OneCore {
    pub fn claim() -> Result<Self> {
        let (before, mut one) = (sched_getaffinity(Pid::this())?, CpuSet::new());
        one.set(sched_getcpu()?)?;
        sched_setaffinity(Pid::this(), &one)?;
        Ok(Self(before))
    }
}

impl Drop for OneCore {
    fn drop(&mut self) {
        _ = sched_setaffinity(Pid::this(), &self.0);
    }
}
