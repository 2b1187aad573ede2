//! The one way to stored summaries, whether they lie in the storage relation or in this connection's memory.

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

    /// `None` unless the part is there, whole and from one build.
    pub fn read(&self, table: Oid, part: PartNumber) -> Option<(Stamp, Vec<u8>)> {
        temporary::read(table, part).or_else(|| self.0.read(table, part))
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

    /// Replaces the summary of `table`, on which the caller holds ANALYZE's lock.
    pub fn write(&self, table: &Table, parts: Vec<StoredPart>) -> Result<(), Error> {
        if table.is_temporary() {
            temporary::write(table, parts);
        } else {
            self.write_stored(table, 0, &parts)?;
        }
        announce(table.oid());
        Ok(())
    }

    /// What tells whether the worker's sample of the rows that are newer than the summary with this stamp is current.
    pub fn watch_of_new_rows(&self, table: Oid, summary: Stamp) -> Option<Watch> {
        let (_, bytes) = self.0.read(table, NEW_ROWS_PART).filter(|(stamp, _)| stamp.version == summary.version)?;
        Watch::decode(&bytes).ok()
    }

    /// The stored sample of new rows, which may have been replaced in between.
    pub fn new_rows(&self, table: Oid, summary: Stamp) -> Option<NewRows> {
        let (_, bytes) = self.0.read(table, NEW_ROWS_PART + 1).filter(|(stamp, _)| stamp.version == summary.version)?;
        NewRows::decode(&bytes).ok().filter(|rows| rows.build == summary.build)
    }

    /// Connections look for it when their own is out of date, so none is told, and no cached plan is dropped.
    pub fn write_new_rows(&self, table: &Table, rows: &NewRows) -> Result<(), Error> {
        let parts = [rows.watch.encode(), rows.encode()].map(|bytes| StoredPart { source: table.oid(), bytes });
        self.write_stored(table, NEW_ROWS_PART, &parts)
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

    fn write_stored(&self, table: &Table, first: PartNumber, parts: &[StoredPart]) -> Result<(), Error> {
        self.prepare_to_write()?;
        if self.0.write(table, first, parts) { Ok(()) } else { Err(Error::StorageDamaged) }
    }
}

/// Makes this connection at once, and all others after the commit, drop their cached summary and plans of the table.
fn announce(table: Oid) {
    catalog::invalidate(table);
    catalog::show_own_changes();
}
