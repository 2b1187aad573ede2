//! One column of a set of sampled rows.

use super::{Bitmap, Codes, Dictionary};
use crate::logic::{Cell, CellSet};
use crate::shared::{Image, ImageReader, InPlace};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::ops::Range;

pub(super) const NULL_CODE: u32 = 0;
pub(super) const TOO_WIDE_CODE: u32 = 1;
pub(super) const FIRST_VALUE_CODE: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    /// The value is not NULL, but was not stored.
    TooWide,
    /// A position in the dictionary.
    Entry(usize),
}

/// A column with much data may cover only the first rows of its set, which are in random order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// The distinct values, in the type's sort order if it has one.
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

    /// The fractions of rows below the least of `cells` and up to the greatest, with NULL sorting first.
    pub fn extent(&self, cells: &CellSet, equal: &[Range<usize>]) -> (f64, f64) {
        let (start, end) = (cells.runs().next().map(|run| run.start), cells.runs().last().map(|run| run.end));
        let fraction_before = |cell: Option<u32>| match cell {
            None | Some(0) => 0.0,
            Some(CellSet::OPEN_END) => 1.0,
            Some(cell) => self.codes.fraction_below(first_code(cell, equal)),
        };
        (fraction_before(start), fraction_before(end))
    }

    /// The rows that hold one of `entries`, which ascend.
    pub fn in_entries(&self, entries: &[usize]) -> Bitmap {
        let codes = entries.iter().map(|&entry| entry as u32 + FIRST_VALUE_CODE);
        self.codes.matching(&CellSet::from_runs(codes.map(|code| code..code + 1)).runs().collect::<Vec<_>>())
    }

    pub fn in_entry_range(&self, entries: Range<usize>) -> Bitmap {
        self.in_code_range(entries.start as u32 + FIRST_VALUE_CODE..entries.end as u32 + FIRST_VALUE_CODE)
    }

    /// Maps each row to what `of_entries` has for its entry, or to `missing` if it has none.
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
        self.keeping(self.rows(), || kept.ones().take_while(|&row| row < self.rows()))
    }

    #[must_use]
    pub fn first_rows(&self, rows: usize) -> Self {
        let rows = rows.min(self.rows());
        self.keeping(rows, || 0..rows)
    }

    /// A copy that has one of `words` in the place of each entry.
    #[must_use]
    pub fn with_words(&self, words: &[u64]) -> Self {
        let mut sorted = words.to_vec();
        sorted.sort_unstable();
        sorted.dedup();
        let code_of = |word| sorted.partition_point(|other| other < word) as u32 + FIRST_VALUE_CODE;
        let codes = Codes::new(&self.map_entries(NULL_CODE, words.iter().map(code_of)));
        Self { dictionary: sorted.iter().map(|word| word.to_ne_bytes()).collect(), codes, has_too_wide: false }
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

    /// A column of this `length` that has the values of `rows`, and NULL elsewhere.
    fn keeping<Rows: Iterator<Item = usize>>(&self, length: usize, rows: impl Fn() -> Rows) -> Self {
        let mut is_used = vec![false; self.codes()];
        rows().for_each(|row| is_used[self.code(row) as usize] = true);
        // The values of other rows leave the dictionary too, or its size would tell how many and how wide they are.
        let used = (FIRST_VALUE_CODE as usize..self.codes()).filter(|&code| is_used[code]);
        let mut new_codes: Vec<u32> = (0..self.codes() as u32).collect();
        used.clone().zip(FIRST_VALUE_CODE..).for_each(|(old, new)| new_codes[old] = new);
        let mut codes = vec![NULL_CODE; length];
        rows().for_each(|row| codes[row] = new_codes[self.code(row) as usize]);
        Self {
            dictionary: used.map(|code| self.dictionary.get(code - FIRST_VALUE_CODE as usize)).collect(),
            codes: Codes::new(&codes),
            has_too_wide: is_used[TOO_WIDE_CODE as usize],
        }
    }
}

impl InPlace for Column {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        self.dictionary.write(image);
        self.codes.write(image);
        image.number(self.has_too_wide.into());
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        Some(Self {
            dictionary: Dictionary::view(image)?,
            codes: Codes::view(image)?,
            has_too_wide: image.number()? != 0,
        })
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
