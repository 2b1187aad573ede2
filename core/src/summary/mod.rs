//! What a table's summary holds, and its stored format.
//!
//! A summary is a numbered list of parts. Part 0 is the [`Header`], which names the others. Each part is stored as
//! four bytes of format version, eight of checksum, and its postcard encoding.

mod draft;
mod footprint;
mod usage;
mod wal_allowance;

pub use draft::{Draft, DraftLink, DraftRows, MAX_REFERENCES};
pub use footprint::{Candidate, Demand, Footprint, WIDE_BYTES_PER_ROW};
pub use usage::{Usage, Use};
pub use wal_allowance::{Activity, WalAllowance, Work};

use crate::change::{Horizon, NewRows, Positions, Watch};
use crate::model::{RangeModel, StringModel};
use crate::sample::{Codes, Column};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

pub const FORMAT_VERSION: u32 = 4;

pub type PartNumber = u32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// When the rows were sampled, in microseconds since 2000 as in Postgres. Links and models may be newer.
    pub built_at: i64,
    /// Statistics written by this transaction or a later one are newer than the summary.
    pub next_transaction: u32,
    pub table_rows: f64,
    pub table_pages: u32,
    /// The table's own sample, and after it the rows that links refer to.
    pub row_sets: Vec<RowSet>,
    /// The join edges that the build looked at, as hashes, whether or not each got a link. See also [`Self::UNFINISHED`].
    pub edges_considered: Vec<u64>,
    pub range_model: Option<PartNumber>,
    pub string_models: Vec<(i16, PartNumber)>,
    /// The stored size of all other parts.
    pub bytes: u64,
    /// `None` for a partitioned or foreign table, and in format 1.
    pub origin: Option<Origin>,
    /// How the rows of foreign tables were reached. `None` in formats 1 and 2, which did not record that.
    pub user_mappings: Option<Vec<UsedMapping>>,
    /// `None` in formats 1 to 3, whose summaries have all columns and are replaced only as a whole.
    pub upkeep: Option<Upkeep>,
}

/// What it takes to replace a summary's parts one by one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Upkeep {
    /// That of each part after the header. A part outlasts the build that wrote it, so this is what shows that it belongs here.
    pub checksums: Vec<u64>,
    pub linked_at: i64,
    /// What the summary was built to serve.
    pub usage: Usage,
    /// The table's own columns that have only the first rows of the sample.
    pub abridged: Vec<i16>,
    /// The rows that a partitioned table's partitions had ever written when it was sampled.
    pub written_rows: u64,
    /// The table is so small that planning reads it. The header is all that is stored.
    pub is_read_in_planning: bool,
}

/// Another server may show each user mapping other rows, so a sample may serve only roles that have the one it was taken with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsedMapping {
    /// One of the sampled tables on that server. Unlike a server, a table keeps its OID in `pg_upgrade`.
    pub foreign_table: u32,
    pub fingerprint: u64,
}

/// What tells the rows that a summary stands for from those that were written since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// The rest means nothing for another table, into which the summary may have been imported.
    pub version: TableVersion,
    pub horizon: Horizon,
    pub wal_position: u64,
    /// The [`Positions`] of the table's own sample.
    pub positions: PartNumber,
}

impl Header {
    /// This stands in the place of any edge while models and links are still to be built. To a reader that does not know
    /// this mark, it is the hash of an edge that no table has.
    pub const UNFINISHED: u64 = 0;

    pub fn is_unfinished(&self) -> bool {
        self.edges_considered.contains(&Self::UNFINISHED)
    }

    pub fn is_read_in_planning(&self) -> bool {
        self.upkeep.as_ref().is_some_and(|upkeep| upkeep.is_read_in_planning)
    }

    /// When the links were last brought up to date, which every build does.
    pub fn linked_at(&self) -> i64 {
        self.upkeep.as_ref().map_or(self.built_at, |upkeep| upkeep.linked_at)
    }

    /// Stays the same while only links and models are replaced. `build` is the number that the header is stamped with.
    pub fn sample_id(&self, build: u64) -> u64 {
        if self.upkeep.is_some() { self.built_at as u64 } else { build }
    }

    /// Whether these `bytes` claim to be what was stored as that `part`. Formats 1 to 3 cannot tell.
    pub fn vouches_for(&self, part: PartNumber, bytes: &[u8]) -> bool {
        let expected = self.upkeep.as_ref().and_then(|upkeep| upkeep.checksums.get((part as usize).wrapping_sub(1)));
        expected.is_some_and(|&expected| Some(expected) == sealed_checksum(bytes))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowSet {
    pub rows: u32,
    pub columns: Vec<ColumnEntry>,
    pub links: Vec<Link>,
}

/// Bytes may be read as values only while the table's column still has this type and collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnEntry {
    /// It is negated where the part has the hashes of a join key in the place of its values.
    pub number: i16,
    pub type_oid: u32,
    pub collation: u32,
    pub part: PartNumber,
}

impl ColumnEntry {
    #[must_use]
    pub fn of_hashes(self) -> Self {
        Self { number: -self.number, ..self }
    }

    pub fn has_hashes(self) -> bool {
        self.number < 0
    }

    pub fn is_same_column(self, other: Self) -> bool {
        Self { part: other.part, ..self } == other
    }
}

/// The matches that each row of a set has in another table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub table: u32,
    pub table_version: TableVersion,
    /// Pairs of a column of the set and one of `table`, sorted.
    pub key: Vec<(i16, i16)>,
    /// [`Codes`], one for each row: the referenced row plus one if `referenced` is set, else the number of matches.
    pub part: PartNumber,
    /// A position in [`Header::row_sets`].
    pub referenced: Option<u32>,
}

/// Changes when a table is truncated or rewritten, or when another takes its OID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableVersion {
    pub file: u32,
    pub row_type: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it has format {0}, and this version of rowcast reads formats up to {FORMAT_VERSION}")]
    UnknownVersion(u32),
    #[error("its checksum does not match")]
    Checksum,
    #[error("its contents are malformed")]
    Malformed,
}

pub trait Part: Serialize + DeserializeOwned + 'static {
    /// The encoding of the fields that later formats have added at the end, for a part that was stored without them.
    fn added_after(_format: u32) -> &'static [u8] {
        &[]
    }

    /// Whether using it is sure not to panic.
    fn is_valid(&self) -> bool;
    fn size_in_bytes(&self) -> usize;

    fn encode(&self) -> Vec<u8> {
        seal(&postcard::to_allocvec(self).expect("parts have no unsized sequences"))
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let (version, rest) = bytes.split_first_chunk().ok_or(FormatError::Malformed)?;
        let (stored_checksum, payload) = rest.split_first_chunk().ok_or(FormatError::Malformed)?;
        let version = u32::from_le_bytes(*version);
        if !(1..=FORMAT_VERSION).contains(&version) {
            return Err(FormatError::UnknownVersion(version));
        }
        if u64::from_le_bytes(*stored_checksum) != checksum(payload) {
            return Err(FormatError::Checksum);
        }
        let part = match Self::added_after(version) {
            [] => postcard::from_bytes(payload),
            added => postcard::from_bytes(&[payload, added].concat()),
        };
        part.ok().filter(Self::is_valid).ok_or(FormatError::Malformed)
    }
}

/// Puts the format version and the checksum before `payload`.
pub fn seal(payload: &[u8]) -> Vec<u8> {
    [&FORMAT_VERSION.to_le_bytes()[..], &checksum(payload).to_le_bytes(), payload].concat()
}

/// The checksum that [`seal`] has put in.
pub fn sealed_checksum(part: &[u8]) -> Option<u64> {
    part.get(size_of_val(&FORMAT_VERSION)..)?.first_chunk().copied().map(u64::from_le_bytes)
}

pub fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

impl Part for Header {
    /// Formats 2 to 4 have each added one optional field, and postcard encodes `None` as a zero byte.
    fn added_after(format: u32) -> &'static [u8] {
        match format {
            1 => &[0, 0, 0],
            2 => &[0, 0],
            3 => &[0],
            _ => &[],
        }
    }

    fn is_valid(&self) -> bool {
        let links = self.row_sets.iter().flat_map(|set| &set.links);
        !self.row_sets.is_empty()
            && (0.0..f64::INFINITY).contains(&self.table_rows)
            && links.filter_map(|link| link.referenced).all(|set| (set as usize) < self.row_sets.len())
    }

    fn size_in_bytes(&self) -> usize {
        let of_set = |set: &RowSet| size_of_val(set) + size_of_val(&set.columns[..]) + 2 * size_of_val(&set.links[..]);
        let upkeep = self.upkeep.as_ref().map_or(0, |it| 8 * it.checksums.len() + 96 * it.usage.iter().count());
        size_of::<Self>() + 8 * self.edges_considered.len() + self.row_sets.iter().map(of_set).sum::<usize>() + upkeep
    }
}

impl Part for Codes {
    fn is_valid(&self) -> bool {
        true
    }

    fn size_in_bytes(&self) -> usize {
        self.size_in_bytes()
    }
}

macro_rules! self_checking_parts {
    ($($part:ty),*) => {$(
        impl Part for $part {
            fn is_valid(&self) -> bool {
                self.is_valid()
            }

            fn size_in_bytes(&self) -> usize {
                self.size_in_bytes()
            }
        }
    )*};
}
self_checking_parts!(Column, NewRows, Positions, RangeModel, StringModel, Watch);
