//! Shows a build in `pg_stat_progress_analyze`.

use crate::pg::Oid;
use pgrx::pg_sys;
use std::cell::Cell;

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Phase {
    Sampling = pg_sys::PROGRESS_ANALYZE_PHASE_ACQUIRE_SAMPLE_ROWS,
    Training = pg_sys::PROGRESS_ANALYZE_PHASE_COMPUTE_STATS,
    Linking = pg_sys::PROGRESS_ANALYZE_PHASE_COMPUTE_EXT_STATS,
    Storing = pg_sys::PROGRESS_ANALYZE_PHASE_FINALIZE_ANALYZE,
}

thread_local!(static IS_REPORTING: Cell<bool> = const { Cell::new(false) });

/// If `work` fails, the abort ends the report.
pub fn report<R>(table: Oid, work: impl FnOnce() -> R) -> R {
    struct Reporting;
    impl Drop for Reporting {
        fn drop(&mut self) {
            IS_REPORTING.set(false);
        }
    }
    let _reporting = Reporting;
    IS_REPORTING.set(true);
    // SAFETY: here and below, writes to this backend's own status entry.
    unsafe { pg_sys::pgstat_progress_start_command(pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE, table) };
    let result = work();
    unsafe { pg_sys::pgstat_progress_end_command() };
    result
}

pub fn enter(phase: Phase) {
    set(pg_sys::PROGRESS_ANALYZE_PHASE, phase as usize);
}

pub fn pages(done: usize, total: usize) {
    set(pg_sys::PROGRESS_ANALYZE_BLOCKS_DONE, done);
    set(pg_sys::PROGRESS_ANALYZE_BLOCKS_TOTAL, total);
}

fn set(column: u32, value: usize) {
    // A sample taken at plan time must not write into the report of some other command.
    if IS_REPORTING.get() {
        unsafe { pg_sys::pgstat_progress_update_param(column as i32, value as i64) };
    }
}
