//! The steps that an estimate of a join can take. `explain` puts them into words.

use super::{ComputedJoin, Residual};
use crate::evidence::lookup::Origin;
use crate::pg::planning::{Clause, Index, Rel};
use rowcast_core::Selectivity;
use rowcast_core::feedback::Recalled;
use rowcast_core::join::{Matching, ProbedRows, SampledJoin};
use std::rc::Rc;

#[derive(Clone)]
pub enum JoinNote {
    /// No samples could be joined on these equalities.
    ByStatistics {
        equalities: Vec<Clause>,
        selectivity: Selectivity,
    },
    /// Both sides of an equality have filters on it, which remove the same rows.
    KeyFiltersCountOnce([Rel; 2]),
    KeysLookedUp {
        sampled: Rel,
        other: Rel,
        selectivity: Selectivity,
    },
    /// The list's distinct keys were estimated as a filter of the table, which this fraction of its rows passes.
    Listed {
        table: Rel,
        list: Rel,
        keys: usize,
        selectivity: Selectivity,
    },
    /// The operands of these clauses were computed on both sides' samples.
    Computed(Vec<Clause>, ComputedJoin),
    /// This many sampled rows of a join were looked up in the table.
    PairsLookedUp {
        table: Rel,
        pairs: usize,
    },
    /// The statistics of the two sides' keys leave this fraction of rows without a match.
    Unmatched(Selectivity),
    Sampled {
        sample: SampledJoin,
        rows: f64,
    },
    /// Today's rows of the first table were looked up in the second, through the index if there is one.
    ProbedRows {
        rels: [Rel; 2],
        origin: Origin,
        index: Option<Index>,
        probed: ProbedRows,
    },
    /// What a pair comes to after that.
    Updated {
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
    /// The outer, semi and anti joins of a table go together with its other joins, by this factor.
    Dependence(f64),
    /// Joins within it have had this many times their estimates.
    FeedbackParts(f64),
    Recalled(Recalled),
    StockFormula,
    /// A join of partitions gets its part of the whole join.
    Partition,
    /// Another extension has set its size, or that of a part of it.
    Imposed,
}
