//! Trains models for the patterns and ranges on which statements had too few hits, on a sample larger than the stored one.

use super::build::{Build, SEED};
use super::collector::{Collector, row_numbers};
use super::draw::{Draw, DrawSize};
use super::keys::whole_column;
use super::source::{Source, SourceColumn};
use crate::error::Error;
use crate::pg::ColumnNumber;
use crate::pg::nodes::text;
use crate::pg::server::process;
use crate::settings;
use rowcast_core::model::{AskedRanges, RangeModel, StringModel, Training, TrainingColumn};
use rowcast_core::summary::{Draft, Part, Use};

/// How many times larger the training sample is.
const TRAINING_FACTOR: usize = 10;
/// With fewer times its rows to learn from, the stored sample itself knows nearly all that a model could.
const MIN_TRAINING_FACTOR: usize = 2;
const MAX_TRAINING_COLUMNS: usize = 32;
const MAX_STRING_MODELS: usize = 4;
/// Sorting more values than this through a comparison function takes too long, and ranges over them are rare.
const MAX_SORTED_WIDE_VALUES: usize = 20_000;

/// Whether a table of this size gets models beside a sample of `stored` rows, once statements ask for them.
pub fn could_help(table_rows: f64, stored: usize) -> bool {
    stored > 0 && table_rows >= (MIN_TRAINING_FACTOR * stored) as f64
}

pub fn are_wanted(build: &Build, draft: &Draft) -> bool {
    could_help(draft.header.table_rows, draft.rows.count) && !training_columns(build).is_empty()
}

/// Replaces the draft's models.
pub fn train(build: &Build, draft: &mut Draft) -> Result<(), Error> {
    (draft.range_model, draft.string_models) = (None, Vec::new());
    if !are_wanted(build, draft) {
        return Ok(());
    }
    let (stored, pace) = (draft.rows.count, build.pace);
    let (collector, drawn) = collect(build, draft)?;
    let training = Training {
        seed: SEED,
        memory_bytes: process::maintenance_memory_bytes() / 2,
        table_rows: draft.header.table_rows,
        interrupt: &|| pace.step(),
    };
    let mut columns = collector.columns;
    columns.retain(|column| column.rows >= (1 + MIN_TRAINING_FACTOR) * stored);

    let mut texts: Vec<_> = columns.iter().filter(|column| is_searched(build, &column.source)).collect();
    texts.sort_by_key(|column| std::cmp::Reverse(column.builder.distinct_values()));
    for (column, encoding) in
        texts.into_iter().take(MAX_STRING_MODELS).zip(text::pattern_encoding().into_iter().cycle())
    {
        pace.step();
        let values: Vec<_> = column
            .builder
            .value_counts(stored..column.rows)
            .map(|(entry, rows)| (text::of_entry(entry), rows))
            .collect();
        pace.step();
        let model = StringModel::train(&values, column.rows - stored, stored, encoding, &training);
        draft.string_models.extend(model.map(|model| (column.source.column.number, model.encode())));
    }

    let asked = build.usage.asked_ranges();
    let is_abridged = |column| draft.header.upkeep.as_ref().is_some_and(|upkeep| upkeep.abridged.contains(&column));
    columns.retain(|column| {
        column.rows == drawn
            && !is_abridged(column.source.column.number)
            && is_in_any(&asked, column.source.column.number)
            && (column.source.layout.is_by_value() || column.builder.distinct_values() <= MAX_SORTED_WIDE_VALUES)
    });
    let ranks: Vec<_> = columns.into_iter().map(|column| (column.source.column.number, column.ranks(pace))).collect();
    let columns: Vec<_> = ranks.iter().map(|(id, codes)| TrainingColumn { id: *id, codes }).collect();
    draft.range_model = RangeModel::train(&columns, &asked, stored, &training).map(|model| model.encode());
    Ok(())
}

/// Returns the training sample and its number of rows. It starts with the stored sample, so that a range model learns to correct
/// the very hits that planning will see.
fn collect(build: &Build, draft: &Draft) -> Result<(Collector, usize), Error> {
    let stored = draft.rows.count;
    let (wanted, pace, mut random) = (training_columns(build), build.pace, fastrand::Rng::with_seed(SEED));
    let source =
        Source::open(build.table, |column| wanted.contains(&column.number))?.ok_or(Error::ExcludedMeanwhile)?;
    let rows = Collector::affordable_rows(wanted.len()).saturating_sub(stored).min(TRAINING_FACTOR * stored);
    let size = DrawSize { rows, pages: build.scope.sample_pages, foreign_rows: build.scope.stock_rows };
    let draw = Draw::new(&source, size, build.snapshot, &mut random, pace)?;
    let (numbers, mut collector) =
        (row_numbers(draw.rows, &mut random), Collector::new(&source.columns, stored + draw.rows));
    draw.read(&source, pace, |at, row, columns| collector.add(stored + numbers[at] as usize, row, columns, pace))?;
    collector.columns.retain_mut(|column| {
        let stored_rows = whole_column(&draft.rows, &column.source);
        stored_rows.map(|data| column.builder.set_first_rows(&data)).is_some() || is_searched(build, &column.source)
    });
    Ok((collector, stored + draw.rows))
}

/// Of many columns, the narrow ones come first.
fn training_columns(build: &Build) -> Vec<ColumnNumber> {
    let asked = build.usage.asked_ranges();
    let is_asked = |column: &&SourceColumn| {
        column.order.is_some() && (is_searched(build, column) || is_in_any(&asked, column.column.number))
    };
    let mut asked: Vec<&SourceColumn> = build.source.columns.iter().filter(is_asked).collect();
    asked.sort_by_key(|column| (!column.layout.is_by_value(), !column.layout.is_text()));
    let count = if settings::ENABLE_MODELS.get() { MAX_TRAINING_COLUMNS } else { 0 };
    asked.iter().take(count).map(|column| column.column.number).collect()
}

fn is_searched(build: &Build, column: &SourceColumn) -> bool {
    column.layout.is_text() && build.usage.has(&Use::Pattern(column.column.number))
}

pub fn is_in_any(asked: &[AskedRanges], column: ColumnNumber) -> bool {
    asked.iter().flatten().any(|filter| filter.column() == column)
}
