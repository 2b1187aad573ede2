//! Asks B-trees how many rows a scan's key ranges hold today.

use super::group::Group;
use super::{Estimate, Scan};
use crate::api::settings::{self, Correlation};
use crate::pg::Oid;
use crate::pg::access::{BTree, EntryCount, Heap, KeyTest, Lock, Precision, Table};
use crate::pg::nodes::Bound;
use crate::pg::planning::{Clause, Index, IndexColumn};
use crate::pg::server::guard;
use crate::planner::reasoning::{Method, Notes, counted, listed};
use crate::planner::run::Level;
use crate::planner::translate::Variable;
use crate::summary::TableState;
use rowcast_core::Selectivity;
use rowcast_core::dive::{Count, reconcile};
use rowcast_core::logic::{Cell, CellSet};
use rustc_hash::FxHashMap;
use serde_json::json;
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

/// A run of cells for each leading column of an index.
type KeyRange = Vec<Range<u32>>;

/// Each range is counted once in a planning run.
#[derive(Default)]
pub struct Dives(RefCell<FxHashMap<(Oid, KeyRange, Precision), EntryCount>>);

/// What one index can count.
struct Plan<'a> {
    index: Index,
    columns: Vec<(IndexColumn, &'a Variable)>,
    ranges: Vec<KeyRange>,
    /// Positions among the groups being estimated.
    groups: Vec<usize>,
    /// The index's predicate also leaves out rows that pass those groups.
    is_upper_bound: bool,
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
            // A large sample is more precise than a dive that skips pages, so a rough one that agrees will do.
            let confirms = |found: &EntryCount| {
                !plan.is_upper_bound && found.dead_entries == 0.0 && (found.rows / expected - 1.0).abs() < 0.08
            };
            let rough = (older.hits >= 200).then(|| self.dive(level, plan, Precision::Rough)).flatten();
            let rough = rough.filter(|found| found.is_exact || confirms(found));
            let Some(found) = rough.or_else(|| self.dive(level, plan, Precision::Full)) else {
                let is_spent = level.run().dive_pages.is_spent();
                refusal(if is_spent {
                    "the query has used up its budget of index pages"
                } else {
                    "it cannot be read now"
                });
                break;
            };
            notes.add("dive", || self.describe_dive(plan, found));
            is_asked = true;
            if plan.is_upper_bound {
                most_rows = most_rows.min(found.rows);
                continue;
            }
            let is_confirmed = !found.is_exact && older.hits >= 400 && confirms(&found);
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

    /// Those that count the most come first. The error completes the sentence "No index was asked, as ...".
    fn plan_dives(&self, groups: &[Rc<Group>]) -> Result<Vec<Plan<'_>>, String> {
        let indexes = self.rel.indexes();
        if self.rel.table().is_none() || self.rel.is_parent() || groups.is_empty() {
            return Err(String::new());
        }
        if !settings::ENABLE_DIVES.get() {
            return Err("rowcast.enable_dives is off".into());
        }
        let (mut plans, mut most_ranges) = (Vec::new(), 0);
        for index in indexes.into_iter().filter(|index| index.covers_the_scan() && !index.is_hypothetical()) {
            match self.plan_dive(index, groups) {
                Ok(plan) => plans.push(plan),
                Err(ranges) => most_ranges = most_ranges.max(ranges),
            }
        }
        if plans.is_empty() {
            return Err(match most_ranges {
                0 => "no B-tree starts with a column that is compared with constants".into(),
                _ => format!("{most_ranges} key ranges are more than rowcast.max_dive_ranges"),
            });
        }
        if self.sample.as_ref().is_ok_and(|sample| sample.is_dynamic() && sample.is_whole()) {
            return Err("the whole table was just read".into());
        }
        let read = |plan: &Plan| {
            plan.columns
                .iter()
                .map(|column| column.0.expr)
                .chain(plan.index.predicate())
                .map(|expr| expr.columns())
                .collect::<Option<Vec<_>>>()
        };
        plans.retain(|plan| read(plan).is_some_and(|columns| self.rel.may_read(columns.concat())));
        if plans.is_empty() {
            return Err("privileges, row security or a security barrier hide some of the table".into());
        }
        plans.sort_by_key(|plan| (std::cmp::Reverse(plan.groups.len()), plan.ranges.len()));
        Ok(plans)
    }

    /// The error is the number of ranges if that is too many, and otherwise 0.
    fn plan_dive(&self, index: Index, groups: &[Rc<Group>]) -> Result<Plan<'_>, usize> {
        let mut plan =
            Plan { index, columns: Vec::new(), ranges: vec![Vec::new()], groups: Vec::new(), is_upper_bound: false };
        for column in index.btree_columns() {
            let serves = |(position, group): (usize, &Rc<Group>)| {
                let (variable, cells) = group.as_cells()?;
                let variable = &self.logic.variables[variable];
                let is_it = !variable.is_opaque
                    && variable.expr.equals(column.expr)
                    && variable.order.is_none_or(|order| order == column.order);
                is_it.then(|| (position, variable, cells.clone()))
            };
            let Some((position, variable, cells)) = groups.iter().enumerate().find_map(serves) else { break };
            let runs = runs_apart_from_null(&cells);
            if plan.ranges.len() * runs.len() > settings::max_dive_ranges() {
                if plan.columns.is_empty() {
                    return Err(runs.len());
                }
                break;
            }
            plan.ranges = plan
                .ranges
                .iter()
                .flat_map(|range| runs.iter().map(|run| [&range[..], std::slice::from_ref(run)].concat()))
                .collect();
            plan.columns.push((column, variable));
            plan.groups.push(position);
            if !cells.is_list() || settings::CORRELATION.get() != Correlation::Auto {
                break;
            }
        }

        let predicate = index.predicate();
        if !predicate.is_empty() && !index.btree_columns().is_empty() {
            let clauses = |group: usize| {
                groups[group].clauses.iter().map(|&clause| self.clauses[clause].expr).collect::<Vec<_>>()
            };
            let implied: Vec<_> = (0..groups.len())
                .filter(|group| !plan.groups.contains(group) && Clause::implied(&clauses(*group), &predicate))
                .collect();
            plan.groups.extend(implied);
            let all: Vec<_> = (0..groups.len()).flat_map(clauses).collect();
            plan.is_upper_bound =
                !Clause::implied(&predicate, &plan.groups.iter().flat_map(|&group| clauses(group)).collect::<Vec<_>>());
            // Some of the scan's clauses may imply less than all of them do.
            return if Clause::implied(&predicate, &all) { Ok(plan) } else { Err(0) };
        }
        if plan.groups.is_empty() { Err(0) } else { Ok(plan) }
    }

    /// `None` if the budget is spent, or the index cannot be read.
    fn dive(&self, level: &Level, plan: &Plan, precision: Precision) -> Option<EntryCount> {
        let key = |range: &KeyRange| (plan.index.oid(), range.clone(), precision);
        let missing: Vec<_> =
            plan.ranges.iter().filter(|range| !self.dives.0.borrow().contains_key(&key(range))).collect();
        if !missing.is_empty() {
            let budget = &level.run().dive_pages;
            let table = Table::open(self.rel.table()?, Lock::Held)
                .filter(|table| !budget.is_spent() && table.may_have_summary())?;
            let (tree, heap) = (BTree::open(plan.index.oid(), Lock::Held)?, Heap::new(&table)?);
            for range in missing {
                guard::check_for_interrupts();
                let tests: Vec<_> = plan
                    .columns
                    .iter()
                    .zip(range)
                    .map(|(&(column, variable), run)| key_test(column, variable, run))
                    .collect();
                let found = guard::in_scratch_memory(|| tree.count(&tests, &heap, precision));
                budget.spend(found.index_pages + found.heap_checks / 8);
                self.dives.0.borrow_mut().insert(key(range), found);
            }
        }
        let nothing = EntryCount { is_exact: true, ..EntryCount::default() };
        let total =
            plan.ranges.iter().map(|range| self.dives.0.borrow()[&key(range)]).fold(nothing, |a, b| EntryCount {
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

/// NULL lies at one end of an index or the other, so it is a range of its own.
fn runs_apart_from_null(cells: &CellSet) -> Vec<Range<u32>> {
    [CellSet::null(), CellSet::not_null()]
        .iter()
        .flat_map(|part| CellSet::intersection([cells, part]).runs().collect::<Vec<_>>())
        .collect()
}

fn key_test<'a>(column: IndexColumn, variable: &'a Variable, run: &Range<u32>) -> KeyTest<'a> {
    let at = |bound: fn(_) -> Bound, rank: u32| {
        let constant = variable.constants[rank as usize];
        (bound(constant.value), Some(variable.comparator(constant)))
    };
    let low = || match Cell::from_index(run.start) {
        Cell::At(rank) => at(Bound::Included, rank),
        Cell::Below(rank @ 1..) => at(Bound::Excluded, rank - 1),
        _ => (Bound::Unbounded, None),
    };
    let high = || match Cell::from_index(run.end) {
        _ if run.end == CellSet::OPEN_END => (Bound::Unbounded, None),
        Cell::At(rank) => at(Bound::Excluded, rank),
        Cell::Below(rank @ 1..) => at(Bound::Included, rank - 1),
        _ => (Bound::Unbounded, None),
    };
    let bounds = (run.start != Cell::Null.index()).then(|| [low(), high()]);
    KeyTest { bounds, descending: column.descending, nulls_first: column.nulls_first }
}
