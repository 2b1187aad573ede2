//! The histories of all statements, by owner. They lie in shared memory, or else in one connection's own.

use super::{State, StatementHistory};
use crate::feedback::memory::{Owner, worth_at};
use crate::feedback::slots::{Label, Slots};
use std::sync::atomic::AtomicU64;

pub struct Histories<'a>(pub(in crate::feedback) Slots<'a, StatementHistory>);

impl<'a> Histories<'a> {
    pub const fn words_for(statements: usize) -> usize {
        Slots::<StatementHistory>::words_for(statements)
    }

    /// Words that are all 0 hold no history.
    #[inline]
    pub fn new(words: &'a [AtomicU64]) -> Self {
        Self(Slots::new(words))
    }

    #[inline]
    pub fn get(&self, owner: Owner, statement: u32) -> StatementHistory {
        self.0.get(owner.key(statement.into())).unwrap_or_default()
    }

    /// Applies `change`, and returns the result. Nothing is written if it has changed nothing.
    #[inline]
    pub fn update(
        &self,
        (owner, statement): (Owner, u32),
        minute: impl Fn() -> u64,
        change: impl Fn(&mut StatementHistory),
    ) -> StatementHistory {
        let mut latest = StatementHistory::default();
        self.0.update(owner.key(statement.into()), |known| {
            latest = known.unwrap_or_default();
            change(&mut latest);
            (latest != known.unwrap_or_default()).then(|| {
                // A statement that has had a verdict outlasts those that have merely run twice, and they those that ran once.
                let has_verdict = latest.state() != State::Active || latest.contests > 0;
                let worth = worth_at(worth_at(minute(), known.is_some() || has_verdict), has_verdict);
                (latest, Label { owner: owner.word(), worth, sources: Default::default() })
            })
        });
        latest
    }
}
