//! Random schemas and queries give the same results with rowcast on and off.
//!
//! `ROWCAST_SEEDS=100..200 cargo xtask test random_queries` tries other seeds.

mod query;
mod schema;

use std::env;

use anyhow::{Context, ensure};
use fastrand::Rng;
use pg_test::{PRELOAD, Result, Session, literal};

use super::{create_database, start};

const QUERIES_PER_SCHEMA: usize = 100;

/// Each query runs under one of these, so that more kinds of plan and estimate are tried.
const SETTINGS: [&str; 10] = [
    "SELECT",
    "SELECT",
    "SET enable_seqscan = off",
    "SET enable_hashjoin = off",
    "SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on",
    "SET geqo_threshold = 2",
    "SET rowcast.correlation = maxent",
    "SET rowcast.enable_samples = off; SET rowcast.contradiction = keep_first",
    "SET rowcast.cache_size = 0",
    "SET max_parallel_workers_per_gather = 1; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
     SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0",
];

fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.u32(..items.len() as u32) as usize]
}

/// Whether the query could be compared: one that fails without rowcast cannot.
fn compare(session: &mut Session, query: &str) -> Result<bool> {
    let Ok(expected) = session.stock(|session| session.digest(query)) else { return Ok(false) };
    let found = session.digest(query)?;
    ensure!(found == expected, "the count and hash of the rows are {found}, and {expected} without rowcast");
    let odd_estimates = session.column(&format!(
        "SELECT estimate FROM rowcast.explain({}, run => true) AS estimate
         WHERE (rows >= 0 AND rows < 'infinity' AND method <> '' AND reasoning <> '') IS NOT TRUE",
        literal(query)
    ))?;
    ensure!(odd_estimates.is_empty(), "rowcast.explain gave {odd_estimates:?}");
    let notices = session.take_notices();
    ensure!(notices.is_empty(), "{notices:?}");
    Ok(true)
}

#[test]
fn results_are_equal_with_rowcast_on_and_off() -> Result<()> {
    let seeds = env::var("ROWCAST_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").context("ROWCAST_SEEDS is no range such as 0..4")?;
    let cluster = start(&[PRELOAD, ("statement_timeout", "60s")])?;
    for seed in first.parse()?..end.parse()? {
        let mut random = Rng::with_seed(seed);
        let mut session = create_database(&cluster, &format!("seed_{seed}"))?;
        let script = schema::generate(&mut random);
        session.execute_script(&script)?;
        let mut compared = 0;
        for number in 0..QUERIES_PER_SCHEMA {
            // By now the planner has seen joins, which new summaries prepare for.
            if number == QUERIES_PER_SCHEMA / 2 {
                session.execute("SET rowcast.sample_rows = 200; SELECT rowcast.analyze()")?;
            }
            let (settings, query) = (pick(&mut random, &SETTINGS), query::generate(&mut random));
            session.execute(&format!("RESET ALL; {settings}"))?;
            let context = || format!("seed {seed}, query {number}:\n{script}{settings};\n{query};");
            compared += usize::from(compare(&mut session, &query).with_context(context)?);
            session.execute("RESET ALL")?;
        }
        assert!(compared * 10 >= QUERIES_PER_SCHEMA * 9, "only {compared} queries are valid:\n{}", cluster.log()?);
    }
    Ok(())
}
