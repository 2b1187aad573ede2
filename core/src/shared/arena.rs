//! A cache of immutable entries, which many processes share and none waits for.
//!
//! Entries are appended to one of a ring of segments. When that is full, the next one that nobody is reading is emptied, so the
//! oldest entries go first and there is no free list. A reader pins a whole segment. Whoever finds no entry, or no room for one,
//! uses a copy of its own.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const WAYS: usize = 8;
/// The index has a place for each 2 kB. Most entries are ten times as large.
const WORDS_PER_PLACE: usize = 256;
/// An entry starts with its key and its length.
const HEAD_WORDS: usize = 3;

/// A segment's state is its generation, above the number of its pins, above the words that are in use.
const ONE_PIN: u64 = 1 << 24;
const ONE_GENERATION: u64 = 1 << GENERATION_SHIFT;
/// A place of the index is its segment's generation, above some bits of the key, above the entry's offset.
const GENERATION_SHIFT: u32 = 44;
const TAG: u64 = ONE_GENERATION - (1 << 32);

/// It is empty if its first [`Self::control_words`] are 0.
#[derive(Clone, Copy)]
pub struct Arena<'a> {
    /// The number of the segment that is being filled.
    current: &'a AtomicU64,
    states: &'a [AtomicU64],
    index: &'a [AtomicU64],
    data: &'a [AtomicU64],
}

/// An entry, whose words nobody writes until [`Arena::unpin`] is called for its segment.
pub struct Pinned<'a> {
    pub words: &'a [AtomicU64],
    pub segment: usize,
}

impl<'a> Arena<'a> {
    pub const SEGMENTS: usize = 16;
    /// A segment's size must fit below the pins in its state.
    pub const MAX_BYTES: usize = 8 * Self::SEGMENTS * ONE_PIN as usize;

    /// How many of so many `words` hold no entries.
    pub const fn control_words(words: usize) -> usize {
        1 + Self::SEGMENTS + words / WORDS_PER_PLACE / WAYS * WAYS
    }

    /// `None` if the `words` are too few or too many.
    pub fn new(words: &'a [AtomicU64]) -> Option<Self> {
        if words.len() < WORDS_PER_PLACE * WAYS || size_of_val(words) > Self::MAX_BYTES {
            return None;
        }
        let (control, data) = words.split_at(Self::control_words(words.len()));
        let (current, rest) = control.split_first()?;
        let (states, index) = rest.split_at(Self::SEGMENTS);
        Some(Self { current, states, index, data })
    }

    pub fn find(self, key: [u64; 2]) -> Option<Pinned<'a>> {
        let places = self.bucket(key).iter().map(|place| place.load(Acquire));
        places.filter(|place| place & TAG == tag(key)).find_map(|place| {
            let (offset, segment) = (place as u32 as usize, self.segment_of(place));
            let pin = |state| (is_of_generation(place, state) && has_room_for_pin(state)).then(|| state + ONE_PIN);
            self.states[segment].fetch_update(Acquire, Relaxed, pin).ok()?;
            let [first, second, length] = std::array::from_fn(|at| self.data[offset + at].load(Relaxed));
            if [first, second] != key {
                self.unpin(segment);
                return None;
            }
            Some(Pinned { words: &self.data[offset + HEAD_WORDS..][..length as usize], segment })
        })
    }

    /// Adds an entry of `length` `words`. `None` if it is larger than a segment, or all are being read.
    pub fn insert(self, key: [u64; 2], length: usize, words: impl Iterator<Item = u64>) -> Option<Pinned<'a>> {
        let (segment, generation, span) = self.allocate(HEAD_WORDS + length)?;
        let mut targets = self.data[span.clone()].iter();
        let head = key.into_iter().chain([length as u64]);
        head.chain(words).for_each(|word| _ = targets.next().inspect(|target| target.store(word, Relaxed)));

        let is_free = |place: &&AtomicU64| {
            let place = place.load(Relaxed);
            place == 0 || !is_of_generation(place, self.states[self.segment_of(place)].load(Relaxed))
        };
        let bucket = self.bucket(key);
        let place = bucket.iter().find(is_free).unwrap_or(&bucket[span.start % WAYS]);
        place.store(generation | tag(key) | span.start as u64, Release);
        Some(Pinned { words: &self.data[span.start + HEAD_WORDS..span.end], segment })
    }

    pub fn unpin(self, segment: usize) {
        self.states[segment].fetch_sub(ONE_PIN, Release);
    }

    /// What its entries take, including those that nobody will ask for again.
    pub fn used_bytes(self) -> usize {
        self.states.iter().map(|state| 8 * (state.load(Relaxed) % ONE_PIN) as usize).sum()
    }

    /// Returns a pinned segment, its generation, and so many words of it.
    fn allocate(self, words: usize) -> Option<(usize, u64, Range<usize>)> {
        let (size, current) = (self.segment_words() as u64, self.current.load(Relaxed) as usize);
        let words = Some(words as u64).filter(|&words| words <= size)?;
        (0..Self::SEGMENTS).find_map(|step| {
            let segment = (current + step) % Self::SEGMENTS;
            let claim = |state: u64| {
                if state % ONE_PIN + words <= size {
                    return has_room_for_pin(state).then(|| state + ONE_PIN + words);
                }
                // The current segment has the newest entries, so it is never the one to be emptied.
                let may_be_emptied = step > 0 && state % ONE_GENERATION < ONE_PIN;
                may_be_emptied.then(|| generation(state).wrapping_add(ONE_GENERATION) + ONE_PIN + words)
            };
            let state = claim(self.states[segment].fetch_update(AcqRel, Relaxed, claim).ok()?)?;
            self.current.store(segment as u64, Relaxed);
            let end = segment * size as usize + (state % ONE_PIN) as usize;
            Some((segment, generation(state), end - words as usize..end))
        })
    }

    fn bucket(self, key: [u64; 2]) -> &'a [AtomicU64] {
        &self.index[(key[0] % (self.index.len() / WAYS) as u64) as usize * WAYS..][..WAYS]
    }

    fn segment_of(self, place: u64) -> usize {
        place as u32 as usize / self.segment_words()
    }

    fn segment_words(self) -> usize {
        self.data.len() / Self::SEGMENTS
    }
}

/// It is never 0, which is a place that was never used.
fn tag(key: [u64; 2]) -> u64 {
    key[1] & TAG | 1 << 32
}

fn generation(word: u64) -> u64 {
    word >> GENERATION_SHIFT << GENERATION_SHIFT
}

fn is_of_generation(place: u64, state: u64) -> bool {
    generation(place) == generation(state)
}

fn has_room_for_pin(state: u64) -> bool {
    state % ONE_GENERATION + ONE_PIN < ONE_GENERATION
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory() -> Vec<AtomicU64> {
        (0..1 << 14).map(|_| AtomicU64::new(0)).collect()
    }

    fn key(number: u64) -> [u64; 2] {
        [number, number.wrapping_mul(0x9E37_79B9_7F4A_7C15)]
    }

    fn insert(arena: Arena<'_>, number: u64, length: usize) -> Option<Pinned<'_>> {
        arena.insert(key(number), length, std::iter::repeat_n(number, length))
    }

    fn holds(entry: &Pinned, number: u64) -> bool {
        entry.words.iter().all(|word| word.load(Relaxed) == number)
    }

    #[test]
    fn the_oldest_entries_make_room_unless_they_are_being_read() {
        let memory = memory();
        let arena = Arena::new(&memory).unwrap();
        let pinned = insert(arena, 0, 900).unwrap();
        (1..40).for_each(|number| arena.unpin(insert(arena, number, 900).unwrap().segment));
        let found: Vec<u64> = (0..40).filter(|&number| arena.find(key(number)).is_some()).collect();
        assert_eq!(found, [0].into_iter().chain(25..40).collect::<Vec<_>>());
        assert!(holds(&pinned, 0) && pinned.words.len() == 900);
        assert!(insert(arena, 40, 900).is_none(), "every segment is pinned by now");
    }

    #[test]
    fn an_entry_larger_than_a_segment_evicts_nothing() {
        let memory = memory();
        let arena = Arena::new(&memory).unwrap();
        arena.unpin(insert(arena, 1, 10).unwrap().segment);
        assert!(insert(arena, 2, 2000).is_none());
        assert_eq!(arena.used_bytes(), 8 * (HEAD_WORDS + 10));
    }

    #[test]
    fn a_pinned_entry_stays_whole_while_others_write() {
        let memory = memory();
        let arena = Arena::new(&memory).unwrap();
        let work = |seed| {
            let (mut random, mut found) = (fastrand::Rng::with_seed(seed), 0);
            for number in std::iter::repeat_with(|| random.u64(..100)).take(50_000) {
                let length = 10 + 5 * number as usize;
                let entry = arena.find(key(number)).inspect(|_| found += 1).or_else(|| insert(arena, number, length));
                let entry = entry.expect("four threads cannot pin all segments");
                assert!(entry.words.len() == length && holds(&entry, number));
                arena.unpin(entry.segment);
            }
            assert!((5_000..45_000).contains(&found), "{found} were found");
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
        assert!(arena.states.iter().all(|state| state.load(Relaxed) % ONE_GENERATION < ONE_PIN));
    }
}
