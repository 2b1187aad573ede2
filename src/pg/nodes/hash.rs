//! Hashes of join keys that agree across the types that a join may compare.

use super::Value;
use super::order::is_deterministic;
use super::value::base_type;
use crate::pg::Oid;
use pgrx::pg_sys::{self, Datum};

const INTEGER_HASH_FAMILY: u32 = 1977;

#[derive(Clone, Copy)]
pub struct KeyHasher {
    family: Oid,
    function: *mut pg_sys::FmgrInfo,
}

impl KeyHasher {
    /// `None` if the type has no 64-bit hash, or if its collation makes different bytes equal.
    pub fn of(type_oid: Oid, collation: Oid) -> Option<Self> {
        let wanted = pg_sys::TYPECACHE_HASH_OPFAMILY | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO;
        // SAFETY: type cache entries are never freed.
        let entry = unsafe { &mut *pg_sys::lookup_type_cache(base_type(type_oid), wanted as i32) };
        let is_usable = entry.hash_extended_proc != Oid::INVALID
            && !matches!(entry.hash_opintype, pg_sys::RECORDOID | pg_sys::ANYARRAYOID)
            && is_deterministic(collation);
        is_usable.then_some(Self { family: entry.hash_opf, function: &raw mut entry.hash_extended_proc_finfo })
    }

    /// Whether values that are equal across the two types get equal hashes.
    pub fn agrees_with(self, other: Self) -> bool {
        self.family == other.family
    }

    /// Whether `operator` is the equality that these hashes serve.
    pub fn serves(self, operator: Oid, collation: Oid) -> bool {
        // SAFETY: a catalog look-up.
        is_deterministic(collation) && unsafe { pg_sys::op_in_opfamily(operator, self.family) }
    }

    #[inline]
    pub fn hash(self, value: Value) -> u64 {
        match value.as_discrete() {
            Some(number) if self.family.to_u32() == INTEGER_HASH_FAMILY => {
                (number as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93)
            }
            // SAFETY: the type's own hash function gets a value of that type, and a seed.
            _ => unsafe {
                pg_sys::FunctionCall2Coll(self.function, pg_sys::C_COLLATION_OID, value.datum, Datum::from(0)).value()
                    as u64
            },
        }
    }
}
