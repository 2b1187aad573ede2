//! Estimates the filters of one relation, or any subset of them.

mod combine;
mod dive;
pub mod evaluation;
mod group;
mod key_ranges;
mod matches;
mod pattern;
mod prior;
mod sample;
pub mod verdict;

pub use pattern::PatternTest;
pub use sample::Sample;

use super::reasoning::{Method, Notes};
use super::run::{Level, memoized};
use super::translate::{Described, Logic, describe};
use crate::pg::access::catalog;
use crate::pg::planning::{Clause, Rel};
use group::Group;
use rowcast_core::Selectivity;
use rowcast_core::logic::{Formula, Variable, connected_groups};
use rowcast_core::sample::Bitmap;
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// Guesses about derived tables never take an estimate below this. One row would invite a nested loop, and an
/// underestimate costs far more than an overestimate.
pub const LEAST_GUESSED_ROWS: f64 = 10.0;

pub struct Scan {
    pub rel: Rel,
    pub clauses: Vec<Clause>,
    pub logic: Logic,
    /// One for each variable. A sample with many hits needs none of them.
    described: Vec<OnceCell<Described>>,
    variables_of_clauses: Vec<Vec<Variable>>,
    /// Or why there is none.
    pub sample: Result<Sample, &'static str>,
    pub table_rows: f64,
    groups: RefCell<FxHashMap<Vec<usize>, Rc<Group>>>,
    dives: dive::Dives,
    /// An expression has turned out to be costly, or errors cannot be caught now.
    has_stopped_evaluating: Cell<bool>,
}

#[derive(Clone, Copy)]
pub struct Estimate {
    pub selectivity: Selectivity,
    pub method: Method,
    /// The sampled rows that passed all filters that the sample could judge.
    pub hits: usize,
}

impl Estimate {
    pub fn rows(self, scan: &Scan) -> f64 {
        self.selectivity.get() * scan.table_rows
    }
}

impl Scan {
    /// `None` if the clauses are past the limits.
    pub fn new(level: &Level, rel: Rel, mut clauses: Vec<Clause>) -> Option<Self> {
        clauses.retain(|clause| !clause.removes_no_share());
        let logic = Logic::of(rel.query, clauses.iter().map(|clause| clause.expr))?;
        let sample = Sample::find(level, rel, &clauses);
        let has_newer_statistics = sample.as_ref().is_ok_and(|Sample { rows, .. }| {
            let (table, built) = (rows.summary.table, rows.summary.header.next_transaction);
            let mut columns = logic.variables.iter().filter_map(|variable| variable.expr.as_column());
            columns.any(|column| catalog::has_statistics_since(table, column.number, rel.is_parent(), built))
        });
        let mut scan = Self {
            rel,
            table_rows: sample.as_ref().map_or(rel.tuples(), |sample| sample.table_rows).max(1.0),
            variables_of_clauses: logic.formulas.iter().map(|formula| formula.variables()).collect(),
            described: logic.variables.iter().map(|_| OnceCell::new()).collect(),
            clauses,
            logic,
            sample,
            groups: RefCell::default(),
            dives: dive::Dives::default(),
            has_stopped_evaluating: Cell::new(false),
        };
        if has_newer_statistics && scan.groups(&scan.all()).iter().any(|group| group.contradicts_statistics(&scan)) {
            scan.sample = Err("newer statistics disagree with it, so the table needs ANALYZE");
            scan.groups = RefCell::default();
        }
        Some(scan)
    }

    /// The positions of all clauses.
    pub fn all(&self) -> Vec<usize> {
        (0..self.clauses.len()).collect()
    }

    /// The clauses at these positions, ascending, with all evidence.
    pub fn estimate(&self, level: &Level, clauses: &[usize], notes: &Notes) -> Estimate {
        let groups = self.groups(clauses);
        let estimate = self.combine(level, &groups, notes);
        if estimate.selectivity.is_impossible() {
            estimate
        } else {
            self.correct_by_dives(level, &groups, estimate, notes)
        }
    }

    /// The same as the table was when it was last analysed.
    pub fn estimate_without_dives(&self, level: &Level, clauses: &[usize]) -> Estimate {
        self.combine(level, &self.groups(clauses), &Notes::none())
    }

    /// Whether the sample held the whole table, and no row of it passes.
    pub fn passes_nothing(&self, level: &Level) -> bool {
        self.sample.as_ref().is_ok_and(Sample::is_whole) && {
            let estimate = self.estimate_without_dives(level, &self.all());
            estimate.method == Method::Sample && estimate.hits == 0
        }
    }

    /// One clause by itself, with little work.
    pub fn rough_share(&self, level: &Level, clause: usize) -> Selectivity {
        match self.logic.formulas[clause] {
            // Postgres has worked this out already.
            Formula::In(variable, _)
                if self.logic.variables[variable].expr.as_column().is_some() && self.rel.table().is_some() =>
            {
                self.rel.query.stock_selectivity(self.rel, [self.clauses[clause]])
            }
            _ => {
                self.marginal(level, &self.groups(&[clause])[0], evaluation::Effort::Glance, &Notes::none()).selectivity
            }
        }
    }

    /// The part of a derived table's selectivity that is guessed.
    pub fn guessed_share(&self, estimate: Estimate) -> f64 {
        let known = self.groups(&self.all()).into_iter().filter(|group| group.belief(self).method != Method::Default);
        let known: Selectivity = known.map(|group| group.belief(self).selectivity).product();
        if self.rel.table().is_some() || known.is_impossible() {
            1.0
        } else {
            (estimate.selectivity.get() / known.get()).min(1.0)
        }
    }

    /// All clauses, taken as independent.
    pub fn by_statistics_alone(&self) -> Selectivity {
        self.groups(&self.all()).iter().map(|group| group.belief(self).selectivity).product()
    }

    /// The estimate as a share of the rows that the planner takes the table to have.
    pub fn share_of_tuples(&self, estimate: Estimate) -> Selectivity {
        Selectivity::new(estimate.rows(self) / self.rel.tuples().max(1.0))
    }

    /// The positions of the clauses that can be judged on each sampled row.
    pub fn decidable_clauses(&self, level: &Level) -> Vec<usize> {
        let Ok(sample) = &self.sample else { return Vec::new() };
        let groups =
            self.groups(&self.all()).into_iter().filter(|group| self.decide(level, group, &sample.rows).is_some());
        let mut clauses: Vec<usize> = groups.flat_map(|group| group.clauses.clone()).collect();
        clauses.sort_unstable();
        clauses
    }

    /// Those of `rows`, which are rows of this table, that pass clauses from [`Self::decidable_clauses`].
    pub fn passing(&self, level: &Level, clauses: &[usize], rows: &crate::summary::Rows) -> Option<Bitmap> {
        let mut passing = Bitmap::filled(rows.count(), true);
        for group in self.groups(clauses) {
            passing.and(&self.decide(level, &group, rows)?);
        }
        Some(passing)
    }

    fn described(&self, variable: Variable) -> &Described {
        self.described[variable].get_or_init(|| describe(&self.logic.variables[variable], self.rel))
    }

    /// Clauses that share a variable are estimated together.
    fn groups(&self, clauses: &[usize]) -> Vec<Rc<Group>> {
        let variables: Vec<_> = clauses.iter().map(|&clause| &self.variables_of_clauses[clause]).collect();
        let group = |members: Vec<usize>| {
            let members: Vec<usize> = members.into_iter().map(|member| clauses[member]).collect();
            memoized(&self.groups, members.clone(), || Rc::new(Group::new(self, members)))
        };
        connected_groups(&variables).into_iter().map(group).collect()
    }
}
