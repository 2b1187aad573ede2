//! The interval that is reported for a node: its uncertainty in whole rows, within what the node can return.
//!
//! ```text
//! a guess of 10,000 rows in a table of 20,000      72 to 20,000, not 72 to 1,390,000
//! a look-up by a unique key                        0 to 1
//! ```

use crate::estimate::bound::BoundedScan;
use crate::estimate::scan::{RelSize, Sizing};
use crate::pg::planning::JoinKind;
use rowcast_core::{Interval, RowEstimate, whole_rows};

pub type RowInterval = Interval<f64>;

/// It holds the figure that the planner works with, which is never below 1.
pub fn of_estimate(rows: RowEstimate) -> RowInterval {
    let (Interval { low, high }, planned) = (rows.interval(), whole_rows(rows.value));
    Interval { low: low.round().min(planned), high: whole_rows(high).max(planned) }
}

pub fn of_scan(size: &RelSize, bounded: Option<&BoundedScan>) -> RowInterval {
    let interval = of_estimate(size.rows);
    match &size.sizing {
        Sizing::UniqueLookup(_) => Interval { low: 0.0, ..interval },
        Sizing::Filtered(scan, estimate, _) => {
            let has_seen_no_row = estimate.hits == Some(0) && !estimate.is_current;
            // The size of a subquery is an estimate itself, and so no limit.
            let most = if scan.rel.table().is_some() { scan.table_rows } else { f64::INFINITY };
            capped(Interval { low: if has_seen_no_row { 0.0 } else { interval.low }, ..interval }, size.rows, most)
        }
        Sizing::Bounded(_) => {
            let entries = bounded.and_then(|scan| scan.counts.first()).map(|count| count.rows.len() as f64);
            capped(interval, size.rows, entries.unwrap_or(size.rel.tuples()))
        }
        Sizing::LeftAlone | Sizing::TooComplex | Sizing::Whole(_) | Sizing::Parent => interval,
    }
}

/// `left` is the interval of the preserved side, if there is one.
pub fn of_join(rows: RowEstimate, kind: JoinKind, left: RowInterval, right: RowInterval) -> RowInterval {
    let (most, may_be_empty) = match kind {
        JoinKind::Inner => (left.high * right.high, left.low == 0.0 || right.low == 0.0),
        JoinKind::Semi => (left.high, left.low == 0.0 || right.low == 0.0),
        JoinKind::Anti => (left.high, left.low == 0.0),
        JoinKind::Left => (left.high * right.high, left.low == 0.0),
        JoinKind::Full => ((left.high * right.high).max(left.high + right.high), left.low == 0.0 && right.low == 0.0),
    };
    let interval = of_estimate(rows);
    capped(Interval { low: if may_be_empty { 0.0 } else { interval.low }, ..interval }, rows, most)
}

/// ", likely 180 to 220", or nothing for a figure that is certain.
pub fn in_words(Interval { low, high }: RowInterval) -> String {
    if low.max(1.0) < high { format!(", likely {low:.0} to {high:.0}") } else { String::new() }
}

pub fn capped(interval: RowInterval, rows: RowEstimate, most: f64) -> RowInterval {
    Interval { high: interval.high.min(most.round()).max(whole_rows(rows.value)), ..interval }
}
