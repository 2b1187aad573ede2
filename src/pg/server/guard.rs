//! Errors, bugs and memory at the border between Rust and Postgres.

use pgrx::pg_sys::{self, MemoryContext, panic::CaughtError, panic::ErrorReportWithLevel};
use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Wraps the body of each function that Postgres calls. It turns a panic into a Postgres error.
///
/// An error that passes through loses its lesser fields, such as the constraint's name. So hooks call their
/// predecessors outside of it, from frames that have nothing to drop.
///
/// # Safety
/// The caller is called from C, and holds nothing that needs dropping.
pub unsafe fn entry<R>(work: impl FnOnce() -> R) -> R {
    unsafe { pg_sys::panic::pgrx_extern_c_guard(work) }
}

/// `None` if `work` hit a bug in rowcast, which is logged once for each connection. Postgres's errors pass.
pub fn survive_bugs<R>(work: impl FnOnce() -> R) -> Option<R> {
    // SAFETY: only reads and restores the current context.
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    let Some(message) = bug_message(&*payload) else { resume_unwind(payload) };
    unsafe { pg_sys::CurrentMemoryContext = memory };
    log_bug(&message);
    None
}

/// Postgres 15 and 16 have no subtransactions during parallel work.
pub fn can_catch_errors() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() }
}

/// Runs `work` in a subtransaction, and returns the message of an error that ends it. Cancels, shutdowns, deadlocks and
/// conflicts with recovery still reach the user. Takes no transaction ID unless `work` writes.
pub fn attempt<R>(work: impl FnOnce() -> R) -> Result<R, String> {
    let payload = match in_subtransaction(true, work) {
        Ok(result) => return Ok(result),
        Err(payload) => payload,
    };
    if let Some(message) = bug_message(&*payload) {
        log_bug(&message);
        return Err(message);
    }
    let report = match payload.downcast_ref::<CaughtError>() {
        Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => Some(report),
        _ => payload.downcast_ref::<ErrorReportWithLevel>(),
    };
    match report {
        Some(report) if !must_reach_user(report.sql_error_code() as i32) => Err(report.message().into()),
        _ => resume_unwind(payload),
    }
}

/// Runs `work` in a subtransaction that is always rolled back.
pub fn undoing<R>(work: impl FnOnce() -> R) -> R {
    in_subtransaction(false, work).unwrap_or_else(|payload| resume_unwind(payload))
}

fn in_subtransaction<R>(keep: bool, work: impl FnOnce() -> R) -> std::thread::Result<R> {
    // SAFETY: the steps that PL/pgSQL takes around a block with an exception handler.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        if keep && outcome.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        outcome
    }
}

fn must_reach_user(code: i32) -> bool {
    // An SQLSTATE is packed six bits to a character, and its first two name the class.
    let class = [code & 0x3F, code >> 6 & 0x3F].map(|bits| b'0' + bits as u8);
    matches!(&class, b"40" | b"57")
}

fn bug_message(payload: &(dyn Any + Send)) -> Option<String> {
    payload
        .downcast_ref::<String>()
        .cloned()
        .or_else(|| payload.downcast_ref::<&str>().map(|message| (*message).into()))
}

fn log_bug(message: &str) {
    thread_local!(static WAS_LOGGED: Cell<bool> = const { Cell::new(false) });
    if !WAS_LOGGED.replace(true) {
        pgrx::log!("rowcast: internal error, keeping Postgres's estimate: {message}");
    }
}

/// Raises an error before recursion overflows the stack.
pub fn check_stack_depth() {
    // SAFETY: reads the stack pointer.
    unsafe { pg_sys::check_stack_depth() }
}

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Frees all that Postgres allocates during `work`. After an error, the parent context frees it.
pub fn in_scratch_memory<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: the context is made, used and deleted here. These sizes let Postgres reuse it.
    unsafe {
        let [least, first, largest] =
            [pg_sys::ALLOCSET_DEFAULT_MINSIZE, pg_sys::ALLOCSET_DEFAULT_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE]
                .map(|size| size as usize);
        let scratch = pg_sys::AllocSetContextCreateInternal(
            pg_sys::CurrentMemoryContext,
            c"rowcast".as_ptr(),
            least,
            first,
            largest,
        );
        let result = in_memory(scratch, work);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// # Safety
/// `memory` outlives the call.
pub(in crate::pg) unsafe fn in_memory<R>(memory: MemoryContext, work: impl FnOnce() -> R) -> R {
    unsafe {
        let outer = pg_sys::MemoryContextSwitchTo(memory);
        let result = work();
        pg_sys::MemoryContextSwitchTo(outer);
        result
    }
}
