//! `cargo xtask demo`: five kinds of bad estimate, before and after.

use anyhow::Result;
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
    println!("To install rowcast into your own Postgres: cargo xtask install\n");
    progress("Stopping the server");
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
