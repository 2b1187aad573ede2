//! Turns a stream of values into a dictionary-coded column.

use super::column::{FIRST_VALUE_CODE, NULL_CODE, TOO_WIDE_CODE};
use super::{Codes, Column, Dictionary, Value};
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ops::Range;

/// Longer values are not stored. ANALYZE draws the same line.
pub const MAX_VALUE_BYTES: usize = 1024;

/// Takes the rows in any order.
pub struct ColumnBuilder {
    values: Dictionary,
    entries: HashTable<u32>,
    codes: Vec<u32>,
}

impl ColumnBuilder {
    /// All rows start as NULL.
    pub fn new(rows: usize) -> Self {
        Self { values: Dictionary::default(), entries: HashTable::new(), codes: vec![NULL_CODE; rows] }
    }

    pub fn set(&mut self, row: usize, value: &[u8]) {
        let values = &self.values;
        let is_same = |&entry: &u32| values.get(entry as usize) == value;
        let rehash = |&entry: &u32| FxBuildHasher.hash_one(values.get(entry as usize));
        let new_entry = values.entries() as u32;
        let entry = *self.entries.entry(FxBuildHasher.hash_one(value), is_same, rehash).or_insert(new_entry).get();
        if entry == new_entry {
            self.values.push(value);
        }
        self.codes[row] = entry + FIRST_VALUE_CODE;
    }

    /// Gives the first rows the values of `column`.
    pub fn set_first_rows(&mut self, column: &Column) {
        for row in 0..column.rows() {
            match column.value(row) {
                Value::Entry(entry) => self.set(row, column.dictionary.get(entry)),
                Value::TooWide => self.set_too_wide(row),
                Value::Null => {}
            }
        }
    }

    /// Whether one more distinct value would make it move a large hash table.
    pub fn is_about_to_grow(&self) -> bool {
        self.entries.len() == self.entries.capacity() && self.entries.len() > 4096
    }

    pub fn set_too_wide(&mut self, row: usize) {
        self.codes[row] = TOO_WIDE_CODE;
    }

    /// The column of `rows`, in that order, cut short where its dictionary would pass `max_bytes`.
    pub fn finish(
        &self,
        rows: impl IntoIterator<Item = usize>,
        max_bytes: usize,
        compare: impl FnMut(&[u8], &[u8]) -> Ordering,
    ) -> Column {
        let mut is_used = vec![false; self.values.entries()];
        let (mut used, mut codes, mut bytes) = (Vec::new(), Vec::new(), 0);
        for code in rows.into_iter().map(|row| self.codes[row]) {
            if let Some(entry) = code.checked_sub(FIRST_VALUE_CODE).filter(|&entry| !is_used[entry as usize]) {
                bytes += self.values.get(entry as usize).len();
                if bytes > max_bytes {
                    break;
                }
                is_used[entry as usize] = true;
                used.push(entry);
            }
            codes.push(code);
        }
        self.sort(&mut used, compare);
        self.recode(&mut codes, &used, FIRST_VALUE_CODE);
        Column {
            dictionary: used.iter().map(|&entry| self.values.get(entry as usize)).collect(),
            has_too_wide: codes.contains(&TOO_WIDE_CODE),
            codes: Codes::new(&codes),
        }
    }

    /// Each row's rank for training: 0 for NULL and too wide values, then dense in sort order.
    pub fn ranks(&self, compare: impl FnMut(&[u8], &[u8]) -> Ordering) -> Vec<u32> {
        let mut entries: Vec<u32> = (0..self.values.entries() as u32).collect();
        self.sort(&mut entries, compare);
        let mut codes = self.codes.clone();
        self.recode(&mut codes, &entries, 1);
        codes
    }

    /// Returns each distinct value among `rows`, with its number of them.
    pub fn value_counts(&self, rows: Range<usize>) -> impl Iterator<Item = (&[u8], u32)> {
        let mut counts = vec![0; self.values.entries()];
        for entry in self.codes[rows].iter().filter_map(|code| code.checked_sub(FIRST_VALUE_CODE)) {
            counts[entry as usize] += 1;
        }
        self.values.iter().zip(counts).filter(|value| value.1 > 0)
    }

    pub fn distinct_values(&self) -> usize {
        self.values.entries()
    }

    /// The bytes of its distinct values.
    pub fn value_bytes(&self) -> usize {
        self.values.iter().map(<[u8]>::len).sum()
    }

    pub fn dictionary_bytes(&self) -> usize {
        self.values.size_in_bytes() + 5 * self.entries.capacity()
    }

    fn sort(&self, entries: &mut [u32], mut compare: impl FnMut(&[u8], &[u8]) -> Ordering) {
        entries.sort_by(|&a, &b| compare(self.values.get(a as usize), self.values.get(b as usize)));
    }

    fn recode(&self, codes: &mut [u32], sorted_entries: &[u32], first_code: u32) {
        let mut new_codes = vec![NULL_CODE; self.values.entries() + FIRST_VALUE_CODE as usize];
        new_codes[TOO_WIDE_CODE as usize] = first_code - 1;
        for (code, entry) in (first_code..).zip(sorted_entries) {
            new_codes[(entry + FIRST_VALUE_CODE) as usize] = code;
        }
        codes.iter_mut().for_each(|code| *code = new_codes[*code as usize]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logic::{CellSet, Comparison};
    use crate::sample::Value;

    fn letters() -> ColumnBuilder {
        let mut builder = ColumnBuilder::new(6);
        for (row, value) in [(0, "c"), (1, "a"), (3, "c"), (5, "b")] {
            builder.set(row, value.as_bytes());
        }
        builder.set_too_wide(4);
        builder
    }

    #[test]
    fn codes_follow_the_sort_order() {
        let column = letters().finish(0..6, usize::MAX, Ord::cmp);
        assert_eq!(column.dictionary.iter().collect::<Vec<_>>(), [b"a", b"b", b"c"]);
        let equal_to_b = 1..2;
        let from_b = column.in_cells(&CellSet::comparing(Comparison::AtLeast, 0), &[equal_to_b]);
        assert_eq!(from_b.ones().collect::<Vec<_>>(), [0, 3, 5]);
        assert_eq!([column.value(2), column.value(4)], [Value::Null, Value::TooWide]);
        assert_eq!(letters().ranks(Ord::cmp), [3, 1, 0, 3, 0, 2]);
    }

    #[test]
    fn a_column_over_its_budget_keeps_its_first_rows() {
        assert_eq!(letters().finish(0..6, 2, Ord::cmp).rows(), 5);
    }
}
