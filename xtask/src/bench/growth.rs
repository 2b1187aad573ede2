//! Whether estimates of a narrow range stay as good and as cheap while its table grows and its sample does not.

use anyhow::{Context, Result};
use pg_test::{Cluster, Installation, Session, q_error};

use super::measure::{self, median, quantile};
use super::report::{self, figure};
use crate::workspace::progress;

const TABLE_ROWS: [u32; 4] = [1_000_000, 3_000_000, 10_000_000, 30_000_000];
const ROWS_PER_DAY: u32 = 2000;
const QUERIES: u32 = 40;
/// Each takes a restart of the server.
const COLD_QUERIES: usize = 4;

pub fn run(installation: &Installation) -> Result<()> {
    let (cluster, _) = measure::start_server(installation)?;
    let mut rows = Vec::new();
    for table_rows in TABLE_ROWS {
        progress(format!("Estimating ranges of {table_rows} rows"));
        let days = table_rows / ROWS_PER_DAY;
        load(&mut cluster.connect("postgres")?, days)?;
        let range =
            |nth: u32| format!("r.day BETWEEN {0} AND {0} + {1}", nth * (days - 4) / QUERIES + nth % 2, nth % 3);
        let filters = (0..QUERIES).map(|nth| format!("SELECT * FROM reading r WHERE {} AND is_high", range(nth)));
        let joins = (0..QUERIES).map(|nth| {
            format!("SELECT * FROM reading r JOIN sensor s ON s.id = r.sensor WHERE {} AND is_at_sea", range(nth))
        });
        for (kind, queries) in [("filter", filters.collect::<Vec<_>>()), ("join", joins.collect())] {
            rows.push(format!("{table_rows} | {kind} | {}", measure_queries(&cluster, &queries)?));
        }
    }
    report::table(
        "One to three days of 2,000 readings each",
        "Rows | Query | Stock, 95th | rowcast, 95th | Planning ms | Times stock's | Most pages read from a cold cache",
        &rows,
    );
    Ok(())
}

/// Each day has sensors of its own. Both its share of high readings and that of sensors at sea vary from 2% to 90%.
fn load(session: &mut Session, days: u32) -> Result<()> {
    let share = |seed: &str| format!("2 + 88 * ((hashint4({seed}) & 1023) / 1024::float8) ^ 3");
    session.execute_script(&format!(
        "DROP TABLE IF EXISTS reading, sensor;
         CREATE UNLOGGED TABLE sensor AS SELECT 50 * day + n AS id, 2 * n < share AS is_at_sea
             FROM (SELECT day, {} AS share FROM generate_series(0, {days} - 1) day OFFSET 0) d, generate_series(0, 49) n;
         CREATE UNLOGGED TABLE reading AS
             SELECT day, 50 * day + (hashint4(n) & 65535) % 50 AS sensor, (hashint4(day # -n) & 65535) % 100 < share AS is_high
             FROM (SELECT day, {} AS share FROM generate_series(0, {days} - 1) day OFFSET 0) d,
                  LATERAL (SELECT generate_series(1, {ROWS_PER_DAY} + 0 * day) AS n) numbers;
         ALTER TABLE sensor ADD PRIMARY KEY (id);
         CREATE INDEX ON reading (day);
         VACUUM ANALYZE reading, sensor;
        ",
        share("-day"),
        share("day"),
    ))
}

fn measure_queries(cluster: &Cluster, queries: &[String]) -> Result<String> {
    let mut session = cluster.connect("postgres")?;
    let (mut errors, mut planning) = ([const { Vec::new() }; 2], [const { Vec::new() }; 2]);
    for query in queries {
        let actual = session.actual(query)?;
        errors[0].push(q_error(session.stock_estimate(query)?, actual));
        errors[1].push(q_error(session.estimate(query)?, actual));
        let times = measure::planning_off_and_on(&mut session, "rowcast.enabled", query, 5)?;
        planning.iter_mut().zip(times).for_each(|(side, time)| side.push(time));
    }
    drop(session);
    let mut most_pages: f64 = 0.0;
    for query in queries.iter().rev().take(COLD_QUERIES) {
        cluster.restart()?;
        let explained = cluster.connect("postgres")?.explain("BUFFERS, SUMMARY", query)?;
        most_pages =
            most_pages.max(explained["Planning"]["Shared Read Blocks"].as_f64().context("EXPLAIN printed no buffers")?);
    }
    let ([stock_error, error], [stock_ms, ms]) =
        (errors.map(|errors| figure(quantile(&errors, 0.95))), planning.map(|times| median(&times)));
    Ok(format!("{stock_error} | {error} | {ms:.3} | {:.1} | {most_pages}", ms / stock_ms))
}
