//! Every position of a corpus, sorted by the folded bytes that start there. One pass over it counts all grams, and a
//! search finds the values that hold one.

use rustc_hash::FxHashMap;

use super::grams::{Gram, LONGEST_FOLDED_GRAM, LONGEST_ORIGINAL_GRAM};
use super::string_corpus::{Corpus, MARKER};

/// The first two bytes choose a bucket, so an entry has room for the other four beside its value's number.
const BUCKETS: usize = 1 << 16;
/// Only text that is close to random has more, and its case says little.
const MAX_ORIGINAL_GRAMS: usize = 100_000;

pub(super) struct GramIndex {
    bucket_starts: Vec<u32>,
    entries: Vec<Entry>,
}

/// Four bytes of text above the number of the value that holds them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry(u64);

impl Entry {
    pub fn value(self) -> usize {
        self.0 as u32 as usize
    }

    fn bytes(self) -> u64 {
        self.0 >> 32
    }
}

impl GramIndex {
    pub fn new(corpus: &Corpus, interrupt: &dyn Fn()) -> GramIndex {
        let mut bucket_starts = vec![0_u32; BUCKETS + 1];
        each_window(corpus, true, interrupt, |window, _| bucket_starts[(window >> 48) as usize + 1] += 1);
        for bucket in 0..BUCKETS {
            bucket_starts[bucket + 1] += bucket_starts[bucket];
        }
        let mut entries = vec![Entry(0); bucket_starts[BUCKETS] as usize];
        let mut next = bucket_starts.clone();
        each_window(corpus, true, interrupt, |window, value| {
            let place = &mut next[(window >> 48) as usize];
            entries[*place as usize] = Entry(window >> 16 << 32 | value as u64);
            *place += 1;
        });
        for bounds in bucket_starts.windows(2).filter(|bounds| bounds[0] < bounds[1]) {
            interrupt();
            // Stable, so that equal bytes keep their values in order; and quick on the many repeats.
            entries[bounds[0] as usize..bounds[1] as usize].sort_by_key(|entry| entry.bytes());
        }
        GramIndex { bucket_starts, entries }
    }

    /// The occurrences of a folded gram of at least two bytes.
    pub fn find(&self, gram: &[u8]) -> &[Entry] {
        let bucket = self.bucket(usize::from(gram[0]) << 8 | usize::from(gram[1]));
        let rest_between = |padding: u8| {
            u64::from(u32::from_be_bytes(std::array::from_fn(|at| gram.get(at + 2).copied().unwrap_or(padding))))
        };
        let (first, last) = (rest_between(u8::MIN), rest_between(u8::MAX));
        let start = bucket.partition_point(|entry| entry.bytes() < first);
        &bucket[start..bucket.partition_point(|entry| entry.bytes() <= last)]
    }

    /// Calls `visit` once for each gram, folded or original, with its occurrences in all rows.
    pub fn each_gram(&self, corpus: &Corpus, interrupt: &dyn Fn(), mut visit: impl FnMut(Gram, u32)) {
        let windows = (0..BUCKETS).filter(|&number| !self.bucket(number).is_empty()).flat_map(|number| {
            interrupt();
            let entries = self.bucket(number).iter();
            entries.map(move |entry| ((number as u64) << 48 | entry.bytes() << 16, corpus.rows(entry.value())))
        });
        count_prefixes(windows, LONGEST_FOLDED_GRAM, true, &mut visit);
        count_prefixes(original_windows(corpus, interrupt).into_iter(), LONGEST_ORIGINAL_GRAM, false, &mut visit);
    }

    fn bucket(&self, number: usize) -> &[Entry] {
        &self.entries[self.bucket_starts[number] as usize..self.bucket_starts[number + 1] as usize]
    }
}

/// Calls `visit` with the eight bytes from each position on, highest first and padded with markers, and their value.
fn each_window(corpus: &Corpus, folded: bool, interrupt: &dyn Fn(), mut visit: impl FnMut(u64, usize)) {
    for value in 0..corpus.len() {
        interrupt();
        let text = corpus.marked(value, folded);
        let mut window = 0;
        for &byte in text[..text.len() - 1].iter().rev() {
            window = window >> 8 | u64::from(byte) << 56;
            visit(window, value);
        }
    }
}

/// The distinct short windows of the text as it is, in order, with their rows.
fn original_windows(corpus: &Corpus, interrupt: &dyn Fn()) -> Vec<(u64, u32)> {
    const UNUSED_BITS: usize = 64 - 8 * LONGEST_ORIGINAL_GRAM;
    let mut counts: FxHashMap<u32, u32> = FxHashMap::default();
    each_window(corpus, false, interrupt, |window, value| {
        let key = (window >> UNUSED_BITS) as u32;
        if let Some(count) = counts.get_mut(&key) {
            *count = count.saturating_add(corpus.rows(value));
        } else if counts.len() < MAX_ORIGINAL_GRAMS {
            counts.insert(key, corpus.rows(value));
        }
    });
    let mut windows: Vec<_> = counts.into_iter().map(|(key, rows)| (u64::from(key) << UNUSED_BITS, rows)).collect();
    windows.sort_unstable();
    windows
}

/// Sums the rows of sorted windows by each of their prefixes.
fn count_prefixes(
    windows: impl Iterator<Item = (u64, u32)>,
    longest: usize,
    folded: bool,
    visit: &mut impl FnMut(Gram, u32),
) {
    // By length, the running total when the current prefix began.
    let mut began = [0_u64; size_of::<u64>()];
    let mut close = |window: u64, shared: usize, total: u64| {
        let bytes = window.to_be_bytes();
        for length in shared + 1..=longest {
            // Whatever follows a value's closing marker is padding.
            let is_text = length < 3 || bytes[length - 2] != MARKER;
            if is_text && total > began[length] {
                visit(Gram::new(&bytes[..length], folded), u32::try_from(total - began[length]).unwrap_or(u32::MAX));
            }
            began[length] = total;
        }
    };
    let (last, total) = windows.fold((0, 0), |(previous, total), (window, rows): (u64, u32)| {
        if window != previous {
            close(previous, (window ^ previous).leading_zeros() as usize / 8, total);
        }
        (window, total + u64::from(rows))
    });
    close(last, 0, total);
}
