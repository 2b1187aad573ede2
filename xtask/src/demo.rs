//! `cargo xtask demo`: five kinds of bad estimate, before and after, and a roll-out from observing to undoing.

use anyhow::{Context, Result};
use pg_test::{Cluster, PRELOAD, Session};

use crate::extension;
use crate::postgres::PostgresChoice;
use crate::workspace::progress;

const EXAMPLES: [(&str, &str); 5] = [
    ("Redundant predicates", "SELECT * FROM parcel WHERE depot IN (7, 8) AND depot BETWEEN 5 AND 9 AND depot = 7"),
    ("Correlated columns", "SELECT * FROM parcel WHERE county = 'county 3' AND town = 'town 13'"),
    ("An expression", "SELECT * FROM parcel WHERE extract(month FROM sent_at) = 4"),
    ("A value newer than the statistics", "SELECT * FROM parcel WHERE status = 'held'"),
    ("A skewed join", "SELECT * FROM parcel p JOIN carrier c ON c.id = p.carrier_id WHERE c.name = 'National Post'"),
];

/// The first has procedural functions, which only a run can size. The second's rows lie at the far end of the index that gives
/// its order. The third has the right plan already.
const WORKLOAD: [(&str, &str); 3] = [
    (
        "unclaimed",
        "SELECT count(*) FROM parcel p WHERE status = 'held' AND zone_of(county) = 'mainland'
    AND tariff_of(carrier_id) = 'bulk' AND NOT EXISTS (SELECT FROM claim WHERE parcel_id = p.id)",
    ),
    (
        "first page",
        "SELECT * FROM parcel WHERE status = 'returned' AND sent_at < '2025-01-15' ORDER BY id DESC LIMIT 20",
    ),
    ("one day", "SELECT count(*) FROM parcel WHERE sent_at BETWEEN '2025-03-01' AND '2025-03-02'"),
];
const RUNS: usize = 8;

pub fn run(postgres: &PostgresChoice) -> Result<()> {
    let installation = extension::private_installation(&postgres.find()?)?;
    progress("Starting a throw-away server");
    let cluster = Cluster::start(
        &installation,
        &[PRELOAD, ("compute_query_id", "on"), ("max_parallel_workers_per_gather", "0")],
    )?;
    progress("Running CREATE EXTENSION rowcast, loading 104,000 parcels and running ANALYZE");
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(include_str!("../sql/demo.sql"))?;
    for (title, query) in EXAMPLES {
        println!("\n{title}\n  {query}");
        show_estimates(&mut session, query)?;
    }
    println!("\nEach table above is the output of: SELECT * FROM rowcast.explain(query, run => true)");
    roll_out(&mut session)?;
    println!("\nTo install rowcast into your own Postgres: cargo xtask install\n");
    progress("Stopping the server");
    Ok(())
}

fn roll_out(session: &mut Session) -> Result<()> {
    println!("\nAn application sends three statements, {RUNS} times each");
    let mut named = Vec::new();
    for (name, query) in WORKLOAD {
        println!("  {name}: {query}");
        let id = session.explain("VERBOSE", query)?["Query Identifier"].as_i64().context("EXPLAIN printed no ID")?;
        named.push((name, id));
    }
    let undo = format!("SELECT rowcast.set_statement({}, 'stock')", named[1].1);
    let steps = [
        ("1. Observe. Every plan is Postgres's own.", "SET rowcast.observe_only = on"),
        ("2. Turn it on, and see what that has saved.", "SET rowcast.observe_only = off"),
        ("3. Give the first page back to Postgres, in every connection.", &undo),
    ];
    for (title, statement) in steps {
        println!("\n{title}\n  {statement};\n");
        session.execute(statement)?;
        (0..RUNS).flat_map(|_| WORKLOAD).try_for_each(|(_, query)| session.execute(query))?;
        show_statements(session, &named)?;
    }
    println!("\nEach table above is from rowcast.statements. Times are in milliseconds.");
    Ok(())
}

fn show_statements(session: &mut Session, named: &[(&str, i64)]) -> Result<()> {
    const COLUMNS: [&str; 6] =
        ["state", "calls", "changed_calls", "stock_mean_time", "rowcast_mean_time", "saved_time"];
    let print = |name: &str, cells: &[&str]| {
        let aligned = cells.iter().zip(COLUMNS).map(|(cell, column)| format!("  {cell:>0$}", column.len().max(8)));
        println!("  {name:10}{}", aligned.collect::<String>());
    };
    print("", &COLUMNS);
    for (name, id) in named {
        let row =
            session.rows(&format!("SELECT {} FROM rowcast.statements WHERE queryid = {id}", COLUMNS.join(", ")))?;
        print(name, &row.iter().flatten().map(String::as_str).collect::<Vec<_>>());
    }
    Ok(())
}

fn show_estimates(session: &mut Session, query: &str) -> Result<()> {
    let rows = session.rows(&format!(
        "SELECT relation, round(stock_rows), round(rows), round(actual_rows), method, reasoning
         FROM rowcast.explain({}, run => true)",
        pg_test::literal(query)
    ))?;
    let width = rows.iter().map(|row| row[0].len()).max().unwrap_or(0).max("relation".len());
    let wrapping = textwrap::Options::new(100).initial_indent("      ").subsequent_indent("      ");
    println!("\n  {:width$} {:>9} {:>9} {:>9}  method", "relation", "stock", "rowcast", "actual");
    for row in rows {
        println!("  {:width$} {:>9} {:>9} {:>9}  {}", row[0], row[1], row[2], row[3], row[4]);
        println!("{}", textwrap::fill(&row[5], &wrapping));
    }
    Ok(())
}
