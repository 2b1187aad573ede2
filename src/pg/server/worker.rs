//! Background processes: one launcher, which starts a worker in each database in turn. Their main functions are in `entry`.

use super::guard::{self, check_for_interrupts, entry};
use super::shield::{self, Failure};
use crate::pg::Oid;
use crate::pg::nodes::text;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys;
use std::ffi::{CStr, c_int};
use std::time::Duration;

const LAUNCHER: &str = "rowcast launcher";
const WORKER: &str = "rowcast worker";

#[derive(Clone, Copy)]
pub enum Task {
    Round,
    Requests,
}

/// This may be called only while the library is being preloaded.
pub fn register_launcher() {
    describe(LAUNCHER, "rowcast_launcher_main").set_restart_time(Some(Duration::from_secs(10))).load();
}

/// Whether the launcher runs, and the processes that come to stay have left it a slot for a worker.
pub fn can_launch() -> bool {
    let kinds: Vec<Vec<u8>> = background_processes().map(|(_, kind)| kind).collect();
    let staying = kinds.iter().filter(|kind| ![WORKER.as_bytes(), b"parallel worker"].contains(&&kind[..])).count();
    // SAFETY: reads a setting.
    kinds.iter().any(|kind| kind == LAUNCHER.as_bytes()) && staying < unsafe { pg_sys::max_worker_processes } as usize
}

/// It raises no error, so it may be called during a commit.
pub fn wake_launcher() {
    for (process, _) in background_processes().filter(|(_, kind)| kind == LAUNCHER.as_bytes()) {
        // SAFETY: the latch lies in shared memory, and setting it harms no process that has taken over the entry.
        unsafe { pg_sys::SetLatch(&raw mut (*process).procLatch) };
    }
}

/// The server's background processes, each with its `backend_type`.
fn background_processes() -> impl Iterator<Item = (*mut pg_sys::PGPROC, Vec<u8>)> {
    // SAFETY: the array lasts as long as the server. An entry's process may change at any time, so its ID is read once.
    // The type is null for other processes, and otherwise lies in a buffer that the next call overwrites.
    (0..unsafe { pg_sys::MaxBackends } as usize).filter_map(|at| unsafe {
        let process = (*pg_sys::ProcGlobal).allProcs.add(at);
        let id = Some((&raw const (*process).pid).read_volatile()).filter(|&id| id != 0)?;
        let kind = pg_sys::GetBackgroundWorkerTypeByPid(id);
        (!kind.is_null()).then(|| (process, CStr::from_ptr(kind).to_bytes().to_vec()))
    })
}

/// Waits until it is done. False if no worker slot was free.
pub fn run_worker(database: Oid, task: Task) -> bool {
    let function = match task {
        Task::Round => "rowcast_worker_main",
        Task::Requests => "rowcast_requested_worker_main",
    };
    // SAFETY: reads this process's ID.
    let worker =
        describe(WORKER, function).set_argument(Some(database.into())).set_notify_pid(unsafe { pg_sys::MyProcPid });
    let (mut worker, mut handle) = (pg_sys::BackgroundWorker::from(&worker), std::ptr::null_mut());
    // SAFETY: the handle is used only if it was made.
    unsafe {
        let is_started = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
        if is_started {
            pg_sys::WaitForBackgroundWorkerShutdown(handle);
            pg_sys::pfree(handle.cast());
        }
        is_started
    }
}

fn describe(name: &str, function: &str) -> BackgroundWorkerBuilder {
    let builder = BackgroundWorkerBuilder::new(name).set_library("rowcast").set_function(function);
    builder.enable_spi_access().set_start_time(BgWorkerStartTime::RecoveryFinished)
}

/// Ends early if the process is signalled. Takes in changed settings.
pub fn sleep(duration: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: waits on this process's own latch. An earlier wait may have used up the wake-up that came with a reload.
    unsafe {
        let is_reload_due =
            || !pg_sys::IsTransactionState() && (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0;
        if !is_reload_due() {
            pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, duration.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
            pg_sys::ResetLatch(pg_sys::MyLatch);
        }
        check_for_interrupts();
        if is_reload_due() {
            pg_sys::ConfigReloadPending = 0;
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// An error in `work` aborts the transaction, and the process goes on.
pub fn in_transaction<R>(activity: &str, work: impl FnOnce() -> R) -> Result<R, Failure> {
    // SAFETY: a background process outside any transaction, which recovers from an error as autovacuum does.
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        let outcome = guard::catch(|| {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let_index_builds_pass();
            pg_sys::GetTransactionSnapshot();
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, text::from_utf8(activity).as_ptr());
            let result = work();
            pg_sys::CommitTransactionCommand();
            result
        });
        if outcome.is_err() {
            pg_sys::AbortOutOfAnyTransaction();
        }
        pg_sys::CurrentMemoryContext = memory;
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
        outcome.map_err(|payload| shield::failure(&payload))
    }
}

/// `CREATE INDEX CONCURRENTLY` waits for every older snapshot in its database, unless its holder has this flag. The
/// flag promises that no result depends on the new index being complete for that snapshot, and a summary is only an
/// estimate. Vacuum still respects the snapshot, and the end of the transaction clears the flag.
unsafe fn let_index_builds_pass() {
    /// The position of `ProcArrayLock` among the built-in locks, which is the same in all supported versions.
    const PROCESS_ARRAY_LOCK: usize = 4;
    // SAFETY: the flags and their copy in the shared array are changed together, under the lock that guards both.
    unsafe {
        let (lock, process) = (&raw mut (*pg_sys::MainLWLockArray.add(PROCESS_ARRAY_LOCK)).lock, pg_sys::MyProc);
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        (*process).statusFlags |= pg_sys::PROC_IN_SAFE_IC as u8;
        *(*pg_sys::ProcGlobal).statusFlags.add((*process).pgxactoff as usize) = (*process).statusFlags;
        pg_sys::LWLockRelease(lock);
    }
}

/// The whole life of a background process, which connects to `database`, or to none if that is no OID.
///
/// # Safety
/// The caller is the main function of that process.
pub unsafe fn run(database: Oid, work: fn()) {
    unsafe extern "C-unwind" {
        // Signal handlers must be Postgres's own functions, not the bindings' wrappers.
        fn die(_: c_int, #[cfg(feature = "since-pg19")] _: *const pg_sys::pg_signal_info);
        fn SignalHandlerForConfigReload(_: c_int, #[cfg(feature = "since-pg19")] _: *const pg_sys::pg_signal_info);
    }
    unsafe {
        entry(|| {
            #[cfg(not(feature = "since-pg18"))]
            use pg_sys::pqsignal;
            #[cfg(feature = "since-pg18")]
            use pg_sys::pqsignal_be as pqsignal;
            pqsignal(pg_sys::SIGTERM as c_int, Some(die));
            pqsignal(pg_sys::SIGHUP as c_int, Some(SignalHandlerForConfigReload));
            pg_sys::BackgroundWorkerUnblockSignals();
            pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
            // As for autovacuum, no database's defaults apply to these.
            for (name, value) in [
                (c"search_path", c""),
                (c"default_transaction_isolation", c"read committed"),
                (c"synchronous_commit", c"local"),
                (c"zero_damaged_pages", c"off"),
                (c"default_transaction_read_only", c"off"),
                (c"lock_timeout", c"0"),
                (c"statement_timeout", c"0"),
                #[cfg(feature = "since-pg17")]
                (c"transaction_timeout", c"0"),
            ] {
                pg_sys::SetConfigOption(
                    name.as_ptr(),
                    value.as_ptr(),
                    pg_sys::GucContext::PGC_SUSET,
                    pg_sys::GucSource::PGC_S_OVERRIDE,
                );
            }
            work();
        });
    }
}
