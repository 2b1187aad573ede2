//! Combines a scan's groups of clauses: the statistics give a prior, and the sample's hits update it.

use super::evaluation::Effort;
use super::group::{Group, combination};
use super::matches::Matches;
use super::{Estimate, Sample, Scan};
use crate::api::settings::{self, Correlation};
use crate::planner::reasoning::{Method, Notes};
use crate::planner::run::Level;
use rowcast_core::Selectivity;
use rowcast_core::blend::{Prior, interval};
use rowcast_core::logic::Combination;
use serde_json::json;
use std::rc::Rc;

/// With this many hits, the prior no longer matters.
const DECISIVE_HITS: usize = 150;
/// Below this many, a model that made the prior is named as the method.
const FEW_HITS: usize = 30;

/// What a sample says of some filters together.
#[derive(Clone, Copy)]
struct Tally {
    hits: usize,
    /// Rows that passed as far as their stored values go.
    undecided: usize,
    trials: usize,
}

impl Scan {
    pub(super) fn combine(&self, level: &Level, groups: &[Rc<Group>], notes: &Notes) -> Estimate {
        let groups: Vec<&Group> = groups.iter().map(Rc::as_ref).collect();
        if let Some(contradiction) = groups.iter().find(|group| group.is_impossible(self)) {
            contradiction.explain(self, notes);
            return Estimate { selectivity: Selectivity::IMPOSSIBLE, method: Method::Logic, hits: 0 };
        }
        groups.iter().for_each(|group| group.explain(self, notes));
        let sample = match &self.sample {
            Ok(sample) => sample,
            Err(reason) => {
                if !reason.is_empty() && !groups.is_empty() {
                    notes.say("no sample", || format!("No sample was used, as {reason}."));
                }
                return self.combine_unsampled(level, &groups, notes);
            }
        };
        if settings::CORRELATION.get() != Correlation::Auto {
            return self.combine_unsampled(level, &groups, notes);
        }
        let (sampled, others): (Vec<_>, Vec<_>) = groups.into_iter().partition(|group| self.is_sampled(group, sample));
        let Some(mut estimate) = self.joint(level, sample, &sampled, notes) else {
            return self.combine_unsampled(level, &[sampled, others].concat(), notes);
        };
        if !others.is_empty() {
            notes.say("independence", || {
                "The sample cannot judge the other filters, which are taken as independent of these.".into()
            });
            estimate.selectivity =
                estimate.selectivity * self.combine_unsampled(level, &others, &Notes::none()).selectivity;
        }
        estimate
    }

    fn is_sampled(&self, group: &Group, sample: &Sample) -> bool {
        !group.variables.is_empty() && (group.matches.is_some() || self.can_evaluate(group, &sample.rows))
    }

    /// Without the sample's joint count.
    fn combine_unsampled(&self, level: &Level, groups: &[&Group], notes: &Notes) -> Estimate {
        let marginals: Vec<Estimate> =
            groups.iter().map(|group| self.marginal(level, group, Effort::UntilEnoughHits, notes)).collect();
        let shares: Vec<Selectivity> = marginals.iter().map(|marginal| marginal.selectivity).collect();
        let method = marginals.iter().map(|marginal| marginal.method).filter(|&method| method != Method::Logic).max();
        let hits = marginals.iter().map(|marginal| marginal.hits).min().unwrap_or(0);
        let mut estimate =
            Estimate { selectivity: combination().and(shares.clone()), method: method.unwrap_or(Method::Logic), hits };
        if groups.len() < 2 {
            return estimate;
        }
        let mut how = match combination() {
            Combination::Independent => "Taken as independent",
            Combination::Backoff => "Taken as partly correlated",
            Combination::Full => "Taken as fully correlated",
        };
        let better = match settings::CORRELATION.get() {
            Correlation::MaxEntropy => self
                .maximum_entropy(groups, &shares)
                .map(|joint| (joint, "By maximum entropy from what is known of each and of pairs")),
            Correlation::Auto => self
                .with_declared_statistics(groups, &shares)
                .map(|joint| (joint, "With the table's extended statistics"))
                .or_else(|| self.with_guesses(groups, &shares)),
            _ => None,
        };
        (estimate.selectivity, how) = better.unwrap_or((estimate.selectivity, how));
        notes.add("combine", || {
            (
                format!("{how}, they pass {} together.", estimate.selectivity),
                json!({ "selectivity": estimate.selectivity.get() }),
            )
        });
        estimate
    }

    /// One group by itself.
    pub(super) fn marginal(&self, level: &Level, group: &Group, effort: Effort, notes: &Notes) -> Estimate {
        let compute = || {
            let counts_jointly = settings::CORRELATION.get() == Correlation::Auto || group.variables.len() == 1;
            let sample = self.sample.as_ref().ok().filter(|_| counts_jointly && !group.variables.is_empty())?;
            let tally = self.tally(level, sample, &[group], effort)?;
            if self.is_exact(tally) {
                return Some(self.update(sample, None, false, tally, notes));
            }
            let predicted = group
                .pattern
                .as_ref()
                .filter(|_| tally.hits < DECISIVE_HITS)
                .and_then(|pattern| pattern.predict(&sample.rows));
            Some(self.update(sample, predicted.or_else(|| Some(group.prior(self))), predicted.is_some(), tally, notes))
        };
        let compute = || {
            compute().unwrap_or_else(|| Estimate {
                selectivity: group.belief(self).selectivity,
                method: group.belief(self).method,
                hits: 0,
            })
        };
        let is_final = effort == Effort::UntilEnoughHits || group.matches.is_some();
        match group.marginal.get() {
            Some(known) if !notes.are_wanted() => *known,
            _ if is_final => {
                let estimate = compute();
                *group.marginal.get_or_init(|| estimate)
            }
            _ => compute(),
        }
    }

    fn joint(&self, level: &Level, sample: &Sample, groups: &[&Group], notes: &Notes) -> Option<Estimate> {
        if let [only] = groups {
            return Some(self.marginal(level, only, Effort::UntilEnoughHits, notes));
        }
        let tally = self.tally(level, sample, groups, Effort::UntilEnoughHits)?;
        if self.is_exact(tally) || tally.hits >= DECISIVE_HITS && tally.undecided == 0 {
            return Some(self.update(sample, None, false, tally, notes));
        }
        let marginals: Vec<Estimate> =
            groups.iter().map(|group| self.marginal(level, group, Effort::Glance, &Notes::none())).collect();
        let (prior, is_from_model) = self.joint_prior(sample, groups, &marginals, tally.hits);
        let mut estimate = self.update(sample, Some(prior), is_from_model, tally, notes);
        let exact_marginals = groups.iter().zip(&marginals).filter(|(group, _)| group.matches.is_some());
        estimate.selectivity =
            exact_marginals.fold(estimate.selectivity, |least, (_, marginal)| least.min(marginal.selectivity));
        Some(estimate)
    }

    /// Whether it judged every row of the table.
    fn is_exact(&self, tally: Tally) -> bool {
        tally.trials as f64 >= self.table_rows && tally.undecided == 0
    }

    /// Expressions run only on the rows that pass the comparisons.
    fn tally(&self, level: &Level, sample: &Sample, groups: &[&Group], effort: Effort) -> Option<Tally> {
        let mut coded = groups.iter().filter_map(|group| group.matches.as_ref());
        let coded: Option<Matches> =
            coded.next().map(|first| coded.fold(first.clone(), |so_far, next| so_far.connect(true, next)));
        let evaluated: Vec<&Group> = groups.iter().copied().filter(|group| group.matches.is_none()).collect();
        if evaluated.is_empty() {
            let (hits, coded) = (coded.as_ref()?.yes.count(), coded?);
            let undecided = coded.yes_or_undecided.as_ref().map_or(0, |possible| possible.count() - hits);
            return Some(Tally { hits, undecided, trials: coded.yes.rows() }).filter(|tally| tally.trials > 0);
        }
        let mut outcome =
            self.evaluate(level, &evaluated, &sample.rows, coded.as_ref().map(Matches::possible), effort)?;
        let possible = outcome.passing.count() + outcome.undecided;
        coded.iter().for_each(|coded| outcome.passing.and(&coded.yes));
        let hits = outcome.passing.count();
        Some(Tally { hits, undecided: possible - hits, trials: outcome.passing.rows() })
    }

    /// Rows too wide to judge are taken to pass as often as the others do, or as the prior says if that is more.
    fn update(
        &self,
        sample: &Sample,
        prior: Option<Prior>,
        is_from_model: bool,
        tally: Tally,
        notes: &Notes,
    ) -> Estimate {
        let [hits, undecided, trials] = [tally.hits, tally.undecided, tally.trials].map(|count| count as f64);
        let needs_prior = prior.is_some();
        let prior = prior.unwrap_or(Prior::of_guess(Selectivity::new(hits / trials)));
        let (decided, undecided_share) = (trials - undecided, undecided / trials);
        let of_decided = prior.update_table(hits, decided, self.table_rows * (1.0 - undecided_share));
        let of_undecided = of_decided.max(prior.selectivity);
        let selectivity =
            Selectivity::new((1.0 - undecided_share) * of_decided.get() + undecided_share * of_undecided.get());
        let is_from_model = is_from_model && tally.hits < FEW_HITS;

        if is_from_model {
            let text = || format!("The table's model expects {}, which is the prior.", prior.selectivity);
            notes
                .add("model", || (text(), json!({ "prior": prior.selectivity.get(), "spread": prior.trusted_spread })));
        }
        notes.add("sample", || {
            let (low, high) = interval(hits, decided.max(1.0), self.table_rows);
            let left_out =
                if tally.undecided > 0 { format!(" {undecided} more are too wide to judge.") } else { String::new() };
            let whole = if trials < self.table_rows { "" } else { "the whole table, so " };
            let with_prior =
                if needs_prior { format!("With a prior of {}, that", prior.selectivity) } else { "That".into() };
            let text = format!(
                "In {}, {hits} of {trials} rows pass ({whole}95% interval {low} to {high}).{left_out} {with_prior} gives {selectivity}.",
                sample.description()
            );
            let facts = json!({
                "hits": tally.hits,
                "sample_rows": tally.trials,
                "undecided": tally.undecided,
                "interval": [low.get(), high.get()],
                "age_seconds": sample.age_seconds().round(),
                "prior": needs_prior.then(|| prior.selectivity.get()),
                "selectivity": selectivity.get(),
            });
            (text, facts)
        });
        Estimate { selectivity, method: if is_from_model { Method::Model } else { Method::Sample }, hits: tally.hits }
    }
}
