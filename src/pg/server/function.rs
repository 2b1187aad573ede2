//! The arguments and results of SQL functions.

use super::whole_error::WholeError;
use crate::pg::Oid;
use crate::pg::nodes::{Value, text};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};
use std::ffi::{CStr, CString};

/// A call's arguments. Each getter is for the type that the function's SQL declares, and gives `None` for NULL.
pub struct Arguments(FunctionCallInfo);

pub enum Reply {
    Null,
    Void,
    Count(usize),
    Float(f64),
    Json(serde_json::Value),
    ByteStrings(Vec<Vec<u8>>),
    /// An error in a query that the function was given.
    Raise(WholeError),
}

impl Arguments {
    /// # Safety
    /// `call` is the running call of a function.
    pub unsafe fn new(call: FunctionCallInfo) -> Self {
        Self(call)
    }

    pub fn count(&self) -> usize {
        // SAFETY: see `new`.
        unsafe { (*self.0).nargs as usize }
    }

    pub fn collation(&self) -> Oid {
        // SAFETY: see `new`.
        unsafe { (*self.0).fncollation }
    }

    /// A text argument, in the server's encoding.
    pub fn text(&self, position: usize) -> Option<&[u8]> {
        Value { datum: self.datum(position)?, type_oid: pg_sys::TEXTOID }.as_text()
    }

    pub fn name(&self, position: usize) -> Option<&CStr> {
        // SAFETY: a name is a C string, and lasts as long as the call.
        self.datum(position).map(|datum| unsafe { CStr::from_ptr(datum.cast_mut_ptr()) })
    }

    pub fn flag(&self, position: usize) -> Option<bool> {
        self.datum(position).map(|datum| datum.value() != 0)
    }

    pub fn table(&self, position: usize) -> Option<Oid> {
        self.datum(position).map(|datum| (datum.value() as u32).into())
    }

    pub fn byte_strings(&self, position: usize) -> Option<Vec<Vec<u8>>> {
        let elements = Value { datum: self.datum(position)?, type_oid: pg_sys::BYTEAARRAYOID }.array_elements()?;
        elements
            .into_iter()
            .map(|element| Some(Value { type_oid: pg_sys::TEXTOID, ..element? }.as_text()?.to_vec()))
            .collect()
    }

    /// The elements of a `text[]`, in the server's encoding. `None` also if the function was declared without this argument.
    pub fn texts(&self, position: usize) -> Option<Vec<Option<CString>>> {
        let elements = Value { datum: self.datum(position)?, type_oid: pg_sys::TEXTARRAYOID }.array_elements()?;
        Some(elements.into_iter().map(|element| CString::new(element?.as_text()?).ok()).collect())
    }

    pub fn datum(&self, position: usize) -> Option<Datum> {
        // SAFETY: a call has `nargs` arguments.
        let argument = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }.get(position)?;
        (!argument.isnull).then_some(argument.value)
    }
}

impl Reply {
    /// The result of the call that `arguments` belong to, or the error to raise in its place.
    pub fn into_datum(self, arguments: &Arguments) -> Result<Datum, WholeError> {
        // SAFETY: the call is running, and each conversion gets values of the type that it takes.
        unsafe {
            Ok(match self {
                Self::Raise(error) => return Err(error),
                Self::Void => Datum::null(),
                Self::Null => {
                    (*arguments.0).isnull = true;
                    Datum::null()
                }
                Self::Count(count) => count.into(),
                Self::Float(number) => number.to_bits().into(),
                Self::Json(json) => {
                    let text = text::from_utf8(&json.to_string());
                    pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &[Some(text.as_ptr().into())])
                        .unwrap_or(Datum::null())
                }
                Self::ByteStrings(strings) => {
                    let mut datums: Vec<_> = strings.iter().map(|bytes| Value::from_text(bytes).datum).collect();
                    let (count, alignment) = (datums.len() as i32, pg_sys::TYPALIGN_INT as _);
                    pg_sys::construct_array(datums.as_mut_ptr(), count, pg_sys::BYTEAOID, -1, false, alignment).into()
                }
            })
        }
    }
}
