//! The executor's hooks, which count rows for feedback. They are installed only if the library is preloaded.
//!
//! Most plans carry no mark, and each hook then just calls its predecessor. It does so outside [`entry`].

use crate::feedback::observations::{self, Choice, Progress, Stopwatch};
use crate::feedback::writes;
use crate::pg::server::execution::Executor;
use crate::pg::server::guard::{entry, survive_bugs};
use crate::pg::server::plan_marks::Mark;
use crate::pg::server::plan_tree::Plan;
use crate::pg::writing;
use crate::{feedback, settings};
use pgrx::pg_sys::{self, QueryDesc, ScanDirection};
use rowcast_core::feedback::{Owner, RunCost};
use std::ffi::{c_int, c_void};

static mut START: pg_sys::ExecutorStart_hook_type = None;
static mut RUN: pg_sys::ExecutorRun_hook_type = None;
static mut END: pg_sys::ExecutorEnd_hook_type = None;

/// The outermost run that is only timed, so that an abort can tell whether it was long.
static mut TIMED: Option<TimedRun> = None;

#[derive(Clone, Copy)]
struct TimedRun {
    owner: Owner,
    statement: u32,
    has_watch: bool,
    stopwatch: Stopwatch,
}

// The bindings' wrappers would catch their errors.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(_: *mut QueryDesc, _: c_int);
    #[cfg(not(feature = "pg18"))]
    fn standard_ExecutorRun(_: *mut QueryDesc, _: ScanDirection::Type, _: u64, _: bool);
    #[cfg(feature = "pg18")]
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
    // SAFETY: a backend has one thread.
    if let Some(timed) = unsafe { TIMED }.filter(|timed| timed.stopwatch.is_ended_by(transaction_depth)) {
        unsafe { TIMED = None };
        survive_bugs(|| timed.notable_cost().map(|cost| timed.note(cost)));
    }
    while let Some(disproved) = survive_bugs(|| observations::abandon_aborted(transaction_depth)).flatten() {
        expire(disproved);
    }
}

impl TimedRun {
    /// `None` if it is no news, as for nearly all short statements.
    fn notable_cost(self) -> Option<RunCost> {
        Some(self.stopwatch.cost()).filter(|cost| (self.has_watch || cost.is_long()) && settings::wants_feedback())
    }

    fn note(self, cost: RunCost) {
        expire(observations::note_uncounted_run(self.owner, self.statement, cost, self.has_watch));
    }
}

fn expire(statement: Option<u32>) {
    statement.into_iter().for_each(writing::expire_statement);
}

// SAFETY of all below: Postgres passes a valid statement, and none of these frames holds anything to drop when it calls a
// predecessor.

/// A bug in `work` leaves the statement as it is.
#[inline(never)]
unsafe fn guarded<R>(work: impl FnOnce() -> R) -> Option<R> {
    unsafe { entry(|| survive_bugs(work)) }
}

unsafe extern "C-unwind" fn start(statement: *mut QueryDesc, flags: c_int) {
    unsafe {
        let plan = Plan::from_raw((*statement).plannedstmt);
        let will_run = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0;
        let choice = plan
            .mark(Mark::Watch)
            .and_then(|watch| guarded(|| observations::choose(watch, will_run && settings::wants_feedback())));
        match choice {
            Some(Choice::Count { .. }) => {
                (*statement).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int
            }
            Some(Choice::Renew) => _ = guarded(|| expire(plan.mark(Mark::Statement))),
            Some(Choice::Ignore) | None => {}
        }
        START.unwrap_or(standard_ExecutorStart)(statement, flags);
        if let Some(Choice::Count { watch, is_first }) = choice {
            guarded(|| {
                Executor::new(statement).before_freeing(memory_freed);
                observations::open(Executor::new(statement), watch, is_first);
            });
        }
    }
}

unsafe extern "C-unwind" fn run(
    statement: *mut QueryDesc,
    direction: ScanDirection::Type,
    max_rows: u64,
    #[cfg(not(feature = "pg18"))] is_only_run: bool,
) {
    unsafe {
        let predecessor = || {
            RUN.unwrap_or(standard_ExecutorRun)(
                statement,
                direction,
                max_rows,
                #[cfg(not(feature = "pg18"))]
                is_only_run,
            );
        };
        let (plan, executor) = (Plan::from_raw((*statement).plannedstmt), Executor::new(statement));
        let Some(number) = plan.mark(Mark::Statement) else { return predecessor() };
        if observations::is_any_open() && guarded(|| observations::resume(executor.identity())) == Some(true) {
            predecessor();
            let progress = match direction {
                ScanDirection::BackwardScanDirection => Progress::Backwards,
                ScanDirection::ForwardScanDirection if max_rows == 0 || executor.processed_rows() < max_rows => {
                    Progress::ToTheEnd
                }
                _ => Progress::Partway,
            };
            guarded(|| observations::pause(executor.identity(), progress));
            return;
        }
        let has_watch = plan.mark(Mark::Watch).is_some();
        let timed = TimedRun { owner: feedback::owner(), statement: number, has_watch, stopwatch: Stopwatch::start() };
        let outer = TIMED;
        TIMED = outer.or(Some(timed));
        predecessor();
        TIMED = outer;
        if let Some(cost) = timed.notable_cost() {
            guarded(|| timed.note(cost));
        }
    }
}

unsafe extern "C-unwind" fn end(statement: *mut QueryDesc) {
    unsafe {
        let executor = Executor::new(statement);
        if observations::is_any_open() {
            guarded(|| expire(observations::close(executor)));
        }
        if (*statement).operation != pg_sys::CmdType::CMD_SELECT {
            guarded(|| writes::note(executor));
        }
        END.unwrap_or(standard_ExecutorEnd)(statement);
    }
}

unsafe extern "C-unwind" fn memory_freed(executor: *mut c_void) {
    if observations::is_any_open() {
        unsafe { guarded(|| expire(observations::abandon(executor as usize))) };
    }
}
