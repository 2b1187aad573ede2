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
//! | `today` | The table has been written to. Some of the 300 hits are gone, and a sample of the new rows adds its own. |
//! | `draws`, `row_filter` | Had the hits been few, rows would be drawn from that index, and tested for `state`. |
//! | `taught` | The same scan has run before, and the executor has counted its rows. |
//! | `candidates` | A join may ask for some of the rows that pass today. |
//!
//! In a short statement, `bounded` and `draws` take the place of all steps after the first. Under row security, `visibility`
//! first hides some of the sample. `values` allows for those of subqueries.
//! `strata` and `head` show later stages which rows pass, and which come first in an index. `computed` runs expressions for
//! them, `distinct` counts keys again, and `input` holds what they find out about a relation that is no table.

mod bounded;
mod candidates;
mod combine;
mod computed;
mod distinct;
mod dive;
mod draws;
mod evaluation;
mod group;
mod head;
mod input;
mod key_ranges;
mod matches;
mod note;
mod pattern;
mod prior;
mod row_filter;
mod sample;
mod size;
mod strata;
mod taught;
mod today;
mod values;
mod visibility;

pub use bounded::BoundedSize;
pub use candidates::{Candidates, Provenance};
pub use computed::{column_of, compute, rows_to_compute};
pub use distinct::Recount;
pub use draws::Drawn;
pub use evaluation::{Verdict, judge_row, load_row};
pub use group::Group;
pub use head::{Head, HeadRead};
pub use input::{Input, InputSource};
pub use key_ranges::{DivePlan, KeyRange};
pub use note::{Combined, NoDive, SampleCount, ScanNote};
pub use pattern::PatternTest;
pub use row_filter::{ReadyFilter, RowFilter, may_draw, may_draw_from_range};
pub use sample::{NoSample, Sample};
pub use size::{RelSize, Scans, Sizing};
pub use strata::Stratum;
pub use today::Changes;

use super::context::{Context, Trace};

use super::memo::Memo;
use super::policy::Policy;
use super::translate::{Described, Logic, describe};

use crate::pg::planning::{Clause, Rel};
use crate::pg::{ColumnNumber, Oid};
use crate::settings::Correlation;
use crate::summary::{Change, NewRowSample, Rows};
use evaluation::Effort;
use once_cell::unsync::OnceCell;
use rowcast_core::logic::{Formula, Variable, connected_groups};
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::draws::{are_draws_worthwhile, pays_for_survey};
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
    /// By their index.
    picks: Memo<Oid, Option<Rc<draws::Picks>>>,
    /// These two are by the clauses of some groups.
    evaluated_hits: Memo<Vec<usize>, Bitmap>,
    changes: Memo<Vec<usize>, Option<Rc<Changes>>>,
    /// By the columns that were wanted besides those of the clauses.
    new_rows: Memo<Vec<ColumnNumber>, Option<Rc<NewRowSample>>>,
    /// An expression has turned out to be costly, or errors cannot be caught now.
    has_stopped_evaluating: Cell<bool>,
    policy: OnceCell<Option<Policy>>,
    clauses_in_sight: Memo<Vec<usize>, bool>,
}

#[derive(Clone, Copy)]
pub struct ScanEstimate {
    pub share: Estimate,
    /// The sampled rows that passed all filters that the sample could judge. `None` if it judged none.
    pub hits: Option<usize>,
    /// It rests on logic or on an index, and so owes little to any sample.
    pub is_current: bool,
    /// The share that has come or gone, of the rows that pass or once did. `None` if that was not measured.
    pub changed_share: Option<f64>,
}

impl ScanEstimate {
    fn unsampled(share: Estimate) -> Self {
        Self { share, hits: None, is_current: share.value.is_impossible(), changed_share: None }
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
        clauses.iter_mut().for_each(|clause| *clause = context.likely_form(*clause));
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
            picks: Memo::default(),
            evaluated_hits: Memo::default(),
            changes: Memo::default(),
            new_rows: Memo::default(),
            has_stopped_evaluating: Cell::new(false),
            policy: OnceCell::new(),
            clauses_in_sight: Memo::default(),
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
        self.with_doubt_of_values(clauses, self.estimate_as_given(clauses, trace))
    }

    fn estimate_as_given(&self, clauses: &[usize], trace: &Trace<ScanNote>) -> ScanEstimate {
        let groups = self.groups(clauses);
        let older = self.combine(&groups, trace);
        if older.is_current {
            return older;
        }
        let dives = self.dive_for(&groups, older, trace);
        let range = dive::narrowest(&dives);
        let is_counted = dives.iter().any(|dive| !dive.plan.is_upper_bound && dive.clauses.len() == clauses.len());
        let wants_survey = !is_counted && range.is_none_or(|range| pays_for_survey(range.found.entries()));
        let up_to_date = wants_survey.then(|| self.bring_up_to_date(&groups, older, trace)).flatten();
        let best = up_to_date
            .unwrap_or_else(|| ScanEstimate { share: older.share.widened(self.uncertainty_of_age()), ..older });
        let Some(range) = range else { return best };

        let of_subset = |subset: &[Rc<Group>]| {
            if subset.len() == groups.len() {
                return up_to_date.unwrap_or(older).share;
            }
            let older = self.combine(subset, &Trace::off());
            up_to_date.and_then(|_| self.bring_up_to_date(subset, older, &Trace::off())).unwrap_or(older).share
        };
        let knows_new_rows = up_to_date.is_some() || self.is_untouched();
        let mut rows = self.reconcile(&groups, &dives, of_subset, knows_new_rows);
        if !is_counted
            && clauses.len() == self.clauses.len()
            && self.context.settings().correlation == Correlation::Auto
        {
            // Rows may have been updated in columns that the index does not have.
            let prior = if knows_new_rows { rows } else { rows.unless_changed(0.7) };
            let coverage =
                self.sample.as_ref().ok().filter(|_| self.is_untouched()).map_or(0.0, |it| it.rows.summary.coverage());
            if are_draws_worthwhile(prior, range.found.entries(), coverage) {
                rows = self.update_by_draws(range, prior, trace).unwrap_or(rows);
            }
        }
        ScanEstimate {
            share: rows.with_value(Selectivity::new(rows.value / self.table_rows)),
            is_current: true,
            ..best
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

    /// Of the rows that pass `clauses`, the share that also passes the others, which is taken as independent of any join.
    pub fn share_beyond(&self, clauses: &[usize]) -> Estimate {
        if clauses.len() == self.clauses.len() {
            return Estimate::proven(Selectivity::ALL);
        }
        let [of_all, of_some] = [&self.all()[..], clauses].map(|clauses| self.estimate_without_dives(clauses).share);
        of_all.with_value(Selectivity::new(of_all.value.get() / of_some.value.get())).widened(Uncertainty::INDEPENDENCE)
    }

    /// Those of `rows`, which are rows of this table, that pass clauses from [`Self::decidable_clauses`].
    pub fn passing(&self, clauses: &[usize], rows: &Rows) -> Option<Bitmap> {
        let mut passing = rows.visible().cloned().unwrap_or_else(|| Bitmap::filled(rows.count(), true));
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
        let Some(sample) = self.sample.as_ref().ok().filter(|_| self.rel.policy().is_none()) else { return false };
        let mut columns = self.logic.variables.iter().filter_map(|variable| variable.expr.as_column());
        columns.any(|column| sample.rows.summary.predates_statistics(column.number))
            && self.groups(&self.all()).iter().any(|group| group.contradicts_statistics(self))
    }
}
