//! A table, or all partitions of one, as a single place to read rows from.
//!
//! Partitions are opened and locked one at a time, so that thousands of them cannot fill the lock table.

use super::pace::Pace;
use crate::error::Error;
use crate::pg::access::{BufferRing, Heap, Lock, Row, RowPosition, Table, TableColumn, TableKind, catalog};
use crate::pg::nodes::{Layout, Order};
use crate::pg::server::guard;
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::summary::{ColumnEntry, PartNumber, TableVersion};

#[derive(Clone)]
pub struct SourceColumn {
    pub column: TableColumn,
    pub layout: Layout,
    pub order: Option<Order>,
    /// Without this, the column is left out once one of its values would have to be fetched from the TOAST table.
    pub may_detoast: bool,
}

impl SourceColumn {
    pub fn entry(&self, part: PartNumber) -> ColumnEntry {
        let TableColumn { number, type_oid, collation, .. } = self.column;
        ColumnEntry { number, type_oid: type_oid.to_u32(), collation: collation.to_u32(), part }
    }
}

/// A table that holds rows, as it was when the source was opened.
pub struct Member {
    pub oid: Oid,
    pub owner: Oid,
    version: TableVersion,
    pub kind: TableKind,
    pub pages: u32,
}

pub struct OpenMember {
    pub table: Table,
    /// The member's own number for each of the source's columns.
    pub numbers: Vec<ColumnNumber>,
    ring: BufferRing,
}

pub struct Source<'a> {
    table: &'a Table,
    /// The columns that may be sampled.
    pub columns: Vec<SourceColumn>,
    pub members: Vec<Member>,
    ring: BufferRing,
}

impl<'a> Source<'a> {
    /// Has those of the `wanted` columns that may be sampled. `None` if the table, or a partition of it, is excluded.
    pub fn open(table: &'a Table, wanted: impl Fn(&TableColumn) -> bool) -> Result<Option<Self>, Error> {
        let (mut columns, mut members) = (table.columns(), Vec::new());
        columns.retain(wanted);
        for oid in table.partition_tree() {
            if catalog::is_excluded(oid, None) {
                return Ok(None);
            }
            let member = match open_in_tree(table, oid) {
                Ok(member) if member.kind() != TableKind::Partitioned => member,
                Err(error) if catalog::is_table(oid) => return Err(error),
                _ => continue,
            };
            columns.retain(|column| !catalog::is_excluded(oid, Some(column)));
            members.push(Member {
                oid,
                owner: member.owner(),
                version: member.version(),
                kind: member.kind(),
                pages: member.pages(),
            });
        }
        let describe = |column: TableColumn| SourceColumn {
            layout: Layout::of(column.type_oid),
            order: Order::of(column.type_oid, column.collation),
            may_detoast: true,
            column,
        };
        let columns = columns.into_iter().map(describe).filter(|column| column.layout.is_lasting()).collect();
        Ok(Some(Self { table, columns, members, ring: BufferRing::new() }))
    }

    /// Fails if the member is locked, or if it was dropped, rewritten or altered while it was not open.
    pub fn open_member(&self, member: &Member) -> Result<OpenMember, Error> {
        let table = open_in_tree(self.table, member.oid)?;
        let own = table.columns();
        let number_of = |SourceColumn { column: wanted, .. }: &SourceColumn| {
            let is_it = |own: &&TableColumn| own.name == wanted.name && own.type_oid == wanted.type_oid;
            own.iter().find(is_it).map(|own| own.number)
        };
        match self.columns.iter().map(number_of).collect() {
            Some(numbers) if table.version() == member.version => Ok(OpenMember { table, numbers, ring: self.ring }),
            _ => Err(Error::PartitionBusy(table.name())),
        }
    }
}

impl OpenMember {
    pub fn heap(&self) -> Result<Heap<'_>, Error> {
        Heap::new(&self.table).map(|heap| heap.through(self.ring)).ok_or(Error::NoSampling)
    }

    /// Lends each row with its place in `positions`, which are sorted, and visible to a snapshot that is still active.
    pub fn read(
        &self,
        positions: &[RowPosition],
        pace: &Pace,
        mut visit: impl FnMut(usize, &Row),
    ) -> Result<(), Error> {
        let (heap, mut first) = (self.heap()?, 0);
        for same_page in positions.chunk_by(|a, b| a.page == b.page).filter(|rows| rows[0].page < heap.pages()) {
            pace.step();
            let slots: Vec<u16> = same_page.iter().map(|position| position.slot).collect();
            guard::in_scratch_memory(|| heap.read(same_page[0].page, &slots, |at, row| visit(first + at, row)));
            first += same_page.len();
        }
        Ok(())
    }
}

/// Opens `root`, whose lock the caller holds, or one of its partitions.
fn open_in_tree(root: &Table, oid: Oid) -> Result<Table, Error> {
    let lock = if oid == root.oid() { Lock::Held } else { Lock::TryRead };
    Table::open(oid, lock).ok_or_else(|| Error::PartitionBusy(catalog::table_name(oid)))
}
