//! Takes a table's own sample, and fits its columns into the summary's footprint.

use super::build::{Build, SEED};
use super::change::written_rows;
use super::collector::{Collector, row_numbers};
use super::draw::{Draw, DrawSize};
use super::links::KeyedRows;
use super::user_mappings;
use crate::error::Error;
use crate::pg::ColumnNumber;
use crate::pg::access::{TableKind, catalog};
use crate::pg::server::process;
use rowcast_core::change::Positions;
use rowcast_core::sample::Column;
use rowcast_core::summary::{Candidate, Demand, Draft, DraftRows, Header, Origin, Part, Upkeep, Use};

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

    let mut columns: Vec<_> = collector.columns.into_iter().map(|it| (it.source.clone(), it.finish(pace))).collect();
    let mut parts: Vec<_> = columns.iter().inspect(|_| pace.step()).map(|it| (it.0.entry(0), it.1.encode())).collect();
    let mut footprint = build.footprint(&header, rows);
    if build.wants_links() {
        footprint = footprint.without_links();
    }
    footprint.spend(positions.as_ref().map_or(0, Vec::len));
    let candidates = columns.iter().zip(&parts).map(|((_, data), (entry, bytes))| Candidate {
        demand: demand_for(build, entry.number),
        bytes: bytes.len(),
        rows: data.rows(),
        depth: 0,
    });
    let (granted, mut abridged) = (footprint.share_out(&candidates.collect::<Vec<_>>()), Vec::new());
    for (((entry, bytes), (_, data)), granted) in parts.iter_mut().zip(&columns).zip(granted) {
        if bytes.len() > granted {
            pace.step();
            *bytes = abridge(data, bytes.len(), granted).encode();
            abridged.push(entry.number);
        }
    }
    header.upkeep = Some(Upkeep { abridged, written_rows: written_rows(table), ..Upkeep::default() });

    columns.retain(|column| build.is_link_key(column.0.column.number));
    let own = DraftRows { table: table.oid().to_u32(), count: rows, columns: parts, links: Vec::new() };
    let draft = Draft { header, rows: own, positions, range_model: None, string_models: Vec::new() };
    Ok((draft, KeyedRows { table: table.oid(), rows, columns }))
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

fn demand_for(build: &Build, column: ColumnNumber) -> Demand {
    if build.usage.has(&Use::Column(column)) || catalog::has_raised_statistics_target(build.table.oid(), column) {
        Demand::Used
    } else if build.is_link_key(column) {
        Demand::JoinKey
    } else {
        Demand::Unused
    }
}
