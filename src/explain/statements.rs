//! The rows of `rowcast.statements`.

use crate::feedback::{self, choices};
use crate::pg::server::process;
use rowcast_core::feedback::StatementRecord;
use serde_json::{Value, json};

/// As in `pg_stat_statements`, a role sees the figures of others' statements, but not which they are.
pub fn describe_statement(record: &StatementRecord) -> Value {
    let is_visible = record.role() == process::roles()[0].to_u32() || process::may_read_all_statistics();
    let ([stock_mean, rowcast_mean], id) = (record.means(), record.id);
    json!({
        "userid": record.role(),
        "dbid": feedback::database(),
        "queryid": (is_visible && id.query_id != 0).then_some(id.query_id as i64),
        "state": record.state(),
        "mode": is_visible.then(|| choices::name_of(choices::mode_of(id))),
        "calls": record.calls(),
        "changed_calls": record.changed_calls().map(|calls| calls as u64),
        "estimating_time": milliseconds(record.estimating()),
        "stock_mean_time": stock_mean.map(milliseconds),
        "rowcast_mean_time": rowcast_mean.map(milliseconds),
        "saved_time": record.saved().map(milliseconds),
        "estimated_saved_time": record.estimated_saving().map(milliseconds),
    })
}

pub fn milliseconds(microseconds: f64) -> f64 {
    microseconds.round() / 1000.0
}
