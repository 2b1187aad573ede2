//! Which sample, if any, may speak for a scan.

use crate::api::settings;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, Rel};
use crate::pg::server::process;
use crate::planner::reasoning::counted;
use crate::planner::run::Level;
use crate::summary::{Rows, TableState, dynamic_sample};

/// A table whose size has changed by more than this factor is no longer the one that was analysed.
const MOST_CHANGE: f64 = 4.0;
/// Tiny tables change by large factors all the time.
const LEAST_CHANGED_PAGES: u32 = 8;

pub struct Sample {
    pub rows: Rows,
    /// As the table is now.
    pub table_rows: f64,
}

impl Sample {
    /// The error completes the sentence "No sample was used, as ...".
    pub fn find(level: &Level, rel: Rel, clauses: &[Clause]) -> Result<Self, &'static str> {
        let table = rel.table().filter(|_| !rel.is_parent() || rel.is_partitioned()).ok_or("")?;
        if !settings::ENABLE_SAMPLES.get() {
            return Err("rowcast.enable_samples is off");
        }
        if level.sizes.is_one_of_many(rel) {
            return Err("the query scans too many partitions to read each one's");
        }
        let mentions = clauses.iter().flat_map(|clause| clause.expr.column_expressions());
        if !rel.may_read(mentions.filter_map(Expr::as_column)) {
            return Err("privileges, row security or a security barrier hide some of the table");
        }
        let state = TableState::of(table).ok_or("the stored summaries are locked")?;
        let has_own_pages = !rel.is_parent() && !rel.is_foreign();
        let has_changed = |then: u32| {
            let (fewer, more) = (then.min(rel.pages()), then.max(rel.pages()));
            has_own_pages && more - fewer >= LEAST_CHANGED_PAGES && f64::from(more) > MOST_CHANGE * f64::from(fewer)
        };
        match &state.summary {
            Some(summary) if summary.header.row_sets[0].rows > 0 && !has_changed(summary.header.table_pages) => {
                let table_rows = if has_own_pages { rel.tuples() } else { summary.header.table_rows };
                return Ok(Self { rows: summary.own_rows(), table_rows });
            }
            None if !has_own_pages
                || state.has_statistics && !state.recorded_size.is_some_and(|size| has_changed(size.1)) =>
            {
                return Err("the table has no summary; ANALYZE builds one");
            }
            _ => {}
        }
        let budget = &level.run().dynamic_samples;
        if budget.is_spent() {
            return Err("the query has too many tables without statistics to sample each");
        }
        budget.spend(1);
        let summary = dynamic_sample(table)
            .filter(|summary| summary.header.row_sets[0].rows > 0)
            .ok_or("the table has no rows to sample")?;
        Ok(Self { table_rows: summary.header.table_rows, rows: summary.own_rows() })
    }

    pub fn is_dynamic(&self) -> bool {
        self.rows.summary.is_dynamic()
    }

    /// Whether it held all rows of the table.
    pub fn is_whole(&self) -> bool {
        self.rows.summary.coverage() >= 1.0
    }

    pub fn age_seconds(&self) -> f64 {
        ((process::now() - self.rows.summary.header.built_at) as f64 / 1e6).max(0.0)
    }

    /// "the sample, taken 3 hours ago".
    pub fn description(&self) -> String {
        if self.is_dynamic() {
            return "a sample read at plan time, for want of current statistics".into();
        }
        let age = self.age_seconds();
        let units = [(86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")];
        let (seconds, unit) = units.into_iter().find(|unit| age >= 2.0 * unit.0).unwrap_or((1.0, "second"));
        format!("the sample, taken {} ago", counted(age / seconds, unit))
    }
}
