//! The layout of a B-tree page.

use super::RowPosition;
use crate::pg::unguarded;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};
use std::ops::Range;

const PAGE_BYTES: usize = pg_sys::BLCKSZ as usize;
const PAGE_HEADER_BYTES: usize = 24;
const SPECIAL_START: usize = PAGE_BYTES - 16;

/// A private copy of a page, in the layout of B-tree versions 3 and 4.
pub struct Page(Box<[u64; PAGE_BYTES / 8]>);

impl Page {
    const MAGIC: u32 = 0x0005_3162;
    /// In an entry's flags: its row pointer holds something else.
    const REUSED_POINTER: u16 = 0x2000;
    /// In such a pointer's slot: the entry is a posting list.
    const IS_POSTING_LIST: u16 = 0x2000;
    const COUNT_MASK: u16 = 0x0FFF;

    /// # Safety
    /// `index` is open, and has this block.
    pub unsafe fn copy(index: pg_sys::Relation, block: u32) -> Self {
        let mut copy = Box::<[u64; PAGE_BYTES / 8]>::new_uninit();
        // Every statement with an index copies a few pages, so all calls share one guard. Nothing inside needs dropping.
        unsafe {
            let bytes = copy.as_mut_ptr().cast::<u8>();
            pg_guard_ffi_boundary(|| {
                let buffer = unguarded::ReadBuffer(index, block);
                unguarded::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                std::ptr::copy_nonoverlapping(unguarded::page_of(buffer), bytes, PAGE_BYTES);
                unguarded::UnlockReleaseBuffer(buffer);
            });
            Self(copy.assume_init())
        }
    }

    /// Where a descent started when this connection last read the index's first page, and the level of that page.
    ///
    /// # Safety
    /// `index` is an open B-tree.
    pub unsafe fn remembered_root(index: pg_sys::Relation) -> Option<(u32, u32)> {
        // Postgres keeps a copy of that page's contents there, or nothing.
        let [magic, _, _, _, block, level] = *unsafe { (*index).rd_amcache.cast::<[u32; 6]>().as_ref() }?;
        (magic == Self::MAGIC && block != 0).then_some((block, level))
    }

    /// Whether it is the only page of this level, so that all keys lie below it.
    pub fn is_root_at(&self, level: u32) -> bool {
        let has_siblings = self.word(SPECIAL_START) != 0 || self.right() != 0;
        self.is_formatted() && !self.is_removed() && !has_siblings && self.level() == level
    }

    /// Of the first page: where to start a descent, unless the index is empty.
    pub fn root(&self) -> Option<u32> {
        const FAST_ROOT_OFFSET: usize = 16;
        let root = self.word(PAGE_HEADER_BYTES + FAST_ROOT_OFFSET);
        (self.word(PAGE_HEADER_BYTES) == Self::MAGIC && root != 0).then_some(root)
    }

    pub fn is_null(&self, entry: usize, column: usize) -> bool {
        const HAS_NULLS: u16 = 0x8000;
        self.half(entry + 6) & HAS_NULLS != 0 && self.bytes()[entry + 8 + column / 8] >> (column % 8) & 1 == 0
    }

    pub fn is_formatted(&self) -> bool {
        const SPECIAL_OFFSET: usize = 16;
        usize::from(self.half(SPECIAL_OFFSET)) == SPECIAL_START
    }

    pub fn is_removed(&self) -> bool {
        const DELETED_OR_HALF_DEAD: u16 = 1 << 2 | 1 << 4;
        self.half(SPECIAL_START + 12) & DELETED_OR_HALF_DEAD != 0
    }

    pub fn right(&self) -> u32 {
        self.word(SPECIAL_START + 4)
    }

    pub fn level(&self) -> u32 {
        self.word(SPECIAL_START + 8)
    }

    /// All but the rightmost page of a level keep their upper bound in slot 0.
    pub fn slots(&self) -> Range<usize> {
        const LOWER_OFFSET: usize = 12;
        usize::from(self.right() != 0)..usize::from(self.half(LOWER_OFFSET)).saturating_sub(PAGE_HEADER_BYTES) / 4
    }

    /// The entry's offset, and whether it is known to be dead.
    pub fn item(&self, slot: usize) -> (usize, bool) {
        // SAFETY: an item identifier is any four bytes.
        let item: pg_sys::ItemIdData = unsafe { std::mem::transmute(self.word(PAGE_HEADER_BYTES + 4 * slot)) };
        (item.lp_off() as usize, item.lp_flags() == pg_sys::LP_DEAD)
    }

    pub fn key_columns(&self, entry: usize) -> usize {
        let is_separator =
            self.half(entry + 6) & Self::REUSED_POINTER != 0 && self.half(entry + 4) & Self::IS_POSTING_LIST == 0;
        if is_separator { (self.half(entry + 4) & Self::COUNT_MASK).into() } else { usize::MAX }
    }

    /// The number of rows in a leaf's entries.
    pub fn row_count(&self, slots: Range<usize>) -> usize {
        self.pointer_lists(slots).map(|list| list.1).sum()
    }

    /// The rows at these ascending positions among them.
    pub fn rows(&self, slots: Range<usize>, wanted: impl IntoIterator<Item = usize>) -> Vec<RowPosition> {
        let (mut lists, mut current, mut passed) = (self.pointer_lists(slots), (0, 0), 0);
        let find = |nth: usize| {
            while nth >= passed + current.1 {
                (passed, current) = (passed + current.1, lists.next()?);
            }
            Some(self.position(current.0 + 6 * (nth - passed)))
        };
        wanted.into_iter().map_while(find).collect()
    }

    /// The offset and the number of the row pointers of each entry that is not known to be dead.
    fn pointer_lists(&self, slots: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        slots.map(|slot| self.item(slot)).filter(|item| !item.1).map(|(entry, _)| {
            if self.half(entry + 6) & Self::REUSED_POINTER == 0 {
                return (entry, 1);
            }
            let pointer = self.position(entry);
            (entry + pointer.page as usize, (pointer.slot & Self::COUNT_MASK).into())
        })
    }

    pub fn position(&self, offset: usize) -> RowPosition {
        RowPosition {
            page: u32::from(self.half(offset)) << 16 | u32::from(self.half(offset + 2)),
            slot: self.half(offset + 4),
        }
    }

    pub fn bytes(&self) -> &[u8; PAGE_BYTES] {
        // SAFETY: the same size, and bytes need no alignment.
        unsafe { &*self.0.as_ptr().cast() }
    }

    fn half(&self, offset: usize) -> u16 {
        u16::from_ne_bytes(self.field(offset))
    }

    fn word(&self, offset: usize) -> u32 {
        u32::from_ne_bytes(self.field(offset))
    }

    #[inline]
    fn field<const SIZE: usize>(&self, offset: usize) -> [u8; SIZE] {
        *self.bytes()[offset..].first_chunk().expect("a field lies within its page")
    }
}
