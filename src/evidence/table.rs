//! Reads single rows of a table as it is today, by their TIDs.

use crate::pg::access::{Heap, Row, RowPosition, Snapshot, Table};
use crate::pg::planning::Rel;
use crate::pg::server::shield;

pub struct TableReader<'a>(pub(super) Heap<'a>);

/// A row whose page is pinned. Its values are read through a [`super::Readable`].
#[derive(Clone, Copy)]
pub struct HeapRow<'a>(pub(super) &'a Row);

impl TableReader<'_> {
    /// Runs `work` in a shield. `None` if the relation is no heap, or if `work` raises an error.
    pub fn shielded<R>(rel: Rel, work: impl FnOnce(&TableReader) -> R) -> Option<R> {
        let table = Table::open_planned(rel.table()?)?;
        shield::in_scratch_memory(|| Some(work(&TableReader(Heap::new(&table)?)))).ok()?
    }

    /// Lends a reader for each of `rels` to `work`. The caller provides the shield.
    pub fn with_all<R>(rels: impl Iterator<Item = Rel>, work: impl FnOnce(&[TableReader]) -> R) -> Option<R> {
        let tables: Vec<Table> = rels.map(|rel| Table::open_planned(rel.table()?)).collect::<Option<_>>()?;
        let readers: Vec<_> = tables.iter().map(|table| Heap::new(table).map(TableReader)).collect::<Option<_>>()?;
        Some(work(&readers))
    }

    /// Whether an index entry that points here stands for a row that is committed, or this transaction's own.
    pub fn is_live(&self, entry: RowPosition) -> bool {
        self.0.is_live(entry)
    }

    /// Lends that row, if there is one. Call it only if [`can_read_rows`].
    pub fn read_live<R>(&self, entry: RowPosition, visit: impl FnOnce(HeapRow) -> R) -> Option<R> {
        self.0.read_live(entry, |row| visit(HeapRow(row)))
    }

    /// Lends the row version in exactly this slot if it is alive, and follows no HOT chain. Call it only if [`can_read_rows`].
    pub fn read_version<R>(&self, position: RowPosition, visit: impl FnOnce(HeapRow) -> R) -> Option<R> {
        self.0.read_version(position, |row| visit(HeapRow(row)))
    }
}

/// Without an active snapshot, a vacuum could remove a value that a row keeps in the TOAST table while it is read.
pub fn can_read_rows() -> bool {
    Snapshot::active().is_some()
}

/// The pages that the table's file has. The planner takes a table that was never vacuumed to have at least ten.
pub fn pages_in_file(rel: Rel) -> Option<u32> {
    Some(Heap::new(&Table::open_planned(rel.table()?)?)?.pages())
}
