//! Text in the server's encoding.

use crate::pg::{Oid, missing};
use pgrx::pg_sys::{self, pg_enc};
use rowcast_core::pattern::Encoding;
use std::ffi::{CStr, CString};

/// `None` for multi-byte encodings other than UTF-8, whose characters the pattern matcher cannot tell apart.
pub fn pattern_encoding() -> Option<Encoding> {
    // SAFETY: reads the connection's state.
    unsafe {
        match pg_sys::GetDatabaseEncoding() as pg_enc::Type {
            pg_enc::PG_UTF8 => Some(Encoding::Utf8),
            _ => (pg_sys::pg_database_encoding_max_length() == 1).then_some(Encoding::SingleByte),
        }
    }
}

/// Never fails: bytes that mean nothing become replacement characters.
pub fn to_utf8(bytes: &[u8]) -> String {
    let length = bytes.len() as i32;
    // SAFETY: the conversion gets verified text, and returns it unchanged or as a C string.
    unsafe {
        if !bytes.is_ascii() && converts() && pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), length, true) {
            let converted = pg_sys::pg_server_to_any(bytes.as_ptr().cast(), length, pg_enc::PG_UTF8 as i32);
            if converted.cast_const().cast() != bytes.as_ptr() {
                return CStr::from_ptr(converted).to_string_lossy().into_owned();
            }
        }
    }
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn from_utf8(text: &str) -> CString {
    let is_kept = |character: &char| *character != '\0' && (*character != char::REPLACEMENT_CHARACTER || !converts());
    let text = CString::new(text.chars().filter(is_kept).collect::<String>()).expect("NUL was filtered out");
    if text.as_bytes().is_ascii() || !converts() {
        return text;
    }
    // SAFETY: C string in, C string out.
    unsafe {
        CStr::from_ptr(pg_sys::pg_any_to_server(text.as_ptr(), text.count_bytes() as i32, pg_enc::PG_UTF8 as i32))
            .into()
    }
}

/// # Safety
/// `text` is null or a C string.
pub(in crate::pg) unsafe fn from_c(text: *const std::ffi::c_char) -> String {
    if text.is_null() { String::new() } else { to_utf8(unsafe { CStr::from_ptr(text) }.to_bytes()) }
}

fn converts() -> bool {
    // SAFETY: reads the connection's state.
    let encoding = unsafe { pg_sys::GetDatabaseEncoding() } as pg_enc::Type;
    !matches!(encoding, pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII | pg_enc::PG_MULE_INTERNAL)
}

/// As `lower()` gives it. `collation` is valid.
pub fn lower(text: &[u8], collation: Oid) -> Vec<u8> {
    // Among ASCII letters only "I" depends on the language.
    if text.is_ascii() && !text.contains(&b'I') {
        return text.to_ascii_lowercase();
    }
    // SAFETY: the function reads `len` bytes, and returns a fresh C string.
    unsafe {
        let lowered = missing::str_tolower(text.as_ptr().cast(), text.len(), collation);
        let bytes = CStr::from_ptr(lowered).to_bytes().to_vec();
        pg_sys::pfree(lowered.cast());
        bytes
    }
}

/// The first `characters` of valid text, and the rest.
pub fn split_at_character(text: &[u8], characters: usize) -> (&[u8], &[u8]) {
    // SAFETY: the function reads no more than the given number of bytes.
    let length = unsafe { pg_sys::pg_mbcharcliplen(text.as_ptr().cast(), text.len() as i32, characters as i32) };
    text.split_at(length as usize)
}

/// The text in a dictionary entry of a text column.
pub fn of_entry(entry: &[u8]) -> &[u8] {
    &entry[pg_sys::VARHDRSZ..]
}

pub(in crate::pg) fn write_varlena(payload: &[u8], bytes: &mut Vec<u8>) {
    bytes.extend(varlena_header(pg_sys::VARHDRSZ + payload.len()));
    bytes.extend(payload);
}

/// The long header of an uncompressed varlena of this size, header included.
pub(super) fn varlena_header(size: usize) -> [u8; 4] {
    (if cfg!(target_endian = "little") { (size as u32) << 2 } else { size as u32 }).to_ne_bytes()
}

/// pgrx hands messages to Postgres as UTF-8, which only some servers can pass on.
pub fn for_message(text: &str) -> String {
    text.chars().map(|character| if character.is_ascii() || !converts() { character } else { '?' }).collect()
}
