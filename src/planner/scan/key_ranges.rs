//! Turns a scan's merged filters into key ranges on its B-trees.

use super::Scan;
use super::group::Group;
use crate::api::settings::{self, Correlation};
use crate::pg::access::KeyTest;
use crate::pg::nodes::Bound;
use crate::pg::planning::{Clause, Index, IndexColumn};
use crate::planner::translate::Variable;
use rowcast_core::logic::{Cell, CellSet};
use std::ops::Range;
use std::rc::Rc;

/// A run of cells for each leading column of an index.
pub type KeyRange = Vec<Range<u32>>;

/// What one index can count.
pub struct Plan<'a> {
    pub index: Index,
    pub columns: Vec<(IndexColumn, &'a Variable)>,
    pub ranges: Vec<KeyRange>,
    /// Positions among the groups being estimated.
    pub groups: Vec<usize>,
    /// The index's predicate also leaves out rows that pass those groups.
    pub is_upper_bound: bool,
}

impl Scan {
    /// Those that count the most come first. The error completes the sentence "No index was asked, as ...".
    pub(super) fn plan_dives(&self, groups: &[Rc<Group>]) -> Result<Vec<Plan<'_>>, String> {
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
}

/// NULL lies at one end of an index or the other, so it is a range of its own.
fn runs_apart_from_null(cells: &CellSet) -> Vec<Range<u32>> {
    [CellSet::null(), CellSet::not_null()]
        .iter()
        .flat_map(|part| CellSet::intersection([cells, part]).runs().collect::<Vec<_>>())
        .collect()
}

pub fn key_test<'a>(column: IndexColumn, variable: &'a Variable, run: &Range<u32>) -> KeyTest<'a> {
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
