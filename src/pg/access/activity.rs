//! What the statistics system has counted. Its figures come some seconds late, and a crash resets them.

use crate::pg::Oid;
use crate::pg::server::process;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

#[derive(Clone, Copy)]
pub struct RowCounts {
    inserted: u64,
    updated: u64,
    pub deleted: u64,
    pub live: u64,
    pub dead: u64,
}

impl RowCounts {
    pub fn of(table: Oid) -> Self {
        let count = |function| ask(function, table).unwrap_or(0);
        Self {
            inserted: count(pg_sys::pg_stat_get_tuples_inserted),
            updated: count(pg_sys::pg_stat_get_tuples_updated),
            deleted: count(pg_sys::pg_stat_get_tuples_deleted),
            live: count(pg_sys::pg_stat_get_live_tuples),
            dead: count(pg_sys::pg_stat_get_dead_tuples),
        }
    }

    pub fn written(self) -> u64 {
        self.inserted + self.updated + self.deleted
    }
}

/// The rows that this database has ever inserted, updated and deleted, but for those of ANALYZE's statistics.
pub fn rows_written_in_database() -> u64 {
    const STATISTICS_TOAST_TABLE: u32 = 2840;
    let functions = [
        pg_sys::pg_stat_get_db_tuples_inserted,
        pg_sys::pg_stat_get_db_tuples_updated,
        pg_sys::pg_stat_get_db_tuples_deleted,
    ];
    let all: u64 = functions.into_iter().filter_map(|function| ask(function, process::database())).sum();
    let of_statistics =
        [pg_sys::StatisticRelationId, STATISTICS_TOAST_TABLE.into()].map(|it| RowCounts::of(it).written());
    all.wrapping_sub(of_statistics.iter().sum())
}

/// The rows that were written since the last ANALYZE, and all vacuums so far.
pub fn changed_rows_and_vacuums(table: Oid) -> [u64; 2] {
    let count = |function| ask(function, table).unwrap_or(0);
    let vacuums = count(pg_sys::pg_stat_get_vacuum_count) + count(pg_sys::pg_stat_get_autovacuum_count);
    [count(pg_sys::pg_stat_get_mod_since_analyze), vacuums]
}

/// When ANALYZE last finished with the table, by hand or through autovacuum.
pub fn last_analyzed(table: Oid) -> Option<i64> {
    let functions = [pg_sys::pg_stat_get_last_analyze_time, pg_sys::pg_stat_get_last_autoanalyze_time];
    functions.into_iter().filter_map(|function| ask(function, table)).map(|time| time as i64).max()
}

fn ask(function: unsafe fn(FunctionCallInfo) -> Datum, object: Oid) -> Option<u64> {
    // SAFETY: each function in this file takes an OID, and returns a count, a timestamp or NULL.
    unsafe { pgrx::direct_function_call_as_datum(function, &[Some(object.into())]) }.map(|datum| datum.value() as u64)
}
