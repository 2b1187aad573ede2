//! The state of this backend and its server.

use crate::pg::nodes::text;
use crate::pg::{Oid, unguarded};
use pgrx::pg_sys;
use std::ffi::CStr;

pub const PAGE_BYTES: u64 = pg_sys::BLCKSZ as u64;

/// This is meaningful only while the library is being loaded.
pub fn is_being_preloaded() -> bool {
    // SAFETY: here and below, plain reads of the backend's own state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn reserve_setting_prefix(prefix: &CStr) {
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// A setting's value, in the setting's own unit. Empty if there is no such setting.
pub fn setting(name: &CStr) -> String {
    unsafe { text::from_c(pg_sys::GetConfigOption(name.as_ptr(), true, false)) }
}

/// Turns a setting on, as `SET LOCAL name = on` does. The setting is a Boolean that any user may change.
pub fn turn_on_locally(name: &CStr) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let action = pg_sys::GucAction::GUC_ACTION_LOCAL;
    unsafe { pg_sys::set_config_option(name.as_ptr(), c"on".as_ptr(), context, source, action, true, 0, false) };
}

/// A setting's number, in the setting's own unit.
pub fn numeric_setting(name: &CStr) -> f64 {
    setting(name).parse().unwrap_or(0.0)
}

pub fn maintenance_memory_bytes() -> usize {
    1024 * unsafe { pg_sys::maintenance_work_mem } as usize
}

pub fn is_superuser() -> bool {
    unsafe { pg_sys::superuser() }
}

pub fn is_superuser_role(role: Oid) -> bool {
    unsafe { pg_sys::superuser_arg(role) }
}

/// The role whose privileges apply now, and that of the connection, which differ inside a `SECURITY DEFINER` function.
#[inline]
pub fn roles() -> [Oid; 2] {
    unsafe { [unguarded::GetUserId(), unguarded::GetOuterUserId()] }
}

pub fn may_read_all_statistics() -> bool {
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), pg_sys::ROLE_PG_READ_ALL_STATS.into()) }
}

/// The value that `RESET` would give a setting: that of the role, the database or the server.
pub fn configured_setting(name: &CStr) -> String {
    unsafe { text::from_c(pg_sys::GetConfigOptionResetString(name.as_ptr())) }
}

pub fn computes_query_ids() -> bool {
    match setting(c"compute_query_id").as_str() {
        "on" => true,
        "off" => false,
        _ => crate::pg::missing::is_query_id_requested(),
    }
}

pub fn is_standby() -> bool {
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn is_read_only() -> bool {
    unsafe { pg_sys::XactReadOnly }
}

/// This may be called only where the statement owns its transaction, and the caller holds no snapshot, table or other resource.
pub fn start_next_transaction() {
    unsafe {
        pg_sys::CommitTransactionCommand();
        pg_sys::StartTransactionCommand();
    }
}

/// The size of `shared_buffers`, in pages.
pub fn shared_buffers() -> u32 {
    unsafe { pg_sys::NBuffers as u32 }
}

/// 1 in a transaction, and one more in each subtransaction.
pub fn transaction_depth() -> i32 {
    unsafe { unguarded::GetCurrentTransactionNestLevel() }
}

/// Microseconds since 2000.
pub fn now() -> i64 {
    unsafe { pg_sys::GetCurrentTimestamp() }
}

/// The start of the transaction, in the same unit.
pub fn transaction_start() -> i64 {
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// The start of the client's statement, in the same unit. It costs no look at the clock.
pub fn statement_start() -> i64 {
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// The ID that the next writing transaction will get.
pub fn next_transaction() -> u32 {
    unsafe { pg_sys::ReadNextFullTransactionId() }.value as u32
}

/// The position where the next WAL record will go. Not on a standby.
pub fn wal_position() -> u64 {
    unsafe { pg_sys::GetXLogInsertRecPtr() }
}

/// The WAL that this backend has written so far.
pub fn wal_bytes_written() -> u64 {
    unsafe { pg_sys::pgWalUsage.wal_bytes }
}

pub fn is_running(transaction: u32) -> bool {
    // A frozen row keeps its old ID, which may by now lie in the future.
    (transaction.wrapping_sub(next_transaction()) as i32) < 0
        && unsafe { pg_sys::TransactionIdIsInProgress(transaction.into()) }
}

/// Differs from all others that this server and its replicas have made.
pub fn unique_number() -> u64 {
    fastrand::Rng::with_seed(now() as u64).u64(..) ^ u64::from(std::process::id())
}

pub fn database_name() -> String {
    unsafe { text::from_c(pg_sys::quote_identifier(pg_sys::get_database_name(pg_sys::MyDatabaseId))) }
}

pub fn database() -> Oid {
    unsafe { pg_sys::MyDatabaseId }
}

/// The buffers that this backend has asked for so far, as `EXPLAIN (BUFFERS)` counts them.
pub fn buffers_used() -> usize {
    let usage = unsafe { &*std::ptr::addr_of!(pg_sys::pgBufferUsage) };
    (usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read) as usize
}

/// Those of them that were not in Postgres's own cache.
pub fn buffers_read() -> usize {
    let usage = unsafe { &*std::ptr::addr_of!(pg_sys::pgBufferUsage) };
    (usage.shared_blks_read + usage.local_blks_read) as usize
}

pub fn random_page_cost() -> f64 {
    unsafe { pg_sys::random_page_cost }
}

/// The cost of the pages that this backend has read so far, as vacuum counts it.
pub fn page_cost() -> i64 {
    let usage = unsafe { pg_sys::pgBufferUsage };
    let [hit, miss, dirty] =
        unsafe { [pg_sys::VacuumCostPageHit, pg_sys::VacuumCostPageMiss, pg_sys::VacuumCostPageDirty] }.map(i64::from);
    hit * usage.shared_blks_hit + miss * usage.shared_blks_read + dirty * usage.shared_blks_dirtied
}

pub fn is_in_parallel_mode() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsInParallelMode() }
}

/// The microseconds since this process started.
pub fn age() -> i64 {
    // SAFETY: it is set when the process starts.
    now() - unsafe { pg_sys::MyStartTimestamp }
}

/// The pages that the DBA's settings say memory can hold.
pub fn cache_pages() -> f64 {
    f64::from(unsafe { pg_sys::effective_cache_size }).max(shared_buffers().into())
}
