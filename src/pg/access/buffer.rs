//! Pinned pages.

use pgrx::pg_sys::{self, BufferAccessStrategy, ForkNumber, ReadBufferMode, Relation};

pub(super) struct Buffer(pub pg_sys::Buffer);

impl Buffer {
    /// # Safety
    /// `relation` is open, and has this block.
    pub unsafe fn pin(relation: Relation, block: u32, strategy: BufferAccessStrategy) -> Self {
        Self(unsafe {
            pg_sys::ReadBufferExtended(relation, ForkNumber::MAIN_FORKNUM, block, ReadBufferMode::RBM_NORMAL, strategy)
        })
    }

    /// Runs `read` under a shared lock. It must be short, and must not panic.
    pub fn read<R>(&self, read: impl FnOnce(pg_sys::Page) -> R) -> R {
        // SAFETY: the buffer is pinned.
        unsafe {
            pg_sys::LockBuffer(self.0, pg_sys::BUFFER_LOCK_SHARE as _);
            let result = read(pg_sys::BufferGetPage(self.0));
            pg_sys::LockBuffer(self.0, pg_sys::BUFFER_LOCK_UNLOCK as _);
            result
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // After an error the lock may still be held, and the abort releases both in the right order.
        if self.0 != 0 && !std::thread::panicking() {
            // SAFETY: pinned once, released once.
            unsafe { pg_sys::ReleaseBuffer(self.0) };
        }
    }
}
