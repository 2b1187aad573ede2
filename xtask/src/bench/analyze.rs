//! What summaries add to ANALYZE, on the flights table.

use anyhow::Result;
use pg_test::Installation;

use super::data_set::DataSet;
use super::{measure, report};
use crate::workspace::progress;

/// A name, and the values of `rowcast.enabled`, `rowcast.enable_models` and `rowcast.enable_joins`.
const VARIANTS: [(&str, &str, &str, &str); 4] = [
    ("stock", "off", "off", "off"),
    ("sample only", "on", "off", "off"),
    ("with models", "on", "on", "off"),
    ("with models and joins (the default)", "on", "on", "on"),
];

pub fn run(installation: &Installation, rounds: usize) -> Result<()> {
    let (_cluster, mut session) = measure::start_server(installation)?;
    let flights = DataSet::flights()?;
    flights.load(&mut session)?;
    // Models are trained only for what statements have asked.
    flights
        .workloads
        .iter()
        .flat_map(|workload| &workload.queries)
        .try_for_each(|query| session.plan(&query.sql).map(drop))?;
    let mut bytes = [0.0; 4];
    let milliseconds: [f64; 4] = measure::alternate(rounds, |side| {
        let (name, enabled, models, joins) = VARIANTS[side];
        progress(format!("ANALYZE flights: {name}"));
        session.execute(&format!(
            "SELECT rowcast.forget('flights');
             SET rowcast.enabled = {enabled}; SET rowcast.enable_models = {models}; SET rowcast.enable_joins = {joins}"
        ))?;
        let total_bytes = "SELECT coalesce(sum(bytes), 0) FROM rowcast.summaries";
        let of_other_tables = session.number(total_bytes)?;
        let elapsed = measure::elapsed_ms(|| session.execute("ANALYZE flights"))?;
        bytes[side] = session.number(total_bytes)? - of_other_tables;
        Ok(elapsed)
    })?;
    let row = |side: usize| {
        let (name, time) = (VARIANTS[side].0, milliseconds[side]);
        format!("{name} | {time:.0} | {:.1} | {:.0}", time / milliseconds[0], bytes[side] / 1024.0)
    };
    let rows: Vec<_> = (0..VARIANTS.len()).map(row).collect();
    report::table("ANALYZE of flights (336,776 rows)", "Summary | ms | Times stock's | Size, kB", &rows);
    Ok(())
}
