//! Other extensions that hook into the planner.

use pg_test::{Cluster, Result};

use super::*;

/// Runs `check` on a server that loads rowcast before `neighbours`, and on one that loads it after them.
fn in_both_orders(neighbours: &str, settings: &[(&str, &str)], check: impl Fn(&Cluster) -> Result<()>) -> Result<()> {
    for libraries in [format!("rowcast, {neighbours}"), format!("{neighbours}, rowcast")] {
        check(&start(&[&[("shared_preload_libraries", &*libraries)], settings].concat())?)?;
    }
    Ok(())
}

#[test]
#[cfg_attr(lacks = "contrib", ignore = "needs the contrib modules")]
fn statements_are_counted_and_logged_as_before() -> Result<()> {
    let settings = [("pg_stat_statements.track_planning", "on"), ("auto_explain.log_min_duration", "0")];
    in_both_orders("auto_explain, pg_stat_statements", &settings, |cluster| {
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
        assert_eq!(session.take_notices(), [""; 0]);
        Ok(())
    })
}

#[test]
#[cfg_attr(lacks = "hypopg", ignore = "needs hypopg")]
fn a_hypothetical_index_is_costed_without_a_dive() -> Result<()> {
    in_both_orders("hypopg", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        create_summarized_addresses(&mut session, "address")?;
        session.execute(
            "CREATE EXTENSION hypopg;
             SELECT hypopg_create_index('CREATE INDEX ON address (town, county)');
             SET enable_seqscan = off",
        )?;
        let plan = session.plan(&one_town("address"))?;
        assert!(plan.contains("btree_address_town_county"), "{plan}");
        assert!(is_corrected(&mut session, "address")?);
        session.plan("SELECT * FROM address a JOIN address b USING (town) WHERE a.town > 1000")?;
        assert_eq!(session.take_notices(), [""; 0]);
        Ok(())
    })
}

#[test]
fn a_join_size_that_another_extension_has_set_stands() -> Result<()> {
    in_both_orders("neighbour", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        create_summarized_addresses(&mut session, "address")?;
        let pair = "SELECT * FROM address a JOIN address b ON b.id = a.id AND a.town = 13 AND a.county = 1";
        assert!(session.q_error(pair)? < 1.5);
        session.execute("SET neighbour.rows = 7000")?;
        assert_eq!(session.estimate(pair)?, 7000.0);
        let triple = format!("{pair} JOIN address c ON c.id = b.town");
        let rows = session.with_setting("join_collapse_limit", "1", |session| session.estimate(&triple))?;
        assert!(pg_test::q_error(rows, 7000.0) < 1.1, "{rows}");
        Ok(())
    })
}

#[test]
fn a_label_without_a_provider_goes_to_the_other_extension() -> Result<()> {
    in_both_orders("neighbour", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        session.execute(
            "CREATE TABLE ledger (id int);
             SECURITY LABEL ON TABLE ledger IS 'classified';
             SELECT rowcast.exclude('ledger');
             SECURITY LABEL ON TABLE ledger IS NULL;
             SECURITY LABEL ON TABLE ledger IS 'exclude'",
        )?;
        let labels = "SELECT provider FROM pg_seclabel WHERE label = 'exclude' ORDER BY 1";
        assert_eq!(session.column(labels)?, ["neighbour", "rowcast"]);
        session.execute("SECURITY LABEL FOR rowcast ON TABLE ledger IS NULL")?;
        assert_eq!(session.column(labels)?, ["neighbour"]);
        Ok(())
    })
}

#[test]
fn a_hint_that_sets_a_switch_counts_in_either_order() -> Result<()> {
    in_both_orders("neighbour", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        create_summarized_addresses(&mut session, "address")?;
        for (setting, hint, rows) in [("off", "on", 50.0), ("on", "off", 5.0)] {
            session.execute(&format!("SET rowcast.enabled = {setting}"))?;
            assert_eq!(session.estimate(&format!("/*+ Set(rowcast.enabled {hint}) */ {}", one_town("address")))?, rows);
            assert_eq!(session.estimate(&one_town("address"))?, 250.0 / rows);
        }
        Ok(())
    })
}
