//! Hashes of join keys that agree across the types that a join may compare.

use super::order::is_deterministic;
use super::support::Support;
use super::value::base_type;
use super::{Layout, Value};
use crate::pg::Oid;
use pgrx::pg_sys::{self, Datum};
use rowcast_core::sample::Dictionary;

const TIMESTAMP_HASH_FAMILY: u32 = 2040;

#[derive(Clone, Copy)]
pub struct KeyHasher {
    family: Oid,
    function: *mut pg_sys::FmgrInfo,
    /// The function is another extension's, and may raise an error.
    pub needs_shield: bool,
}

impl KeyHasher {
    /// `None` if the type has no 64-bit hash that rowcast may run, or if its collation makes different bytes equal.
    pub fn of(type_oid: Oid, collation: Oid) -> Option<Self> {
        let support = Some(Support::of_type(type_oid)).filter(|&support| support != Support::Refused)?;
        let wanted = pg_sys::TYPECACHE_HASH_OPFAMILY | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO;
        // SAFETY: type cache entries are never freed.
        let entry = unsafe { &mut *pg_sys::lookup_type_cache(base_type(type_oid), wanted as i32) };
        let is_usable = entry.hash_extended_proc != Oid::INVALID
            && entry.hash_opintype != pg_sys::ANYARRAYOID
            && is_deterministic(collation);
        // A date is hashed as the timestamp of its midnight.
        let family = if entry.type_id == pg_sys::DATEOID { TIMESTAMP_HASH_FAMILY.into() } else { entry.hash_opf };
        let needs_shield = support == Support::NeedsShield;
        is_usable.then_some(Self { family, function: &raw mut entry.hash_extended_proc_finfo, needs_shield })
    }

    /// Whether values that are equal across the two types get equal hashes.
    pub fn agrees_with(self, other: Self) -> bool {
        self.family == other.family
    }

    /// Whether `operator` is the equality that these hashes serve.
    pub fn serves(self, operator: Oid, collation: Oid) -> bool {
        const DATE_EQUALS_TIMESTAMP: [u32; 3] = [1093, 2347, 2373];
        // SAFETY: a catalog look-up.
        let is_in_family = || unsafe { pg_sys::op_in_opfamily(operator, self.family) };
        is_deterministic(collation) && (DATE_EQUALS_TIMESTAMP.contains(&operator.to_u32()) || is_in_family())
    }

    /// The hash of each entry of a dictionary of this type's values. If [`Self::needs_shield`], the caller provides one.
    pub fn hash_entries(self, dictionary: &Dictionary, layout: Layout) -> Vec<u64> {
        dictionary.iter().map(|entry| self.hash(layout.load(entry))).collect()
    }

    /// Summaries store these, so they must not change without the format. They have 48 bits: with fewer, a scan of ten million
    /// rows would often find a false match for one of 30,000 keys.
    #[inline]
    pub fn hash(self, value: Value) -> u64 {
        self.full_hash(value) & u64::MAX >> 16
    }

    #[inline]
    fn full_hash(self, value: Value) -> u64 {
        const MICROSECONDS_PER_DAY: u64 = 86_400_000_000;
        let mix = |number: u64| (number ^ number >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93).rotate_left(26);
        // SAFETY: the type's own hash function gets a value of that type, and a seed.
        let own = || unsafe {
            pg_sys::FunctionCall2Coll(self.function, pg_sys::C_COLLATION_OID, value.datum, Datum::from(0)).value()
                as u64
        };
        match (value.type_oid, value.as_discrete()) {
            (pg_sys::DATEOID, Some(days)) => mix((days as u64).wrapping_mul(MICROSECONDS_PER_DAY)),
            (pg_sys::TIMESTAMPOID, _) => mix(value.datum.value() as u64),
            (_, Some(number)) => mix(number as u64),
            // Its hash leaves out the sign.
            (pg_sys::NUMERICOID, _) => own() ^ u64::from(value.as_number().is_some_and(|number| number < 0.0)),
            _ => own(),
        }
    }
}
