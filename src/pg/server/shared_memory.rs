//! Arrays of words in the server's shared memory.

use pgrx::pg_sys;
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

pub static FEEDBACK: Region = Region::named(c"rowcast");
pub static CACHE: Region = Region::named(c"rowcast summaries");

pub struct Region {
    name: &'static CStr,
    first: AtomicPtr<AtomicU64>,
    length: AtomicUsize,
}

impl Region {
    const fn named(name: &'static CStr) -> Self {
        Self { name, first: AtomicPtr::new(std::ptr::null_mut()), length: AtomicUsize::new(0) }
    }

    /// This may be called only from `shmem_request_hook`.
    pub fn request(&self, words: usize) {
        self.length.store(words, Relaxed);
        // SAFETY: adds to a total.
        unsafe { pg_sys::RequestAddinShmemSpace(8 * words) }
    }

    /// Sets the first `zeroed` words to 0, and leaves the others untouched, so that they take no memory until they are used.
    /// The postmaster does this again after a crash, and its children inherit the address.
    ///
    /// # Safety
    /// Only from `shmem_startup_hook`. No other process runs then.
    pub unsafe fn create(&self, zeroed: impl FnOnce(usize) -> usize) {
        let (words, mut existed) = (self.length.load(Relaxed), false);
        if words == 0 {
            return;
        }
        unsafe {
            let first = pg_sys::ShmemInitStruct(self.name.as_ptr(), 8 * words, &mut existed).cast::<AtomicU64>();
            if !existed {
                first.write_bytes(0, zeroed(words).min(words));
            }
            self.first.store(first, Relaxed);
        }
    }

    /// `None` unless the library was preloaded.
    #[inline]
    pub fn words(&self) -> Option<&'static [AtomicU64]> {
        let first = self.first.load(Relaxed);
        // SAFETY: the memory is aligned, and outlasts each process but the postmaster, which keeps no reference.
        (!first.is_null()).then(|| unsafe { std::slice::from_raw_parts(first, self.length.load(Relaxed)) })
    }
}
