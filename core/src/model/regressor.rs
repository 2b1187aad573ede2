//! Learns to correct a rough estimate, and how far to trust the result.
//!
//! Assumes that the remaining error is log-normal, and that real queries resemble the examples.

use crate::weighing::Posterior;
use serde::{Deserialize, Serialize};

use super::boosting::{self, Shape};
use super::forest::Forest;
use super::{Prediction, Training, bounded};

/// One example in this many is kept from the correcting trees, to judge them.
const HELD_OUT_ONE_IN: usize = 5;
const MIN_EXAMPLES: usize = 200;
const SPREAD_SHAPE: Shape = Shape { trees: 12, depth: 3, learning_rate: 0.25 };
/// A normal distribution's standard deviation over its mean absolute deviation.
const SPREAD_PER_ABSOLUTE_ERROR: f64 = 1.2533;
/// Real queries differ from the examples, so the sample must always be able to overrule a model.
const MIN_SPREAD: f64 = 0.3;
const MAX_SPREAD: f64 = 3.0;
/// What is added to a count for the matching rows that it happened to miss.
const UNCOUNTED_ROWS: f64 = 0.3;

/// A training query.
pub(super) struct Example {
    pub features: Vec<f32>,
    /// The logarithm of the selectivity that the trees correct.
    pub base: f32,
    /// The logarithm of the true selectivity.
    pub truth: f32,
    /// Its hits in the stored sample, and the prior that they would update without a model.
    pub hits: u32,
    pub fall_back: Prediction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Regressor {
    correction: Forest,
    absolute_error: Forest,
}

impl Regressor {
    /// Gives `None` unless it beats the fall-back on held-out examples. The examples must be in random order.
    pub fn train(examples: &[Example], stored_rows: usize, shape: Shape, training: &Training) -> Option<Regressor> {
        let interrupt = training.interrupt;
        if examples.len() < MIN_EXAMPLES {
            return None;
        }
        let (held_out, fitted) = examples.split_at(examples.len() / HELD_OUT_ONE_IN);
        let corrections: Vec<f32> = fitted.iter().map(|example| example.truth - example.base).collect();
        let correction = boosting::fit(&features_of(fitted), &corrections, shape, interrupt);

        let errors: Vec<f32> = held_out
            .iter()
            .inspect(|_| interrupt())
            .map(|example| (example.base + correction.predict(&example.features) - example.truth).abs())
            .collect();
        let absolute_error = boosting::fit(&features_of(held_out), &errors, SPREAD_SHAPE, interrupt);
        let regressor = Regressor { correction, absolute_error };

        // Priors are judged as they are used: after the hits have updated them, and never below one row.
        let one_row = -training.table_rows.max(stored_rows as f64).ln();
        let advantage = |example: &Example| {
            interrupt();
            let loss = |prior| {
                (log_posterior_mode(prior, example.hits, stored_rows).max(one_row) - f64::from(example.truth)).powi(2)
            };
            loss(example.fall_back) - loss(regressor.predict(&example.features, example.base))
        };
        (held_out.iter().map(advantage).sum::<f64>() > 0.0).then_some(regressor)
    }

    pub fn predict(&self, features: &[f32], base: f32) -> Prediction {
        let spread = SPREAD_PER_ABSOLUTE_ERROR * f64::from(self.absolute_error.predict(features));
        Prediction {
            selectivity: bounded(f64::from(base + self.correction.predict(features)).exp()),
            spread: spread.clamp(MIN_SPREAD, MAX_SPREAD),
        }
    }

    pub fn is_valid(&self, feature_count: usize) -> bool {
        self.correction.is_valid(feature_count) && self.absolute_error.is_valid(feature_count)
    }

    pub fn size_in_bytes(&self) -> usize {
        self.correction.size_in_bytes() + self.absolute_error.size_in_bytes()
    }
}

/// The selectivity of a query that was drawn around one row and matches `others` of `counted_rows`.
///
/// That row is one of the table's, not of the count's; and a count of none does not prove that the table has none.
pub(super) fn selectivity_around_a_row(others: f64, counted_rows: f64, table_rows: f64) -> f64 {
    let table_rows = table_rows.max(counted_rows);
    let uncounted_fraction = 1.0 - counted_rows / table_rows;
    (others + uncounted_fraction * UNCOUNTED_ROWS) / counted_rows + 1.0 / table_rows
}

fn features_of(examples: &[Example]) -> Vec<&[f32]> {
    examples.iter().map(|example| example.features.as_slice()).collect()
}

/// The likeliest logarithm of the selectivity, given Poisson `hits` among `rows`.
fn log_posterior_mode(prior: Prediction, hits: u32, rows: usize) -> f64 {
    let log_rows = (rows as f64).ln();
    Posterior::of(prior.selectivity.ln() + log_rows, prior.spread, hits.into()).mode - log_rows
}
