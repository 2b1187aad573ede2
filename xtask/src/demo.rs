//! `cargo xtask demo`: five kinds of bad estimate, before and after, and two statements that get faster.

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

const UNCLAIMED: &str = "SELECT count(*) FROM parcel p WHERE status = 'held' AND zone_of(county) = 'mainland'
    AND tariff_of(carrier_id) = 'bulk' AND NOT EXISTS (SELECT FROM claim WHERE parcel_id = p.id)";
const FIRST_PAGE: &str =
    "SELECT * FROM parcel WHERE status = 'returned' AND sent_at < '2025-01-15' ORDER BY id DESC LIMIT 20";

pub fn run(postgres: &PostgresChoice) -> Result<()> {
    let installation = extension::private_installation(&postgres.find()?)?;
    progress("Starting a throw-away server");
    let cluster = Cluster::start(&installation, &[PRELOAD, ("max_parallel_workers_per_gather", "0")])?;
    progress("Running CREATE EXTENSION rowcast, loading 104,000 parcels and running ANALYZE");
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute_script(include_str!("../sql/demo.sql"))?;
    for (title, query) in EXAMPLES {
        println!("\n{title}\n  {query}");
        show_estimates(&mut session, query)?;
    }
    println!("\nEach table above is the output of: SELECT * FROM rowcast.explain(query, run => true)");
    println!(
        "\nSlow once, and fast after that, as the executor has counted what two procedural functions return\n  {UNCLAIMED}\n"
    );
    for run in ["first run", "second run", "third run"] {
        show_run(&mut session, run, UNCLAIMED)?;
    }
    println!("\n  SELECT relation, estimated_rows, actual_rows, corrected FROM rowcast.misestimates\n");
    for row in session.rows("SELECT relation, estimated_rows, actual_rows, corrected FROM rowcast.misestimates")? {
        println!("  {:18} {:>9} {:>9}  {}", row[0], row[1], row[2], row[3]);
    }
    println!("\nA first page, whose rows lie at the far end of the index that gives its order\n  {FIRST_PAGE}\n");
    session.stock(|session| show_run(session, "stock", FIRST_PAGE))?;
    show_run(&mut session, "rowcast", FIRST_PAGE)?;
    println!("\nTo install rowcast into your own Postgres: cargo xtask install\n");
    progress("Stopping the server");
    Ok(())
}

fn show_run(session: &mut Session, label: &str, query: &str) -> Result<()> {
    let explained = session.explain("ANALYZE, TIMING OFF", query)?;
    let milliseconds = explained["Execution Time"].as_f64().context("EXPLAIN printed no time")?;
    let first_inputs = std::iter::successors(Some(&explained["Plan"]), |node| node["Plans"].get(0));
    let nodes: Vec<&str> = first_inputs.filter_map(|node| node["Node Type"].as_str()).collect();
    println!("  {label:10} {milliseconds:>8.1} ms  {}", nodes.join(" over "));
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
