//! Runs clauses on sampled rows, once for each distinct value where a clause reads one column.
//!
//! The rows are stored in random order, so any first few are a uniform sample too, and it can stop once the hits suffice.
//!
//! ```text
//! extract(dow FROM day) = 0, with 365 days in the sample     365 calls, and all 30,000 rows are judged
//! a + b > 100, which half of the rows pass                   a few hundred calls, and as many rows
//! ```

use super::budget::Allowance;
use crate::pg::nodes::{Column, Evaluator, Expr};
use crate::pg::planning::Rel;
use crate::pg::server::shield::Failure;
use crate::summary::{Rows, SampledColumn};
use rowcast_core::sample::{Bitmap, Value};
use rowcast_core::scan::{CallLimits, Effort};

/// Each error costs a rollback. After this many, the rows judged so far are the sample.
const MAX_ERRORS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Passes,
    Fails,
    /// A value was too wide to store.
    Undecided,
}

/// Clauses that may be run, with the sampled columns that they read.
pub(super) struct Tests(Vec<Test>);

/// An expression has turned out to be costly, or errors cannot be caught now. No further one should be run.
pub(super) struct Stopped;

pub(super) struct Outcome {
    /// Covers the rows that were judged, which are the first of the sample.
    pub passing: Bitmap,
    pub undecided: usize,
}

struct Test {
    clause: Expr,
    columns: Vec<Column>,
    data: Vec<SampledColumn>,
    /// The verdicts so far, by code, if there is one column.
    known: Vec<Option<Verdict>>,
}

struct Progress {
    next_row: usize,
    hits: usize,
    calls: usize,
    outcome: Outcome,
}

/// `row_of` gives the row to take from the column at each position.
pub fn judge_row(evaluator: &mut Evaluator, data: &[SampledColumn], row_of: impl Fn(usize) -> usize) -> Verdict {
    match load_row(evaluator, data, row_of).then(|| evaluator.passes()) {
        Some(true) => Verdict::Passes,
        Some(false) => Verdict::Fails,
        None => Verdict::Undecided,
    }
}

/// False if a value was too wide to store.
pub(super) fn load_row(evaluator: &mut Evaluator, data: &[SampledColumn], row_of: impl Fn(usize) -> usize) -> bool {
    for (position, sampled) in data.iter().enumerate() {
        match sampled.data.value(row_of(position)) {
            Value::Null => evaluator.set(position, None),
            Value::Entry(entry) => evaluator.set(position, Some(sampled.value(entry))),
            Value::TooWide => return false,
        }
    }
    true
}

impl Tests {
    /// `None` if a clause may not run at plan time, or `rows` lack one of its columns.
    pub fn new(clauses: Vec<Expr>, rows: &Rows) -> Option<Self> {
        let test = |clause: Expr| {
            let columns = clause.columns().filter(|columns| !columns.is_empty() && clause.can_run_at_plan_time())?;
            let data: Vec<_> = columns.iter().map(|&column| rows.column(column)).collect::<Option<_>>()?;
            let known = if let [only] = &data[..] { vec![None; only.data.codes()] } else { Vec::new() };
            Some(Test { clause, columns, data, known })
        };
        clauses.into_iter().map(test).collect::<Option<_>>().map(Self)
    }

    /// Judges the first of the `candidates`, which are sampled from the `table_rows` of `rel`. A row on which a test raises
    /// an error fails. `None` if no row was judged, or not all where that is the `effort`.
    pub fn run(
        mut self,
        (rel, table_rows): (Rel, f64),
        mut candidates: Bitmap,
        effort: Effort,
        calls: &Allowance,
    ) -> Result<Option<Outcome>, Stopped> {
        let weight = self.0.iter().map(|test| rel.weight_of(test.clause)).max().unwrap_or(1);
        // With an index for one of the expressions, the scan may run them on next to no rows.
        let scanned_rows = if self.0.iter().any(|test| rel.may_index(test.clause)) { 0 } else { table_rows as usize };
        let limits = CallLimits::new(effort, scanned_rows, weight, calls.left());
        let needed_calls = |test: &Test| if test.known.is_empty() { candidates.rows() } else { test.known.len() };
        if effort == Effort::Complete && self.0.iter().map(needed_calls).sum::<usize>() > limits.max_calls {
            return Ok(None);
        }
        self.0.iter().flat_map(|test| &test.data).for_each(|column| candidates.truncate(column.data.rows()));
        let rows: Vec<usize> = candidates.ones().collect();
        let mut progress =
            Progress { next_row: 0, hits: 0, calls: 0, outcome: Outcome { passing: candidates, undecided: 0 } };
        for _ in 0..MAX_ERRORS {
            let mut has_started = false;
            let ending = Evaluator::shielded(|| {
                let mut evaluators: Vec<_> =
                    self.0.iter().map(|test| Evaluator::new(test.clause, &test.columns)).collect();
                has_started = true;
                while progress.next_row < rows.len() && !limits.is_enough(progress.calls, progress.hits) {
                    progress.next_row += 1;
                    progress.judge(rows[progress.next_row - 1], &mut self.0, &mut evaluators);
                }
            });
            match ending {
                Err(Failure::Error { .. }) if has_started => {}
                Ok(()) | Err(Failure::Error { .. }) => break,
                Err(Failure::Abandoned | Failure::Unshielded) => return Err(Stopped),
            }
        }
        calls.spend(weight * progress.calls);
        let mut outcome = progress.outcome;
        outcome.passing.truncate(rows.get(progress.next_row).copied().unwrap_or(usize::MAX));
        Ok((outcome.passing.rows() > 0 && (progress.next_row > 0 || rows.is_empty())).then_some(outcome))
    }
}

impl Progress {
    /// An error may end this at any point, so the row and the value count as failing until they have passed.
    fn judge(&mut self, row: usize, tests: &mut [Test], evaluators: &mut [Evaluator]) {
        self.outcome.passing.set(row, false);
        let mut is_decided = true;
        for (test, evaluator) in tests.iter_mut().zip(evaluators) {
            let code = test.data[0].data.code(row) as usize;
            let verdict = match test.known.get_mut(code) {
                Some(Some(known)) => *known,
                slot => {
                    self.calls += 1;
                    let slot = slot.map(|slot| slot.insert(Verdict::Fails));
                    let verdict = judge_row(evaluator, &test.data, |_| row);
                    slot.map_or(verdict, |slot| {
                        *slot = verdict;
                        verdict
                    })
                }
            };
            if verdict == Verdict::Fails {
                return;
            }
            is_decided &= verdict == Verdict::Passes;
        }
        self.outcome.passing.set(row, is_decided);
        self.hits += usize::from(is_decided);
        self.outcome.undecided += usize::from(!is_decided);
    }
}
