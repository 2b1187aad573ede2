//! Lays a tree of joins over samples and links, for the core to walk.
//!
//! There are three ways from a sampled row to its partners, from the best:
//!
//! | What is stored | Its partners are |
//! |---|---|
//! | a link with the referenced rows | known exactly, with their columns |
//! | a link with each row's number of partners | counted exactly, and represented by those in the other table's sample |
//! | nothing | looked for in the other table's sample, which may hold few of them |

use super::key::{KeyColumns, KeyPart};
use super::side::Side;
use crate::pg::nodes::{Column, KeyHasher};
use crate::pg::planning::RelId;
use crate::pg::server::{guard, shield};
use crate::summary::{Key, Rows, SampledColumn, cached, without_keeping};
use rowcast_core::join::{Branch, JoinNode, KeyMap, KeyedPath, Path, RowKeys};
use rowcast_core::sample;
use std::rc::Rc;

/// A table in a tree of joins.
#[derive(Clone)]
pub struct Member {
    pub side: Rc<Side>,
    /// The position of the member above. `None` for the root, which comes first.
    parent: Option<usize>,
    /// The equivalent keys that lead here from there, the longest first.
    pub keys: Vec<KeyColumns>,
}

pub struct Layout {
    pub root: JoinNode,
    /// The tables in which partners are looked for in a partial sample alone.
    pub unlinked: Vec<RelId>,
}

impl Member {
    pub fn root(side: Rc<Side>) -> Self {
        Self { side, parent: None, keys: Vec::new() }
    }

    pub fn below(side: Rc<Side>, parent: usize, keys: Vec<KeyColumns>) -> Self {
        Self { side, parent: Some(parent), keys }
    }

    /// Its place once a new root comes first, from which `key` leads to the old one.
    pub fn under_new_root(&self, key: &KeyColumns) -> Self {
        match self.parent {
            Some(parent) => Self { parent: Some(parent + 1), ..self.clone() },
            None => Self::below(Rc::clone(&self.side), 0, vec![key.clone()]),
        }
    }
}

impl Layout {
    /// `None` if a sample lacks a column that is needed.
    pub fn of(members: &[Member]) -> Option<Self> {
        Self::over(members, &members[0].side.rows)
    }

    /// With other `rows` of the first table than its own sample.
    pub fn over(members: &[Member], rows: &Rows) -> Option<Self> {
        let mut unlinked = Vec::new();
        let root = node(members, 0, rows, &mut unlinked)?;
        Some(Self { root, unlinked })
    }
}

/// The member at `position` as `rows`, which are rows of its table, with all that hangs below it.
fn node(members: &[Member], position: usize, rows: &Rows, unlinked: &mut Vec<RelId>) -> Option<JoinNode> {
    let filter = members[position].side.filter(rows)?;
    let children = (0..members.len()).filter(|&child| members[child].parent == Some(position));
    let mut branches: Vec<Branch> =
        children.map(|child| branch(members, child, rows, unlinked)).collect::<Option<_>>()?;
    // Rows that a cheap, filtered branch removes need not be followed down the others.
    branches.sort_by_key(|branch| {
        (matches!(&branch.path, Path::Keyed(path) if !path.is_unique), branch.node.filter.is_none())
    });
    Some(JoinNode { rows: rows.count(), filter, branches })
}

fn branch(members: &[Member], child: usize, parent: &Rows, unlinked: &mut Vec<RelId>) -> Option<Branch> {
    let Member { side, keys, .. } = &members[child];
    let link = keys.iter().find_map(|key| Some((key, parent.link(&side.rows, &key.numbers())?)));
    if let Some((_, (targets, Some(referenced)))) = &link
        && let Some(node) = node(members, child, referenced, unlinked)
    {
        return Some(Branch { path: Path::Referenced(Rc::clone(targets)), node });
    }
    let (key, counts) = match link {
        Some((key, (counts, None))) => (key, Some(counts)),
        _ => (keys.first()?, None),
    };
    let coverage = side.rows.summary.coverage();
    if counts.is_none() && coverage < 1.0 {
        unlinked.push(side.rel.id());
    }
    let is_same_sample = parent.summary.stamp == side.rows.summary.stamp && parent.set == 0;
    let path = KeyedPath {
        map: key_map(parent, &side.rows, key)?,
        coverage,
        counts,
        is_unique: key.is_to_one(side.rel.query),
        meets_itself: is_same_sample && key.0.iter().all(|part| part.from.number == part.to.number),
        skips_itself: false,
    };
    Some(Branch { path: Path::Keyed(path), node: node(members, child, &side.rows, unlinked)? })
}

/// Which rows of `child` each row of `parent` meets. It depends on no filter, so the connection keeps it.
fn key_map(parent: &Rows, child: &Rows, key: &KeyColumns) -> Option<Rc<KeyMap>> {
    let read = |rows: &Rows, column: fn(&KeyPart) -> Column| {
        key.0.iter().map(column).map(|column| Some((column, rows.whole_column(column)?))).collect::<Option<Vec<_>>>()
    };
    let make = || {
        let (parent_data, child_data) = (read(parent, |part| part.from)?, read(child, |part| part.to)?);
        let parent_keys = RowKeys::new(hashed_entries(&parent_data)?, parent.count());
        Some(KeyMap::new(&parent_keys, &RowKeys::new(hashed_entries(&child_data)?, child.count())))
    };
    let builds = [parent, child].map(|rows| rows.summary.stamp.build);
    let restrictions = [parent, child].map(Rows::restriction_fingerprint);
    cached(Key::JoinMap { builds, restrictions, parent_set: parent.set, key: key.numbers() }, || {
        let map = without_keeping(|| guard::in_scratch_memory(make))?;
        let bytes = map.size_in_bytes();
        Some((map, bytes))
    })
}

/// Each column with the hashes of its dictionary's entries.
pub(super) fn hashed_entries(key: &[(Column, SampledColumn)]) -> Option<Vec<(&sample::Column, Vec<u64>)>> {
    let mut parts = Vec::new();
    for (column, sampled) in key {
        let hasher = KeyHasher::of(column.type_oid, column.collation)?;
        let hash = || hasher.hash_entries(&sampled.data.dictionary, sampled.layout);
        parts.push((&*sampled.data, if hasher.needs_shield { shield::attempt(hash).ok()? } else { hash() }));
    }
    Some(parts)
}
