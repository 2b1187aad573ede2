//! A stand-in for other extensions, which the tests load beside rowcast.
//!
//! It provides security labels, as sepgsql does. And while `neighbour.rows` is set, it gives that size to the join of a
//! query's first two relations, as the `Rows` hint of pg_hint_plan does. Like that one's `Set`, a comment
//! `Set(name value)` changes a setting while the statement is planned.

use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys::{self, RelOptInfo};
use pgrx::{PgList, pg_guard};
use std::ffi::{CStr, CString, c_char, c_int};

pgrx::pg_module_magic!();

static ROWS: GucSetting<i32> = GucSetting::<i32>::new(0);
static mut JOIN_PATHS: pg_sys::set_join_pathlist_hook_type = None;

static mut PLANNER: pg_sys::planner_hook_type = None;

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    GucRegistry::define_int_guc(
        c"neighbour.rows",
        c"The size of the first join.",
        c"",
        &ROWS,
        0,
        i32::MAX,
        context,
        flags,
    );
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        pg_sys::register_label_provider(c"neighbour".as_ptr(), Some(accept_label));
        JOIN_PATHS = (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths));
        PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
    }
}

extern "C-unwind" fn accept_label(_: *const pg_sys::ObjectAddress, _: *const c_char) {}

unsafe extern "C-unwind" fn join_paths(
    root: *mut pg_sys::PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    join_type: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: Postgres passes valid nodes, and nothing needs dropping while the predecessor runs.
    unsafe {
        if ROWS.get() > 0 && matches!([(*outer).relid, (*inner).relid], [1, 2] | [2, 1]) {
            (*join).rows = ROWS.get().into();
            PgList::<pg_sys::Path>::from_pg((*join).pathlist).iter_ptr().for_each(|path| (*path).rows = (*join).rows);
        }
        if let Some(previous) = JOIN_PATHS {
            previous(root, join, outer, inner, join_type, extra);
        }
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
    #[cfg(feature = "since-pg19")] output: *mut pg_sys::ExplainState,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: these are the planner's arguments. After an error, the abort takes the setting back.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        if let Some([name, value]) = (!text.is_null()).then(|| hinted_setting(CStr::from_ptr(text))).flatten() {
            let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let action = pg_sys::GucAction::GUC_ACTION_SAVE;
            pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false);
        }
        let plan = match PLANNER {
            Some(previous) => previous(
                query,
                text,
                options,
                parameters,
                #[cfg(feature = "since-pg19")]
                output,
            ),
            None => pg_sys::standard_planner(
                query,
                text,
                options,
                parameters,
                #[cfg(feature = "since-pg19")]
                output,
            ),
        };
        pg_sys::AtEOXact_GUC(true, level);
        plan
    }
}

fn hinted_setting(text: &CStr) -> Option<[CString; 2]> {
    let (name, value) = text.to_str().ok()?.split_once("/*+ Set(")?.1.split_once(')')?.0.split_once(' ')?;
    Some([CString::new(name).ok()?, CString::new(value).ok()?])
}
