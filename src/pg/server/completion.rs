//! Which nodes of a plan that has run were read to their end.
//!
//! The executor counts rows, but does not note whether a node had more. That follows from the nodes above it: a sort reads
//! all of its input, a limit or a merge join may not, and most nodes read all of theirs if they are read to the end
//! themselves.

use super::execution::{Executor, place_of, states_below, totals};
use crate::pg::list::items;
use pgrx::pg_sys::{self, JoinType, NodeTag, PlanState, SubLinkType};

impl Executor {
    /// Whether each node was read to its end, by the nodes' IDs. `is_drained` tells whether the statement's own rows were
    /// all fetched.
    pub fn completions(self, is_drained: bool) -> Vec<Option<bool>> {
        let top = self.raw().planstate;
        // SAFETY: see `new`. The cast follows the tag.
        unsafe {
            // A second loop of the top node is a cursor that was rewound, perhaps before its end.
            let (mut completions, mut pending) = (Vec::new(), vec![(top, is_drained && loops_of(top) <= 1.0)]);
            while let Some((state, is_complete)) = pending.pop() {
                let known = place_of(&mut completions, state, None);
                if *known >= Some(is_complete) {
                    continue;
                }
                *known = Some(is_complete);
                pending
                    .extend(states_below(state).into_iter().map(|child| (child, completes(state, child, is_complete))));
                if (*state).type_ == NodeTag::T_CteScanState {
                    let scan = &*state.cast::<pg_sys::CteScanState>();
                    pending.extend((*scan.leader).eof_cte.then_some((scan.cteplanstate, true)));
                }
            }
            completions
        }
    }
}

/// Whether `parent` has read `child` to its end. `is_complete` tells the same of the parent.
unsafe fn completes(parent: *mut PlanState, child: *mut PlanState, is_complete: bool) -> bool {
    use NodeTag::*;
    use pg_sys::AggStrategy::{AGG_HASHED, AGG_PLAIN};
    use pg_sys::LimitStateCond::{LIMIT_EMPTY, LIMIT_SUBPLANEOF};
    // SAFETY: each cast follows the tag of the state, whose plan node is of the same kind.
    unsafe {
        let mut subplans = items::<pg_sys::SubPlanState>((*parent).initPlan).chain(items((*parent).subPlan));
        if let Some(subplan) = subplans.find(|&subplan| (*subplan).planstate == child).map(|state| &*(*state).subplan) {
            return subplan.useHashTable
                || matches!(subplan.subLinkType, SubLinkType::EXPR_SUBLINK | SubLinkType::ARRAY_SUBLINK);
        }
        let (plan, is_inner, join) = ((*parent).plan, child == (*parent).righttree, parent.cast::<pg_sys::JoinState>());
        match (*parent).type_ {
            T_SortState | T_HashState | T_ModifyTableState => true,
            T_AggState => is_complete || matches!((*plan.cast::<pg_sys::Agg>()).aggstrategy, AGG_PLAIN | AGG_HASHED),
            // The state of a node tells only of its last loop.
            T_MaterialState => {
                is_complete || (*parent.cast::<pg_sys::MaterialState>()).eof_underlying && loops_of(child) == 1.0
            }
            T_LimitState if !(*plan.cast::<pg_sys::Limit>()).limitCount.is_null() => {
                matches!((*parent.cast::<pg_sys::LimitState>()).lstate, LIMIT_SUBPLANEOF | LIMIT_EMPTY)
                    && loops_of(parent) == 1.0
            }
            T_NestLoopState if is_inner => {
                is_complete && !(*join).single_match && (*join).jointype != JoinType::JOIN_ANTI
            }
            T_HashJoinState if !is_inner => {
                let keeps_outer =
                    matches!((*join).jointype, JoinType::JOIN_LEFT | JoinType::JOIN_ANTI | JoinType::JOIN_FULL);
                let has_inner_rows =
                    (*(*parent).righttree).instrument.as_ref().is_some_and(|counter| totals(counter).0 > 0.0);
                is_complete && (keeps_outer || has_inner_rows)
            }
            T_WindowAggState => is_complete && (*plan.cast::<pg_sys::WindowAgg>()).runCondition.is_null(),
            T_MergeJoinState | T_SetOpState | T_CustomScanState | T_ForeignScanState => false,
            _ => is_complete,
        }
    }
}

unsafe fn loops_of(state: *mut PlanState) -> f64 {
    unsafe { (*state).instrument.as_ref() }.map_or(0.0, |counter| totals(counter).1)
}
