//! Builds one table's summary.

use super::collector::{Collector, row_numbers};
use super::draw::{Draw, DrawSize};
use super::edges::{Edge, Edges};
use super::links::{self, BuiltSet};
use super::pace::Pace;
use super::scope::{Scope, When};
use super::source::Source;
use super::{models, user_mappings};
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Snapshot, StoredPart, Table, TableKind};
use crate::pg::server::process;
use crate::pg::server::progress::{self, Phase};
use crate::settings;
use rowcast_core::change::Positions;
use rowcast_core::summary::{Header, Origin, Part, PartNumber, RowSet};

/// Fixed, so that the same data gives the same plans.
pub const SEED: u64 = 0x726f_7763_6173;

/// A summary in the making.
pub struct Draft {
    pub header: Header,
    /// Part 0 is left empty for the header.
    parts: Vec<StoredPart>,
}

impl Draft {
    /// `source` is the table whose rows the part shows.
    pub fn add(&mut self, source: Oid, part: &impl Part) -> PartNumber {
        let bytes = part.encode();
        self.header.bytes += bytes.len() as u64;
        self.parts.push(StoredPart { source, bytes });
        self.parts.len() as PartNumber - 1
    }

    /// Stores the first `rows` that `collector` holds as a new row set.
    pub fn add_rows(&mut self, table: Oid, collector: &Collector, rows: usize, pace: &Pace) -> BuiltSet {
        let (mut entries, mut columns) = (Vec::new(), Vec::new());
        for column in &collector.columns {
            let data = column.finish(rows, pace);
            entries.push(column.entry(self.add(table, &data)));
            columns.push((column.source.clone(), data));
        }
        self.header.row_sets.push(RowSet { rows: rows as u32, columns: entries, links: Vec::new() });
        BuiltSet { table, position: self.header.row_sets.len() - 1, rows, columns }
    }

    pub fn into_parts(mut self) -> Vec<StoredPart> {
        self.parts[0].bytes = self.header.encode();
        self.parts
    }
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
    }
}

/// `None` if the table is excluded from sampling. It writes nothing, and may be abandoned by `pace`.
pub fn build(
    table: &Table,
    scope: &Scope,
    edges: &Edges,
    snapshot: Snapshot,
    pace: &Pace,
) -> Result<Option<Draft>, Error> {
    progress::enter(Phase::Sampling);
    let Some(source) = Source::open(table, |column| scope.includes(column))? else { return Ok(None) };
    let mut random = fastrand::Rng::with_seed(SEED);
    // Each value takes four bytes while the sample is coded, and that may use half the memory.
    let affordable = |columns: usize| process::maintenance_memory_bytes() / 8 / columns.max(1);
    let max_stored = scope.sample_rows.min(affordable(source.columns.len()).max(1000));
    let trained = if scope.models_and_links == When::Now { models::training_columns(&source) } else { Vec::new() };
    let max_drawn =
        if trained.is_empty() { 0 } else { affordable(trained.len()).min(models::TRAINING_FACTOR * max_stored) };

    let size = DrawSize { rows: max_drawn.max(max_stored), pages: scope.sample_pages, foreign_rows: scope.stock_rows };
    let mut mappings = user_mappings::in_use(&source);
    let draw = Draw::new(&source, size, snapshot, &mut random, pace)?;
    // If a mapping was changed meanwhile, no role has both forms of it, and so none gets the sample.
    let now = user_mappings::in_use(&source);
    if now != mappings {
        mappings.extend(now);
    }
    let (drawn, stored) = (draw.rows, draw.rows.min(max_stored));
    let numbers = row_numbers(drawn, stored, &mut random);
    let mut collector =
        Collector::new(&source.columns, |column| if trained.contains(&column.column.number) { drawn } else { stored });
    draw.read(&source, pace, |at, row, columns| collector.add(numbers[at] as usize, row, columns, pace))?;
    let header = Header { user_mappings: Some(mappings), ..empty_header(draw.table_rows, draw.table_pages) };
    let is_heap = table.kind() == TableKind::Heap;
    let positions = draw.positions().filter(|_| is_heap).map(|positions| Positions::new(positions, &numbers, stored));
    drop(draw);

    let mut draft = Draft { header, parts: vec![StoredPart { source: table.oid(), bytes: Vec::new() }] };
    let own_rows = draft.add_rows(table.oid(), &collector, stored, pace);
    // No vacuum can run while the build has its lock, so any that follows has a later WAL position than this.
    draft.header.origin = positions.map(|positions| Origin {
        version: table.version(),
        horizon: snapshot.horizon(),
        wal_position: process::wal_position(),
        positions: draft.add(table.oid(), &positions),
    });
    progress::enter(Phase::Training);
    models::train(&mut draft, table.oid(), collector, drawn, stored, pace);
    let has_links = settings::ENABLE_JOINS.get();
    match scope.models_and_links {
        When::Now if has_links => {
            progress::enter(Phase::Linking);
            links::add_links(&mut draft, own_rows, edges, snapshot, pace);
            // Where the pace has given up the whole build, and not just one link, it ends here.
            pace.step();
        }
        When::Later
            if models::would_train(&source, draft.header.table_rows, stored)
                || has_links && !edges.from(table.oid()).is_empty() =>
        {
            draft.header.edges_considered = vec![Header::UNFINISHED];
        }
        // Otherwise the worker would take these joins for new, and build again in every round.
        When::Never if !table.is_temporary() => {
            draft.header.edges_considered = edges.from(table.oid()).iter().map(Edge::fingerprint).collect();
        }
        When::Now | When::Later | When::Never => {}
    }
    Ok(Some(draft))
}
