//! The steps that an estimate of filters can take. `explain` puts them into words.

use super::Drawn;
use super::delta::Changes;
use crate::evidence::NoSample;
use crate::evidence::index::IndexAccess;
use crate::evidence::predicate::Conjunct;
use crate::pg::planning::Index;
use rowcast_core::scan::{EntryCount, Tally};
use rowcast_core::{Estimate, Selectivity};
use std::rc::Rc;

#[derive(Clone)]
pub enum ScanNote {
    /// Clauses that share a column were merged, perhaps into a contradiction.
    Merged(Rc<Conjunct>),
    /// The sample could not judge this conjunct, so the statistics or a guess stand.
    Believed(Rc<Conjunct>),
    NoSample(NoSample),
    Counted(SampleCount),
    /// The conjuncts that the sample could not judge were taken as independent of those that it could.
    RestIndependent,
    Combined(Combined, Selectivity),
    /// The access has served the clauses at these positions.
    Dived(Rc<IndexAccess>, Vec<usize>, EntryCount),
    NoDive(NoDive),
    /// Sampled rows are gone, or there are new ones.
    Changed(Rc<Changes>),
    /// Rows were drawn from the range that this index has counted.
    Drawn(Index, Drawn),
}

/// What the sample showed of some conjuncts together, and what was made of it.
#[derive(Clone, Copy)]
pub struct SampleCount {
    pub tally: Tally,
    /// `None` where the hits needed none.
    pub prior: Option<Estimate>,
    pub selectivity: Estimate,
}

/// How conjuncts were combined without a count of the rows that pass them all.
#[derive(Clone, Copy)]
pub enum Combined {
    /// The filters were combined by the rule that `rowcast.correlation` names.
    ByRule(rowcast_core::logic::Combination),
    ByMaximumEntropy,
    ByExtendedStatistics,
    /// Each further guess counts for less.
    BackingOffGuesses,
}

/// Why no index was asked, where one might have helped.
#[derive(Clone, Copy)]
pub enum NoDive {
    Disabled,
    NoFittingIndex,
    TooManyRanges(usize),
    /// Privileges, row security or a security barrier hide some of the table.
    Hidden,
    /// Or the index cannot be read now.
    OutOfBudget,
}
