//! One bit for each sampled row.

use multiversion::multiversion;

/// Bits past `len` are always clear.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bitmap {
    words: Vec<u64>,
    len: usize,
}

impl Bitmap {
    pub fn filled(len: usize, value: bool) -> Self {
        Self::from_words(vec![if value { u64::MAX } else { 0 }; len.div_ceil(64)], len)
    }

    pub fn from_fn(len: usize, mut is_set: impl FnMut(usize) -> bool) -> Self {
        let word =
            |start: usize| (start..len.min(start + 64)).fold(0, |w, row| w | u64::from(is_set(row)) << (row % 64));
        Self { words: (0..len).step_by(64).map(word).collect(), len }
    }

    pub(crate) fn from_words(words: Vec<u64>, len: usize) -> Self {
        let mut bitmap = Self { words, len };
        bitmap.truncate(len);
        bitmap
    }

    pub(crate) fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn rows(&self) -> usize {
        self.len
    }

    /// False past the end.
    pub fn get(&self, row: usize) -> bool {
        self.words.get(row / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    pub fn set(&mut self, row: usize, value: bool) {
        let word = &mut self.words[row / 64];
        *word = *word & !(1 << (row % 64)) | u64::from(value) << (row % 64);
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        self.words.truncate(self.len.div_ceil(64));
        if let Some(last) = self.words.last_mut().filter(|_| !self.len.is_multiple_of(64)) {
            *last &= (1 << (self.len % 64)) - 1;
        }
    }

    /// Like the other binary operations, this keeps only the rows that both sides cover.
    pub fn and(&mut self, other: &Self) {
        self.combine(other, |a, b| a & b);
    }

    pub fn or(&mut self, other: &Self) {
        self.combine(other, |a, b| a | b);
    }

    pub fn and_not(&mut self, other: &Self) {
        self.combine(other, |a, b| a & !b);
    }

    pub fn count(&self) -> usize {
        count_common(&self.words, &self.words)
    }

    /// The rows set in all of `bitmaps`.
    pub fn count_all(bitmaps: &[&Self]) -> usize {
        match bitmaps {
            [] => 0,
            [only] => only.count(),
            [first, second] => count_common(&first.words, &second.words),
            [first, middle @ .., last] => {
                let mut common = (*first).clone();
                middle.iter().for_each(|bitmap| common.and(bitmap));
                count_common(&common.words, &last.words)
            }
        }
    }

    /// The set rows, ascending.
    pub fn ones(&self) -> impl Iterator<Item = usize> + '_ {
        let (mut next_word, mut bits) = (0, 0_u64);
        std::iter::from_fn(move || {
            while bits == 0 {
                bits = *self.words.get(next_word)?;
                next_word += 1;
            }
            let row = (next_word - 1) * 64 + bits.trailing_zeros() as usize;
            bits &= bits - 1;
            Some(row)
        })
    }

    fn combine(&mut self, other: &Self, operation: impl Fn(u64, u64) -> u64) {
        for (word, &with) in self.words.iter_mut().zip(&other.words) {
            *word = operation(*word, with);
        }
        self.truncate(other.len);
    }
}

#[multiversion(targets("x86_64+avx2+popcnt", "x86_64+popcnt"))]
fn count_common(first: &[u64], second: &[u64]) -> usize {
    first.iter().zip(second).map(|(a, b)| (a & b).count_ones() as usize).sum()
}
