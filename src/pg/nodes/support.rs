//! How far the functions that compare, hash and print a type's values can be trusted.
//!
//! Built-in code calls them too: `=` on arrays calls the elements' equality, which may be written in PL/pgSQL.

use super::built_in::{Answers, is_built_in, remembered};
use super::function::{Function, Origin};
use super::value::{base_type, inner_type};
use crate::pg::Oid;
use pgrx::pg_sys;

/// The kinds of support, the most trusted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Support {
    /// Postgres's own, which accept all values of their type.
    Infallible,
    /// Another extension's C code, which may raise an error.
    NeedsShield,
    /// They never run.
    Refused,
}

impl Support {
    /// A missing function, which nothing can call, counts as infallible.
    pub fn of_function(function: Oid) -> Self {
        if is_built_in(function) {
            return Self::Infallible;
        }
        match Function::of(function).map(|function| function.origin) {
            Some(Origin::BuiltIn(_) | Origin::CheapContrib) => Self::Infallible,
            Some(Origin::Alias(_) | Origin::OtherCompiled) => Self::NeedsShield,
            Some(Origin::Untrusted) | None => Self::Refused,
        }
    }

    /// The support of the type's default operator classes, and those of the types inside it.
    pub fn of_type(type_oid: Oid) -> Self {
        thread_local!(static TYPES: Answers<Finding> = Answers::default());
        remembered(&TYPES, [type_oid; 2], || look_up(base_type(type_oid)), |finding| finding.is_final).support
    }
}

#[derive(Clone, Copy)]
struct Finding {
    support: Support,
    /// The type has built-in operator classes of both kinds, so nobody can give it others.
    is_final: bool,
}

fn look_up(type_oid: Oid) -> Finding {
    let refused = Finding { support: Support::Refused, is_final: false };
    // SAFETY: catalog look-ups. Type cache entries are never freed.
    unsafe {
        // The fields of a row can be of any type, and comparing those that have no order is an error.
        let is_row = pg_sys::type_is_rowtype(type_oid);
        if is_row || inner_type(type_oid).is_some_and(|inner| Support::of_type(inner) != Support::Infallible) {
            return refused;
        }
        if pg_sys::type_is_range(type_oid) {
            let range = &*pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_RANGE_INFO as i32);
            let own = [range.rng_cmp_proc_finfo.fn_oid, range.rng_canonical_finfo.fn_oid];
            if own.into_iter().any(|function| Support::of_function(function) != Support::Infallible) {
                return refused;
            }
        }
        let wanted = pg_sys::TYPECACHE_EQ_OPR
            | pg_sys::TYPECACHE_CMP_PROC
            | pg_sys::TYPECACHE_HASH_PROC
            | pg_sys::TYPECACHE_HASH_EXTENDED_PROC;
        let entry = *pg_sys::lookup_type_cache(type_oid, wanted as i32);
        let functions = [pg_sys::get_opcode(entry.eq_opr), entry.cmp_proc, entry.hash_proc, entry.hash_extended_proc];
        // `concat` and its kin print values of any type.
        let (mut output, mut is_varlena) = (Oid::INVALID, false);
        pg_sys::getTypeOutputInfo(type_oid, &mut output, &mut is_varlena);
        Finding {
            support: functions
                .into_iter()
                .chain([output])
                .map(Support::of_function)
                .fold(Support::Infallible, Support::max),
            is_final: functions.into_iter().all(|function| function != Oid::INVALID && is_built_in(function)),
        }
    }
}
