//! Taking measurements, and summing them up.

use std::time::Instant;

use anyhow::{Context, Result};
use pg_test::{Cluster, Installation, PRELOAD, Session};

/// Parallel plans and JIT would add noise that has nothing to do with estimates.
pub const QUIET: [(&str, &str); 2] = [("max_parallel_workers_per_gather", "0"), ("jit", "off")];

/// A server that preloads rowcast, and a connection to a database that has the extension.
pub fn start_server(installation: &Installation) -> Result<(Cluster, Session)> {
    let cluster = Cluster::start(installation, &[&QUIET[..], &[PRELOAD]].concat())?;
    let session = cluster.connect_with_rowcast("postgres")?;
    Ok((cluster, session))
}

/// The median of each side's measurements.
pub fn alternate<const SIDES: usize>(rounds: usize, measure: impl FnMut(usize) -> Result<f64>) -> Result<[f64; SIDES]> {
    Ok(take_turns(rounds, measure)?.map(|values| median(&values)))
}

/// Each side's measurements. The sides take turns, so that the machine's drift hits them alike.
pub fn take_turns<const SIDES: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<[Vec<f64>; SIDES]> {
    let mut samples = [const { Vec::new() }; SIDES];
    for round in 0..rounds {
        // Going first or last is an advantage too.
        for side in (0..SIDES).map(|turn| (turn + round) % SIDES) {
            samples[side].push(measure(side)?);
        }
    }
    Ok(samples)
}

/// Median planning milliseconds with a Boolean setting off and on.
pub fn planning_off_and_on(session: &mut Session, setting: &str, query: &str, rounds: usize) -> Result<[f64; 2]> {
    alternate(rounds, |side| session.with_setting(setting, ["off", "on"][side], |session| planning_ms(session, query)))
}

pub fn planning_ms(session: &mut Session, query: &str) -> Result<f64> {
    Ok(estimate_and_planning_ms(session, query)?.1)
}

pub fn estimate_and_planning_ms(session: &mut Session, query: &str) -> Result<(f64, f64)> {
    let explained = session.explain("SUMMARY", query)?;
    let figures = explained["Plan"]["Plan Rows"].as_f64().zip(explained["Planning Time"].as_f64());
    figures.context("EXPLAIN printed no row count or planning time")
}

/// Whether `statement_timeout` has ended the statement.
pub fn is_cut_off(error: &anyhow::Error) -> bool {
    format!("{error:#}").contains("canceling statement due to statement timeout")
}

pub fn elapsed_ms(action: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    action()?;
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// Of the second side to the first, within a round.
pub fn median_ratio([before, after]: &[Vec<f64>; 2]) -> f64 {
    median(&before.iter().zip(after).map(|(before, after)| after / before).collect::<Vec<_>>())
}

/// A 95% interval for the median, from the ranks alone.
pub fn median_interval(values: &[f64]) -> [f64; 2] {
    let margin = (0.98 / (values.len() as f64).sqrt()).min(0.5);
    [0.5 - margin, 0.5 + margin].map(|share| quantile(values, share))
}

/// The nearest-rank quantile, which is always one of the values. There must be at least one.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)]
}

#[test]
fn quantiles_take_the_nearest_rank() {
    let values: Vec<f64> = (1..=20).rev().map(f64::from).collect();
    assert_eq!([0.5, 0.95, 0.99, 1.0].map(|share| quantile(&values, share)), [10.0, 19.0, 20.0, 20.0]);
}
