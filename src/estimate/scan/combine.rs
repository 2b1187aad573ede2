//! Combines a scan's conjuncts. The sample counts the rows that pass all of them, which needs no assumption of
//! independence. Where it has few hits, a prior from the statistics fills in what they leave open.
//!
//! ```text
//! 300 of 30,000 sampled rows pass both conjuncts        1%, whatever the statistics say of each
//! none does, and each by itself passes 1%            below 0.01%, but not 0
//! ```

use super::{Combined, SampleCount, Scan, ScanEstimate, ScanNote, marginal, prior};
use crate::estimate::context::Trace;
use crate::evidence::predicate::Conjunct;
use crate::evidence::{FilteredSample, NoSample};
use crate::settings::Correlation;
use rowcast_core::logic::Combination;
use rowcast_core::scan::{self, Effort};
use rowcast_core::{Estimate, Selectivity, Uncertainty};
use std::rc::Rc;

impl From<SampleCount> for ScanEstimate {
    fn from(count: SampleCount) -> Self {
        Self { selectivity: count.selectivity, hits: Some(count.tally.hits), is_current: false, changed_fraction: None }
    }
}

/// Estimates the conjuncts together for the table as its stored sample and its statistics describe it.
pub(super) fn by_sample(scan: &Scan, conjuncts: &[Rc<Conjunct>], trace: &Trace<ScanNote>) -> ScanEstimate {
    if let Some(empty) = contradiction(scan, conjuncts, trace) {
        return empty;
    }
    conjuncts.iter().for_each(|conjunct| trace.note(|| ScanNote::Merged(Rc::clone(conjunct))));
    let separately = |conjuncts| by_rule(scan, conjuncts, trace, |only| alone(scan, only, trace));
    let sample = match &scan.sample {
        Ok(sample) if scan.context.settings().correlation == Correlation::Auto => sample,
        Ok(_) | Err(NoSample::NotATable) => return separately(conjuncts),
        Err(reason) => {
            trace.note(|| ScanNote::NoSample(*reason));
            return separately(conjuncts);
        }
    };
    let (judged, others) = sample.partition(conjuncts);
    if !sample.is_in_sight(&Conjunct::clauses_of(&judged)) {
        trace.note(|| ScanNote::NoSample(NoSample::Hidden));
        return separately(conjuncts);
    }
    let Some(count) = count_together(scan, sample, &judged) else { return separately(conjuncts) };
    trace.note(|| ScanNote::Counted(count));
    if others.is_empty() {
        return count.into();
    }
    let rest = separately(&others).selectivity;
    trace.note(|| ScanNote::RestIndependent);
    ScanEstimate { selectivity: with_independent_rest(count.selectivity, rest), ..count.into() }
}

/// Combines the conjuncts without counting the rows that pass them all. `marginal` estimates each by itself.
pub(super) fn by_rule(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    trace: &Trace<ScanNote>,
    marginal: impl Fn(&Rc<Conjunct>) -> ScanEstimate,
) -> ScanEstimate {
    if let Some(empty) = contradiction(scan, conjuncts, trace) {
        return empty;
    }
    let marginals: Vec<ScanEstimate> = conjuncts.iter().map(marginal).collect();
    let selectivities: Vec<Estimate> = marginals.iter().map(|marginal| marginal.selectivity).collect();
    let fewest_hits = marginals.iter().map(|marginal| marginal.hits.unwrap_or(0)).min();
    let hits = fewest_hits.filter(|_| marginals.iter().any(|marginal| marginal.hits.is_some()));
    let rule = scan.context.settings().combination();
    let mut selectivity = scan::combine(&selectivities, rule);
    if conjuncts.len() > 1 {
        let how;
        (selectivity, how) = improve_on_rule(scan, conjuncts, &selectivities, selectivity)
            .unwrap_or((selectivity, Combined::ByRule(rule)));
        trace.note(|| ScanNote::Combined(how, selectivity.value));
    }
    ScanEstimate { selectivity, hits, is_current: false, changed_fraction: None }
}

pub(super) fn with_independent_rest(judged: Estimate, rest: Estimate) -> Estimate {
    judged.times(rest).widened(Uncertainty::INDEPENDENCE)
}

fn contradiction(scan: &Scan, conjuncts: &[Rc<Conjunct>], trace: &Trace<ScanNote>) -> Option<ScanEstimate> {
    let impossible = conjuncts.iter().find(|conjunct| marginal::is_impossible(scan, conjunct))?;
    trace.note(|| ScanNote::Merged(Rc::clone(impossible)));
    Some(ScanEstimate::unsampled(Estimate::proven(Selectivity::IMPOSSIBLE)))
}

fn alone(scan: &Scan, conjunct: &Rc<Conjunct>, trace: &Trace<ScanNote>) -> ScanEstimate {
    let count = marginal::count(scan, conjunct, Effort::UntilEnoughHits);
    trace.note(|| count.map_or_else(|| ScanNote::Believed(Rc::clone(conjunct)), ScanNote::Counted));
    count.map_or_else(|| ScanEstimate::unsampled(marginal::belief(scan, conjunct)), ScanEstimate::from)
}

/// `None` if nothing is known of how the conjuncts are related.
fn improve_on_rule(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    selectivities: &[Estimate],
    by_rule: Estimate,
) -> Option<(Estimate, Combined)> {
    match scan.context.settings().correlation {
        Correlation::MaxEntropy => {
            return Some((
                by_rule.with_value(prior::maximum_entropy(scan, conjuncts, selectivities)?),
                Combined::ByMaximumEntropy,
            ));
        }
        Correlation::Auto => {}
        Correlation::Independent | Correlation::Partial | Correlation::Full => return None,
    }
    if let Some(declared) = prior::by_extended_statistics(scan, conjuncts, selectivities) {
        return Some((declared, Combined::ByExtendedStatistics));
    }
    if selectivities.iter().filter(|selectivity| selectivity.is_guess()).count() < 2 {
        return None;
    }
    Some(match scan.rel.table() {
        Some(_) => (
            by_rule.with_value(prior::with_guessed_ranges(scan, conjuncts, selectivities)),
            Combined::ByRule(Combination::Independent),
        ),
        None => {
            (by_rule.with_value(scan::back_off_guesses(selectivities, scan.table_rows)), Combined::BackingOffGuesses)
        }
    })
}

fn count_together(scan: &Scan, sample: &FilteredSample, conjuncts: &[Rc<Conjunct>]) -> Option<SampleCount> {
    if let [only] = conjuncts {
        return marginal::count(scan, only, Effort::UntilEnoughHits);
    }
    let tally = sample.tally(conjuncts, Effort::UntilEnoughHits)?;
    let weighed = |prior| marginal::weigh_tally(scan, sample, tally, prior);
    if tally.is_exact(scan.table_rows) || tally.is_decisive() && tally.undecided == 0 {
        return Some(weighed(None));
    }
    if let Some(visible) = sample.rows.visible() {
        return Some(weighed(Some(prior::among_visible(scan, sample, visible, conjuncts))));
    }
    let glance = |conjunct| {
        marginal::count(scan, conjunct, Effort::Glance)
            .map_or_else(|| marginal::belief(scan, conjunct), |count| count.selectivity)
    };
    let marginals: Vec<Estimate> = conjuncts.iter().map(glance).collect();
    let mut count = weighed(Some(prior::joint(scan, sample, conjuncts, &marginals, tally)));
    // A conjunction passes no more than any of its parts. A glance at an expression is too rough to be such a bound.
    for (_, marginal) in conjuncts.iter().zip(&marginals).filter(|(conjunct, _)| sample.matches(conjunct).is_some()) {
        count.selectivity.value = count.selectivity.value.min(marginal.value);
    }
    Some(count)
}
