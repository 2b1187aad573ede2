//! Sets of the cells into which sorted constants cut a column.

use smallvec::{SmallVec, smallvec};
use std::ops::Range;

/// Cell 0 is NULL. Then gaps and constants alternate, from the gap below the first constant to the one above the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell {
    Null,
    /// The values between the constant of this rank and the one before it.
    Below(u32),
    At(u32),
}

impl Cell {
    pub fn from_index(index: u32) -> Self {
        match index {
            0 => Self::Null,
            _ if index % 2 == 1 => Self::Below(index / 2),
            _ => Self::At(index / 2 - 1),
        }
    }

    pub fn index(self) -> u32 {
        match self {
            Self::Null => 0,
            Self::Below(rank) => 2 * rank + 1,
            Self::At(rank) => 2 * rank + 2,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Less,
    AtMost,
    Equal,
    NotEqual,
    AtLeast,
    Greater,
}

impl Comparison {
    /// The comparison with its operands swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
            symmetric => symmetric,
        }
    }

    /// The test that holds where this one is false, as opposed to NULL.
    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
        }
    }

    /// Whether it holds for a left operand that is so ordered against the right one.
    pub fn holds(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::AtLeast => order.is_ge(),
            Self::Greater => order.is_gt(),
        }
    }

    pub fn needs_order(self) -> bool {
        !matches!(self, Self::Equal | Self::NotEqual)
    }
}

/// Sorted runs of cell indexes that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CellSet(SmallVec<[(u32, u32); 2]>);

impl CellSet {
    /// Ends a run that reaches the last cell, so that a set need not know how many there are.
    pub const OPEN_END: u32 = u32::MAX;

    pub fn null() -> Self {
        Self(smallvec![(0, 1)])
    }

    pub fn not_null() -> Self {
        Self(smallvec![(1, Self::OPEN_END)])
    }

    /// The cells where a Boolean variable has this value. Such a variable's one constant is "true".
    pub fn truth(value: bool) -> Self {
        Self::comparing(if value { Comparison::AtLeast } else { Comparison::Less }, 0)
    }

    /// The values that compare so with the constant of this rank.
    pub fn comparing(comparison: Comparison, rank: u32) -> Self {
        let at = Cell::At(rank).index();
        Self(match comparison {
            Comparison::Less => smallvec![(1, at)],
            Comparison::AtMost => smallvec![(1, at + 1)],
            Comparison::Equal => smallvec![(at, at + 1)],
            Comparison::NotEqual => smallvec![(1, at), (at + 1, Self::OPEN_END)],
            Comparison::AtLeast => smallvec![(at, Self::OPEN_END)],
            Comparison::Greater => smallvec![(at + 1, Self::OPEN_END)],
        })
    }

    pub fn from_runs(runs: impl IntoIterator<Item = Range<u32>>) -> Self {
        let mut runs: SmallVec<[(u32, u32); 2]> =
            runs.into_iter().filter(|run| !run.is_empty()).map(|run| (run.start, run.end)).collect();
        runs.sort_unstable();
        runs.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1;
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(runs)
    }

    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        Self::from_runs(sets.into_iter().flat_map(Self::runs))
    }

    pub fn intersection<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        Self::from_runs(sets.into_iter().flat_map(Self::holes)).complement()
    }

    /// The complement is all other cells, NULL included.
    pub fn complement(&self) -> Self {
        Self::from_runs(self.holes())
    }

    pub fn runs(&self) -> impl ExactSizeIterator<Item = Range<u32>> + '_ {
        self.0.iter().map(|&(start, end)| start..end)
    }

    pub fn contains(&self, cell: u32) -> bool {
        let after = self.0.partition_point(|run| run.0 <= cell);
        after > 0 && cell < self.0[after - 1].1
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_everything(&self) -> bool {
        self.0[..] == [(0, Self::OPEN_END)]
    }

    /// Whether the set holds nothing but constants and NULL, as an equality or a list does.
    pub fn is_list(&self) -> bool {
        self.0.iter().all(|&(start, end)| start % 2 == 0 && end - start == 1)
    }

    fn holes(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        let starts = [0].into_iter().chain(self.0.iter().map(|run| run.1));
        let ends = self.0.iter().map(|run| run.0).chain([Self::OPEN_END]);
        starts.zip(ends).map(|(start, end)| start..end)
    }
}
