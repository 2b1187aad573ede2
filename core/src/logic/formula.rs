//! AND / OR trees over cell sets, kept in a normal form.

use super::{CellSet, UnknownTest};

/// A column, an expression, or a clause that is not understood. It indexes the caller's distributions.
pub type Variable = usize;

/// Build these with [`Formula::test`], [`Formula::and`] and [`Formula::or`], which flatten, sort, and merge the tests
/// of one variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Formula {
    Never,
    Always,
    In(Variable, CellSet),
    Unknown(Variable, UnknownTest),
    And(Vec<Formula>),
    Or(Vec<Formula>),
}

impl Formula {
    pub fn constant(holds: bool) -> Self {
        if holds { Self::Always } else { Self::Never }
    }

    pub fn test(variable: Variable, cells: CellSet) -> Self {
        if cells.is_empty() || cells.is_everything() {
            return Self::constant(!cells.is_empty());
        }
        Self::In(variable, cells)
    }

    pub fn and(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::connect(true, parts)
    }

    pub fn or(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::connect(false, parts)
    }

    /// AND if `all`, else OR.
    pub fn connect(all: bool, parts: impl IntoIterator<Item = Self>) -> Self {
        let (mut tests, mut others) = (Vec::new(), Vec::new());
        let mut pending: Vec<Self> = parts.into_iter().collect();
        while let Some(part) = pending.pop() {
            match part {
                Self::Always if all => {}
                Self::Never if !all => {}
                Self::Always | Self::Never => return part,
                Self::And(inner) if all => pending.extend(inner),
                Self::Or(inner) if !all => pending.extend(inner),
                Self::In(variable, cells) => tests.push((variable, cells)),
                other => others.push(other),
            }
        }
        tests.sort_by_key(|test| test.0);
        for same_variable in tests.chunk_by_mut(|a, b| a.0 == b.0) {
            let cells = match same_variable {
                [(_, only)] => std::mem::take(only),
                _ if all => CellSet::intersection(same_variable.iter().map(|test| &test.1)),
                _ => CellSet::union(same_variable.iter().map(|test| &test.1)),
            };
            match Self::test(same_variable[0].0, cells) {
                merged @ Self::In(..) => others.push(merged),
                decided if decided == Self::constant(all) => {}
                decided => return decided,
            }
        }
        others.sort_unstable();
        others.dedup();
        match others.len() {
            0 => Self::constant(all),
            1 => others.swap_remove(0),
            _ if all => Self::And(others),
            _ => Self::Or(others),
        }
    }

    /// Rebuilds the formula with each leaf replaced.
    pub fn map_leaves(&self, replace: &mut impl FnMut(&Self) -> Self) -> Self {
        match self {
            Self::And(parts) | Self::Or(parts) => {
                Self::connect(matches!(self, Self::And(_)), parts.iter().map(|part| part.map_leaves(replace)))
            }
            leaf => replace(leaf),
        }
    }

    pub fn for_each_leaf<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.for_each_leaf(visit)),
            leaf => visit(leaf),
        }
    }

    /// The number of tests, counting each run of cells as one.
    pub fn size(&self) -> usize {
        let mut size = 0;
        self.for_each_leaf(&mut |leaf| size += if let Self::In(_, cells) = leaf { cells.runs().len() } else { 1 });
        size
    }

    pub fn has_unknowns(&self) -> bool {
        let mut is_found = false;
        self.for_each_leaf(&mut |leaf| is_found |= matches!(leaf, Self::Unknown(..)));
        is_found
    }

    pub fn is_unknown_bound(&self) -> bool {
        matches!(self, Self::Unknown(_, UnknownTest::Above(_) | UnknownTest::Below(_)))
    }

    /// Sorted, each once.
    pub fn variables(&self) -> Vec<Variable> {
        let mut variables = Vec::new();
        self.for_each_leaf(&mut |leaf| {
            if let Self::In(variable, _) | Self::Unknown(variable, _) = leaf {
                variables.push(*variable);
            }
        });
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}
