//! Which sample, if any, may speak for a scan.

use crate::estimate::context::Context;
use crate::pg::planning::Rel;
use crate::summary::{Change, Rows, TableState, Writes, dynamic_sample};
use once_cell::unsync::OnceCell;
use rowcast_core::Uncertainty;

pub struct Sample {
    pub rows: Rows,
    /// Of the table, since the sample was taken.
    pub change: Change,
    writes: OnceCell<Writes>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoSample {
    /// A subquery, a function or the like.
    NotATable,
    /// Only partitioned tables have a sample of their whole family.
    InheritanceParent,
    Disabled,
    /// The statement reads so few rows that no estimate could pay for reading one.
    ShortStatement,
    /// The query scans so many partitions that their parent's sample speaks for them.
    OneOfManyPartitions,
    /// Privileges, row security or a security barrier hide some of the table.
    Hidden,
    StorageLocked,
    /// The table has statistics, but no summary.
    NotBuilt,
    /// Too many of the query's tables have been sampled at plan time already.
    OutOfBudget,
    /// The table is empty or excluded.
    NoRows,
    /// Newer statistics disagree with it.
    Contradicted,
}

impl Sample {
    /// The stored sample if it is current enough, and otherwise one that is taken now, unless statistics will do.
    /// `may_read` tells whether the user may have any.
    pub(super) fn find(context: &Context, rel: Rel, may_read: impl FnOnce() -> bool) -> Result<Self, NoSample> {
        let table = rel.table().ok_or(NoSample::NotATable)?;
        if rel.is_parent() && !rel.is_partitioned() {
            return Err(NoSample::InheritanceParent);
        }
        if !context.settings().uses_samples {
            return Err(NoSample::Disabled);
        }
        if !may_read() {
            return Err(NoSample::Hidden);
        }
        let state = TableState::of(table).ok_or(NoSample::StorageLocked)?;
        if let Some(summary) = &state.summary {
            let change = Change::since_summary(summary, rel.size());
            if summary.own_rows().count() > 0 && !change.is_drastic() {
                return Ok(Self { rows: summary.own_rows(), change, writes: OnceCell::new() });
            }
        } else {
            let has_current_statistics =
                |size| state.has_statistics && !Change::since_statistics(table, size).is_some_and(Change::is_drastic);
            if rel.size().is_none_or(has_current_statistics) {
                return Err(NoSample::NotBuilt);
            }
        }
        if !context.budgets().plan_time_samples.take_one() {
            return Err(NoSample::OutOfBudget);
        }
        let summary = dynamic_sample(table).filter(|summary| summary.own_rows().count() > 0).ok_or(NoSample::NoRows)?;
        Ok(Self { rows: summary.own_rows(), change: Change::since_summary(&summary, None), writes: OnceCell::new() })
    }

    /// `rows` are its own, perhaps restricted.
    pub(super) fn with_rows(&self, rows: Rows) -> Self {
        Self { rows, change: self.change, writes: OnceCell::new() }
    }

    /// To the table, since the sample was taken.
    pub(super) fn writes(&self) -> &Writes {
        self.writes.get_or_init(|| Writes::since(&self.rows.summary))
    }

    /// Whether it was read at plan time.
    pub fn is_dynamic(&self) -> bool {
        self.rows.summary.is_dynamic()
    }

    /// Whether it held all rows of the table.
    pub fn is_whole(&self) -> bool {
        self.rows.summary.coverage() >= 1.0
    }

    /// Whether it consists of a few whole pages, whose rows are likely to be alike.
    pub fn is_clustered(&self) -> bool {
        self.is_dynamic() && !self.is_whole()
    }

    /// What it errs by, besides having only so many rows.
    pub(super) fn uncertainty(&self) -> Uncertainty {
        if self.is_clustered() { Uncertainty::CLUSTERING } else { Uncertainty::EXACT }
    }
}
