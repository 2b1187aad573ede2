//! Sampled rows as the current role may see them. It is the only way from the layers above to a stored sample.

use super::JoinKey;
use super::access::ColumnAccess;
use crate::pg::nodes::{Column, KeyHasher};
use crate::pg::server::{guard, shield};
use crate::summary::{Key, Rows, SampledColumn, Sharing, shared, without_keeping};
use rowcast_core::change::Positions;
use rowcast_core::join::{KeyMap, RowKeys, key_hashes};
use rowcast_core::sample::{self, Bitmap, Codes};
use rowcast_core::shared::Array;
use std::rc::Rc;

/// A table's own sample, a sample of its new rows, or its rows that another table's sample refers to. Under row security, the
/// rows that fail the policy are NULL in every column.
#[derive(Clone)]
pub struct SampledRows {
    /// Filters read their columns here directly. The role's right to those is checked when the sample is found.
    pub(super) raw: Rows,
    pub(super) access: Rc<ColumnAccess>,
}

/// What a summary has stored of the matches that each of its rows has in another table.
pub struct Link {
    /// Each row's number of matches or, if `referenced` is set, the position of its one match there plus one.
    pub codes: Rc<Codes>,
    pub referenced: Option<SampledRows>,
}

impl SampledRows {
    pub fn count(&self) -> usize {
        self.raw.count()
    }

    /// The fraction of its table, or of that table's new rows, that the sample held.
    pub fn coverage(&self) -> f64 {
        self.raw.summary.coverage()
    }

    /// The number of rows that the sample was drawn from.
    pub fn population(&self) -> f64 {
        self.raw.summary.header.table_rows
    }

    /// It is equal for the same set of rows, and so serves as a key for caches.
    pub fn id(&self) -> (u64, usize) {
        (self.raw.summary.stamp.build, self.raw.set)
    }

    /// The rows that pass the table's policy. `None` without row security. Past its end, no row was judged.
    pub fn visible(&self) -> Option<&Bitmap> {
        self.raw.visible()
    }

    /// Whether each row is known to be visible or not.
    pub fn are_all_judged(&self) -> bool {
        self.raw.are_all_judged()
    }

    /// `None` if the column was not sampled, or the role may not read it.
    pub fn column(&self, column: Column) -> Option<SampledColumn> {
        self.access.allows(column).then(|| self.raw.column(column))?
    }

    /// The result of [`Self::column`], or `None` if the column was so wide that it kept only some of the rows.
    pub fn whole_column(&self, column: Column) -> Option<SampledColumn> {
        self.column(column).filter(|sampled| sampled.data.rows() == self.count())
    }

    /// The TID that each row had. `None` for the rows that a link refers to.
    pub fn positions(&self) -> Option<Rc<Positions>> {
        (self.raw.set == 0).then(|| self.raw.summary.positions())?
    }

    /// `None` unless the summary has a link along `key` to the table that `others` are of.
    pub fn link(&self, others: &Self, key: &JoinKey) -> Option<Link> {
        let (codes, referenced) = self.raw.link(&others.raw, &key.numbers())?;
        Some(Link { codes, referenced: referenced.map(|raw| Self { raw, access: Rc::clone(&others.access) }) })
    }

    /// Which of `others` each row meets along `key`. It depends on no filter, so it is cached.
    pub fn key_map(&self, others: &Self, key: &JoinKey) -> Option<Rc<KeyMap>> {
        let make = || {
            let (own, other) = (self.key_columns(&key.from())?, others.key_columns(&key.to())?);
            let own_keys = RowKeys::new(hashed_entries(&own)?, self.count());
            Some(KeyMap::new(&own_keys, &RowKeys::new(hashed_entries(&other)?, others.count())))
        };
        if !key.parts().iter().all(|part| self.raw.may_show(part.from) && others.raw.may_show(part.to)) {
            return None;
        }
        let builds = [self, others].map(|rows| rows.id().0);
        let restrictions = [self, others].map(|rows| rows.raw.restriction_fingerprint());
        let name = Key::JoinMap { builds, restrictions, parent_set: self.raw.set, key: key.numbers() };
        let sharing = Sharing::min(self.raw.sharing(), others.raw.sharing());
        shared(name, sharing, || without_keeping(|| guard::in_scratch_memory(make)))
    }

    /// The hash of each row's `key` with the row's number, ascending. `None` under row security. It is cached.
    pub(super) fn sorted_keys(&self, key: &[Column]) -> Option<Rc<Array<[u64; 2]>>> {
        if self.visible().is_some() || !key.iter().all(|&column| self.access.allows(column)) {
            return None;
        }
        let make = || {
            let hashes = key_hashes(&hashed_entries(&self.key_columns(key)?)?, self.count());
            let mut keys: Vec<_> = hashes.into_iter().zip(0..).filter_map(|(hash, row)| Some([hash?, row])).collect();
            keys.sort_unstable();
            Some(keys.into())
        };
        let name = Key::SortedKeys { build: self.id().0, columns: key.iter().map(|column| column.number).collect() };
        shared(name, self.raw.sharing(), || without_keeping(|| guard::in_scratch_memory(make)))
    }

    fn key_columns(&self, key: &[Column]) -> Option<Vec<KeyColumn>> {
        let of_column = |&column: &Column| {
            let hashes = self.access.allows(column).then(|| self.raw.hashed_key(column))?;
            match hashes.filter(|hashes| hashes.rows() == self.count()) {
                Some(hashes) => Some(KeyColumn::Hashes(hashes)),
                None => Some(KeyColumn::Values(column, self.whole_column(column)?)),
            }
        };
        key.iter().map(of_column).collect()
    }
}

enum KeyColumn {
    Values(Column, SampledColumn),
    Hashes(Rc<sample::Column>),
}

/// The key's columns, each with the hashes of its dictionary's entries.
fn hashed_entries(key: &[KeyColumn]) -> Option<Vec<(&sample::Column, Vec<u64>)>> {
    let mut parts = Vec::new();
    for part in key {
        parts.push(match part {
            KeyColumn::Hashes(data) => (&**data, data.dictionary.words()),
            KeyColumn::Values(column, sampled) => {
                let hasher = KeyHasher::of(column.type_oid, column.collation)?;
                let hash = || hasher.hash_entries(&sampled.data.dictionary, sampled.layout);
                (&*sampled.data, if hasher.needs_shield { shield::attempt(hash).ok()? } else { hash() })
            }
        });
    }
    Some(parts)
}
