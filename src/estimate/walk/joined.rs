//! Walks whose rows are filtered by a join or an `EXISTS`. Each row that they pass over costs a look-up as well.

use super::course::Course;
use super::demand::Demand;
use super::locate::{self, Matches};
use super::ruler::{Ruler, Sorted};
use super::{Grounds, Reach, index_of};
use crate::estimate::join::{Joins, Origins};
use crate::estimate::scan::{Head, HeadRead, Scan, Scans};
use crate::pg::planning::{Rel, RelId, Walk};
use rowcast_core::walk;

/// A join that keeps this share of a table's rows without a filter is taken to keep them everywhere.
const LEAST_KEPT_SHARE: f64 = 0.5;
/// Once this share of a table has changed, its old sample may miss the rows that come first.
const LEAST_CHANGED_SHARE: f64 = 0.02;

/// `rows` are those of the whole join.
pub(super) fn reach(scans: &Scans, joins: &Joins, walk: Walk, rows: f64) -> Option<Reach> {
    let (rel, Demand { wanted, stock_share, least_entries }) = (walk.rel, Demand::of_result(walk.rel.query, rows)?);
    let others: Vec<Rel> =
        rel.query.base_rels().into_iter().filter(|&other| other != rel && !other.is_optional()).collect();
    let keeps_most = rows >= LEAST_KEPT_SHARE * scans.rows(rel).value;
    let dropping: Vec<Rel> = others.into_iter().filter(|other| !keeps_most || !other.filters().is_empty()).collect();
    let scan = (!dropping.is_empty() && !rel.is_left_alone() && stock_share < 1.0).then(|| scans.scan(rel))??;
    let course = Some(Course::of(&scan, walk.route)).filter(|course| course.entries >= least_entries)?;

    let ids: Vec<RelId> = dropping.iter().map(|other| other.id()).collect();
    let located = joins.origins(rel, &ids).and_then(|origins| locate(&scan, &course, origins, wanted / rows));
    if located.is_some_and(|share| !walk::is_longer(share, stock_share)) {
        return None;
    }
    let (index, entries) = (index_of(walk.route), course.entries);
    let head = index.and_then(|(index, direction)| {
        read_head(
            joins,
            &scan,
            Head { index, direction, skips_nulls: false, most_entries: walk::head_entries(wanted) },
            &ids,
        )
    });
    let has_changed = || dropping.iter().chain([&rel]).any(|&rel| scans.changed_share(rel) >= LEAST_CHANGED_SHARE);
    let (share, grounds) =
        match (head.and_then(|read| Some((read, walk::entries_by_head(wanted, read.hits, read.entries)?))), located) {
            (Some((read, found)), _) => (found / entries, Grounds::Head(read)),
            (None, Some(share)) if head.is_some() || !has_changed() => (share, Grounds::Sample),
            (None, Some(share)) => (walk::hedged(stock_share, share), Grounds::Unknown),
            // Unless the head has been seen to lack them, the rows are too often right there for a plan that joins them all to pay.
            (None, None) => (
                walk::of_unknown_position(stock_share, entries, head.filter(|read| read.hits == 0).map(|_| rows)),
                Grounds::Unknown,
            ),
        };
    (share > stock_share).then_some(Reach { rel, index, wanted, entries, share, stock_share, grounds })
}

/// Looks the first rows of the walk up in the `dropping` relations.
fn read_head(joins: &Joins, scan: &Scan, head: Head, dropping: &[RelId]) -> Option<HeadRead> {
    let mut positions = Vec::new();
    let read = scan.read_head(head, |position, _| {
        positions.push(position);
        true
    })?;
    let share = if positions.is_empty() { 0.0 } else { joins.share_joining(scan.rel, &positions, dropping)? };
    Some(HeadRead { hits: (share * positions.len() as f64).round() as usize, ..read })
}

/// The share of the walk that gives this share of all results.
fn locate(scan: &Scan, course: &Course, Origins { rows, weighted }: Origins, wanted_share: f64) -> Option<f64> {
    let keys = course.keys.as_ref()?.iter().map(|key| key.column);
    let sample = scan.sample.as_ref().ok().filter(|_| scan.rel.may_read_visible(keys))?;
    let ruler = Ruler::new(scan, course, &[&sample.rows])?;
    let all: f64 = weighted.iter().map(|row| f64::from(row.weight)).sum();
    let matches = Matches { sorted: Sorted::of(&rows, course)?, rows: weighted, stored_by: None };
    locate::share_to_reach(course, &ruler, vec![matches], wanted_share * all)
}
