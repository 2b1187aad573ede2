//! Remembers answers about built-in types and operators, which never change.

use crate::pg::Oid;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::thread::LocalKey;

pub(super) type Answers<T> = RefCell<FxHashMap<[Oid; 2], T>>;

pub(super) fn is_built_in(oid: Oid) -> bool {
    oid.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// `is_lasting` says whether an answer about built-in objects rests on built-in ones alone.
pub(super) fn remembered<T: Copy>(
    answers: &'static LocalKey<Answers<T>>,
    about: [Oid; 2],
    look_up: impl FnOnce() -> T,
    is_lasting: impl FnOnce(&T) -> bool,
) -> T {
    answers.with_borrow(|known| known.get(&about).copied()).unwrap_or_else(|| {
        let answer = look_up();
        if about.into_iter().all(is_built_in) && is_lasting(&answer) {
            answers.with_borrow_mut(|known| known.insert(about, answer));
        }
        answer
    })
}
