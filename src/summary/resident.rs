//! Small samples that are read from known positions of one heap, and used straight from this connection's memory.

use super::build::SEED;
use super::collector::{Collector, row_numbers};
use super::pace::Pace;
use super::reader::Summary;
use super::sampling::empty_header;
use super::shared::Sharing;
use super::source::Source;
use crate::pg::access::{RowPosition, Stamp, Table, TableSize};
use crate::pg::server::process;
use rowcast_core::change::Positions;
use rowcast_core::sample::Column;
use rowcast_core::summary::{ColumnEntry, RowSet};
use std::cell::Cell;
use std::rc::Rc;

pub(super) type Columns = Vec<(ColumnEntry, Column)>;

pub(super) struct Resident {
    /// The columns are kept by part number.
    pub columns: Vec<Rc<Column>>,
    pub positions: Rc<Positions>,
}

/// Reads the rows at these ascending positions, and puts them in random order. Call it inside a shield.
pub(super) fn collect(source: &Source, positions: &[RowPosition], pace: &Pace) -> Option<(Positions, Columns)> {
    let (member, rows) = (source.open_member(source.members.first()?).ok()?, positions.len());
    let numbers = row_numbers(rows, &mut fastrand::Rng::with_seed(SEED));
    let mut collector = Collector::new(&source.columns, rows);
    member.read(positions, pace, |at, row| collector.add(numbers[at] as usize, row, &member.numbers, pace)).ok()?;
    collector.columns.retain(|column| !column.is_omitted);
    let columns = (0..).zip(&collector.columns).map(|(part, column)| (column.source.entry(part), column.finish(pace)));
    Some((Positions::new(positions, &numbers, rows), columns.collect()))
}

impl Summary {
    /// `size` is that of the rows that the sample stands for.
    pub(super) fn resident(table: &Table, size: TableSize, positions: Positions, columns: Columns) -> Rc<Self> {
        thread_local!(static MADE: Cell<u64> = const { Cell::new(0) });
        let (entries, columns) = columns.into_iter().map(|(entry, data)| (entry, Rc::new(data))).unzip();
        let mut header = empty_header(size.rows, size.pages);
        header.row_sets.push(RowSet { rows: positions.rows() as u32, columns: entries, links: Vec::new() });
        // Several may be made within one tick of the clock.
        let build = process::unique_number().wrapping_add(MADE.replace(MADE.get() + 1));
        let mut summary = Self::new(table, Stamp { build, version: table.version() }, header);
        summary.resident = Some(Resident { columns, positions: Rc::new(positions) });
        summary.sharing = Sharing::Private;
        Rc::new(summary)
    }

    pub(super) fn resident_bytes(&self) -> usize {
        let bytes = |Resident { columns, positions }: &Resident| {
            positions.size_in_bytes() + columns.iter().map(|column| column.size_in_bytes()).sum::<usize>()
        };
        self.resident.as_ref().map_or(0, bytes)
    }
}
