//! Brings what the stored sample says of some filters up to date. The core's `change` has the arithmetic.

use super::evaluation::Effort;
use super::matches::Matches;
use super::{Group, Sample, Scan, ScanEstimate, ScanNote};
use crate::estimate::context::Trace;
use crate::pg::ColumnNumber;
use crate::settings::Correlation;
use crate::summary::{NewRowSample, Rows, Surveyor, Writes, WrittenTable};
use rowcast_core::Selectivity;
use rowcast_core::change::{NewCount, Survival, Today};
use rowcast_core::sample::Bitmap;
use std::rc::Rc;

/// What was seen of a table's changes, for the groups that its sample can judge.
pub struct Changes {
    pub today: Today,
    pub survival: Survival,
    pub surveyor: Surveyor,
    pub strata: Vec<CountedStratum>,
}

pub struct CountedStratum {
    pub count: NewCount,
    pub(super) rows: Rows,
    pub(super) passing: Bitmap,
}

impl Scan {
    /// Whether the table is known to be as its sample shows it.
    pub fn is_untouched(&self) -> bool {
        self.sample.as_ref().is_ok_and(|sample| matches!(sample.writes(), Writes::None))
    }

    /// The share of all the table's rows that has come or gone since its sample, or else its statistics.
    pub(super) fn changed_share_of_table(&self) -> f64 {
        let of_size = || self.change().map_or(1.0, |change| (change.growth() - 1.0).abs().min(1.0));
        match &self.sample {
            // Its rows cannot be joined to another sample's, so none of them is known to a join.
            Ok(sample) if sample.is_clustered() => 1.0,
            _ if self.is_untouched() => 0.0,
            _ => self.changes(&[]).map_or_else(of_size, |changes| changes.today.changed_share()),
        }
    }

    /// Whether a few sampled rows show that a good part of the table is gone. Its size does not, until a vacuum.
    pub(super) fn has_lost_rows(&self) -> bool {
        const LEAST_LOST_SHARE: f64 = 0.2;
        let Some((sample, written)) = self.written() else { return false };
        written.suspect_share() >= LEAST_LOST_SHARE
            && self
                .survival(written, &Bitmap::filled(sample.rows.count(), true))
                .is_some_and(|survival| survival.share(self.table_rows).value.get() <= 1.0 - LEAST_LOST_SHARE)
    }

    /// `older` is the estimate for `groups` by the stored sample. `None` unless the table's changes can be seen.
    pub(super) fn bring_up_to_date(
        &self,
        groups: &[Rc<Group>],
        older: ScanEstimate,
        trace: &Trace<ScanNote>,
    ) -> Option<ScanEstimate> {
        let changes = self.changes(groups)?;
        if changes.strata.is_empty() && !changes.survival.has_losses() && self.change()?.has_same_size() {
            return Some(ScanEstimate { changed_share: Some(0.0), ..older });
        }
        trace.note(|| ScanNote::Changed(Rc::clone(&changes)));
        let mut share = changes.today.rows.with_value(Selectivity::new(changes.today.rows.value / self.table_rows));
        let unjudged: Vec<_> = groups.iter().filter(|group| !self.can_judge(group)).cloned().collect();
        if !unjudged.is_empty() {
            share = Self::with_independent_rest(share, self.combine(&unjudged, &Trace::off()).share);
        }
        let new_hits: usize = changes.strata.iter().map(|stratum| stratum.count.tally.hits).sum();
        let hits = older.hits.map(|hits| hits + new_hits);
        Some(ScanEstimate { share, hits, is_current: false, changed_share: Some(changes.today.changed_share()) })
    }

    pub(super) fn changes(&self, groups: &[Rc<Group>]) -> Option<Rc<Changes>> {
        let (sample, written) = self.written()?;
        let judged: Vec<Rc<Group>> = groups.iter().filter(|group| self.can_judge(group)).cloned().collect();
        if !groups.is_empty() && !self.are_in_sight(&judged) {
            return None;
        }
        self.changes.get_or_make(Group::clauses_of(judged.iter().map(Rc::as_ref)), || {
            let new_rows = self.new_rows(&[])?;
            let count = |(rows, error): &(Rows, f64)| {
                let rows = &sample.rows.restrict_alike(rows)?;
                let (tally, passing) = self.tally_in(rows, &judged, Effort::UntilEnoughHits)?;
                let (independent_share, most_hits_on_a_page) = match tally.is_decisive() {
                    true => (Selectivity::new(0.0), 0),
                    false => {
                        (self.independent_share(rows, &judged), rows.summary.positions()?.most_on_a_page(&passing))
                    }
                };
                let count = NewCount {
                    tally,
                    independent_share,
                    most_hits_on_a_page,
                    rows: rows.summary.header.table_rows,
                    error: *error,
                };
                Some(CountedStratum { count, rows: rows.clone(), passing })
            };
            let strata: Vec<CountedStratum> = new_rows.strata.iter().map(count).collect::<Option<_>>()?;
            let then = self.combine(&judged, &Trace::off()).share;
            let survival = self.survival(written, &self.stored_hits(sample, &judged))?;
            let counts: Vec<NewCount> = strata.iter().map(|stratum| stratum.count).collect();
            let today = Today::new(then, sample.change.then.rows, survival, &counts);
            Some(Rc::new(Changes { today, survival, surveyor: new_rows.surveyor, strata }))
        })
    }

    /// The share that is still there of the sampled rows that pass `clauses`.
    pub fn surviving_share(&self, clauses: &[usize]) -> Option<Selectivity> {
        let (sample, written) = self.written()?;
        let hits = self.passing(clauses, &sample.rows)?;
        Some(self.survival(written, &hits)?.share(hits.count() as f64 / sample.rows.summary.coverage()).value)
    }

    /// With the columns of the scan's filters, and `more`. `None` if the table is unchanged, or its changes cannot be seen.
    pub fn new_rows(&self, more: &[ColumnNumber]) -> Option<Rc<NewRowSample>> {
        let ((_, written), budget) = (self.written()?, &self.context.budgets().plan_time_samples);
        self.new_rows.get_or_make(more.to_vec(), || {
            let read = self.clauses.iter().filter_map(|clause| clause.expr.columns()).flatten();
            let columns: Vec<_> = read.map(|column| column.number).chain(more.iter().copied()).collect();
            written.new_rows(&columns, || budget.take_one())
        })
    }

    /// The rows of the stored sample that pass `groups`, as far as that is known without running anything again.
    pub(super) fn stored_hits(&self, sample: &Sample, groups: &[Rc<Group>]) -> Bitmap {
        self.evaluated_hits.get(&Group::clauses_of(groups.iter().map(Rc::as_ref))).unwrap_or_else(|| {
            let mut hits = Bitmap::filled(sample.rows.count(), true);
            groups
                .iter()
                .filter_map(|group| group.matches.as_ref().map(Matches::possible))
                .for_each(|own| hits.and(own));
            hits
        })
    }

    /// The product of the groups' shares among `rows`. One that none of them passes has its share among the old rows.
    fn independent_share(&self, rows: &Rows, groups: &[Rc<Group>]) -> Selectivity {
        if let Some(visible) = rows.visible().filter(|_| !groups.is_empty()) {
            let of_visible =
                |matches: Matches| Selectivity::new(matches.passing.count() as f64 / visible.count().max(1) as f64);
            let among_visible: Selectivity =
                groups.iter().filter_map(|group| self.matches(group, rows)).map(of_visible).product();
            return among_visible * Selectivity::new(visible.count() as f64 / visible.rows() as f64);
        }
        let share = |group: &Rc<Group>| match self.matches(group, rows).map_or(0, |matches| matches.passing.count()) {
            0 => group.best_known(self).value,
            hits => Selectivity::new(hits as f64 / rows.count() as f64),
        };
        groups.iter().map(share).product()
    }

    pub(super) fn survival(&self, written: &WrittenTable, hits: &Bitmap) -> Option<Survival> {
        let budget = &self.context.budgets().draw_buffers;
        budget.spend_buffers(|| written.survival(hits, budget.left()))
    }

    pub(super) fn written(&self) -> Option<(&Sample, &WrittenTable)> {
        let sample = self.sample.as_ref().ok().filter(|_| self.context.settings().correlation == Correlation::Auto)?;
        if let Writes::Possible(written) = sample.writes() { Some((sample, written)) } else { None }
    }
}
