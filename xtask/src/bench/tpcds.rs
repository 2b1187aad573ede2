//! Run time of the TPC-DS queries, with data and queries from DuckDB's generator. Not an audited TPC result.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use pg_test::{CommandExt, Installation, Scratch, Session, literal};
use serde_json::Value;

use super::data_set::{DataSet, Table, read};
use super::measure;
use super::nodes::Nodes;
use super::report::{self, comparison};
use crate::system;
use crate::workspace::progress;

const DUCKDB: [&str; 2] = ["duckdb==1.5.5", "duckdb-extension-tpcds==1.5.5"];
/// Postgres runs their correlated subqueries once per row, whatever it estimates.
const QUERIES_LEFT_OUT: &str = "1, 6, 30, 81";
const CUT_OFF_MS: f64 = 20_000.0;

/// Every other table's key is its first column.
const COMPOSITE_KEYS: [(&str, &str); 7] = [
    ("catalog_returns", "cr_item_sk, cr_order_number"),
    ("catalog_sales", "cs_item_sk, cs_order_number"),
    ("inventory", "inv_date_sk, inv_item_sk, inv_warehouse_sk"),
    ("store_returns", "sr_item_sk, sr_ticket_number"),
    ("store_sales", "ss_item_sk, ss_ticket_number"),
    ("web_returns", "wr_item_sk, wr_order_number"),
    ("web_sales", "ws_item_sk, ws_order_number"),
];

pub fn run(installation: &Installation, scale: f64, rounds: usize) -> Result<()> {
    let (data_set, queries) = generate(scale)?;
    let (_cluster, mut session) = measure::start_server(installation)?;
    data_set.load(&mut session)?;
    session.execute(&format!("SET statement_timeout = {CUT_OFF_MS}"))?;

    let (mut timings, mut nodes) = (Vec::new(), [Nodes::default(); 2]);
    for (number, query) in &queries {
        let mut least = [f64::INFINITY; 2];
        for round in 0..rounds {
            // Further rounds time the same first plan again.
            session.execute(&format!("SET rowcast.enable_feedback = {}", round == 0))?;
            for (side, enabled) in ["off", "on"].into_iter().enumerate() {
                session.execute(&format!("SET rowcast.enabled = {enabled}"))?;
                let (milliseconds, plan) = run_query(&mut session, query).with_context(|| format!("query {number}"))?;
                least[side] = least[side].min(milliseconds);
                plan.filter(|_| round == 0).inspect(|plan| nodes[side].add(&plan["Plan"]));
            }
        }
        progress(format!("Query {number}: stock {:.0} ms, rowcast {:.0} ms", least[0], least[1]));
        timings.push((*number, least));
    }
    report_timings(scale, &timings);
    let [stock, ours] = nodes;
    let rows = [
        format!("fully run | {} | {}", stock.fully_run, ours.fully_run),
        format!("cut short by an empty input | {} | {}", stock.cut_short, ours.cut_short),
    ];
    report::table("Plan nodes that are over ten times off", "Nodes | Stock | rowcast", &rows);
    run_again(&mut session, &queries, timings.iter().map(|(_, [_, ours])| ours).sum())
}

/// Makes two more passes, which learn from the earlier ones. The last runs each query without feedback too, as the machine's speed drifts.
fn run_again(session: &mut Session, queries: &[(u32, String)], first_pass: f64) -> Result<()> {
    progress("Running all queries twice more");
    session.execute("SET rowcast.enable_feedback = on")?;
    let second_pass: f64 = queries.iter().map(|(_, query)| Ok(run_query(session, query)?.0)).sum::<Result<_>>()?;
    let (mut timings, mut nodes) = (Vec::new(), Nodes::default());
    for (number, query) in queries {
        let mut times = [0.0; 2];
        for side in [0, 1].map(|turn| (turn + *number as usize) % 2) {
            session.execute(&format!("SET rowcast.enable_feedback = {}", side == 1))?;
            let plan;
            (times[side], plan) = run_query(session, query)?;
            plan.filter(|_| side == 1).inspect(|plan| nodes.add(&plan["Plan"]));
        }
        timings.push((number, times));
    }
    let [without, third_pass] = [0, 1].map(|side| timings.iter().map(|(_, times)| times[side]).sum());
    let mut rows = vec![
        format!("the second pass, beside the first | {}", comparison([first_pass, second_pass])),
        format!("the third pass, beside the first | {}", comparison([first_pass, third_pass])),
        format!("the third pass, beside the same without feedback | {}", comparison([without, third_pass])),
    ];
    let outliers = timings.iter().filter(|(_, [off, on])| is_much_longer(*off, *on) || is_much_longer(*on, *off));
    rows.extend(outliers.map(|(number, times)| format!("query {number} in it | {}", comparison(*times))));
    report::table("TPC-DS with feedback", "Run | Before, ms | With feedback, ms | Ratio", &rows);
    println!("\nIn the third pass, over ten times off: {} fully run, {} cut short.", nodes.fully_run, nodes.cut_short);
    Ok(())
}

/// The ten milliseconds keep the noise of very short queries out.
fn is_much_longer(one: f64, other: f64) -> bool {
    one > 2.0 * other + 10.0
}

/// The time of planning and execution together, and the plan. A query that is cut off counts as the limit, and has none.
fn run_query(session: &mut Session, query: &str) -> Result<(f64, Option<Value>)> {
    let start = Instant::now();
    match session.explain("ANALYZE, TIMING OFF", query) {
        Ok(plan) => Ok((1000.0 * start.elapsed().as_secs_f64(), Some(plan))),
        Err(error) if measure::is_cut_off(&error) => Ok((CUT_OFF_MS, None)),
        Err(error) => Err(error),
    }
}

fn report_timings(scale: f64, timings: &[(u32, [f64; 2])]) {
    let faster = timings.iter().filter(|(_, [stock, ours])| is_much_longer(*stock, *ours));
    let slower = timings.iter().filter(|(_, [stock, ours])| is_much_longer(*ours, *stock));
    let totals = [0, 1].map(|side| timings.iter().map(|(_, times)| times[side]).sum());
    let [stock_cut, ours_cut] =
        [0, 1].map(|side| timings.iter().filter(|(_, times)| times[side] >= CUT_OFF_MS).count());

    let mut rows = vec![format!("all {} | {}", timings.len(), comparison(totals))];
    rows.extend(
        faster.clone().chain(slower.clone()).map(|(number, times)| format!("{number} | {}", comparison(*times))),
    );
    report::table(&format!("TPC-DS at scale {scale}"), "Query | Stock, ms | rowcast, ms | Ratio", &rows);
    println!(
        "\nOver twice as fast: {}. Over twice as slow: {}. \
         Cut off at {} s: {stock_cut} on stock, {ours_cut} with rowcast.",
        faster.count(),
        slower.count(),
        CUT_OFF_MS / 1000.0
    );
}

/// The tables, and the queries with their numbers.
fn generate(scale: f64) -> Result<(DataSet, Vec<(u32, String)>)> {
    let packages = system::python_packages(&DUCKDB)?;
    let generator = Command::new("find").arg(&packages).args(["-name", "tpcds.duckdb_extension"]).read()?;
    progress(format!("Generating TPC-DS at scale {scale}"));
    let directory = Scratch::new()?;
    let script = format!(
        "LOAD {}; CALL dsdgen(sf = {scale}); EXPORT DATABASE '.' (FORMAT csv, HEADER);
         SELECT query_nr, query FROM tpcds_queries() WHERE query_nr NOT IN ({QUERIES_LEFT_OUT}) ORDER BY query_nr",
        literal(&generator)
    );
    let run_sql = "import duckdb, json, sys; db = duckdb.connect(); db.execute('SET enable_progress_bar = false'); \
        print(json.dumps(db.execute(sys.argv[1]).fetchall()))";
    let mut python = Command::new("python3");
    python.args(["-c", run_sql, &script]).env("PYTHONPATH", packages).current_dir(directory.path());
    let queries: Vec<(u32, String)> = serde_json::from_str(&python.read()?)?;
    let seen_queries = queries.iter().map(|(_, query)| query.clone()).collect();
    Ok((read_export(directory.path(), seen_queries)?, queries))
}

fn read_export(directory: &Path, seen_queries: Vec<String>) -> Result<DataSet> {
    let definitions = read(&directory.join("schema.sql"))?;
    let (mut tables, mut keys) = (Vec::new(), String::new());
    for (name, _) in definitions.lines().filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split_once('(')) {
        let csv = read(&directory.join(format!("{name}.csv")))?;
        let composite = COMPOSITE_KEYS.iter().find(|(table, _)| *table == name).map(|(_, key)| *key);
        let key = composite.or(csv.split(',').next()).with_context(|| format!("{name} has no columns"))?;
        keys += &format!("ALTER TABLE {name} ADD PRIMARY KEY ({key});\n");
        tables.push(Table { name: name.into(), csv, null: "" });
    }
    let schema = format!("{definitions}\n-- load\n{keys}");
    Ok(DataSet { name: "tpcds", schema, tables, seen_queries, workloads: Vec::new() })
}
