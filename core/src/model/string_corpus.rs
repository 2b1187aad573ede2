//! The text that a string model learns from: a bounded fraction of a column's values, as they are and folded.

use fastrand::Rng;

use crate::pattern::Encoding;

/// Stands before and after each value, so that prefixes and suffixes are substrings. Postgres text never holds it.
pub(super) const MARKER: u8 = 0;
/// Longer values are cut, so that a few of them cannot use up the budget.
const MAX_VALUE_BYTES: usize = 2_048;
/// What a value costs beside its bytes: its markers.
const VALUE_OVERHEAD_BYTES: usize = 2;
/// Thinning aims a little below the budget, so that a few rounds reach it.
const UNDERSHOOT: f64 = 0.95;

#[derive(Clone, Copy)]
struct Entry {
    original_end: u32,
    folded_end: u32,
    /// The rows of this value and of those before it.
    rows_end: u32,
}

pub(super) struct Corpus {
    original: Vec<u8>,
    folded: Vec<u8>,
    /// Starts with an entry of zeros.
    entries: Vec<Entry>,
    /// The fraction of the transient sample's rows that are here.
    pub fraction: f64,
    pub encoding: Encoding,
}

impl Corpus {
    /// Thins the rows evenly if their distinct values take more than about `budget_bytes`.
    pub fn new(
        values: &[(&[u8], u32)],
        encoding: Encoding,
        budget_bytes: usize,
        random: &mut Rng,
        interrupt: &dyn Fn(),
    ) -> Corpus {
        let fraction = affordable_fraction(values, budget_bytes);
        let zeros = Entry { original_end: 0, folded_end: 0, rows_end: 0 };
        let mut corpus = Corpus { original: vec![], folded: vec![], entries: vec![zeros], fraction, encoding };
        for &(value, rows) in values {
            interrupt();
            let kept_rows = (f64::from(rows) * fraction + random.f64()) as u32;
            if kept_rows > 0 {
                corpus.push(cut(value), kept_rows);
            }
        }
        corpus
    }

    pub fn len(&self) -> usize {
        self.entries.len() - 1
    }

    pub fn total_rows(&self) -> u32 {
        self.entries[self.len()].rows_end
    }

    pub fn rows(&self, value: usize) -> u32 {
        self.entries[value + 1].rows_end - self.entries[value].rows_end
    }

    pub fn value_of_row(&self, row: u32) -> usize {
        self.entries.partition_point(|entry| entry.rows_end <= row) - 1
    }

    /// A value between its markers.
    pub fn marked(&self, value: usize, folded: bool) -> &[u8] {
        let (before, own) = (self.entries[value], self.entries[value + 1]);
        if folded {
            &self.folded[before.folded_end as usize..own.folded_end as usize]
        } else {
            &self.original[before.original_end as usize..own.original_end as usize]
        }
    }

    pub fn text(&self, value: usize, folded: bool) -> &[u8] {
        let marked = self.marked(value, folded);
        &marked[1..marked.len() - 1]
    }

    fn push(&mut self, value: &[u8], rows: u32) {
        let start = self.original.len();
        self.original.push(MARKER);
        self.original.extend_from_slice(value);
        self.original.push(MARKER);
        fold_into(&mut self.folded, &self.original[start..], self.encoding);
        self.entries.push(Entry {
            original_end: self.original.len() as u32,
            folded_end: self.folded.len() as u32,
            rows_end: self.total_rows().saturating_add(rows),
        });
    }
}

/// Appends `text` in lower case, character by character. Bytes that are not valid stay as they are.
pub(super) fn fold_into(folded: &mut Vec<u8>, text: &[u8], encoding: Encoding) {
    if encoding == Encoding::SingleByte || text.is_ascii() {
        folded.extend(text.iter().map(u8::to_ascii_lowercase));
        return;
    }
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let lower = character.to_lowercase().next().unwrap_or(character);
            folded.extend_from_slice(lower.encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(chunk.invalid());
    }
}

fn cut(value: &[u8]) -> &[u8] {
    &value[..value.len().min(MAX_VALUE_BYTES)]
}

fn affordable_fraction(values: &[(&[u8], u32)], budget_bytes: usize) -> f64 {
    let mut fraction = 1.0;
    // Frequent values survive thinning, so the cost falls more slowly than the fraction.
    loop {
        let cost = |&(value, rows): &(&[u8], u32)| {
            (cut(value).len() + VALUE_OVERHEAD_BYTES) as f64 * (f64::from(rows) * fraction).min(1.0)
        };
        let bytes: f64 = values.iter().map(cost).sum();
        if bytes <= budget_bytes as f64 {
            return fraction;
        }
        fraction *= UNDERSHOOT * budget_bytes as f64 / bytes;
    }
}
