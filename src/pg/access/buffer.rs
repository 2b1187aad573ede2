//! Pinned pages.

use crate::pg::server::guard;
use crate::pg::unguarded;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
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

/// Pinned, and locked for reading. Every statement with an index takes a few, so the calls for each share their guards.
pub(super) struct LockedBuffer(pg_sys::Buffer);

impl LockedBuffer {
    /// # Safety
    /// `relation` is open, and has this block.
    pub unsafe fn new(relation: Relation, block: u32) -> Self {
        // SAFETY: nothing inside the guard needs dropping.
        Self(unsafe {
            pg_guard_ffi_boundary(|| {
                let buffer = unguarded::ReadBuffer(relation, block);
                unguarded::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                buffer
            })
        })
    }

    pub fn page(&self) -> *const u8 {
        // SAFETY: the buffer is pinned. Those of a temporary relation have negative numbers.
        unsafe {
            match usize::try_from(self.0) {
                Ok(shared) => pg_sys::BufferBlocks.add((shared - 1) * pg_sys::BLCKSZ as usize).cast(),
                Err(_) => (*pg_sys::LocalBufferBlockPointers.add((-self.0 - 1) as usize)).cast(),
            }
        }
    }
}

impl Drop for LockedBuffer {
    fn drop(&mut self) {
        if !guard::is_aborting() {
            // SAFETY: pinned and locked once, released once.
            unsafe { pg_sys::UnlockReleaseBuffer(self.0) };
        }
    }
}
