//! Gram counts and boosted trees for string patterns (after Chaudhuri, Ganti and Gravano, ICDE 2004).
//!
//! Assumes that patterns are cut from the column's values. It is weakest on a pattern whose parts are all common.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::boosting::Shape;
use super::gram_index::GramIndex;
use super::grams::{GramTable, Pruner};
use super::regressor::{Example, Regressor, selectivity_around_a_row};
use super::string_corpus::Corpus;
use super::string_features::{Describer, FEATURE_COUNT, Totals};
use super::string_queries::Query;
use super::{Prediction, Training, bounded};
use crate::pattern::{Encoding, Pattern};

const SHAPE: Shape = Shape { trees: 80, depth: 4, learning_rate: 0.15 };
const MAX_QUERIES: usize = 8_000;
/// Bounds the time that training takes.
const MAX_CORPUS_BYTES: usize = 3 << 20;
/// The text is held twice, with eight bytes of index for each byte; that may take three quarters of the memory.
const MEMORY_PER_CORPUS_BYTE: usize = 16;
const MIN_MEMORY_BYTES: usize = 4 << 20;
/// The grams that compete for the table may take this fraction of the memory.
const MEMORY_PER_PRUNER_BYTE: usize = 4;
/// What is believed of a pattern without a model: about one hit in the stored sample, very loosely.
const FALL_BACK_SPREAD: f64 = 2.0;
/// A model is of use only if at least this fraction of the rows hold a value that the stored sample misses.
const MIN_UNSEEN_FRACTION: f64 = 0.05;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StringModel {
    encoding: Encoding,
    totals: Totals,
    /// The rows that the grams were counted on, NULLs included.
    counted_rows: f32,
    grams: GramTable,
    regressor: Regressor,
}

impl StringModel {
    /// Trains on the transient sample's distinct `values` and their rows; `total_rows` includes its NULLs.
    ///
    /// Gives `None` if the stored sample sees nearly every value, or if the model does not beat that sample alone.
    pub fn train(
        values: &[(&[u8], u32)],
        total_rows: usize,
        stored_rows: usize,
        encoding: Encoding,
        training: &Training,
    ) -> Option<StringModel> {
        let Training { seed, table_rows, memory_bytes, interrupt } = *training;
        let stored_fraction = stored_rows as f64 / total_rows as f64;
        if stored_rows == 0
            || stored_rows >= total_rows
            || memory_bytes < MIN_MEMORY_BYTES
            || unseen_rows(values, stored_fraction) < MIN_UNSEEN_FRACTION * total_rows as f64
        {
            return None;
        }
        let mut random = Rng::with_seed(seed);
        let budget_bytes = MAX_CORPUS_BYTES.min(memory_bytes / MEMORY_PER_CORPUS_BYTE);
        let corpus = Corpus::new(values, encoding, budget_bytes, &mut random, interrupt);
        if corpus.total_rows() == 0 {
            return None;
        }
        let index = GramIndex::new(&corpus, interrupt);
        let mut pruner = Pruner::new(memory_bytes / MEMORY_PER_PRUNER_BYTE);
        index.each_gram(&corpus, interrupt, |gram, count| pruner.offer(gram, count));
        let grams = pruner.into_table();

        let totals = Totals::of(&corpus);
        let counted_rows = (total_rows as f64 * corpus.fraction).max(f64::from(totals.rows));
        let describer = Describer { grams: &grams, without_source: true, totals, encoding };
        let examples: Vec<Example> = (0..MAX_QUERIES)
            .inspect(|_| interrupt())
            .filter_map(|_| {
                let query = Query::draw(&corpus, &index, &mut random)?;
                Some(example(&query, &describer, counted_rows, stored_rows as f64, table_rows, &mut random))
            })
            .collect();
        let regressor = Regressor::train(&examples, stored_rows, SHAPE, training)?;
        Some(StringModel { encoding, totals, counted_rows: counted_rows as f32, grams, regressor })
    }

    /// The prior for a pattern, as a fraction of all rows. With `ignore_case`, the pattern must be in lower case.
    pub fn predict(&self, pattern: &Pattern, ignore_case: bool) -> Prediction {
        let describer =
            Describer { grams: &self.grams, without_source: false, totals: self.totals, encoding: self.encoding };
        let description = describer.describe(pattern, ignore_case);
        let prediction = self.regressor.predict(&description.features, description.base - self.counted_rows.ln());
        let not_null = bounded(f64::from(self.totals.rows / self.counted_rows));
        Prediction { selectivity: prediction.selectivity.min(not_null), ..prediction }
    }

    /// Whether a decoded model is safe to use.
    pub fn is_valid(&self) -> bool {
        [self.totals.rows, self.totals.bytes, self.counted_rows].iter().all(|total| total.is_finite() && *total > 0.0)
            && self.grams.threshold > 0
            && self.regressor.is_valid(FEATURE_COUNT)
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of::<Self>() + self.grams.size_in_bytes() + self.regressor.size_in_bytes()
    }
}

/// How many rows are expected to hold a value that a sample of this fraction misses.
fn unseen_rows(values: &[(&[u8], u32)], stored_fraction: f64) -> f64 {
    let missed = |rows: u32| (1.0 - stored_fraction).powi(i32::try_from(rows).unwrap_or(i32::MAX));
    values.iter().map(|&(_, rows)| f64::from(rows) * missed(rows)).sum()
}

fn example(
    query: &Query,
    describer: &Describer,
    counted_rows: f64,
    stored_rows: f64,
    table_rows: f64,
    random: &mut Rng,
) -> Example {
    let description = describer.describe(&query.pattern, query.ignore_case);
    Example {
        features: description.features.to_vec(),
        base: description.base - counted_rows.ln() as f32,
        truth: selectivity_around_a_row(query.other_rows, counted_rows, table_rows).ln() as f32,
        hits: draw_hits(query.other_rows / counted_rows * stored_rows, random),
        fall_back: Prediction { selectivity: 1.0 / stored_rows, spread: FALL_BACK_SPREAD },
    }
}

/// A Poisson draw: the arrivals within `expected` units of time. Large counts hardly vary, and are not drawn.
fn draw_hits(expected: f64, random: &mut Rng) -> u32 {
    const MAX_DRAWN: f64 = 50.0;
    if expected > MAX_DRAWN {
        return expected as u32;
    }
    let mut time = 0.0;
    (0..)
        .take_while(|_| {
            time -= random.f64().ln();
            time < expected
        })
        .count() as u32
}
