//! A library for the test servers that makes each `ANALYZE` draw the same rows in every run, which `setseed` does not.

use pgrx::pg_sys::{self, NodeTag, ProcessUtilityContext};
use std::ffi::c_char;

pgrx::pg_module_magic!();

static mut PREVIOUS: pg_sys::ProcessUtility_hook_type = None;

unsafe extern "C-unwind" {
    static mut pg_global_prng_state: [u64; 2];
    fn pg_prng_seed(state: *mut [u64; 2], seed: u64);
}

/// rowcast is preloaded, so there is a hook to pass each statement on to.
#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    // SAFETY: a backend has one thread, and the callback lasts as long as the process.
    unsafe { PREVIOUS = pg_sys::ProcessUtility_hook.inspect(|_| pg_sys::ProcessUtility_hook = Some(utility)) };
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the generator's state is two 64-bit words, and nothing needs dropping while the statement runs.
    unsafe {
        if (*(*statement).utilityStmt).type_ == NodeTag::T_VacuumStmt {
            pg_prng_seed(&raw mut pg_global_prng_state, 1);
        }
        if let Some(previous) = PREVIOUS {
            previous(statement, text, is_read_only, context, parameters, environment, destination, completion);
        }
    }
}
