//! The values of `row_number()`, `rank()` and `dense_rank()`.

use super::groups::count_groups;
use crate::pg::nodes::{Expr, Value};
use crate::pg::planning::Profile;
use crate::planner::run::Level;

const MOST_LISTED_RANKS: i64 = 100;
/// Whoever asks for the ranks after the first expects a few, however unique the keys look.
const LEAST_PARTITION_ROWS: f64 = 1.005;

/// Each partition has one first row. For later ranks, assumes partitions of one size, and no ties.
pub fn ranks(level: &Level, partition_keys: &[Expr], rows: f64) -> Profile {
    let query = level.query;
    let sampled = (!query.aggregates()).then(|| count_groups(level, partition_keys, rows)).flatten();
    let size = (rows / sampled.unwrap_or_else(|| query.stock_groups(partition_keys, rows))).max(LEAST_PARTITION_ROWS);
    let last = size.ceil() as i64;
    let share = |rank: i64| (Value::from_bigint(rank), (size - (rank - 1) as f64).min(1.0) / size);
    let unlisted = [MOST_LISTED_RANKS + 1, last].map(Value::from_bigint);
    Profile {
        distinct: last as f64,
        null_share: 0.0,
        common: (1..=last.min(MOST_LISTED_RANKS)).map(share).collect(),
        histogram: if last > MOST_LISTED_RANKS + 1 { unlisted.into() } else { Vec::new() },
        is_readable: true,
    }
}
