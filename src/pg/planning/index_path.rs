//! One way to scan an index.

use super::{Clause, Index, Rel};
use crate::pg::list::items;
use pgrx::pg_sys;

#[derive(Clone, Copy)]
pub struct IndexPath {
    pub index: Index,
    pub(in crate::pg) path: *mut pg_sys::IndexPath,
}

/// One of the query's clauses that an index scan uses.
#[derive(Clone, Copy)]
pub struct IndexCondition {
    pub clause: Clause,
    pub column: usize,
    /// The index tests something weaker.
    pub is_lossy: bool,
}

impl IndexPath {
    /// # Safety
    /// Both belong to the current planning run.
    pub unsafe fn from_raw(root: *mut pg_sys::PlannerInfo, path: *mut pg_sys::IndexPath) -> Self {
        // SAFETY: an index path has an index, which has a relation.
        let (index, rel) = unsafe { ((*path).indexinfo, Rel::from_raw(root, (*(*path).indexinfo).rel)) };
        Self { index: Index { rel, index }, path }
    }

    pub fn into_raw(self) -> *mut pg_sys::IndexPath {
        self.path
    }

    pub fn has_conditions(self) -> bool {
        // SAFETY: valid for the run.
        !unsafe { (*self.path).indexclauses }.is_null()
    }

    /// In the order of the index's columns.
    pub fn conditions(self) -> Vec<IndexCondition> {
        // SAFETY: a list of index clauses, each with its `RestrictInfo`.
        let condition = |used: *mut pg_sys::IndexClause| unsafe {
            IndexCondition {
                clause: Clause::new((*used).rinfo),
                column: (*used).indexcol as usize,
                is_lossy: (*used).lossy,
            }
        };
        unsafe { items((*self.path).indexclauses) }.map(condition).collect()
    }
}
