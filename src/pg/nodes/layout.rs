//! The form of values as bytes in a summary.

use super::built_in::{Answers, remembered};
use super::safety::MAX_CONSTANT_BYTES;
use super::value::{base_type, inner_type, is_toasted};
use super::{Order, Value, text};
use crate::pg::Oid;
use crate::pg::access::toast;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, Datum};
use rowcast_core::sample::MAX_VALUE_BYTES;
use std::cmp::Ordering;

/// How a type's values are stored in a dictionary: the datum itself, or the plain bytes that it points to.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Never a domain.
    pub type_oid: Oid,
    pub(super) length: i16,
    pub(super) by_value: bool,
}

impl Layout {
    const VARLENA: i16 = -1;
    const HEADER_BYTES: usize = pg_sys::VARHDRSZ;

    pub fn of(type_oid: Oid) -> Self {
        thread_local!(static LAYOUTS: Answers<Layout> = Answers::default());
        let look_up = || {
            let (mut length, mut by_value) = (0, false);
            // SAFETY: a catalog look-up.
            unsafe { pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value) };
            Self { type_oid: base_type(type_oid), length, by_value }
        };
        remembered(&LAYOUTS, [type_oid; 2], look_up, |_| true)
    }

    pub fn is_by_value(self) -> bool {
        self.by_value
    }

    pub(super) fn is_varlena(self) -> bool {
        self.length == Self::VARLENA
    }

    pub fn is_text(self) -> bool {
        matches!(self.type_oid, pg_sys::TEXTOID | pg_sys::VARCHAROID)
    }

    /// Whether Postgres's estimators could have met its values in `pg_statistic`.
    pub fn has_array_form(self) -> bool {
        // SAFETY: a catalog look-up.
        self.length >= Self::VARLENA && unsafe { pg_sys::get_typtype(self.type_oid) } as u8 != pg_sys::TYPTYPE_PSEUDO
    }

    /// False if it holds rows of a composite type, whose fields can change while the type keeps its OID.
    pub fn is_lasting(self) -> bool {
        let mut nested = std::iter::successors(Some(self.type_oid), |&type_oid| inner_type(type_oid));
        // SAFETY: a catalog look-up.
        !nested.any(|type_oid| unsafe { pg_sys::type_is_rowtype(type_oid) })
    }

    /// `value` under this type's name. `None` unless it is of this type, or both are text.
    pub fn accept(self, value: Value) -> Option<Value> {
        let own = Self::of(value.type_oid);
        (own.type_oid == self.type_oid || own.is_text() && self.is_text())
            .then_some(Value { type_oid: self.type_oid, ..value })
    }

    /// Writes the stored form of `value` to `bytes`. False if it is too wide to store.
    pub fn store(self, value: Value, bytes: &mut Vec<u8>) -> bool {
        assert_eq!(value.type_oid, self.type_oid);
        bytes.clear();
        // SAFETY: the layout is that of the value's type, and the size is checked before anything is fetched.
        unsafe {
            match self.length {
                _ if self.by_value => bytes.extend((value.datum.value() as u64).to_ne_bytes()),
                Self::VARLENA => {
                    if is_too_wide(value) || value.has_more_digits_than(MAX_VALUE_BYTES) {
                        return false;
                    }
                    text::write_varlena(value.payload(), bytes);
                }
                length @ 0.. => {
                    bytes.extend(std::slice::from_raw_parts(value.datum.cast_mut_ptr::<u8>(), length as usize))
                }
                _ => return false,
            }
        }
        bytes.len() <= MAX_VALUE_BYTES
    }

    /// `value` in plain form, unless it is wider than a constant that an expression may run on at plan time.
    pub fn as_argument(self, value: Value) -> Option<Value> {
        if !self.is_varlena() {
            return Some(value);
        }
        // SAFETY: it is a varlena, whose size is checked before anything is fetched.
        unsafe {
            if pg_sys::toast_raw_datum_size(value.datum) > MAX_CONSTANT_BYTES {
                return None;
            }
            let pointer = value.datum.cast_mut_ptr();
            let plain =
                if is_toasted(pointer) { Value { datum: toast::fetch(pointer).into(), ..value } } else { value };
            (!plain.has_more_digits_than(MAX_VALUE_BYTES)).then_some(plain)
        }
    }

    /// Whether [`Self::store`] would have to fetch `value` from a TOAST table.
    pub fn needs_fetch(self, value: Value) -> bool {
        // SAFETY: asked only of a varlena.
        self.is_varlena() && unsafe { toast::table_of(value.datum.cast_mut_ptr()).is_some() && !is_too_wide(value) }
    }

    /// Whether `bytes` have the size that [`Self::load`] relies on.
    pub fn fits(self, bytes: &[u8]) -> bool {
        match self.length {
            _ if self.by_value => bytes.len() == size_of::<u64>(),
            Self::VARLENA => bytes.len() >= Self::HEADER_BYTES && bytes.starts_with(&text::varlena_header(bytes.len())),
            length => bytes.len() as isize == isize::from(length),
        }
    }

    /// `bytes` are a dictionary entry that [`Self::fits`], and outlive the value.
    #[inline]
    pub fn load(self, bytes: &[u8]) -> Value {
        let datum = match bytes.first_chunk() {
            Some(&word) if self.by_value => Datum::from(u64::from_ne_bytes(word)),
            _ => Datum::from(bytes.as_ptr()),
        };
        Value { datum, type_oid: self.type_oid }
    }

    /// Compares dictionary entries. Without an order, all are equal. Use it only inside a shield.
    pub fn comparison(self, order: Option<Order>) -> impl FnMut(&[u8], &[u8]) -> Ordering + use<> {
        let comparator = order.and_then(|order| order.comparator(order.input_type, order.input_type));
        move |a, b| {
            guard::check_for_interrupts();
            comparator.as_ref().map_or(Ordering::Equal, |comparator| comparator.compare(self.load(a), self.load(b)))
        }
    }
}

/// Whether a compressed or out-of-line value is too wide to store. It fetches nothing.
///
/// # Safety
/// `value` is a varlena.
unsafe fn is_too_wide(value: Value) -> bool {
    unsafe { is_toasted(value.datum.cast_mut_ptr()) && pg_sys::toast_raw_datum_size(value.datum) > MAX_VALUE_BYTES }
}
