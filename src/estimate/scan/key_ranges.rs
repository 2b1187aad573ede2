//! Turns a scan's merged filters into key ranges on its B-trees.
//!
//! ```text
//! a IN (1, 2) AND b > 5, with an index on (a, b)     two ranges: (1, 5) to the end of 1, and (2, 5) to the end of 2
//! a < 3 AND b > 5, with the same                     one range for a < 3, and b is left to the sample
//! ```

use super::{Group, NoDive, Scan};
use crate::estimate::policy::Policy;
use crate::estimate::translate::Variable;
use crate::pg::access::KeyTest;
use crate::pg::nodes::{Bound, Expr};
use crate::pg::planning::{Clause, Index, IndexColumn};
use crate::settings::Correlation;
use rowcast_core::logic::{Cell, CellSet};
use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;

/// A run of cells for each leading column of an index.
pub type KeyRange = Vec<Range<u32>>;

/// What one index can count.
#[derive(Clone)]
pub struct DivePlan {
    pub index: Index,
    pub columns: Vec<KeyColumn>,
    pub ranges: Vec<KeyRange>,
    /// The groups that it counts, as positions among those being estimated.
    pub(super) groups: Vec<usize>,
    /// The index's predicate leaves out some rows that pass those groups. Its count then only bounds the whole scan.
    pub(super) is_upper_bound: bool,
}

#[derive(Clone, Copy)]
pub struct KeyColumn {
    column: IndexColumn,
    /// The scan's variable for it.
    pub variable: usize,
}

impl Scan {
    /// Those that count the most groups come first.
    pub(super) fn plan_dives(&self, groups: &[Rc<Group>]) -> Result<Vec<DivePlan>, NoDive> {
        if !self.context.settings().uses_dives {
            return Err(NoDive::Disabled);
        }
        let (mut plans, mut refusal) = (Vec::new(), NoDive::NoFittingIndex);
        for index in self.rel.indexes().filter(|index| index.covers_the_scan() && !index.is_hypothetical()) {
            match self.plan_dive(index, groups) {
                Ok(plan) => plans.push(plan),
                Err(NoDive::NoFittingIndex) => {}
                Err(reason) => refusal = reason,
            }
        }
        if plans.is_empty() {
            return Err(refusal);
        }
        plans.retain(|plan| self.may_count(plan, groups));
        plans.sort_by_key(|plan| (Reverse(plan.groups.len()), plan.ranges.len()));
        if plans.is_empty() { Err(NoDive::Hidden) } else { Ok(plans) }
    }

    /// An exact count tells as much as reading the rows would.
    pub(super) fn may_count(&self, plan: &DivePlan, groups: &[Rc<Group>]) -> bool {
        let tested = plan.columns.iter().map(|key| key.column.expr).chain(plan.index.predicate());
        let are_all_visible = |policy: &Policy| {
            let counted = Group::clauses_of(plan.groups.iter().map(|&group| &*groups[group]));
            policy.allows_counting(&[self.exprs(&counted), plan.index.predicate()].concat())
        };
        tested.map(Expr::columns).collect::<Option<Vec<_>>>().is_some_and(|columns| self.rel.may_read(columns.concat()))
            || self.policy().is_some_and(are_all_visible)
    }

    pub(super) fn key_tests(&self, plan: &DivePlan, range: &KeyRange) -> Vec<KeyTest<'_>> {
        plan.columns
            .iter()
            .zip(range)
            .map(|(key, run)| key_test(key.column, &self.logic.variables[key.variable], run))
            .collect()
    }

    /// What the index's column must hold, if the filters give it one value.
    pub fn test_of_fixed(&self, column: IndexColumn) -> Option<KeyTest<'_>> {
        let groups = self.groups(&self.all());
        let (_, variable, cells) = self.test_on(column, &groups)?;
        match &runs_apart_from_null(cells)[..] {
            [run] if cells.is_list() => Some(key_test(column, &self.logic.variables[variable], run)),
            _ => None,
        }
    }

    /// The position of the group that compares the index's column with constants, with its variable and its cells.
    fn test_on<'a>(&self, column: IndexColumn, groups: &'a [Rc<Group>]) -> Option<(usize, usize, &'a CellSet)> {
        groups.iter().enumerate().find_map(|(position, group)| {
            let (number, cells) = group.as_cells()?;
            let variable = &self.logic.variables[number];
            let is_on_column = !variable.is_opaque
                && variable.expr.equals(column.expr)
                && variable.order.is_none_or(|order| order == column.order);
            is_on_column.then_some((position, number, cells))
        })
    }

    fn plan_dive(&self, index: Index, groups: &[Rc<Group>]) -> Result<DivePlan, NoDive> {
        let mut plan = self.plan_ranges(index, groups)?;
        let is_useful = if !index.is_partial() {
            !plan.groups.is_empty()
        } else {
            index.btree_columns().next().is_some() && self.add_predicate(&mut plan, groups)
        };
        if is_useful { Ok(plan) } else { Err(NoDive::NoFittingIndex) }
    }

    /// Without a group on its first column, the one range is the whole index.
    pub(super) fn plan_ranges(&self, index: Index, groups: &[Rc<Group>]) -> Result<DivePlan, NoDive> {
        let settings = self.context.settings();
        let mut plan = DivePlan {
            index,
            columns: Vec::new(),
            ranges: vec![Vec::new()],
            groups: Vec::new(),
            is_upper_bound: false,
        };
        for column in index.btree_columns() {
            let Some((position, variable, cells)) = self.test_on(column, groups) else { break };
            let runs = runs_apart_from_null(cells);
            if plan.ranges.len() * runs.len() > settings.max_dive_ranges {
                if plan.columns.is_empty() {
                    return Err(NoDive::TooManyRanges(runs.len()));
                }
                break;
            }
            let extended = |range: &KeyRange| {
                runs.iter().map(|run| [&range[..], std::slice::from_ref(run)].concat()).collect::<Vec<_>>()
            };
            plan.ranges = plan.ranges.iter().flat_map(extended).collect();
            plan.columns.push(KeyColumn { column, variable });
            plan.groups.push(position);
            // Entries are sorted by the next column only within one value of this one.
            if !cells.is_list() || settings.correlation != Correlation::Auto {
                break;
            }
        }
        Ok(plan)
    }

    /// A partial index also counts the groups that its predicate implies. False if it lacks rows that pass `groups`, which
    /// can be fewer than all the filters by which the planner chose it.
    fn add_predicate(&self, plan: &mut DivePlan, groups: &[Rc<Group>]) -> bool {
        let predicate = plan.index.predicate();
        let clauses =
            |group: usize| groups[group].clauses.iter().map(|&clause| self.clauses[clause].expr).collect::<Vec<_>>();
        let is_implied = |group: &usize| !plan.groups.contains(group) && Clause::implied(&clauses(*group), &predicate);
        let implied: Vec<_> = (0..groups.len()).filter(is_implied).collect();
        plan.groups.extend(implied);
        plan.is_upper_bound =
            !Clause::implied(&predicate, &plan.groups.iter().flat_map(|&group| clauses(group)).collect::<Vec<_>>());
        Clause::implied(&predicate, &(0..groups.len()).flat_map(clauses).collect::<Vec<_>>())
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
