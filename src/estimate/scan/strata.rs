//! The samples that together stand for a table as it is today, each with its rows that pass a scan's filters.

use super::evaluation::Effort;
use super::{Group, Scan};
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Clause, Route};
use crate::summary::Rows;
use rowcast_core::logic::{Formula, UnknownTest};
use rowcast_core::sample::Bitmap;
use rowcast_core::walk;
use std::rc::Rc;

pub struct Strata {
    /// The stored sample comes first.
    pub parts: Vec<Stratum>,
    /// The positions of the clauses that they cannot judge.
    pub unjudged: Vec<usize>,
    /// The table has changed in ways that they do not show.
    pub are_outdated: bool,
}

#[derive(Clone)]
pub struct Stratum {
    pub rows: Rows,
    /// It covers the rows that were judged, which are the first ones.
    pub passing: Bitmap,
}

impl Stratum {
    /// The rows of the table that each judged one stands for.
    pub fn weight(&self) -> f64 {
        self.rows.summary.header.table_rows / self.passing.rows().max(1) as f64
    }
}

impl Scan {
    /// Those of new rows also have the columns in `more`. `None` without a sample that shows all rows that pass.
    pub fn strata(&self, more: &[ColumnNumber]) -> Option<Strata> {
        let sample = self.sample.as_ref().ok().filter(|sample| !sample.is_clustered())?;
        let (judged, others): (Vec<Rc<Group>>, Vec<_>) =
            self.groups(&self.all()).into_iter().partition(|group| self.can_judge(group));
        let clauses =
            Some(Group::clauses_of(judged.iter().map(Rc::as_ref))).filter(|clauses| self.is_in_sight(clauses))?;
        let passing = match self.evaluated_hits.get(&clauses) {
            Some(known) => known,
            None if judged.iter().all(|group| group.matches.is_some()) => self.stored_hits(sample, &judged),
            None => self.tally_in(&sample.rows, &judged, Effort::UntilEnoughHits)?.1,
        };
        // In a small table, the one row that a subquery looks for is worth judging all.
        let is_short_of_hits =
            sample.is_whole() && passing.rows() < sample.rows.count() && passing.count() < walk::LEAST_MATCHES;
        let passing = is_short_of_hits.then(|| self.passing(&clauses, &sample.rows)).flatten().unwrap_or(passing);
        let stratum = |(rows, _): &(Rows, f64)| {
            let rows = sample.rows.restrict_alike(rows)?;
            Some(Stratum { passing: self.tally_in(&rows, &judged, Effort::UntilEnoughHits)?.1, rows })
        };
        let new: Option<Vec<Stratum>> = self.new_rows(more).and_then(|new| new.strata.iter().map(stratum).collect());
        let are_outdated = new.is_none() && !self.is_untouched() && !sample.change.has_same_size();
        let parts =
            [Stratum { rows: sample.rows.clone(), passing }].into_iter().chain(new.into_iter().flatten()).collect();
        Some(Strata { parts, unjudged: Group::clauses_of(others.iter().map(Rc::as_ref)), are_outdated })
    }

    /// Those of `rows` that a walk covers, which serves the clauses at these positions. One that cannot be judged is left out.
    pub fn covered_by(&self, route: Route, served: &[usize], rows: &Rows) -> Option<Bitmap> {
        let mut covered = self.passing(&[], rows)?;
        self.groups(served)
            .iter()
            .filter_map(|group| self.decide(group, rows))
            .for_each(|passing| covered.and(&passing));
        if let Route::Index(path, _) = route
            && path.index.is_partial()
        {
            let predicate = path.index.predicate();
            let columns = Expr::all_of(&predicate).columns()?;
            let sample = |_: &[Clause]| {
                self.sample.as_ref().map(|sample| sample.with_rows(rows.clone())).map_err(|&reason| reason)
            };
            let may_judge =
                self.rel.may_read_visible(columns) && predicate.iter().all(|test| test.can_run_at_plan_time());
            let of_predicate = may_judge.then(|| {
                Scan::new(&self.context, self.rel, predicate.into_iter().map(Clause::from).collect(), sample)
            })??;
            covered.and(&of_predicate.passing(&of_predicate.all(), rows)?);
        }
        Some(covered)
    }

    /// The share of these rows of the stored sample that is still as it was.
    pub fn share_left(&self, rows: &Bitmap) -> f64 {
        let survival = self
            .written()
            .and_then(|(_, written)| self.survival(written, rows))
            .filter(|survival| survival.has_losses());
        survival.map_or(1.0, |it| 1.0 - it.suspect_share * (1.0 - it.unchanged as f64 / it.checked as f64))
    }

    /// The column, if the clause equates one with a value that is not known yet.
    pub fn unknown_key(&self, clause: usize) -> Option<Column> {
        match &self.logic.formulas[clause] {
            Formula::Unknown(variable, UnknownTest::OneOf(_)) => self.logic.variables[*variable].expr.as_column(),
            _ => None,
        }
    }
}
