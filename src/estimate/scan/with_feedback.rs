//! What earlier executions make of a relation's size, and of each of its filters that is a mere guess.
//!
//! ```text
//! may_see(folder) passed 0.5% by itself      may_see(folder) AND id > 30000 passes 0.5% of what the sample gives the range
//! ```

use super::{RelSize, Scan, Scans, Sizing};
use crate::estimate::recall::Recall;
use crate::estimate::scan::{Basis, marginal};
use crate::evidence::predicate::Conjunct;
use crate::pg::ColumnNumber;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, Index, Rel};
use rowcast_core::feedback::{Fingerprint, Question, Ranges, Recalled, Region};
use rowcast_core::logic::CellSet;
use rowcast_core::{Estimate, Selectivity, whole_rows};
use std::rc::Rc;

/// Applies feedback for a relation in FROM. `parts` are its partitions or branches, which follow it in proportion.
#[inline(never)]
pub(super) fn take_feedback_lookup(scans: &Scans, size: &mut RelSize, parts: &mut [RelSize]) {
    let Some(recall) = Recall::of(&scans.context) else { return };
    if matches!(size.sizing, Sizing::LeftAlone | Sizing::UniqueLookup(_))
        || size.rows.value <= 0.0
        || has_unknown_index_range(size.rel)
    {
        return;
    }
    let uses_feedback = |size: &RelSize| size.gain_of_filters() != 1.0;
    if !recall.has_doubt(size.rows, [size.rel].into_iter()) && !uses_feedback(size) && !parts.iter().any(uses_feedback)
    {
        return;
    }
    let (mut question, mut suspect) = (Question::new(recall.of_rel(size.rel), size.rows), None);
    match &size.sizing {
        Sizing::Parent => {
            let leaves = parts.iter().filter(|part| !part.rel.is_parent());
            question.own_rows = leaves.map(|leaf| whole_rows(leaf.rows.value / leaf.gain_of_filters())).sum();
        }
        Sizing::Filtered(scan, estimate, _) if size.rel.table().is_some() => {
            question.own_rows /= size.gain_of_filters();
            question.is_sampled = estimate.hits.is_some();
            question.max_rows = scan.table_rows;
            question.ranges = ranges(scan, recall);
            match (&guesses(scan)[..], &scan.predicate.all_conjuncts()[..]) {
                // The filter's fingerprint is the scan's, so it has been looked up already.
                ([_], [_]) if !estimate.is_current => question.prior = Estimate::guess(question.own_rows),
                ([guess], _) if !estimate.is_current && has_own_columns(scan, guess) => {
                    suspect = fingerprint_of(scan, recall, guess)
                }
                _ => {}
            }
        }
        _ if size.rel.table().is_none() => ask_of_computed_rows(recall, size, &mut question),
        _ => {}
    }
    let feedback_lookup = recall.feedback_lookup(question, suspect);
    if feedback_lookup.recalled.is_some() || question.prior.value != size.rows.value {
        let factor = feedback_lookup.rows().value / size.rows.value;
        for part in parts {
            part.rows = feedback_lookup.rows().with_value(whole_rows(part.rows.value) * factor);
            part.gain_of_parent = Some(factor);
        }
        size.rows = feedback_lookup.rows();
    }
    size.feedback_lookup = Some(feedback_lookup);
}

/// Completes the question for a function or a subquery. What is known of all its rows also holds under filters that it has
/// not run with.
fn ask_of_computed_rows(recall: Recall, size: &RelSize, question: &mut Question) {
    let (rel, input) = (size.rel, size.input);
    if input.is_none() && rel.has_declared_rows() && !size.rows.uncertainty.is_precise() {
        question.prior = Estimate::guess(size.rows.value);
    }
    let Sizing::Filtered(_, estimate, _) = &size.sizing else { return };
    let all_rows = input.map_or(question.prior.with_value(rel.tuples()), |input| input.rows);
    if let Some(all) =
        recall.of_filters(rel, &[]).and_then(|fingerprint| recall.answer(&Question::new(fingerprint, all_rows)))
    {
        question.prior =
            all.rows.times(estimate.selectivity).with_value(size.rows.value * all.rows.value / all.prior_rows);
    }
}

impl RelSize {
    /// The factor by which what has been learned of its single filters has changed it.
    fn gain_of_filters(&self) -> f64 {
        let gain = |recalled: Recalled| recalled.rows.value / recalled.prior_rows;
        match &self.sizing {
            Sizing::Filtered(scan, estimate, _) if !estimate.is_current => {
                guesses(scan).iter().filter_map(|conjunct| marginal::recalled(scan, conjunct)).map(gain).product()
            }
            _ => 1.0,
        }
    }
}

/// What feedback knows of a conjunct that has nothing but a `guess`, as rows of the table that the query names.
pub(super) fn recall_filter(scan: &Scan, conjunct: &Conjunct, guess: Estimate) -> Option<(Estimate, Recalled)> {
    let recall = Recall::of(&scan.context).filter(|_| scan.rel.table().is_some())?;
    let fingerprint = fingerprint_of(scan, recall, conjunct)?;
    let question = Question {
        max_rows: fingerprint.table_rows,
        ..Question::new(fingerprint, guess.of_rows(fingerprint.table_rows))
    };
    let recalled = recall.answer(&question)?;
    Some((recalled.rows.with_value(Selectivity::new(recalled.rows.value / fingerprint.table_rows)), recalled))
}

/// The conjuncts that neither the statistics nor the sample can judge.
fn guesses(scan: &Scan) -> Vec<Rc<Conjunct>> {
    let mut conjuncts = scan.predicate.all_conjuncts();
    conjuncts
        .retain(|conjunct| !scan.can_judge(conjunct) && marginal::belief_without_feedback(scan, conjunct).is_guess());
    conjuncts
}

/// Whether no other filter reads one of its columns, and so picks the very values that it is run on.
fn has_own_columns(scan: &Scan, conjunct: &Conjunct) -> bool {
    let columns_of = |is_in_conjunct: bool| {
        let clauses = scan
            .predicate
            .clauses
            .iter()
            .enumerate()
            .filter(move |(at, _)| conjunct.clauses.contains(at) == is_in_conjunct);
        clauses.flat_map(|(_, clause)| clause.expr.columns().unwrap_or_default())
    };
    !columns_of(true).any(|own| columns_of(false).any(|other| other == own))
}

fn fingerprint_of(scan: &Scan, recall: Recall, conjunct: &Conjunct) -> Option<Fingerprint> {
    let filters: Vec<Expr> = conjunct.clauses.iter().map(|&clause| scan.predicate.clauses[clause].written).collect();
    recall.of_filters(scan.rel, &filters)
}

/// `None` unless there is no sample, and at least two columns are each held to one stretch of their histogram.
fn ranges(scan: &Scan, recall: Recall) -> Option<Ranges> {
    if scan.sample.is_ok() {
        return None;
    }
    let (mut axes, mut others, mut is_any_wide) = (Vec::new(), Vec::new(), false);
    for conjunct in scan.predicate.all_conjuncts() {
        match stretch_of(scan, &conjunct) {
            Some(axis) => axes.push(axis),
            None => others.push(marginal::belief(scan, &conjunct).value),
        }
        is_any_wide |= conjunct.as_cells().is_some_and(|(_, cells)| !cells.is_list());
    }
    if axes.len() < 2 || !is_any_wide {
        return None;
    }
    axes.sort_by_key(|&(column, _)| column);
    let rows = scan.table_rows * others.iter().copied().product::<Selectivity>().get();
    Some(Ranges {
        columns: recall.of_columns(scan.rel, axes.iter().map(|&(column, _)| column))?,
        region: Region::new(&axes.iter().map(|&(_, stretch)| stretch).collect::<Vec<_>>())?,
        rows,
        has_other_filters: !others.is_empty(),
    })
}

/// The conjunct's column, with the fractions of its rows that lie below the conjunct's range, and up to its end.
fn stretch_of(scan: &Scan, conjunct: &Conjunct) -> Option<(ColumnNumber, (f64, f64))> {
    let (variable, cells) = conjunct.as_cells().filter(|(_, cells)| cells.runs().len() == 1)?;
    let (column, described) = (scan.predicate.logic.variables[variable].expr.as_column()?, scan.described(variable));
    let below = CellSet::from_runs(cells.runs().map(|run| 0..run.start));
    let [low, width] = [&below, cells].map(|cells| described.distribution.selectivity(cells).get());
    (described.basis >= Basis::Statistics).then_some((column.number, (low, low + width)))
}

/// Whether a B-tree could serve a range such as `BETWEEN $1 AND $2`. A count cannot tell whether that range or another filter was
/// wider than guessed, and so which index has become costlier. Raising the rows alone would favour the wrong one.
pub fn has_unknown_index_range(rel: Rel) -> bool {
    let serves =
        |index: Index, filter: Clause| (0..index.key_count()).any(|at| index.has_unknown_range(at, filter.expr));
    rel.filters()
        .into_iter()
        .filter(|it| it.expr.has_client_parameters())
        .any(|filter| rel.indexes().any(|index| serves(index, filter)))
}
