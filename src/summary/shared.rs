//! Keeps one decoded copy of each part, and of what is derived from parts, for all connections.
//!
//! Where that cannot be, as without preloading, the connection's own cache has the copy.

use super::cache::{Key, cached};
use crate::pg::server::{process, shared_cache};
use rowcast_core::shared::InPlace;
use rustc_hash::FxHashMap;
use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Whether other connections could use a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    Private,
    Shared,
}

thread_local! {
    /// What this call of the planner has found in shared memory. It asks for one column many times.
    static VIEWS: RefCell<FxHashMap<Key, Rc<dyn Any>>> = RefCell::default();
}

/// Every statement asks, so this is kept where it takes one load.
static HAS_VIEWS: AtomicBool = AtomicBool::new(false);

/// The value under `key`, made by `make` if no cache has it. It must not be kept beyond the statement.
pub fn shared<T: InPlace>(key: Key, sharing: Sharing, make: impl FnOnce() -> Option<T>) -> Option<Rc<T>> {
    let seen = VIEWS.with_borrow(|views| Rc::clone(views.get(&key)?).downcast().ok());
    if let Some(known) = seen.or_else(|| cached(key.clone(), || None)) {
        return Some(known);
    }
    let hash = |half: u8| {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((half, process::database(), TypeId::of::<T>(), &key))
    };
    let hashes = (sharing == Sharing::Shared).then(|| [0, 1].map(hash));
    let mut image = match hashes.and_then(shared_cache::find) {
        Some(image) => image,
        None => {
            let value = make()?;
            let Some(image) = hashes.and_then(|hashes| shared_cache::insert(hashes, &value.image())) else {
                let bytes = 8 * value.image().length();
                return cached(key, || Some((value, bytes)));
            };
            image
        }
    };
    let view = Rc::new(T::view(&mut image)?);
    HAS_VIEWS.store(true, Ordering::Relaxed);
    VIEWS.with_borrow_mut(|views| views.insert(key, Rc::clone(&view) as Rc<dyn Any>));
    Some(view)
}

/// Call when planning has ended. An idle connection must pin nothing, or no room could be made for other summaries.
#[inline]
pub fn release_shared() {
    if HAS_VIEWS.load(Ordering::Relaxed) {
        HAS_VIEWS.store(false, Ordering::Relaxed);
        VIEWS.with_borrow_mut(FxHashMap::clear);
    }
}
