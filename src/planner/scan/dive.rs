//! Asks B-trees how many rows a scan's key ranges hold today.

use super::group::Group;
use super::key_ranges::{KeyRange, Plan, key_test};
use super::{Estimate, Scan};
use crate::pg::Oid;
use crate::pg::access::{BTree, EntryCount, Heap, Lock, Precision, Table};
use crate::pg::server::{guard, process};
use crate::planner::reasoning::{Method, Notes, counted, listed};
use crate::planner::run::Level;
use crate::summary::TableState;
use rowcast_core::Selectivity;
use rowcast_core::dive::{Count, reconcile};
use rowcast_core::logic::CellSet;
use rustc_hash::FxHashMap;
use serde_json::json;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// With this many hits in the sample, an index can only tell that the table has changed.
const ROUGH_DIVE_HITS: usize = 200;

#[derive(Default)]
pub struct Dives {
    /// Each range is counted once in a planning run.
    counts: RefCell<FxHashMap<(Oid, KeyRange, Precision), EntryCount>>,
    is_unchanged: OnceCell<bool>,
}

impl Scan {
    pub(super) fn correct_by_dives(
        &self,
        level: &Level,
        groups: &[Rc<Group>],
        estimate: Estimate,
        notes: &Notes,
    ) -> Estimate {
        let refusal = |reason: &str| notes.say("no dive", || format!("No index was asked, as {reason}."));
        let plans = match self.plan_dives(groups) {
            Ok(plans) => plans,
            Err(reason) => {
                if !reason.is_empty() {
                    refusal(&reason);
                }
                return estimate;
            }
        };
        let without_dives = |wanted: &dyn Fn(usize) -> bool| {
            let wanted: Vec<_> =
                (0..groups.len()).filter(|&group| wanted(group)).map(|group| Rc::clone(&groups[group])).collect();
            if wanted.len() == groups.len() { estimate } else { self.combine(level, &wanted, &Notes::none()) }
        };
        let (mut counts, mut covered, mut most_rows, mut is_asked) = (Vec::new(), Vec::new(), f64::INFINITY, false);
        for plan in plans.iter() {
            if plan.groups.iter().all(|group| covered.contains(group)) && !plan.groups.is_empty() {
                continue;
            }
            let older = without_dives(&|group| plan.groups.contains(&group));
            let expected = older.selectivity.get() * self.table_rows;
            let is_one_of_several =
                plan.groups.iter().map(|&group| groups[group].clauses.len()).sum::<usize>() < self.clauses.len();
            if older.hits >= ROUGH_DIVE_HITS
                && is_one_of_several
                && *self.dives.is_unchanged.get_or_init(|| self.is_as_sampled())
            {
                refusal("the sample has enough hits for it, and the table looks unchanged");
                continue;
            }
            // A large sample is more precise than a dive that skips pages, so a rough one that agrees will do.
            let confirms = |found: &EntryCount| {
                !plan.is_upper_bound && found.dead_entries == 0.0 && (found.rows / expected - 1.0).abs() < 0.08
            };
            let rough = (older.hits >= ROUGH_DIVE_HITS).then(|| self.dive(level, plan, Precision::Rough)).flatten();
            let rough = rough.filter(|found| found.is_exact || confirms(found));
            let Some(found) = rough.or_else(|| self.dive(level, plan, Precision::Full)) else {
                refusal("the query has too little left of its budget of pages, or the index cannot be read now");
                break;
            };
            notes.add("dive", || self.describe_dive(plan, found));
            is_asked = true;
            if plan.is_upper_bound {
                most_rows = most_rows.min(found.rows);
                continue;
            }
            let is_confirmed = !found.is_exact && older.hits >= 2 * ROUGH_DIVE_HITS && confirms(&found);
            let others_given = Selectivity::new(estimate.selectivity.get() / older.selectivity.get());
            counts.push(Count { counted: if is_confirmed { expected } else { found.rows }, expected, others_given });
            covered.extend(&plan.groups);
        }
        if !is_asked {
            return estimate;
        }
        let old_rows =
            self.rel.table().and_then(TableState::of).and_then(|state| state.recorded_size).map_or(0.0, |size| size.0);
        let old_rows = self.sample.as_ref().map_or(old_rows, |sample| sample.rows.summary.header.table_rows);
        let undived = without_dives(&|group| !covered.contains(&group)).selectivity;
        let rows = reconcile(&counts, undived, old_rows, self.table_rows).min(most_rows);
        Estimate { selectivity: Selectivity::new(rows / self.table_rows), method: Method::Index, ..estimate }
    }

    /// Whether the table has the size that it had when it was sampled, and no writes since its last VACUUM.
    fn is_as_sampled(&self) -> bool {
        let has_same_size = self.sample.as_ref().is_ok_and(|sample| {
            let header = &sample.rows.summary.header;
            header.table_pages == self.rel.pages() && (header.table_rows / self.table_rows - 1.0).abs() < 0.01
        });
        let table = self.rel.table().filter(|_| has_same_size).and_then(|table| Table::open(table, Lock::Held));
        table.is_some_and(|table| Heap::new(&table).is_some_and(|heap| heap.is_all_visible()))
    }

    /// `None` if the budget is spent, or the index cannot be read.
    fn dive(&self, level: &Level, plan: &Plan, precision: Precision) -> Option<EntryCount> {
        let key = |range: &KeyRange| (plan.index.oid(), range.clone(), precision);
        let missing: Vec<_> =
            plan.ranges.iter().filter(|range| !self.dives.counts.borrow().contains_key(&key(range))).collect();
        if !missing.is_empty() {
            let budget = &level.run().dive_pages;
            let table = Table::open(self.rel.table()?, Lock::Held)
                .filter(|table| !budget.is_spent() && table.may_have_summary())?;
            let (tree, heap) = (BTree::open(plan.index.oid(), Lock::Held)?, Heap::new(&table)?);
            for (done, &range) in missing.iter().enumerate() {
                guard::check_for_interrupts();
                let tests: Vec<_> = plan
                    .columns
                    .iter()
                    .zip(range)
                    .map(|(&(column, variable), run)| key_test(column, variable, run))
                    .collect();
                // Each range gets an equal part of what is left, and the last part is kept for the query's other dives.
                let allowance = budget.left() / (missing.len() - done + 1);
                let before = process::buffers_used();
                let found = guard::in_scratch_memory(|| tree.count(&tests, &heap, precision, allowance));
                budget.spend(process::buffers_used() - before);
                self.dives.counts.borrow_mut().insert(key(range), found?);
            }
        }
        let nothing = EntryCount { is_exact: true, ..EntryCount::default() };
        let total =
            plan.ranges.iter().map(|range| self.dives.counts.borrow()[&key(range)]).fold(nothing, |a, b| EntryCount {
                rows: a.rows + b.rows,
                dead_entries: a.dead_entries + b.dead_entries,
                is_exact: a.is_exact && b.is_exact,
                index_pages: a.index_pages + b.index_pages,
                heap_checks: a.heap_checks + b.heap_checks,
            });
        Some(total)
    }

    fn describe_dive(&self, plan: &Plan, found: EntryCount) -> (String, serde_json::Value) {
        let describe = |range: &KeyRange| {
            let tests = plan
                .columns
                .iter()
                .zip(range)
                .map(|(column, run)| column.1.cells_to_sql(&CellSet::from_runs([run.clone()]), self.rel.query));
            if range.is_empty() { "all its entries".into() } else { tests.collect::<Vec<_>>().join(" AND ") }
        };
        let ranges: Vec<String> = plan.ranges.iter().map(describe).collect();
        let dead = if found.dead_entries > 0.0 {
            format!(", besides about {} dead entries", found.dead_entries)
        } else {
            String::new()
        };
        let text = format!(
            "Index {} holds {} {} in {} ({}){dead}, found by reading {}.",
            plan.index.name(),
            if found.is_exact { "exactly" } else { "about" },
            counted(found.rows, "row"),
            counted(ranges.len() as f64, "range"),
            listed(ranges.iter().cloned()),
            counted(found.index_pages as f64, "page"),
        );
        let facts = json!({
            "index": plan.index.name(),
            "ranges": ranges,
            "rows": found.rows.round(),
            "exact": found.is_exact,
            "dead_entries": found.dead_entries,
            "pages_read": found.index_pages,
            "heap_checks": found.heap_checks,
        });
        (text, facts)
    }
}
