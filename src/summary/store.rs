//! The one way to stored summaries, whether they lie in the storage relation or in this connection's memory.

use super::reader::Summary;
use super::temporary;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::access::{Stamp, Storage, StoredPart, Table, catalog};
use rowcast_core::change::{NewRows, Watch};
use rowcast_core::summary::{FormatError, Header, Part, PartNumber};

/// The first of two. They lie far beyond the parts of a build, so an export, which ends at the first gap, leaves them out.
const NEW_ROWS_PART: PartNumber = 1 << 30;

pub struct Store(Storage);

impl Store {
    /// Never waits. `None` in a database without the extension, and while it is being dropped.
    pub fn open() -> Option<Self> {
        Storage::open().map(Self)
    }

    /// `None` unless the part is there, whole and from one write.
    pub fn read(&self, table: Oid, part: PartNumber) -> Option<(Stamp, Vec<u8>)> {
        temporary::read(table, part).or_else(|| self.0.read(table, part).map(|(stamp, part)| (stamp, part.bytes)))
    }

    /// `None` if there is no summary of the table as it now is.
    pub fn header(&self, table: &Table) -> Option<(Stamp, Result<Header, FormatError>)> {
        let (stamp, bytes) = self.read(table.oid(), 0).filter(|(stamp, _)| stamp.version == table.version())?;
        Some((stamp, Header::decode(&bytes)))
    }

    /// Each table that has a summary, or had one when it was dropped by a connection without rowcast.
    pub fn tables(&self) -> Vec<Oid> {
        let mut tables = [self.0.tables(), temporary::tables()].concat();
        tables.sort_by_key(|oid| oid.to_u32());
        tables.dedup();
        tables
    }

    /// Takes the locks that writing to the storage relation needs, without waiting.
    pub fn prepare_to_write(&self) -> Result<(), Error> {
        if self.0.prepare_to_write() { Ok(()) } else { Err(Error::StorageBusy) }
    }

    /// Replaces the summary of `table`, on which the caller holds ANALYZE's lock. Parts that are stored already stay in place.
    pub fn write(&self, table: &Table, parts: Vec<StoredPart>) -> Result<(), Error> {
        if table.is_temporary() {
            temporary::write(table, parts);
        } else {
            let is_stored = |&(number, part): &(PartNumber, &StoredPart)| {
                let stored = self.0.read(table.oid(), number).filter(|stored| stored.0.version == table.version());
                number > 0 && stored.is_some_and(|stored| stored.1 == *part)
            };
            let new = parts.first().and_then(|part| Header::decode(&part.bytes).ok()).filter(|it| it.upkeep.is_some());
            // In the older formats, all parts must have the header's stamp.
            let (kept, written): (Vec<_>, Vec<_>) =
                (0..).zip(&parts).partition(|part| new.is_some() && is_stored(part));
            let old = self.header(table).and_then(|(_, header)| header.ok());
            let keeps_sample = old.zip(new).is_some_and(|(old, new)| old.built_at == new.built_at);
            let is_kept = |number| {
                kept.binary_search_by_key(&number, |part| part.0).is_ok() || keeps_sample && number >= NEW_ROWS_PART
            };
            self.write_stored(table, &written, &is_kept)?;
        }
        announce(table.oid());
        Ok(())
    }

    /// What tells whether the worker's sample of the rows that are newer than `summary` is current.
    pub fn watch_of_new_rows(&self, summary: &Summary) -> Option<Watch> {
        self.read_beside(summary, NEW_ROWS_PART)
    }

    /// The stored sample of new rows, which may have been replaced in between.
    pub fn new_rows(&self, summary: &Summary) -> Option<NewRows> {
        self.read_beside(summary, NEW_ROWS_PART + 1).filter(|rows: &NewRows| rows.build == summary.sample_id())
    }

    /// Connections look for it when their own is out of date, so none is told, and no cached plan is dropped.
    pub fn write_new_rows(&self, table: &Table, rows: &NewRows) -> Result<(), Error> {
        let parts = [rows.watch.encode(), rows.encode()].map(|bytes| StoredPart { source: table.oid(), bytes });
        self.write_stored(table, &(NEW_ROWS_PART..).zip(&parts).collect::<Vec<_>>(), &|part| part < NEW_ROWS_PART)
    }

    /// Removes the summary of `table`, and the rows of it that other summaries hold. Says whether it had a summary.
    pub fn remove(&self, table: Oid) -> bool {
        let had_summary = temporary::remove_summary(table) | self.0.remove_summary(table);
        temporary::remove_copies(table);
        if self.0.remove_copies(table) || had_summary {
            announce(table);
        }
        had_summary
    }

    fn read_beside<T: Part>(&self, summary: &Summary, part: PartNumber) -> Option<T> {
        let (_, part) = self.0.read(summary.table, part).filter(|(stamp, _)| stamp.version == summary.stamp.version)?;
        T::decode(&part.bytes).ok()
    }

    fn write_stored(
        &self,
        table: &Table,
        parts: &[(PartNumber, &StoredPart)],
        kept: &dyn Fn(PartNumber) -> bool,
    ) -> Result<(), Error> {
        self.prepare_to_write()?;
        if self.0.write(table, parts, kept) { Ok(()) } else { Err(Error::StorageDamaged) }
    }
}

/// Makes this connection at once, and all others after the commit, drop their cached summary and plans of the table.
fn announce(table: Oid) {
    catalog::invalidate(table);
    catalog::show_own_changes();
}
