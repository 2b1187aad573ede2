//! Turns the row counts of one execution into facts.
//!
//! A node inherits the errors of its inputs, which get facts of their own. So only the rest of its error is its own, as in
//! DB2's LEO (Stillger et al., VLDB 2001).
//!
//! ```text
//! a scan had 100 times its estimate, and the join above it 300 times       the join's own factor is 3
//! ```

use super::counting::RunCost;
use super::fact::Fact;
use super::fingerprint::Fingerprint;
use super::memory::{Memory, Owner, worth_at};
use super::misestimate::{NodeKind, Object, Objects};
use super::recall::Question;
use crate::RowEstimate;
use std::f64::consts::LN_2;

/// Fewer rows change no plan.
const MIN_ROWS: f64 = 10.0;

/// A plan node whose rows are those of a fingerprint.
#[derive(Clone, Debug)]
pub struct Probe {
    pub question: Question,
    /// What the plan was built on.
    pub planned: RowEstimate,
    /// Feedback has had a say in that.
    pub uses_feedback: bool,
    /// A filter that was a mere guess among better-known ones, and so is taken to be at fault.
    pub suspect: Option<Fingerprint>,
    pub kind: NodeKind,
    pub objects: Objects,
    /// The positions of the nearest probes below it, which come earlier.
    pub inputs: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count {
    /// The rows of all loops and workers together.
    pub rows: f64,
    pub loops: f64,
    /// Otherwise it may have been stopped early, and the rows are a lower bound.
    pub is_complete: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Execution {
    pub owner: Owner,
    /// A hash that is the same for all statements that differ only in their constants.
    pub statement: u32,
    /// Postgres's own, or 0.
    pub query_id: u64,
    pub cost: RunCost,
    pub minute: u64,
    /// The plan has not been started before, so the values that planning has seen are those that it ran with.
    pub is_first: bool,
}

/// What follows from the counts of one execution.
#[derive(Clone, Copy, Debug, Default)]
pub struct Learned {
    /// A new plan would rest on other estimates, and this one is disproved.
    pub is_disproved: bool,
    /// A histogram has got a range that it had not seen. Unlike other facts, that keeps improving for hundreds of runs.
    pub has_new_range: bool,
}

/// One probe's count, set against its estimate.
#[derive(Clone, Copy)]
pub(super) struct Finding<'a> {
    pub probe: &'a Probe,
    pub count: Count,
    /// The logarithm of the count over the plan's estimate.
    pub error: f64,
    /// The part of that which its inputs do not explain.
    pub own_error: f64,
    /// The part that comes from the relations at the leaves of its join.
    leaf_error: f64,
}

impl Count {
    /// The rows of one loop. Finding no row counts as finding one, which is all the same to a plan.
    pub(super) fn mean(self) -> f64 {
        self.rows.max(1.0) / self.loops
    }

    /// The logarithm of the factor by which it disproves an estimate.
    pub(super) fn error_of(self, estimate: f64) -> f64 {
        let error = (self.mean() / estimate.max(1.0 / self.loops)).ln();
        if self.is_complete { error } else { error.max(0.0) }
    }
}

impl Probe {
    /// Whether counting its rows could teach something, or check what has been taught.
    pub fn is_doubtful(&self) -> bool {
        self.uses_feedback || !self.planned.uncertainty.is_narrow()
    }
}

impl Finding<'_> {
    /// Whether it is far enough off, on enough rows, to change a plan.
    fn is_surprise(&self) -> bool {
        self.error.abs() > LN_2 && self.stake() >= MIN_ROWS
    }

    /// The logarithm of rowcast's own estimate for `question`, had the relations at the leaves been sized right.
    fn own_estimate(&self, question: &Question) -> f32 {
        (question.own_rows.ln() + self.leaf_error) as f32
    }

    /// The rows that it had or was expected to have, whichever are more.
    pub fn stake(&self) -> f64 {
        self.count.rows.max(self.probe.planned.value * self.count.loops)
    }
}

impl Memory<'_> {
    /// `counts` has one for each probe that ran.
    pub fn learn(&self, execution: &Execution, probes: &[Probe], counts: &[Option<Count>]) -> Learned {
        let (mut is_surprising, mut is_disproved, mut has_new_range) = (false, false, false);
        for finding in findings(probes, counts).into_iter().flatten() {
            let Probe { question, planned, .. } = finding.probe;
            let has_same_values = execution.is_first || !question.fingerprint.is_momentary;
            if has_same_values && question.fingerprint.obstacle.is_none() {
                has_new_range |= self.learn_from(execution, &finding) && question.ranges.is_some();
            }
            // This is no use of the fact, so the time that is given keeps it no longer.
            let next = finding.is_surprise().then(|| self.recall(execution.owner, question, || 0)).flatten();
            let would_change = next.is_some_and(|next| (next.rows.value / planned.value).ln().abs() > LN_2);
            is_disproved |= match question.fingerprint.is_momentary {
                false => would_change,
                // The next plan may be for other values, and no better. It costs little beside a run that is not quick, though.
                true => finding.is_surprise() && question.fingerprint.obstacle.is_none() && !execution.cost.is_quick(),
            };
            is_surprising |= finding.is_surprise();
            self.note_estimate(execution, &finding, next);
        }
        // A statement whose counts never settle would otherwise be counted in every run, which a trifling one cannot afford.
        self.note_counted_run(execution, probes, is_disproved || is_surprising && !execution.cost.is_trifling());
        Learned { is_disproved, has_new_range }
    }

    /// Says whether it is a new case of a doubtful estimate.
    fn learn_from(&self, execution: &Execution, finding: &Finding) -> bool {
        let (question, count) = (&finding.probe.question, finding.count);
        let is_off = finding.error.abs() > LN_2;
        let is_doubtful = is_off || finding.probe.uses_feedback || !question.prior.uncertainty.is_precise();
        if !count.is_complete && !is_off {
            return false;
        }
        if is_off && question.prior.uncertainty.is_precise() {
            for object in finding.probe.objects.named() {
                if let Object::Table(table) = object {
                    self.note_misleading(execution.owner.database, table);
                }
            }
        }
        let is_new_case = question.fingerprint.has_parameters || self.learn_count(execution, finding, is_doubtful);
        if !is_new_case || !is_doubtful {
            return false;
        }
        let factor = count.error_of(question.own_rows * finding.leaf_error.exp());
        self.learn_factor(execution, question, factor, finding);
        // With next to no rows, any of the filters may be the one that has removed them.
        if let Some(suspect) = finding.probe.suspect.filter(|_| count.rows >= MIN_ROWS) {
            self.learn_factor(execution, &Question::new(suspect, question.prior), factor, finding);
        }
        if let Some(ranges) = question.ranges.filter(|ranges| count.is_complete && !ranges.has_other_filters) {
            self.histograms.update(execution.owner.key(ranges.columns.key.exact), |known| {
                let mut histogram = known.unwrap_or_default();
                let change = ranges.columns.modifications.since(histogram.modifications);
                histogram.learn(ranges.region, count.mean() / ranges.rows, 1.0 / ranges.rows, change);
                histogram.modifications = ranges.columns.modifications;
                Some((histogram, execution.owner.label(&ranges.columns, worth_at(execution.minute, known.is_some()))))
            });
        }
        true
    }

    /// Says whether it is news: these constants have not been seen, or had other rows then. A fact is made only if `is_wanted`.
    fn learn_count(&self, execution: &Execution, finding: &Finding, is_wanted: bool) -> bool {
        let (question, is_complete) = (&finding.probe.question, finding.count.is_complete);
        let value = (finding.count.mean() / question.scale()).ln() as f32;
        let mut is_news = false;
        self.facts.update(execution.owner.key(question.fingerprint.key.exact), |known| {
            is_news = known.is_none_or(|fact| fact.is_surprised_by(value));
            let mut fact = match known {
                Some(fact) if is_complete => {
                    fact.with_repeated(value, question.fingerprint.modifications.since(fact.modifications))
                }
                Some(fact) => fact.with_lower_bound(value)?,
                None if !is_wanted => return None,
                None if is_complete => Fact::new(value),
                None => Fact::at_least(value),
            };
            fact.modifications = question.fingerprint.modifications;
            fact.own_estimate = finding.own_estimate(question);
            Some((fact, execution.owner.label(&question.fingerprint, worth_at(execution.minute, known.is_some()))))
        });
        is_news
    }

    fn learn_factor(&self, execution: &Execution, question: &Question, factor: f64, finding: &Finding) {
        let (factor, own_estimate) = (factor as f32, finding.own_estimate(question));
        self.facts.update(execution.owner.key(question.shape_key()), |known| {
            if !finding.count.is_complete && known.is_some_and(|fact| fact.shown.centre() >= factor) {
                return None;
            }
            let mut fact = known.map_or(Fact::new(factor), |fact| fact.with(factor));
            fact.own_estimate +=
                (own_estimate - fact.own_estimate) / if known.is_some() { fact.shown.weight } else { 1.0 };
            fact.modifications = question.fingerprint.modifications;
            Some((fact, execution.owner.label(&question.fingerprint, worth_at(execution.minute, known.is_some()))))
        });
    }
}

fn findings<'a>(probes: &'a [Probe], counts: &[Option<Count>]) -> Vec<Option<Finding<'a>>> {
    let mut findings: Vec<Option<Finding>> = Vec::with_capacity(probes.len());
    for (probe, count) in probes.iter().zip(counts) {
        let inputs = || probe.inputs.iter().filter_map(|&input| findings[input]);
        let finding = count.map(|count| {
            let error = count.error_of(probe.planned.value);
            // Not every input multiplies a node's rows, so an input's error may explain the node's, but never add to it.
            let explained = |errors: &mut dyn Iterator<Item = f64>| {
                errors.filter(|input| input * error > 0.0).sum::<f64>().clamp(error.min(0.0), error.max(0.0))
            };
            let of_leaves = |input: Finding| {
                let is_same_join = probe.kind == NodeKind::Join && input.probe.kind == NodeKind::Join;
                if is_same_join { input.leaf_error } else { input.error }
            };
            let own_error = error - explained(&mut inputs().map(|input| input.error));
            Finding { probe, count, error, own_error, leaf_error: explained(&mut inputs().map(of_leaves)) }
        });
        findings.push(finding);
    }
    findings
}
