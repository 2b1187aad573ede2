//! What the planner estimates, held against true counts and against stock Postgres.

mod approximate;
mod certain_values;
mod changes;
mod compare;
mod computed;
mod correlation;
mod costs;
mod derived;
mod differential;
mod dives;
mod draws;
mod drift;
mod effort;
mod exclusion;
mod explain;
mod feedback;
mod filter_order;
mod generated;
mod groups;
mod history;
mod joins;
mod locks;
mod logic;
mod models;
mod new_rows;
mod paths;
mod prepared;
mod recursion;
mod row_security;
mod safety;
mod shapes;
mod side_effects;
mod stakes;
mod stars;
mod subplans;
mod summaries;
mod twins;
mod values;
mod walks;

use anyhow::{Context, ensure};
use fastrand::Rng;
use pg_test::{Database, Result, Session, literal, q_error, wait_until};
use serde_json::Value;
use std::ops::Range;

const STATISTICS_ONLY: &str = "SET rowcast.enable_samples = off; SET rowcast.enable_dives = off";

/// A new database after the scripts, whose statements each end a line.
fn database(scripts: &[&str]) -> Result<Database> {
    let mut database = Database::new()?;
    scripts.iter().try_for_each(|script| database.execute_script(script))?;
    Ok(database)
}

/// Tries every case, so that one failure does not hide the next.
fn each<Case>(cases: impl IntoIterator<Item = Case>, mut check: impl FnMut(Case) -> Result<()>) -> Result<()> {
    let misses: Vec<_> = cases.into_iter().filter_map(|case| Some(format!("{:#}", check(case).err()?))).collect();
    ensure!(misses.is_empty(), "{}", misses.join("\n"));
    Ok(())
}

/// `ROWCAST_SEEDS=0..100` tries more than the `usual` few.
fn seeds(usual: Range<u64>) -> Result<Range<u64>> {
    let Ok(seeds) = std::env::var("ROWCAST_SEEDS") else { return Ok(usual) };
    let (first, end) = seeds.split_once("..").context("ROWCAST_SEEDS is like 0..100")?;
    Ok(first.parse()?..end.parse()?)
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// The plan and all reasoning, less the age of the sample.
fn all_that_is_told(session: &mut Session, query: &str) -> Result<String> {
    let without_ages = r#"'taken \d+ (second|minute)s? ago|"age_seconds": [\d.]+', '', 'g'"#;
    let reasoning = session
        .text(&format!("SELECT regexp_replace(rowcast.explain_json({})::text, {without_ages})", literal(query)))?;
    Ok(format!("{query}\n{}\n{reasoning}", session.plan(query)?))
}

/// Each of `endings` completes `start` to a query whose estimate is within a factor of `most`, and stock's is not.
fn check(session: &mut Session, most: f64, start: &str, endings: &[&str]) -> Result<()> {
    each(endings, |ending| {
        let query = format!("{start} {ending}");
        let (estimate, stock) = (session.estimate(&query)?, session.stock_estimate(&query)?);
        let actual = session.stock(|session| session.actual(&query))?;
        let figures = format!("actual {actual}, rowcast {estimate}, stock {stock}: {query}");
        ensure!(
            q_error(estimate, actual) <= most,
            "off by more than {most}: {figures}\n  {}",
            top(session, &query)?.reasoning
        );
        ensure!(q_error(stock, actual) > most, "stock Postgres meets the bound too: {figures}");
        drift::record(session, &query)
    })
}

/// Roles belong to the whole cluster, so each gets a number. `{role}` in `grants` stands for its name.
fn as_new_role(database: &mut Database, grants: &str) -> Result<Session> {
    let role = format!("reader_{}", database.text("SELECT txid_current()")?);
    database.execute(&format!("CREATE ROLE {role} LOGIN; {}", grants.replace("{role}", &role)))?;
    database.connect_as(&role)
}

/// Runs `statement` on a new connection, and `meanwhile` once that waits for a lock. Both must succeed.
fn while_blocked(
    database: &mut Database,
    statement: &str,
    meanwhile: impl FnOnce(&mut Session) -> Result<()>,
) -> Result<()> {
    let mut blocked = database.connect()?;
    blocked.execute("SET lock_timeout = '60s'")?;
    let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", blocked.backend_pid()?);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| blocked.execute(statement));
        wait_until(&format!("`{statement}` waits"), || database.boolean(&waits))?;
        meanwhile(database)?;
        waiting.join().expect("no panic")
    })?;
    assert_eq!(blocked.take_notices(), [""; 0]);
    Ok(())
}

/// The outermost scan, join or grouping, which is the last that `rowcast.explain_json` reports.
struct Explained {
    method: String,
    reasoning: String,
    node: Value,
}

fn top(session: &mut Session, query: &str) -> Result<Explained> {
    let node = session.json(&format!("SELECT coalesce(rowcast.explain_json({}) -> -1, 'null')", literal(query)))?;
    let text = |field: &str| node[field].as_str().unwrap_or_default().to_owned();
    Ok(Explained { method: text("method"), reasoning: text("reasoning"), node })
}

impl Explained {
    fn step(&self, name: &str) -> Result<&Value> {
        let mut steps = self.node["steps"].as_array().into_iter().flatten();
        steps.find(|step| step["step"] == name).with_context(|| format!("no step \"{name}\" in: {}", self.reasoning))
    }
}

fn check_reasoning(session: &mut Session, query: &str, method: &str, phrase: &str) -> Result<()> {
    let Explained { method: found, reasoning, .. } = top(session, query)?;
    ensure!(
        found == method && reasoning.contains(phrase),
        "expected {method} and \"{phrase}\" for {query}\n  got {found}: {reasoning}"
    );
    drift::record(session, query)
}

/// The plan has `text`, and stock Postgres's does not.
fn check_plan_gains(session: &mut Session, query: &str, text: &str) -> Result<()> {
    let (plan, stock) = (session.plan(query)?, session.stock_plan(query)?);
    ensure!(
        plan.contains(text) && !stock.contains(text),
        "only rowcast should have \"{text}\":\n{plan}\nstock:\n{stock}"
    );
    drift::record(session, query)
}

/// The outermost plan node of this type.
fn find_node<'a>(plan: &'a Value, node_type: &str) -> Option<&'a Value> {
    if plan["Node Type"] == node_type {
        return Some(plan);
    }
    plan["Plans"].as_array()?.iter().find_map(|child| find_node(child, node_type))
}

/// The outermost node of this type expects within a factor of `most` of `rows`.
fn check_node(session: &mut Session, query: &str, node_type: &str, rows: f64, most: f64) -> Result<()> {
    let plan = session.explain("COSTS", query)?;
    let estimate = find_node(&plan["Plan"], node_type).and_then(|node| node["Plan Rows"].as_f64());
    let is_close = estimate.is_some_and(|estimate| q_error(estimate, rows) <= most);
    ensure!(is_close, "expected a {node_type} of {rows} rows for {query}\n{}", session.plan(query)?);
    drift::record(session, query)
}

/// The buffers that planning the query uses, cached or not.
fn planning_buffers(session: &mut Session, query: &str) -> Result<f64> {
    let planning = &session.explain("BUFFERS, SUMMARY", query)?["Planning"];
    Ok(["Shared Hit Blocks", "Shared Read Blocks"].iter().filter_map(|kind| planning[kind].as_f64()).sum())
}

/// The rows that the scans of the query fetch when it runs, whether or not they pass.
fn rows_read(session: &mut Session, query: &str) -> Result<f64> {
    fn below(node: &Value) -> f64 {
        let figure = |name: &str| node[name].as_f64().unwrap_or(0.0);
        let fetched = figure("Actual Rows") + figure("Rows Removed by Filter");
        let own = if node["Relation Name"].is_string() { fetched.max(1.0) * figure("Actual Loops") } else { 0.0 };
        own + node["Plans"].as_array().into_iter().flatten().map(below).sum::<f64>()
    }
    Ok(below(&session.explain("ANALYZE, TIMING OFF", query)?["Plan"]))
}
