//! Pinned pages.
//!
//! rowcast reads pages that the statement itself may never need, so a read that fails must not fail the statement. All reads
//! therefore happen inside a shield, except those of an index page that is already in shared buffers.

use crate::pg::server::{guard, shield};
use crate::pg::unguarded;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, BufferAccessStrategy, ForkNumber, ReadBufferMode, Relation};
use std::ffi::c_int;
use std::num::NonZero;

#[cfg(feature = "since-pg19")]
const SHARE_LOCK: c_int = pg_sys::BufferLockMode::BUFFER_LOCK_SHARE as c_int;
#[cfg(not(feature = "since-pg19"))]
const SHARE_LOCK: c_int = pg_sys::BUFFER_LOCK_SHARE as c_int;
/// From version 19 on it is a macro that the bindings leave out, for the third flag.
#[cfg(feature = "since-pg19")]
const VALID_FLAG: u64 = 1 << (pg_sys::BUF_FLAG_SHIFT + 2);
#[cfg(not(feature = "since-pg19"))]
const VALID_FLAG: u32 = pg_sys::BM_VALID;

/// The WAL position of the last change to a page, which starts it. All versions store the high half first.
///
/// # Safety
/// The page is locked.
pub(super) unsafe fn wal_position(page: pg_sys::Page) -> u64 {
    let [high, low] = unsafe { page.cast::<[u32; 2]>().read() };
    u64::from(high) << 32 | u64::from(low)
}

pub(super) struct Buffer(NonZero<pg_sys::Buffer>);

impl Buffer {
    /// # Safety
    /// `relation` is open, and has this block.
    pub unsafe fn pin(relation: Relation, block: u32, strategy: BufferAccessStrategy) -> Self {
        assert!(shield::is_up(), "a page is read outside a shield");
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
            pg_guard_ffi_boundary(|| unguarded::LockBuffer(self.raw(), SHARE_LOCK));
            let result = read(pg_sys::BufferGetPage(self.raw()));
            #[cfg(feature = "since-pg19")]
            pg_sys::UnlockBuffer(self.raw());
            #[cfg(not(feature = "since-pg19"))]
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

/// Pinned, and locked for reading. Every statement with an index takes a few, so the calls for each fraction their guards.
pub(super) struct LockedBuffer(pg_sys::Buffer);

impl LockedBuffer {
    /// Outside a shield, it abandons the work if the page cannot be read.
    ///
    /// # Safety
    /// `relation` is open.
    pub unsafe fn new(relation: Relation, block: u32) -> Self {
        // Only a damaged page can point to this block, and asking for it would make Postgres extend the relation.
        if block == pg_sys::InvalidBlockNumber {
            guard::abandon();
        }
        let may_fail_here = shield::is_up();
        // SAFETY: nothing inside the guard needs dropping.
        let cached = unsafe {
            pg_guard_ffi_boundary(|| {
                if !may_fail_here && !is_cached(relation, block) {
                    return None;
                }
                let buffer = unguarded::ReadBuffer(relation, block);
                unguarded::LockBuffer(buffer, SHARE_LOCK);
                Some(buffer)
            })
        };
        Self(cached.unwrap_or_else(|| unsafe { lock_from_disk(relation, block) }))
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

/// Whether a valid copy of the page is in shared buffers. A subtransaction for each index that a short statement counts would
/// add several percent to its time, and this look-up next to nothing.
///
/// # Safety
/// `relation` is open, and the caller provides a guard.
pub(super) unsafe fn is_cached(relation: Relation, block: u32) -> bool {
    // SAFETY: the table of buffers is read under the lock of its partition, which also keeps the buffer from being reused.
    unsafe {
        if (*relation).rd_islocaltemp {
            return false;
        }
        let (fork, mut tag) = (ForkNumber::MAIN_FORKNUM, pg_sys::BufferTag::default());
        (tag.forkNum, tag.blockNum) = (fork, block);
        #[cfg(feature = "pg15")]
        {
            tag.rnode = (*relation).rd_node;
        }
        #[cfg(not(feature = "pg15"))]
        {
            let file = (*relation).rd_locator;
            (tag.spcOid, tag.dbOid, tag.relNumber) = (file.spcOid, file.dbOid, file.relNumber);
        }
        let hash = unguarded::BufTableHashCode(&mut tag);
        let partition = pg_sys::BUFFER_MAPPING_LWLOCK_OFFSET + hash % pg_sys::NUM_BUFFER_PARTITIONS;
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(partition as usize)).lock;
        unguarded::LWLockAcquire(lock, pg_sys::LWLockMode::LW_SHARED);
        // A page whose read has failed stays in the table, marked as invalid.
        let is_valid = usize::try_from(unguarded::BufTableLookup(&mut tag, hash)).is_ok_and(|position| {
            let state = &raw const (*pg_sys::BufferDescriptors.add(position)).bufferdesc.state.value;
            state.read_volatile() & VALID_FLAG != 0
        });
        unguarded::LWLockRelease(lock);
        is_valid
    }
}

/// Reads the page inside a shield, and returns it pinned and locked.
///
/// # Safety
/// `relation` is open.
#[cold]
unsafe fn lock_from_disk(relation: Relation, block: u32) -> pg_sys::Buffer {
    // SAFETY: a pin belongs to a resource owner, and the shield's own ends with it. So the caller's owner gets a second pin.
    unsafe {
        let caller = pg_sys::CurrentResourceOwner;
        let read = || {
            let buffer = Buffer::pin(relation, block, std::ptr::null_mut());
            let of_shield = (&raw mut pg_sys::CurrentResourceOwner).replace(caller);
            pg_sys::IncrBufferRefCount(buffer.raw());
            pg_sys::CurrentResourceOwner = of_shield;
            buffer.raw()
        };
        let buffer = shield::attempt(read).unwrap_or_else(|_| guard::abandon());
        pg_guard_ffi_boundary(|| unguarded::LockBuffer(buffer, SHARE_LOCK));
        buffer
    }
}
