//! The relation that holds the summaries.
//!
//! It is a materialised view that is marked as having no data. So it is logged, vacuumed and sent to replicas like a
//! table, yet no SQL can read or write it, and no publication includes it.

use super::activity::RowCounts;
use super::{Lock, Snapshot, Table, catalog, catalog_scan, waiters};
use crate::pg::nodes::{Value, text};
use crate::pg::server::{message, process, shield};
use crate::pg::{Oid, missing};
use pgrx::pg_sys::{self, Datum, HeapTuple, ScanKeyData};
use rowcast_core::summary::{PartNumber, TableVersion};
use std::cell::Cell;
use std::ffi::CStr;

/// Small enough for one page, so that no TOAST table, which `pg_read_all_data` could read, ever holds one.
const CHUNK_BYTES: usize = pg_sys::BLCKSZ as usize - 192;

mod column {
    pub const TABLE: usize = 0;
    pub const PART: usize = 1;
    pub const CHUNK: usize = 2;
    pub const CHUNKS: usize = 3;
    pub const SOURCE: usize = 4;
    pub const BUILD: usize = 5;
    pub const FILE: usize = 6;
    pub const ROW_TYPE: usize = 7;
    pub const DATA: usize = 8;
    pub const COUNT: usize = 9;
}

/// Which build wrote a part, and of which version of the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub build: u64,
    pub version: TableVersion,
}

impl Stamp {
    /// The stamp for a build of the table as it now is.
    pub fn new(table: &Table) -> Self {
        Self { build: process::unique_number(), version: table.version() }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct StoredPart {
    /// The table whose rows the part shows.
    pub source: Oid,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Location {
    relation: Oid,
    by_table: Oid,
    by_source: Oid,
}

thread_local!(static LOCATION: Cell<Option<Location>> = const { Cell::new(None) });

pub struct Storage {
    table: Table,
    location: Location,
}

impl Storage {
    /// Whether the extension is created in this database.
    pub fn exists() -> bool {
        location().is_some()
    }

    pub fn is(relation: Oid) -> bool {
        location().is_some_and(|location| location.relation == relation)
    }

    /// What the statistics system has counted of its chunks.
    pub fn counts() -> Option<RowCounts> {
        location().map(|location| RowCounts::of(location.relation))
    }

    /// Its chunks at the last VACUUM or ANALYZE.
    pub fn recorded_chunks() -> u64 {
        location().and_then(|location| catalog::recorded_size(location.relation)).map_or(0, |size| size.rows as u64)
    }

    /// Call when a relation changes, with `None` if all may have. Says whether the storage is among them.
    pub fn note_change(relation: Option<Oid>) -> bool {
        let is_affected = relation.is_none() || LOCATION.get().is_some_and(|known| Some(known.relation) == relation);
        if is_affected {
            LOCATION.set(None);
        }
        is_affected
    }

    /// Never waits: `None` also while the extension is being dropped, and in parallel work, which a damaged page of it would
    /// fail.
    pub fn open() -> Option<Self> {
        if process::is_in_parallel_mode() {
            return None;
        }
        let table = Table::open(location()?.relation, Lock::TryRead)?;
        // Taking the lock may have brought news of a change.
        let location = location().filter(|location| location.relation == table.oid())?;
        (table.columns().len() == column::COUNT).then_some(Self { table, location })
    }

    /// Takes the locks that [`Self::write`] needs, until the transaction ends. False if that would mean waiting.
    pub fn prepare_to_write(&self) -> bool {
        // SAFETY: any OID may be locked, and the relation is open.
        unsafe {
            let lock_index = |index| pg_sys::ConditionalLockRelationOid(index, pg_sys::RowExclusiveLock as _);
            if !self.lock_for_writing() || !self.table.indexes().into_iter().all(lock_index) {
                return false;
            }
            // A connection without the library has refreshed it, which empties it and makes it readable. Who has it open
            // would go on reading.
            if self.table.class().relispopulated {
                if !pg_sys::ConditionalLockRelation(self.table.raw(), pg_sys::AccessExclusiveLock as _) {
                    return false;
                }
                missing::SetMatViewPopulatedState(self.table.raw(), false);
            }
        }
        true
    }

    /// Makes [`Self::wait_for_writers`] of `source` wait for this transaction, which stores or removes rows of it. False
    /// if another transaction has called that already.
    pub fn join_writers(source: Oid) -> bool {
        // SAFETY: any tag may be locked.
        let result = unsafe { pg_sys::LockAcquire(&writers_lock(source), pg_sys::RowExclusiveLock as _, false, true) };
        result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }

    /// Waits until no other transaction has changed the copies of this table's rows, and keeps them from storing any
    /// until this one ends.
    pub fn wait_for_writers(source: Oid) {
        // SAFETY: any tag may be locked.
        unsafe { pg_sys::LockAcquire(&writers_lock(source), pg_sys::ShareRowExclusiveLock as _, false, false) };
    }

    /// `None` unless the part is there, whole and from one build.
    pub fn read(&self, table: Oid, part: PartNumber) -> Option<(Stamp, StoredPart)> {
        let (mut stamp, mut source, mut bytes, mut found, mut expected) = (None, table, Vec::new(), 0, 0);
        self.scan(self.location.by_table, &[key(column::TABLE, table.to_u32()), key(column::PART, part)], |_, row| {
            let number = |column: usize| row[column].value() as u32;
            let version = TableVersion { file: number(column::FILE), row_type: number(column::ROW_TYPE) };
            let own = Stamp { build: row[column::BUILD].value() as u64, version };
            if *stamp.get_or_insert(own) == own && number(column::CHUNK) == found {
                (found, expected, source) = (found + 1, number(column::CHUNKS), number(column::SOURCE).into());
                bytes.reserve((expected.min(1 << 16) as usize * CHUNK_BYTES).saturating_sub(bytes.len()));
                bytes.extend(
                    Value { datum: row[column::DATA], type_oid: pg_sys::TEXTOID }.as_text().unwrap_or_default(),
                );
            }
        })?;
        stamp.filter(|_| found == expected).map(|stamp| (stamp, StoredPart { source, bytes }))
    }

    /// Each table that has a summary, or had one when it was dropped by a connection without rowcast.
    pub fn tables(&self) -> Vec<Oid> {
        let mut tables = Vec::new();
        self.scan(self.location.by_table, &[key(column::PART, 0)], |_, row| {
            tables.push((row[column::TABLE].value() as u32).into())
        });
        tables.dedup();
        tables
    }

    /// Adds these numbered `parts` to the summary of `table`, on which the caller holds ANALYZE's lock, and removes those that it
    /// has unless they are to be `kept`. Call [`Self::prepare_to_write`] before. False if it has found the storage damaged, and
    /// so has written nothing.
    #[must_use]
    pub fn write(&self, table: &Table, parts: &[(PartNumber, &StoredPart)], kept: &dyn Fn(PartNumber) -> bool) -> bool {
        if self.delete(self.location.by_table, column::TABLE, table.oid(), kept).is_none() {
            return false;
        }
        // SAFETY: the values follow the relation's columns, and its indexes are plain ones.
        Snapshot::with_any(|| unsafe {
            let (mut row, stamp) = ([Datum::null(); column::COUNT], Stamp::new(table));
            row[column::TABLE] = table.oid().into();
            row[column::BUILD] = stamp.build.into();
            row[column::FILE] = stamp.version.file.into();
            row[column::ROW_TYPE] = stamp.version.row_type.into();
            let indexes = pg_sys::CatalogOpenIndexes(self.table.raw());
            let mut varlena = Vec::new();
            for &(number, part) in parts {
                for (chunk, bytes) in part.bytes.chunks(CHUNK_BYTES).enumerate() {
                    varlena.clear();
                    text::write_varlena(bytes, &mut varlena);
                    row[column::PART] = number.into();
                    row[column::CHUNK] = chunk.into();
                    row[column::CHUNKS] = part.bytes.len().div_ceil(CHUNK_BYTES).into();
                    row[column::SOURCE] = part.source.into();
                    row[column::DATA] = varlena.as_ptr().into();
                    self.insert(row, &*indexes);
                }
            }
            pg_sys::CatalogCloseIndexes(indexes);
        });
        true
    }

    /// Removes the summary of `table`. Says whether it had one.
    pub fn remove_summary(&self, table: Oid) -> bool {
        self.delete(self.location.by_table, column::TABLE, table, &|_| false) == Some(true)
    }

    /// Removes the parts of all summaries that show rows of `table`. Says whether there were any.
    pub fn remove_copies(&self, table: Oid) -> bool {
        self.delete(self.location.by_source, column::SOURCE, table, &|_| false) == Some(true)
    }

    fn lock_for_writing(&self) -> bool {
        // SAFETY: locks an open relation.
        unsafe { pg_sys::ConditionalLockRelation(self.table.raw(), pg_sys::RowExclusiveLock as _) }
    }

    /// Keeps the row from logical decoding, whose plug-ins may pass on what no publication would.
    unsafe fn insert(&self, mut row: [Datum; column::COUNT], indexes: &pg_sys::ResultRelInfo) {
        let (relation, mut nulls) = (self.table.raw(), [false; column::COUNT]);
        unsafe {
            let tuple = pg_sys::heap_form_tuple((*relation).rd_att, row.as_mut_ptr(), nulls.as_mut_ptr());
            let (command, options) = (pg_sys::GetCurrentCommandId(true), pg_sys::HEAP_INSERT_NO_LOGICAL as _);
            pg_sys::heap_insert(relation, tuple, command, options, std::ptr::null_mut());
            for at in 0..indexes.ri_NumIndices as usize {
                let (index, info) = (*indexes.ri_IndexRelationDescs.add(at), *indexes.ri_IndexRelationInfo.add(at));
                let numbers = &(*info).ii_IndexAttrNumbers;
                let value = |&number: &i16| row.get(usize::try_from(number - 1).ok()?).copied();
                let key: Option<Vec<Datum>> = numbers[..(*info).ii_NumIndexAttrs as usize].iter().map(value).collect();
                if let Some(mut key) = key.filter(|key| (*info).ii_ReadyForInserts && key.len() <= nulls.len()) {
                    let (position, check) = (&raw mut (*tuple).t_self, pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO);
                    pg_sys::index_insert(
                        index,
                        key.as_mut_ptr(),
                        nulls.as_mut_ptr(),
                        position,
                        relation,
                        check,
                        false,
                        info,
                    );
                }
            }
            pg_sys::heap_freetuple(tuple);
        }
    }

    /// Skips the rows that another transaction is replacing, and all if the storage is locked, so it neither waits nor fails.
    /// Says whether it has found any, or `None` if the storage is damaged.
    fn delete(&self, index: Oid, column: usize, table: Oid, kept: &dyn Fn(PartNumber) -> bool) -> Option<bool> {
        let mut doomed = Vec::new();
        // SAFETY: the scan lends valid rows, and deleting checks each again.
        self.scan(index, &[key(column, table.to_u32())], |tuple, row| {
            if !kept(row[column::PART].value() as PartNumber) {
                doomed.push((unsafe { (*tuple).t_self }, Oid::from(row[column::SOURCE].value() as u32)));
            }
        })?;
        if doomed.is_empty() || !self.lock_for_writing() {
            return Some(false);
        }
        for (pointer, source) in &mut doomed {
            // A rollback would bring this row back, so an exclusion should wait. One that is under way stops no removal.
            if *source != table {
                Self::join_writers(*source);
            }
            Snapshot::with_any(|| unsafe {
                let (command, mut failure) = (pg_sys::GetCurrentCommandId(true), Default::default());
                pg_sys::heap_delete(
                    self.table.raw(),
                    pointer,
                    command,
                    #[cfg(feature = "since-pg19")]
                    0,
                    std::ptr::null_mut(),
                    false,
                    &mut failure,
                    #[cfg(not(feature = "since-pg19"))]
                    false,
                );
            });
        }
        Some(true)
    }

    /// Sees what is committed and this transaction's own changes, whatever the isolation level. `None` if a page is damaged.
    fn scan(
        &self,
        index: Oid,
        keys: &[ScanKeyData],
        mut visit: impl FnMut(HeapTuple, &[Datum; column::COUNT]),
    ) -> Option<()> {
        let (mut keys, mut row, mut nulls) = (keys.to_vec(), [Datum::null(); column::COUNT], [false; column::COUNT]);
        let Some(index) = Table::open(index, Lock::TryRead) else { return Some(()) };
        // SAFETY: the relation has as many columns as the arrays. Each row is read before the scan moves on.
        let visit_all = || unsafe {
            let (relation, snapshot) = (self.table.raw(), &raw mut pg_sys::SnapshotSelfData);
            let scan = pg_sys::systable_beginscan_ordered(
                relation,
                index.raw(),
                snapshot,
                keys.len() as i32,
                keys.as_mut_ptr(),
            );
            while let Some(tuple) =
                pg_sys::systable_getnext_ordered(scan, pg_sys::ScanDirection::ForwardScanDirection).as_mut()
            {
                pg_sys::heap_deform_tuple(tuple, (*relation).rd_att, row.as_mut_ptr(), nulls.as_mut_ptr());
                if !nulls.contains(&true) {
                    visit(tuple, &row);
                }
            }
            pg_sys::systable_endscan_ordered(scan);
        };
        match shield::attempt(visit_all) {
            // A commit drops only temporary tables, which have nothing here.
            Err(shield::Failure::Unshielded) => Some(()),
            outcome => outcome.inspect_err(warn_of_damage).ok(),
        }
    }
}

fn warn_of_damage(failure: &shield::Failure) {
    thread_local!(static HAS_WARNED: Cell<bool> = const { Cell::new(false) });
    if !HAS_WARNED.replace(true) {
        message::warn(&format!(
            "could not read the stored summaries: {failure}; to build new ones, run \
             REFRESH MATERIALIZED VIEW rowcast.summary_chunks WITH NO DATA and ANALYZE"
        ));
    }
}

/// Postgres itself never locks a relation as an object, so this conflicts with nothing else. The partitions of one table
/// share the lock, as they share their exclusions.
fn writers_lock(source: Oid) -> pg_sys::LOCKTAG {
    let root = catalog::ancestors(source).pop().unwrap_or(source);
    let object = [process::database(), pg_sys::RelationRelationId, root].map(Oid::to_u32);
    waiters::tag(pg_sys::LockTagType::LOCKTAG_OBJECT, object)
}

fn key(column: usize, value: u32) -> ScanKeyData {
    let function = if column == column::PART { pg_sys::F_INT4EQ } else { pg_sys::F_OIDEQ };
    catalog_scan::equality_key(column as i16 + 1, function, value)
}

fn location() -> Option<Location> {
    if let known @ Some(_) = LOCATION.get() {
        return known;
    }
    // SAFETY: catalog look-ups, made only inside a transaction.
    let location = unsafe {
        let valid = |oid: Oid| (oid != Oid::INVALID).then_some(oid);
        let schema =
            valid(pg_sys::IsTransactionState().then(|| pg_sys::get_namespace_oid(c"rowcast".as_ptr(), true))?)?;
        let find = |name: &CStr| valid(pg_sys::get_relname_relid(name.as_ptr(), schema));
        let relation = find(c"summary_chunks")?;
        // Anyone may make a schema and a relation of these names.
        let extension = valid(pg_sys::get_extension_oid(c"rowcast".as_ptr(), true))?;
        if pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) != extension {
            return None;
        }
        Location {
            relation,
            by_table: find(c"summary_chunks_by_table")?,
            by_source: find(c"summary_chunks_by_source")?,
        }
    };
    LOCATION.set(Some(location));
    Some(location)
}
