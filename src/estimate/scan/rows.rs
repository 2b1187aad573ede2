//! Finds rows that pass a scan's filters today, for the operators above it. The evidence has the rows. This chooses among
//! its sources, and says how many rows they stand for.

use super::{Scan, combine, delta, dive};
use crate::estimate::context::Trace;
use crate::evidence::index::{Condition, EndpointRead, IndexAccess, IndexEndpoint, IndexScan};
use crate::evidence::lookup::{Candidates, Origin};
use crate::evidence::predicate::Conjunct;
use crate::evidence::subquery::Cells;
use crate::evidence::{RowSample, Strata, Want};
use crate::pg::ColumnNumber;
use crate::pg::access::RowPosition;
use crate::pg::nodes::Column;
use crate::pg::planning::Index;
use rowcast_core::scan::draws::{PICKED_ENTRIES, pays_for_delta_sample};
use rowcast_core::{Estimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// With this many rows that pass, an index could add little.
const ENOUGH_ROWS: f64 = 128.0;

/// The strata of new rows also have the columns in `more`. `None` without a sample that shows all rows that pass.
pub fn strata(scan: &Scan, more: &[ColumnNumber], want: Want) -> Option<Strata> {
    Strata::of(scan.sample.as_ref().ok().filter(|sample| !sample.is_clustered())?, more, want)
}

/// The key range that all filters together select in `index`.
pub fn index_access(scan: &Scan, index: Index) -> Option<IndexAccess> {
    IndexAccess::of(
        index,
        &Condition::of_conjuncts(&scan.predicate, &scan.predicate.all_conjuncts()),
        &[],
        scan.context.settings().max_dive_ranges,
    )
}

/// Reads the first rows of an `access` from [`index_access`] that pass all filters. [`IndexScan::read_endpoint`] has the details.
pub fn read_endpoint(
    scan: &Scan,
    access: IndexAccess,
    endpoint: IndexEndpoint,
    columns: &[Column],
    visit: impl FnMut(RowPosition, Option<Cells>) -> bool,
) -> Option<EndpointRead> {
    if !scan.context.settings().uses_dives || access.refused_ranges.is_some() && access.fixed_columns == 0 {
        return None;
    }
    let open = scan.predicate.all_conjuncts().into_iter().enumerate().filter(|(at, _)| !access.served.contains(*at));
    let open = Conjunct::clauses_of(&open.map(|(_, conjunct)| conjunct).collect::<Vec<_>>());
    let filters: Vec<_> = open.into_iter().map(|clause| scan.predicate.clauses[clause]).collect();
    IndexScan::new(scan.context.sources(), Rc::new(access), &[])?.read_endpoint(
        scan.context.budget(),
        endpoint,
        (&filters, columns),
        visit,
    )
}

/// What the sample and the statistics make of these clauses, which could not be run on heap rows.
pub fn unjudged_selectivity(scan: &Scan, clauses: &[usize]) -> Estimate {
    if clauses.is_empty() {
        return Estimate::proven(Selectivity::ALL);
    }
    scan.estimate_as_sampled(clauses).selectivity.widened(Uncertainty::INDEPENDENCE)
}

/// Rows for a join to look up. They come from the samples if those hold enough, and otherwise from an index.
/// Their `passing_rows` add up to about `rows`, which is the estimate for all of the scan's clauses.
pub fn candidates(scan: &Scan, rows: f64) -> Vec<Candidates> {
    let conjuncts = scan.predicate.all_conjuncts();
    let older = combine::by_sample(scan, &conjuncts, &Trace::off());
    let dives = dive::count_ranges(scan, &conjuncts, older, &Trace::off());
    let range = dive::narrowest(&dives);
    let from_index = range.map_or(0.0, |range| rows * (PICKED_ENTRIES as f64 / range.found.entries()).min(1.0));
    let pays = range.is_none_or(|range| pays_for_delta_sample(range.found.entries()));

    let sampled = (pays || scan.is_untouched()).then(|| sampled_candidates(scan, rows)).flatten();
    let yield_of = |part: &Candidates| part.positions.len() as f64 * (part.passing_rows / part.population).min(1.0);
    let from_samples = sampled.iter().flatten().filter(|part| !part.positions.is_empty()).map(yield_of).sum::<f64>();
    let picks = range.filter(|_| from_samples < from_index.min(ENOUGH_ROWS)).and_then(|range| dive::picks(scan, range));
    match picks {
        Some(picks) => vec![Candidates {
            origin: Origin::Index,
            positions: picks.tids.clone(),
            population: picks.entries,
            passing_rows: rows,
        }],
        None => sampled.unwrap_or_else(|| vec![candidates_from_anywhere(scan, rows)]),
    }
}

pub(super) fn weigh_strata(scan: &Scan, strata: Strata, required: &[Column]) -> Option<Vec<RowSample>> {
    let of_unjudged = scan.selectivity_beyond(&scan.predicate.others(&strata.unjudged));
    strata.into_row_samples(scan.sample.as_ref().ok()?, required, of_unjudged.value.get())
}

/// Stands in for a sample with any places in the table, if enough of them hold one of the `rows` that pass.
fn candidates_from_anywhere(scan: &Scan, rows: f64) -> Candidates {
    /// Some pages have more rows than the average one.
    const SPARE_SLOTS: f64 = 1.25;
    const MIN_FRACTION: f64 = 0.125;
    let pages = scan.rel.size().map_or(0, |size| size.pages);
    let slots = (SPARE_SLOTS * scan.table_rows / f64::from(pages.max(1))).ceil() as u16;
    let (population, mut random) =
        (f64::from(pages) * f64::from(slots), fastrand::Rng::with_seed(scan.rel.id().into()));
    let count = if pages > 0 && rows >= MIN_FRACTION * scan.table_rows {
        PICKED_ENTRIES.min(population as usize / 2)
    } else {
        0
    };
    let positions =
        (0..count).map(|_| RowPosition { page: random.u32(..pages), slot: random.u16(1..=slots) }).collect();
    Candidates { origin: Origin::Old, positions, population: population.max(rows), passing_rows: rows }
}

/// `None` if no sample stands for today's rows.
fn sampled_candidates(scan: &Scan, rows: f64) -> Option<Vec<Candidates>> {
    let (sample, conjuncts) = (scan.sample.as_ref().ok()?, scan.predicate.all_conjuncts());
    let stored = sample.known_hits(&sample.partition(&conjuncts).0);
    if scan.is_untouched() {
        let origin = if sample.is_dynamic() { Origin::New } else { Origin::Old };
        return Some(vec![Candidates::of_hits(origin, &sample.rows, &stored, rows)?]);
    }
    let changes = delta::changes(scan, &conjuncts)?;
    let scale = rows / changes.current.rows.value;
    let mut parts = vec![Candidates::of_hits(Origin::Old, &sample.rows, &stored, scale * changes.current.old_rows)?];
    for stratum in &changes.strata {
        let passing_rows = stratum.count.rows * stratum.count.tally.hits as f64 / stratum.count.tally.trials as f64;
        parts.push(Candidates::of_hits(Origin::New, &stratum.rows, &stratum.passing, scale * passing_rows)?);
    }
    Some(parts)
}
