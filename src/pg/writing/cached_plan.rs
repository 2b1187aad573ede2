//! Keeps the plan cache from reusing a plan. `plan_cache_mode` overrules both ways.

use crate::pg::list::make_node;
use pgrx::pg_sys::{self, PlannedStmt, SysCacheIdentifier::PROCOID};
use std::sync::atomic::{AtomicBool, Ordering};

/// Postgres keeps a generic plan if it costs less than the plans for given values did on average. This is more than any of
/// those. JIT has been decided on by now, so the cost has no other effect.
const PROHIBITIVE_COST: f64 = 1e10;
/// Any number but 0 will do. The plans that call a function with the same hash are just made again too.
const EXPIRY_HASH: u32 = u32::from_be_bytes(*b"rowc");

static HAS_EXPIRING_PLANS: AtomicBool = AtomicBool::new(false);

/// # Safety
/// The planner has just returned `plan`.
pub unsafe fn prefer_custom_plans(plan: *mut PlannedStmt) {
    if let Some(top) =
        unsafe { (*plan).planTree.as_mut() }.filter(|_| has_mode(pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO))
    {
        top.total_cost += PROHIBITIVE_COST;
    }
}

/// A statement without parameters has no custom plans. So its plan is made to depend on a function that does not exist, and
/// [`expire_plans`] tells this connection's cache that this has changed.
///
/// # Safety
/// The planner has just returned `plan`, in the current memory context.
pub unsafe fn make_expiring(plan: *mut PlannedStmt) {
    if !has_mode(pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN) {
        let item = make_node::<pg_sys::PlanInvalItem>(pg_sys::NodeTag::T_PlanInvalItem);
        unsafe {
            ((*item).cacheId, (*item).hashValue) = (PROCOID as i32, EXPIRY_HASH);
            (*plan).invalItems = pg_sys::lappend((*plan).invalItems, item.cast());
        }
        HAS_EXPIRING_PLANS.store(true, Ordering::Relaxed);
    }
}

/// Call when a transaction ends, and when a setting is changed.
#[inline]
pub fn expire_plans() {
    if HAS_EXPIRING_PLANS.swap(false, Ordering::Relaxed) {
        // SAFETY: the callbacks only mark what is cached as invalid, which they may be asked to do at any time.
        unsafe { pg_sys::CallSyscacheCallbacks(PROCOID as i32, EXPIRY_HASH) };
    }
}

fn has_mode(mode: pg_sys::PlanCacheMode::Type) -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::plan_cache_mode == mode as i32 }
}
