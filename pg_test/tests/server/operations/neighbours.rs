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

/// Each sensor stays in one place and has one kind, and the hot ones report far more often.
const TELEMETRY: &str = "
    CREATE EXTENSION timescaledb;
    CREATE EXTENSION postgis;
    CREATE EXTENSION vector;
    CREATE EXTENSION pg_stat_statements;
    CREATE TABLE sensor AS
        SELECT g AS id, g % 10 AS kind, g <= 10 AS is_hot, ST_Point(g % 20, g / 20) AS place, ARRAY[g % 7, g % 11, g]::vector(3) AS profile
        FROM generate_series(1, 200) g;
    ALTER TABLE sensor ADD PRIMARY KEY (id);
    CREATE INDEX ON sensor USING gist (place);
    CREATE INDEX ON sensor USING hnsw (profile vector_l2_ops);
    CREATE TABLE reading (at timestamptz NOT NULL, sensor_id int REFERENCES sensor, kind int, unit int, value float8);
    SELECT create_hypertable('reading', by_range('at', interval '5 days'));
    INSERT INTO reading SELECT timestamptz '2026-01-01' + g * interval '20 s', id, id % 10, id % 10 / 2, id + hashint4(g) % 10
        FROM generate_series(1, 100000) g, LATERAL (SELECT 1 + (hashint4(g) & 65535) % CASE WHEN g % 2 = 0 THEN 10 ELSE 200 END AS id) s;
    CREATE INDEX ON reading (sensor_id, at);
    ANALYZE;
";

const ON_A_HYPERTABLE: [&str; 11] = [
    "SELECT * FROM reading WHERE kind = 3 AND unit = 1",
    "SELECT * FROM reading WHERE kind IN (3, 4) AND kind = 3 AND at < '2026-01-09'",
    "SELECT * FROM reading WHERE at BETWEEN '2026-01-07' AND '2026-01-08' AND sensor_id = 3 AND kind = 3",
    "SELECT * FROM reading WHERE extract(hour FROM at) < 12 AND at > now() - interval '200 years'",
    "SELECT time_bucket('1 day', at), count(*) FROM reading WHERE kind = 3 GROUP BY 1",
    "SELECT kind, unit, max(value) FROM reading GROUP BY 1, 2",
    "SELECT DISTINCT ON (sensor_id) sensor_id, at FROM reading ORDER BY sensor_id, at DESC",
    "SELECT * FROM reading WHERE sensor_id = 150 ORDER BY at DESC LIMIT 20",
    "SELECT r.* FROM reading r JOIN sensor s ON s.id = r.sensor_id WHERE s.is_hot",
    "SELECT r.* FROM reading r JOIN sensor s ON s.id = r.sensor_id WHERE ST_DWithin(s.place, ST_Point(10, 5), 2) AND at < '2026-01-05'",
    "SELECT * FROM reading WHERE sensor_id IN (SELECT id FROM sensor ORDER BY profile <-> '[1, 1, 100]' LIMIT 5)",
];

#[test]
#[cfg_attr(lacks = "neighbours", ignore = "needs --neighbours")]
fn a_hypertable_gives_the_same_results_and_mostly_good_estimates() -> Result<()> {
    in_both_orders("timescaledb, postgis-3, vector, pg_stat_statements", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        session.execute_script(TELEMETRY)?;
        session.take_notices();
        let mut errors = Vec::new();
        for query in ON_A_HYPERTABLE {
            assert_eq!(session.digest(query)?, session.stock(|session| session.digest(query))?, "{query}");
            session.execute(&format!("SELECT rowcast.explain({}, run => true)", literal(query)))?;
            errors.push((session.q_error(query)?, session.stock(|session| session.q_error(query))?, query));
        }
        let good = errors.iter().filter(|(ours, ..)| *ours < 2.0).count();
        assert!(good >= 8 && good > errors.iter().filter(|(_, stock, _)| *stock < 2.0).count(), "{errors:#.1?}");
        assert!(errors.iter().all(|(ours, stock, _)| *ours < 2.0 * stock), "{errors:#.1?}");
        assert_eq!(session.take_notices(), [""; 0]);
        Ok(())
    })
}

#[test]
#[cfg_attr(lacks = "neighbours", ignore = "needs --neighbours")]
fn the_hints_of_pg_hint_plan_stand() -> Result<()> {
    in_both_orders("pg_hint_plan", &[], |cluster| {
        let mut session = cluster.connect_with_rowcast("postgres")?;
        create_summarized_addresses(&mut session, "address")?;
        session.execute("CREATE INDEX ON address (id)")?;
        let pair = "SELECT * FROM address a JOIN address b ON b.id = a.id AND a.town = 13 AND a.county = 1";
        assert!(session.q_error(pair)? < 1.5);
        assert_eq!(session.estimate(&format!("/*+ Rows(a b #7000) */ {pair}"))?, 7000.0);
        assert_eq!(session.estimate(&format!("/*+ Set(rowcast.enabled off) */ {}", one_town("address")))?, 5.0);
        for (hint, node) in
            [("MergeJoin(a b)", "Merge Join"), ("NestLoop(a b) BitmapScan(b)", "Bitmap Heap Scan on address b")]
        {
            let plan = session.plan(&format!("/*+ {hint} */ {pair}"))?;
            assert!(plan.contains(node), "{hint}:\n{plan}");
        }
        Ok(())
    })
}
