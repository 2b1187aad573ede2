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

/// Never fails: bytes that mean nothing, or that Unicode has no character for, become replacement characters.
pub fn to_utf8(bytes: &[u8]) -> String {
    let converted = convert(bytes, [database_encoding(), pg_enc::PG_UTF8], "\u{fffd}".as_bytes());
    String::from_utf8_lossy(converted.as_deref().unwrap_or(bytes)).into_owned()
}

/// Never fails: characters that the server's encoding lacks become question marks.
pub fn from_utf8(text: &str) -> CString {
    let text = text.replace('\0', "");
    let converted = convert(text.as_bytes(), [pg_enc::PG_UTF8, database_encoding()], b"?");
    CString::new(converted.unwrap_or(text.into_bytes())).expect("NUL was filtered out")
}

/// `None` if the text needs no conversion. Each character that cannot be converted becomes `substitute`.
fn convert(mut text: &[u8], encodings: [pg_enc::Type; 2], substitute: &[u8]) -> Option<Vec<u8>> {
    if text.is_ascii() || !converts() {
        return None;
    }
    let ([from, to], mut converted) = (encodings.map(|encoding| encoding as i32), Vec::new());
    let mut room = vec![0; pg_sys::MAX_CONVERSION_GROWTH as usize * (text.len() + 1) + 1];
    // SAFETY: the room is enough for any conversion, which writes a C string. Told to raise no error, it stops before the
    // first character that it cannot convert, and returns the length of those before.
    unsafe {
        let function =
            if pg_sys::IsTransactionState() { pg_sys::FindDefaultConversionProc(from, to) } else { Oid::INVALID };
        while !text.is_empty() {
            let done = if function == Oid::INVALID {
                let ascii = text.iter().take_while(|byte| byte.is_ascii()).count();
                converted.extend(&text[..ascii]);
                ascii
            } else {
                let (source, length, size) = (text.as_ptr().cast_mut(), text.len() as i32, room.len() as i32);
                let done = pg_sys::pg_do_encoding_conversion_buf(
                    function,
                    from,
                    to,
                    source,
                    length,
                    room.as_mut_ptr(),
                    size,
                    true,
                );
                converted.extend(CStr::from_ptr(room.as_ptr().cast()).to_bytes());
                done as usize
            };
            text = &text[done..];
            if !text.is_empty() {
                converted.extend(substitute);
                text = &text[text.len().min(pg_sys::pg_encoding_mblen(from, text.as_ptr().cast()) as usize)..];
            }
        }
    }
    Some(converted)
}

/// # Safety
/// `text` is null or a C string.
pub(in crate::pg) unsafe fn from_c(text: *const std::ffi::c_char) -> String {
    if text.is_null() { String::new() } else { to_utf8(unsafe { CStr::from_ptr(text) }.to_bytes()) }
}

fn converts() -> bool {
    #[cfg(not(feature = "since-pg19"))]
    if database_encoding() == pg_enc::PG_MULE_INTERNAL {
        return false;
    }
    !matches!(database_encoding(), pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII)
}

fn database_encoding() -> pg_enc::Type {
    // SAFETY: reads the connection's state.
    unsafe { pg_sys::GetDatabaseEncoding() as pg_enc::Type }
}

/// The text as `lower()` gives it. `collation` is valid.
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
