//! A hash table of a fixed size, which many processes share and none waits for.
//!
//! Each key has eight places, under one sequence lock. A reader that meets a writer tries again a few times and then finds
//! nothing, and a writer then drops its news. Both are harmless, since all that is kept here can be learned again.

use super::fingerprint::Sources;
use bytemuck::Pod;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

const WAYS: usize = 8;
const ATTEMPTS: usize = 4;
/// The key of a free place.
const FREE: u64 = 0;
/// The words of a [`Label`], which come before those of the value.
const LABEL_WORDS: usize = 6;

pub struct Slots<'a, Value> {
    words: &'a [AtomicU64],
    value: PhantomData<Value>,
}

/// What decides when an entry goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub owner: u64,
    /// Among one owner's entries, the one of least worth is evicted first.
    pub worth: u64,
    pub sources: Sources,
}

/// A sequence number, which is odd during a write, then the keys side by side, then the entries.
struct Bucket<'a, Value>(&'a [AtomicU64], PhantomData<Value>);

impl<'a, Value: Pod> Slots<'a, Value> {
    const ENTRY_WORDS: usize = LABEL_WORDS + size_of::<Value>() / 8;
    const BUCKET_WORDS: usize = 1 + WAYS * (1 + Self::ENTRY_WORDS);

    pub const fn words_for(entries: usize) -> usize {
        assert!(size_of::<Value>().is_multiple_of(8));
        entries / WAYS * Self::BUCKET_WORDS
    }

    /// Words that are all 0 are an empty table.
    pub fn new(words: &'a [AtomicU64]) -> Self {
        Self { words, value: PhantomData }
    }

    pub fn get(&self, key: u64) -> Option<Value> {
        let bucket = self.bucket_of(key);
        bucket.way_of(key)?;
        (0..ATTEMPTS).find_map(|_| bucket.read(|| bucket.way_of(key).map(|way| bucket.value(way))))?.1
    }

    /// Keeps an entry that is read, but no longer written, from ageing out.
    pub fn raise_worth(&self, key: u64, worth: u64) {
        let bucket = self.bucket_of(key);
        if let Some(way) = bucket.way_of(key).filter(|&way| bucket.label(way).worth < worth) {
            bucket.entry(way)[1].store(worth, Relaxed);
        }
    }

    /// The words of the key's value. An entry that is evicted meanwhile leaves what is then written to them to its successor,
    /// so they suit only figures for which that is no harm.
    #[inline]
    pub fn words_of(&self, key: u64) -> Option<&'a [AtomicU64]> {
        let bucket = self.bucket_of(key);
        Some(&bucket.entry(bucket.way_of(key)?)[LABEL_WORDS..])
    }

    /// Adds `more` to the first of such `words`. Unlike an update, it loses nothing to other writers.
    #[inline]
    pub fn add(&self, words: &[AtomicU64], more: &impl Pod) {
        let more = bytemuck::bytes_of(more).as_chunks().0.iter().map(|&bytes| u64::from_ne_bytes(bytes));
        words
            .iter()
            .zip(more)
            .filter(|&(_, more)| more != 0)
            .for_each(|(word, more)| _ = word.fetch_add(more, Relaxed));
    }

    /// Stores what `change` makes of the key's value, unless that is `None`. It runs outside the lock, and again if another
    /// process has written meanwhile.
    pub fn update(&self, key: u64, mut change: impl FnMut(Option<Value>) -> Option<(Value, Label)>) {
        let bucket = self.bucket_of(key);
        for _ in 0..ATTEMPTS {
            let Some((sequence, old)) = bucket.read(|| bucket.way_of(key).map(|way| (way, bucket.value(way)))) else {
                continue;
            };
            let Some((value, label)) = change(old.map(|(_, value)| value)) else { return };
            let way = old.map_or_else(|| bucket.victim(label.owner), |(way, _)| way);
            if bucket.0[0].compare_exchange(sequence, sequence + 1, Acquire, Relaxed).is_ok() {
                fence(Release);
                bucket.write(way, key, label, &value);
                return bucket.0[0].store(sequence + 2, Release);
            }
        }
    }

    /// Says how many there were. Freeing a place is a single store, so it needs no lock.
    pub fn remove(&self, is_unwanted: impl Fn(Label) -> bool) -> usize {
        self.places(is_unwanted).map(|(bucket, way)| bucket.key(way).store(FREE, Relaxed)).count()
    }

    /// Whether no write is under way.
    pub fn is_at_rest(&self) -> bool {
        self.words.iter().step_by(Self::BUCKET_WORDS).all(|sequence| sequence.load(Acquire).is_multiple_of(2))
    }

    pub fn count(&self, is_wanted: impl Fn(Label) -> bool) -> usize {
        self.places(is_wanted).count()
    }

    pub fn entries(&self, is_wanted: impl Fn(Label) -> bool) -> Vec<Value> {
        let read = |(bucket, way): (Bucket<'a, Value>, usize)| {
            (0..ATTEMPTS).find_map(|_| bucket.read(|| (bucket.label(way), bucket.value(way))))
        };
        self.places(&is_wanted)
            .filter_map(read)
            .filter_map(|(_, (label, value))| is_wanted(label).then_some(value))
            .collect()
    }

    fn places(&self, is_wanted: impl Fn(Label) -> bool) -> impl Iterator<Item = (Bucket<'a, Value>, usize)> {
        let buckets = self.words.chunks_exact(Self::BUCKET_WORDS);
        let places = buckets.flat_map(|words| (0..WAYS).map(move |way| (Bucket(words, PhantomData), way)));
        places.filter(move |(bucket, way)| bucket.key(*way).load(Relaxed) != FREE && is_wanted(bucket.label(*way)))
    }

    fn bucket_of(&self, key: u64) -> Bucket<'a, Value> {
        let at = (key % (self.words.len() / Self::BUCKET_WORDS) as u64) as usize;
        Bucket(&self.words[at * Self::BUCKET_WORDS..][..Self::BUCKET_WORDS], PhantomData)
    }
}

impl<'a, Value: Pod> Bucket<'a, Value> {
    /// `None` if a writer came in between.
    fn read<R>(&self, look: impl FnOnce() -> R) -> Option<(u64, R)> {
        let sequence = self.0[0].load(Acquire);
        let seen = sequence.is_multiple_of(2).then(look)?;
        fence(Acquire);
        (self.0[0].load(Relaxed) == sequence).then_some((sequence, seen))
    }

    fn write(&self, way: usize, key: u64, Label { owner, worth, sources }: Label, value: &Value) {
        let label = [owner, worth].into_iter().chain(sources.0);
        let value = bytemuck::bytes_of(value).as_chunks().0.iter().map(|&bytes| u64::from_ne_bytes(bytes));
        self.entry(way).iter().zip(label.chain(value)).for_each(|(word, new)| word.store(new, Relaxed));
        self.key(way).store(key.max(1), Relaxed);
    }

    /// The place for a new entry. It is taken from whoever holds the most, so that a busy role cannot crowd out a quiet one.
    fn victim(&self, owner: u64) -> usize {
        let labels: [Label; WAYS] = std::array::from_fn(|way| self.label(way));
        let held = |by: u64| labels.iter().filter(|label| label.owner == by).count() + usize::from(by == owner);
        let claim = |&way: &usize| {
            let Label { owner: holder, worth, .. } = labels[way];
            (self.key(way).load(Relaxed) != FREE, WAYS + 1 - held(holder), holder != owner, worth)
        };
        (0..WAYS).min_by_key(claim).unwrap_or(0)
    }

    fn way_of(&self, key: u64) -> Option<usize> {
        (0..WAYS).find(|&way| self.key(way).load(Relaxed) == key.max(1))
    }

    fn label(&self, way: usize) -> Label {
        let [owner, worth, sources @ ..]: [u64; LABEL_WORDS] =
            std::array::from_fn(|at| self.entry(way)[at].load(Relaxed));
        Label { owner, worth, sources: Sources(sources) }
    }

    fn value(&self, way: usize) -> Value {
        let mut value = Value::zeroed();
        let chunks = bytemuck::bytes_of_mut(&mut value).as_chunks_mut().0.iter_mut();
        chunks.zip(&self.entry(way)[LABEL_WORDS..]).for_each(|(bytes, word)| *bytes = word.load(Relaxed).to_ne_bytes());
        value
    }

    fn key(&self, way: usize) -> &AtomicU64 {
        &self.0[1 + way]
    }

    fn entry(&self, way: usize) -> &'a [AtomicU64] {
        &self.0[1 + WAYS + way * Slots::<Value>::ENTRY_WORDS..][..Slots::<Value>::ENTRY_WORDS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Table<'a> = Slots<'a, [u64; 4]>;

    fn words(entries: usize) -> Vec<AtomicU64> {
        (0..Table::words_for(entries)).map(|_| AtomicU64::new(0)).collect()
    }

    fn put(table: &Table, key: u64, owner: u64, worth: u64) {
        table.update(key, |_| Some(([key; 4], Label { owner, worth, sources: Sources::of(key as u32) })));
    }

    #[test]
    fn the_entry_of_least_worth_makes_room() {
        let words = words(WAYS);
        let table = Table::new(&words);
        (1..=8).for_each(|key| put(&table, key, 1, key));
        table.raise_worth(1, 100);
        put(&table, 9, 1, 9);
        assert_eq!([1, 2, 9].map(|key| table.get(key)), [Some([1; 4]), None, Some([9; 4])]);
        assert_eq!(table.remove(|label| label.sources.may_include(Sources::of(9))), 1);
        assert_eq!((table.get(9), table.entries(|_| true).len()), (None, 7));
    }

    #[test]
    fn a_flood_from_one_owner_leaves_another_its_share() {
        let words = words(WAYS);
        let table = Table::new(&words);
        (1..=8).for_each(|key| put(&table, key, 1, key));
        (100..1000).for_each(|key| put(&table, key, 2, key));
        assert_eq!(table.count(|label| label.owner == 1), 4);
    }

    #[test]
    fn readers_never_see_half_of_a_write() {
        let words = words(WAYS);
        let label = Label { owner: 1, worth: 1, sources: Sources::default() };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let table = Table::new(&words);
                    for key in (1..12).cycle().take(100_000) {
                        table.update(key, |old| Some(([old.map_or(key, |old| old[0] + 16); 4], label)));
                        let seen = table.get(key).unwrap_or([key; 4]);
                        assert!(seen == [seen[0]; 4] && seen[0] % 16 == key, "{key}: {seen:?}");
                    }
                });
            }
        });
        assert_eq!(Table::new(&words).count(|_| true), WAYS);
    }
}
