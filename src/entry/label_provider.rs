//! The security label provider, by which tables and columns are excluded from samples.
//!
//! `SECURITY LABEL` without `FOR` works only while a connection has exactly one provider. So rowcast's is not
//! registered until a statement needs it, and those meant for another extension's go on working.

use crate::error::Error;
use crate::pg::access::catalog::{self, EXCLUDE_LABEL, LABEL_PROVIDER};
use crate::pg::server::guard::entry;
use crate::pg::server::message;
use crate::pg::server::shield::{self, Failure};
use crate::summary;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::cell::Cell;
use std::ffi::{CStr, c_char};

thread_local!(static IS_REGISTERED: Cell<bool> = const { Cell::new(false) });

/// Call before the statement runs.
///
/// # Safety
/// The statement comes from the parser.
pub(super) unsafe fn prepare_for(statement: &pg_sys::SecLabelStmt) {
    // SAFETY: the provider and the label are null or C strings, and the callback lasts as long as the process.
    unsafe {
        let is_meant = || match statement.provider.is_null() {
            true => is_valid(statement.label) && !has_sole_provider(),
            false => CStr::from_ptr(statement.provider) == LABEL_PROVIDER,
        };
        if !IS_REGISTERED.get() && is_meant() {
            pg_sys::register_label_provider(LABEL_PROVIDER.as_ptr(), Some(relabel));
            IS_REGISTERED.set(true);
        }
    }
}

/// The list of providers is private. Postgres picks one before it looks at the object, so a statement on a kind of
/// object that takes no label gets as far as that complaint only if there is exactly one.
fn has_sole_provider() -> bool {
    let mut probe = pg_sys::SecLabelStmt {
        type_: pg_sys::NodeTag::T_SecLabelStmt,
        objtype: pg_sys::ObjectType::OBJECT_CAST,
        ..Default::default()
    };
    // SAFETY: it raises an error before it reads any other field.
    let outcome = shield::attempt(|| unsafe { pg_sys::ExecSecLabelStmt(&mut probe) });
    !matches!(outcome, Err(Failure::Error { code: PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, .. }))
}

unsafe fn is_valid(label: *const c_char) -> bool {
    label.is_null() || unsafe { CStr::from_ptr(label) } == EXCLUDE_LABEL
}

unsafe extern "C-unwind" fn relabel(object: *const pg_sys::ObjectAddress, label: *const c_char) {
    // SAFETY: the address is valid, and the label null or a C string.
    unsafe {
        entry(|| {
            let table = (*object).objectId;
            if !is_valid(label) || (*object).classId != pg_sys::RelationRelationId || !catalog::is_table(table) {
                message::raise(Error::BadLabel);
            }
            match label.is_null() {
                _ if pg_sys::IsBinaryUpgrade => {}
                true => summary::follow_readmission(table),
                false => summary::follow_exclusion(table),
            }
        });
    }
}
