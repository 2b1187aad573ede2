//! Estimates the selectivity of one relation's filters, or of any subset of them.
//!
//! [`Scan::estimate`] has the order of the steps. For `WHERE city = 42 AND city < 50 AND state = 4` they are:
//!
//! | File | Step |
//! |---|---|
//! | `size` | The planner wants the relation's rows, and no unique index settles them. |
//! | `marginal`, `distribution` | The two tests of `city` have merged into one conjunct. MCVs and histograms give it 1%, and `state` 10%. |
//! | `combine`, `prior` | 300 of 30,000 sampled rows pass both. That many hits need no prior, so the estimate is 1%, and not 0.1%. |
//! | `delta` | The table has been written to. Some of the 300 hits are gone, and a sample of the new rows adds its own. |
//! | `dive` | An index on `city` counts such rows. Had the hits been few, rows would be drawn from it and tested for `state`. |
//! | `values`, `with_feedback` | A constant came from an InitPlan, or the same scan has run before. |
//!
//! In a short statement, `bounded` takes the place of all steps after the first. `rows` and `row_sample` find passing rows
//! for the other operators, `distinct` corrects a column's NDV, and `input` describes the rows of a relation that is no
//! table.
//! `rough` bounds the rows for the level's stakes, and `note` has the steps for `explain`.

mod bounded;
mod combine;
pub mod delta;
pub mod distinct;
mod distribution;
mod dive;
mod input;
pub mod marginal;
mod note;
mod prior;
pub mod rough;
pub mod row_sample;
pub mod rows;
mod size;
pub mod values;
pub mod with_feedback;

pub use bounded::{BoundedSize, Drawn};
pub use distribution::{Basis, describe};
pub use input::{Input, InputSource};
pub use note::{Combined, NoDive, SampleCount, ScanNote};
pub use size::{RelSize, Scans, Sizing};

use super::context::{Context, Trace};
use crate::evidence::predicate::{Conjunct, Predicate};
use crate::evidence::{FilteredSample, NoSample};
use crate::pg::planning::{Clause, Rel};
use crate::settings::Correlation;
use crate::summary::Change;
use distribution::Described;
use once_cell::unsync::OnceCell;
use rowcast_core::logic::Variable;
use rowcast_core::scan::draws::{are_draws_worthwhile, pays_for_delta_sample};
use rowcast_core::{Estimate, Memo, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// Some clauses over one relation, with what has been estimated of them. Methods take subsets as ascending positions.
pub struct Scan {
    pub context: Context,
    pub rel: Rel,
    pub predicate: Rc<Predicate>,
    pub sample: Result<Rc<FilteredSample>, NoSample>,
    /// The relation's rows before filters, as it is now.
    pub table_rows: f64,
    /// There is one for each variable. A sample with many hits needs none of them.
    described: Vec<OnceCell<Described>>,
    /// The marginals are kept by the conjunct's ID.
    marginals: Memo<usize, Rc<marginal::Known>>,
    dives: dive::Dives,
    /// The changes are kept by the clauses of some conjuncts.
    changes: Memo<Vec<usize>, Option<Rc<delta::Changes>>>,
}

#[derive(Clone, Copy)]
pub struct ScanEstimate {
    pub selectivity: Estimate,
    /// The sampled rows that passed all filters that the sample could judge. `None` if it judged none.
    pub hits: Option<usize>,
    /// It rests on logic or on an index, and so owes little to any sample.
    pub is_current: bool,
    /// The selectivity that has come or gone, of the rows that pass or once did. `None` if that was not measured.
    pub changed_fraction: Option<f64>,
}

impl ScanEstimate {
    fn unsampled(selectivity: Estimate) -> Self {
        Self { selectivity, hits: None, is_current: selectivity.value.is_impossible(), changed_fraction: None }
    }
}

impl Scan {
    /// `tuples` are the relation's rows before filters. With `no_sample`, it gets none for that reason. `None` if the clauses are too
    /// many or too deeply nested.
    fn new(
        context: &Context,
        (rel, tuples): (Rel, f64),
        mut clauses: Vec<Clause>,
        no_sample: Option<NoSample>,
    ) -> Option<Self> {
        clauses.retain(|clause| !clause.is_redundant());
        clauses.iter_mut().for_each(|clause| *clause = context.likely_form(*clause));
        let predicate = Predicate::new(rel, clauses, context.settings().contradiction)?;
        let sample = no_sample.map_or_else(|| FilteredSample::find(context.sources(), &predicate), Err);
        let mut scan = Self {
            context: context.clone(),
            rel,
            table_rows: sample.as_ref().map_or(tuples, |sample| sample.change.now.rows).max(1.0),
            described: predicate.logic.variables.iter().map(|_| OnceCell::new()).collect(),
            predicate,
            sample,
            marginals: Memo::default(),
            dives: dive::Dives::default(),
            changes: Memo::default(),
        };
        if marginal::contradicts_newer_statistics(&scan) {
            (scan.sample, scan.marginals) = (Err(NoSample::Contradicted), Memo::default());
        }
        Some(scan)
    }

    /// Estimates the selectivity of these clauses for today's rows, with all evidence.
    pub fn estimate(&self, clauses: &[usize], trace: &Trace<ScanNote>) -> ScanEstimate {
        let conjuncts = self.predicate.conjuncts(clauses);
        let may_count_together = self.context.settings().correlation == Correlation::Auto;
        let estimate = match &conjuncts[..] {
            [_, _, ..] if !may_count_together => combine::by_rule(self, &conjuncts, trace, |only| {
                self.estimate_together(std::slice::from_ref(only), trace)
            }),
            [only] if !may_count_together && only.variables.len() > 1 => combine::by_sample(self, &conjuncts, trace),
            _ => self.estimate_together(&conjuncts, trace),
        };
        values::widen_for_likely_values(self, clauses, estimate)
    }

    /// Goes by the stored sample and the statistics alone, and so is for the table as it was when they were taken.
    pub fn estimate_as_sampled(&self, clauses: &[usize]) -> ScanEstimate {
        combine::by_sample(self, &self.predicate.conjuncts(clauses), &Trace::off())
    }

    /// The selectivity of the other clauses among the rows that pass `clauses`. It is taken to be independent of any join.
    pub fn selectivity_beyond(&self, clauses: &[usize]) -> Estimate {
        if clauses.len() == self.predicate.clauses.len() {
            return Estimate::proven(Selectivity::ALL);
        }
        self.conditional(clauses).widened(Uncertainty::INDEPENDENCE)
    }

    /// The selectivity of all clauses among the rows that pass the `given` ones, as they were sampled.
    pub fn conditional(&self, given: &[usize]) -> Estimate {
        let [of_all, of_given] =
            [&self.predicate.all()[..], given].map(|clauses| self.estimate_as_sampled(clauses).selectivity);
        of_all.given(of_given.value)
    }

    pub fn rows(&self, selectivity: Estimate) -> RowEstimate {
        selectivity.of_rows(self.table_rows)
    }

    /// Restates a selectivity for the number of rows that the planner takes the table to have.
    pub fn selectivity_of_tuples(&self, selectivity: Estimate) -> Selectivity {
        Selectivity::new(self.rows(selectivity).value / self.rel.tuples().max(1.0))
    }

    /// How the table has changed since its sample was taken, or else its statistics. `None` if neither describes a table
    /// with pages.
    pub fn change(&self) -> Option<Change> {
        match &self.sample {
            Ok(sample) => Some(sample.change),
            Err(_) => Change::since_statistics(self.rel.table()?, self.rel.size()?),
        }
    }

    /// Whether the table is known to be as its sample shows it.
    pub fn is_untouched(&self) -> bool {
        self.sample.as_ref().is_ok_and(|sample| sample.is_untouched())
    }

    /// Whether the sample can tell which of its rows pass the conjunct.
    pub fn can_judge(&self, conjunct: &Conjunct) -> bool {
        self.sample.as_ref().is_ok_and(|sample| sample.can_judge(conjunct))
    }

    /// Each source updates the estimate of those before it: the stored sample, the delta sample, counts in indexes, and
    /// drawn rows.
    fn estimate_together(&self, conjuncts: &[Rc<Conjunct>], trace: &Trace<ScanNote>) -> ScanEstimate {
        let sampled = combine::by_sample(self, conjuncts, trace);
        if sampled.is_current {
            return sampled;
        }
        let age = || self.change().map_or(Uncertainty::EXACT, Change::uncertainty);
        if self.is_small_and_alone() {
            return ScanEstimate { selectivity: sampled.selectivity.widened(age()), ..sampled };
        }
        let dives = dive::count_ranges(self, conjuncts, sampled, trace);
        let (range, clauses) = (dive::narrowest(&dives), Conjunct::clauses_of(conjuncts).len());
        let is_counted = dives.iter().any(|dive| !dive.is_upper_bound && dive.clauses.len() == clauses);
        let wants_delta = !is_counted && range.is_none_or(|range| pays_for_delta_sample(range.found.entries()));
        let up_to_date = wants_delta.then(|| delta::bring_up_to_date(self, conjuncts, sampled, trace)).flatten();
        let best =
            up_to_date.unwrap_or_else(|| ScanEstimate { selectivity: sampled.selectivity.widened(age()), ..sampled });
        let Some(range) = range else { return best };

        let of_subset = |subset: &[Rc<Conjunct>]| {
            if subset.len() == conjuncts.len() {
                return up_to_date.unwrap_or(sampled).selectivity;
            }
            let sampled = combine::by_sample(self, subset, &Trace::off());
            up_to_date
                .and_then(|_| delta::bring_up_to_date(self, subset, sampled, &Trace::off()))
                .unwrap_or(sampled)
                .selectivity
        };
        let knows_new_rows = up_to_date.is_some() || self.is_untouched();
        let mut rows = dive::reconcile(self, conjuncts, &dives, of_subset, knows_new_rows);
        if !is_counted && clauses == self.predicate.clauses.len() {
            // Rows may have been updated in columns that the index does not have.
            let prior = if knows_new_rows { rows } else { rows.unless_changed(0.7) };
            let coverage =
                self.sample.as_ref().ok().filter(|it| it.is_untouched()).map_or(0.0, |it| it.rows.coverage());
            if are_draws_worthwhile(prior, range.found.entries(), coverage) {
                rows = dive::update_by_draws(self, range, prior, trace).unwrap_or(rows);
            }
        }
        ScanEstimate {
            selectivity: rows.with_value(Selectivity::new(rows.value / self.table_rows)),
            is_current: true,
            ..best
        }
    }

    /// Whether it is all of a statement, on a table that has kept its few pages since all its rows were sampled. Looking for changes
    /// would take as long as any plan.
    fn is_small_and_alone(&self) -> bool {
        const MAX_PAGES: u32 = 32;
        let query = self.rel.query;
        self.context.budget().follows_stakes()
            && self.rel.size().is_some_and(|size| size.pages <= MAX_PAGES)
            && self.sample.as_ref().is_ok_and(|sample| sample.is_whole() && sample.change.has_same_size())
            && !query.has_other_levels()
            && self.rel.is_whole_level()
    }

    fn described(&self, variable: Variable) -> &Described {
        self.described[variable].get_or_init(|| describe(&self.predicate.logic.variables[variable], self.rel))
    }
}
