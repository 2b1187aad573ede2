//! Runs each file in `cases/`: set-up statements, then queries, each below a line `-- probe: NAME [BOUND]`.
//!
//! | Bound | Holds if |
//! |---|---|
//! | `q<=N` (`q<=2` if absent) | the estimate is within a factor of N of the true count, and stock Postgres's is not |
//! | `guard q<=N` | the same for the estimate alone: stock Postgres is right here, and rowcast must do no harm |
//! | `guard from 19 q<=N` | `guard` on that version of Postgres and later ones, which have learned this case |
//! | `plan~TEXT` | the plan has the text, and stock Postgres's plan does not |
//! | `plan!~TEXT` | the plan lacks the text, and stock Postgres's plan has it |
//!
//! Every query must also return the same rows with rowcast on and off, `rowcast.explain` must agree with `EXPLAIN` on
//! it, and its estimates must match the file's snapshot.

mod snapshot;

use std::path::Path;

use anyhow::{Context, bail, ensure};
use pg_test::{Database, Installation, Result, Session, literal, q_error};
use serde_json::Value;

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
    let lines = probes.iter().map(|probe| snapshot::describe(&mut database, name, probe));
    let estimates = lines.collect::<Result<Vec<_>>>()?.concat();
    if NEED_NO_SUMMARY.iter().any(|prefix| name.starts_with(prefix)) {
        database.execute("SET rowcast.enable_samples = off; SET rowcast.enable_dives = off")?;
        misses.extend(run_probes(&mut database, &probes, ", without samples and dives"));
    }
    ensure!(misses.is_empty(), "{name}.sql\n{}", misses.join("\n"));
    snapshot::compare(name, Installation::under_test()?.major(), &estimates);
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
    QError { most: f64, is_guard: bool },
    Plan { text: &'a str, is_wanted: bool },
}

impl<'a> Probe<'a> {
    fn parse(section: &'a str) -> Result<Self> {
        let (label, query) = section.split_once('\n').context("a probe has no query")?;
        let (name, bound) = label.split_once(' ').unwrap_or((label, "q<=2"));
        let bound = if let Some(most) = bound.strip_prefix("q<=") {
            Bound::QError { most: most.parse()?, is_guard: false }
        } else if let Some((major, most)) = bound.strip_prefix("guard from ").and_then(|it| it.split_once(" q<=")) {
            Bound::QError { most: most.parse()?, is_guard: Installation::under_test()?.major() >= major.parse()? }
        } else if let Some(most) = bound.strip_prefix("guard q<=") {
            Bound::QError { most: most.parse()?, is_guard: true }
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
            Bound::QError { most, is_guard } => {
                let (estimate, stock) = (session.estimate(query)?, session.stock_estimate(query)?);
                let actual = session.stock(|session| session.actual(query))?;
                let error = q_error(estimate, actual);
                ensure!(
                    error <= most,
                    "q-error {error:.2} > {most} (actual {actual}, rowcast {estimate}, stock {stock})"
                );
                ensure!(is_guard || q_error(stock, actual) > most, "stock Postgres meets the bound too: {stock}");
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
        check_explain_agrees(session, query)
    }
}

/// Asking for the reasoning must not change an estimate.
fn check_explain_agrees(session: &mut Session, query: &str) -> Result<()> {
    let mut planned = Vec::new();
    collect_rows(&session.explain("COSTS", query)?["Plan"], &mut planned);
    for rows in session.column(&format!("SELECT rows FROM rowcast.explain({})", literal(query)))? {
        let rows: f64 = rows.parse()?;
        let at = planned.iter().position(|planned| *planned == rows);
        planned.swap_remove(at.with_context(|| format!("rowcast.explain has {rows} rows, and EXPLAIN {planned:?}"))?);
    }
    Ok(())
}

/// The rows of a plan's scans, joins and groupings.
fn collect_rows(node: &Value, rows: &mut Vec<f64>) {
    let kind = node["Node Type"].as_str().unwrap_or_default();
    let endings = ["Scan", "Join", "Nested Loop", "Aggregate", "Group", "Unique"];
    if kind != "Bitmap Index Scan" && endings.iter().any(|ending| kind.ends_with(ending)) {
        rows.extend(node["Plan Rows"].as_f64());
    }
    node["Plans"].as_array().into_iter().flatten().for_each(|child| collect_rows(child, rows));
}
