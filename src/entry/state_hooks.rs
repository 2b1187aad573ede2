//! The callbacks by which a connection's own state follows transactions and changes of the catalogs.

use super::{executor_hooks, frames};
use crate::pg::access::{Storage, index_methods};
use crate::pg::server::guard::entry;
use crate::pg::server::{process, shield};
use crate::pg::writing;
use crate::{feedback, summary};
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::{c_int, c_void};

/// Call once, when the library is loaded.
pub fn install() {
    // SAFETY: the callbacks last as long as the process. Postgres calls each from a frame of its own.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        pg_sys::CacheRegisterSyscacheCallback(
            pg_sys::SysCacheIdentifier::AMOID as _,
            Some(access_method_changed),
            Datum::null(),
        );
        pg_sys::CacheRegisterSyscacheCallback(
            pg_sys::SysCacheIdentifier::NAMESPACEOID as _,
            Some(schema_changed),
            Datum::null(),
        );
        pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
    }
}

unsafe extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    let relation = (relation != Oid::INVALID).then_some(relation);
    unsafe {
        entry(|| {
            let affects_all = Storage::note_change(relation);
            summary::note_change(relation.filter(|_| !affects_all));
        });
    }
}

extern "C-unwind" fn access_method_changed(_: Datum, _: c_int, _: u32) {
    index_methods::forget();
}

extern "C-unwind" fn schema_changed(_: Datum, _: c_int, _: u32) {
    feedback::choices::forget();
}

unsafe extern "C-unwind" fn transaction_event(event: pg_sys::XactEvent::Type, _: *mut c_void) {
    use pg_sys::XactEvent::*;
    shield::note_committing(matches!(event, XACT_EVENT_PRE_COMMIT | XACT_EVENT_PRE_PREPARE));
    match event {
        XACT_EVENT_ABORT | XACT_EVENT_PARALLEL_ABORT => unsafe {
            entry(|| {
                aborted(0);
                writing::expire_plans();
                summary::requests::withdraw();
            });
        },
        XACT_EVENT_COMMIT | XACT_EVENT_PREPARE => unsafe {
            entry(|| {
                summary::temporary::commit(0);
                summary::release_shared();
                feedback::writes::settle();
                writing::expire_plans();
                if event == XACT_EVENT_COMMIT { summary::requests::send() } else { summary::requests::withdraw() }
            });
        },
        _ => {}
    }
}

unsafe extern "C-unwind" fn subtransaction_event(event: pg_sys::SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
    use pg_sys::SubXactEvent::{SUBXACT_EVENT_ABORT_SUB, SUBXACT_EVENT_COMMIT_SUB};
    match event {
        SUBXACT_EVENT_ABORT_SUB => unsafe { entry(|| aborted(process::transaction_depth())) },
        SUBXACT_EVENT_COMMIT_SUB => unsafe { entry(|| summary::temporary::commit(process::transaction_depth())) },
        _ => {}
    }
}

/// `depth` is that of the subtransaction, or 0 for the whole transaction.
fn aborted(depth: i32) {
    frames::abandon(depth);
    executor_hooks::abandon(depth);
    feedback::writes::settle();
    #[cfg(feature = "since-pg18")]
    super::explain_option::abandon(depth);
    summary::temporary::roll_back(depth);
}
