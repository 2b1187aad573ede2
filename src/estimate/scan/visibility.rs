//! Samples under row security. The policy is run on the sampled rows first, and all else sees only those that pass.
//!
//! So a count is always one of visible rows. It is used for clauses that imply the policy, and any others get the statistics.
//!
//! ```text
//! policy tenant = 7, query state = 'draft'     both together: 90 of 30,000 sampled rows     state alone, for its index: pg_statistic
//! ```

use super::evaluation::Effort;
use super::{Group, NoSample, Sample, Scan};
use crate::estimate::context::Context;
use crate::estimate::memo::Memo;
use crate::estimate::policy::Policy;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, Rel};
use crate::summary::{Judge, Rows};
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::Tally;
use rowcast_core::{Estimate, Selectivity, Uncertainty};
use std::rc::Rc;

impl Sample {
    /// The same sample, in which only the rows show that pass the policy.
    pub(super) fn under_policy(self, context: &Context, rel: Rel, policy: &Policy) -> Result<Self, NoSample> {
        let tests = policy.tests.iter().copied().map(Clause::from).collect();
        let of_policy =
            Scan::new(context, rel, tests, |_| Ok(self.with_rows(self.rows.clone()))).ok_or(NoSample::Hidden)?;
        let known = Memo::default();
        let judge: Judge = Rc::new(move |rows: &Rows| {
            known.get_or_make((rows.summary.stamp.build, rows.set), || of_policy.visible_among(rows))
        });
        Ok(self.with_rows(self.rows.restricted(&judge).ok_or(NoSample::Hidden)?))
    }
}

impl Scan {
    /// `None` unless the table has one that can be judged.
    pub fn policy(&self) -> Option<&Policy> {
        self.policy.get_or_init(|| Policy::of(&self.context, self.rel)).as_ref()
    }

    /// Whether its sample shows only the rows that pass a policy.
    pub fn is_restricted(&self) -> bool {
        self.sample.as_ref().is_ok_and(|sample| sample.rows.visible().is_some())
    }

    /// Whether its sample shows all rows that pass these clauses.
    pub fn is_in_sight(&self, clauses: &[usize]) -> bool {
        let follows = || self.policy().is_some_and(|policy| policy.follows_from(&self.exprs(clauses)));
        !self.is_restricted() || self.clauses_in_sight.get_or_make(clauses.to_vec(), follows)
    }

    pub(super) fn are_in_sight(&self, groups: &[Rc<Group>]) -> bool {
        !self.is_restricted() || self.is_in_sight(&Group::clauses_of(groups.iter().map(Rc::as_ref)))
    }

    pub(super) fn exprs(&self, clauses: &[usize]) -> Vec<Expr> {
        clauses.iter().map(|&clause| self.clauses[clause].expr).collect()
    }

    /// The prior for `groups` together, which imply the policy: they are taken to be independent among the `visible` rows.
    pub(super) fn prior_among_visible(&self, visible: &Bitmap, groups: &[Rc<Group>]) -> Estimate {
        let is_policy = |group: &Group| {
            self.exprs(&group.clauses)
                .into_iter()
                .all(|clause| self.policy().is_some_and(|policy| policy.has_test(clause)))
        };
        let (of_policy, others): (Vec<_>, Vec<_>) = groups.iter().partition(|group| is_policy(group));
        let believed = of_policy.iter().map(|group| group.belief(self).value).product();
        let tally = Tally { hits: visible.count(), undecided: 0, trials: visible.rows() };
        let share = tally.estimate(Some(Estimate::guess(believed)), self.table_rows);
        let among_visible = |group: &&Rc<Group>| match &group.matches {
            Some(matches) => Selectivity::new(
                (matches.passing.count() as f64 + group.belief(self).value.get()) / (tally.hits + 1) as f64,
            ),
            None => group.belief(self).value,
        };
        share.with_value(share.value * others.iter().map(among_visible).product()).widened(Uncertainty::INDEPENDENCE)
    }

    /// For a scan of just the policy's tests. A row that cannot be judged counts as hidden.
    fn visible_among(&self, rows: &Rows) -> Option<Bitmap> {
        let groups = self.groups(&self.all());
        let judge = |effort| Some(self.tally_in(rows, &groups, effort)?.1);
        judge(Effort::Complete).or_else(|| judge(Effort::UntilEnoughHits))
    }
}
