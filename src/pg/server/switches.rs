//! Boolean settings whose change by a reload also reaches the plans that connections have cached.
//!
//! A `SET` leaves those alone, as it does for Postgres's own planner settings. A hint or a function may set one for every
//! statement, and would otherwise empty the plan cache each time.

use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use pgrx::pg_sys::{self, GucSource};
use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether the value that was checked last has come from a file, or is the default again.
static IS_RELOADED: AtomicBool = AtomicBool::new(false);

pub trait Switch {
    fn setting() -> &'static GucSetting<bool>;
}

pub fn define<S: Switch>(name: &'static CStr, description: &'static CStr) {
    let (context, flags) = (GucContext::Userset, GucFlags::EXPLAIN);
    // SAFETY: neither hook can fail, and marking plans as invalid is allowed at any time.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            S::setting(),
            context,
            flags,
            Some(check),
            Some(assign::<S>),
            None,
        );
    }
}

extern "C-unwind" fn check(_: *mut bool, _: *mut *mut c_void, source: GucSource::Type) -> bool {
    IS_RELOADED.store(source <= GucSource::PGC_S_FILE, Relaxed);
    true
}

extern "C-unwind" fn assign<S: Switch>(value: bool, _: *mut c_void) {
    if IS_RELOADED.swap(false, Relaxed) && value != S::setting().get() {
        // SAFETY: see `define`.
        unsafe { pg_sys::ResetPlanCache() };
    }
}
