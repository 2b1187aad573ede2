//! Typed values.

use super::built_in::is_built_in;
use super::{Layout, text};
use crate::pg::Oid;
use crate::pg::access::toast;
use pgrx::pg_sys::{self, Datum};
use rowcast_core::logic::scale_bytes;
use std::ffi::CStr;

/// A datum with its type, which is never NULL. One passed by reference lives as long as the node, page or dictionary that it
/// came from.
#[derive(Clone, Copy, Debug)]
pub struct Value {
    pub(in crate::pg) datum: Datum,
    pub type_oid: Oid,
}

/// One end of a range value.
#[derive(Clone, Copy)]
pub enum Bound {
    Unbounded,
    Included(Value),
    Excluded(Value),
}

impl Value {
    pub fn from_bool(truth: bool) -> Self {
        Self { datum: truth.into(), type_oid: pg_sys::BOOLOID }
    }

    pub fn from_text(bytes: &[u8]) -> Self {
        // SAFETY: copies exactly the slice.
        let text = unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) };
        Self { datum: text.into(), type_oid: pg_sys::TEXTOID }
    }

    pub fn from_bigint(number: i64) -> Self {
        Self { datum: number.into(), type_oid: pg_sys::INT8OID }
    }

    pub fn datum(self) -> Datum {
        self.datum
    }

    pub fn as_bool(self) -> Option<bool> {
        (self.type_oid == pg_sys::BOOLOID).then(|| self.datum.value() != 0)
    }

    /// The text in the server's encoding.
    pub fn as_text<'a>(self) -> Option<&'a [u8]> {
        // SAFETY: these types are varlenas.
        matches!(self.type_oid, pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID)
            .then(|| unsafe { self.payload() })
    }

    /// Its compiled form, in which patterns stand as they were written.
    pub(super) fn as_json_path<'a>(self) -> Option<&'a [u8]> {
        // SAFETY: the type is a varlena.
        (self.type_oid == pg_sys::JSONPATHOID).then(|| unsafe { self.payload() })
    }

    /// The value as an integer, for types whose values follow one another in steps of 1.
    pub fn as_discrete(self) -> Option<i64> {
        let bits = self.datum.value();
        match self.type_oid {
            pg_sys::INT2OID => Some((bits as i16).into()),
            pg_sys::INT4OID | pg_sys::DATEOID => Some((bits as i32).into()),
            pg_sys::INT8OID => Some(bits as i64),
            _ => None,
        }
    }

    /// The value, named by the type under its domain.
    pub fn without_domain(self) -> Self {
        Self { type_oid: base_type(self.type_oid), ..self }
    }

    /// Says where the value lies between two others, from 0 to 1. The middle, for types without a scale.
    pub fn position_between(self, low: Self, high: Self) -> f64 {
        let scaled = match [low, self, high].map(Self::sortable_bytes) {
            [Some(low), Some(middle), Some(high)] => Some(scale_bytes([low, middle, high])),
            _ => low
                .as_number()
                .zip(self.as_number())
                .zip(high.as_number())
                .map(|((low, middle), high)| [low, middle, high]),
        };
        let position = scaled.map_or(f64::NAN, |[low, middle, high]| (middle - low) / (high - low));
        if position.is_finite() { position.clamp(0.0, 1.0) } else { 0.5 }
    }

    /// The elements of an array, with `None` for NULL.
    pub fn array_elements(self) -> Option<Vec<Option<Self>>> {
        // SAFETY: the value is an array, as its type has an element type and a variable length.
        unsafe {
            if pg_sys::get_base_element_type(self.type_oid) == Oid::INVALID {
                return None;
            }
            let array = pg_sys::pg_detoast_datum(self.datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let type_oid = (*array).elemtype;
            let (mut length, mut by_value, mut align) = (0, false, 0);
            pg_sys::get_typlenbyvalalign(type_oid, &mut length, &mut by_value, &mut align);
            let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
            pg_sys::deconstruct_array(
                array,
                type_oid,
                length.into(),
                by_value,
                align,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            Some(
                (0..count as usize)
                    .map(|at| (!*nulls.add(at)).then(|| Self { datum: *datums.add(at), type_oid }))
                    .collect(),
            )
        }
    }

    /// The ends of a range whose subtype sorts in its default way, `None` if it is empty, with the subtype and collation.
    pub fn range_bounds(self) -> Option<(Option<[Bound; 2]>, Oid, Oid)> {
        // SAFETY: the value is read as a range only if its type is one.
        unsafe {
            if !pg_sys::type_is_range(self.type_oid) {
                return None;
            }
            let range_type = pg_sys::lookup_type_cache(self.type_oid, pg_sys::TYPECACHE_RANGE_INFO as i32);
            let type_oid = (*(*range_type).rngelemtype).type_id;
            let subtype = pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_CMP_PROC as i32);
            if (*subtype).cmp_proc != (*range_type).rng_cmp_proc_finfo.fn_oid {
                return None;
            }
            let range = pg_sys::pg_detoast_datum(self.datum.cast_mut_ptr());
            let (mut lower, mut upper, mut is_empty) = (Default::default(), Default::default(), false);
            pg_sys::range_deserialize(range_type, range.cast(), &mut lower, &mut upper, &mut is_empty);
            let bound = |end: pg_sys::RangeBound| match Self::without_domain(Self { datum: end.val, type_oid }) {
                _ if end.infinite => Bound::Unbounded,
                value if end.inclusive => Bound::Included(value),
                value => Bound::Excluded(value),
            };
            Some(((!is_empty).then(|| [lower, upper].map(bound)), type_oid, (*range_type).rng_collation))
        }
    }

    /// The value as it would be written in a query.
    pub fn to_sql(self) -> String {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: the type's own output function gets a value of that type.
        let printed = unsafe {
            pg_sys::getTypeOutputInfo(self.type_oid, &mut function, &mut is_varlena);
            text::to_utf8(CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, self.datum)).to_bytes())
        };
        match self.as_bool() {
            Some(truth) => truth.to_string(),
            None if self.as_text().is_none() && printed.parse::<f64>().is_ok_and(f64::is_finite) => printed,
            None => format!("'{}'", printed.replace('\'', "''")),
        }
    }

    /// The bytes that a dictionary would store, unless the value is too wide.
    pub fn to_bytes(self) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        Layout::of(self.type_oid).store(self.without_domain(), &mut bytes).then_some(bytes)
    }

    /// Leaves one of each set of values with the same bytes, in any order. All are of one type.
    pub fn remove_repeats(values: &mut Vec<Self>) {
        /// So few strings are quicker to sort than to copy and hash.
        const MAX_COMPARED: usize = 16;
        let [first, _, ..] = values[..] else { return };
        if Layout::of(first.type_oid).is_by_value() {
            values.sort_unstable_by_key(|value| value.datum.value());
            values.dedup_by_key(|value| value.datum.value());
        } else if Layout::of(first.type_oid).is_text() && values.len() <= MAX_COMPARED {
            // SAFETY: text is a varlena.
            let text = |value: &Self| unsafe { value.payload() };
            values.sort_unstable_by_key(text);
            values.dedup_by_key(|value| text(value));
        } else {
            let mut seen = rustc_hash::FxHashSet::default();
            values.retain(|value| value.to_bytes().is_none_or(|bytes| seen.insert(bytes)));
        }
    }

    /// A copy in the current memory context.
    pub fn to_copy(self) -> Self {
        let layout = Layout::of(self.type_oid);
        // SAFETY: the layout is that of the value's type.
        Self {
            datum: unsafe { crate::pg::missing::datumCopy(self.datum, layout.by_value, layout.length.into()) },
            ..self
        }
    }

    /// # Safety
    /// The value is a varlena.
    pub(super) unsafe fn payload<'a>(self) -> &'a [u8] {
        unsafe {
            let mut pointer = self.datum.cast_mut_ptr::<pg_sys::varlena>();
            if is_toasted(pointer) {
                pointer = toast::fetch(pointer);
            }
            pgrx::varlena_to_byte_slice(pointer)
        }
    }

    /// Times are in microseconds. `None` for a type without a scale.
    pub fn as_number(self) -> Option<f64> {
        const MICROSECONDS_PER_DAY: f64 = 86_400e6;
        let bits = self.datum.value();
        Some(match self.type_oid {
            pg_sys::DATEOID => f64::from(bits as i32) * MICROSECONDS_PER_DAY,
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::TIMEOID | pg_sys::MONEYOID => bits as i64 as f64,
            pg_sys::OIDOID => f64::from(bits as u32),
            pg_sys::FLOAT4OID => f32::from_bits(bits as u32).into(),
            pg_sys::FLOAT8OID => f64::from_bits(bits as u64),
            pg_sys::INTERVALOID => {
                // SAFETY: the type says so.
                let interval = unsafe { *self.datum.cast_mut_ptr::<pg_sys::Interval>() };
                interval.time as f64
                    + (f64::from(interval.day) + 30.0 * f64::from(interval.month)) * MICROSECONDS_PER_DAY
            }
            // SAFETY: the function takes one numeric, and never fails.
            pg_sys::NUMERICOID => unsafe {
                pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(self.datum)])?
            },
            _ => self.as_discrete()? as f64,
        })
    }

    /// Whether it is a `numeric` of more digits than this. `1e100000` is stored in a few bytes, but arithmetic on it
    /// works through all of its digits.
    pub(super) fn has_more_digits_than(self, most: usize) -> bool {
        const SHORT_OR_SPECIAL_FORM: u16 = 0x8000;
        const SCALE_MASK: u16 = 0x3FFF;
        const DIGITS_PER_WEIGHT: usize = 4;
        // SAFETY: a numeric is a varlena.
        let payload = (self.type_oid == pg_sys::NUMERICOID).then(|| unsafe { self.payload() });
        let Some(&[a, b, c, d]) = payload.and_then(<[u8]>::first_chunk) else { return false };
        let (header, weight) = (u16::from_ne_bytes([a, b]), i16::from_ne_bytes([c, d]));
        // The short form has room for no more than 320 digits.
        header & SHORT_OR_SPECIAL_FORM == 0
            && DIGITS_PER_WEIGHT * usize::from(weight.unsigned_abs()) + usize::from(header & SCALE_MASK) > most
    }

    fn sortable_bytes<'a>(self) -> Option<&'a [u8]> {
        // SAFETY: the types say so.
        match self.type_oid {
            pg_sys::UUIDOID => Some(unsafe { std::slice::from_raw_parts(self.datum.cast_mut_ptr(), 16) }),
            pg_sys::BYTEAOID => Some(unsafe { self.payload() }),
            _ => self.as_text(),
        }
    }
}

pub(super) fn base_type(type_oid: Oid) -> Oid {
    // SAFETY: a catalog look-up. No built-in type is a domain.
    if is_built_in(type_oid) { type_oid } else { unsafe { pg_sys::getBaseType(type_oid) } }
}

/// The type of an array's elements, of a range's bounds or of a multirange's ranges. It is never a domain.
pub(super) fn inner_type(type_oid: Oid) -> Option<Oid> {
    let look_ups = [pg_sys::get_element_type, pg_sys::get_range_subtype, pg_sys::get_multirange_range];
    // SAFETY: catalog look-ups, each of which gives no OID for another kind of type.
    look_ups.into_iter().map(|find| unsafe { find(type_oid) }).find(|&inner| inner != Oid::INVALID).map(base_type)
}

pub(super) unsafe fn is_toasted(pointer: *const pg_sys::varlena) -> bool {
    unsafe { pgrx::varatt_is_1b_e(pointer) || pgrx::varatt_is_4b_c(pointer) }
}
