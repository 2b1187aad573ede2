//! One column of a set of sampled rows.

use super::{Bitmap, Codes, Dictionary};
use crate::logic::{Cell, CellSet};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::ops::Range;

pub(super) const NULL_CODE: u32 = 0;
pub(super) const TOO_WIDE_CODE: u32 = 1;
pub(super) const FIRST_VALUE_CODE: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    /// Not NULL, and not stored.
    TooWide,
    /// A position in the dictionary.
    Entry(usize),
}

/// A column with much data may cover only the first rows of its set, which are in random order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// In the type's sort order, if it has one.
    pub dictionary: Dictionary,
    pub(super) codes: Codes,
    pub(super) has_too_wide: bool,
}

impl Column {
    pub fn rows(&self) -> usize {
        self.codes.rows()
    }

    /// One more than the largest possible code.
    pub fn codes(&self) -> usize {
        self.dictionary.entries() + FIRST_VALUE_CODE as usize
    }

    /// Equal for rows with the same bytes.
    #[inline]
    pub fn code(&self, row: usize) -> u32 {
        self.codes.get(row)
    }

    #[inline]
    pub fn value(&self, row: usize) -> Value {
        match self.code(row) {
            NULL_CODE => Value::Null,
            TOO_WIDE_CODE => Value::TooWide,
            code => Value::Entry((code - FIRST_VALUE_CODE) as usize),
        }
    }

    /// The rows in `cells`, leaving out those too wide to know. `equal` has the entries equal to each constant.
    pub fn in_cells(&self, cells: &CellSet, equal: &[Range<usize>]) -> Bitmap {
        let mut ranges = SmallVec::<[Range<u32>; 4]>::new();
        if cells.contains(Cell::Null.index()) {
            ranges.push(NULL_CODE..NULL_CODE + 1);
        }
        ranges.extend(cells.runs().map(|run| first_code(run.start, equal)..first_code(run.end, equal)));
        ranges.retain(|range| range.start < range.end);
        self.codes.matching(&ranges)
    }

    /// The shares of rows below the least of `cells` and up to the greatest, with NULL sorting first.
    pub fn extent(&self, cells: &CellSet, equal: &[Range<usize>]) -> (f64, f64) {
        let (start, end) = (cells.runs().next().map(|run| run.start), cells.runs().last().map(|run| run.end));
        let share_before = |cell: Option<u32>| match cell {
            None | Some(0) => 0.0,
            Some(CellSet::OPEN_END) => 1.0,
            Some(cell) => self.codes.share_below(first_code(cell, equal)),
        };
        (share_before(start), share_before(end))
    }

    /// The rows that hold one of `entries`, which ascend.
    pub fn in_entries(&self, entries: &[usize]) -> Bitmap {
        let codes = entries.iter().map(|&entry| entry as u32 + FIRST_VALUE_CODE);
        self.codes.matching(&CellSet::from_runs(codes.map(|code| code..code + 1)).runs().collect::<Vec<_>>())
    }

    pub fn in_entry_range(&self, entries: Range<usize>) -> Bitmap {
        self.in_code_range(entries.start as u32 + FIRST_VALUE_CODE..entries.end as u32 + FIRST_VALUE_CODE)
    }

    /// For each row, what `of_entries` has for its entry, or `missing` if it has none.
    pub fn map_entries(&self, missing: u32, of_entries: impl Iterator<Item = u32>) -> Vec<u32> {
        self.codes.translate(&[missing; FIRST_VALUE_CODE as usize].into_iter().chain(of_entries).collect::<Vec<_>>())
    }

    pub fn stored_values(&self) -> Bitmap {
        self.in_code_range(FIRST_VALUE_CODE..u32::MAX)
    }

    pub fn too_wide(&self) -> Option<Bitmap> {
        self.has_too_wide.then(|| self.in_code_range(TOO_WIDE_CODE..FIRST_VALUE_CODE))
    }

    /// A copy in which all other rows than `kept` are NULL.
    #[must_use]
    pub fn blanked_except(&self, kept: &Bitmap) -> Self {
        let codes = self.codes.blanked_except(kept);
        let has_too_wide =
            self.has_too_wide && self.too_wide().is_some_and(|wide| Bitmap::count_all(&[&wide, kept]) > 0);
        Self { dictionary: self.dictionary.clone(), codes, has_too_wide }
    }

    pub fn nulls(&self) -> Bitmap {
        self.in_code_range(NULL_CODE..NULL_CODE + 1)
    }

    pub fn is_valid(&self) -> bool {
        (self.codes.largest() as usize) < self.codes()
    }

    pub fn size_in_bytes(&self) -> usize {
        self.dictionary.size_in_bytes() + self.codes.size_in_bytes()
    }

    fn in_code_range(&self, range: Range<u32>) -> Bitmap {
        self.codes.matching(Some(range).filter(|range| !range.is_empty()).as_slice())
    }
}

/// The least code of a value in this cell or a later one.
fn first_code(cell: u32, equal: &[Range<usize>]) -> u32 {
    let entry = match Cell::from_index(cell) {
        _ if cell == CellSet::OPEN_END => return u32::MAX,
        Cell::Null | Cell::Below(0) => 0,
        Cell::Below(rank) => equal[rank as usize - 1].end,
        Cell::At(rank) => equal[rank as usize].start,
    };
    entry as u32 + FIRST_VALUE_CODE
}
