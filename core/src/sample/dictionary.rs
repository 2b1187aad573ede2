//! A column's distinct values, as bytes that only the caller can interpret.

use super::Codes;
use crate::pattern::Pattern;
use memchr::memmem;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::ops::Range;

/// Every value starts on an 8-byte boundary, so that it can be used where it lies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "StoredDictionary", try_from = "StoredDictionary")]
pub struct Dictionary {
    words: Vec<u64>,
    /// The first word and the length in bytes of each value.
    spans: Vec<(u32, u32)>,
}

impl Dictionary {
    pub fn push(&mut self, value: &[u8]) {
        let start = self.words.len();
        self.words.resize(start + value.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut self.words[start..])[..value.len()].copy_from_slice(value);
        self.spans.push((start as u32, value.len() as u32));
    }

    pub fn entries(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn get(&self, entry: usize) -> &[u8] {
        let (start, len) = self.spans[entry];
        &bytemuck::cast_slice(&self.words[start as usize..])[..len as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.entries()).map(|entry| self.get(entry))
    }

    /// The first entry of `within` for which `is_before` is false.
    pub fn partition_point(&self, within: Range<usize>, mut is_before: impl FnMut(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (within.start, within.end);
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.get(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// The entries that match, ascending. `text_of` strips what a value holds besides its text.
    ///
    /// One substring search runs over all values at once, and only the entries that it lands in meet the pattern.
    pub fn search(&self, pattern: &Pattern, text_of: impl Fn(&[u8]) -> &[u8]) -> Vec<usize> {
        let bytes: &[u8] = bytemuck::cast_slice(&self.words);
        let finder = memmem::Finder::new(pattern.longest_literal());
        let (mut found, mut entry) = (Vec::new(), 0);
        while let Some(&(start, _)) = self.spans.get(entry) {
            let Some(offset) = finder.find(&bytes[8 * start as usize..]) else { break };
            if offset > 0 {
                let word = start + (offset / 8) as u32;
                entry += self.spans[entry..].partition_point(|span| span.0 <= word) - 1;
            }
            if pattern.matches(text_of(self.get(entry))) {
                found.push(entry);
            }
            entry += 1;
        }
        found
    }

    pub fn size_in_bytes(&self) -> usize {
        8 * (self.words.len() + self.spans.len())
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Dictionary {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let mut dictionary = Self::default();
        values.into_iter().for_each(|value| dictionary.push(value.as_ref()));
        dictionary
    }
}

#[derive(Serialize, Deserialize)]
struct StoredDictionary {
    lengths: Codes,
    padded_values: ByteBuf,
}

impl From<Dictionary> for StoredDictionary {
    fn from(dictionary: Dictionary) -> Self {
        let lengths: Vec<u32> = dictionary.spans.iter().map(|span| span.1).collect();
        let padded_values = ByteBuf::from(bytemuck::cast_slice::<u64, u8>(&dictionary.words));
        Self { lengths: Codes::new(&lengths), padded_values }
    }
}

impl TryFrom<StoredDictionary> for Dictionary {
    type Error = &'static str;

    fn try_from(stored: StoredDictionary) -> Result<Self, Self::Error> {
        let mut words = 0_u64;
        let span = |entry| {
            let (start, len) = (words, stored.lengths.get(entry));
            words += u64::from(len.div_ceil(8));
            (start as u32, len)
        };
        let spans = (0..stored.lengths.rows()).map(span).collect();
        if 8 * words != stored.padded_values.len() as u64 {
            return Err("lengths do not add up");
        }
        Ok(Self { words: bytemuck::pod_collect_to_vec(&stored.padded_values), spans })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pattern::Encoding;

    #[test]
    fn search_agrees_with_testing_each_value() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut word = |letters: &[u8]| -> Vec<u8> {
            (0..random.usize(..18)).map(|_| letters[random.usize(..letters.len())]).collect()
        };
        let dictionary: Dictionary = (0..300).map(|_| word(b"ab")).collect();
        for _ in 0..300 {
            let pattern = Pattern::like(&word(b"ab%%_"), Encoding::Utf8).unwrap();
            let expected: Vec<_> = (0..300).filter(|&entry| pattern.matches(dictionary.get(entry))).collect();
            assert_eq!(dictionary.search(&pattern, |value| value), expected);
        }
    }
}
