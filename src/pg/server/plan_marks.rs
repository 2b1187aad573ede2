//! Numbers that travel with a plan, also through the plan cache, which copies it.
//!
//! A plan has no field for extensions. So each number is one more item in its list of dependencies, on a catalog cache that does
//! not exist. Postgres passes over those, and gives none to parallel workers.

use super::plan_tree::Plan;
use crate::pg::list::items;
use pgrx::pg_sys;

#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Mark {
    /// The mark holds the number of its `StatementHash`.
    Statement = -i32::from_be_bytes(*b"rc_s"),
    /// The mark says how the plan was made, for the statement's history.
    Provenance = -i32::from_be_bytes(*b"rc_p"),
    /// If the statement is split, the mark holds the number of the history of its values.
    Class = -i32::from_be_bytes(*b"rc_c"),
    /// The mark holds the statement's mode, unless its history decides.
    Mode = -i32::from_be_bytes(*b"rc_m"),
    /// Names this connection's list of the nodes to count.
    Watch = -i32::from_be_bytes(*b"rc_w"),
    /// Names the reasoning that `EXPLAIN` is to print.
    #[cfg(feature = "since-pg18")]
    Reasoning = -i32::from_be_bytes(*b"rc_r"),
}

impl Plan {
    #[inline]
    pub fn mark(&self, mark: Mark) -> Option<u32> {
        // SAFETY: a list of these items.
        unsafe {
            let mut all = items::<pg_sys::PlanInvalItem>((*self.0).invalItems);
            all.find(|&item| (*item).cacheId == mark as i32).map(|item| (*item).hashValue)
        }
    }
}
