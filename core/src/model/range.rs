//! Boosted trees for conjunctions of ranges, equalities and lists (after Dutt et al., VLDB 2019).
//!
//! The trees correct the pairwise prior, from the evidence behind it and from each column's bounds. They are weakest
//! on two rare values, where the sample has no part of the conjunction to show.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::boosting::Shape;
use super::pairwise::Evidence;
use super::range_columns::{self, Column, MAX_COLUMNS, TrainingColumn};
use super::range_features::Layout;
use super::range_queries::{AskedRanges, Query};
use super::regressor::{Example, Regressor};
use super::{Prediction, Training, range_counting};

const SHAPE: Shape = Shape { trees: 80, depth: 5, learning_rate: 0.15 };
const MAX_EXAMPLES: usize = 10_000;
/// A tiny sample has few distinct queries to teach.
const MAX_EXAMPLES_PER_STORED_ROW: usize = 10;
/// A query, its features, and its part of what boosting needs.
const BYTES_PER_EXAMPLE: usize = 1_000;
/// Drawing stops here even if few queries were rare.
const MAX_DRAWS_PER_EXAMPLE: usize = 3;
/// With more hits than this the prior hardly matters, so only a fraction of such queries is learnt.
const RARE_HITS: f64 = 20.0;
const COMMON_QUERY_FRACTION: f64 = 0.15;
/// What a filter without a hit counts for.
const MISSED_VALUE_HITS: f64 = 0.5;

/// A filter holds all that a query asks of one column.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ColumnFilter {
    pub id: i16,
    /// The fraction of the stored rows below the filter's lowest value. NULLs sort first.
    pub low: f64,
    /// The fraction at or below its highest value.
    pub high: f64,
    /// Less than `high - low` for a list.
    pub selectivity: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RangeModel {
    layout: Layout,
    stored_rows: u32,
    regressor: Regressor,
}

impl RangeModel {
    /// Trains on rows in random order, of which the first `stored_rows` are the stored sample. Some training
    /// queries lie near those that statements have `asked`.
    ///
    /// Gives `None` if there is little beyond the stored sample, or if the model does not beat the pairwise prior.
    pub fn train(
        columns: &[TrainingColumn],
        asked: &[AskedRanges],
        stored_rows: usize,
        training: &Training,
    ) -> Option<RangeModel> {
        let rows = columns.first()?.codes.len();
        if stored_rows == 0 || rows / 2 < stored_rows || columns.iter().any(|column| column.codes.len() != rows) {
            return None;
        }
        let wanted = MAX_EXAMPLES
            .min(stored_rows * MAX_EXAMPLES_PER_STORED_ROW)
            .min(training.memory_bytes / 2 / BYTES_PER_EXAMPLE);
        let affordable =
            (training.memory_bytes - wanted * BYTES_PER_EXAMPLE) / Column::size_in_bytes(rows, stored_rows);
        let columns: Vec<Column> = range_columns::choose(columns, affordable.min(MAX_COLUMNS), training.interrupt)
            .iter()
            .inspect(|_| (training.interrupt)())
            .map(|column| Column::new(column, stored_rows))
            .collect();
        if columns.len() < 2 {
            return None;
        }
        let mut random = Rng::with_seed(training.seed);
        let layout = Layout::new(&columns, training.interrupt);
        let (queries, mut examples): (Vec<Query>, Vec<Example>) = (0..wanted * MAX_DRAWS_PER_EXAMPLE)
            .inspect(|_| (training.interrupt)())
            .filter_map(|_| draw_example(&columns, asked, &layout, &mut random))
            .take(wanted)
            .unzip();
        let selectivities = range_counting::selectivities(&queries, &columns, training.table_rows, training.interrupt);
        for (example, selectivity) in examples.iter_mut().zip(selectivities) {
            example.truth = selectivity.ln() as f32;
        }
        let regressor = Regressor::train(&examples, stored_rows, SHAPE, training)?;
        Some(RangeModel { layout, stored_rows: u32::try_from(stored_rows).ok()?, regressor })
    }

    /// The prior for the conjunction of `filters`, or `None` unless two of them are covered.
    ///
    /// `joint_hits` is as for [`pairwise_prior`](super::pairwise_prior). A filter that is not covered, such as an
    /// expression under an id that no column has, takes part through its selectivity and its hits alone.
    pub fn predict(&self, filters: &[ColumnFilter], joint_hits: &dyn Fn(u32) -> u32) -> Option<Prediction> {
        filters.iter().filter(|filter| self.covers(filter.id)).nth(1)?;
        let evidence = gather(filters, self.stored_rows as usize, joint_hits);
        let base = evidence.prior().selectivity.ln() as f32;
        let prediction = self.regressor.predict(&self.layout.features(filters, &evidence), base);
        let smallest = filters.iter().map(|filter| filter.selectivity).fold(prediction.selectivity, f64::min);
        Some(Prediction { selectivity: smallest.max(0.0), ..prediction })
    }

    pub fn covers(&self, id: i16) -> bool {
        self.layout.place(id).is_some()
    }

    /// Whether a decoded model is safe to use.
    pub fn is_valid(&self) -> bool {
        self.layout.is_valid() && self.regressor.is_valid(self.layout.feature_count())
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of::<Self>() + self.layout.size_in_bytes() + self.regressor.size_in_bytes()
    }
}

/// A query and its example, whose truth is still to be counted.
fn draw_example(
    columns: &[Column],
    asked: &[AskedRanges],
    layout: &Layout,
    random: &mut Rng,
) -> Option<(Query, Example)> {
    let stored_rows = columns[0].sorted.len();
    let query = Query::draw(columns, asked, random);
    let filters: Vec<ColumnFilter> = query.filters.iter().map(|filter| filter.description).collect();
    // Choosing by estimates alone, never by hits, leaves the truths unbiased.
    let may_be_common = random.f64() < COMMON_QUERY_FRACTION;
    let is_wanted = |selectivity: f64| may_be_common || selectivity * stored_rows as f64 <= RARE_HITS;
    if !is_wanted(filters.iter().map(|filter| filter.selectivity).product()) {
        return None;
    }
    let bitmaps: Vec<Vec<u64>> = query
        .filters
        .iter()
        .map(|filter| range_counting::bitmap(&columns[filter.column].codes[..stored_rows], &filter.runs))
        .collect();
    let joint_hits = |mask| range_counting::joint_hits(&bitmaps, mask);
    let evidence = gather(&filters, stored_rows, &joint_hits);
    let fall_back = evidence.prior();
    is_wanted(fall_back.selectivity).then(|| {
        let (base, hits) = (fall_back.selectivity.ln() as f32, joint_hits((1 << filters.len()) - 1));
        (query, Example { features: layout.features(&filters, &evidence), base, truth: base, hits, fall_back })
    })
}

fn gather(filters: &[ColumnFilter], stored_rows: usize, joint_hits: &dyn Fn(u32) -> u32) -> Evidence {
    // Training cannot tell rarer filters apart, so a better figure from elsewhere would be corrected twice.
    let least = MISSED_VALUE_HITS / stored_rows as f64;
    let selectivities: Vec<f64> = filters.iter().map(|filter| filter.selectivity.max(least)).collect();
    Evidence::gather(&selectivities, stored_rows, joint_hits)
}
