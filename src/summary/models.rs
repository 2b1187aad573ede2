//! Trains a table's models on a sample larger than the stored one.

use super::build::{Draft, SEED};
use super::collector::Collector;
use super::pace::Pace;
use super::source::{Source, SourceColumn};
use crate::pg::nodes::text;
use crate::pg::server::process;
use crate::pg::{ColumnNumber, Oid};
use crate::settings;
use rowcast_core::model::{RangeModel, StringModel, Training, TrainingColumn};

/// How many times larger the training sample is.
pub const TRAINING_FACTOR: usize = 10;
/// With fewer times its rows to learn from, the stored sample itself knows nearly all that a model could.
const MIN_TRAINING_FACTOR: usize = 2;
const MAX_TRAINING_COLUMNS: usize = 32;
const MAX_STRING_MODELS: usize = 4;
/// Sorting more values than this through a comparison function takes too long, and ranges over them are rare.
const MAX_SORTED_WIDE_VALUES: usize = 20_000;

/// The columns to read the larger sample of: ordered ones, and of many the narrow ones first.
pub fn training_columns(source: &Source) -> Vec<ColumnNumber> {
    let mut ordered: Vec<&SourceColumn> = source.columns.iter().filter(|column| column.order.is_some()).collect();
    ordered.sort_by_key(|column| (!column.layout.is_by_value(), !column.layout.is_text()));
    let count = if settings::ENABLE_MODELS.get() { MAX_TRAINING_COLUMNS } else { 0 };
    ordered.iter().take(count).map(|column| column.column.number).collect()
}

/// Whether a table of this size gets models beside a sample of `stored` rows.
pub fn would_train(source: &Source, table_rows: f64, stored: usize) -> bool {
    stored > 0 && table_rows >= (MIN_TRAINING_FACTOR * stored) as f64 && !training_columns(source).is_empty()
}

/// `collector` has `drawn` rows, of which the first `stored` are the stored sample.
pub fn train(draft: &mut Draft, table: Oid, collector: Collector, drawn: usize, stored: usize, pace: &Pace) {
    if drawn < MIN_TRAINING_FACTOR * stored || stored == 0 {
        return;
    }
    let training = Training {
        seed: SEED,
        memory_bytes: process::maintenance_memory_bytes() / 2,
        table_rows: draft.header.table_rows,
        interrupt: &|| pace.step(),
    };
    let mut columns = collector.columns;
    columns.retain(|column| column.rows >= MIN_TRAINING_FACTOR * stored);

    let mut texts: Vec<_> = columns.iter().filter(|column| column.source.layout.is_text()).collect();
    texts.sort_by_key(|column| std::cmp::Reverse(column.builder.distinct_values()));
    for (column, encoding) in
        texts.into_iter().take(MAX_STRING_MODELS).zip(text::pattern_encoding().into_iter().cycle())
    {
        pace.step();
        let values: Vec<_> =
            column.builder.value_counts(column.rows).map(|(entry, rows)| (text::of_entry(entry), rows)).collect();
        pace.step();
        if let Some(model) = StringModel::train(&values, column.rows, stored, encoding, &training) {
            let part = draft.add(table, &model);
            draft.header.string_models.push((column.source.column.number, part));
        }
    }

    columns.retain(|column| {
        column.rows == drawn
            && (column.source.layout.is_by_value() || column.builder.distinct_values() <= MAX_SORTED_WIDE_VALUES)
    });
    let ranks: Vec<_> = columns.into_iter().map(|column| (column.source.column.number, column.ranks(pace))).collect();
    let columns: Vec<_> = ranks.iter().map(|(id, codes)| TrainingColumn { id: *id, codes }).collect();
    draft.header.range_model = RangeModel::train(&columns, stored, &training).map(|model| draft.add(table, &model));
}
