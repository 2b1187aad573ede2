//! What an index dive adds to planning, as the table grows.

use anyhow::Result;
use pg_test::{Installation, q_error};

use super::{measure, report};
use crate::workspace::progress;

const TABLE_ROWS: [u32; 3] = [100_000, 1_000_000, 10_000_000];
const ROUNDS: usize = 201;

pub fn run(installation: &Installation) -> Result<()> {
    let (_cluster, mut session) = measure::start_server(installation)?;
    let mut rows = Vec::new();
    for table_rows in TABLE_ROWS {
        progress(format!("Diving into {table_rows} rows"));
        // A tenth of the rows arrive after ANALYZE, so that only the index knows the answer.
        let analyzed = table_rows / 10 * 9;
        session.execute_script(&format!(
            "DROP TABLE IF EXISTS reading;
             CREATE UNLOGGED TABLE reading AS SELECT g / 4 AS taken_at FROM generate_series(1, {analyzed}) g;
             CREATE INDEX ON reading (taken_at);
             VACUUM ANALYZE reading;
             INSERT INTO reading SELECT g / 4 FROM generate_series({analyzed} + 1, {table_rows}) g;"
        ))?;
        let (low, high) = (table_rows / 400 * 92, table_rows / 400 * 97);
        let query = format!("SELECT * FROM reading WHERE taken_at BETWEEN {low} AND {high}");
        let planning = measure::planning_off_and_on(&mut session, "rowcast.enable_dives", &query, ROUNDS)?;
        let without = session.with_setting("rowcast.enable_dives", "off", |session| session.estimate(&query))?;
        let (with, actual) = (session.estimate(&query)?, session.actual(&query)?);
        let errors = [without, with].map(|estimate| report::figure(q_error(estimate, actual))).join(" | ");
        rows.push(format!("{table_rows} | {} | {errors}", report::comparison(planning)));
    }
    report::table(
        "Planning a range of 5% of an indexed column, newer than the statistics",
        "Rows | Without dives, ms | With dives, ms | Ratio | q-error without | q-error with",
        &rows,
    );
    Ok(())
}
