//! The row counters of a running plan, and which of its nodes were read to their end.
//!
//! The executor counts rows, but does not note whether a node had more. That follows from the nodes above it: a sort reads all of its
//! input, a limit or a merge join may not, and most nodes read all of theirs if they are read to the end themselves.

use crate::pg::Oid;
use crate::pg::list::items;
use pgrx::pg_sys::{self, Instrumentation, JoinType, NodeTag, PlanState, SubLinkType};
use std::ffi::c_void;

/// A statement between the executor's start and its end.
#[derive(Clone, Copy)]
pub struct Executor(*mut pg_sys::QueryDesc);

/// By the nodes' IDs. They lie in the executor's own memory, so they can be read until that is freed, even after an error.
pub struct Counters(Vec<Option<*const Instrumentation>>);

impl Executor {
    /// # Safety
    /// The executor has started on `statement`, and the result is not used after its end.
    pub unsafe fn new(statement: *mut pg_sys::QueryDesc) -> Self {
        Self(statement)
    }

    /// Tells it from all others that have not ended.
    pub fn identity(self) -> usize {
        self.raw().estate as usize
    }

    pub fn query_id(self) -> u64 {
        // SAFETY: a statement has its plan. The ID is signed from version 18 on.
        u64::from_ne_bytes(unsafe { (*self.raw().plannedstmt).queryId }.to_ne_bytes())
    }

    /// By its latest run.
    pub fn processed_rows(self) -> u64 {
        // SAFETY: see `new`.
        unsafe { (*self.raw().estate).es_processed }
    }

    /// Each partition that an update may change is one, but an insert has only the table that it names.
    pub fn written_tables(self) -> impl ExactSizeIterator<Item = Oid> {
        // SAFETY: a list of positions in the range table, which count from 1.
        unsafe {
            let plan = &*self.raw().plannedstmt;
            let positions = plan
                .resultRelations
                .as_ref()
                .map_or(&[][..], |list| std::slice::from_raw_parts(list.elements, list.length as usize));
            positions.iter().map(|position| {
                let entry = items::<pg_sys::RangeTblEntry>(plan.rtable).nth(position.int_value as usize - 1);
                entry.map_or(Oid::INVALID, |entry| (*entry).relid)
            })
        }
    }

    /// Without those of nodes that a merge join may wind back, which then count some rows twice.
    pub fn counters(self) -> Counters {
        let (mut counters, mut pending) = (Vec::new(), vec![(self.raw().planstate, false)]);
        // SAFETY: see `new`. The cast follows the tag. A subplan may be reached more than once.
        unsafe {
            while let Some((state, is_wound_back)) = pending.pop() {
                let counter = if is_wound_back { std::ptr::null() } else { (*state).instrument.cast_const() };
                if place_of(&mut counters, state, None).replace(counter).is_some() {
                    continue;
                }
                let winds_back = |child| match (*state).type_ {
                    NodeTag::T_MergeJoinState => {
                        child == (*state).righttree && !(*(*state).plan.cast::<pg_sys::MergeJoin>()).skip_mark_restore
                    }
                    tag => is_wound_back && tag == NodeTag::T_ResultState,
                };
                pending.extend(states_below(state).into_iter().map(|child| (child, winds_back(child))));
            }
        }
        Counters(counters)
    }

    /// Whether each node was read to its end, by the nodes' IDs. `is_drained` tells whether the statement's own rows were all fetched.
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

    /// Has `callback` called with [`Self::identity`] just before the executor's memory is freed, which an error does without an end.
    pub fn before_freeing(self, callback: unsafe extern "C-unwind" fn(*mut c_void)) {
        // SAFETY: the record lies in the memory that it belongs to, as Postgres asks.
        unsafe {
            let (state, size) = (self.raw().estate, size_of::<pg_sys::MemoryContextCallback>());
            let record =
                pg_sys::MemoryContextAlloc((*state).es_query_cxt, size).cast::<pg_sys::MemoryContextCallback>();
            record.write(pg_sys::MemoryContextCallback {
                func: Some(callback),
                arg: state.cast(),
                next: std::ptr::null_mut(),
            });
            pg_sys::MemoryContextRegisterResetCallback((*state).es_query_cxt, record);
        }
    }

    fn raw<'a>(self) -> &'a pg_sys::QueryDesc {
        // SAFETY: see `new`.
        unsafe { &*self.0 }
    }
}

impl Counters {
    /// The rows and the loops of a node, with those of its parallel workers once they are done. `None` if it has not run.
    pub fn of(&self, node: i32) -> Option<(f64, f64)> {
        // SAFETY: whoever holds them drops them before the executor's memory is freed.
        Some(totals(unsafe { (*self.0.get(node as usize)?)?.as_ref() }?)).filter(|&(_, loops)| loops > 0.0)
    }
}

/// It adds the loop that is still open, and leaves closing that to `EXPLAIN` and its kin.
fn totals(counter: &Instrumentation) -> (f64, f64) {
    (counter.ntuples + counter.tuplecount, counter.nloops + f64::from(u8::from(counter.running)))
}

unsafe fn loops_of(state: *mut PlanState) -> f64 {
    unsafe { (*state).instrument.as_ref() }.map_or(0.0, |counter| totals(counter).1)
}

unsafe fn place_of<T: Clone>(by_id: &mut Vec<T>, state: *mut PlanState, blank: T) -> &mut T {
    let id = unsafe { (*(*state).plan).plan_node_id } as usize;
    by_id.resize(by_id.len().max(id + 1), blank);
    &mut by_id[id]
}

/// Its inputs and its subplans.
pub(super) unsafe fn states_below(state: *mut PlanState) -> Vec<*mut PlanState> {
    unsafe extern "C-unwind" fn push(state: *mut PlanState, found: *mut c_void) -> bool {
        unsafe { (*found.cast::<Vec<*mut PlanState>>()).extend((!state.is_null()).then_some(state)) };
        false
    }
    let mut found = Vec::new();
    unsafe { pg_sys::planstate_tree_walker(state, Some(push), (&raw mut found).cast()) };
    found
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
