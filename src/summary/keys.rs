//! The join keys of sampled rows.
//!
//! Joining two samples takes only their keys' hashes. Those of a UUID or a text are a third of its size or less, so a summary
//! has them for every row even where it has no room for the values.

use super::source::SourceColumn;
use crate::pg::Oid;
use crate::pg::nodes::KeyHasher;
use rowcast_core::sample::Column;
use rowcast_core::summary::{ColumnEntry, DraftRows, Part};

/// Hashes take about six bytes for each row.
const MIN_HASHED_BYTES_PER_ROW: usize = 9;

/// Sampled or referenced rows, with the columns that their links start from.
pub struct KeyedRows {
    pub table: Oid,
    pub rows: usize,
    pub columns: Vec<KeyColumn>,
}

pub struct KeyColumn {
    pub source: SourceColumn,
    pub data: Column,
    /// The dictionary has hashes in the place of values, so no index can be probed with it.
    pub is_hashed: bool,
}

impl KeyColumn {
    pub fn new(source: SourceColumn, data: Column) -> Self {
        Self { source, data, is_hashed: false }
    }

    /// `None` unless `rows` have the values or the hashes of all rows.
    pub fn stored(rows: &DraftRows, source: &SourceColumn) -> Option<Self> {
        let hashes = || decode_whole(rows, source.entry(0).of_hashes(), |hash| hash.len() == size_of::<u64>());
        let (data, is_hashed) =
            whole_column(rows, source).map(|data| (data, false)).or_else(|| Some((hashes()?, true)))?;
        Some(Self { source: source.clone(), data, is_hashed })
    }

    /// The hash of each entry of the dictionary.
    pub fn hashes(&self, hasher: KeyHasher) -> Vec<u64> {
        let dictionary = &self.data.dictionary;
        if self.is_hashed { dictionary.words() } else { hasher.hash_entries(dictionary, self.source.layout) }
    }

    /// The part with its hashes, if that is much smaller than the `bytes` of its values.
    pub fn hashed_part(&self, bytes: usize) -> Option<(ColumnEntry, Vec<u8>)> {
        let column = &self.source.column;
        let hasher = KeyHasher::of(column.type_oid, column.collation).filter(|hasher| !hasher.needs_shield)?;
        let is_worthwhile = bytes > MIN_HASHED_BYTES_PER_ROW * self.data.rows();
        is_worthwhile.then(|| (self.source.entry(0).of_hashes(), self.data.with_words(&self.hashes(hasher)).encode()))
    }
}

/// `None` unless `rows` have the column with the type that it has now, and for each of them.
pub fn whole_column(rows: &DraftRows, source: &SourceColumn) -> Option<Column> {
    decode_whole(rows, source.entry(0), |value| source.layout.fits(value))
}

fn decode_whole(rows: &DraftRows, wanted: ColumnEntry, fits: impl Fn(&[u8]) -> bool) -> Option<Column> {
    let (_, bytes) = rows.columns.iter().find(|(entry, _)| entry.is_same_column(wanted))?;
    Column::decode(bytes).ok().filter(|data| data.rows() == rows.count && data.dictionary.iter().all(fits))
}
