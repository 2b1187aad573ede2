//! The symbols behind the SQL functions.

use super::guard::entry;
use crate::api;
use crate::error::Error;
use crate::pg::Oid;
use crate::pg::nodes::{Value, text};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};
use std::ffi::CStr;

/// A call's arguments. Each getter is for the type that the function's SQL declares, and gives `None` for NULL.
pub struct Arguments(FunctionCallInfo);

pub enum Reply {
    Null,
    Void,
    Count(usize),
    Json(serde_json::Value),
    ByteStrings(Vec<Vec<u8>>),
}

impl Arguments {
    /// In the server's encoding.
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

    pub(super) fn datum(&self, position: usize) -> Option<Datum> {
        // SAFETY: a call has `nargs` arguments.
        let argument = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }.get(position)?;
        (!argument.isnull).then_some(argument.value)
    }
}

unsafe fn reply(call: FunctionCallInfo, function: fn(&Arguments) -> Result<Reply, Error>) -> Datum {
    unsafe {
        match function(&Arguments(call)).unwrap_or_else(|error| error.raise()) {
            Reply::Void => Datum::null(),
            Reply::Null => {
                (*call).isnull = true;
                Datum::null()
            }
            Reply::Count(count) => count.into(),
            Reply::Json(json) => {
                let text = text::from_utf8(&json.to_string());
                pgrx::direct_function_call_as_datum(pg_sys::jsonb_in, &[Some(text.as_ptr().into())])
                    .unwrap_or(Datum::null())
            }
            Reply::ByteStrings(strings) => {
                let mut datums: Vec<_> = strings.iter().map(|bytes| Value::from_text(bytes).datum).collect();
                pg_sys::construct_array(
                    datums.as_mut_ptr(),
                    datums.len() as i32,
                    pg_sys::BYTEAOID,
                    -1,
                    false,
                    pg_sys::TYPALIGN_INT as _,
                )
                .into()
            }
        }
    }
}

macro_rules! export {
    ($($symbol:ident, $info:ident: |$call:ident| $body:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $info() -> &'static pg_sys::Pg_finfo_record {
            &pg_sys::Pg_finfo_record { api_version: 1 }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol($call: FunctionCallInfo) -> Datum {
            // SAFETY: Postgres calls it with the arguments that the SQL script declares.
            unsafe { entry(|| $body) }
        }
    )*};
}

export! {
    rowcast_explain, pg_finfo_rowcast_explain: |call| reply(call, api::explain);
    rowcast_status, pg_finfo_rowcast_status: |call| reply(call, api::status);
    rowcast_analyze, pg_finfo_rowcast_analyze: |call| reply(call, api::analyze);
    rowcast_forget, pg_finfo_rowcast_forget: |call| reply(call, api::forget);
    rowcast_exclude, pg_finfo_rowcast_exclude: |call| reply(call, api::exclude);
    rowcast_summaries, pg_finfo_rowcast_summaries: |call| reply(call, api::summaries);
    rowcast_export_summary, pg_finfo_rowcast_export_summary: |call| reply(call, api::export_summary);
    rowcast_import_summary, pg_finfo_rowcast_import_summary: |call| reply(call, api::import_summary);
    rowcast_restrictsel, pg_finfo_rowcast_restrictsel: |call| super::estimators::restriction(&Arguments(call), (*call).fncollation);
    rowcast_joinsel, pg_finfo_rowcast_joinsel: |call| super::estimators::join(&Arguments(call), (*call).fncollation);
}
