//! Runs clauses on sampled rows, once for each distinct value where a clause reads one column.
//!
//! The rows are stored in random order, so any first few are a uniform sample too, and it can stop once the hits suffice.
//!
//! ```text
//! extract(dow FROM day) = 0, with 365 days in the sample     365 calls, and all 30,000 rows are judged
//! a + b > 100, which half of the rows pass                   a few hundred calls, and as many rows
//! ```

use super::Scan;
use super::group::Group;
use crate::pg::nodes::{Column, Evaluator, Expr};
use crate::pg::planning::Index;
use crate::pg::server::shield::Failure;
use crate::summary::{Rows, SampledColumn};
use rowcast_core::sample::{Bitmap, Value};

/// Each error costs a rollback. After this many, the rows judged so far are the sample.
const MOST_ERRORS: usize = 16;
/// These give a standard error of 3%.
const ENOUGH_HITS: usize = 1000;
/// These give one of 14%, which will do once planning has made a call for every `ROWS_PER_CALL` rows that the scan will
/// read. So it takes under 1% of the scan's own time.
const TOLERABLE_HITS: usize = 50;
const ROWS_PER_CALL: usize = 120;
/// The calls of a glance, and the fewest before any early stop. They find a share of 1% more often than not.
const GLANCE_CALLS: usize = 256;
/// A rare filter may get a call for every third row of the scan, and at least this many.
const LEAST_THOROUGH_CALLS: usize = 1000;
/// A join needs every sampled row judged. An expression with more distinct inputs counts as one that cannot be.
const MOST_COMPLETE_CALLS: usize = 4096;
/// Even with the budget spent, this many tell a filter that most rows pass from one that few do.
const LEAST_CALLS: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Just enough for a prior.
    Glance,
    UntilEnoughHits,
    /// All rows or nothing.
    Complete,
}

pub struct Outcome {
    /// Covers the rows that were judged, which are the first of the sample.
    pub passing: Bitmap,
    pub undecided: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Passes,
    Fails,
    /// A value was too wide to store.
    Undecided,
}

struct Test {
    clause: Expr,
    columns: Vec<Column>,
    data: Vec<SampledColumn>,
    /// By code, if there is one column.
    known: Vec<Option<Verdict>>,
}

struct CallLimits {
    /// After this many, [`TOLERABLE_HITS`] are enough.
    tolerable_calls: usize,
    most_calls: usize,
}

struct Progress {
    next_row: usize,
    hits: usize,
    calls: usize,
    outcome: Outcome,
}

impl Scan {
    pub(super) fn can_evaluate(&self, group: &Group, rows: &Rows) -> bool {
        self.tests(&[group], rows).is_some()
    }

    /// Judges the `candidates`, or all rows, by the clauses of `groups`. A row on which one raises an error fails.
    pub(super) fn evaluate(
        &self,
        groups: &[&Group],
        rows: &Rows,
        candidates: Option<&Bitmap>,
        effort: Effort,
    ) -> Option<Outcome> {
        let mut tests = self.tests(groups, rows)?;
        let mut passing = candidates.cloned().unwrap_or_else(|| Bitmap::filled(rows.count(), true));
        rows.visible().inspect(|visible| passing.and(visible));
        passing.truncate(
            tests.iter().flat_map(|test| &test.data).map(|column| column.data.rows()).min().unwrap_or(usize::MAX),
        );
        let budget = &self.context.budgets().expression_calls;
        let CallLimits { tolerable_calls, most_calls } = self.call_limits(&tests, effort, budget.left());
        let needed_calls =
            tests.iter().map(|test| if test.known.is_empty() { rows.count() } else { test.known.len() }).sum::<usize>();
        if effort == Effort::Complete && needed_calls > most_calls {
            return None;
        }

        let candidates: Vec<usize> = passing.ones().collect();
        let mut progress = Progress { next_row: 0, hits: 0, calls: 0, outcome: Outcome { passing, undecided: 0 } };
        let is_enough = |progress: &Progress| {
            let has_hits =
                progress.hits >= ENOUGH_HITS || progress.hits >= TOLERABLE_HITS && progress.calls >= tolerable_calls;
            effort != Effort::Complete && (progress.calls >= most_calls || has_hits && progress.calls >= GLANCE_CALLS)
        };
        for _ in 0..MOST_ERRORS {
            let mut has_started = false;
            let ending = Evaluator::shielded(|| {
                let mut evaluators: Vec<_> =
                    tests.iter().map(|test| Evaluator::new(test.clause, &test.columns)).collect();
                has_started = true;
                while let Some(&row) = candidates.get(progress.next_row).filter(|_| !is_enough(&progress)) {
                    progress.next_row += 1;
                    progress.judge(row, &mut tests, &mut evaluators);
                }
            });
            match ending {
                Err(Failure::Error { .. }) if has_started => {}
                Ok(()) | Err(Failure::Error { .. }) => break,
                Err(Failure::Abandoned | Failure::Unshielded) => {
                    self.has_stopped_evaluating.set(true);
                    return None;
                }
            }
        }
        budget.spend(progress.calls);
        let mut outcome = progress.outcome;
        outcome.passing.truncate(candidates.get(progress.next_row).copied().unwrap_or(usize::MAX));
        (outcome.passing.rows() > 0 && (progress.next_row > 0 || candidates.is_empty())).then_some(outcome)
    }

    /// In the order in which they were written, so that guards come first.
    fn tests(&self, groups: &[&Group], rows: &Rows) -> Option<Vec<Test>> {
        if self.has_stopped_evaluating.get() {
            return None;
        }
        let mut clauses: Vec<usize> = groups.iter().flat_map(|group| group.clauses.iter().copied()).collect();
        clauses.sort_unstable();
        let test = |clause: usize| {
            let clause = Some(self.clauses[clause].expr).filter(|clause| clause.can_run_at_plan_time())?;
            let columns = clause.columns().filter(|columns| !columns.is_empty())?;
            let data: Vec<_> = columns.iter().map(|&column| rows.column(column)).collect::<Option<_>>()?;
            let known = if let [only] = &data[..] { vec![None; only.data.codes()] } else { Vec::new() };
            Some(Test { clause, columns, data, known })
        };
        clauses.into_iter().map(test).collect()
    }

    /// Planning should cost a small part of what running the scan does. With an index for the expression, that may be next to nothing.
    fn call_limits(&self, tests: &[Test], effort: Effort, budget: usize) -> CallLimits {
        let is_tested = |key: Expr| {
            key.columns().into_iter().flatten().any(|column| tests.iter().any(|test| test.columns.contains(&column)))
        };
        let serves_a_test = |index: Index| {
            index.key_expressions().any(|key| (!index.is_btree() || key.as_column().is_none()) && is_tested(key))
        };
        let scanned = if self.rel.indexes().any(serves_a_test) { 0 } else { self.table_rows as usize };
        let weight = tests.iter().map(|test| test.clause.relative_weight()).max().unwrap_or(1);
        let most = match effort {
            Effort::Glance => GLANCE_CALLS,
            Effort::UntilEnoughHits => (scanned / 3).max(LEAST_THOROUGH_CALLS),
            Effort::Complete => MOST_COMPLETE_CALLS,
        };
        CallLimits {
            tolerable_calls: scanned / ROWS_PER_CALL / weight,
            most_calls: (most / weight).min(budget).max(LEAST_CALLS),
        }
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

/// `row_of` gives the row to take from the column at each position.
pub fn judge_row(evaluator: &mut Evaluator, data: &[SampledColumn], row_of: impl Fn(usize) -> usize) -> Verdict {
    match load_row(evaluator, data, row_of).then(|| evaluator.passes()) {
        Some(true) => Verdict::Passes,
        Some(false) => Verdict::Fails,
        None => Verdict::Undecided,
    }
}

/// False if a value was too wide to store.
pub fn load_row(evaluator: &mut Evaluator, data: &[SampledColumn], row_of: impl Fn(usize) -> usize) -> bool {
    for (position, sampled) in data.iter().enumerate() {
        match sampled.data.value(row_of(position)) {
            Value::Null => evaluator.set(position, None),
            Value::Entry(entry) => evaluator.set(position, Some(sampled.value(entry))),
            Value::TooWide => return false,
        }
    }
    true
}
