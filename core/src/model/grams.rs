//! The counts of a column's most frequent grams, which are short runs of bytes.

use serde::{Deserialize, Serialize};

pub(super) const LONGEST_FOLDED_GRAM: usize = 6;
/// Case shows in short grams already, so the longer ones are counted folded only.
pub(super) const LONGEST_ORIGINAL_GRAM: usize = 3;

/// A stored entry is a fingerprint above a count's level; zero is an empty slot.
const LEVEL_BITS: u32 = 6;
const LEVEL_MASK: u16 = (1 << LEVEL_BITS) - 1;
/// Levels are about a quarter apart, and reach past two million.
const LEVELS_PER_DOUBLING: f32 = 3.0;
/// A gram lies in one of this many slots from its own on, or is lost; the rarest are inserted last.
const PROBED_SLOTS: usize = 16;
const MAX_GRAMS: usize = 170_000;
const TABLE_LOAD: f64 = 0.75;
/// A gram of one row tells nothing of the rows outside the sample.
const MIN_KEPT_COUNT: u32 = 2;

/// A hash of up to seven bytes, and of whether their case was folded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Gram(u64);

impl Gram {
    /// Stored tables depend on this function, so it must not change without the format's version.
    pub fn new(bytes: &[u8], folded: bool) -> Gram {
        const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
        let packed = bytes.iter().fold(1 + u64::from(folded), |packed, &byte| packed << 8 | u64::from(byte));
        let product = u128::from(packed) * u128::from(GOLDEN_RATIO);
        Gram(((product >> 64) as u64 ^ product as u64).wrapping_mul(GOLDEN_RATIO))
    }

    fn slot(self, slots: usize) -> usize {
        ((u128::from(self.0) * slots as u128) >> 64) as usize
    }

    fn fingerprint(self) -> u16 {
        (self.0 >> 24) as u16 & !LEVEL_MASK
    }
}

/// Keeps the most frequent of the grams that it is offered.
pub(super) struct Pruner {
    kept: Vec<(u32, Gram)>,
    capacity: usize,
    threshold: u32,
}

impl Pruner {
    pub fn new(memory_bytes: usize) -> Pruner {
        let capacity = MAX_GRAMS.min(memory_bytes / 2 / size_of::<(u32, Gram)>());
        Pruner { kept: Vec::with_capacity(2 * capacity), capacity, threshold: MIN_KEPT_COUNT }
    }

    #[inline]
    pub fn offer(&mut self, gram: Gram, count: u32) {
        if count >= self.threshold {
            self.kept.push((count, gram));
            if self.kept.len() >= 2 * self.capacity {
                self.prune();
            }
        }
    }

    pub fn into_table(mut self) -> GramTable {
        self.prune();
        self.kept.sort_unstable();
        let slots = (self.kept.len() as f64 / TABLE_LOAD) as usize + 1;
        let mut entries = vec![0_u16; slots];
        for &(count, gram) in self.kept.iter().rev() {
            if let Some(free) = entries[gram.slot(slots)..].iter_mut().take(PROBED_SLOTS).find(|entry| **entry == 0) {
                *free = gram.fingerprint() | level_of(count);
            }
        }
        GramTable { threshold: self.threshold, entries: entries.into_iter().flat_map(u16::to_le_bytes).collect() }
    }

    fn prune(&mut self) {
        if let Some(last_dropped) = self.kept.len().checked_sub(self.capacity + 1) {
            let (_, &mut (count, _), _) = self.kept.select_nth_unstable(last_dropped);
            self.threshold = count.saturating_add(1);
            self.kept.retain(|&(other, _)| other > count);
        }
    }
}

/// Two bytes a gram. About one absent gram in 150 is mistaken for another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct GramTable {
    /// Grams with a lower count were left out.
    pub threshold: u32,
    #[serde(with = "serde_bytes")]
    entries: Vec<u8>,
}

impl GramTable {
    pub fn count(&self, gram: Gram) -> Option<f32> {
        let (slots, _) = self.entries.as_chunks();
        let probed = slots[gram.slot(slots.len())..].iter().take(PROBED_SLOTS).map(|&bytes| u16::from_le_bytes(bytes));
        let entry = probed.take_while(|&entry| entry != 0).find(|entry| entry & !LEVEL_MASK == gram.fingerprint())?;
        Some(count_of(entry & LEVEL_MASK))
    }

    pub fn size_in_bytes(&self) -> usize {
        self.entries.len()
    }
}

fn level_of(rows: u32) -> u16 {
    (((rows as f32).log2() * LEVELS_PER_DOUBLING).round() as u16).clamp(1, LEVEL_MASK)
}

fn count_of(level: u16) -> f32 {
    (f32::from(level) / LEVELS_PER_DOUBLING).exp2()
}
