//! Estimates the filters of one relation, or any subset of them.
//!
//! Follow `WHERE city = 42 AND city < 50 AND state = 4` through the files:
//!
//! | File | Step |
//! |---|---|
//! | `size` | The planner wants the relation's rows, and no unique index settles them. |
//! | `sample` | The table has a stored sample, which this user may use. |
//! | `group` | The two tests of `city` merge into one group. The statistics give 1% for it, and 10% for `state`. |
//! | `matches`, `evaluation` | 300 of 30,000 sampled rows pass both groups. |
//! | `combine`, `prior` | That many hits need no prior, so the estimate is 1%, and not 0.1%. |
//! | `key_ranges`, `dive` | An index on `city` counts how many such rows there are today. |
//!
//! In a short statement, `bounded` and `draws` take the place of all steps after the first.

mod bounded;
mod combine;
mod dive;
mod draws;
mod evaluation;
mod group;
mod key_ranges;
mod matches;
mod note;
mod pattern;
mod prior;
mod sample;
mod size;

pub use bounded::BoundedSize;
pub use evaluation::{Verdict, judge_row, load_row};
pub use group::Group;
pub use key_ranges::{DivePlan, KeyRange};
pub use note::{Combined, NoDive, SampleCount, ScanNote};
pub use pattern::PatternTest;
pub use sample::{NoSample, Sample};
pub use size::{RelSize, Scans, Sizing};

use super::context::{Context, Memo, Trace};
use super::translate::{Described, Logic, describe};
use crate::pg::planning::{Clause, Rel};
use crate::summary::{Change, Rows};
use evaluation::Effort;
use once_cell::unsync::OnceCell;
use rowcast_core::logic::{Formula, Variable, connected_groups};
use rowcast_core::sample::Bitmap;
use rowcast_core::{Estimate, RowEstimate, Selectivity, Uncertainty};
use std::cell::Cell;
use std::rc::Rc;

/// Some clauses over one relation, with all that is known of them. Methods take subsets as ascending positions.
pub struct Scan {
    context: Context,
    pub rel: Rel,
    pub clauses: Vec<Clause>,
    pub logic: Logic,
    pub sample: Result<Sample, NoSample>,
    /// Before filters, as the table is now.
    pub table_rows: f64,
    /// One for each variable. A sample with many hits needs none of them.
    described: Vec<OnceCell<Described>>,
    variables_of_clauses: Vec<Vec<Variable>>,
    groups: Memo<Vec<usize>, Rc<Group>>,
    dives: dive::Dives,
    /// An expression has turned out to be costly, or errors cannot be caught now.
    has_stopped_evaluating: Cell<bool>,
}

#[derive(Clone, Copy)]
pub struct ScanEstimate {
    pub share: Estimate,
    /// The sampled rows that passed all filters that the sample could judge. `None` if it judged none.
    pub hits: Option<usize>,
    /// It holds for today's rows, whatever has changed since the table was analysed.
    pub is_current: bool,
}

impl ScanEstimate {
    fn unsampled(share: Estimate) -> Self {
        Self { share, hits: None, is_current: share.value.is_impossible() }
    }
}

impl Scan {
    /// `None` if the clauses are too many or too deeply nested.
    fn new(
        context: &Context,
        rel: Rel,
        mut clauses: Vec<Clause>,
        sample: impl FnOnce(&[Clause]) -> Result<Sample, NoSample>,
    ) -> Option<Self> {
        clauses.retain(|clause| !clause.removes_no_share());
        let logic = Logic::of(rel.query, clauses.iter().map(|clause| clause.expr))?;
        let sample = sample(&clauses);
        let mut scan = Self {
            context: context.clone(),
            rel,
            table_rows: sample.as_ref().map_or(rel.tuples(), |sample| sample.change.now.rows).max(1.0),
            variables_of_clauses: logic.formulas.iter().map(|formula| formula.variables()).collect(),
            described: logic.variables.iter().map(|_| OnceCell::new()).collect(),
            clauses,
            logic,
            sample,
            groups: Memo::default(),
            dives: dive::Dives::default(),
            has_stopped_evaluating: Cell::new(false),
        };
        if scan.is_sample_outdated() {
            (scan.sample, scan.groups) = (Err(NoSample::Contradicted), Memo::default());
        }
        Some(scan)
    }

    /// The positions of all clauses.
    pub fn all(&self) -> Vec<usize> {
        (0..self.clauses.len()).collect()
    }

    /// With all evidence, for today's rows.
    pub fn estimate(&self, clauses: &[usize], trace: &Trace<ScanNote>) -> ScanEstimate {
        let groups = self.groups(clauses);
        let older = self.combine(&groups, trace);
        if older.is_current {
            return older;
        }
        match self.correct_by_dives(&groups, older, trace) {
            Some(share) => ScanEstimate { share, is_current: true, ..older },
            None => ScanEstimate { share: older.share.widened(self.uncertainty_of_age()), ..older },
        }
    }

    /// By the sample and the statistics, and so for the table as it was when they were taken.
    pub fn estimate_without_dives(&self, clauses: &[usize]) -> ScanEstimate {
        self.combine(&self.groups(clauses), &Trace::off())
    }

    /// One clause by itself, with little work.
    pub fn rough_share(&self, clause: usize) -> Selectivity {
        match self.logic.formulas[clause] {
            // Postgres has worked this out already.
            Formula::In(variable, _)
                if self.logic.variables[variable].expr.as_column().is_some() && self.rel.table().is_some() =>
            {
                self.rel.query.stock_selectivity(self.rel, [self.clauses[clause]])
            }
            _ => self.marginal(&self.groups(&[clause])[0], Effort::Glance, &Trace::off()).share.value,
        }
    }

    pub fn rows(&self, share: Estimate) -> RowEstimate {
        share.of_rows(self.table_rows)
    }

    /// The same rows, as a share of those that the planner takes the table to have.
    pub fn share_of_tuples(&self, share: Estimate) -> Selectivity {
        Selectivity::new(self.rows(share).value / self.rel.tuples().max(1.0))
    }

    /// Since the sample was taken, or else the statistics. `None` if neither describes a table with pages.
    pub fn change(&self) -> Option<Change> {
        match &self.sample {
            Ok(sample) => Some(sample.change),
            Err(_) => Change::since_statistics(self.rel.table()?, self.rel.size()?),
        }
    }

    /// The positions of the clauses that can be judged on each sampled row.
    pub fn decidable_clauses(&self) -> Vec<usize> {
        let Ok(sample) = &self.sample else { return Vec::new() };
        let groups = self.groups(&self.all()).into_iter().filter(|group| self.decide(group, &sample.rows).is_some());
        let mut clauses: Vec<usize> = groups.flat_map(|group| group.clauses.clone()).collect();
        clauses.sort_unstable();
        clauses
    }

    /// Those of `rows`, which are rows of this table, that pass clauses from [`Self::decidable_clauses`].
    pub fn passing(&self, clauses: &[usize], rows: &Rows) -> Option<Bitmap> {
        let mut passing = Bitmap::filled(rows.count(), true);
        for group in self.groups(clauses) {
            passing.and(&self.decide(&group, rows)?);
        }
        Some(passing)
    }

    /// Clauses that share a variable are estimated together.
    pub fn groups(&self, clauses: &[usize]) -> Vec<Rc<Group>> {
        let variables: Vec<_> = clauses.iter().map(|&clause| &self.variables_of_clauses[clause]).collect();
        let group = |members: Vec<usize>| {
            let members: Vec<usize> = members.into_iter().map(|member| clauses[member]).collect();
            self.groups.get_or_make(members.clone(), || Rc::new(Group::new(self, members)))
        };
        connected_groups(&variables).into_iter().map(group).collect()
    }

    fn described(&self, variable: Variable) -> &Described {
        self.described[variable].get_or_init(|| describe(&self.logic.variables[variable], self.rel))
    }

    fn uncertainty_of_age(&self) -> Uncertainty {
        self.change().map_or(Uncertainty::EXACT, Change::uncertainty)
    }

    /// Whether a newer ANALYZE has seen one of the columns, and found something else than the sample shows.
    fn is_sample_outdated(&self) -> bool {
        let Ok(sample) = &self.sample else { return false };
        let mut columns = self.logic.variables.iter().filter_map(|variable| variable.expr.as_column());
        columns.any(|column| sample.rows.summary.predates_statistics(column.number))
            && self.groups(&self.all()).iter().any(|group| group.contradicts_statistics(self))
    }
}
