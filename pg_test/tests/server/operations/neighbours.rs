//! Other extensions that hook into the planner.

use pg_test::{Installation, Result};

use super::*;

/// In the other order, auto_explain fails on hypopg's indexes, with or without rowcast.
const NEIGHBOURS: [&str; 3] = ["hypopg", "auto_explain", "pg_stat_statements"];

fn check_beside_neighbours(libraries: &[&str]) -> Result<()> {
    if lacks(&["pg_stat_statements", "auto_explain"])? {
        return Ok(());
    }
    let installation = Installation::under_test()?;
    let libraries: Vec<_> = libraries.iter().copied().filter(|library| installation.has_module(library)).collect();
    let cluster = start(&[
        ("shared_preload_libraries", &libraries.join(",")),
        ("pg_stat_statements.track_planning", "on"),
        ("auto_explain.log_min_duration", "0"),
    ])?;
    let mut session = cluster.connect_with_rowcast("postgres")?;
    session.execute("CREATE EXTENSION pg_stat_statements")?;
    create_summarized_addresses(&mut session, "address")?;
    let query = one_town("address");
    session.execute(&query)?;
    let log = cluster.log()?;
    assert!(log.lines().any(|line| line.contains("Seq Scan on address") && line.contains("rows=50 ")), "{log}");
    let counts = "SELECT plans, calls FROM pg_stat_statements WHERE query LIKE";
    assert_eq!(session.rows(&format!("{counts} 'SELECT * FROM address%'"))?, [["1", "1"]]);
    assert_eq!(session.rows(&format!("{counts} 'ANALYZE address'"))?, [["0", "1"]]);
    session.execute(&format!("SELECT rowcast.explain('{query}', run => true)"))?;

    if !lacks(&["hypopg"])? {
        session.execute("CREATE EXTENSION hypopg")?;
        // A hypothetical index has no pages to dive into.
        session.execute("SELECT hypopg_create_index('CREATE INDEX ON address (town, county)')")?;
        session.execute("SET enable_seqscan = off")?;
        let plan = session.plan(&query)?;
        assert!(plan.contains("btree_address_town_county"), "{plan}");
        assert!(is_corrected(&mut session, "address")?);
        session.plan("SELECT * FROM address a JOIN address b USING (town) WHERE a.town > 1000")?;
    }
    assert_eq!(session.take_notices(), [""; 0]);
    assert_no_internal_error(&cluster)
}

#[test]
fn works_when_loaded_first() -> Result<()> {
    check_beside_neighbours(&[&["rowcast"][..], &NEIGHBOURS].concat())
}

#[test]
fn works_when_loaded_last() -> Result<()> {
    check_beside_neighbours(&[&NEIGHBOURS[..], &["rowcast"]].concat())
}
