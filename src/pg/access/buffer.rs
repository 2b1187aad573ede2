//! Pinned pages.

use crate::pg::server::guard;
use pgrx::pg_sys::{self, BufferAccessStrategy, ForkNumber, ReadBufferMode, Relation};
use std::num::NonZero;

pub(super) struct Buffer(NonZero<pg_sys::Buffer>);

impl Buffer {
    /// # Safety
    /// `relation` is open, and has this block.
    pub unsafe fn pin(relation: Relation, block: u32, strategy: BufferAccessStrategy) -> Self {
        unsafe {
            let (fork, mode) = (ForkNumber::MAIN_FORKNUM, ReadBufferMode::RBM_NORMAL);
            Self::from_raw(pg_sys::ReadBufferExtended(relation, fork, block, mode, strategy))
                .expect("a read that fails raises an error")
        }
    }

    /// `None` for Postgres's `InvalidBuffer`.
    ///
    /// # Safety
    /// The caller hands over a pin on any other buffer.
    pub unsafe fn from_raw(buffer: pg_sys::Buffer) -> Option<Self> {
        NonZero::new(buffer).map(Self)
    }

    /// Hands the pin back to the caller.
    pub fn into_raw(self) -> pg_sys::Buffer {
        std::mem::ManuallyDrop::new(self).raw()
    }

    pub fn raw(&self) -> pg_sys::Buffer {
        self.0.get()
    }

    /// Runs `read` under a shared lock. It must be short, and must not panic.
    pub fn read<R>(&self, read: impl FnOnce(pg_sys::Page) -> R) -> R {
        // SAFETY: the buffer is pinned.
        unsafe {
            pg_sys::LockBuffer(self.raw(), pg_sys::BUFFER_LOCK_SHARE as _);
            let result = read(pg_sys::BufferGetPage(self.raw()));
            pg_sys::LockBuffer(self.raw(), pg_sys::BUFFER_LOCK_UNLOCK as _);
            result
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // After an error the lock may still be held, and the abort releases both in the right order.
        if !guard::is_aborting() {
            // SAFETY: pinned once, released once.
            unsafe { pg_sys::ReleaseBuffer(self.raw()) };
        }
    }
}
