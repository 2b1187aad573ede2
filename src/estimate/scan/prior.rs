//! Gathers what is known of several conjuncts together, short of counting them all: extended statistics, the table's models,
//! and the sample's pairs. The core's `scan::conjunction` makes a prior of it.

use super::{Scan, marginal};
use crate::evidence::predicate::Conjunct;
use crate::evidence::{FilteredSample, Matches};
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::Clause;
use rowcast_core::model::{AskedRange, ColumnFilter, Prediction};
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::{self, Marginal, Tally, members};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};
use std::rc::Rc;

/// The prior for all `conjuncts` together, whose selectivities by themselves are `selectivities`.
pub(super) fn joint(
    scan: &Scan,
    sample: &FilteredSample,
    conjuncts: &[Rc<Conjunct>],
    selectivities: &[Estimate],
    joint: Tally,
) -> Estimate {
    if let Some(declared) = by_extended_statistics(scan, conjuncts, selectivities) {
        return declared;
    }
    // A pattern's estimate is named after the model only if it has few hits.
    if let Some(search) = selectivities.iter().position(|selectivity| selectivity.method == Method::Model) {
        let others = (0..selectivities.len()).filter(|&at| at != search).map(|at| selectivities[at].value).product();
        let hits = sample.matches(&conjuncts[search]).map_or(0, |matches| matches.passing.count());
        return scan::search_prior(selectivities[search], hits, joint, others, scan.table_rows);
    }
    let matches = coded_matches(scan, conjuncts);
    scan::joint_prior(&marginals(selectivities, &matches), |together, joint_hits| {
        let filters = together.iter().map(|&conjunct| (&*conjuncts[conjunct], selectivities[conjunct].value));
        scan.context.settings().uses_models.then(|| predict_ranges(scan, sample, filters, joint_hits))?
    })
}

/// The prior for `conjuncts` that imply the table's policy. They are taken to be independent among the `visible` rows.
pub(super) fn among_visible(
    scan: &Scan,
    sample: &FilteredSample,
    visible: &Bitmap,
    conjuncts: &[Rc<Conjunct>],
) -> Estimate {
    let policy = scan.context.sources().policy(scan.rel);
    let is_policy = |clause: Expr| policy.as_ref().is_some_and(|policy| policy.has_test(clause));
    let (of_policy, others): (Vec<_>, Vec<_>) =
        conjuncts.iter().partition(|conjunct| scan.predicate.exprs(&conjunct.clauses).into_iter().all(is_policy));
    let (believed, tally) = (|conjunct: &&Rc<Conjunct>| marginal::belief(scan, conjunct).value, Tally::of(visible));
    let selectivity = tally.estimate(Some(Estimate::guess(of_policy.iter().map(believed).product())), scan.table_rows);
    let given_policy = |conjunct: &&Rc<Conjunct>| match sample.matches(conjunct) {
        Some(matches) => {
            Selectivity::new((matches.passing.count() as f64 + believed(conjunct).get()) / (tally.hits + 1) as f64)
        }
        None => believed(conjunct),
    };
    selectivity
        .with_value(selectivity.value * others.iter().map(given_policy).product())
        .widened(Uncertainty::INDEPENDENCE)
}

/// `None` unless a `CREATE STATISTICS` object says something about the conjuncts together.
pub(super) fn by_extended_statistics(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    selectivities: &[Estimate],
) -> Option<Estimate> {
    if !scan.rel.has_extended_statistics() {
        return None;
    }
    let stock = |clauses: Vec<Clause>| scan.rel.query.stock_selectivity(scan.rel, clauses);
    let together = stock(conjuncts.iter().flat_map(|conjunct| essential_clauses(scan, conjunct)).collect());
    let apart: f64 = conjuncts.iter().map(|conjunct| stock(essential_clauses(scan, conjunct)).get()).product();
    // Postgres does not say whether it has used such an object, but otherwise it multiplies.
    let is_declared = (together.get() / apart - 1.0).abs() > 1e-6;
    let selectivity = selectivities.iter().map(|selectivity| selectivity.value).fold(together, Selectivity::min);
    is_declared.then(|| Estimate::new(selectivity, Uncertainty::COLUMN, Method::Statistics))
}

/// The product of the conjuncts' selectivities, except that Postgres combines its own guesses. It knows two bounds on one
/// expression for a range, even where rowcast cannot order the values and sees two unrelated tests.
pub(super) fn with_guessed_ranges(scan: &Scan, conjuncts: &[Rc<Conjunct>], selectivities: &[Estimate]) -> Selectivity {
    let is_lone_guess = |(conjunct, selectivity): &(&Rc<Conjunct>, &Estimate)| {
        let is_opaque =
            conjunct.as_cells().is_some_and(|(variable, _)| scan.predicate.logic.variables[variable].is_opaque);
        selectivity.is_guess() && is_opaque && scan.predicate.logic.formulas[conjunct.clauses[0]] == conjunct.formula
    };
    let (lone, others): (Vec<_>, Vec<_>) = conjuncts.iter().zip(selectivities).partition(is_lone_guess);
    let of_lone = scan
        .rel
        .query
        .stock_selectivity(scan.rel, lone.iter().map(|(conjunct, _)| scan.predicate.clauses[conjunct.clauses[0]]));
    of_lone * others.iter().map(|(_, selectivity)| selectivity.value).product()
}

/// `None` if there are too many conjuncts.
pub(super) fn maximum_entropy(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    selectivities: &[Estimate],
) -> Option<Selectivity> {
    let positions: Vec<usize> = (0..conjuncts.len()).collect();
    scan::maximum_entropy(&marginals(selectivities, &coded_matches(scan, conjuncts)), scan.table_rows, |mask| {
        let subset: Vec<Rc<Conjunct>> =
            members(&positions, mask).into_iter().map(|at| Rc::clone(&conjuncts[at])).collect();
        // For three conjuncts, Postgres would also differ from the product if an object covered just two.
        let is_covered = subset.len() == 2 || scan.rel.declares_statistics_on(&columns_of(scan, &subset));
        is_covered.then(|| Some(by_extended_statistics(scan, &subset, &members(selectivities, mask))?.value))?
    })
}

fn predict_ranges<'a>(
    scan: &Scan,
    sample: &FilteredSample,
    conjuncts: impl Iterator<Item = (&'a Conjunct, Selectivity)>,
    joint_hits: &dyn Fn(u32) -> u32,
) -> Option<Prediction> {
    /// The model knows columns by their numbers, which are never negative.
    const NO_COLUMN: i16 = -1;
    if !sample.may_have_models() {
        return None;
    }
    let on_column = |conjunct: &Conjunct, selectivity: f64| {
        let (variable, cells) = conjunct.as_cells().filter(|_| conjunct.pattern.is_none())?;
        let id = scan.predicate.logic.variables[variable].expr.as_column()?.number;
        let (low, high) = sample.extent(conjunct)?;
        // A single range is exactly as wide as its selectivity.
        let high = if cells.runs().len() == 1 { low + selectivity } else { high.max(low + selectivity) };
        Some(ColumnFilter { id, low, high: high.min(1.0), selectivity })
    };
    let elsewhere = |selectivity| ColumnFilter { id: NO_COLUMN, low: 0.0, high: 1.0, selectivity };
    let filter =
        |(conjunct, it): (&Conjunct, Selectivity)| on_column(conjunct, it.get()).unwrap_or(elsewhere(it.get()));
    let filters: Vec<ColumnFilter> = conjuncts.map(filter).collect();
    let mut asked: Vec<AskedRange> =
        filters.iter().filter(|it| it.id != NO_COLUMN).copied().map(AskedRange::new).collect();
    asked.sort_unstable();
    sample.range_model(Some(asked).filter(|asked| asked.len() > 1)?)?.predict(&filters, joint_hits)
}

/// Just one of the conjunct's clauses if that implies the others, which Postgres would count again.
fn essential_clauses(scan: &Scan, conjunct: &Conjunct) -> Vec<Clause> {
    let sufficient = conjunct.clauses.iter().find(|&&clause| scan.predicate.logic.formulas[clause] == conjunct.formula);
    sufficient
        .map_or(&conjunct.clauses[..], std::slice::from_ref)
        .iter()
        .map(|&clause| scan.predicate.clauses[clause])
        .collect()
}

fn coded_matches(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> Vec<Option<Rc<Matches>>> {
    conjuncts.iter().map(|conjunct| scan.sample.as_ref().ok()?.matches(conjunct)).collect()
}

fn columns_of(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> Vec<Column> {
    let clauses = conjuncts.iter().flat_map(|conjunct| &conjunct.clauses);
    clauses.filter_map(|&clause| scan.predicate.clauses[clause].expr.columns()).flatten().collect()
}

fn marginals<'a>(selectivities: &[Estimate], matches: &'a [Option<Rc<Matches>>]) -> Vec<Marginal<'a>> {
    let marginal = |(selectivity, matches): (&Estimate, &'a Option<Rc<Matches>>)| Marginal {
        selectivity: selectivity.value,
        passing: matches.as_ref().map(|it| &it.passing),
    };
    selectivities.iter().zip(matches).map(marginal).collect()
}
