//! Adds to a summary what its rows join with: each row's number of matches, or its one match.

use super::build::{Build, SEED};
use super::change::{has_target_changed, lacks_linked};
use super::collector::{Collector, row_numbers};
use super::edges::Edge;
use super::keys::{KeyColumn, KeyedRows};
use super::matches::{Place, RowMatches, find_matches};
use super::source::Source;
use crate::pg::access::{Lock, Table, TableSize, catalog};
use crate::pg::server::shield::{self, Failure};
use crate::pg::{ColumnNumber, Oid};
use crate::settings;
use rowcast_core::sample::Codes;
use rowcast_core::summary::{Demand, Draft, DraftLink, DraftRows, MAX_REFERENCES, Part, Use, WIDE_BYTES_PER_ROW};

/// Each costs one scan or a bounded number of index probes.
const MAX_LINKS: usize = 32;

/// Keeps those of the draft's links that are current, and makes the others anew. It runs as the table's owner, and links only to
/// tables that this role may read whole.
pub fn update_links(build: &Build, draft: &mut Draft, keys: &KeyedRows) {
    let (header, table) = (&draft.header, build.table.oid());
    let linked_at = header.linked_at();
    // What a statement has missed may lie below any link.
    let are_all_due = lacks_linked(table, header, &build.usage, &build.workload.edges);
    let edge_of = |link: &DraftLink| Edge::new(table, link.table.into(), link.key.clone());
    let mut kept = std::mem::take(&mut draft.rows.links);
    kept.retain(|link| {
        let is_forbidden = |table: u32| Table::open(table.into(), Lock::TryRead).is_some_and(|table| !table.may_read());
        let is_aged =
            link.targets().into_iter().any(|target| has_target_changed(target, linked_at) || is_forbidden(target.0));
        !are_all_due && !is_aged && build.edges.contains(&edge_of(link))
    });
    let (current, due): (Vec<Edge>, _) =
        build.edges.iter().cloned().partition(|edge| kept.iter().any(|link| edge_of(link) == *edge));

    let mut linker = Linker { build, room: MAX_LINKS.saturating_sub(kept.iter().flat_map(DraftLink::targets).count()) };
    let (links, considered) = linker.links_of(keys, due, 0);
    draft.rows.links = kept.into_iter().chain(links).collect();
    draft.header.edges_considered = current.iter().chain(&considered).map(Edge::fingerprint).collect();
    let footprint = build.footprint(&draft.header, draft.rows.count);
    draft.fit_links(footprint, &|table, column, depth| demand_for(build, table.into(), column, depth));
}

/// Whether the table's own sample holds all its rows, which says more than a link to it could.
pub fn is_sampled_whole(table: Oid) -> bool {
    let has_size = |pages| Table::open(table, Lock::TryRead).is_some_and(|table| table.pages() == pages);
    let is_small = |TableSize { rows, pages }| rows <= settings::sample_rows() as f64 && pages > 0 && has_size(pages);
    catalog::recorded_size(table).is_some_and(is_small)
}

pub fn is_key_of(edges: &[Edge], column: ColumnNumber) -> bool {
    edges.iter().any(|edge| edge.key.iter().any(|part| part.0 == column))
}

fn demand_for(build: &Build, table: Oid, column: Option<ColumnNumber>, depth: u32) -> Demand {
    let used = column.map_or(Use::Link(table.to_u32()), |column| Use::LinkedColumn { table: table.to_u32(), column });
    if build.usage.has(&used) || column.is_some_and(|column| catalog::has_raised_statistics_target(table, column)) {
        Demand::Used
    } else if column.is_none() && depth == 0 {
        Demand::JoinKey
    } else {
        Demand::Unused
    }
}

struct Linker<'a> {
    build: &'a Build<'a>,
    /// How many more links may be made.
    room: usize,
}

impl Linker<'_> {
    /// Returns the links of `rows`, which lie `depth` references away from the table, and the edges that were considered.
    fn links_of(&mut self, rows: &KeyedRows, mut edges: Vec<Edge>, depth: u32) -> (Vec<DraftLink>, Vec<Edge>) {
        edges.sort_by_key(|edge| demand_for(self.build, edge.to, None, depth));
        let mut made = Vec::new();
        edges.retain(|edge| {
            let make = || (self.room > 0).then(|| self.link(rows, edge, depth))?;
            match shield::attempt(make) {
                Ok(Some(link)) => {
                    self.room -= 1;
                    made.push((link, edge.reversed()));
                    true
                }
                // An error in the other table, such as a damaged page, would come again, and costs only this link.
                Ok(None) | Err(Failure::Error { .. }) => true,
                // A link that gave way to another connection does not count as considered, so the worker makes up for it.
                Err(Failure::Abandoned | Failure::Unshielded) => false,
            }
        });
        let with_own_links = |((mut link, keys), way_back): ((DraftLink, Option<KeyedRows>), Edge)| {
            if let Some((referenced, keys)) = link.referenced.as_mut().zip(keys) {
                let mut onward = self.build.workload.edges.from(keys.table);
                onward.retain(|edge| *edge != way_back);
                referenced.links = self.links_of(&keys, onward, depth + 1).0;
            }
            link
        };
        (made.into_iter().map(with_own_links).collect(), edges)
    }

    /// `None` if the edge gets no link. Otherwise the link, with the keys of the referenced rows if it holds those.
    fn link(&self, rows: &KeyedRows, edge: &Edge, depth: u32) -> Option<(DraftLink, Option<KeyedRows>)> {
        let table = Table::open(edge.to, Lock::TryRead).filter(|table| table.may_have_summary() && table.may_read())?;
        if rows.rows == 0 || is_sampled_whole(edge.to) {
            return None;
        }
        let source = Source::open(&table, |_| true).ok()??;
        let matches = find_matches(rows, edge, &source, self.build.snapshot, self.build.pace)?;
        let may_reference = depth < MAX_REFERENCES && *edge != edge.reversed();
        let (codes, referenced) = if may_reference && matches.counts.iter().all(|&count| count <= 1) {
            let (targets, referenced, keys) = self.referenced_rows(edge.to, &source, &matches)?;
            (targets, Some((referenced, keys)))
        } else {
            (matches.counts, None)
        };
        let (codes, (referenced, keys)) = (Codes::new(&codes).encode(), referenced.unzip());
        let (table_version, key) = (table.version(), edge.key.clone());
        Some((DraftLink { table: edge.to.to_u32(), table_version, key, codes, referenced }, keys))
    }

    /// Returns each row's match plus one, and the matches.
    fn referenced_rows(
        &self,
        table: Oid,
        source: &Source,
        matches: &RowMatches,
    ) -> Option<(Vec<u32>, DraftRows, KeyedRows)> {
        let pace = self.build.pace;
        let mut places: Vec<_> = matches.places.iter().flatten().copied().collect();
        places.sort_unstable();
        places.dedup();
        let (rows, position) = (places.len(), |place: &Place| places.partition_point(|other| other < place));
        // An update moves a row. Numbered by what refers to them, the rows keep their order, and only changed columns are rewritten.
        let (mut unused, mut numbers) = (row_numbers(rows, &mut fastrand::Rng::with_seed(SEED)), vec![None; rows]);
        for place in matches.places.iter().flatten() {
            let number = &mut numbers[position(place)];
            *number = number.or_else(|| unused.pop());
        }
        let numbers: Vec<u32> = numbers.into_iter().flatten().collect();
        let (mut collector, mut first) = (Collector::new(&source.columns, rows), 0);
        for of_member in places.chunk_by(|a, b| a.0 == b.0) {
            let member = source.open_member(&source.members[of_member[0].0]).ok()?;
            let positions: Vec<_> = of_member.iter().map(|place| place.1).collect();
            let add = |at: usize, row: &_| collector.add(numbers[first + at] as usize, row, &member.numbers, pace);
            member.read(&positions, pace, add).ok()?;
            first += positions.len();
        }

        let (edges, mut parts, mut keys) = (self.build.workload.edges.from(table), Vec::new(), Vec::new());
        for column in collector.columns {
            let number = column.source.column.number;
            // Packing seldom saves more than half, so sorting such a column would be in vain.
            let is_too_wide = column.builder.value_bytes() > 2 * WIDE_BYTES_PER_ROW * rows;
            if is_too_wide
                && !is_key_of(&edges, number)
                && demand_for(self.build, table, Some(number), 0) != Demand::Used
            {
                continue;
            }
            // A column that lost rows is of no use here, where any row may be asked for.
            let Some(data) = Some(column.finish(pace)).filter(|data| data.rows() == rows) else { continue };
            let (entry, bytes) = (column.source.entry(0), data.encode());
            if is_key_of(&edges, number) {
                let key = KeyColumn::new(column.source, data);
                parts.extend(key.hashed_part(bytes.len()));
                keys.push(key);
            }
            parts.push((entry, bytes));
        }
        let target = |place: &Option<_>| place.map_or(0, |place| numbers[position(&place)] + 1);
        let referenced = DraftRows { table: table.to_u32(), count: rows, columns: parts, links: Vec::new() };
        Some((matches.places.iter().map(target).collect(), referenced, KeyedRows { table, rows, columns: keys }))
    }
}
