//! Asks B-trees how many rows a scan's key ranges hold today. The core's `scan::dives` weighs the counts.

use super::{DivePlan, Group, KeyRange, NoDive, Sample, Scan, ScanEstimate, ScanNote};
use crate::estimate::context::{Memo, Trace};
use crate::pg::Oid;
use crate::pg::access::{BTree, Heap, Lock, Table};
use crate::pg::server::{guard, process};
use once_cell::unsync::OnceCell;
use rowcast_core::scan::{DiveCount, EntryCount, Precision, reconcile};
use rowcast_core::{Estimate, Method, Selectivity};
use std::rc::Rc;

#[derive(Default)]
pub struct Dives {
    /// The planner costs each index several times, but each range is counted once.
    counts: Memo<CountedRange, EntryCount>,
    is_table_untouched: OnceCell<bool>,
}

#[derive(PartialEq, Eq, Hash)]
struct CountedRange {
    index: Oid,
    range: KeyRange,
    precision: Precision,
}

impl Scan {
    /// Today's share of the rows that pass `groups`, given the `older` estimate of it. `None` if no index was asked.
    pub(super) fn correct_by_dives(
        &self,
        groups: &[Rc<Group>],
        older: ScanEstimate,
        trace: &Trace<ScanNote>,
    ) -> Option<Estimate> {
        let was_just_read = self.sample.as_ref().is_ok_and(|sample| sample.is_dynamic() && sample.is_whole());
        if self.rel.table().is_none() || self.rel.is_parent() || groups.is_empty() || was_just_read {
            return None;
        }
        let plans = self.plan_dives(groups).inspect_err(|&reason| trace.note(|| ScanNote::NoDive(reason))).ok()?;
        let older_of = |is_wanted: &dyn Fn(usize) -> bool| {
            let wanted: Vec<_> =
                (0..groups.len()).filter(|&group| is_wanted(group)).map(|group| Rc::clone(&groups[group])).collect();
            if wanted.len() == groups.len() { older } else { self.combine(&wanted, &Trace::off()) }
        };

        let (mut counts, mut counted_groups, mut most_rows) = (Vec::new(), Vec::new(), None::<f64>);
        for plan in plans {
            if !plan.groups.is_empty() && plan.groups.iter().all(|group| counted_groups.contains(group)) {
                continue;
            }
            let of_key = older_of(&|group| plan.groups.contains(&group));
            let (expected, precision) = (self.rows(of_key.share), Precision::after_hits(of_key.hits.unwrap_or(0)));
            let key_clauses: usize = plan.groups.iter().map(|&group| groups[group].clauses.len()).sum();
            // A precise sample of an unchanged table leaves an index nothing to add to one of several filters.
            if precision == Precision::Rough && key_clauses < self.clauses.len() && self.is_table_untouched() {
                continue;
            }
            let Some((found, precision)) = self.dive_until_settled(&plan, precision, expected.value) else {
                trace.note(|| ScanNote::NoDive(NoDive::OutOfBudget));
                break;
            };
            trace.note(|| ScanNote::Dived(plan.clone(), found));
            if plan.is_upper_bound {
                most_rows = Some(most_rows.map_or(found.rows, |most| most.min(found.rows)));
                continue;
            }
            let others_given = match plan.groups.len() == groups.len() {
                true => Estimate::proven(Selectivity::ALL),
                false => older.share.with_value(Selectivity::new(older.share.value.get() / of_key.share.value.get())),
            };
            counts.push(DiveCount {
                counted: found.weighed_against(expected, precision),
                expected: expected.value,
                others_given,
            });
            counted_groups.extend(plan.groups);
        }
        if counts.is_empty() && most_rows.is_none() {
            return None;
        }
        let uncounted = older_of(&|group| !counted_groups.contains(&group)).share;
        let old_rows = self.change().map_or(0.0, |change| change.then.rows);
        let rows = reconcile(&counts, uncounted, old_rows, self.table_rows);
        let share = Selectivity::new(rows.value.min(most_rows.unwrap_or(f64::INFINITY)) / self.table_rows);
        Some(Estimate::new(share, rows.uncertainty, Method::Index))
    }

    fn is_table_untouched(&self) -> bool {
        *self
            .dives
            .is_table_untouched
            .get_or_init(|| self.sample.as_ref().is_ok_and(|Sample { change, .. }| change.is_untouched()))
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
        let missing: Vec<_> = plan.ranges.iter().filter(|range| self.dives.counts.get(&key(range)).is_none()).collect();
        if !missing.is_empty() {
            let budget = &self.context.budgets().dive_buffers;
            let table = Table::open(self.rel.table()?, Lock::Held).filter(Table::may_have_summary)?;
            let (tree, heap) = (BTree::open(plan.index.oid(), Lock::Held)?, Heap::new(&table)?);
            for (done, &range) in missing.iter().enumerate() {
                guard::check_for_interrupts();
                // Each range gets an equal part of what is left, and one more part is kept for the query's other dives.
                let allowance = budget.left() / (missing.len() - done + 1);
                let before = process::buffers_used();
                let found =
                    guard::in_scratch_memory(|| tree.count(&self.key_tests(plan, range), &heap, precision, allowance));
                budget.spend(process::buffers_used() - before);
                self.dives.counts.set(key(range), found?);
            }
        }
        plan.ranges.iter().map(|range| self.dives.counts.get(&key(range))).sum()
    }
}
