//! One array of words in the server's shared memory.

use pgrx::pg_sys;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

static FIRST: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());
static LENGTH: AtomicUsize = AtomicUsize::new(0);

/// This may be called only from `shmem_request_hook`.
pub fn request(words: usize) {
    // SAFETY: adds to a total.
    unsafe { pg_sys::RequestAddinShmemSpace(8 * words) }
}

/// Sets all words to 0. The postmaster does this again after a crash, and its children inherit the address.
///
/// # Safety
/// Only from `shmem_startup_hook`, with the words that were requested. No other process runs then.
pub unsafe fn create(words: usize) {
    let mut existed = false;
    unsafe {
        let first = pg_sys::ShmemInitStruct(c"rowcast".as_ptr(), 8 * words, &mut existed).cast::<AtomicU64>();
        if !existed {
            first.write_bytes(0, words);
        }
        FIRST.store(first, Relaxed);
    }
    LENGTH.store(words, Relaxed);
}

/// `None` unless the library was preloaded.
#[inline]
pub fn words() -> Option<&'static [AtomicU64]> {
    let first = FIRST.load(Relaxed);
    // SAFETY: the memory is aligned, and outlasts each process but the postmaster, which keeps no reference.
    (!first.is_null()).then(|| unsafe { std::slice::from_raw_parts(first, LENGTH.load(Relaxed)) })
}
