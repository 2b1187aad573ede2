//! The planner's hooks. Each calls its predecessor, and does so outside [`entry`].

use super::guard::entry;
use super::process;
use crate::pg::access::Storage;
use crate::pg::planning::{JoinStep, Query, Rel};
use crate::{planner, summary};
use pgrx::pg_sys::{self, Datum, Oid, PlannerInfo, RangeTblEntry, RelOptInfo, UpperRelationKind};
use std::ffi::{c_char, c_int, c_void};

static mut PLANNER: pg_sys::planner_hook_type = None;
static mut RELATION_INFO: pg_sys::get_relation_info_hook_type = None;
static mut RELATION_STATISTICS: pg_sys::get_relation_stats_hook_type = None;
static mut SCAN_PATHS: pg_sys::set_rel_pathlist_hook_type = None;
static mut JOIN_PATHS: pg_sys::set_join_pathlist_hook_type = None;
static mut UPPER_PATHS: pg_sys::create_upper_paths_hook_type = None;

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        RELATION_INFO = (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info));
        RELATION_STATISTICS = (&raw mut pg_sys::get_relation_stats_hook).replace(Some(relation_statistics));
        SCAN_PATHS = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(scan_paths));
        JOIN_PATHS = (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths));
        UPPER_PATHS = (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths));
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
    }
}

/// Whether another extension takes part in the join search, and so may set a join's size.
pub fn is_join_search_shared() -> bool {
    // SAFETY: reads the hooks.
    unsafe {
        let (search, paths, earlier) = (pg_sys::join_search_hook, pg_sys::set_join_pathlist_hook, JOIN_PATHS);
        search.is_some()
            || earlier.is_some()
            || paths.map(|hook| hook as usize) != Some(join_paths as *const () as usize)
    }
}

// SAFETY of all below: Postgres passes valid nodes of the current planning run, and none of these frames holds anything
// to drop when it calls a predecessor.

#[inline]
unsafe fn during_run(root: *mut PlannerInfo, work: impl FnOnce()) {
    if unsafe { is_of_run(root) } {
        unsafe { entry(work) }
    }
}

/// `CREATE INDEX` and `CLUSTER` borrow parts of the planner for a stand-in query that has no join tree. A function that
/// is folded during planning can run them, so an open call of the planner does not show that `root` is part of it.
#[inline]
unsafe fn is_of_run(root: *mut PlannerInfo) -> bool {
    planner::has_run() && unsafe { root.as_ref().and_then(|root| root.parse.as_ref()?.jointree.as_ref()).is_some() }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    unsafe extern "C-unwind" {
        // The bindings' wrapper would catch its errors.
        fn standard_planner(
            _: *mut pg_sys::Query,
            _: *const c_char,
            _: c_int,
            _: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
        // This one raises none, so it is spared the wrapper's cost.
        fn GetCurrentTransactionNestLevel() -> c_int;
    }
    unsafe {
        let depth = entry(|| planner::begin_run(GetCurrentTransactionNestLevel()));
        let plan = PLANNER.unwrap_or(standard_planner)(query, text, options, parameters);
        entry(|| planner::end_run(depth));
        plan
    }
}

unsafe extern "C-unwind" fn relation_info(root: *mut PlannerInfo, table: Oid, is_parent: bool, rel: *mut RelOptInfo) {
    unsafe {
        if let Some(previous) = RELATION_INFO {
            previous(root, table, is_parent, rel);
        }
        during_run(root, || planner::relation_opened(Rel { query: Query::new(root), rel }));
    }
}

unsafe extern "C-unwind" fn relation_statistics(
    root: *mut PlannerInfo,
    table: *mut RangeTblEntry,
    column: i16,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    unsafe {
        if RELATION_STATISTICS.is_some_and(|previous| previous(root, table, column, data)) {
            return true;
        }
        if !is_of_run(root) || column <= 0 || (*table).rtekind == pg_sys::RTEKind::RTE_RELATION && !(*table).inh {
            return false;
        }
        entry(|| {
            let rel = Query::new(root).rel_of_entry(table);
            rel.and_then(|rel| planner::derived_statistics(rel, column))
                .map(|statistics| statistics.fill(&mut *data))
                .is_some()
        })
    }
}

unsafe extern "C-unwind" fn scan_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    id: pg_sys::Index,
    table: *mut RangeTblEntry,
) {
    unsafe {
        during_run(root, || planner::scan_paths_made(Rel { query: Query::new(root), rel }));
        if let Some(previous) = SCAN_PATHS {
            previous(root, rel, id, table);
        }
    }
}

unsafe extern "C-unwind" fn join_paths(
    root: *mut PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    join_type: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    unsafe {
        during_run(root, || planner::join_paths_made(JoinStep::new(Query::new(root), [join, outer, inner], &*extra)));
        if let Some(previous) = JOIN_PATHS {
            previous(root, join, outer, inner, join_type, extra);
        }
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    unsafe {
        if matches!(stage, UpperRelationKind::UPPERREL_GROUP_AGG | UpperRelationKind::UPPERREL_DISTINCT) {
            during_run(root, || {
                let query = Query::new(root);
                let grouping =
                    if stage == UpperRelationKind::UPPERREL_DISTINCT { query.distinct_on() } else { query.group_by() };
                // The groups within one partition are left as they are.
                if let Some(grouping) =
                    grouping.filter(|_| (*output).reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL)
                {
                    planner::groups_made(&grouping, Rel { query, rel: input }, Rel { query, rel: output });
                }
            });
        }
        if stage == UpperRelationKind::UPPERREL_FINAL {
            during_run(root, || planner::level_planned(Query::new(root)));
        }
        if let Some(previous) = UPPER_PATHS {
            previous(root, stage, input, output, extra);
        }
    }
}

unsafe extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    let relation = (relation != Oid::INVALID).then_some(relation);
    unsafe {
        entry(|| {
            let affects_all = Storage::note_change(relation);
            summary::note_change(relation.filter(|_| !affects_all));
        });
    }
}

unsafe extern "C-unwind" fn transaction_event(event: pg_sys::XactEvent::Type, _: *mut c_void) {
    use pg_sys::XactEvent::{XACT_EVENT_ABORT, XACT_EVENT_COMMIT, XACT_EVENT_PARALLEL_ABORT, XACT_EVENT_PREPARE};
    match event {
        XACT_EVENT_ABORT | XACT_EVENT_PARALLEL_ABORT => unsafe { entry(|| aborted(0)) },
        XACT_EVENT_COMMIT | XACT_EVENT_PREPARE => unsafe { entry(|| summary::temporary::commit(0)) },
        _ => {}
    }
}

unsafe extern "C-unwind" fn subtransaction_event(event: pg_sys::SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
    use pg_sys::SubXactEvent::{SUBXACT_EVENT_ABORT_SUB, SUBXACT_EVENT_COMMIT_SUB};
    match event {
        SUBXACT_EVENT_ABORT_SUB => unsafe { entry(|| aborted(process::transaction_depth())) },
        SUBXACT_EVENT_COMMIT_SUB => unsafe { entry(|| summary::temporary::commit(process::transaction_depth())) },
        _ => {}
    }
}

/// `depth` is that of the subtransaction, or 0 for the whole transaction.
fn aborted(depth: i32) {
    planner::abandon_runs(depth);
    summary::temporary::roll_back(depth);
}
