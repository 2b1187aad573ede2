//! Postgres functions without the guard that pgrx's bindings put around each call, which costs more than these do.
//!
//! An error would jump over Rust's frames. So each either raises none, or is called inside a guard of the caller's own.

use pgrx::pg_sys::{self, Buffer, Datum, IndexTuple, Oid, Relation, TupleDesc};
use std::ffi::c_int;

unsafe extern "C-unwind" {
    // These raise no error.
    pub fn nocache_index_getattr(entry: IndexTuple, column: c_int, descriptor: TupleDesc) -> Datum;
    pub fn ReindexIsProcessingIndex(index: Oid) -> bool;

    // These need a guard.
    pub fn ReadBuffer(relation: Relation, block: u32) -> Buffer;
    pub fn LockBuffer(buffer: Buffer, mode: c_int);
    pub fn UnlockReleaseBuffer(buffer: Buffer);
}

/// # Safety
/// The buffer is pinned.
pub unsafe fn page_of(buffer: Buffer) -> *const u8 {
    // A temporary relation's buffers have negative numbers.
    unsafe {
        match usize::try_from(buffer) {
            Ok(shared) => pg_sys::BufferBlocks.add((shared - 1) * pg_sys::BLCKSZ as usize).cast(),
            Err(_) => (*pg_sys::LocalBufferBlockPointers.add((-buffer - 1) as usize)).cast(),
        }
    }
}
