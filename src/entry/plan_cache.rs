//! Makes this connection's plan cache follow a statement's state.
//!
//! The cache chooses between a generic plan and custom ones by the costs that it has seen, and keeps those even when a plan is
//! made again. So once the other planner takes over, it must be given that planner's costs.

use crate::feedback::observations::Outcome;
use crate::pg::writing;
use lru::LruCache;
use rowcast_core::feedback::history::{Planner, StatementHistory};
use rustc_hash::FxBuildHasher;
use std::cell::RefCell;

/// A statement that is forgotten keeps the cache's choice until it is prepared again.
const MAX_STATEMENTS: usize = 4096;

thread_local! {
    /// The planner whose costs the cache has, for each statement where that matters.
    static COSTS_FROM: RefCell<LruCache<u32, Planner, FxBuildHasher>> =
        RefCell::new(LruCache::unbounded_with_hasher(FxBuildHasher));
}

/// Call when `planner` has made the generic plan of a statement for which the cache's choice depends on the planner.
pub fn note_generic_plan(statement: u32, history: &StatementHistory, planner: Planner) {
    writing::reset_plan_choice(statement, history.custom_cost(planner));
    COSTS_FROM.with_borrow_mut(|known| {
        known.put(statement, planner);
        if known.len() > MAX_STATEMENTS {
            known.pop_lru();
        }
    });
}

/// Call after a run. It calls nothing that can fail, so an abort may too.
#[inline]
pub fn expire_if_outdated(outcome: &Outcome) {
    if outcome.is_outdated {
        writing::expire_statement(outcome.statement);
    }
}

/// Call after a run that has not failed.
#[inline]
pub fn follow(outcome: &Outcome) {
    expire_if_outdated(outcome);
    let Some(history) = outcome.history.as_ref().filter(|history| history.cache_differs()) else { return };
    let (statement, planner) = (outcome.statement, history.planner());
    if COSTS_FROM
        .with_borrow_mut(|known| known.get(&statement) == Some(&planner.other()) && known.pop(&statement).is_some())
    {
        writing::expire_statement(statement);
        writing::reset_plan_choice(statement, history.custom_cost(planner));
    }
}
