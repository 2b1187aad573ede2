//! What earlier executions say of an estimate. The most specific source that there is answers.
//!
//! | Source | Says |
//! |---|---|
//! | the same fingerprint | how many rows it had, scaled by the growth of its tables |
//! | a histogram of the same columns | how many rows lay in and around these ranges |
//! | the same fingerprint with other constants | by what factor rowcast's own estimate was off |

use super::fact::Fact;
use super::fingerprint::{Fingerprint, mix};
use super::histogram::Region;
use super::memory::{Memory, Owner, worth_at};
use crate::uncertainty::joint_spread;
use crate::{Method, Observation, RowEstimate, Uncertainty, weigh};

/// A factor of 1.5. Estimates that are this close agree.
const AGREEMENT: f64 = 0.4;

#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub fingerprint: Fingerprint,
    /// The estimate from all other evidence, and from what has been learned of the fingerprint's parts.
    pub prior: RowEstimate,
    /// The estimate without what feedback has learned of its parts. Factors are relative to this, so that none is applied twice.
    pub own_rows: f64,
    /// A sample has had a say in it. The errors of such estimates are unlike those of others.
    pub is_sampled: bool,
    /// It cannot have more.
    pub max_rows: f64,
    pub ranges: Option<Ranges>,
}

/// Filters that are one range each of a few columns.
#[derive(Clone, Copy, Debug)]
pub struct Ranges {
    /// The table and those columns.
    pub columns: Fingerprint,
    pub region: Region,
    /// The rows that pass any other filters.
    pub rows: f64,
    pub has_other_filters: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recalled {
    pub rows: RowEstimate,
    /// The estimate that it replaces.
    pub prior_rows: f64,
    pub source: Recollection,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recollection {
    /// `change` is roughly the part of its tables that has been written since, or less if it has outlasted such changes before.
    Same {
        rows: f64,
        runs: usize,
        varies: bool,
        change: f64,
    },
    AtLeast {
        rows: f64,
    },
    Histogram {
        rows: f64,
        queries: usize,
    },
    Similar {
        factor: f64,
        cases: usize,
    },
}

impl Question {
    pub fn new(fingerprint: Fingerprint, prior: RowEstimate) -> Self {
        Self { fingerprint, prior, own_rows: prior.value, is_sampled: false, max_rows: f64::INFINITY, ranges: None }
    }

    pub(super) fn shape_key(&self) -> u64 {
        mix(self.fingerprint.key.shape, self.is_sampled.into())
    }

    /// Facts hold rows as a fraction of these, so that they grow with the table.
    pub(super) fn scale(&self) -> f64 {
        self.fingerprint.table_rows.max(1.0)
    }
}

impl Memory<'_> {
    /// `None` if the prior stands. `minute` tells the time, and is asked only if something is found.
    pub fn recall(&self, owner: Owner, question: &Question, minute: impl Fn() -> u64) -> Option<Recalled> {
        if question.fingerprint.obstacle.is_some() || question.prior.value <= 0.0 {
            return None;
        }
        let fact = |key: u64| {
            let key = owner.key(key);
            self.facts.get(key).inspect(|_| self.facts.raise_worth(key, worth_at(minute(), true)))
        };
        let (rows, source) = match fact(question.fingerprint.key.exact) {
            Some(same) if same.is_lower_bound() => by_lower_bound(same, question),
            Some(same) => by_same(same, question),
            None if question.prior.uncertainty.is_precise() => None,
            None => self.by_histogram(owner, question).or_else(|| by_similar(fact(question.shape_key())?, question)),
        }?;
        Some(Recalled { rows, prior_rows: question.prior.value, source })
    }

    fn by_histogram(&self, owner: Owner, question: &Question) -> Option<(RowEstimate, Recollection)> {
        let ranges = question.ranges?;
        let histogram = self.histograms.get(owner.key(ranges.columns.key.exact))?;
        let rows = ranges.rows * histogram.fraction(ranges.region)?;
        let change = ranges.columns.modifications.since(histogram.modifications);
        let spread = joint_spread(histogram.spread(), change);
        let weighed = hedged(weighed(question.prior, rows, spread), question.prior, change);
        let weighed = if ranges.has_other_filters { weighed.widened(Uncertainty::INDEPENDENCE) } else { weighed };
        Some((weighed, Recollection::Histogram { rows, queries: histogram.queries as usize }))
    }
}

fn by_same(fact: Fact, question: &Question) -> Option<(RowEstimate, Recollection)> {
    /// One count cannot show whether the next will be the same.
    const SPREAD_OF_ONE_RUN: f64 = 0.2;
    /// An estimate that a count contradicts may rest on evidence that was misread, however precise it seems.
    const TRUST_IN_PRIOR: f64 = 0.9;
    let (rows, prior) = (rows_of(fact, question), question.prior);
    if prior.uncertainty.is_precise() && (rows / prior.value).ln().abs() < AGREEMENT || is_outdated(fact, question) {
        return None;
    }
    let (runs, variation) = (f64::from(fact.shown.weight), f64::from(fact.shown.spread()));
    let change = question.fingerprint.modifications.since(fact.modifications) / (1.0 + f64::from(fact.endured_change));
    // The variation from run to run does not make the typical count doubtful, though it widens the interval.
    let doubt = joint_spread(SPREAD_OF_ONE_RUN / runs.sqrt(), change);
    let weighed =
        weighed(prior.unless_changed(TRUST_IN_PRIOR), rows, doubt).widened(Uncertainty::log_normal(variation));
    Some((
        hedged(weighed, prior, change),
        Recollection::Same { rows, runs: runs as usize, varies: fact.shown.varies(), change },
    ))
}

fn by_lower_bound(fact: Fact, question: &Question) -> Option<(RowEstimate, Recollection)> {
    let rows = rows_of(fact, question);
    let least = rows / question.fingerprint.modifications.since(fact.modifications).exp();
    let estimate = RowEstimate::new(least, Uncertainty::UNIFORMITY, Method::Feedback);
    (least > question.prior.value && !is_outdated(fact, question)).then_some((estimate, Recollection::AtLeast { rows }))
}

/// A factor is weak evidence, and an estimate that it makes too low does the most harm.
///
/// | The prior is | It gives way to |
/// |---|---|
/// | a fixed guess | one case, or to three if they found next to no rows |
/// | reasoned | two cases that raise it or three that lower it, of about its own size. It stays within its own interval when it is lowered |
/// | reasoned, in a generic plan | only cases that raise it, since the plan must serve values that have not come yet |
fn by_similar(fact: Fact, question: &Question) -> Option<(RowEstimate, Recollection)> {
    /// How far the factors of different constants are taken to lie apart until several have been seen.
    const UNSEEN_VARIATION: f64 = 0.5;
    /// Fewer rows invite a nested loop.
    const SAFE_ROWS: f64 = 10.0;
    /// The error of a narrow range says nothing of one that is this many times as wide.
    const MAX_SIZE_FACTOR: f64 = 4.0;
    let (prior, cases, factor) = (question.prior, f64::from(fact.shown.weight), f64::from(fact.shown.centre()).exp());
    let rows = question.own_rows.max(1.0) * factor;
    let (min_cases, min_rows) = match prior.is_guess() {
        true if rows < SAFE_ROWS && factor < 1.0 => (3.0, SAFE_ROWS.min(prior.value)),
        true => (1.0, 0.0),
        false if drift(fact, question) > MAX_SIZE_FACTOR.ln() => return None,
        false if question.fingerprint.has_parameters => (2.0, prior.value),
        false => (if factor > 1.0 { 2.0 } else { 3.0 }, prior.interval().low),
    };
    if cases < min_cases {
        return None;
    }
    let variation =
        joint_spread(UNSEEN_VARIATION / cases.sqrt(), fact.shown.spread().into()) * (1.0 + 1.0 / cases).sqrt();
    let change = question.fingerprint.modifications.since(fact.modifications) / cases.sqrt();
    let weighed = weighed(prior, rows.max(min_rows).min(question.max_rows), joint_spread(variation, change));
    let weighed = hedged(weighed, prior, change).widened(Uncertainty::UNIFORMITY);
    // Cases that merely agree with the estimate do not show that these constants will.
    let is_news = (weighed.value / prior.value).ln().abs() > AGREEMENT;
    is_news.then_some((weighed, Recollection::Similar { factor, cases: cases as usize }))
}

/// Rows that have changed since a count may be as the prior has them. So "none" holds only as long as its table stands still. The
/// square keeps a small change from undoing much, as most are like the rows before them.
fn hedged(with_feedback: RowEstimate, prior: RowEstimate, change: f64) -> RowEstimate {
    let least = prior.value * (-change).exp_m1().powi(2);
    if with_feedback.value >= least {
        with_feedback
    } else {
        with_feedback.with_value(least).widened(Uncertainty::of_change(least / with_feedback.value))
    }
}

/// Whether precise evidence has moved since the count, as an index does that sees today's rows.
fn is_outdated(fact: Fact, question: &Question) -> bool {
    question.prior.uncertainty.is_precise() && drift(fact, question) > AGREEMENT
}

/// The logarithm of the factor between rowcast's own estimate now and then.
fn drift(fact: Fact, question: &Question) -> f64 {
    (question.own_rows.max(1.0).ln() - f64::from(fact.own_estimate).max(0.0)).abs()
}

fn rows_of(fact: Fact, question: &Question) -> f64 {
    f64::from(fact.shown.centre()).exp() * question.scale()
}

fn weighed(prior: RowEstimate, rows: f64, spread: f64) -> RowEstimate {
    weigh(prior, Observation::Figure { value: rows, spread }, Method::Feedback)
}
