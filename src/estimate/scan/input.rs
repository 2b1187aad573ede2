//! The rows of a relation that is no table, before its filters, where a later stage has estimated them.

use crate::pg::planning::Rel;
use rowcast_core::{RowEstimate, Selectivity};

#[derive(Clone, Copy)]
pub struct Input {
    pub rows: RowEstimate,
    pub source: InputSource,
}

#[derive(Clone, Copy)]
pub enum InputSource {
    /// The query spells its rows out, or gives a function such as `unnest` known arguments.
    Listed,
    /// A function was run on this many sampled rows of the table, and gave this many rows for each.
    Elements { table: Rel, tried: usize, each: f64 },
    /// The first of its levels were followed through the table, if it reads one.
    Recursion { table: Option<Rel>, levels: usize, followed_levels: usize },
    /// The rows of one of this many levels, on average.
    WorkTable { levels: usize },
    /// The subquery's window stops at this rank, and so keeps this fraction of its rows.
    Window { last_rank: f64, selectivity: Selectivity },
    /// The HAVING passes this fraction of the groups that were simulated.
    Groups { simulated: usize, selectivity: Selectivity },
}
