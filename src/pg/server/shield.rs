//! Catches Postgres's errors, so that work which the user did not ask for cannot fail the user's statement.

use super::guard::{self, Abandoned, Payload};
use super::{message, process};
#[cfg(feature = "since-pg19")]
use crate::pg::missing;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::pg_sys::{self};
use std::cell::Cell;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

unsafe extern "C" {
    static mut ignore_checksum_failure: bool;
}

/// Why shielded work did not finish.
pub enum Failure {
    Error {
        message: String,
        code: PgSqlErrorCode,
    },
    /// It called [`guard::abandon`].
    Abandoned,
    /// It was not started, as there can be no subtransaction now.
    Unshielded,
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Error { message, .. } => message,
            Self::Abandoned => "it was given up",
            Self::Unshielded => "errors cannot be caught during a parallel operation or a commit",
        })
    }
}

thread_local!(static HOLDS_CONFLICTS: Cell<bool> = const { Cell::new(false) });
/// Every read of a page asks for this, so it is a plain static and not a thread-local.
static IS_UP: AtomicBool = AtomicBool::new(false);

static IS_COMMITTING: AtomicBool = AtomicBool::new(false);

/// Whether the caller runs inside [`attempt`].
#[inline]
pub fn is_up() -> bool {
    IS_UP.load(Ordering::Relaxed)
}

/// Postgres 15 and 16 have no subtransactions during parallel work.
pub fn is_available() -> bool {
    // SAFETY: reads the transaction's state.
    !IS_COMMITTING.load(Ordering::Relaxed) && unsafe { pg_sys::IsTransactionState() } && !process::is_in_parallel_mode()
}

/// A commit drops temporary tables after it has put away its triggers. A subtransaction that began then would leave a pointer
/// to freed memory for the next transaction's triggers.
pub fn note_committing(is_committing: bool) {
    IS_COMMITTING.store(is_committing, Ordering::Relaxed);
}

/// Runs `work` in a subtransaction, and drops its notices and warnings. Cancels, shutdowns, deadlocks and conflicts with
/// recovery still reach the user.
///
/// `work` must write nothing: each subtransaction that does takes a transaction ID, and more than 64 of those in one
/// transaction slow down the snapshots of the whole server.
pub fn attempt<R>(work: impl FnOnce() -> R) -> Result<R, Failure> {
    if !is_available() {
        return Err(Failure::Unshielded);
    }
    let survive_errors = || {
        // SAFETY: each setting is a static variable of this backend.
        let _settings = unsafe {
            (
                Override::new(IS_UP.as_ptr(), true),
                Override::new(&raw mut pg_sys::client_min_messages, pg_sys::PGERROR as i32),
                // With `exit_on_error`, Postgres would end the connection before any handler saw the error.
                Override::new(&raw mut pg_sys::ExitOnAnyError, false),
                // These two are for a DBA who salvages a table. They must not make rowcast blank or trust a damaged page
                // that the DBA's statement would never have read.
                Override::new(&raw mut pg_sys::zero_damaged_pages, false),
                Override::new(&raw mut ignore_checksum_failure, false),
            )
        };
        work()
    };
    let outcome = holding_back_conflicts(|| in_subtransaction(Ending::Commit, survive_errors));
    outcome.map_err(|payload| match error_in(&payload) {
        Some(error) if must_reach_user(error) => guard::resume_error(payload),
        error => {
            error.filter(|error| is_damage(error)).inspect(|error| log_damage(error.message()));
            failure(&payload)
        }
    })
}

/// Shields `work` in a memory context of its own. Its result must hold nothing that Postgres has allocated.
pub fn in_scratch_memory<R>(work: impl FnOnce() -> R) -> Result<R, Failure> {
    guard::in_scratch_memory(|| attempt(work))
}

/// Runs `work` so that nothing that it does lasts.
pub fn undoing<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: the level of settings is left again, here or by the abort.
    unsafe {
        // A standby can write nothing but settings, and would end the connection on a conflict in a subtransaction.
        if pg_sys::RecoveryInProgress() {
            let settings = pg_sys::NewGUCNestLevel();
            let result = work();
            pg_sys::AtEOXact_GUC(false, settings);
            return result;
        }
    }
    in_subtransaction(Ending::Rollback, work).unwrap_or_else(|payload| guard::resume_error(payload))
}

/// Describes what ended some work, and logs it if it was a bug.
pub(super) fn failure(payload: &Payload) -> Failure {
    if payload.is::<Abandoned>() {
        return Failure::Abandoned;
    }
    let bug = guard::bug_message(&**payload).inspect(|message| guard::log_bug(message));
    match error_in(payload) {
        Some(error) => Failure::Error { message: error.message().into(), code: error.sql_error_code() },
        None => Failure::Error { message: bug.unwrap_or_default(), code: PgSqlErrorCode::ERRCODE_INTERNAL_ERROR },
    }
}

/// Abandons the shielded work if a standby's recovery may be waiting for it. Call this often in work that can be long.
pub fn give_way_to_recovery() {
    // SAFETY: fills a set of signals, and reads it.
    let is_signalled = || unsafe {
        let mut pending = std::mem::zeroed();
        libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGUSR1) == 1
    };
    if HOLDS_CONFLICTS.get() && is_signalled() {
        guard::abandon();
    }
}

/// A conflict with recovery cancels the statement, but ends the connection if it arrives in a subtransaction. So on a
/// standby its signal is blocked while `work` runs, and takes effect right after.
fn holding_back_conflicts<R>(work: impl FnOnce() -> std::thread::Result<R>) -> std::thread::Result<R> {
    /// With the signal blocked, recovery could not break a deadlock with this backend, so no wait may last.
    const LOCK_TIMEOUT_MILLISECONDS: i32 = 500;
    unsafe extern "C" {
        /// The mask that Postgres restores in the middle of a subtransaction's abort.
        static mut UnBlockSig: libc::sigset_t;
    }
    // SAFETY: a backend has one thread, and all that is changed is put back whether or not `work` fails.
    unsafe {
        if !pg_sys::RecoveryInProgress() || pg_sys::IsSubTransaction() {
            return work();
        }
        let (mut signal, lock_timeout) = (std::mem::zeroed(), pg_sys::LockTimeout);
        libc::sigemptyset(&mut signal);
        libc::sigaddset(&mut signal, libc::SIGUSR1);
        libc::sigaddset(&raw mut UnBlockSig, libc::SIGUSR1);
        libc::sigprocmask(libc::SIG_BLOCK, &signal, std::ptr::null_mut());
        pg_sys::LockTimeout = LOCK_TIMEOUT_MILLISECONDS;
        HOLDS_CONFLICTS.set(true);
        #[cfg(feature = "since-pg19")]
        let _paused = PausedConnectionCheck::new();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            // From version 17 on, a conflict that has already arrived is judged at the next check.
            guard::check_for_interrupts();
            work()
        }));
        HOLDS_CONFLICTS.set(false);
        pg_sys::LockTimeout = lock_timeout;
        libc::sigdelset(&raw mut UnBlockSig, libc::SIGUSR1);
        libc::sigprocmask(libc::SIG_UNBLOCK, &signal, std::ptr::null_mut());
        let outcome = outcome.unwrap_or_else(|payload| guard::resume_error(payload));
        guard::check_for_interrupts();
        outcome
    }
}

/// From version 19 on, any interrupt makes Postgres look for conflicts, whether or not their signal has come. The timer of
/// `client_connection_check_interval` is the one that interrupts a statement which is to go on. This holds the time at which it was due.
#[cfg(feature = "since-pg19")]
struct PausedConnectionCheck(pg_sys::TimestampTz);

#[cfg(feature = "since-pg19")]
impl PausedConnectionCheck {
    /// Its place in `TimeoutId`, which the bindings lack.
    const TIMER: std::ffi::c_int = 11;

    fn new() -> Option<Self> {
        // SAFETY: a timer that is active has been registered.
        unsafe {
            let due =
                missing::get_timeout_active(Self::TIMER).then(|| missing::get_timeout_finish_time(Self::TIMER))?;
            missing::disable_timeout(Self::TIMER, false);
            Some(Self(due))
        }
    }
}

#[cfg(feature = "since-pg19")]
impl Drop for PausedConnectionCheck {
    fn drop(&mut self) {
        // SAFETY: the timer was active before.
        unsafe { missing::enable_timeout_at(Self::TIMER, self.0) };
    }
}

/// Gives a setting another value until it is dropped.
struct Override<T: Copy> {
    setting: NonNull<T>,
    before: T,
}

impl<T: Copy> Override<T> {
    /// # Safety
    /// `setting` points to a static variable that only this thread uses.
    unsafe fn new(setting: *mut T, value: T) -> Self {
        unsafe { Self { setting: NonNull::new_unchecked(setting), before: setting.replace(value) } }
    }
}

impl<T: Copy> Drop for Override<T> {
    fn drop(&mut self) {
        // SAFETY: see `new`.
        unsafe { self.setting.write(self.before) };
    }
}

#[derive(PartialEq, Eq)]
enum Ending {
    Commit,
    Rollback,
}

/// A failure rolls back in any case.
fn in_subtransaction<R>(ending: Ending, work: impl FnOnce() -> R) -> std::thread::Result<R> {
    // SAFETY: the steps that PL/pgSQL takes around a block with an exception handler.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let outcome = guard::catch(work);
        if ending == Ending::Commit && outcome.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        outcome
    }
}

fn error_in(payload: &Payload) -> Option<&ErrorReportWithLevel> {
    match payload.downcast_ref::<CaughtError>() {
        Some(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => Some(report),
        _ => payload.downcast_ref(),
    }
}

/// Class 40 has deadlocks and conflicts with recovery, and class 57 has cancels, timeouts and shutdowns.
fn must_reach_user(error: &ErrorReportWithLevel) -> bool {
    matches!(&class_of(error), b"40" | b"57")
}

/// Class 58 has failures of the operating system, and class XX has corrupted data and indexes.
fn is_damage(error: &ErrorReportWithLevel) -> bool {
    matches!(&class_of(error), b"58" | b"XX") && error.sql_error_code() != PgSqlErrorCode::ERRCODE_INTERNAL_ERROR
}

/// The statement goes on without the error, so this line is the DBA's only sign of it.
fn log_damage(message: &str) {
    thread_local!(static WAS_LOGGED: Cell<bool> = const { Cell::new(false) });
    if !WAS_LOGGED.replace(true) {
        message::log(&format!("passing over what cannot be read: {message}"));
    }
}

/// An SQLSTATE is packed six bits to a character, and its first two name the class.
fn class_of(error: &ErrorReportWithLevel) -> [u8; 2] {
    let code = error.sql_error_code() as i32;
    [code & 0x3F, code >> 6 & 0x3F].map(|bits| b'0' + bits as u8)
}
