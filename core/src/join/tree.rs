//! A tree of joins, laid over sets of sampled rows.

use super::KeyMap;
use crate::sample::{Bitmap, Codes};
use std::rc::Rc;

/// A set of rows, the filter on them, and the tables joined below.
#[derive(Clone)]
pub struct JoinNode {
    pub rows: usize,
    pub filter: Option<Rc<Bitmap>>,
    pub branches: Vec<Branch>,
}

#[derive(Clone)]
pub struct Branch {
    pub path: Path,
    pub node: JoinNode,
}

#[derive(Clone)]
pub enum Path {
    /// The child holds the very rows that the parent's refer to. Each code is such a row plus one, or 0 for none.
    Referenced(Rc<Codes>),
    /// The child is its table's own sample, met by key.
    Keyed(KeyedPath),
}

#[derive(Clone)]
pub struct KeyedPath {
    pub map: Rc<KeyMap>,
    /// The fraction of its table that the child's sample holds.
    pub coverage: f64,
    /// Each parent row's exact number of matches, if the edge was known to ANALYZE.
    pub counts: Option<Rc<Codes>>,
    pub is_unique: bool,
    /// Parent and child are one sample and one key, so each row is sure to meet itself.
    pub meets_itself: bool,
    /// A clause such as `a.id <> b.id` drops that meeting.
    pub skips_itself: bool,
}

impl JoinNode {
    /// Whether the results of each row are known, and none is inferred from other rows.
    pub fn is_exact(&self) -> bool {
        self.branches.iter().all(|Branch { path, node }| match path {
            Path::Keyed(path) if path.coverage < 1.0 => {
                path.counts.is_some() && node.filter.is_none() && node.branches.is_empty()
            }
            _ => node.is_exact(),
        })
    }

    /// Whether the set has this row, and it passes.
    #[inline]
    pub(super) fn admits(&self, row: u32) -> bool {
        self.filter.as_ref().map_or((row as usize) < self.rows, |filter| filter.get(row as usize))
    }
}

impl Path {
    /// Whether each row has one match at most, and the child holds it.
    pub(super) fn is_to_one(&self) -> bool {
        match self {
            Self::Referenced(_) => true,
            Self::Keyed(path) => path.is_unique && path.coverage >= 1.0 && !path.skips_itself,
        }
    }

    pub(super) fn has_exact_counts(&self) -> bool {
        !matches!(self, Self::Keyed(KeyedPath { counts: None, .. }))
    }

    /// The one match of each of `rows`, or a row that no set has.
    pub fn targets(&self, rows: &[u32]) -> Vec<u32> {
        match self {
            Self::Referenced(targets) => targets.gather(rows).into_iter().map(|code| code.wrapping_sub(1)).collect(),
            Self::Keyed(path) => {
                let first = |group| path.map.members(group).first().copied().unwrap_or(u32::MAX);
                path.map.parent_groups.gather(rows).into_iter().map(first).collect()
            }
        }
    }
}
