//! How a table has changed since it was described. Every judgement of staleness is made here.
//!
//! | File | Tells |
//! |---|---|
//! | here | how its size has changed, which costs nothing to know |
//! | `writes` | whether any row may have, and which sampled rows are gone |
//! | `new_rows` | what the new rows are like, from a sample that each connection keeps |
//! | `ready` | the same from a larger sample, which the worker stores |
//! | `staleness` | which parts the worker must replace |

mod new_rows;
pub(super) mod ready;
mod staleness;
mod writes;

pub use new_rows::DeltaSampler;
pub use staleness::{
    Aged, Staleness, has_target_changed, is_analyzed_since, lacks_linked, staleness_fingerprint, written_rows,
};
pub use writes::{Writes, WrittenTable};

use super::reader::Summary;
use crate::pg::access::{TableKind, TableSize, catalog};
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::Uncertainty;

/// A table whose size has changed by more than this factor is mostly other rows than those that were described.
const DRASTIC_FACTOR: f64 = 4.0;
/// Tiny tables change by large factors all the time.
const MIN_DRASTIC_PAGES: u32 = 8;
/// Two estimates of the rows of one table, from different samples of its pages, differ by up to this fraction.
const SIZE_NOISE: f64 = 0.01;

#[derive(Clone, Copy)]
pub struct Change {
    pub then: TableSize,
    pub now: TableSize,
}

impl Change {
    /// `now` is `None` for a partitioned or foreign table, which has no pages to measure, and counts as unchanged.
    pub fn since_summary(summary: &Summary, now: Option<TableSize>) -> Self {
        let then = TableSize { rows: summary.header.table_rows, pages: summary.header.table_pages };
        Self { then, now: now.unwrap_or(then) }
    }

    /// The table's change since the last VACUUM or ANALYZE. `None` if there was none.
    pub fn since_statistics(table: Oid, now: TableSize) -> Option<Self> {
        catalog::recorded_size(table).map(|then| Self { then, now })
    }

    /// How many times more rows there are.
    pub fn growth(self) -> f64 {
        self.now.rows.max(1.0) / self.then.rows.max(1.0)
    }

    /// What it adds to the error of an estimate from the older description.
    pub fn uncertainty(self) -> Uncertainty {
        Uncertainty::of_change(self.growth())
    }

    /// Whether the older description is worse than a small sample of today's rows.
    pub fn is_drastic(self) -> bool {
        let (fewer, more) = (self.then.pages.min(self.now.pages), self.then.pages.max(self.now.pages));
        more - fewer >= MIN_DRASTIC_PAGES && f64::from(more) > DRASTIC_FACTOR * f64::from(fewer)
    }

    pub fn has_same_size(self) -> bool {
        self.then.pages == self.now.pages && (self.growth() - 1.0).abs() < SIZE_NOISE
    }
}

impl Summary {
    /// Whether an ANALYZE that built no summary, such as autovacuum's, has seen this column since.
    pub fn predates_statistics(&self, column: ColumnNumber) -> bool {
        let of_family = catalog::kind(self.table) == TableKind::Partitioned;
        catalog::has_statistics_since(self.table, column, of_family, self.header.next_transaction)
    }
}
