//! Codes rows into columns as they are read, within a memory budget.

use super::pace::Pace;
use super::source::SourceColumn;
use crate::pg::ColumnNumber;
use crate::pg::access::Row;
use crate::pg::server::{guard, process};
use rowcast_core::sample::{Column, ColumnBuilder};

use std::cmp::Ordering;

/// The most that one column's stored values may take. A column with more keeps only the first rows of the sample.
const MAX_COLUMN_BYTES: usize = 4 << 20;

pub struct Collector {
    pub columns: Vec<CollectedColumn>,
    bytes: Vec<u8>,
    added: usize,
    allowed_bytes: usize,
    /// What each halving adds to the allowance, since it frees nothing and only slows the growth.
    extra_bytes: usize,
}

pub struct CollectedColumn {
    pub source: SourceColumn,
    pub builder: ColumnBuilder,
    /// Only the rows numbered below this are complete.
    pub rows: usize,
    /// See [`SourceColumn::may_detoast`].
    pub is_omitted: bool,
    halvings: u32,
}

impl Collector {
    /// Each value takes four bytes while it is coded, and that may use half the memory.
    pub fn affordable_rows(columns: usize) -> usize {
        process::maintenance_memory_bytes() / 8 / columns.max(1)
    }

    pub fn new(columns: &[SourceColumn], rows: usize) -> Self {
        let allowed_bytes = process::maintenance_memory_bytes() / 3;
        let extra_bytes =
            allowed_bytes / 4 / columns.iter().filter(|column| !column.layout.is_by_value()).count().max(1);
        let start = |source: &SourceColumn| CollectedColumn {
            source: source.clone(),
            builder: ColumnBuilder::new(rows),
            rows,
            is_omitted: false,
            halvings: 0,
        };
        Self { columns: columns.iter().map(start).collect(), bytes: Vec::new(), added: 0, allowed_bytes, extra_bytes }
    }

    pub fn add(&mut self, number: usize, row: &Row, column_numbers: &[ColumnNumber], pace: &Pace) {
        for (column, &at) in self.columns.iter_mut().zip(column_numbers).filter(|(column, _)| number < column.rows) {
            // All columns of unique values outgrow their hash tables at the same row, and each then takes milliseconds.
            if column.builder.is_about_to_grow() {
                pace.step();
            }
            let layout = column.source.layout;
            match row.get(at, layout) {
                None => {}
                Some(value) if !column.source.may_detoast && layout.needs_fetch(value) => column.is_omitted = true,
                Some(value) if layout.store(value, &mut self.bytes) => column.builder.set(number, &self.bytes),
                Some(_) => column.builder.set_too_wide(number),
            }
        }
        self.added += 1;
        if self.added.is_multiple_of(64) {
            self.stay_within_budget();
        }
    }

    /// Rows are numbered at random, so a column that gives up the higher numbers still has a uniform sample.
    fn stay_within_budget(&mut self) {
        const MIN_ROWS: usize = 200;
        let bytes = |column: &CollectedColumn| {
            if column.source.layout.is_by_value() { 0 } else { column.builder.dictionary_bytes() }
        };
        if self.columns.iter().map(bytes).sum::<usize>() > self.allowed_bytes {
            let halvable = self.columns.iter_mut().filter(|column| column.rows > MIN_ROWS);
            if let Some(fastest) = halvable.max_by_key(|column| bytes(column) >> column.halvings) {
                (fastest.rows, fastest.halvings) = (fastest.rows / 2, fastest.halvings + 1);
            }
            self.allowed_bytes += self.extra_bytes;
        }
    }
}

impl CollectedColumn {
    pub fn finish(&self, pace: &Pace) -> Column {
        guard::in_scratch_memory(|| self.builder.finish(0..self.rows, MAX_COLUMN_BYTES, self.comparison(pace)))
    }

    pub fn ranks(&self, pace: &Pace) -> Vec<u32> {
        guard::in_scratch_memory(|| self.builder.ranks(self.comparison(pace)))
    }

    /// Sorting one column under an ICU collation takes many times as long as the build may be in someone's way.
    fn comparison<'a>(&self, pace: &'a Pace) -> impl FnMut(&[u8], &[u8]) -> Ordering + use<'a> {
        let mut compare = self.source.layout.comparison(self.source.order);
        pace.step();
        move |a, b| {
            pace.small_step();
            compare(a, b)
        }
    }
}

/// A number for each of `total` rows, in random order.
pub fn row_numbers(total: usize, random: &mut fastrand::Rng) -> Vec<u32> {
    let mut numbers: Vec<u32> = (0..total as u32).collect();
    random.shuffle(&mut numbers);
    numbers
}
