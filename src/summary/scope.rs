//! How much a build does. It follows what the user asked of ANALYZE, so a quick ANALYZE stays quick.

use crate::pg::access::{Table, TableColumn, catalog};
use crate::settings;
use std::ffi::CString;

/// Postgres's default statistics target, from which on a summary gets all of `rowcast.sample_rows`.
const FULL_TARGET: usize = 100;
/// The first two stages of `vacuumdb --analyze-in-stages` use targets of 1 and 10, to finish as soon as possible.
const QUICK_TARGET: usize = 10;
/// ANALYZE samples this many rows for each unit of the target.
const STOCK_ROWS_PER_TARGET: usize = 300;

pub struct Scope {
    pub sample_rows: usize,
    /// The rows that Postgres's own ANALYZE holds in memory.
    pub stock_rows: usize,
    pub has_models_and_links: bool,
    /// `None` is all columns.
    columns: Option<Vec<CString>>,
}

impl Scope {
    pub fn full() -> Self {
        Self::at_target(FULL_TARGET, None)
    }

    /// For an ANALYZE of `table`, with the column list that it was given.
    pub fn of_analyze(table: &Table, columns: Option<&[CString]>) -> Self {
        let analyzed = table.columns().into_iter().filter(|column| is_listed(columns, column));
        let target = analyzed.map(|column| catalog::statistics_target(table.oid(), column.number)).max();
        Self::at_target(target.unwrap_or(0), columns)
    }

    pub fn includes(&self, column: &TableColumn) -> bool {
        is_listed(self.columns.as_deref(), column)
    }

    fn at_target(target: usize, columns: Option<&[CString]>) -> Self {
        let (stock_rows, wanted_rows) = (STOCK_ROWS_PER_TARGET * target.max(1), settings::sample_rows());
        let is_cut = target < FULL_TARGET && stock_rows < wanted_rows;
        let is_quick = is_cut && target <= QUICK_TARGET || columns.is_some();
        Self {
            sample_rows: if is_cut { stock_rows } else { wanted_rows },
            stock_rows,
            has_models_and_links: !is_quick,
            columns: columns.map(Vec::from),
        }
    }
}

fn is_listed(columns: Option<&[CString]>, column: &TableColumn) -> bool {
    columns.is_none_or(|names| names.contains(&column.name))
}
