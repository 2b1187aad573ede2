//! Which sampled rows pass a formula, found from their dictionary codes.

use super::Scan;
use super::evaluation::Effort;
use super::group::Group;
use super::pattern::PatternTest;
use crate::pg::nodes::Order;
use crate::planner::run::Level;
use crate::planner::translate::Variable;
use crate::summary::{Rows, SampledColumn};
use rowcast_core::logic::{CellSet, Formula};
use rowcast_core::sample::Bitmap;
use std::ops::Range;

/// Each test is a pass over a column.
const MOST_TESTS: usize = 256;

#[derive(Clone)]
pub struct Matches {
    pub yes: Bitmap,
    /// With the rows whose values were too wide to store, if there are any that could pass.
    pub yes_or_undecided: Option<Bitmap>,
}

impl Matches {
    pub fn possible(&self) -> &Bitmap {
        self.yes_or_undecided.as_ref().unwrap_or(&self.yes)
    }

    pub fn with_undecided(yes: Bitmap, undecided: Option<Bitmap>) -> Self {
        let yes_or_undecided = undecided.map(|mut rows| {
            rows.or(&yes);
            rows
        });
        Self { yes, yes_or_undecided }
    }

    pub fn connect(mut self, all: bool, other: &Self) -> Self {
        let operation = if all { Bitmap::and } else { Bitmap::or };
        if self.yes_or_undecided.is_some() || other.yes_or_undecided.is_some() {
            let mut possible = self.possible().clone();
            operation(&mut possible, other.possible());
            self.yes_or_undecided = Some(possible);
        }
        operation(&mut self.yes, &other.yes);
        self
    }
}

impl Scan {
    /// `None` unless all of the group's tests are comparisons or patterns on sampled columns.
    pub(super) fn matches(&self, group: &Group, rows: &Rows) -> Option<Matches> {
        let mut tests = 0;
        group.formula.for_each_leaf(&mut |_| tests += 1);
        let coded = (tests <= MOST_TESTS).then(|| self.formula_matches(&group.formula, rows)).flatten();
        coded.or_else(|| group.pattern.as_ref()?.matches(rows, true))
    }

    /// The rows that pass, if that can be known of every row with little work.
    pub(super) fn decide(&self, level: &Level, group: &Group, rows: &Rows) -> Option<Bitmap> {
        let is_own = self
            .sample
            .as_ref()
            .is_ok_and(|own| std::rc::Rc::ptr_eq(&own.rows.summary, &rows.summary) && own.rows.set == rows.set);
        let passing = match if is_own { group.matches.clone() } else { self.matches(group, rows) } {
            Some(Matches { yes, yes_or_undecided: None }) => yes,
            Some(_) => return None,
            None => {
                self.evaluate(level, &[group], rows, None, Effort::Complete)
                    .filter(|outcome| outcome.undecided == 0)?
                    .passing
            }
        };
        (passing.rows() == rows.count()).then_some(passing)
    }

    fn formula_matches(&self, formula: &Formula, rows: &Rows) -> Option<Matches> {
        let constant = |holds| Matches { yes: Bitmap::filled(rows.count(), holds), yes_or_undecided: None };
        match formula {
            Formula::Never | Formula::Always => Some(constant(*formula == Formula::Always)),
            Formula::Unknown(..) => None,
            Formula::In(variable, cells) => cell_matches(&self.logic.variables[*variable], cells, rows),
            Formula::And(parts) | Formula::Or(parts) => {
                let all = matches!(formula, Formula::And(_));
                parts.iter().try_fold(constant(all), |so_far, part| {
                    Some(so_far.connect(all, &self.formula_matches(part, rows)?))
                })
            }
        }
    }
}

fn cell_matches(variable: &Variable, cells: &CellSet, rows: &Rows) -> Option<Matches> {
    if variable.is_opaque {
        return PatternTest::of(variable.expr)?.matches(rows, *cells == CellSet::truth(true));
    }
    let (column, equal) = locate_constants(variable, rows)?;
    let mut yes = column.data.in_cells(cells, &equal);
    let mut undecided = column.data.too_wide();
    // A value too wide to store equals no constant that is short enough to be.
    let has_wide_constant = || variable.constants.iter().any(|constant| constant.value.to_bytes().is_none());
    if undecided.is_some() && (cells.is_list() || cells.complement().is_list()) && !has_wide_constant() {
        let too_wide = undecided.take()?;
        if !cells.is_list() {
            yes.or(&too_wide);
        }
    }
    Some(Matches::with_undecided(yes, undecided))
}

/// The variable's sampled column, if it is sorted in the variable's order, and the entries equal to each constant.
pub(super) fn locate_constants(variable: &Variable, rows: &Rows) -> Option<(SampledColumn, Vec<Range<usize>>)> {
    let column = variable.expr.as_column()?;
    if variable.order.is_some() && variable.order != Order::of(column.type_oid, column.collation) {
        return None;
    }
    let column = rows.column(column)?;
    let equal = column
        .entries_equal_to(variable.constants.iter().map(|&constant| (constant.value, variable.comparator(constant))));
    Some((column, equal))
}
