//! A running statement, and the row counters of its plan.

use super::plan_tree::{Counts, Plan};
use crate::pg::Oid;
use crate::pg::list::items;
#[cfg(not(feature = "since-pg19"))]
use pgrx::pg_sys::Instrumentation;
#[cfg(feature = "since-pg19")]
use pgrx::pg_sys::NodeInstrumentation as Instrumentation;
use pgrx::pg_sys::{self, NodeTag, PlanState};
use std::ffi::c_void;

/// A statement between the executor's start and its end.
#[derive(Clone, Copy)]
pub struct Executor(*mut pg_sys::QueryDesc);

/// The counters are kept by the nodes' IDs. They lie in the executor's own memory, so they can be read until that is freed,
/// even after an error.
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

    /// The rows that its latest run processed.
    pub fn processed_rows(self) -> u64 {
        // SAFETY: see `new`.
        unsafe { (*self.raw().estate).es_processed }
    }

    /// The lasting tables and partitions that it has opened for writing, each with its rows at the last `ANALYZE`, or -1.
    pub fn written_tables(self) -> impl Iterator<Item = (Oid, f64)> {
        // SAFETY: two lists of these, whose relations are open until the executor's end.
        unsafe {
            let state = &*self.raw().estate;
            let lists = [state.es_opened_result_relations, state.es_tuple_routing_result_relations];
            let relations = lists
                .into_iter()
                .flat_map(|list| items::<pg_sys::ResultRelInfo>(list))
                .map(|it| &*(*it).ri_RelationDesc);
            let is_counted = |relation: &&pg_sys::RelationData| {
                let class = &*relation.rd_rel;
                class.relkind as u8 == pg_sys::RELKIND_RELATION
                    && class.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP
            };
            relations.filter(is_counted).map(|relation| (relation.rd_id, (*relation.rd_rel).reltuples.into()))
        }
    }

    /// The nodes' counters, without those that a merge join may wind back, which then count some rows twice.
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

    /// Call once it has run with its rows counted.
    pub fn plan_with_counts(self) -> (Plan, Counts) {
        // SAFETY: see `new`. Closing a node's last loop is what `EXPLAIN` does too, and may be done twice.
        unsafe { (Plan::from_raw(self.raw().plannedstmt), Counts::collect(self.raw().planstate)) }
    }

    /// Has `callback` called with [`Self::identity`] just before the executor's memory is freed, which an error does without
    /// an end.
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

    pub(super) fn raw<'a>(self) -> &'a pg_sys::QueryDesc {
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
pub(super) fn totals(counter: &Instrumentation) -> (f64, f64) {
    (counter.ntuples + counter.tuplecount, counter.nloops + f64::from(u8::from(counter.running)))
}

pub(super) unsafe fn place_of<T: Clone>(by_id: &mut Vec<T>, state: *mut PlanState, blank: T) -> &mut T {
    let id = unsafe { (*(*state).plan).plan_node_id } as usize;
    by_id.resize(by_id.len().max(id + 1), blank);
    &mut by_id[id]
}

/// The node's inputs and subplans.
pub(super) unsafe fn states_below(state: *mut PlanState) -> Vec<*mut PlanState> {
    unsafe extern "C-unwind" fn push(state: *mut PlanState, found: *mut c_void) -> bool {
        unsafe { (*found.cast::<Vec<*mut PlanState>>()).extend((!state.is_null()).then_some(state)) };
        false
    }
    let mut found = Vec::new();
    unsafe { pg_sys::planstate_tree_walker(state, Some(push), (&raw mut found).cast()) };
    found
}
