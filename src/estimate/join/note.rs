//! The steps that an estimate of a join can take. `explain` puts them into words.

use super::Residual;
use crate::pg::planning::{Clause, Rel};
use rowcast_core::Selectivity;
use rowcast_core::join::{Matching, SampledJoin};
use std::rc::Rc;

#[derive(Clone)]
pub enum JoinNote {
    /// No samples could be joined on these equalities.
    ByStatistics {
        equalities: Vec<Clause>,
        share: Selectivity,
    },
    /// Both sides of an equality have filters on it, which remove the same rows.
    KeyFiltersCountOnce([Rel; 2]),
    KeysLookedUp {
        sampled: Rel,
        other: Rel,
        share: Selectivity,
    },
    Sampled {
        sample: SampledJoin,
        rows: f64,
    },
    /// There was no budget to follow sampled rows through all tables at once.
    PartlyIndependent,
    Residual(Clause, Rc<Residual>),
    /// Guesses alone would have taken it below this many rows.
    Floor(f64),
    Matched {
        preserved: Rel,
        matching: Matching,
        rows_per_row: f64,
    },
    StockFormula,
    /// A join of partitions gets its share of the whole join.
    Partition,
    /// Another extension has set its size, or that of a part of it.
    Imposed,
}
