//! Gives an index's own cost estimator the selectivities that rowcast found.

use super::{Clause, Index, Query, Rel};
use crate::pg::list::{items, make_list, make_node};
use pgrx::pg_sys::{self, Cost, NodeTag, Oid, PlannerInfo};
use rowcast_core::Selectivity;
use std::cell::RefCell;

type CostEstimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut pg_sys::IndexPath,
    f64,
    *mut Cost,
    *mut Cost,
    *mut f64,
    *mut f64,
    *mut f64,
);

thread_local! {
    /// Each access method's own estimator.
    static ORIGINAL_ESTIMATORS: RefCell<Vec<(Oid, usize)>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
pub struct IndexPath {
    pub index: Index,
    path: *mut pg_sys::IndexPath,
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
    pub(super) fn new(query: Query, path: *mut pg_sys::IndexPath) -> Self {
        // SAFETY: an index path has an index, which has a relation.
        let (index, rel) = unsafe { ((*path).indexinfo, (*(*path).indexinfo).rel) };
        Self { index: Index { rel: Rel { query, rel }, index }, path }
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

    /// A path on which the conditions' selectivities are `shares` and simply multiply. `None` keeps Postgres's.
    fn with_shares(self, shares: &[Option<Selectivity>], includes_predicate: bool) -> *mut pg_sys::IndexPath {
        // SAFETY: only flat copies are changed, and only the cost estimator sees them.
        unsafe {
            let relids = self.index.rel.raw().relids;
            let pin = |(position, clause): (usize, Clause), share: Selectivity| {
                let copy = clause.duplicate();
                let info = copy.info().expect("index conditions are the planner's own clauses");
                info.norm_selec = if position == 0 { share.get() } else { 1.0 };
                // The cached figure is used only for clauses of one relation. With that relation on both sides, two
                // bounds are not taken for a range.
                (info.clause_relids, info.left_relids, info.right_relids) = (relids, relids, relids);
                #[cfg(not(feature = "pg15"))]
                {
                    info.num_base_rels = 1;
                }
                copy.node()
            };
            let conditions =
                items::<pg_sys::IndexClause>((*self.path).indexclauses).zip(shares).map(|(used, share)| {
                    let Some(share) = *share else { return used };
                    let copy = make_node::<pg_sys::IndexClause>(NodeTag::T_IndexClause);
                    let tests = Clause::list((*used).indexquals).into_iter().enumerate();
                    *copy = pg_sys::IndexClause { indexquals: make_list(tests.map(|test| pin(test, share))), ..*used };
                    copy
                });
            let path = make_node::<pg_sys::IndexPath>(NodeTag::T_IndexPath);
            *path = pg_sys::IndexPath { indexclauses: make_list(conditions), ..*self.path };
            if includes_predicate && !self.index.raw().indpred.is_null() {
                (*path).indexinfo = make_node(NodeTag::T_IndexOptInfo);
                *(*path).indexinfo = pg_sys::IndexOptInfo { indpred: std::ptr::null_mut(), ..*self.index.raw() };
            }
            path
        }
    }
}

impl Rel {
    /// Routes the costing of this relation's indexes through [`estimate_cost`].
    pub fn intercept_index_costs(self) {
        let ours = estimate_cost as CostEstimator as usize;
        for index in self.indexes().into_iter().map(Index::raw) {
            // SAFETY: the field is a nullable function pointer, declared without its arguments in some versions.
            let estimator = unsafe { &mut *(&raw mut index.amcostestimate).cast::<usize>() };
            if *estimator == 0 || *estimator == ours {
                continue;
            }
            match original_estimator(index.relam) {
                None => ORIGINAL_ESTIMATORS.with_borrow_mut(|known| known.push((index.relam, *estimator))),
                Some(known) if known == *estimator => {}
                // Another extension has put its own in place for this index.
                Some(_) => continue,
            }
            *estimator = ours;
        }
    }
}

fn original_estimator(access_method: Oid) -> Option<usize> {
    ORIGINAL_ESTIMATORS.with_borrow(|known| known.iter().find(|entry| entry.0 == access_method).map(|entry| entry.1))
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn estimate_cost(
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: Postgres calls this as it would the original. No destructor is pending while that runs, so its errors
    // may jump over this frame.
    unsafe {
        let (original, adjusted) = crate::pg::server::guard::entry(|| {
            let path = IndexPath::new(Query::new(root), path);
            let original = original_estimator(path.index.raw().relam).expect("noted when it was replaced");
            let shares = crate::planner::index_shares(path);
            (original, shares.map(|shares| path.with_shares(&shares.of_conditions, shares.include_predicate)))
        });
        let original = std::mem::transmute::<usize, CostEstimator>(original);
        let rel = (*(*path).indexinfo).rel;
        // Extended statistics would overrule the shares. An error ends the run, so they need no restoring then.
        let statistics = (*rel).statlist;
        if adjusted.is_some() {
            (*rel).statlist = std::ptr::null_mut();
        }
        original(root, adjusted.unwrap_or(path), loops, startup, total, selectivity, correlation, pages);
        (*rel).statlist = statistics;
    }
}
