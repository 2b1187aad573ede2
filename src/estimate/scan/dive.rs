//! Asks B-trees how many rows a scan's key ranges hold today. The core's `scan::dives` weighs the counts.

use super::{DivePlan, Group, KeyRange, NoDive, Scan, ScanEstimate, ScanNote};
use crate::estimate::context::Trace;
use crate::estimate::memo::Memo;
use crate::pg::Oid;
use crate::pg::access::{BTree, Heap, Table};
use crate::pg::server::guard;
use rowcast_core::scan::{DiveCount, EntryCount, Precision, reconcile};
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity};
use std::rc::Rc;

/// The planner costs each index several times, but each range is counted once.
#[derive(Default)]
pub struct Dives(Memo<CountedRange, EntryCount>);

/// What one index has counted.
#[derive(Clone)]
pub(super) struct Dived {
    pub plan: DivePlan,
    pub found: EntryCount,
    precision: Precision,
    /// The positions of the clauses that all those rows pass.
    pub clauses: Vec<usize>,
}

#[derive(PartialEq, Eq, Hash)]
struct CountedRange {
    index: Oid,
    range: KeyRange,
    precision: Precision,
}

impl Scan {
    /// Asks the indexes that can count some of `groups`. `older` is the estimate for all of them by the stored sample.
    pub(super) fn dive_for(&self, groups: &[Rc<Group>], older: ScanEstimate, trace: &Trace<ScanNote>) -> Vec<Dived> {
        let was_just_read = self.sample.as_ref().is_ok_and(|sample| sample.is_dynamic() && sample.is_whole());
        if self.rel.table().is_none() || self.rel.is_parent() || groups.is_empty() || was_just_read {
            return Vec::new();
        }
        let plans = self.plan_dives(groups).inspect_err(|&reason| trace.note(|| ScanNote::NoDive(reason)));
        let mut dives: Vec<Dived> = Vec::new();
        for plan in plans.unwrap_or_default() {
            if !plan.groups.is_empty() && plan.groups.iter().all(|&group| is_counted(&dives, group)) {
                continue;
            }
            let of_plan = subset(groups, |group| plan.groups.contains(&group));
            let of_key = if of_plan.len() == groups.len() { older } else { self.combine(&of_plan, &Trace::off()) };
            let precision = Precision::after_hits(of_key.hits.unwrap_or(0));
            let clauses: Vec<usize> = of_plan.iter().flat_map(|group| group.clauses.iter().copied()).collect();
            // A precise sample of an unchanged table leaves an index nothing to add to one of several filters.
            if precision == Precision::Rough && clauses.len() < self.clauses.len() && self.is_untouched() {
                continue;
            }
            let Some((found, precision)) = self.dive_until_settled(&plan, precision, self.rows(of_key.share).value)
            else {
                trace.note(|| ScanNote::NoDive(NoDive::OutOfBudget));
                break;
            };
            trace.note(|| ScanNote::Dived(plan.clone(), found));
            dives.push(Dived { plan, found, precision, clauses });
        }
        dives
    }

    /// The rows that pass `groups`, from what `dives` counted and from what `estimate` makes of any subset of the groups.
    /// If that `knows_new_rows`, a count that is somewhat higher shows only its noise.
    pub(super) fn reconcile(
        &self,
        groups: &[Rc<Group>],
        dives: &[Dived],
        estimate: impl Fn(&[Rc<Group>]) -> Estimate,
        knows_new_rows: bool,
    ) -> RowEstimate {
        let count = |Dived { plan, found, precision, .. }: &Dived| {
            let of_key = estimate(&subset(groups, |group| plan.groups.contains(&group)));
            let others_given = if plan.groups.len() == groups.len() {
                Estimate::proven(Selectivity::ALL)
            } else {
                let of_all = estimate(groups);
                of_all.with_value(Selectivity::new(of_all.value.get() / of_key.value.get()))
            };
            let expected = self.rows(of_key);
            let count = DiveCount {
                counted: found.weighed_against(expected, *precision),
                expected: expected.value,
                others_given,
            };
            if knows_new_rows { count.with_surplus_as_noise() } else { count }
        };
        let (bounds, counts): (Vec<&Dived>, Vec<&Dived>) = dives.iter().partition(|dive| dive.plan.is_upper_bound);
        let counts: Vec<DiveCount> = counts.into_iter().map(count).collect();
        let uncounted = estimate(&subset(groups, |group| !is_counted(dives, group)));
        let old_rows = self.change().map_or(0.0, |change| change.then.rows);
        let rows = reconcile(&counts, uncounted, old_rows, self.table_rows);
        let value = bounds.iter().map(|bound| bound.found.rows).fold(rows.value, f64::min);
        Estimate::new(value, rows.uncertainty, Method::Index)
    }

    /// Starts with a dive of the `first` precision, and makes a full one if that leaves doubt.
    fn dive_until_settled(
        &self,
        plan: &DivePlan,
        first: Precision,
        expected_rows: f64,
    ) -> Option<(EntryCount, Precision)> {
        let settles = |found: &EntryCount| found.is_exact || !plan.is_upper_bound && found.settles(expected_rows);
        if first == Precision::Rough
            && let Some(found) = self.dive(plan, first).filter(settles)
        {
            return Some((found, first));
        }
        Some((self.dive(plan, Precision::Full)?, Precision::Full))
    }

    /// `None` if too little of the budget is left, or the index cannot be read.
    fn dive(&self, plan: &DivePlan, precision: Precision) -> Option<EntryCount> {
        let key = |range: &KeyRange| CountedRange { index: plan.index.oid(), range: range.clone(), precision };
        let missing: Vec<_> = plan.ranges.iter().filter(|range| self.dives.0.get(&key(range)).is_none()).collect();
        if !missing.is_empty() {
            let budget = &self.context.budgets().dive_buffers;
            let table = Table::open_planned(self.rel.table()?)?;
            let (tree, heap) = (BTree::open_planned(plan.index.oid())?, Heap::new(&table)?);
            for (done, &range) in missing.iter().enumerate() {
                guard::check_for_interrupts();
                // Each range gets an equal part of what is left, and one more part is kept for the query's other dives.
                let allowance = budget.left() / (missing.len() - done + 1);
                let count = || tree.count(&self.key_tests(plan, range), &heap, precision, allowance);
                let found = budget.spend_buffers(|| guard::in_scratch_memory(count));
                self.dives.0.set(key(range), found?);
            }
        }
        plan.ranges.iter().map(|range| self.dives.0.get(&key(range))).sum()
    }
}

/// The one with the fewest entries, which the scan is likely to read.
pub(super) fn narrowest(dives: &[Dived]) -> Option<&Dived> {
    dives.iter().min_by(|a, b| a.found.entries().total_cmp(&b.found.entries()))
}

fn is_counted(dives: &[Dived], group: usize) -> bool {
    dives.iter().any(|dive| !dive.plan.is_upper_bound && dive.plan.groups.contains(&group))
}

fn subset(groups: &[Rc<Group>], is_wanted: impl Fn(usize) -> bool) -> Vec<Rc<Group>> {
    (0..groups.len()).filter(|&group| is_wanted(group)).map(|group| Rc::clone(&groups[group])).collect()
}
