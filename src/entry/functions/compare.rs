//! `rowcast.compare`.

use super::explain::with_statement;
use crate::entry::frames;
use crate::entry::run::{Purpose, Run};
use crate::error::Error;
use crate::explain::milliseconds;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::process;
use crate::pg::server::statement::Statement;
use serde_json::json;
use std::time::{Duration, Instant};

/// Whichever plan runs first fills the caches for the other. So they take turns, while that is quick, and each one's best counts.
const MAX_ROUNDS: usize = 3;
const TIME_FOR_MORE_ROUNDS: Duration = Duration::from_secs(2);

struct Trial {
    shape: u32,
    text: String,
    planning: Duration,
    total: Duration,
    buffers: usize,
}

pub fn compare(arguments: &Arguments) -> Result<Reply, Error> {
    with_statement(arguments, 1, |statement| {
        if statement.lacks_values() {
            return Err(Error::RunWithParameters);
        }
        let both = || [Purpose::TimeRowcast, Purpose::TimeStock].map(|purpose| run_once(statement, purpose));
        let (started, mut best) = (Instant::now(), both());
        for _ in (1..MAX_ROUNDS).take_while(|_| started.elapsed() < TIME_FOR_MORE_ROUNDS) {
            best.iter_mut()
                .zip(both())
                .filter(|(best, trial)| trial.total < best.total)
                .for_each(|(best, trial)| *best = trial);
        }
        let mut row = json!({ "plans_differ": best[0].shape != best[1].shape });
        for (side, trial) in ["rowcast", "stock"].into_iter().zip(best) {
            let [time, planning] = [trial.total, trial.planning].map(|time| milliseconds(time.as_micros() as f64));
            let columns = [
                ("plan", json!(trial.text)),
                ("time", json!(time)),
                ("planning_time", json!(planning)),
                ("buffers", json!(trial.buffers)),
            ];
            columns.into_iter().for_each(|(name, value)| row[format!("{side}_{name}")] = value);
        }
        Ok(Reply::Json(row))
    })
}

fn run_once(statement: &Statement, purpose: Purpose) -> Trial {
    let (run, buffers, started) =
        (Run::new(purpose, statement.hash().number()), process::buffers_used(), Instant::now());
    let plan = frames::with_run(&run, || statement.plan());
    let (planning, planning_buffers) = (started.elapsed(), process::buffers_used() - buffers);
    let (text, running, buffers) = statement.run_and_print(&plan);
    Trial { shape: plan.shape(), text, planning, total: planning + running, buffers: planning_buffers + buffers }
}
