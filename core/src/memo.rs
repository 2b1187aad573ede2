//! A cache of what has been worked out in one call of the planner.

use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::hash::Hash;

pub struct Memo<Key, Value>(RefCell<Entries<Key, Value>>);

struct Entries<Key, Value> {
    /// In a short statement most memos get no other, and setting up a hash table would be a good part of its cost.
    first: Option<(Key, Value)>,
    others: FxHashMap<Key, Value>,
}

impl<Key: Eq + Hash, Value: Clone> Memo<Key, Value> {
    pub fn get(&self, key: &Key) -> Option<Value> {
        let Entries { first, others } = &*self.0.borrow();
        let (first_key, value) = first.as_ref()?;
        if first_key == key { Some(value.clone()) } else { others.get(key).cloned() }
    }

    pub fn set(&self, key: Key, value: Value) {
        match &mut *self.0.borrow_mut() {
            Entries { first: Some(first), others } if first.0 != key => _ = others.insert(key, value),
            Entries { first, .. } => *first = Some((key, value)),
        }
    }

    /// `make` may use the memo too.
    pub fn get_or_make(&self, key: Key, make: impl FnOnce() -> Value) -> Value {
        self.get(&key).unwrap_or_else(|| {
            let value = make();
            self.set(key, value.clone());
            value
        })
    }

    pub fn count(&self) -> usize {
        let Entries { first, others } = &*self.0.borrow();
        first.iter().len() + others.len()
    }

    pub fn values(&self) -> Vec<Value> {
        let Entries { first, others } = &*self.0.borrow();
        first.iter().map(|(_, value)| value).chain(others.values()).cloned().collect()
    }
}

impl<Key, Value> Default for Memo<Key, Value> {
    fn default() -> Self {
        Self(RefCell::new(Entries { first: None, others: FxHashMap::default() }))
    }
}
