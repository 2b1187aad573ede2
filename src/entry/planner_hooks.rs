//! The planner's hooks, in the order in which it calls them. Each calls its predecessor, and does so outside [`entry`].

use super::planner_call::PlannerCall;
use super::run::Run;
use super::{frames, index_cost_hook, skipped_hooks};
use crate::estimate::scan::distinct;
use crate::pg::planning::{Approximation, JoinStep, Query, Rel, Stage};
use crate::pg::server::guard::entry;
use crate::settings;
use pgrx::pg_sys::{self, PlannerInfo, RangeTblEntry, RelOptInfo, UpperRelationKind};
use std::ffi::{c_char, c_int, c_void};

static mut PLANNER: pg_sys::planner_hook_type = None;
#[cfg(not(feature = "since-pg19"))]
static mut RELATION_INFO: pg_sys::get_relation_info_hook_type = None;
#[cfg(feature = "since-pg19")]
static mut RELATION_BUILT: pg_sys::build_simple_rel_hook_type = None;
static mut RELATION_STATISTICS: pg_sys::get_relation_stats_hook_type = None;
static mut SCAN_PATHS: pg_sys::set_rel_pathlist_hook_type = None;
static mut JOIN_PATHS: pg_sys::set_join_pathlist_hook_type = None;
static mut UPPER_PATHS: pg_sys::create_upper_paths_hook_type = None;

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        #[cfg(not(feature = "since-pg19"))]
        (&raw mut RELATION_INFO).write((&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info)));
        #[cfg(feature = "since-pg19")]
        (&raw mut RELATION_BUILT).write((&raw mut pg_sys::build_simple_rel_hook).replace(Some(relation_built)));
        RELATION_STATISTICS = (&raw mut pg_sys::get_relation_stats_hook).replace(Some(relation_statistics));
        SCAN_PATHS = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(scan_paths));
        JOIN_PATHS = (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths));
        UPPER_PATHS = (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths));
    }
}

/// Whether another extension takes part in the join search, and so may set a join's size.
pub fn is_join_search_shared() -> bool {
    // SAFETY: reads the hooks.
    unsafe {
        let (search, paths, earlier) = (pg_sys::join_search_hook, pg_sys::set_join_pathlist_hook, JOIN_PATHS);
        #[cfg(feature = "since-pg19")]
        if [pg_sys::joinrel_setup_hook.map(drop), pg_sys::join_path_setup_hook.map(drop)] != [None; 2] {
            return true;
        }
        search.is_some()
            || earlier.is_some()
            || paths.map(|hook| hook as usize) != Some(join_paths as *const () as usize)
    }
}

// SAFETY of all below: Postgres passes valid nodes of the current planning run, and none of these frames holds anything
// to drop when it calls a predecessor.

#[inline]
unsafe fn during_run(root: *mut PlannerInfo, work: impl FnOnce(&Run)) {
    if unsafe { is_of_run(root) } {
        unsafe { enter_run(work) }
    }
}

/// It stays out of line, so that a hook that returns early touches little code.
#[inline(never)]
unsafe fn enter_run(work: impl FnOnce(&Run)) {
    unsafe { entry(|| _ = frames::current_run().map(|run| work(&run))) }
}

#[inline]
unsafe fn is_of_run(root: *mut PlannerInfo) -> bool {
    frames::is_active() && unsafe { has_join_tree(root) }
}

/// `CREATE INDEX` and `CLUSTER` borrow parts of the planner for a stand-in query that has no join tree. A function that
/// is folded during planning can run them, so an open call of the planner does not show that `root` is part of it.
#[inline]
unsafe fn has_join_tree(root: *mut PlannerInfo) -> bool {
    unsafe { root.as_ref().and_then(|root| root.parse.as_ref()?.jointree.as_ref()).is_some() }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
    #[cfg(feature = "since-pg19")] output: *mut pg_sys::ExplainState,
) -> *mut pg_sys::PlannedStmt {
    unsafe extern "C-unwind" {
        // The bindings' wrapper would catch its errors.
        fn standard_planner(
            _: *mut pg_sys::Query,
            _: *const c_char,
            _: c_int,
            _: pg_sys::ParamListInfo,
            #[cfg(feature = "since-pg19")] _: *mut pg_sys::ExplainState,
        ) -> *mut pg_sys::PlannedStmt;
    }
    unsafe {
        let mut call = entry(|| PlannerCall::begin(query, text, parameters));
        loop {
            let (query, parameters) = call.arguments;
            let plan = PLANNER.unwrap_or(standard_planner)(
                query,
                text,
                options,
                parameters,
                #[cfg(feature = "since-pg19")]
                output,
            );
            if let Some(chosen) = entry(|| call.planned(plan)) {
                return chosen;
            }
        }
    }
}

#[cfg(not(feature = "since-pg19"))]
unsafe extern "C-unwind" fn relation_info(
    root: *mut PlannerInfo,
    table: pg_sys::Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    unsafe {
        if let Some(previous) = RELATION_INFO {
            previous(root, table, is_parent, rel);
        }
        table_opened(root, rel);
    }
}

#[cfg(feature = "since-pg19")]
unsafe extern "C-unwind" fn relation_built(root: *mut PlannerInfo, rel: *mut RelOptInfo, source: *mut RangeTblEntry) {
    unsafe {
        if let Some(previous) = RELATION_BUILT {
            previous(root, rel, source);
        }
        if (*source).rtekind == pg_sys::RTEKind::RTE_RELATION {
            table_opened(root, rel);
        }
    }
}

#[inline]
unsafe fn table_opened(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    unsafe {
        if frames::have_switches_changed() && has_join_tree(root) {
            let outermost =
                std::iter::successors(Some(root), |&root| Some((*root).parent_root).filter(|it| !it.is_null())).last();
            let is_exact = || outermost.is_some_and(|root| Approximation::of((*root).parse) == Approximation::Unlikely);
            entry(|| frames::follow_switches(is_exact));
        }
        if is_of_run(root) {
            entry(|| relation_opened(Rel::from_raw(root, rel)));
        } else if frames::is_stock() && has_join_tree(root) {
            entry(|| frames::note_stock_table(Rel::from_raw(root, rel)));
        }
    }
}

fn relation_opened(rel: Rel) {
    let is_simple = || rel.is_plain_and_alone() || settings::follows_stakes() && rel.is_list_on_small_table();
    if frames::is_waiting() && is_simple() && !rel.indexes().any(|index| index.btree_beside_gist().is_some()) {
        frames::leave_to_postgres();
    } else if rel.may_use_approximate_index() {
        frames::keep_stock_plan();
    } else if let Some(run) = frames::current_run().filter(|run| run.changes_estimates()) {
        run.table_opened(rel);
        rel.indexes().for_each(index_cost_hook::intercept);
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
        let is_table = (*table).rtekind == pg_sys::RTEKind::RTE_RELATION && !(*table).inh;
        if is_table && !distinct::may_have_overrides() || column <= 0 || !is_of_run(root) {
            return false;
        }
        entry(|| {
            let statistics = |rel| frames::current_run()?.statistics(rel, column, is_table);
            Query::new(root)
                .rel_of_entry(table)
                .and_then(statistics)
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
        let scanned = Rel::from_raw(root, rel);
        if !skipped_hooks::of(scanned.query).has_scan(scanned) {
            during_run(root, |run| run.scan_paths_made(scanned));
        }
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
        let (query, joined) = (Query::new(root), Rel::from_raw(root, join));
        if !joined.is_partly_grouped() && !skipped_hooks::of(query).has_join(joined) {
            during_run(root, |run| run.join_paths_made(JoinStep::new(query, [join, outer, inner], join_type, &*extra)));
        }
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
        let grouping = |query: Query| match stage {
            // The groups within one partition are left as they are.
            _ if (*output).reloptkind != pg_sys::RelOptKind::RELOPT_UPPER_REL => None,
            UpperRelationKind::UPPERREL_GROUP_AGG => Some((Stage::Groups, query.group_by()?)),
            _ => Some((Stage::Distinct, query.distinct_on()?)),
        };
        match stage {
            UpperRelationKind::UPPERREL_GROUP_AGG | UpperRelationKind::UPPERREL_DISTINCT => during_run(root, |run| {
                if let Some((stage, grouping)) = grouping(Query::new(root)) {
                    run.groups_made(stage, &grouping, Rel::from_raw(root, input), Rel::from_raw(root, output));
                }
            }),
            UpperRelationKind::UPPERREL_WINDOW => {
                during_run(root, |run| run.windows_made(Rel::from_raw(root, output)));
            }
            UpperRelationKind::UPPERREL_FINAL if is_of_run(root) => {
                if !(*(*root).parse).setOperations.is_null() || (*(*root).parse).hasTargetSRFs {
                    during_run(root, |run| run.result_made(Rel::from_raw(root, output)));
                }
                if Query::new(root).has_subplan_choices() {
                    during_run(root, |run| run.subplans_costed(Query::new(root)));
                }
                if frames::is_running_for_cache() {
                    during_run(root, |run| run.level_planned(Rel::from_raw(root, output)));
                }
            }
            _ => {}
        }
        if let Some(previous) = UPPER_PATHS {
            previous(root, stage, input, output, extra);
        }
    }
}
