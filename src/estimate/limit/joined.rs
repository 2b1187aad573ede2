//! Scans whose rows are filtered by a join or an `EXISTS`. Each row that they pass over costs a look-up as well.

use super::cdf::{SortKeyCdf, Sorted};
use super::locate::{self, Matches};
use super::row_goal::RowGoal;
use super::scan_range::ScanRange;
use super::{Grounds, ScanFraction, index_of};
use crate::estimate::join::{JoinSample, Joins, join_sample};
use crate::estimate::scan::{Scan, Scans};
use crate::evidence::index::EndpointRead;
use crate::pg::planning::{Direction, FastStartPath, Index, Rel, RelId};
use rowcast_core::limit;

/// A join that keeps this fraction of a table's rows without a filter is taken to keep them everywhere.
const MIN_KEPT_FRACTION: f64 = 0.5;
/// Once this fraction of a table has changed, its old sample may miss the rows that come first.
const MIN_CHANGED_FRACTION: f64 = 0.02;

/// `join` has all relations of the level.
pub(super) fn scanned(scans: &Scans, joins: &Joins, path: FastStartPath, join: Rel) -> Option<ScanFraction> {
    let rows = join.rows();
    let (rel, RowGoal { wanted, stock_fraction, min_entries }) = (path.rel, RowGoal::of_result(path.rel.query, rows)?);
    let mut others = rel.query.base_rels();
    others.retain(|&other| other != rel && !other.is_optional() && other.is_joined());
    let keeps_most = rows >= MIN_KEPT_FRACTION * scans.rows(rel).value;
    let dropping: Vec<Rel> = others.into_iter().filter(|other| !keeps_most || !other.filters().is_empty()).collect();
    let scan = (!dropping.is_empty() && !rel.is_left_alone() && stock_fraction < 1.0).then(|| scans.scan(rel))??;
    let scan_range = Some(ScanRange::of(&scan, path.route)).filter(|scan_range| scan_range.entries >= min_entries)?;

    let ids: Vec<RelId> = dropping.iter().map(|other| other.id()).collect();
    let located = join_sample::sample_of_rel(joins, rel, &ids)
        .and_then(|join_sample| locate(&scan, &scan_range, join_sample, wanted / rows));
    if located.is_some_and(|fraction| !limit::is_longer(fraction, stock_fraction)) {
        return None;
    }
    let (index, entries) = (index_of(path.route), scan_range.entries);
    // If even Postgres's figure makes another plan cheaper, the endpoint could change nothing that the budget would pay for.
    let budget = scans.context.budget();
    let is_contender = stock_fraction * path.total_cost() <= join.least_total_cost() || !budget.follows_stakes();

    let endpoint = index.filter(|_| is_contender).and_then(|ordered| {
        budget.release_withheld();
        read_endpoint(joins, &scan, ordered, limit::entries_to_confirm(wanted, stock_fraction * entries), &ids)
    });
    let has_changed = || dropping.iter().chain([&rel]).any(|&rel| scans.changed_fraction(rel) >= MIN_CHANGED_FRACTION);
    let found = endpoint.and_then(|read| Some((read, limit::entries_by_endpoint(wanted, read.hits, read.entries)?)));
    let (fraction, grounds) = match (found, located) {
        (Some((read, found)), _) => (found / entries, Grounds::IndexEndpoint(read)),
        (None, Some(fraction)) if endpoint.is_some() || !has_changed() => {
            let by_endpoint = endpoint.and_then(|read| limit::extrapolated(wanted, read.hits, read.entries));
            (
                by_endpoint.map_or(fraction, |found| limit::hedged(found / entries, fraction).min(fraction)),
                Grounds::Sample,
            )
        }
        (None, Some(fraction)) => (limit::hedged(stock_fraction, fraction), Grounds::Unknown),
        (None, None) => {
            let join = limit::UnlocatedJoin { wanted, rows, entries, total_cost: path.total_cost() };
            (join.fraction(endpoint.map(|read| (read.hits, read.entries))), Grounds::Unknown)
        }
    };
    (fraction > stock_fraction).then_some(ScanFraction {
        rel,
        index,
        wanted,
        entries,
        fraction,
        stock_fraction,
        grounds,
    })
}

/// Looks the first rows of the scan up in the `dropping` relations.
fn read_endpoint(
    joins: &Joins,
    scan: &Scan,
    ordered: (Index, Direction),
    max_entries: usize,
    dropping: &[RelId],
) -> Option<EndpointRead> {
    let mut positions = Vec::new();
    let read = super::read_first_entries(scan, ordered, max_entries, |position| {
        positions.push(position);
        true
    })?;
    let fraction =
        if positions.is_empty() { 0.0 } else { join_sample::fraction_joining(joins, scan.rel, &positions, dropping)? };
    Some(EndpointRead { hits: (fraction * positions.len() as f64).round() as usize, ..read })
}

/// The fraction of the scan that gives this fraction of all results.
fn locate(
    scan: &Scan,
    scan_range: &ScanRange,
    JoinSample { rows, weighted }: JoinSample,
    wanted_fraction: f64,
) -> Option<f64> {
    let sample = scan.sample.as_ref().ok()?;
    let cdf = SortKeyCdf::new(scan, scan_range, &[&sample.rows])?;
    let all: f64 = weighted.iter().map(|row| f64::from(row.weight)).sum();
    let matches = Matches { sorted: Sorted::of(&rows, scan_range)?, rows: weighted, stored_by: None };
    locate::fraction_to_reach(scan_range, &cdf, vec![matches], wanted_fraction * all)
}
