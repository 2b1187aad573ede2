//! Gives an index's own cost estimator other selectivities than it would find by itself.

use super::clauses::duplicate;
use crate::pg::Oid;
use crate::pg::list::{items, make_list, make_node};
use crate::pg::planning::{Clause, Index, IndexPath, IndexSelectivities};
use pgrx::pg_sys::{self, NodeTag};
use rowcast_core::Selectivity;

/// Puts another function in the place of the index's `amcostestimate`, if `replace` gives one for this access method and
/// the address of the present function.
///
/// # Safety
/// The new address is that of a function of the same type.
pub unsafe fn replace_cost_estimator(index: Index, replace: impl FnOnce(Oid, usize) -> Option<usize>) {
    let index = index.raw();
    // SAFETY: the field is a nullable function pointer, declared without its arguments in some versions.
    let estimator = unsafe { &mut *(&raw mut index.amcostestimate).cast::<usize>() };
    if *estimator != 0 {
        *estimator = replace(index.relam, *estimator).unwrap_or(*estimator);
    }
}

/// A copy of the path, for the cost estimator alone, on which the conditions' selectivities are these and simply multiply.
pub fn with_selectivities(original: IndexPath, selectivities: &IndexSelectivities) -> IndexPath {
    // SAFETY: only flat copies are changed, and only the cost estimator sees them.
    unsafe {
        let relids = original.index.rel.raw().relids;
        let pin = |(position, clause): (usize, Clause), selectivity: Selectivity| {
            let copy = duplicate(clause);
            let info = copy.info().expect("index conditions are the planner's own clauses");
            info.norm_selec = if position == 0 { selectivity.get() } else { 1.0 };
            // The cached figure is used only for clauses of one relation. With that relation on both sides, two
            // bounds are not taken for a range.
            (info.clause_relids, info.left_relids, info.right_relids) = (relids, relids, relids);
            #[cfg(not(feature = "pg15"))]
            {
                info.num_base_rels = 1;
            }
            copy.node()
        };
        let conditions = items::<pg_sys::IndexClause>((*original.path).indexclauses)
            .zip(&selectivities.of_conditions)
            .map(|(used, selectivity)| {
                let Some(selectivity) = *selectivity else { return used };
                let copy = make_node::<pg_sys::IndexClause>(NodeTag::T_IndexClause);
                let tests = Clause::list((*used).indexquals).into_iter().enumerate();
                *copy =
                    pg_sys::IndexClause { indexquals: make_list(tests.map(|test| pin(test, selectivity))), ..*used };
                copy
            });
        let path = make_node::<pg_sys::IndexPath>(NodeTag::T_IndexPath);
        *path = pg_sys::IndexPath { indexclauses: make_list(conditions), ..*original.path };
        if selectivities.include_predicate && !original.index.raw().indpred.is_null() {
            (*path).indexinfo = make_node(NodeTag::T_IndexOptInfo);
            *(*path).indexinfo = pg_sys::IndexOptInfo { indpred: std::ptr::null_mut(), ..*original.index.raw() };
        }
        IndexPath { path, ..original }
    }
}
