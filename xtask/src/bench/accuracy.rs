//! How far estimates are from the true counts on real data, and what they cost to make.

use anyhow::{Context, Result};
use pg_test::{Installation, Session, literal, q_error};

use super::data_set::{DataSet, Query, Workload};
use super::measure::{self, median, quantile};
use super::report::{self, figure};
use super::{Options, chart, stats};
use crate::workspace::{self, progress};

/// The default, and a tenth of it, which stands in for tables ten times larger.
const SAMPLE_ROWS: [u32; 2] = [30_000, 3_000];

/// The last has summaries that were built again after one pass of the same queries, and so have models.
const ESTIMATORS: [&str; 3] = ["stock", "rowcast", "rowcast, second pass"];

struct Outcome {
    workload: String,
    /// In the order of [`ESTIMATORS`].
    estimators: [Measurements; 3],
    /// For each query, what `rowcast.is_accurate` said.
    called_accurate: Vec<bool>,
    /// For each query, whether the true count lay between `low_rows` and `high_rows`.
    in_interval: Vec<bool>,
}

/// One entry per query.
#[derive(Default)]
struct Measurements {
    q_errors: Vec<f64>,
    planning_ms: Vec<f64>,
}

impl Measurements {
    fn add(&mut self, session: &mut Session, query: &Query) -> Result<()> {
        let (estimate, planning_ms) = measure::estimate_and_planning_ms(session, &query.sql)?;
        self.q_errors.push(q_error(estimate, query.true_rows.context("the query was not counted")?));
        self.planning_ms.push(planning_ms);
        Ok(())
    }
}

pub fn run(installation: &Installation, options: &Options) -> Result<()> {
    let mut data_sets = vec![DataSet::flights()?, DataSet::places()?];
    match &options.stats {
        Some(clone) => data_sets.push(stats::data_set(clone)?),
        None => progress("Leaving out STATS, which needs --stats DIR"),
    }
    let small_sets = data_sets.len();
    data_sets.extend([DataSet::made_from_flights("live")?, DataSet::made_from_flights("large")?]);
    if options.unseen_joins {
        data_sets.iter_mut().for_each(|data_set| data_set.seen_queries.clear());
    }
    let (_cluster, mut session) = measure::start_server(installation)?;
    session.execute("SET timezone = 'UTC'")?;
    for sample_rows in SAMPLE_ROWS {
        session.execute(&format!("SET rowcast.sample_rows = {sample_rows}"))?;
        let mut outcomes = Vec::new();
        for data_set in &mut data_sets {
            data_set.load(&mut session)?;
            let first = outcomes.len();
            for workload in &mut data_set.workloads {
                progress(format!("Estimating the {} queries of {}", workload.queries.len(), workload.name));
                outcomes.push(measure_workload(&mut session, workload)?);
            }
            // The tables that were changed after their ANALYZE are not among these, and so stay stale.
            for table in &data_set.tables {
                session.execute(&format!("SELECT rowcast.analyze('{}')", table.name))?;
            }
            for (outcome, workload) in outcomes[first..].iter_mut().zip(&data_set.workloads) {
                workload.queries.iter().try_for_each(|query| outcome.estimators[2].add(&mut session, query))?;
            }
        }
        report_q_errors(sample_rows, &outcomes);
        report_self_assessment(sample_rows, &outcomes);
        if sample_rows == SAMPLE_ROWS[0] && !options.unseen_joins {
            draw(&outcomes)?;
        }
        // The smaller sample stands in for larger tables, so it is tried only on the small ones that stand still.
        data_sets.truncate(small_sets);
    }
    Ok(())
}

/// Also counts, and keeps, the true rows that the workload lacks.
fn measure_workload(session: &mut Session, workload: &mut Workload) -> Result<Outcome> {
    let mut outcome = Outcome {
        workload: workload.name.clone(),
        estimators: Default::default(),
        called_accurate: Vec::new(),
        in_interval: Vec::new(),
    };
    for query in &mut workload.queries {
        let true_rows = match query.true_rows {
            Some(rows) => rows,
            None => *query.true_rows.insert(session.stock(|session| session.actual(&query.sql))?),
        };
        session.stock(|session| outcome.estimators[0].add(session, query))?;
        outcome.estimators[1].add(session, query)?;
        outcome.called_accurate.push(session.boolean(&format!("SELECT rowcast.is_accurate({})", literal(&query.sql)))?);
        outcome.in_interval.push(session.boolean(&format!(
            "SELECT {true_rows} BETWEEN (top -> 'low_rows')::float8 AND (top -> 'high_rows')::float8
             FROM jsonb_extract_path(rowcast.explain_json({}), '-1') AS top",
            literal(&query.sql)
        ))?);
    }
    Ok(outcome)
}

fn report_q_errors(sample_rows: u32, outcomes: &[Outcome]) {
    let mut rows = Vec::new();
    for Outcome { workload, estimators, .. } in outcomes {
        let stock = &estimators[0];
        for (name, Measurements { q_errors, planning_ms }) in ESTIMATORS.iter().zip(estimators) {
            let quantiles = [0.5, 0.9, 0.95, 0.99, 1.0].map(|share| figure(quantile(q_errors, share))).join(" | ");
            let planning = median(planning_ms);
            let ratio = planning / median(&stock.planning_ms);
            let worse = q_errors.iter().zip(&stock.q_errors).filter(|(ours, stock)| **ours > 2.0 * **stock).count();
            let worse = percentage(worse, q_errors.len());
            rows.push(format!("{workload} | {name} | {quantiles} | {planning:.3} | {ratio:.1} | {worse}"));
        }
    }
    report::table(
        &format!("q-error with rowcast.sample_rows = {sample_rows}"),
        "Workload | Estimator | Median | 90th | 95th | 99th | Max | Planning ms | Times stock's | \
         Over twice stock's error",
        &rows,
    );
}

fn report_self_assessment(sample_rows: u32, outcomes: &[Outcome]) {
    let row = |name: &str, outcomes: &[Outcome]| {
        let cells = [true, false].map(|verdict| {
            let queries = outcomes.iter().flat_map(|it| it.called_accurate.iter().zip(&it.estimators[1].q_errors));
            let errors: Vec<f64> = queries.filter(|(said, _)| **said == verdict).map(|(_, error)| *error).collect();
            let close = errors.iter().filter(|error| **error <= 2.0).count();
            format!("{} | {}", errors.len(), percentage(close, errors.len()))
        });
        let held: Vec<bool> = outcomes.iter().flat_map(|outcome| outcome.in_interval.clone()).collect();
        let coverage = percentage(held.iter().filter(|held| **held).count(), held.len());
        format!("{name} | {} | {coverage}", cells.join(" | "))
    };
    let mut rows: Vec<_> = outcomes.chunks(1).map(|one| row(&one[0].workload, one)).collect();
    rows.push(row("all", outcomes));
    report::table(
        &format!("rowcast.is_accurate with rowcast.sample_rows = {sample_rows}"),
        "Workload | Called accurate | Within a factor of 2 | Not called accurate | Within a factor of 2 | In the interval",
        &rows,
    );
}

fn percentage(part: usize, whole: usize) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

fn draw(outcomes: &[Outcome]) -> Result<()> {
    let bars = outcomes.iter().map(|outcome| chart::Bars {
        label: &outcome.workload,
        q_errors: [0, 1].map(|estimator| quantile(&outcome.estimators[estimator].q_errors, 0.95)),
    });
    let path = workspace::root().join("docs/q-error.svg");
    progress(format!("Drawing {}", path.display()));
    Ok(std::fs::write(path, chart::draw(&bars.collect::<Vec<_>>()))?)
}
