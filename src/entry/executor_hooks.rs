//! The executor's hooks, which time statements and count their rows.
//!
//! For a plan without a mark, each hook just calls its predecessor. It always does so outside [`entry`].

use super::plan_cache;
use crate::feedback::history::Provenance;
use crate::feedback::observations::{self, Choice, Progress};
use crate::feedback::writes;
use crate::pg::server::execution::Executor;
use crate::pg::server::guard::{entry, survive_bugs};
use crate::pg::server::plan_marks::Mark;
use crate::pg::server::plan_tree::Plan;
use crate::pg::writing;
use crate::settings;
use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

use rowcast_core::feedback::Mode;
use std::ffi::{c_int, c_void};

static mut START: pg_sys::ExecutorStart_hook_type = None;
static mut RUN: pg_sys::ExecutorRun_hook_type = None;
static mut END: pg_sys::ExecutorEnd_hook_type = None;

// The bindings' wrappers would catch their errors.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(_: *mut QueryDesc, _: c_int);
    #[cfg(not(feature = "since-pg18"))]
    fn standard_ExecutorRun(_: *mut QueryDesc, _: ScanDirection::Type, _: u64, _: bool);
    #[cfg(feature = "since-pg18")]
    fn standard_ExecutorRun(_: *mut QueryDesc, _: ScanDirection::Type, _: u64);
    fn standard_ExecutorEnd(_: *mut QueryDesc);
}

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: a backend has one thread, and the callbacks last as long as the process.
    unsafe {
        START = (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start));
        RUN = (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run));
        END = (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end));
    }
}

/// Call when the (sub)transaction at this depth aborts.
pub fn abandon(transaction_depth: i32) {
    while observations::is_any_open()
        && let Some(outcome) = survive_bugs(|| observations::abandon_aborted(transaction_depth)).flatten()
    {
        plan_cache::expire_if_outdated(&outcome);
    }
}

// SAFETY of all below: Postgres passes a valid statement, and none of these frames holds anything to drop when it calls a
// predecessor.

/// A bug in `work` leaves the statement as it is.
#[inline(never)]
unsafe fn guarded<R>(work: impl FnOnce() -> R) -> Option<R> {
    unsafe { entry(|| survive_bugs(work)) }
}

/// Whether the statement may be one that is being followed.
#[inline]
unsafe fn is_open(statement: *mut QueryDesc) -> bool {
    observations::is_any_open() && unsafe { Plan::from_raw((*statement).plannedstmt) }.mark(Mark::Statement).is_some()
}

unsafe extern "C-unwind" fn start(statement: *mut QueryDesc, flags: c_int) {
    unsafe {
        let plan = Plan::from_raw((*statement).plannedstmt);
        let is_followed = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 && settings::wants_feedback();
        let mode = plan.mark(Mark::Mode).map_or(Mode::Auto, Mode::from_number);
        let is_compared =
            || plan.mark(Mark::Provenance).is_some_and(|it| Provenance::from_number(it).awaits_compared_run());
        let choice = match mode {
            Mode::Observe => (is_followed && is_compared()).then_some(Choice::CountForStock),
            _ => plan.mark(Mark::Watch).and_then(|watch| guarded(|| observations::choose(watch, is_followed))),
        };
        match choice {
            Some(Choice::Count { .. } | Choice::CountForStock) => {
                (*statement).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int
            }
            Some(Choice::Renew) => _ = guarded(|| plan.mark(Mark::Statement).map(writing::expire_statement)),
            Some(Choice::Ignore) | None => {}
        }
        START.unwrap_or(standard_ExecutorStart)(statement, flags);
        if is_followed && let Some((number, provenance)) = plan.mark(Mark::Statement).zip(plan.mark(Mark::Provenance)) {
            guarded(|| {
                let executor = Executor::new(statement);
                if matches!(choice, Some(Choice::Count { .. })) {
                    executor.before_freeing(memory_freed);
                }
                observations::open(
                    executor,
                    (number, plan.mark(Mark::Class), mode),
                    Provenance::from_number(provenance),
                    choice,
                );
            });
        }
    }
}

unsafe extern "C-unwind" fn run(
    statement: *mut QueryDesc,
    direction: ScanDirection::Type,
    max_rows: u64,
    #[cfg(not(feature = "since-pg18"))] is_only_run: bool,
) {
    unsafe {
        let predecessor = || {
            RUN.unwrap_or(standard_ExecutorRun)(
                statement,
                direction,
                max_rows,
                #[cfg(not(feature = "since-pg18"))]
                is_only_run,
            );
        };
        let executor = Executor::new(statement);
        if !is_open(statement) {
            return predecessor();
        }
        guarded(|| observations::resume(executor.identity()));
        predecessor();
        let progress = match direction {
            ScanDirection::BackwardScanDirection => Progress::Backwards,
            ScanDirection::ForwardScanDirection if max_rows == 0 || executor.processed_rows() < max_rows => {
                Progress::ToTheEnd
            }
            _ => Progress::Partway,
        };
        guarded(|| observations::pause(executor, progress));
    }
}

unsafe extern "C-unwind" fn end(statement: *mut QueryDesc) {
    unsafe {
        let executor = Executor::new(statement);
        if is_open(statement) {
            guarded(|| observations::close(executor).as_ref().map(plan_cache::follow));
        }
        if (*statement).operation != pg_sys::CmdType::CMD_SELECT {
            guarded(|| writes::note(executor));
        }
        END.unwrap_or(standard_ExecutorEnd)(statement);
    }
}

unsafe extern "C-unwind" fn memory_freed(executor: *mut c_void) {
    if observations::is_any_open() {
        unsafe { guarded(|| observations::abandon(executor as usize).as_ref().map(plan_cache::expire_if_outdated)) };
    }
}
