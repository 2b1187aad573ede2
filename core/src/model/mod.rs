//! Priors for filters that are too rare for the stored sample, whose hits then update them.
//!
//! The models learn from a transient sample several times the stored one, on queries drawn around its rows. So they
//! assume that users mostly look for things that exist, and they overestimate a filter that matches nothing.

mod boosting;
mod forest;
mod gram_index;
mod grams;
mod pairwise;
mod range;
mod range_columns;
mod range_counting;
mod range_features;
mod range_queries;
mod regressor;
mod string;
mod string_corpus;
mod string_features;
mod string_queries;
#[cfg(test)]
mod tests;

pub use pairwise::pairwise_prior;
pub use range::{ColumnFilter, RangeModel};
pub use range_columns::TrainingColumn;
pub use range_queries::{AskedRange, AskedRanges};
pub use string::StringModel;

use crate::{Estimate, Method, Selectivity, Uncertainty};

/// What every training run is given.
#[derive(Clone, Copy)]
pub struct Training<'a> {
    /// The same seed and data give the same model.
    pub seed: u64,
    /// The rows of the whole table, which tell how rare a filter can be that matches anything.
    pub table_rows: f64,
    /// Training allocates about this much at most, beside its input, and declines if that is too little.
    pub memory_bytes: usize,
    /// Called every millisecond or so at least, and often far more, so it must be cheap. It may unwind to cancel.
    pub interrupt: &'a dyn Fn(),
}

/// A log-normal belief about a selectivity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// The median.
    pub selectivity: f64,
    /// The standard deviation of the natural logarithm of the error.
    pub spread: f64,
}

impl Prediction {
    /// The prediction as a prior for the sample's hits.
    pub fn estimate(self, method: Method) -> Estimate {
        Estimate::new(Selectivity::new(self.selectivity), Uncertainty::of_model(self.spread), method)
    }
}

/// Keeps logarithms finite.
const SMALLEST_SELECTIVITY: f64 = 1e-12;

/// Moves any number, NaN included, to where it has a logarithm and is a selectivity.
fn bounded(selectivity: f64) -> f64 {
    if selectivity > SMALLEST_SELECTIVITY { selectivity.min(1.0) } else { SMALLEST_SELECTIVITY }
}
