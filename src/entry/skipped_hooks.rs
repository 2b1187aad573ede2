//! Lets the hooks of a short level return before they look for its run. They are called for every index path and every step of
//! the join search, and each call would have to be read back into the processor's caches.

use crate::apply::SkippedHooks;
use crate::pg::planning::Query;
use std::cell::Cell;

struct OfProcess(Cell<Option<(Query, SkippedHooks)>>);

// SAFETY: a server process has one thread. A thread-local would take a call into the dynamic loader for each look.
unsafe impl Sync for OfProcess {}

static LATEST: OfProcess = OfProcess(Cell::new(None));

/// Only one level is remembered. The hooks of any other take the long way, and find the same.
pub fn remember(level: Query, skipped_hooks: SkippedHooks) {
    LATEST.0.set(Some((level, skipped_hooks)));
}

/// Call when a call of the planner begins or ends, since its levels' addresses may be used again.
pub fn forget() {
    LATEST.0.set(None);
}

#[inline]
pub fn of(level: Query) -> SkippedHooks {
    LATEST
        .0
        .get()
        .filter(|(known, _)| *known == level)
        .map_or(SkippedHooks::NOTHING, |(_, skipped_hooks)| skipped_hooks)
}
