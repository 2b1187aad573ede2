//! Which sampled rows pass a formula, found from their dictionary codes.
//!
//! A sampled column is a sorted dictionary of its values, and one code for each row. So `a < 5` takes a binary search for
//! 5, and then one vectorised pass over the codes. No operator is called for any row.

use crate::evidence::PatternTest;
use crate::evidence::predicate::Variable;
use crate::pg::nodes::Order;
use crate::summary::{Rows, SampledColumn};
use rowcast_core::logic::{CellSet, Formula};
use rowcast_core::sample::Bitmap;
use std::ops::Range;

/// Each test is a pass over a column of a few microseconds, so this bounds a formula to about a millisecond.
const MAX_TESTS: usize = 256;

#[derive(Clone)]
pub struct Matches {
    pub passing: Bitmap,
    /// The passing rows together with those whose values were too wide to store, if any of those could pass.
    pub passing_or_undecided: Option<Bitmap>,
}

impl Matches {
    pub fn possible(&self) -> &Bitmap {
        self.passing_or_undecided.as_ref().unwrap_or(&self.passing)
    }

    pub fn with_undecided(passing: Bitmap, undecided: Option<Bitmap>) -> Self {
        let passing_or_undecided = undecided.map(|mut rows| {
            rows.or(&passing);
            rows
        });
        Self { passing, passing_or_undecided }
    }

    pub fn and(self, other: &Self) -> Self {
        self.connect(other, Bitmap::and)
    }

    fn or(self, other: &Self) -> Self {
        self.connect(other, Bitmap::or)
    }

    fn connect(mut self, other: &Self, operation: fn(&mut Bitmap, &Bitmap)) -> Self {
        if self.passing_or_undecided.is_some() || other.passing_or_undecided.is_some() {
            let mut possible = self.possible().clone();
            operation(&mut possible, other.possible());
            self.passing_or_undecided = Some(possible);
        }
        operation(&mut self.passing, &other.passing);
        self
    }

    /// `None` unless all of the formula's tests are comparisons or patterns on sampled columns.
    pub(super) fn of(formula: &Formula, variables: &[Variable], rows: &Rows) -> Option<Self> {
        let mut tests = 0;
        formula.for_each_leaf(&mut |_| tests += 1);
        if tests > MAX_TESTS { None } else { Self::of_part(formula, variables, rows) }
    }

    fn of_part(formula: &Formula, variables: &[Variable], rows: &Rows) -> Option<Self> {
        let constant = |holds| Matches { passing: Bitmap::filled(rows.count(), holds), passing_or_undecided: None };
        match formula {
            Formula::Never | Formula::Always => Some(constant(*formula == Formula::Always)),
            Formula::Unknown(..) => None,
            Formula::In(variable, cells) => cell_matches(&variables[*variable], cells, rows),
            Formula::And(parts) => {
                parts.iter().try_fold(constant(true), |all, part| Some(all.and(&Self::of_part(part, variables, rows)?)))
            }
            Formula::Or(parts) => {
                parts.iter().try_fold(constant(false), |any, part| Some(any.or(&Self::of_part(part, variables, rows)?)))
            }
        }
    }
}

fn cell_matches(variable: &Variable, cells: &CellSet, rows: &Rows) -> Option<Matches> {
    if variable.is_opaque {
        let test = PatternTest::of(variable.expr)?;
        return if *cells == CellSet::truth(true) { test } else { test.negation() }.matches(rows);
    }
    let (column, equal) = locate_constants(variable, rows)?;
    let mut passing = column.data.in_cells(cells, &equal);
    let mut undecided = column.data.too_wide();
    // A value too wide to store equals no constant that is short enough to be.
    let has_wide_constant = || variable.constants.iter().any(|constant| constant.value.to_bytes().is_none());
    if undecided.is_some() && (cells.is_list() || cells.complement().is_list()) && !has_wide_constant() {
        let too_wide = undecided.take()?;
        if !cells.is_list() {
            passing.or(&too_wide);
        }
    }
    Some(Matches::with_undecided(passing, undecided))
}

/// The variable's sampled column, if it is sorted in the variable's order, and the entries equal to each constant.
pub fn locate_constants(variable: &Variable, rows: &Rows) -> Option<(SampledColumn, Vec<Range<usize>>)> {
    let column = variable.expr.as_column()?;
    if variable.order.is_some() && variable.order != Order::of(column.type_oid, column.collation) {
        return None;
    }
    let column = rows.column(column)?;
    let equal = column
        .entries_equal_to(variable.constants.iter().map(|&constant| (constant.value, variable.comparator(constant))));
    Some((column, equal))
}
