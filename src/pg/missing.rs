//! Exported Postgres functions that pgrx's bindings lack. Their signatures are the same in all supported versions.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{AggClauseCosts, AggSplit, Datum, List, Oid, PlannerInfo, Relation};
use std::ffi::{c_char, c_int};

macro_rules! guarded {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case)]
        pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $name($($argument: $type),*) $(-> $result)?;
            }
            unsafe { pg_guard_ffi_boundary(|| $name($($argument),*)) }
        }
    )*};
}

guarded! {
    fn datumCopy(value: Datum, by_value: bool, length: c_int) -> Datum;
    fn get_agg_clause_costs(root: *mut PlannerInfo, split: AggSplit::Type, costs: *mut AggClauseCosts);
    fn get_partition_ancestors(partition: Oid) -> *mut List;
    fn int64_div_fast_to_numeric(value: i64, decimals: c_int) -> *mut std::ffi::c_void;
    fn SetMatViewPopulatedState(view: Relation, is_populated: bool);
    fn str_tolower(text: *const c_char, length: usize, collation: Oid) -> *mut c_char;
}

#[cfg(feature = "since-pg19")]
guarded! {
    fn disable_timeout(timer: c_int, keeps_indicator: bool);
    fn enable_timeout_at(timer: c_int, due: i64);
    fn get_timeout_active(timer: c_int) -> bool;
    fn get_timeout_finish_time(timer: c_int) -> i64;
}

/// Whether another library has asked Postgres to compute query IDs.
pub fn is_query_id_requested() -> bool {
    unsafe extern "C" {
        static query_id_enabled: bool;
    }
    // SAFETY: a plain read.
    unsafe { query_id_enabled }
}
