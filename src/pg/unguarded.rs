//! Postgres functions without the guard that pgrx's bindings put around each call, which costs more than these do.
//!
//! An error would jump over Rust's frames. So each either raises none, or is called inside a guard of the caller's own.

use pgrx::pg_sys::{Buffer, BufferTag, Datum, IndexTuple, LWLock, LWLockMode, List, Node, Oid, Relation, TupleDesc};
use std::ffi::{c_int, c_void};

unsafe extern "C-unwind" {
    // These raise no error.
    pub fn nocache_index_getattr(entry: IndexTuple, column: c_int, descriptor: TupleDesc) -> Datum;
    pub fn ReindexIsProcessingIndex(index: Oid) -> bool;
    pub fn GetUserId() -> Oid;
    pub fn GetOuterUserId() -> Oid;
    pub fn GetCurrentTransactionNestLevel() -> c_int;

    // These need a guard.
    pub fn ReadBuffer(relation: Relation, block: u32) -> Buffer;
    #[cfg_attr(feature = "since-pg19", link_name = "LockBufferInternal")]
    pub fn LockBuffer(buffer: Buffer, mode: c_int);
    pub fn BufTableHashCode(tag: *mut BufferTag) -> u32;
    pub fn BufTableLookup(tag: *mut BufferTag, hash: u32) -> c_int;
    pub fn LWLockAcquire(lock: *mut LWLock, mode: LWLockMode::Type) -> bool;
    pub fn LWLockRelease(lock: *mut LWLock);
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub fn expression_tree_mutator(
        node: *mut Node,
        visit: unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node,
        context: *mut c_void,
    ) -> *mut Node;
    pub fn palloc(bytes: usize) -> *mut c_void;
    pub fn lappend(list: *mut List, item: *mut c_void) -> *mut List;
}
