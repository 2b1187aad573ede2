//! Combines a scan's groups. The sample counts the rows that pass all of them, which needs no assumption of
//! independence. Where it has few hits, a prior from the statistics fills in what they leave open.
//!
//! ```text
//! 300 of 30,000 sampled rows pass both groups        1%, whatever the statistics say of each
//! none does, and each by itself passes 1%            below 0.01%, but not 0
//! ```

use super::evaluation::Effort;
use super::matches::Matches;
use super::{Combined, Group, NoSample, Sample, SampleCount, Scan, ScanEstimate, ScanNote};
use crate::estimate::context::Trace;
use crate::settings::Correlation;
use crate::summary::Rows;
use rowcast_core::logic::Combination;
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::{self, Tally};
use rowcast_core::{Estimate, Selectivity, Uncertainty};
use std::rc::Rc;

impl From<SampleCount> for ScanEstimate {
    fn from(count: SampleCount) -> Self {
        Self { share: count.share, hits: Some(count.tally.hits), is_current: false, changed_share: None }
    }
}

impl Scan {
    pub(super) fn combine(&self, groups: &[Rc<Group>], trace: &Trace<ScanNote>) -> ScanEstimate {
        if let Some(contradiction) = groups.iter().find(|group| group.is_impossible(self)) {
            trace.note(|| ScanNote::Merged(Rc::clone(contradiction)));
            return ScanEstimate::unsampled(Estimate::proven(Selectivity::IMPOSSIBLE));
        }
        groups.iter().for_each(|group| trace.note(|| ScanNote::Merged(Rc::clone(group))));
        let sample = match &self.sample {
            Ok(sample) if self.context.settings().correlation == Correlation::Auto => sample,
            Ok(_) | Err(NoSample::NotATable) => return self.combine_marginals(groups, trace),
            Err(reason) => {
                trace.note(|| ScanNote::NoSample(*reason));
                return self.combine_marginals(groups, trace);
            }
        };
        let (judged, others): (Vec<_>, Vec<_>) = groups.iter().cloned().partition(|group| self.can_judge(group));
        if !self.are_in_sight(&judged) {
            trace.note(|| ScanNote::NoSample(NoSample::Hidden));
            return self.combine_marginals(groups, trace);
        }
        let Some(count) = self.count_together(sample, &judged) else { return self.combine_marginals(groups, trace) };
        trace.note(|| ScanNote::Counted(count));
        if others.is_empty() {
            return count.into();
        }
        let rest = self.combine_marginals(&others, trace).share;
        trace.note(|| ScanNote::RestIndependent);
        ScanEstimate { share: Self::with_independent_rest(count.share, rest), ..count.into() }
    }

    pub(super) fn with_independent_rest(judged: Estimate, rest: Estimate) -> Estimate {
        judged.times(rest).widened(Uncertainty::INDEPENDENCE)
    }

    /// Whether the sample can tell which of its rows pass the group.
    pub fn can_judge(&self, group: &Group) -> bool {
        let can_evaluate = || self.sample.as_ref().is_ok_and(|sample| self.can_evaluate(group, &sample.rows));
        !group.variables.is_empty() && (group.matches.is_some() || can_evaluate())
    }

    /// One group by itself: the statistics, updated by the sample's hits if it can judge the group.
    pub(super) fn marginal(&self, group: &Group, effort: Effort, trace: &Trace<ScanNote>) -> ScanEstimate {
        let Some(count) = self.count_alone(group, effort) else { return ScanEstimate::unsampled(group.belief(self)) };
        trace.note(|| ScanNote::Counted(count));
        count.into()
    }

    /// Without a count of the rows that pass all groups.
    fn combine_marginals(&self, groups: &[Rc<Group>], trace: &Trace<ScanNote>) -> ScanEstimate {
        let marginal = |group: &Rc<Group>| {
            let marginal = self.marginal(group, Effort::UntilEnoughHits, trace);
            if marginal.hits.is_none() {
                trace.note(|| ScanNote::Believed(Rc::clone(group)));
            }
            marginal
        };
        let marginals: Vec<ScanEstimate> = groups.iter().map(marginal).collect();
        let shares: Vec<Estimate> = marginals.iter().map(|marginal| marginal.share).collect();
        let fewest_hits = marginals.iter().map(|marginal| marginal.hits.unwrap_or(0)).min();
        let hits = fewest_hits.filter(|_| marginals.iter().any(|marginal| marginal.hits.is_some()));

        let rule = self.context.settings().combination();
        let mut share = scan::combine(&shares, rule);
        if groups.len() > 1 {
            let how;
            (share, how) = self.improve_on_rule(groups, &shares, share).unwrap_or((share, Combined::ByRule(rule)));
            trace.note(|| ScanNote::Combined(how, share.value));
        }
        ScanEstimate { share, hits, is_current: false, changed_share: None }
    }

    /// `None` if nothing is known of how the groups are related.
    fn improve_on_rule(
        &self,
        groups: &[Rc<Group>],
        shares: &[Estimate],
        by_rule: Estimate,
    ) -> Option<(Estimate, Combined)> {
        match self.context.settings().correlation {
            Correlation::MaxEntropy => {
                return Some((by_rule.with_value(self.maximum_entropy(groups, shares)?), Combined::ByMaximumEntropy));
            }
            Correlation::Auto => {}
            Correlation::Independent | Correlation::Partial | Correlation::Full => return None,
        }
        if let Some(declared) = self.by_extended_statistics(groups, shares) {
            return Some((declared, Combined::ByExtendedStatistics));
        }
        if shares.iter().filter(|share| share.is_guess()).count() < 2 {
            return None;
        }
        Some(match self.rel.table() {
            Some(_) => (
                by_rule.with_value(self.with_guessed_ranges(groups, shares)),
                Combined::ByRule(Combination::Independent),
            ),
            None => (by_rule.with_value(scan::back_off_guesses(shares, self.table_rows)), Combined::BackingOffGuesses),
        })
    }

    fn count_alone(&self, group: &Group, effort: Effort) -> Option<SampleCount> {
        let count = || {
            // The fixed rules of `rowcast.correlation` also hold inside a formula over several columns.
            let may_count = self.context.settings().correlation == Correlation::Auto || group.variables.len() == 1;
            let sample = self
                .sample
                .as_ref()
                .ok()
                .filter(|_| may_count && !group.variables.is_empty() && self.is_in_sight(&group.clauses))?;
            let tally = self.tally(sample, &[group], effort)?;
            let predicted = || {
                group
                    .pattern
                    .as_ref()
                    .filter(|_| self.context.settings().uses_models && !tally.is_decisive() && !self.is_restricted())?
                    .predict(&sample.rows)
            };
            let prior = (!tally.is_exact(self.table_rows)).then(|| predicted().unwrap_or_else(|| group.belief(self)));
            Some(self.weigh_tally(sample, tally, prior))
        };
        // Counting by dictionary codes always covers the whole sample.
        let is_full = effort != Effort::Glance || group.matches.is_some() || group.full_count.get().is_some();
        *if is_full { &group.full_count } else { &group.rough_count }.get_or_init(count)
    }

    fn count_together(&self, sample: &Sample, groups: &[Rc<Group>]) -> Option<SampleCount> {
        if let [only] = groups {
            return self.count_alone(only, Effort::UntilEnoughHits);
        }
        let tally = self.tally(sample, &groups.iter().map(Rc::as_ref).collect::<Vec<_>>(), Effort::UntilEnoughHits)?;
        if tally.is_exact(self.table_rows) || tally.is_decisive() && tally.undecided == 0 {
            return Some(self.weigh_tally(sample, tally, None));
        }
        if let Some(visible) = sample.rows.visible() {
            return Some(self.weigh_tally(sample, tally, Some(self.prior_among_visible(visible, groups))));
        }
        let marginals: Vec<ScanEstimate> =
            groups.iter().map(|group| self.marginal(group, Effort::Glance, &Trace::off())).collect();
        let mut count = self.weigh_tally(sample, tally, Some(self.joint_prior(sample, groups, &marginals, tally)));
        // A conjunction passes no more than any of its parts. A glance at an expression is too rough to be such a bound.
        for (_, marginal) in groups.iter().zip(&marginals).filter(|(group, _)| group.matches.is_some()) {
            count.share.value = count.share.value.min(marginal.share.value);
        }
        Some(count)
    }

    fn tally(&self, sample: &Sample, groups: &[&Group], effort: Effort) -> Option<Tally> {
        let judged: Vec<_> = groups.iter().map(|&group| (group, group.matches.as_ref())).collect();
        let (tally, passing) = self.tally_by(&sample.rows, &judged, effort)?;
        if effort != Effort::Glance && groups.iter().any(|group| group.matches.is_none()) {
            self.evaluated_hits.set(Group::clauses_of(groups.iter().copied()), passing);
        }
        Some(tally)
    }

    /// The same in other rows of the table than its own sample, with the hits. Without groups, all rows pass.
    pub(super) fn tally_in(&self, rows: &Rows, groups: &[Rc<Group>], effort: Effort) -> Option<(Tally, Bitmap)> {
        if groups.is_empty() {
            return Some((
                Tally { hits: rows.count(), undecided: 0, trials: rows.count() },
                Bitmap::filled(rows.count(), true),
            ));
        }
        let matches: Vec<Option<Matches>> = groups.iter().map(|group| self.matches(group, rows)).collect();
        let judged: Vec<_> = groups.iter().zip(&matches).map(|(group, matches)| (&**group, matches.as_ref())).collect();
        self.tally_by(rows, &judged, effort)
    }

    /// Comparisons and patterns are counted by dictionary codes. Other expressions run only on the rows that pass those.
    fn tally_by(&self, rows: &Rows, groups: &[(&Group, Option<&Matches>)], effort: Effort) -> Option<(Tally, Bitmap)> {
        let mut coded = groups.iter().filter_map(|(_, matches)| *matches);
        let coded: Option<Matches> = coded.next().map(|first| coded.fold(first.clone(), Matches::and));
        let evaluated: Vec<&Group> =
            groups.iter().filter(|(_, matches)| matches.is_none()).map(|(group, _)| *group).collect();
        if evaluated.is_empty() {
            let Matches { passing, passing_or_undecided } = coded?;
            let hits = passing.count();
            let undecided = passing_or_undecided.map_or(0, |possible| possible.count() - hits);
            return (passing.rows() > 0).then(|| (Tally { hits, undecided, trials: passing.rows() }, passing));
        }
        let mut outcome = self.evaluate(&evaluated, rows, coded.as_ref().map(Matches::possible), effort)?;
        let possible = outcome.passing.count() + outcome.undecided;
        coded.iter().for_each(|coded| outcome.passing.and(&coded.passing));
        let hits = outcome.passing.count();
        Some((Tally { hits, undecided: possible - hits, trials: outcome.passing.rows() }, outcome.passing))
    }

    fn weigh_tally(&self, sample: &Sample, tally: Tally, prior: Option<Estimate>) -> SampleCount {
        SampleCount { tally, prior, share: tally.estimate(prior, self.table_rows).widened(sample.uncertainty()) }
    }
}
