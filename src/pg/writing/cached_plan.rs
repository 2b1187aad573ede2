//! Keeps the plan cache from reusing a plan, and marks plans for the executor's hooks.

use crate::pg::server::plan_marks::Mark;
use crate::pg::unguarded;
use pgrx::pg_sys::SysCacheIdentifier::PROCOID;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, PlanInvalItem, PlannedStmt};
use std::sync::atomic::{AtomicBool, Ordering};

/// Postgres keeps a generic plan if it costs less than the plans for given values did on average. This is more than any of
/// those. JIT has been decided on by now, so the cost has no other effect.
const PROHIBITIVE_COST: f64 = 1e10;
/// Any number but 0 will do. The plans that call a function with the same hash are just made again too.
const EXPIRY_HASH: u32 = u32::from_be_bytes(*b"rowc");

static HAS_EXPIRING_PLANS: AtomicBool = AtomicBool::new(false);

/// `plan_cache_mode` overrules this, and [`make_expiring`] too.
///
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
        unsafe { depend_on(plan, PROCOID as i32, EXPIRY_HASH) };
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

/// Lets [`expire_statement`] have the plan made again, in the same way.
///
/// # Safety
/// As for [`make_expiring`].
pub unsafe fn make_revocable(plan: *mut PlannedStmt, statement: u32) {
    unsafe { depend_on(plan, PROCOID as i32, statement) };
}

/// It reaches this connection's plans alone. Each other connection finds out for itself.
pub fn expire_statement(statement: u32) {
    // SAFETY: as in `expire_plans`.
    unsafe { pg_sys::CallSyscacheCallbacks(PROCOID as i32, statement) };
}

/// # Safety
/// As for [`make_expiring`].
pub unsafe fn set_mark(plan: *mut PlannedStmt, mark: Mark, number: u32) {
    unsafe { depend_on(plan, mark as i32, number) };
}

/// Has the plan made again for any other role.
///
/// # Safety
/// As for [`make_expiring`].
pub unsafe fn tie_to_role(plan: *mut PlannedStmt) {
    unsafe { (*plan).dependsOnRole = true };
}

#[inline(never)]
unsafe fn depend_on(plan: *mut PlannedStmt, cache: i32, hash: u32) {
    // SAFETY: one guard serves both calls, and nothing in it needs dropping.
    unsafe {
        pg_guard_ffi_boundary(|| {
            let item = unguarded::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
            item.write(PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: hash });
            (*plan).invalItems = unguarded::lappend((*plan).invalItems, item.cast());
        });
    }
}

fn has_mode(mode: pg_sys::PlanCacheMode::Type) -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::plan_cache_mode == mode as i32 }
}
