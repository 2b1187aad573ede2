//! One way to scan an index.

use super::{Clause, Index, Rel};
use crate::pg::access::SearchOperator;
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind};
use pgrx::pg_sys;
use rowcast_core::Selectivity;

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

/// The selectivities that an index's cost estimator is to find for a path.
pub struct IndexSelectivities {
    /// One for each condition of the path. `None` keeps Postgres's figure.
    pub of_conditions: Vec<Option<Selectivity>>,
    /// The selectivities allow for a partial index's predicate, so Postgres must not count it again.
    pub include_predicate: bool,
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

    /// The operator and the search key that the planner has made of the condition at this position, as `shape &&
    /// expand(other, 5)` of a test for a distance. `None` unless that is one cheap operator on the index's first column.
    pub fn search_of(self, position: usize) -> Option<(SearchOperator, Expr)> {
        // SAFETY: lists of index clauses and of `RestrictInfo`s, in which the index's column is on the left.
        let tests = unsafe {
            let used = &*items::<pg_sys::IndexClause>((*self.path).indexclauses).nth(position)?;
            (used.indexcol == 0).then(|| Clause::list(used.indexquals))?
        };
        let [test] = tests[..] else { return None };
        let ExprKind::Operator { operator, collation, right, .. } = test.expr.kind() else { return None };
        test.expr.calls_only_cheap_functions().then_some((SearchOperator { operator, collation }, right))
    }

    /// The index conditions, in the order of the index's columns.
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
