//! Errors, bugs and memory at the border between Rust and Postgres.

use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, MemoryContext};
use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, catch_unwind, resume_unwind};

pub(super) type Payload = Box<dyn Any + Send>;

/// What [`abandon`] unwinds with.
pub(super) struct Abandoned;

thread_local! {
    /// Whether the latest panic was a Postgres error, and no bug or [`abandon`].
    static IS_ERROR: Cell<bool> = const { Cell::new(false) };
}

/// Call once, when the library is loaded. The hook is this library's own, as each has its copy of Rust's runtime.
pub fn install_panic_hook() {
    let note_location = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let is_bug = bug_message(panic.payload()).is_some();
        IS_ERROR.set(!is_bug && !panic.payload().is::<Abandoned>());
        // pgrx's hook takes a backtrace, which it would add to the DETAIL of an ordinary error.
        if is_bug {
            note_location(panic);
        }
    }));
}

/// Whether a Postgres error is unwinding the stack. The abort that follows releases all of Postgres's resources, and a
/// destructor must not, as they may belong to another resource owner than the current one by now.
pub fn is_aborting() -> bool {
    std::thread::panicking() && IS_ERROR.get()
}

/// Gives up the work inside the nearest [`unless_abandoned`], [`survive_bugs`] or `shield::attempt`, without an error or a
/// line in the log.
pub fn abandon() -> ! {
    panic::panic_any(Abandoned)
}

/// Wraps the body of each function that Postgres calls. It turns a panic into a Postgres error.
///
/// Hooks call their predecessors outside of it, from frames that have nothing to drop, so that Postgres's own errors never
/// unwind through Rust.
///
/// # Safety
/// The caller is called from C, and holds nothing that needs dropping.
pub unsafe fn entry<R>(work: impl FnOnce() -> R) -> R {
    unsafe { pg_sys::panic::pgrx_extern_c_guard(work) }
}

/// `None` if `work` was abandoned, or hit a bug in rowcast, which is logged once for each connection. Postgres's errors
/// pass.
pub fn survive_bugs<R>(work: impl FnOnce() -> R) -> Option<R> {
    // SAFETY: only reads and restores the current context.
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    match bug_message(&*payload) {
        Some(message) => log_bug(&message),
        None if payload.is::<Abandoned>() => {}
        None => resume_error(payload),
    }
    unsafe { pg_sys::CurrentMemoryContext = memory };
    None
}

/// `None` if `work` was abandoned. Bugs and Postgres's errors pass.
pub fn unless_abandoned<R>(work: impl FnOnce() -> R) -> Option<R> {
    // SAFETY: only reads and restores the current context.
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Some(result),
        Err(payload) if payload.is::<Abandoned>() => {
            unsafe { pg_sys::CurrentMemoryContext = memory };
            None
        }
        Err(payload) => resume_unwind(payload),
    }
}

/// Catches any panic. A Postgres error is taken off Postgres's own stack of errors, which holds only a few, so that the caller may go
/// on or roll back. If it is resumed after that, it is raised anew from its code and texts.
pub(super) fn catch<R>(work: impl FnOnce() -> R) -> Result<R, Payload> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| match payload.downcast::<CaughtError>() {
        Ok(caught) => match *caught {
            CaughtError::PostgresError(report) => {
                // SAFETY: the report is a copy, and nothing else refers to the error.
                unsafe { pg_sys::FlushErrorState() };
                Box::new(CaughtError::ErrorReport(report))
            }
            other => Box::new(other),
        },
        Err(payload) => payload,
    })
}

/// Goes on unwinding with a Postgres error that was caught.
pub(super) fn resume_error(payload: Payload) -> ! {
    IS_ERROR.set(true);
    resume_unwind(payload)
}

pub(super) fn bug_message(payload: &(dyn Any + Send)) -> Option<String> {
    payload
        .downcast_ref::<String>()
        .cloned()
        .or_else(|| payload.downcast_ref::<&str>().map(|message| (*message).into()))
}

pub(super) fn log_bug(message: &str) {
    thread_local!(static WAS_LOGGED: Cell<bool> = const { Cell::new(false) });
    if !WAS_LOGGED.replace(true) {
        pgrx::log!("rowcast: internal error, keeping Postgres's estimate: {message}");
    }
}

/// Wraps each step of a recursion whose depth the query decides. It heeds cancels, and abandons the work at a depth where the
/// stack could run out, since that would be an error which Postgres alone does not have.
pub fn nested<R>(step: impl FnOnce() -> R) -> R {
    /// A step takes a few kilobytes of stack, so these stay far below the default `max_stack_depth` of 2 MB.
    const MAX_DEPTH: u32 = 100;
    thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });
    struct Step;
    impl Drop for Step {
        fn drop(&mut self) {
            DEPTH.set(DEPTH.get() - 1);
        }
    }
    check_for_interrupts();
    DEPTH.set(DEPTH.get() + 1);
    let _step = Step;
    // SAFETY: reads the stack pointer.
    if DEPTH.get() > MAX_DEPTH || unsafe { pg_sys::stack_is_too_deep() } {
        abandon();
    }
    step()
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
