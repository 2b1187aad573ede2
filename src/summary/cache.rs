//! This backend's own cache of what it has read or derived and does not share, within `rowcast.cache_size`.

use crate::pg::{ColumnNumber, Oid};
use crate::settings;
use lru::LruCache;
use rowcast_core::summary::PartNumber;
use rustc_hash::FxBuildHasher;
use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

/// What is keyed by a build never goes out of date. It just stops being asked for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    Table(Oid),
    DynamicSample(Oid),
    NewRows(Oid),
    Residency {
        relation: Oid,
        stretch: [u32; 2],
        period: i64,
    },
    FailedDeltaSample {
        build: u64,
    },
    Distinct {
        build: u64,
        column: ColumnNumber,
        may_dive: bool,
    },
    /// A column's values are checked against its type, which is 0 for other parts.
    Part {
        build: u64,
        part: PartNumber,
        type_oid: u32,
    },
    UnreadablePart {
        build: u64,
        part: PartNumber,
    },
    LowerCase {
        build: u64,
        restriction: u64,
        part: PartNumber,
        collation: Oid,
    },
    SortedKeys {
        build: u64,
        columns: Vec<ColumnNumber>,
    },
    JoinMap {
        builds: [u64; 2],
        restrictions: [u64; 2],
        parent_set: usize,
        key: Vec<(ColumnNumber, ColumnNumber)>,
    },
}

/// The map's own memory for each entry.
const ENTRY_BYTES: usize = 192;
/// Past this many unread changes, all tables count as changed.
const MAX_PENDING_CHANGES: usize = 256;

/// This is room for both sides of the longest key.
const MAX_TRANSIENT_ENTRIES: usize = 64;

struct Entry {
    value: Rc<dyn Any>,
    bytes: usize,
    /// How many were inserted up to this one.
    number: u64,
}

struct Cache {
    entries: LruCache<Key, Entry, FxBuildHasher>,
    inserted: u64,
    bytes: usize,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::new(Cache { entries: LruCache::unbounded_with_hasher(FxBuildHasher), inserted: 0, bytes: 0 });
    /// News can arrive during any catalog access, so it is only noted then. `None` is all tables.
    static CHANGED: RefCell<Option<Vec<Oid>>> = const { RefCell::new(Some(Vec::new())) };
}

/// The value under `key`, made with its size by `make` if it is not there. `None` from `make` is not kept.
pub fn cached<T: 'static>(key: Key, make: impl FnOnce() -> Option<(T, usize)>) -> Option<Rc<T>> {
    let found = CACHE.with_borrow_mut(|cache| {
        cache.catch_up();
        cache.entries.get(&key).and_then(|entry| Rc::clone(&entry.value).downcast().ok())
    });
    found.or_else(|| {
        let (value, bytes) = make()?;
        let value = Rc::new(value);
        CACHE.with_borrow_mut(|cache| cache.insert(key, Rc::clone(&value) as Rc<dyn Any>, bytes + ENTRY_BYTES));
        Some(value)
    })
}

/// Runs `work`, and makes what it read the first to go. For inputs that are needed only to derive something smaller.
pub fn without_keeping<R>(work: impl FnOnce() -> R) -> R {
    let before = CACHE.with_borrow(|cache| cache.inserted);
    let result = work();
    CACHE.with_borrow_mut(|cache| {
        let is_new = |entry: &(&Key, &Entry)| entry.1.number > before;
        let new: Vec<Key> =
            cache.entries.iter().take(MAX_TRANSIENT_ENTRIES).filter(is_new).map(|entry| entry.0.clone()).collect();
        new.iter().for_each(|key| _ = cache.entries.demote(key));
    });
    result
}

pub(super) fn evict(key: &Key) {
    CACHE.with_borrow_mut(|cache| cache.remove(key));
}

/// Frees at once what was read or derived from a summary that is gone.
pub(super) fn evict_build(gone: u64) {
    let is_of_build = |key: &&Key| match key {
        Key::FailedDeltaSample { build }
        | Key::Distinct { build, .. }
        | Key::Part { build, .. }
        | Key::UnreadablePart { build, .. }
        | Key::LowerCase { build, .. }
        | Key::SortedKeys { build, .. } => *build == gone,
        Key::JoinMap { builds, .. } => builds.contains(&gone),
        Key::Table(_) | Key::DynamicSample(_) | Key::NewRows(_) | Key::Residency { .. } => false,
    };
    CACHE.with_borrow_mut(|cache| {
        let keys: Vec<Key> = cache.entries.iter().map(|(key, _)| key).filter(is_of_build).cloned().collect();
        keys.iter().for_each(|key| cache.remove(key));
    });
}

pub fn cached_bytes() -> usize {
    CACHE.with_borrow_mut(|cache| {
        cache.catch_up();
        cache.bytes
    })
}

/// Call when a table changes, with `None` if all may have.
pub fn note_change(table: Option<Oid>) {
    super::exclusions::forget();
    CHANGED.with_borrow_mut(|changed| match (&mut *changed, table) {
        (Some(tables), Some(table)) if tables.len() < MAX_PENDING_CHANGES => tables.push(table),
        _ => *changed = None,
    });
}

impl Cache {
    fn catch_up(&mut self) {
        let outdated: Vec<Key> = match CHANGED.replace(Some(Vec::new())) {
            Some(tables) => tables
                .into_iter()
                .flat_map(|table| [Key::Table(table), Key::DynamicSample(table), Key::NewRows(table)])
                .collect(),
            None => self
                .entries
                .iter()
                .map(|entry| entry.0)
                .filter(|key| matches!(key, Key::Table(_) | Key::DynamicSample(_) | Key::NewRows(_)))
                .cloned()
                .collect(),
        };
        outdated.iter().for_each(|key| self.remove(key));
        self.shrink();
    }

    fn insert(&mut self, key: Key, value: Rc<dyn Any>, bytes: usize) {
        self.remove(&key);
        if bytes <= settings::cache_bytes() {
            self.inserted += 1;
            self.entries.put(key, Entry { value, bytes, number: self.inserted });
            self.bytes += bytes;
            self.shrink();
        }
    }

    fn remove(&mut self, key: &Key) {
        self.bytes -= self.entries.pop(key).map_or(0, |entry| entry.bytes);
    }

    fn shrink(&mut self) {
        while self.bytes > settings::cache_bytes()
            && let Some((_, Entry { bytes, .. })) = self.entries.pop_lru()
        {
            self.bytes -= bytes;
        }
    }
}
