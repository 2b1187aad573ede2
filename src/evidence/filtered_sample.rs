//! Judges sampled rows by a scan's filters. Comparisons and patterns go by dictionary codes, and other expressions are run
//! only on the rows that pass those.
//!
//! Under row security, a count is always one of visible rows. It serves for clauses that imply the policy, and for no others.

use super::evaluate::{Outcome, Stopped, Tests};
use super::predicate::{Conjunct, Predicate};
use super::{DeltaSample, Matches, NoSample, Sample, SampledRows, Sources, locate_constants};
use crate::pg::ColumnNumber;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, Index};
use rowcast_core::Memo;
use rowcast_core::model::Prediction;
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::{Effort, Tally};
use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;

/// A table's sample together with filters that the role could count by. It has the methods of a [`Sample`] too.
pub struct FilteredSample {
    pub(super) sources: Rc<Sources>,
    pub(super) predicate: Rc<Predicate>,
    sample: Rc<Sample>,
    /// The matches are kept by the conjunct's ID.
    own_matches: Memo<usize, Option<Rc<Matches>>>,
    /// These two are by the positions of some clauses.
    pub(super) evaluated_hits: Memo<Vec<usize>, Bitmap>,
    in_sight: Memo<Vec<usize>, bool>,
    /// The delta samples are kept by the columns that were wanted besides those of the clauses.
    deltas: Memo<Vec<ColumnNumber>, Option<Rc<DeltaSample>>>,
    has_stopped: Cell<bool>,
}

impl Deref for FilteredSample {
    type Target = Sample;

    fn deref(&self) -> &Sample {
        &self.sample
    }
}

impl FilteredSample {
    pub fn find(sources: &Rc<Sources>, predicate: &Rc<Predicate>) -> Result<Rc<Self>, NoSample> {
        let sample = Sample::find(sources, predicate.rel, &predicate.clauses)?;
        Ok(Rc::new(Self::new(sources, Rc::clone(predicate), sample)))
    }

    /// The rows of the table's own sample that pass. `None` unless dictionary codes can tell.
    pub fn matches(&self, conjunct: &Conjunct) -> Option<Rc<Matches>> {
        self.matches_in(conjunct, &self.rows)
    }

    /// The conjunct's matches among any sampled `rows` of this table.
    pub fn matches_in(&self, conjunct: &Conjunct, rows: &SampledRows) -> Option<Rc<Matches>> {
        let find = || {
            let coded = Matches::of(&conjunct.formula, &self.predicate.logic.variables, &rows.raw);
            let matches = coded.or_else(|| conjunct.pattern.as_ref()?.matches(&rows.raw))?;
            let visible = rows.visible().map(|visible| Matches::with_undecided(visible.clone(), None));
            Some(Rc::new(visible.iter().fold(matches, Matches::and)))
        };
        if rows.raw.is_same_as(&self.rows.raw) { self.own_matches.get_or_make(conjunct.id, find) } else { find() }
    }

    /// Whether it can tell which of its rows pass.
    pub fn can_judge(&self, conjunct: &Conjunct) -> bool {
        !conjunct.variables.is_empty()
            && (self.matches(conjunct).is_some() || self.tests(conjunct.clauses.clone(), &self.rows).is_some())
    }

    /// Splits `conjuncts` into those that it can judge, and the others.
    pub fn partition(&self, conjuncts: &[Rc<Conjunct>]) -> (Vec<Rc<Conjunct>>, Vec<Rc<Conjunct>>) {
        conjuncts.iter().cloned().partition(|conjunct| self.can_judge(conjunct))
    }

    /// Whether it shows all rows that pass these clauses.
    pub fn is_in_sight(&self, clauses: &[usize]) -> bool {
        let follows = || {
            self.sources
                .policy(self.predicate.rel)
                .is_some_and(|policy| policy.follows_from(&self.predicate.exprs(clauses)))
        };
        !self.is_restricted() || self.in_sight.get_or_make(clauses.to_vec(), follows)
    }

    /// Counts the rows of the table's own sample that pass all `conjuncts`.
    pub fn tally(&self, conjuncts: &[Rc<Conjunct>], effort: Effort) -> Option<Tally> {
        let (tally, passing) = self.tally_in(&self.rows, conjuncts, effort).filter(|_| !conjuncts.is_empty())?;
        if effort != Effort::Glance && conjuncts.iter().any(|conjunct| self.matches(conjunct).is_none()) {
            self.evaluated_hits.set(Conjunct::clauses_of(conjuncts), passing);
        }
        Some(tally)
    }

    /// Counts among any sampled `rows` of this table, and also returns the hits. Without conjuncts, all rows pass.
    pub fn tally_in(&self, rows: &SampledRows, conjuncts: &[Rc<Conjunct>], effort: Effort) -> Option<(Tally, Bitmap)> {
        let (mut coded, mut evaluated) = (None::<Matches>, Vec::new());
        for conjunct in conjuncts {
            match self.matches_in(conjunct, rows) {
                Some(own) => coded = Some(coded.map_or_else(|| Matches::clone(&own), |all| all.and(&own))),
                None => evaluated.extend(&conjunct.clauses),
            }
        }
        let coded = coded.unwrap_or_else(|| Matches::with_undecided(Bitmap::filled(rows.count(), true), None));
        let (passing, possible) = if evaluated.is_empty() {
            let possible = coded.passing_or_undecided.as_ref().map(Bitmap::count);
            (coded.passing, possible)
        } else {
            let Outcome { mut passing, undecided } =
                self.evaluate(evaluated, rows, coded.possible().clone(), effort)?;
            let possible = passing.count() + undecided;
            passing.and(&coded.passing);
            (passing, Some(possible))
        };
        let (hits, trials) = (passing.count(), passing.rows());
        (trials > 0 || conjuncts.is_empty())
            .then(|| (Tally { hits, undecided: possible.unwrap_or(hits) - hits, trials }, passing))
    }

    /// The rows of the table's own sample that pass `conjuncts`, as far as that is known without running anything again.
    pub fn known_hits(&self, conjuncts: &[Rc<Conjunct>]) -> Bitmap {
        self.evaluated_hits.get(&Conjunct::clauses_of(conjuncts)).unwrap_or_else(|| {
            let mut hits = Bitmap::filled(self.rows.count(), true);
            conjuncts.iter().filter_map(|conjunct| self.matches(conjunct)).for_each(|own| hits.and(own.possible()));
            hits
        })
    }

    /// The positions of the clauses that can be judged on every sampled row with little work.
    pub fn decidable_clauses(&self) -> Vec<usize> {
        let mut conjuncts = self.predicate.all_conjuncts();
        conjuncts.retain(|conjunct| self.decide(conjunct, &self.rows).is_some());
        let mut clauses = Conjunct::clauses_of(&conjuncts);
        clauses.sort_unstable();
        clauses
    }

    /// The sampled `rows` of this table that pass some clauses from [`Self::decidable_clauses`].
    pub fn passing(&self, clauses: &[usize], rows: &SampledRows) -> Option<Bitmap> {
        let mut passing = rows.visible().cloned().unwrap_or_else(|| Bitmap::filled(rows.count(), true));
        for conjunct in self.predicate.conjuncts(clauses) {
            passing.and(&self.decide(&conjunct, rows)?);
        }
        Some(passing)
    }

    /// The `rows` that a scan covers which serves the clauses at these positions, through `index` if there is one. A clause that
    /// cannot be judged is left out.
    pub fn covered_by(&self, index: Option<Index>, served: &[usize], rows: &SampledRows) -> Option<Bitmap> {
        let mut covered = self.passing(&[], rows)?;
        self.predicate
            .conjuncts(served)
            .iter()
            .filter_map(|conjunct| self.decide(conjunct, rows))
            .for_each(|passing| covered.and(&passing));
        let tests = index.map_or_else(Vec::new, Index::predicate);
        if tests.is_empty() {
            return Some(covered);
        }
        let may_judge = |test: &Expr| {
            test.can_run_at_plan_time()
                && test.columns().is_some_and(|read| read.into_iter().all(|column| rows.access.allows(column)))
        };
        let clauses = tests.iter().all(may_judge).then(|| tests.into_iter().map(Clause::from).collect())?;
        let predicate = Predicate::new(self.predicate.rel, clauses, self.sources.settings.contradiction)?;
        let of_index = Self::new(&self.sources, predicate, Rc::clone(&self.sample));
        covered.and(&of_index.passing(&of_index.predicate.all(), rows)?);
        Some(covered)
    }

    /// The fractions of the sample that lie below the conjunct's values and up to their end, if it tests one column against
    /// constants.
    pub fn extent(&self, conjunct: &Conjunct) -> Option<(f64, f64)> {
        let (variable, cells) = conjunct.as_cells()?;
        let (column, equal) = locate_constants(&self.predicate.logic.variables[variable], &self.rows.raw)?;
        Some(column.data.extent(cells, &equal))
    }

    /// What the column's string model expects of a pattern. A model has learned from all rows, so there is none under row
    /// security.
    pub fn predict_pattern(&self, conjunct: &Conjunct) -> Option<Prediction> {
        conjunct.pattern.as_ref().filter(|_| !self.is_restricted())?.predict(&self.rows.raw)
    }

    /// Samples the new rows with the columns of the filters, and `more`. `None` if the table is unchanged, or its changes
    /// cannot be seen.
    pub fn delta(&self, more: &[ColumnNumber]) -> Option<Rc<DeltaSample>> {
        self.suspect_fraction()?;
        self.deltas.get_or_make(more.to_vec(), || {
            let read = self.predicate.clauses.iter().filter_map(|clause| clause.expr.columns()).flatten();
            let columns: Vec<_> = read.map(|column| column.number).chain(more.iter().copied()).collect();
            self.sample.delta(&self.sources.budget, &columns).map(Rc::new)
        })
    }

    fn new(sources: &Rc<Sources>, predicate: Rc<Predicate>, sample: Rc<Sample>) -> Self {
        let (own_matches, evaluated_hits, in_sight, deltas, has_stopped) = Default::default();
        Self {
            sources: Rc::clone(sources),
            predicate,
            sample,
            own_matches,
            evaluated_hits,
            in_sight,
            deltas,
            has_stopped,
        }
    }

    /// The rows that pass, if that can be known of every row with little work.
    fn decide(&self, conjunct: &Conjunct, rows: &SampledRows) -> Option<Bitmap> {
        let passing = match self.matches_in(conjunct, rows) {
            Some(matches) => matches.passing_or_undecided.is_none().then(|| matches.passing.clone())?,
            None => {
                let outcome = self.evaluate(
                    conjunct.clauses.clone(),
                    rows,
                    Bitmap::filled(rows.count(), true),
                    Effort::Complete,
                )?;
                (outcome.undecided == 0).then_some(outcome.passing)?
            }
        };
        (passing.rows() == rows.count()).then_some(passing)
    }

    fn evaluate(
        &self,
        clauses: Vec<usize>,
        rows: &SampledRows,
        mut candidates: Bitmap,
        effort: Effort,
    ) -> Option<Outcome> {
        rows.visible().inspect(|visible| candidates.and(visible));
        let (table, calls) =
            ((self.predicate.rel, self.change.now.rows.max(1.0)), &self.sources.budget.expression_calls);
        self.tests(clauses, rows)?.run(table, candidates, effort, calls).unwrap_or_else(|Stopped| {
            self.has_stopped.set(true);
            None
        })
    }

    /// They run in the order in which they were written, so that guards come first.
    fn tests(&self, mut clauses: Vec<usize>, rows: &SampledRows) -> Option<Tests> {
        clauses.sort_unstable();
        let exprs = self.predicate.exprs(&clauses);
        let is_affordable = || exprs.iter().all(|&expr| self.sources.budget.can_run(self.predicate.rel, expr));
        (!self.has_stopped.get()).then(|| Tests::new(exprs.clone(), &rows.raw))?.filter(|_| is_affordable())
    }
}
