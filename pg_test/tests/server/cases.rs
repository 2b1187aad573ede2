//! Runs each file in `cases/`: set-up statements, then queries, each below a line `-- probe: NAME [BOUND]`.
//!
//! | Bound | Holds if |
//! |---|---|
//! | `q<=N` (`q<=2` if absent) | the estimate is within a factor of N of the true count |
//! | `plan~TEXT` | the plan has the text, and stock Postgres's plan does not |
//! | `plan!~TEXT` | the plan lacks the text, and stock Postgres's plan has it |
//!
//! Every query must also return the same rows with rowcast on and off.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use pg_test::{Database, Result, Session, q_error};

include!(concat!(env!("OUT_DIR"), "/cases.rs"));

/// Cases whose names start so must also hold from `pg_statistic` alone.
const NEED_NO_SUMMARY: [&str; 2] = ["logic-", "plan-stacked-"];

fn check(name: &str) -> Result<()> {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("cases/{name}.sql")))?;
    let mut sections = text.split("-- probe: ");
    let setup = sections.next().unwrap_or_default();
    let probes = sections.map(Probe::parse).collect::<Result<Vec<_>>>()?;
    ensure!(!probes.is_empty(), "{name}.sql has no probe");

    let mut database = Database::new()?;
    database.execute_script(setup)?;
    let mut misses = run_probes(&mut database, &probes, "");
    if NEED_NO_SUMMARY.iter().any(|prefix| name.starts_with(prefix)) {
        database.execute("SET rowcast.enable_samples = off; SET rowcast.enable_dives = off")?;
        misses.extend(run_probes(&mut database, &probes, ", without samples and dives"));
    }
    ensure!(misses.is_empty(), "{name}.sql\n{}", misses.join("\n"));
    Ok(())
}

fn run_probes(session: &mut Session, probes: &[Probe], circumstances: &str) -> Vec<String> {
    let miss = |probe: &Probe| Some(format!("{}{circumstances}: {:#}", probe.name, probe.check(session).err()?));
    probes.iter().filter_map(miss).collect()
}

struct Probe<'a> {
    name: &'a str,
    bound: Bound<'a>,
    query: &'a str,
}

enum Bound<'a> {
    QError(f64),
    Plan { text: &'a str, is_wanted: bool },
}

impl<'a> Probe<'a> {
    fn parse(section: &'a str) -> Result<Self> {
        let (label, query) = section.split_once('\n').context("a probe has no query")?;
        let (name, bound) = label.split_once(' ').unwrap_or((label, "q<=2"));
        let bound = if let Some(most) = bound.strip_prefix("q<=") {
            Bound::QError(most.parse()?)
        } else if let Some(text) = bound.strip_prefix("plan~") {
            Bound::Plan { text, is_wanted: true }
        } else if let Some(text) = bound.strip_prefix("plan!~") {
            Bound::Plan { text, is_wanted: false }
        } else {
            bail!("probe {name} has the unknown bound \"{bound}\"");
        };
        Ok(Self { name, bound, query: query.trim().trim_end_matches(';') })
    }

    fn check(&self, session: &mut Session) -> Result<()> {
        let query = self.query;
        match self.bound {
            Bound::QError(most) => {
                let (estimate, stock) = (session.estimate(query)?, session.stock_estimate(query)?);
                let actual = session.stock(|session| session.actual(query))?;
                let error = q_error(estimate, actual);
                ensure!(
                    error <= most,
                    "q-error {error:.2} > {most} (actual {actual}, rowcast {estimate}, stock {stock})"
                );
            }
            Bound::Plan { text, is_wanted } => {
                let (plan, stock) = (session.plan(query)?, session.stock_plan(query)?);
                ensure!(stock.contains(text) != is_wanted, "stock Postgres meets the bound too:\n{stock}");
                let verb = if is_wanted { "lacks" } else { "has" };
                ensure!(plan.contains(text) == is_wanted, "the plan {verb} \"{text}\":\n{plan}");
            }
        }
        let is_same = session.digest(query)? == session.stock(|session| session.digest(query))?;
        ensure!(is_same, "the result changes when rowcast is on");
        Ok(())
    }
}
