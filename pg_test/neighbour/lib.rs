//! A stand-in for other extensions, which the tests load beside rowcast.
//!
//! It provides security labels, as sepgsql does. And while `neighbour.rows` is set, it gives that size to the join of a
//! query's first two relations, as the `Rows` hint of pg_hint_plan does.

use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys::{self, RelOptInfo};
use pgrx::{PgList, pg_guard};
use std::ffi::c_char;

pgrx::pg_module_magic!();

static ROWS: GucSetting<i32> = GucSetting::<i32>::new(0);
static mut JOIN_PATHS: pg_sys::set_join_pathlist_hook_type = None;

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
