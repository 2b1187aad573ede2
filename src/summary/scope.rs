//! How much a build does. It follows what the user asked of ANALYZE, so a quick ANALYZE stays quick.

use super::change::Aged;
use crate::pg::access::{Table, TableColumn, catalog};
use crate::settings;
use rowcast_core::summary::Header;
use std::ffi::CString;

/// Postgres's default statistics target, from which on a summary gets all of `rowcast.sample_rows`.
const FULL_TARGET: usize = 100;
/// The first two stages of `vacuumdb --analyze-in-stages` use targets of 1 and 10, to finish as soon as possible.
const QUICK_TARGET: usize = 10;
/// ANALYZE samples this many rows for each unit of the target.
const STOCK_ROWS_PER_TARGET: usize = 300;

pub struct Scope {
    pub sample_rows: usize,
    /// The pages that those rows are picked from.
    pub sample_pages: usize,
    /// The rows that Postgres's own ANALYZE holds in memory.
    pub stock_rows: usize,
    pub models_and_links: When,
    /// The stored summary's other parts are kept.
    pub aged: Aged,
    /// Nothing but a header is stored for a table that planning can read as quickly.
    pub may_omit_small_table: bool,
    /// `None` is all columns.
    columns: Option<Vec<CString>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum When {
    Now,
    /// The worker adds them.
    Later,
    Never,
}

impl Scope {
    pub fn full() -> Self {
        Self { may_omit_small_table: false, ..Self::at_target(FULL_TARGET, None) }
    }

    /// The scope of an ANALYZE of `table`, with the column list that it was given.
    pub fn of_analyze(table: &Table, columns: Option<&[CString]>) -> Self {
        let analyzed = table.columns().into_iter().filter(|column| is_listed(columns, column));
        let target = analyzed.map(|column| catalog::statistics_target(table.oid(), column.number)).max();
        let scope = Self::at_target(target.unwrap_or(0), columns);
        if table.is_temporary() { scope.for_one_job(table) } else { scope }
    }

    /// The scope of an update that no ANALYZE of the table has caused. It keeps the sample's size, which a connection may have set.
    pub fn of_update(table: &Table, header: &Header, aged: Aged) -> Self {
        let scope = Self::of_analyze(table, None);
        let sampled = header.row_sets[0].rows as usize;
        let was_limited = (sampled as f64) < header.table_rows;
        let sample_rows = if was_limited { sampled } else { sampled.max(scope.sample_rows) };
        let models_and_links = if header.is_unfinished() { When::Now } else { scope.models_and_links };
        Self { sample_rows, sample_pages: sample_rows.max(scope.sample_pages), models_and_links, aged, ..scope }
    }

    pub fn includes(&self, column: &TableColumn) -> bool {
        is_listed(self.columns.as_deref(), column)
    }

    /// A temporary table is planned with a few times and then dropped. Sampling a row costs about what ANALYZE spends on
    /// it, so this takes half of its rows, between a thirtieth and a sixth of the usual sample, from few pages.
    fn for_one_job(self, table: &Table) -> Self {
        const ROWS_PER_PAGE: usize = 5;
        let (usual, rows) =
            (settings::sample_rows(), catalog::recorded_size(table.oid()).map_or(0.0, |size| size.rows));
        let sample_rows =
            (rows as usize / 2).clamp(usual / 30, usual / 6).max(STOCK_ROWS_PER_TARGET).min(self.sample_rows);
        Self {
            sample_rows,
            sample_pages: sample_rows / ROWS_PER_PAGE,
            models_and_links: When::Never,
            may_omit_small_table: false,
            ..self
        }
    }

    fn at_target(target: usize, columns: Option<&[CString]>) -> Self {
        let (stock_rows, wanted_rows) = (STOCK_ROWS_PER_TARGET * target.max(1), settings::sample_rows());
        let is_cut = target < FULL_TARGET && stock_rows < wanted_rows;
        let is_quick = is_cut && target <= QUICK_TARGET || columns.is_some();
        let sample_rows = if is_cut { stock_rows } else { wanted_rows };
        Self {
            sample_rows,
            sample_pages: sample_rows,
            stock_rows,
            models_and_links: if is_quick { When::Never } else { When::Now },
            aged: Aged::Sample,
            may_omit_small_table: columns.is_none(),
            columns: columns.map(Vec::from),
        }
    }
}

fn is_listed(columns: Option<&[CString]>, column: &TableColumn) -> bool {
    columns.is_none_or(|names| names.contains(&column.name))
}
