//! Adds to a summary what its rows join with: each row's number of matches, or its one match.

use super::build::Draft;
use super::collector::{Collector, row_numbers};
use super::edges::{Edge, Edges};
use super::matches::{RowMatches, find_matches};
use super::pace::Pace;
use super::source::{Source, SourceColumn};
use crate::pg::Oid;
use crate::pg::access::{Lock, Snapshot, Table, TableSize, catalog};
use crate::pg::server::shield::{self, Failure};
use crate::settings;
use rowcast_core::sample::{Codes, Column};
use rowcast_core::summary::Link;
use std::collections::VecDeque;

/// Each costs one scan or a bounded number of index probes.
const MAX_LINKS: usize = 32;
/// No link is added to a summary that has reached this size.
const MAX_SUMMARY_BYTES: u64 = 24 << 20;
/// Referenced rows get links of their own, this many references away from the table.
const MAX_REFERENCES: usize = 2;

/// A row set that is in the draft, with its columns at hand.
pub struct BuiltSet {
    pub table: Oid,
    pub position: usize,
    pub rows: usize,
    pub columns: Vec<(SourceColumn, Column)>,
}

/// Runs as the table's owner, and links only to tables that this role may read whole.
pub fn add_links(draft: &mut Draft, own_rows: BuiltSet, edges: &Edges, snapshot: Snapshot, pace: &Pace) {
    let mut pending = VecDeque::from([(own_rows, 0, None)]);
    let mut links = 0;
    while let Some((set, references, way_back)) = pending.pop_front() {
        for edge in edges.from(set.table).into_iter().filter(|edge| Some(edge) != way_back.as_ref()) {
            let has_room = links < MAX_LINKS && draft.header.bytes < MAX_SUMMARY_BYTES;
            let may_reference = references < MAX_REFERENCES;
            let add = || has_room.then(|| add_link(draft, &set, &edge, may_reference, snapshot, pace))?;
            // A link that gave way to another connection does not count as considered, so the worker makes up for it.
            let added = match shield::attempt(add) {
                Ok(added) => added,
                // An error in the other table, such as a damaged page, would come again, and costs only this link.
                Err(Failure::Error { .. }) => None,
                Err(Failure::Abandoned | Failure::Unshielded) => continue,
            };
            if references == 0 {
                draft.header.edges_considered.push(edge.fingerprint());
            }
            if let Some(referenced) = added {
                links += 1;
                pending.extend(referenced.map(|rows| (rows, references + 1, Some(edge.reversed()))));
            }
        }
    }
}

/// `None` if the edge gets no link. Otherwise the referenced rows, if they were stored.
fn add_link(
    draft: &mut Draft,
    set: &BuiltSet,
    edge: &Edge,
    may_reference: bool,
    snapshot: Snapshot,
    pace: &Pace,
) -> Option<Option<BuiltSet>> {
    let table = Table::open(edge.to, Lock::TryRead).filter(|table| table.may_have_summary() && table.may_read())?;
    // The table's own sample will hold all its rows, which says more.
    let is_small =
        |TableSize { rows, pages }| rows <= settings::sample_rows() as f64 && pages == table.pages() && pages > 0;
    if set.rows == 0 || catalog::recorded_size(edge.to).is_some_and(is_small) {
        return None;
    }
    let source = Source::open(&table, |_| true).ok()??;
    let matches = find_matches(set, edge, &source, snapshot, pace)?;

    let is_to_itself = *edge == edge.reversed();
    let (codes, referenced) = if may_reference && !is_to_itself && matches.counts.iter().all(|&count| count <= 1) {
        let (targets, rows) = add_referenced_rows(draft, edge.to, &source, &matches, pace)?;
        (targets, Some(rows))
    } else {
        (matches.counts, None)
    };
    let link = Link {
        table: edge.to.to_u32(),
        table_version: table.version(),
        key: edge.key.clone(),
        part: draft.add(edge.to, &Codes::new(&codes)),
        referenced: referenced.as_ref().map(|rows| rows.position as u32),
    };
    draft.header.row_sets[set.position].links.push(link);
    Some(referenced)
}

/// Returns each row's match plus one, and the matches as a new row set.
fn add_referenced_rows(
    draft: &mut Draft,
    table: Oid,
    source: &Source,
    matches: &RowMatches,
    pace: &Pace,
) -> Option<(Vec<u32>, BuiltSet)> {
    let mut places: Vec<_> = matches.places.iter().flatten().copied().collect();
    places.sort_unstable();
    places.dedup();
    let numbers = row_numbers(places.len(), 0, &mut fastrand::Rng::with_seed(super::build::SEED));
    let mut collector = Collector::new(&source.columns, |_| places.len());
    let mut first = 0;
    for of_member in places.chunk_by(|a, b| a.0 == b.0) {
        let member = source.open_member(&source.members[of_member[0].0]).ok()?;
        let positions: Vec<_> = of_member.iter().map(|place| place.1).collect();
        member
            .read(&positions, pace, |at, row| collector.add(numbers[first + at] as usize, row, &member.numbers, pace))
            .ok()?;
        first += positions.len();
    }
    // A column that lost rows is of no use here, where any row may be asked for.
    collector.columns.retain(|column| column.rows == places.len());
    let target =
        |place: &Option<_>| place.and_then(|place| places.binary_search(&place).ok()).map_or(0, |at| numbers[at] + 1);
    Some((matches.places.iter().map(target).collect(), draft.add_rows(table, &collector, places.len(), pace)))
}
