//! Takes a table's own sample, and fits its columns into the summary's footprint.

use super::build::{Build, SEED};
use super::change::written_rows;
use super::collector::{CollectedColumn, Collector, row_numbers};
use super::draw::{Draw, DrawSize};
use super::keys::{KeyColumn, KeyedRows};
use super::user_mappings;
use crate::error::Error;
use crate::pg::ColumnNumber;
use crate::pg::access::{TableKind, catalog};
use crate::pg::server::process;
use rowcast_core::change::Positions;
use rowcast_core::sample::Column;
use rowcast_core::summary::{
    Candidate, ColumnEntry, Demand, Draft, DraftRows, Footprint, Header, Origin, Part, Upkeep, Use,
};

/// Returns a draft without models and links, and the keys that links start from.
pub fn take_sample(build: &Build) -> Result<(Draft, KeyedRows), Error> {
    let Build { table, source, scope, snapshot, pace, .. } = build;
    let mut random = fastrand::Rng::with_seed(SEED);
    let rows = scope.sample_rows.min(Collector::affordable_rows(source.columns.len()).max(1000));
    let size = DrawSize { rows, pages: scope.sample_pages, foreign_rows: scope.stock_rows };
    let mut mappings = user_mappings::in_use(source);
    let draw = Draw::new(source, size, *snapshot, &mut random, pace)?;
    // If a mapping was changed meanwhile, no role has both forms of it, and so none gets the sample.
    let now = user_mappings::in_use(source);
    if now != mappings {
        mappings.extend(now);
    }
    let (rows, numbers) = (draw.rows, row_numbers(draw.rows, &mut random));
    let mut collector = Collector::new(&source.columns, rows);
    draw.read(source, pace, |at, row, columns| collector.add(numbers[at] as usize, row, columns, pace))?;
    let mut header = Header { user_mappings: Some(mappings), ..empty_header(draw.table_rows, draw.table_pages) };
    let positions = draw.positions().filter(|_| table.kind() == TableKind::Heap);
    let positions = positions.map(|positions| Positions::new(positions, &numbers, rows).encode());
    drop(draw);
    // No vacuum can run while the build has its lock, so any that follows has a later WAL position than this.
    header.origin = positions.as_ref().map(|_| Origin {
        version: table.version(),
        horizon: snapshot.horizon(),
        wal_position: process::wal_position(),
        positions: 0,
    });

    let mut footprint = build.footprint(&header, rows);
    if build.wants_links() {
        footprint = footprint.without_links();
    }
    footprint.spend(positions.as_ref().map_or(0, Vec::len));
    let finish = |column: CollectedColumn| KeyColumn::new(column.source.clone(), column.finish(pace));
    let mut columns: Vec<_> = collector.columns.into_iter().map(finish).collect();
    let (parts, abridged) = fit_columns(build, &columns, footprint);
    header.upkeep = Some(Upkeep { abridged, written_rows: written_rows(table), ..Upkeep::default() });

    columns.retain(|column| build.is_link_key(column.source.column.number));
    let own = DraftRows { table: table.oid().to_u32(), count: rows, columns: parts, links: Vec::new() };
    let draft = Draft { header, rows: own, positions, range_model: None, string_models: Vec::new() };
    Ok((draft, KeyedRows { table: table.oid(), rows, columns }))
}

/// Returns the parts, and the columns that have only the first rows.
fn fit_columns(
    build: &Build,
    columns: &[KeyColumn],
    footprint: Footprint,
) -> (Vec<(ColumnEntry, Vec<u8>)>, Vec<ColumnNumber>) {
    let (mut encoded, mut candidates) = (Vec::new(), Vec::new());
    for column in columns {
        build.pace.step();
        let (entry, values) = (column.source.entry(0), column.data.encode());
        let is_key = build.is_link_key(entry.number);
        let hashes = is_key.then(|| column.hashed_part(values.len())).flatten();
        let is_used = build.usage.has(&Use::Column(entry.number))
            || catalog::has_raised_statistics_target(build.table.oid(), entry.number);
        let is_joined = build.usage.has(&Use::Column(entry.of_hashes().number));
        let candidate = |is_for_joins, bytes: &[u8]| {
            let demand = if is_for_joins { Demand::JoinKey } else { Demand::Unused };
            Candidate {
                demand: if is_used || is_for_joins && is_joined { Demand::Used } else { demand },
                bytes: bytes.len(),
                rows: column.data.rows(),
                depth: 0,
            }
        };
        candidates.push(candidate(is_key && hashes.is_none(), &values));
        candidates.extend(hashes.as_ref().map(|(_, bytes)| candidate(true, bytes)));
        encoded.push(((entry, values), hashes));
    }

    let mut granted = footprint.share_out(&candidates).into_iter();
    let (mut parts, mut abridged, mut hashed) = (Vec::new(), Vec::new(), Vec::new());
    for (column, ((entry, mut values), hashes)) in columns.iter().zip(encoded) {
        let for_values = granted.next().unwrap_or(0);
        let hashes = hashes.filter(|(_, bytes)| granted.next() >= Some(bytes.len()));
        if values.len() > for_values {
            build.pace.step();
            values = abridge(&column.data, values.len(), for_values).encode();
            abridged.push(entry.number);
            hashed.extend(hashes);
        }
        parts.push((entry, values));
    }
    ([parts, hashed].concat(), abridged)
}

pub fn empty_header(table_rows: f64, table_pages: u32) -> Header {
    Header {
        built_at: process::now(),
        next_transaction: process::next_transaction(),
        table_rows,
        table_pages,
        row_sets: Vec::new(),
        edges_considered: Vec::new(),
        range_model: None,
        string_models: Vec::new(),
        bytes: 0,
        origin: None,
        user_mappings: Some(Vec::new()),
        upkeep: None,
    }
}

/// The first rows of a column whose encoding has these `bytes`, as many as take at most `max_bytes`.
pub fn abridge(column: &Column, mut bytes: usize, max_bytes: usize) -> Column {
    let mut rows = column.rows();
    loop {
        // Fewer rows share fewer values and prefixes, so each takes a little more.
        rows = (0.95 * rows as f64 * max_bytes as f64 / bytes as f64) as usize;
        let abridged = column.first_rows(rows);
        bytes = abridged.encode().len();
        if bytes <= max_bytes || rows == 0 {
            return abridged;
        }
    }
}
