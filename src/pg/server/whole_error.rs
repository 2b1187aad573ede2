//! Carries an error in a user's query through Rust with all its fields.
//!
//! pgrx turns an error into a panic that keeps only its code and texts, and not its position or its constraint's name. So
//! a callback copies the error while Postgres still has it whole, and that copy is raised once Rust has unwound.

use super::guard;
use super::shield::{self, Failure};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, ErrorData};
use std::ffi::{CStr, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;

unsafe extern "C-unwind" {
    // These run inside Postgres's own error handling, or jump, so they must not have pgrx's wrappers.
    fn CopyErrorData() -> *mut ErrorData;
    fn FreeErrorData(error: *mut ErrorData);
    fn ThrowErrorData(error: *mut ErrorData);
    fn geterrposition() -> c_int;
    fn errposition(position: c_int) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn internalerrquery(query: *const std::ffi::c_char) -> c_int;
}

/// Lives in the memory context in which it was caught. It must be raised before anything else is done, since only the
/// abort that follows cleans up after the error.
#[must_use]
pub struct WholeError(NonNull<ErrorData>);

struct Watch<'a> {
    query: &'a CStr,
    memory: pg_sys::MemoryContext,
    latest: Option<NonNull<ErrorData>>,
}

impl WholeError {
    /// Runs `work`, which parses, plans or runs `query`. A position in the query is reported with the query, as it is
    /// for a statement in a function.
    pub fn catch<R>(query: &CStr, work: impl FnOnce() -> R) -> Result<R, Self> {
        // SAFETY: the callback and its argument are on Postgres's stack only while they live.
        let (outcome, watch) = unsafe {
            let mut watch = Watch { query, memory: pg_sys::CurrentMemoryContext, latest: None };
            let (previous, arg) = (pg_sys::error_context_stack, (&raw mut watch).cast());
            let mut callback = pg_sys::ErrorContextCallback { previous, callback: Some(copy_error), arg };
            pg_sys::error_context_stack = &raw mut callback;
            let outcome = catch_unwind(AssertUnwindSafe(work));
            (pg_sys::error_context_stack, pg_sys::CurrentMemoryContext) = (previous, watch.memory);
            (outcome, watch)
        };
        outcome.map_err(|payload| match (shield::failure(&payload), watch.latest.map(Self)) {
            // The copy may be that of an earlier error, which something inside has caught.
            (Failure::Error { code, .. }, Some(copy)) if copy.code() == code => copy,
            _ => guard::resume_error(payload),
        })
    }

    pub fn code(&self) -> PgSqlErrorCode {
        // SAFETY: here and below, a private copy.
        unsafe { self.0.as_ref() }.sqlerrcode.into()
    }

    /// The number of characters of `query` before the place of the error, if it has one there.
    pub fn offset_in(&self, query: &CStr) -> Option<usize> {
        let error = unsafe { self.0.as_ref() };
        let is_in_query = !error.internalquery.is_null() && unsafe { CStr::from_ptr(error.internalquery) } == query;
        usize::try_from(error.internalpos - 1).ok().filter(|_| is_in_query)
    }

    pub fn set_hint(&mut self, hint: &'static CStr) {
        // SAFETY: raising the error only copies the text.
        unsafe { self.0.as_mut() }.hint = hint.as_ptr().cast_mut();
    }

    /// # Safety
    /// Postgres jumps out of this call, so no frame between here and its C code has anything to drop.
    pub unsafe fn raise(self) -> ! {
        unsafe { ThrowErrorData(self.0.as_ptr()) };
        unreachable!("throwing an error does not return")
    }
}

/// Postgres calls this for each report, after the callbacks of the code inside have added their context.
unsafe extern "C-unwind" fn copy_error(watch: *mut c_void) {
    // SAFETY: the argument is the watch of a running `catch`, and a report is being made.
    unsafe {
        let (watch, position) = (&mut *watch.cast::<Watch>(), geterrposition());
        if position > 0 {
            errposition(0);
            internalerrposition(position);
            internalerrquery(watch.query.as_ptr());
        }
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(watch.memory);
        let copy = CopyErrorData();
        pg_sys::CurrentMemoryContext = outer;
        if (*copy).elevel != pg_sys::PGERROR as c_int {
            return FreeErrorData(copy);
        }
        if let Some(earlier) = std::mem::replace(&mut watch.latest, NonNull::new(copy)) {
            FreeErrorData(earlier.as_ptr());
        }
    }
}
