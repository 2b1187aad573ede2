//! How far the first plan of a join is from the fastest that Postgres can make for it.

use anyhow::{Context, Result};
use pg_test::{Cluster, Installation, PRELOAD, Session};

use super::data_set::DataSet;
use super::measure::{self, QUIET};
use super::report;
use crate::workspace::progress;

const STOCK: &str = "SET LOCAL rowcast.enabled = off";
/// Each of these steers the planner toward other plans.
const STEERING: [&str; 11] = [
    "SET LOCAL random_page_cost = 1.1",
    "SET LOCAL random_page_cost = 0.1; SET LOCAL seq_page_cost = 0.1",
    "SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off",
    "SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off",
    "SET LOCAL enable_nestloop = off",
    "SET LOCAL enable_hashjoin = off",
    "SET LOCAL enable_mergejoin = off",
    "SET LOCAL enable_seqscan = off",
    "SET LOCAL enable_indexscan = off",
    "SET LOCAL enable_memoize = off",
    "SET LOCAL enable_sort = off",
];
const EVERY_NTH_QUERY: usize = 5;

pub fn run(installation: &Installation, rounds: usize) -> Result<()> {
    let cluster = Cluster::start(installation, &[&QUIET[..], &[PRELOAD, ("shared_buffers", "1GB")]].concat())?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("SET rowcast.enable_feedback = off")?;
    let mut rows = Vec::new();
    for data_set in [DataSet::flights()?, DataSet::made_from_flights("live")?, DataSet::made_from_flights("large")?] {
        data_set.load(&mut session)?;
        session.execute("CHECKPOINT")?;
        let joins = data_set.workloads.iter().find(|it| it.name.ends_with("joins")).context("no workload of joins")?;
        progress(format!("Looking for the fastest plans of {}", joins.name));
        let queries = joins.queries.iter().step_by(EVERY_NTH_QUERY);
        let times: Vec<_> = queries.map(|query| time_plans(&mut session, &query.sql, rounds)).collect::<Result<_>>()?;
        let against_fastest = |side: usize| {
            let total = |side: usize| times.iter().map(|it| it[side]).sum::<f64>();
            let logs = times.iter().map(|it| (it[side] / it[2]).ln()).sum::<f64>();
            let far = times.iter().filter(|it| it[side] > 2.0 * it[2] + 1.0).count();
            format!("{:.2}, {:.2} | {far}", total(side) / total(2), (logs / times.len() as f64).exp())
        };
        rows.push(format!("{} | {} | {} | {}", joins.name, times.len(), against_fastest(0), against_fastest(1)));
    }
    let columns = "Workload | Queries | Stock | Over twice | rowcast | Over twice";
    report::table("Times the fastest plan: in total, and the geometric mean", columns, &rows);
    Ok(())
}

/// The milliseconds with Postgres's plan, with rowcast's, and with the fastest. That is timed again after it was picked, or it
/// would have the luck of a dozen tries.
fn time_plans(session: &mut Session, query: &str, rounds: usize) -> Result<[f64; 3]> {
    let (mut seen, mut fastest) = (Vec::new(), (run_once(session, "", query)?, ""));
    for steering in [""].into_iter().chain(STEERING) {
        let plan = steered(session, steering, |session| session.explain("COSTS OFF", query))?;
        if !seen.contains(&plan) {
            seen.push(plan);
            let limit = format!("{steering}; SET LOCAL statement_timeout = {:.0}", fastest.0 + 20.0);
            match run_once(session, &limit, query) {
                Ok(time) if time < fastest.0 => fastest = (time, steering),
                Err(error) if !measure::is_cut_off(&error) => return Err(error),
                _ => {}
            }
        }
    }
    let sides = [STOCK, "", fastest.1];
    let times = measure::take_turns::<3>(rounds, |side| run_once(session, sides[side], query))?;
    let [stock, ours, other] = times.map(|times| measure::quantile(&times, 0.0));
    Ok([stock, ours, stock.min(ours).min(if fastest.1.is_empty() { ours } else { other })])
}

fn run_once(session: &mut Session, steering: &str, query: &str) -> Result<f64> {
    let explained = steered(session, steering, |session| session.explain("ANALYZE, TIMING OFF", query))?;
    ["Planning Time", "Execution Time"].iter().map(|it| explained[it].as_f64().context("EXPLAIN printed no time")).sum()
}

fn steered<T>(session: &mut Session, steering: &str, action: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
    session.execute(&format!("BEGIN; {steering}"))?;
    let outcome = action(session);
    session.execute("ROLLBACK")?;
    outcome
}
