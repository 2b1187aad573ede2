//! Which rows of one sample share a join key with which rows of another.

use crate::sample::{Codes, Column, Value};
use crate::shared::{Array, Image, ImageReader, InPlace};
use rustc_hash::{FxBuildHasher, FxHashMap};

/// A hash of each row's key, or `None` where part of it is missing. Each part is a column with its entries' hashes.
pub fn key_hashes(parts: &[(&Column, Vec<u64>)], rows: usize) -> Vec<Option<u64>> {
    let hash_row = |row| {
        parts.iter().try_fold(0_u64, |hash, (column, hashes)| match column.value(row) {
            Value::Entry(entry) => Some(extend_key_hash(hash, hashes[entry])),
            _ => None,
        })
    };
    (0..rows).map(hash_row).collect()
}

/// Folds the hash of one more part into that of a key, which starts as 0.
pub fn extend_key_hash(key: u64, part: u64) -> u64 {
    key.rotate_left(23).wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ part
}

/// The hashed keys of a set of rows.
pub enum RowKeys<'a> {
    OfRows(Vec<Option<u64>>),
    /// A key of one column needs just one look-up for each entry of its dictionary.
    OfEntries(&'a Column, Vec<u64>),
}

impl<'a> RowKeys<'a> {
    /// Each part is a column of all `rows`, with its entries' hashes.
    pub fn new(parts: Vec<(&'a Column, Vec<u64>)>, rows: usize) -> Self {
        match <[_; 1]>::try_from(parts) {
            Ok([(column, hashes)]) => Self::OfEntries(column, hashes),
            Err(parts) => Self::OfRows(key_hashes(&parts, rows)),
        }
    }

    fn max_distinct(&self) -> usize {
        match self {
            Self::OfRows(keys) => keys.len(),
            Self::OfEntries(_, hashes) => hashes.len(),
        }
    }

    /// The group of each row.
    fn groups(&self, mut group_of: impl FnMut(u64) -> u32) -> Vec<u32> {
        match self {
            Self::OfRows(keys) => keys.iter().map(|key| key.map_or(KeyMap::NO_KEY, &mut group_of)).collect(),
            Self::OfEntries(column, hashes) => column.map_entries(KeyMap::NO_KEY, hashes.iter().copied().map(group_of)),
        }
    }
}

/// Groups the child's rows by key, and gives each parent row its group.
pub struct KeyMap {
    pub(super) parent_groups: Codes,
    /// The offsets where each group starts in `child_rows`.
    starts: Array<u32>,
    child_rows: Array<u32>,
}

impl KeyMap {
    /// The empty group of rows whose key is NULL.
    pub(super) const NO_KEY: u32 = 0;
    /// The empty group of rows whose key is not in the child's sample.
    const UNMATCHED: u32 = 1;

    pub fn new(parent_keys: &RowKeys, child_keys: &RowKeys) -> Self {
        let mut groups = FxHashMap::with_capacity_and_hasher(child_keys.max_distinct(), FxBuildHasher);
        let child_groups = child_keys.groups(|key| {
            let next = groups.len() as u32 + Self::UNMATCHED + 1;
            *groups.entry(key).or_insert(next)
        });
        let parent_groups = parent_keys.groups(|key| groups.get(&key).copied().unwrap_or(Self::UNMATCHED));

        // A counting sort by group.
        let members = || child_groups.iter().enumerate().filter(|member| *member.1 != Self::NO_KEY);
        let mut starts = vec![0; groups.len() + Self::UNMATCHED as usize + 2];
        members().for_each(|(_, &group)| starts[group as usize] += 1);
        (1..starts.len()).for_each(|group| starts[group] += starts[group - 1]);
        let mut child_rows = vec![0; starts[starts.len() - 1] as usize];
        for (row, &group) in members().rev() {
            starts[group as usize] -= 1;
            child_rows[starts[group as usize] as usize] = row as u32;
        }
        Self { parent_groups: Codes::new(&parent_groups), starts: starts.into(), child_rows: child_rows.into() }
    }

    pub(super) fn groups(&self) -> usize {
        self.starts.len() - 1
    }

    /// Ascending, and so in random order.
    #[inline]
    pub(super) fn members(&self, group: u32) -> &[u32] {
        &self.child_rows[self.starts[group as usize] as usize..self.starts[group as usize + 1] as usize]
    }
}

impl InPlace for KeyMap {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        self.parent_groups.write(image);
        self.starts.write(image);
        self.child_rows.write(image);
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        Some(Self { parent_groups: Codes::view(image)?, starts: Array::view(image)?, child_rows: Array::view(image)? })
    }
}
