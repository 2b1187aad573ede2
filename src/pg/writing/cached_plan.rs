//! Keeps the plan cache from reusing a plan, and marks plans for the executor's hooks.

use crate::pg::list::items;
use crate::pg::planning::StatementHash;
use crate::pg::server::plan_marks::Mark;
use crate::pg::unguarded;
use pgrx::pg_sys::SysCacheIdentifier::PROCOID;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CachedPlanSource, PlanInvalItem, PlannedStmt};
use std::ffi::c_char;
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
    if !is_generic_plan_forced() {
        unsafe { depend_on(plan, &[(PROCOID as _, EXPIRY_HASH)]) };
        HAS_EXPIRING_PLANS.store(true, Ordering::Relaxed);
    }
}

/// Call when a transaction ends, and when a setting is changed.
#[inline]
pub fn expire_plans() {
    if HAS_EXPIRING_PLANS.swap(false, Ordering::Relaxed) {
        // SAFETY: the callbacks only mark what is cached as invalid, which they may be asked to do at any time.
        unsafe { pg_sys::CallSyscacheCallbacks(PROCOID as _, EXPIRY_HASH) };
    }
}

/// Marks a plan for the executor's hooks. If it `may_be_cached`, [`expire_statement`] can have it made again, in the same way.
///
/// # Safety
/// As for [`make_expiring`].
#[inline]
pub unsafe fn mark_statement(plan: *mut PlannedStmt, statement: u32, provenance: u32, may_be_cached: bool) {
    let all = [(Mark::Statement as i32, statement), (Mark::Provenance as i32, provenance), (PROCOID as _, statement)];
    unsafe { depend_on(plan, &all[..2 + usize::from(may_be_cached)]) };
}

/// Has the plan cache weigh a generic plan anew for each prepared form of the statement, against custom plans of this mean cost.
/// Without one, it makes some custom plans first.
#[inline(never)]
pub fn reset_plan_choice(statement: u32, custom_cost: Option<f32>) {
    for_each_saved_statement(|source| {
        // SAFETY: a saved statement has a list of queries or none, and a generic plan or none.
        let (is_it, has_plan) = unsafe {
            let is_it = items(source.query_list).any(|query| StatementHash::of(query).number() == statement);
            (is_it, source.gplan.as_ref().is_some_and(|plan| plan.is_valid))
        };
        if is_it {
            source.num_custom_plans = if custom_cost.is_some() { source.num_custom_plans } else { 0 };
            source.total_custom_cost = source.num_custom_plans as f64 * f64::from(custom_cost.unwrap_or(0.0));
            // The cache finds this cost only when it makes a plan, and would use one that it has refused if it had no cost.
            if !has_plan {
                source.generic_cost = -1.0;
            }
        }
    });
}

/// Whether the planner was given this `text` by the plan cache, for a statement that it keeps.
#[inline(never)]
pub fn is_saved_statement(text: *const c_char) -> bool {
    let mut is_saved = false;
    for_each_saved_statement(|source| is_saved |= source.query_string == text);
    is_saved
}

/// `visit` must not read a catalog, so that no invalidation can come in between.
fn for_each_saved_statement(mut visit: impl FnMut(&mut CachedPlanSource)) {
    // SAFETY: the list is private to the cache, so an empty statement is put at its end, whose successor is the list's head.
    unsafe {
        let last = pg_sys::CreateCachedPlan(std::ptr::null_mut(), c"".as_ptr(), pg_sys::CommandTag::CMDTAG_UNKNOWN);
        (*last).is_complete = true;
        pg_sys::SaveCachedPlan(last);
        let mut link = (*(*last).node.next).next;
        while link != &raw mut (*last).node {
            visit(&mut *link.byte_sub(std::mem::offset_of!(CachedPlanSource, node)).cast());
            link = (*link).next;
        }
        pg_sys::DropCachedPlan(last);
    }
}

pub fn is_generic_plan_forced() -> bool {
    has_mode(pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_GENERIC_PLAN)
}

/// It reaches this connection's plans alone. Each other connection finds out for itself.
pub fn expire_statement(statement: u32) {
    // SAFETY: as in `expire_plans`.
    unsafe { pg_sys::CallSyscacheCallbacks(PROCOID as _, statement) };
}

/// # Safety
/// As for [`make_expiring`].
pub unsafe fn set_mark(plan: *mut PlannedStmt, mark: Mark, number: u32) {
    unsafe { depend_on(plan, &[(mark as i32, number)]) };
}

/// Has the plan made again for any other role.
///
/// # Safety
/// As for [`make_expiring`].
pub unsafe fn tie_to_role(plan: *mut PlannedStmt) {
    unsafe { (*plan).dependsOnRole = true };
}

#[inline(never)]
unsafe fn depend_on(plan: *mut PlannedStmt, dependencies: &[(i32, u32)]) {
    // SAFETY: one guard serves all calls, and nothing in it needs dropping.
    unsafe {
        pg_guard_ffi_boundary(|| {
            for &(cache, hash) in dependencies {
                let item = unguarded::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
                item.write(PlanInvalItem { type_: pg_sys::NodeTag::T_PlanInvalItem, cacheId: cache, hashValue: hash });
                (*plan).invalItems = unguarded::lappend((*plan).invalItems, item.cast());
            }
        });
    }
}

fn has_mode(mode: pg_sys::PlanCacheMode::Type) -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::plan_cache_mode == mode as i32 }
}
