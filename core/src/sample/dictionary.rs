//! A column's distinct values, as bytes that only the caller can interpret.

use super::Codes;
use super::packing::PackedDictionary;
use crate::pattern::Pattern;
use crate::shared::{Array, Image, ImageReader, InPlace};
use memchr::memmem;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::ops::Range;

/// Every value starts on an 8-byte boundary, so that it can be used where it lies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "StoredDictionary", try_from = "StoredDictionary")]
pub struct Dictionary {
    words: Array<u64>,
    entries: usize,
    /// The length in bytes of the first value.
    length: usize,
    /// The first word and the length in bytes of each value. Empty while all have the same length.
    spans: Array<[u32; 2]>,
}

impl Dictionary {
    pub fn push(&mut self, value: &[u8]) {
        let start = self.words.len();
        if self.entries == 0 {
            self.length = value.len();
        } else if self.spans.is_empty() && value.len() != self.length {
            self.spans = (0..self.entries).map(|entry| self.span(entry).map(|number| number as u32)).collect();
        }
        if !self.spans.is_empty() {
            self.spans.to_mut().push([start as u32, value.len() as u32]);
        }
        let words = self.words.to_mut();
        words.resize(start + value.len().div_ceil(8), 0);
        bytemuck::cast_slice_mut(&mut words[start..])[..value.len()].copy_from_slice(value);
        self.entries += 1;
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    #[inline]
    pub fn get(&self, entry: usize) -> &[u8] {
        let [start, length] = self.span(entry);
        &bytemuck::cast_slice(&self.words[start..])[..length]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.entries()).map(|entry| self.get(entry))
    }

    /// The entries of a dictionary in which each has eight bytes.
    pub fn words(&self) -> Vec<u64> {
        self.words.to_vec()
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
        while entry < self.entries {
            let [start, _] = self.span(entry);
            let Some(offset) = finder.find(&bytes[8 * start..]) else { break };
            if offset > 0 {
                entry += match self.spans.get(entry..).filter(|spans| !spans.is_empty()) {
                    Some(spans) => spans.partition_point(|span| span[0] as usize <= start + offset / 8) - 1,
                    None => offset / 8 / self.length.div_ceil(8),
                };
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

    #[inline]
    fn span(&self, entry: usize) -> [usize; 2] {
        if self.spans.is_empty() {
            [entry * self.length.div_ceil(8), self.length]
        } else {
            self.spans[entry].map(|number| number as usize)
        }
    }
}

impl InPlace for Dictionary {
    fn write<'a>(&'a self, image: &mut Image<'a>) {
        [self.entries, self.length].into_iter().for_each(|number| image.number(number as u64));
        self.words.write(image);
        self.spans.write(image);
    }

    fn view(image: &mut ImageReader) -> Option<Self> {
        let (entries, length) = (image.number()? as usize, image.number()? as usize);
        Some(Self { entries, length, words: Array::view(image)?, spans: Array::view(image)? })
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Dictionary {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let mut dictionary = Self::default();
        values.into_iter().for_each(|value| dictionary.push(value.as_ref()));
        dictionary
    }
}

/// Formats 1 to 3 have each value padded to whole words. Later ones have no lengths, and a [`PackedDictionary`] as their bytes.
#[derive(Serialize, Deserialize)]
struct StoredDictionary {
    lengths: Codes,
    bytes: ByteBuf,
}

impl From<Dictionary> for StoredDictionary {
    fn from(dictionary: Dictionary) -> Self {
        let bytes = postcard::to_allocvec(&PackedDictionary::new(&dictionary)).expect("it has no unsized sequences");
        Self { lengths: Codes::new(&[]), bytes: ByteBuf::from(bytes) }
    }
}

impl TryFrom<StoredDictionary> for Dictionary {
    type Error = &'static str;

    fn try_from(StoredDictionary { lengths, bytes }: StoredDictionary) -> Result<Self, Self::Error> {
        if lengths.rows() == 0 && !bytes.is_empty() {
            return postcard::from_bytes(&bytes).ok().as_ref().and_then(PackedDictionary::unpack).ok_or("bad packing");
        }
        let mut rest = &bytes[..];
        let value = |entry| {
            let length = lengths.get(entry) as usize;
            Some(&rest.split_off(..length.next_multiple_of(8))?[..length])
        };
        let dictionary: Option<Self> = (0..lengths.rows()).map(value).collect();
        dictionary.filter(|_| rest.is_empty()).ok_or("lengths do not add up")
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
