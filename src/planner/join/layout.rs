//! Lays a tree of joins over samples and links, for the core to walk.

use super::key::KeyColumns;
use super::side::Side;
use crate::pg::nodes::{Column, KeyHasher};
use crate::pg::planning::RelId;
use crate::pg::server::{guard, shield};
use crate::planner::run::Level;
use crate::summary::{Key, Rows, SampledColumn, cached, without_keeping};
use rowcast_core::join::{Branch, JoinNode, KeyMap, KeyedPath, Path, RowKeys};
use std::rc::Rc;

/// A table in a tree of joins.
#[derive(Clone)]
pub struct Member {
    pub side: Rc<Side>,
    /// The position of the member above, and the keys that lead from there: equivalent, the longest first.
    pub attachment: Option<(usize, Vec<KeyColumns>)>,
}

impl Member {
    pub fn root(side: Rc<Side>) -> Self {
        Self { side, attachment: None }
    }

    pub fn below(side: Rc<Side>, parent: usize, keys: Vec<KeyColumns>) -> Self {
        Self { side, attachment: Some((parent, keys)) }
    }

    /// Its place once a new root comes first, from which `key` leads to the old one.
    pub fn under_new_root(&self, key: &KeyColumns) -> Self {
        let (parent, keys) =
            self.attachment.clone().map_or_else(|| (0, vec![key.clone()]), |(parent, keys)| (parent + 1, keys));
        Self::below(Rc::clone(&self.side), parent, keys)
    }
}

/// The member at `position` as `rows`, which are rows of its table, with all that hangs below it.
pub(super) fn node(
    level: &Level,
    members: &[Member],
    position: usize,
    rows: &Rows,
    first_sight: &mut Vec<RelId>,
) -> Option<JoinNode> {
    let filter = members[position].side.filter(level, rows)?;
    let mut branches = Vec::new();
    for (child, member) in members.iter().enumerate() {
        if let Some((_, keys)) = member.attachment.as_ref().filter(|attachment| attachment.0 == position) {
            branches.push(branch(level, members, child, rows, keys, first_sight)?);
        }
    }
    // Rows that a cheap, filtered branch removes need not be followed down the others.
    branches.sort_by_key(|branch| {
        (matches!(&branch.path, Path::Keyed(path) if !path.is_unique), branch.node.filter.is_none())
    });
    Some(JoinNode { rows: rows.count(), filter, branches })
}

fn branch(
    level: &Level,
    members: &[Member],
    child: usize,
    parent: &Rows,
    keys: &[KeyColumns],
    first_sight: &mut Vec<RelId>,
) -> Option<Branch> {
    let side = &members[child].side;
    let link = keys.iter().find_map(|key| Some((key, parent.link(&side.rows.summary, &key.numbers())?)));
    if let Some((_, (targets, Some(referenced)))) = &link
        && let Some(node) = node(level, members, child, referenced, first_sight)
    {
        return Some(Branch { path: Path::Referenced(Rc::clone(targets)), node });
    }
    let (key, counts) = match link {
        Some((key, (counts, None))) => (key, Some(counts)),
        _ => (keys.first()?, None),
    };
    let coverage = side.rows.summary.coverage();
    if counts.is_none() && coverage < 1.0 {
        first_sight.push(side.rel.id());
    }
    let meets_itself = parent.summary.stamp == side.rows.summary.stamp
        && parent.set == 0
        && key.0.iter().all(|(a, b)| a.number == b.number);
    let path = KeyedPath {
        map: key_map(parent, &side.rows, key)?,
        coverage,
        counts,
        is_unique: key.is_to_one(level),
        meets_itself,
        skips_itself: false,
    };
    Some(Branch { path: Path::Keyed(path), node: node(level, members, child, &side.rows, first_sight)? })
}

fn key_map(parent: &Rows, child: &Rows, key: &KeyColumns) -> Option<Rc<KeyMap>> {
    let read = |rows: &Rows, columns: Vec<Column>| {
        columns.into_iter().map(|column| Some((column, rows.whole_column(column)?))).collect::<Option<Vec<_>>>()
    };
    let make = || {
        let (parent_columns, child_columns) = key.0.iter().copied().unzip();
        let (parent_data, child_data) = (read(parent, parent_columns)?, read(child, child_columns)?);
        Some(KeyMap::new(&hashed(&parent_data, parent.count())?, &hashed(&child_data, child.count())?))
    };
    let builds = [parent, child].map(|rows| rows.summary.stamp.build);
    cached(Key::JoinMap { builds, parent_set: parent.set, key: key.numbers() }, || {
        let map = without_keeping(|| guard::in_scratch_memory(make))?;
        let bytes = map.size_in_bytes();
        Some((map, bytes))
    })
}

fn hashed(key: &[(Column, SampledColumn)], rows: usize) -> Option<RowKeys<'_>> {
    let mut parts = Vec::new();
    for (column, sampled) in key {
        let hasher = KeyHasher::of(column.type_oid, column.collation)?;
        let hash_all =
            || (0..sampled.data.dictionary.entries()).map(|entry| hasher.hash(sampled.value(entry))).collect();
        parts.push((&*sampled.data, if hasher.needs_shield { shield::attempt(hash_all).ok()? } else { hash_all() }));
    }
    Some(RowKeys::new(parts, rows))
}
