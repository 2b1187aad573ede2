//! The selectivity of one conjunct by itself: what the statistics say, updated by the sample's hits.
//!
//! Within a formula, different columns are taken as independent. Tests of one column are combined exactly.
//!
//! ```text
//! a IN (1, 2) AND a < 5, where a has ten equally frequent values     Postgres: 20% of 50%     merged: 20%
//! ```

use super::{Basis, SampleCount, Scan, with_feedback};
use crate::evidence::predicate::Conjunct;
use crate::evidence::{FilteredSample, PatternTest};
use crate::pg::planning::Index;
use crate::settings::Correlation;
use once_cell::unsync::OnceCell;
use rowcast_core::feedback::Recalled;
use rowcast_core::logic::{CellSet, Distribution, Formula, probability, settle_unknowns};
use rowcast_core::scan::{Effort, Tally};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};
use std::rc::Rc;

/// One bucket of a histogram at the default statistics target.
const BUCKET_FRACTION: f64 = 0.01;

/// What has been worked out for one conjunct.
#[derive(Default)]
pub(super) struct Known {
    /// `None` inside if the formula is too large to work out.
    by_statistics: OnceCell<Option<Estimate>>,
    /// `None` inside unless the statistics give only a guess, and earlier executions know better.
    by_feedback: OnceCell<Option<Box<(Estimate, Recalled)>>>,
    /// These two are `None` inside if the sample cannot judge the conjunct.
    full_count: OnceCell<Option<SampleCount>>,
    rough_count: OnceCell<Option<SampleCount>>,
}

/// What the statistics say, or earlier executions in the place of a guess. It is the prior for the sample's hits.
pub fn belief(scan: &Scan, conjunct: &Conjunct) -> Estimate {
    by_feedback(scan, conjunct).map_or_else(|| belief_without_feedback(scan, conjunct), |(estimate, _)| estimate)
}

pub fn recalled(scan: &Scan, conjunct: &Conjunct) -> Option<Recalled> {
    by_feedback(scan, conjunct).map(|(_, recalled)| recalled)
}

pub(super) fn belief_without_feedback(scan: &Scan, conjunct: &Conjunct) -> Estimate {
    worked_out(scan, conjunct).unwrap_or_else(|| Estimate::guess(stock_selectivity(scan, conjunct)))
}

/// Whether the formula has too many cases to work out, so that Postgres's estimate stands.
pub fn is_too_large(scan: &Scan, conjunct: &Conjunct) -> bool {
    worked_out(scan, conjunct).is_none()
}

/// A set of cells is never empty, so it needs no look at the statistics.
pub fn is_impossible(scan: &Scan, conjunct: &Conjunct) -> bool {
    conjunct.as_cells().is_none() && belief(scan, conjunct).value.is_impossible()
}

/// The best that is known of the conjunct, without spending any budget.
pub fn best_known(scan: &Scan, conjunct: &Rc<Conjunct>) -> Estimate {
    let known = known(scan, conjunct);
    let counted = || known.full_count.get().or(known.rough_count.get()).copied().flatten();
    let count = if is_coded(scan, conjunct) { count(scan, conjunct, Effort::Glance) } else { counted() };
    count.map_or_else(|| belief(scan, conjunct), |count| count.selectivity)
}

/// The selectivity of the clause at this position, with little work.
pub fn rough_selectivity(scan: &Scan, clause: usize) -> Selectivity {
    let logic = &scan.predicate.logic;
    let is_on_column = matches!(logic.formulas[clause], Formula::In(variable, _) if logic.variables[variable].expr.as_column().is_some());
    if is_on_column && scan.rel.table().is_some() {
        // Postgres has worked this out already.
        return scan.rel.query.stock_selectivity(scan.rel, [scan.predicate.clauses[clause]]);
    }
    let conjunct = &scan.predicate.conjuncts(&[clause])[0];
    count(scan, conjunct, Effort::Glance).map_or_else(|| belief(scan, conjunct), |count| count.selectivity).value
}

/// Weighs the sample's hits against the belief, or against a model's prediction. `None` if the sample cannot judge the conjunct.
pub(super) fn count(scan: &Scan, conjunct: &Rc<Conjunct>, effort: Effort) -> Option<SampleCount> {
    let (known, settings) = (known(scan, conjunct), scan.context.settings());
    let count = || {
        // The fixed rules of `rowcast.correlation` also hold inside a formula over several columns.
        let may_count = settings.correlation == Correlation::Auto || conjunct.variables.len() == 1;
        let sample = scan
            .sample
            .as_ref()
            .ok()
            .filter(|it| may_count && !conjunct.variables.is_empty() && it.is_in_sight(&conjunct.clauses))?;
        let tally = sample.tally(std::slice::from_ref(conjunct), effort)?;
        let predicted = || (settings.uses_models && !tally.is_decisive()).then(|| sample.predict_pattern(conjunct))?;
        let prior = || predicted().map_or_else(|| belief(scan, conjunct), |it| it.estimate(Method::Model));
        Some(weigh_tally(scan, sample, tally, (!tally.is_exact(scan.table_rows)).then(prior)))
    };
    // Counting by dictionary codes always covers the whole sample.
    let is_full = effort != Effort::Glance || is_coded(scan, conjunct) || known.full_count.get().is_some();
    *if is_full { &known.full_count } else { &known.rough_count }.get_or_init(count)
}

pub(super) fn weigh_tally(scan: &Scan, sample: &FilteredSample, tally: Tally, prior: Option<Estimate>) -> SampleCount {
    let of_design = if sample.is_clustered() { Uncertainty::CLUSTERING } else { Uncertainty::EXACT };
    SampleCount { tally, prior, selectivity: tally.estimate(prior, scan.table_rows).widened(of_design) }
}

/// Whether a newer ANALYZE has seen one of the scan's columns, and found something else than the sample shows.
pub(super) fn contradicts_newer_statistics(scan: &Scan) -> bool {
    let Some(sample) = scan.sample.as_ref().ok().filter(|_| scan.rel.policy().is_none()) else { return false };
    let contradicts = |conjunct: &Rc<Conjunct>| {
        sample.matches(conjunct).is_some_and(|matches| Tally::of(&matches.passing).contradicts(belief(scan, conjunct)))
    };
    let mut columns = scan.predicate.logic.variables.iter().filter_map(|variable| variable.expr.as_column());
    columns.any(|column| sample.predates_statistics(column)) && scan.predicate.all_conjuncts().iter().any(contradicts)
}

fn known(scan: &Scan, conjunct: &Conjunct) -> Rc<Known> {
    scan.marginals.get_or_make(conjunct.id, Rc::default)
}

fn is_coded(scan: &Scan, conjunct: &Conjunct) -> bool {
    scan.sample.as_ref().is_ok_and(|sample| sample.matches(conjunct).is_some())
}

fn by_feedback(scan: &Scan, conjunct: &Conjunct) -> Option<(Estimate, Recalled)> {
    let guess = || Some(belief_without_feedback(scan, conjunct)).filter(|belief| belief.is_guess());
    let recall = || with_feedback::recall_filter(scan, conjunct, guess()?).map(Box::new);
    known(scan, conjunct).by_feedback.get_or_init(recall).as_deref().copied()
}

fn worked_out(scan: &Scan, conjunct: &Conjunct) -> Option<Estimate> {
    *known(scan, conjunct).by_statistics.get_or_init(|| {
        let basis = conjunct.variables.iter().map(|&variable| scan.described(variable).basis).max();
        let selectivity = if is_best_left_to_postgres(scan, conjunct, basis) {
            stock_selectivity(scan, conjunct)
        } else {
            by_distributions(scan, conjunct)?
        };
        let Some(basis) = basis.filter(|_| !selectivity.is_impossible()) else {
            return Some(Estimate::proven(selectivity));
        };
        // A value that is not known yet is taken to be an average one, and a rare prefix to fill its part of a bucket evenly.
        let is_within_bucket = basis == Basis::Statistics
            && selectivity.get() < BUCKET_FRACTION
            && conjunct.pattern.as_ref().is_some_and(PatternTest::is_prefix);
        let assumes_uniformity = conjunct.formula.has_unknowns() || is_within_bucket;
        let belief = if assumes_uniformity { basis.min(Basis::Uniformity) } else { basis }.estimate(selectivity);
        let assumes_independence = conjunct.variables.len() > 1 && basis != Basis::Guess;
        Some(if assumes_independence { Estimate { uncertainty: Uncertainty::INDEPENDENCE, ..belief } } else { belief })
    })
}

fn stock_selectivity(scan: &Scan, conjunct: &Conjunct) -> Selectivity {
    scan.rel.query.stock_selectivity(
        scan.rel,
        scan.predicate.distinct_clauses(conjunct).into_iter().map(|clause| scan.predicate.clauses[clause]),
    )
}

fn by_distributions(scan: &Scan, conjunct: &Conjunct) -> Option<Selectivity> {
    if let Some((variable, cells)) = conjunct.as_cells() {
        return Some(scan.described(variable).distribution.selectivity(cells));
    }
    // Distributions are looked up by the variable's number, so those of other conjuncts' variables are placeholders.
    let distribution = |variable| match conjunct.variables.contains(&variable) {
        true => scan.described(variable).distribution.clone(),
        false => Distribution::truth(Selectivity::ALL),
    };
    let mut distributions = (0..conjunct.variables.last().map_or(0, |last| last + 1)).map(distribution).collect();
    let settled = conjunct.formula.has_unknowns().then(|| settle_unknowns(&conjunct.formula, &mut distributions));
    probability(settled.as_ref().unwrap_or(&conjunct.formula), &distributions, scan.context.settings().combination())
}

/// With nothing to merge and no evidence, Postgres's guesses stand, such as its 0.5% for a range with two ends.
/// So does its estimate of a formula over columns for which `CREATE STATISTICS` knows more than independence.
fn is_best_left_to_postgres(scan: &Scan, conjunct: &Conjunct, basis: Option<Basis>) -> bool {
    let [variable] = conjunct.variables[..] else { return has_declared_pair(scan, conjunct) };
    let variable = &scan.predicate.logic.variables[variable];
    match &conjunct.formula {
        _ if variable.is_opaque => false,
        Formula::In(_, cells) if basis == Some(Basis::Guess) => {
            let is_closed_range =
                |run: std::ops::Range<u32>| run.start > 1 && run.end != CellSet::OPEN_END && run.len() > 1;
            variable.mentions == conjunct.clauses.len() && scan.predicate.distinct_clauses(conjunct).len() == 1
                || cells.runs().len() == 1 && cells.runs().all(is_closed_range)
        }
        // In a subplan that runs for each outer row, a third of the table would cost the index scan. So it would in a generic
        // plan, and the statement would then be planned anew for each execution.
        Formula::And(parts) => {
            let is_indexed =
                || scan.rel.indexes().flat_map(Index::key_expressions).any(|key| key.equals(variable.expr));
            (variable.meets_runtime_value || is_indexed())
                && parts.len() == 2
                && parts.iter().all(Formula::is_unknown_bound)
        }
        _ => false,
    }
}

/// Whether one `CREATE STATISTICS` object has two of its columns.
fn has_declared_pair(scan: &Scan, conjunct: &Conjunct) -> bool {
    if !scan.rel.has_extended_statistics() {
        return false;
    }
    let columns: Vec<_> = conjunct
        .variables
        .iter()
        .filter_map(|&variable| scan.predicate.logic.variables[variable].expr.columns())
        .flatten()
        .collect();
    (1..columns.len())
        .any(|later| (0..later).any(|earlier| scan.rel.declares_statistics_on(&[columns[earlier], columns[later]])))
}
