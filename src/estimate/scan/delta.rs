//! Brings what the stored sample says of some filters up to date. The core's `change` has the arithmetic.

use super::{Scan, ScanEstimate, ScanNote, combine, marginal};
use crate::estimate::context::Trace;
use crate::evidence::predicate::Conjunct;
use crate::evidence::{FilteredSample, SampledRows};
use crate::summary::DeltaSampler;
use rowcast_core::Selectivity;
use rowcast_core::change::{CurrentRows, NewCount, Survival};
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::Effort;
use std::rc::Rc;

/// What was seen of a table's changes, for the conjuncts that its sample can judge.
pub struct Changes {
    pub current: CurrentRows,
    pub survival: Survival,
    pub sampler: DeltaSampler,
    pub strata: Vec<CountedStratum>,
}

pub struct CountedStratum {
    pub count: NewCount,
    pub(super) rows: SampledRows,
    pub(super) passing: Bitmap,
}

/// The fraction of all the table's rows that has come or gone since its sample, or else its statistics.
pub(super) fn changed_fraction_of_table(scan: &Scan) -> f64 {
    let of_size = || scan.change().map_or(1.0, |change| (change.growth() - 1.0).abs().min(1.0));
    match &scan.sample {
        // Its rows cannot be joined to another sample's, so none of them is known to a join.
        Ok(sample) if sample.is_clustered() => 1.0,
        _ if scan.is_untouched() => 0.0,
        _ => changes(scan, &[]).map_or_else(of_size, |changes| changes.current.changed_fraction()),
    }
}

/// Whether a few sampled rows show that a good part of the table is gone. Its size does not, until a vacuum.
pub(super) fn has_lost_rows(scan: &Scan) -> bool {
    const MIN_LOST_FRACTION: f64 = 0.2;
    let Ok(sample) = &scan.sample else { return false };
    let survival = || sample.survival(scan.context.budget(), &Bitmap::filled(sample.rows.count(), true));
    sample.suspect_fraction().is_some_and(|suspect| suspect >= MIN_LOST_FRACTION)
        && survival().is_some_and(|survival| survival.fraction(scan.table_rows).value.get() <= 1.0 - MIN_LOST_FRACTION)
}

/// `older` is the estimate for `conjuncts` by the stored sample. `None` unless the table's changes can be seen.
pub(super) fn bring_up_to_date(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    older: ScanEstimate,
    trace: &Trace<ScanNote>,
) -> Option<ScanEstimate> {
    let changes = changes(scan, conjuncts)?;
    if changes.strata.is_empty() && !changes.survival.has_losses() && scan.change()?.has_same_size() {
        return Some(ScanEstimate { changed_fraction: Some(0.0), ..older });
    }
    trace.note(|| ScanNote::Changed(Rc::clone(&changes)));
    let mut selectivity =
        changes.current.rows.with_value(Selectivity::new(changes.current.rows.value / scan.table_rows));
    let unjudged: Vec<_> = conjuncts.iter().filter(|conjunct| !scan.can_judge(conjunct)).cloned().collect();
    if !unjudged.is_empty() {
        selectivity =
            combine::with_independent_rest(selectivity, combine::by_sample(scan, &unjudged, &Trace::off()).selectivity);
    }
    let new_hits: usize = changes.strata.iter().map(|stratum| stratum.count.tally.hits).sum();
    let hits = older.hits.map(|hits| hits + new_hits);
    Some(ScanEstimate {
        selectivity,
        hits,
        is_current: false,
        changed_fraction: Some(changes.current.changed_fraction()),
    })
}

pub(super) fn changes(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> Option<Rc<Changes>> {
    let sample = scan.sample.as_ref().ok().filter(|sample| sample.suspect_fraction().is_some())?;
    let judged = sample.partition(conjuncts).0;
    let clauses =
        Some(Conjunct::clauses_of(&judged)).filter(|clauses| conjuncts.is_empty() || sample.is_in_sight(clauses))?;
    scan.changes.get_or_make(clauses, || {
        let new_rows = sample.delta(&[])?;
        let count = |(rows, error): &(SampledRows, f64)| {
            let (tally, passing) = sample.tally_in(rows, &judged, Effort::UntilEnoughHits)?;
            let (independent_selectivity, most_hits_on_a_page) = match tally.is_decisive() {
                true => (Selectivity::new(0.0), 0),
                false => {
                    (independent_selectivity(scan, sample, rows, &judged), rows.positions()?.max_on_a_page(&passing))
                }
            };
            let count = NewCount {
                tally,
                independent_selectivity,
                most_hits_on_a_page,
                rows: rows.population(),
                error: *error,
            };
            Some(CountedStratum { count, rows: rows.clone(), passing })
        };
        let strata: Vec<CountedStratum> = new_rows.strata.iter().map(count).collect::<Option<_>>()?;
        let then = combine::by_sample(scan, &judged, &Trace::off()).selectivity;
        let survival = sample.survival(scan.context.budget(), &sample.known_hits(&judged))?;
        let counts: Vec<NewCount> = strata.iter().map(|stratum| stratum.count).collect();
        let current = CurrentRows::new(then, sample.change.then.rows, survival, &counts);
        Some(Rc::new(Changes { current, survival, sampler: new_rows.taken_by, strata }))
    })
}

/// The product of the conjuncts' selectivities among `rows`. One that none of them passes has its selectivity among the old rows.
fn independent_selectivity(
    scan: &Scan,
    sample: &FilteredSample,
    rows: &SampledRows,
    conjuncts: &[Rc<Conjunct>],
) -> Selectivity {
    let hits = |conjunct: &Rc<Conjunct>| sample.matches_in(conjunct, rows).map(|matches| matches.passing.count());
    let fraction = |hits: usize, rows: usize| Selectivity::new(hits as f64 / rows.max(1) as f64);
    if let Some(visible) = rows.visible().filter(|_| !conjuncts.is_empty()) {
        let among_visible: Selectivity =
            conjuncts.iter().filter_map(hits).map(|hits| fraction(hits, visible.count())).product();
        return among_visible * fraction(visible.count(), visible.rows());
    }
    let of_conjunct = |conjunct: &Rc<Conjunct>| match hits(conjunct) {
        None | Some(0) => marginal::best_known(scan, conjunct).value,
        Some(hits) => fraction(hits, rows.count()),
    };
    conjuncts.iter().map(of_conjunct).product()
}
