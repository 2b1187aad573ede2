//! Lays a tree of joins over samples and links, for the core to walk.
//!
//! There are three ways from a sampled row to its matches, from the best:
//!
//! | What is stored | Its matches are |
//! |---|---|
//! | a link with the referenced rows | known exactly, with their columns |
//! | a link with each row's number of matches | counted exactly, and represented by those in the other table's sample |
//! | nothing | looked for in the other table's sample, which may hold few of them |

use super::side::Side;
use crate::evidence::{JoinKey, Link, SampledRows};
use crate::pg::planning::RelId;
use rowcast_core::join::{Branch, JoinNode, KeyedPath, Path};
use std::rc::Rc;

/// A table in a tree of joins.
#[derive(Clone)]
pub struct Member {
    pub side: Rc<Side>,
    /// The position of the member above. `None` for the root, which comes first.
    parent: Option<usize>,
    /// The equivalent keys that lead here from there, the longest first.
    pub keys: Vec<JoinKey>,
}

pub struct Layout {
    pub root: JoinNode,
    /// The tables in which matches are looked for in a partial sample alone.
    pub unlinked: Vec<RelId>,
}

impl Member {
    pub fn root(side: Rc<Side>) -> Self {
        Self { side, parent: None, keys: Vec::new() }
    }

    pub fn below(side: Rc<Side>, parent: usize, keys: Vec<JoinKey>) -> Self {
        Self { side, parent: Some(parent), keys }
    }

    /// The member's place once a new root comes first, from which `key` leads to the old one.
    pub fn under_new_root(&self, key: &JoinKey) -> Self {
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

    /// The layout with other `rows` of the first table than its own sample.
    pub fn over(members: &[Member], rows: &SampledRows) -> Option<Self> {
        let mut unlinked = Vec::new();
        let root = node(members, 0, rows, &mut unlinked)?;
        Some(Self { root, unlinked })
    }
}

/// The member at `position` as `rows`, which are rows of its table, with all that hangs below it.
fn node(members: &[Member], position: usize, rows: &SampledRows, unlinked: &mut Vec<RelId>) -> Option<JoinNode> {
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

fn branch(members: &[Member], child: usize, parent: &SampledRows, unlinked: &mut Vec<RelId>) -> Option<Branch> {
    let Member { side, keys, .. } = &members[child];
    let link = keys.iter().find_map(|key| Some((key, parent.link(&side.rows, key)?)));
    if let Some((_, Link { codes: targets, referenced: Some(referenced) })) = &link
        && let Some(node) = node(members, child, referenced, unlinked)
    {
        return Some(Branch { path: Path::Referenced(Rc::clone(targets)), node });
    }
    let (key, counts) = match link {
        Some((key, Link { codes: counts, referenced: None })) => (key, Some(counts)),
        _ => (keys.first()?, None),
    };
    let coverage = side.rows.coverage();
    if counts.is_none() && coverage < 1.0 {
        unlinked.push(side.rel.id());
    }
    let is_same_sample = parent.id() == side.rows.id();
    let path = KeyedPath {
        map: parent.key_map(&side.rows, key)?,
        coverage,
        counts,
        is_unique: key.is_to_one(side.rel.query),
        meets_itself: is_same_sample && key.parts().iter().all(|part| part.from.number == part.to.number),
        skips_itself: false,
    };
    Some(Branch { path: Path::Keyed(path), node: node(members, child, &side.rows, unlinked)? })
}
