//! Carries an error in a user's query through Rust with all its fields.
//!
//! An error that is caught, as it is to roll a run back, keeps only its code and texts, and not its position or its constraint's name. So
//! a callback copies the error while Postgres still has it whole, and that copy is raised once Rust has unwound.

use super::guard;
use super::shield::{self, Failure};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, ErrorData, MemoryContext};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::NonNull;

unsafe extern "C-unwind" {
    // These run inside Postgres's own error handling, or jump, so they must not have pgrx's wrappers.
    fn CopyErrorData() -> *mut ErrorData;
    fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        least: usize,
        first: usize,
        most: usize,
    ) -> MemoryContext;
    fn MemoryContextDelete(memory: MemoryContext);
    fn ThrowErrorData(error: *mut ErrorData);
    fn geterrposition() -> c_int;
    fn errposition(position: c_int) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn internalerrquery(query: *const c_char) -> c_int;
}

/// Holds most errors whole.
const BLOCK_BYTES: usize = 1024;

/// Lives in the memory context in which it was caught. It must be raised before anything else is done, since only the
/// abort that follows cleans up after the error.
#[must_use]
pub struct WholeError(NonNull<ErrorData>);

struct Watch<'a> {
    query: &'a CStr,
    memory: MemoryContext,
    /// Each copy has a context of its own, since `FreeErrorData` leaves some of its texts behind.
    latest: Option<(WholeError, MemoryContext)>,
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
            let outcome = guard::catch(work);
            (pg_sys::error_context_stack, pg_sys::CurrentMemoryContext) = (previous, watch.memory);
            (outcome, watch)
        };
        outcome.map_err(|payload| match (shield::failure(&payload), watch.latest) {
            // The copy may be that of an error which something inside has caught, since a rethrow runs no callback.
            (Failure::Error { code, message }, Some((copy, _))) if copy.code() == code && copy.says(&message) => copy,
            _ => guard::resume_error(payload),
        })
    }

    pub fn code(&self) -> PgSqlErrorCode {
        // SAFETY: here and below, a private copy.
        unsafe { self.0.as_ref() }.sqlerrcode.into()
    }

    fn says(&self, message: &str) -> bool {
        let own = unsafe { self.0.as_ref() }.message;
        !own.is_null() && unsafe { CStr::from_ptr(own) }.to_string_lossy() == message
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
        // Nothing may be allocated in a critical section, where an error is a PANIC in any case.
        if pg_sys::CritSectionCount > 0 {
            return;
        }
        let memory =
            AllocSetContextCreateInternal(watch.memory, c"rowcast error".as_ptr(), 0, BLOCK_BYTES, BLOCK_BYTES);
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(memory);
        let copy = &mut *CopyErrorData();
        pg_sys::CurrentMemoryContext = outer;
        if copy.elevel != pg_sys::PGERROR as c_int {
            return MemoryContextDelete(memory);
        }
        for name in [&mut copy.filename, &mut copy.funcname, &mut copy.domain] {
            if !name.is_null() {
                *name = interned(CStr::from_ptr(*name)).as_ptr();
            }
        }
        if let Some((_, earlier)) = watch.latest.replace((WholeError(copy.into()), memory)) {
            MemoryContextDelete(earlier);
        }
    }
}

/// Postgres takes the names of an error's source file, function and text domain to be constants, and reads them after the
/// memory of the failed call is gone. They are as few as the places in its source that raise errors.
fn interned(name: &CStr) -> &'static CStr {
    thread_local!(static NAMES: RefCell<BTreeSet<&'static CStr>> = const { RefCell::new(BTreeSet::new()) });
    NAMES.with_borrow_mut(|names| {
        let kept = names.get(name).copied().unwrap_or_else(|| Box::leak(Box::from(name)));
        names.insert(kept);
        kept
    })
}
