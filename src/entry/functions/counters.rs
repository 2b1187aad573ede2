//! `rowcast.counters`.

use super::status::SummaryCounts;
use crate::error::Error;
use crate::explain::milliseconds;
use crate::feedback;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::shared_cache;
use crate::summary::Workload;
use rowcast_core::feedback::StatementRecord;
use serde_json::json;

/// What needs shared memory is null if the library is not preloaded.
pub fn counters(_: &Arguments) -> Result<Reply, Error> {
    let (memory, summaries) = (feedback::memory(), SummaryCounts::of(&Workload::default()));
    let totals = memory.as_ref().map(|memory| memory.counters_of(feedback::database()));
    let mut row = json!({
        "changed_calls": totals.map(|it| it.changed_calls),
        "estimating_time": totals.map(|it| milliseconds(it.estimating as f64)),
        "builds": totals.map(|it| it.builds),
        "build_time": totals.map(|it| milliseconds(it.building as f64)),
        "build_wal_bytes": totals.map(|it| it.wal_bytes),
        "summaries": summaries.stored,
        "stale_summaries": summaries.stale,
        "summary_bytes": summaries.bytes,
        "shared_cache_bytes": shared_cache::arena().map(|arena| arena.used_bytes()),
    });
    let records = memory.map(|memory| memory.records(feedback::database()));
    for state in StatementRecord::STATES {
        let count = records.as_ref().map(|all| all.iter().filter(|record| record.state() == state).count());
        row[format!("{state}_statements")] = json!(count);
    }
    Ok(Reply::Json(row))
}
