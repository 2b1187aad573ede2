//! The layout of a B-tree page.

use super::RowPosition;
use super::buffer::LockedBuffer;
use crate::pg::server::{guard, shield};
use pgrx::pg_sys;
use std::ops::Range;

const PAGE_BYTES: usize = pg_sys::BLCKSZ as usize;
const PAGE_HEADER_BYTES: usize = 24;
const SPECIAL_START: usize = PAGE_BYTES - 16;

/// A copy of a page, in the layout of B-tree versions 3 and 4.
#[repr(transparent)]
pub struct Page([u64; PAGE_BYTES / 8]);

/// The fast root is where a descent starts: the lowest level that has only one page.
#[derive(Clone, Copy)]
pub struct Root {
    pub block: u32,
    pub level: u32,
}

impl Root {
    /// Reads the fast root from the first fields of the index's first page.
    fn of([magic, _version, _top_block, _top_level, block, level]: [u32; 6]) -> Option<Self> {
        const MAGIC: u32 = 0x0005_3162;
        (magic == MAGIC && block != 0).then_some(Self { block, level })
    }
}

impl Page {
    /// This bit of an entry's flags says that its TID holds something else.
    const REUSED_POINTER: u16 = 0x2000;
    /// This bit of such a TID's offset says that the entry is a posting list.
    const IS_POSTING_LIST: u16 = 0x2000;
    const COUNT_MASK: u16 = 0x0FFF;

    /// Lends the page under a shared lock. `look` must be short, read no other page of the index, and catch no error.
    ///
    /// # Safety
    /// `index` is open.
    pub unsafe fn look_at<R>(index: pg_sys::Relation, block: u32, look: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: buffers are aligned. Under the lock, others can only mark entries as dead, which moves nothing.
        unsafe { look(&*LockedBuffer::new(index, block).page().cast()) }
    }

    pub fn to_copy(&self) -> Box<Self> {
        let mut copy = Box::<Self>::new_uninit();
        // SAFETY: all of it is written. `Box::new` would copy it twice.
        unsafe {
            std::ptr::copy_nonoverlapping(self, copy.as_mut_ptr(), 1);
            copy.assume_init()
        }
    }

    /// The root as it was when this connection last read the index's first page.
    ///
    /// # Safety
    /// `index` is an open B-tree.
    pub unsafe fn remembered_root(index: pg_sys::Relation) -> Option<Root> {
        // Postgres keeps a copy of that page's contents there, or nothing.
        Root::of(*unsafe { (*index).rd_amcache.cast::<[u32; 6]>().as_ref() }?)
    }

    /// The fast root, if this is the metapage. `None` if the index is empty.
    pub fn root(&self) -> Option<Root> {
        Root::of(std::array::from_fn(|field| self.word(PAGE_HEADER_BYTES + 4 * field)))
    }

    pub fn has_siblings(&self) -> bool {
        self.left() != 0 || self.right() != 0
    }

    pub fn is_null(&self, entry: usize, column: usize) -> bool {
        const HAS_NULLS: u16 = 0x8000;
        self.half(entry + 6) & HAS_NULLS != 0 && self.field::<1>(entry + 8 + column / 8)[0] >> (column % 8) & 1 == 0
    }

    /// Abandons the work unless a value of variable length that starts at this address can be read without an error. Without
    /// checksums, Postgres notices damage only in a page's header.
    pub fn check_varlena(&self, value: *const pg_sys::varlena) {
        let offset = (value as usize).wrapping_sub(self.0.as_ptr() as usize);
        // SAFETY: the first test shows that the longest header lies within the page.
        let is_sound = offset <= SPECIAL_START
            && unsafe {
                !pgrx::varatt_is_1b_e(value)
                    && (pgrx::varatt_is_1b(value) || pgrx::varsize_any(value) >= pg_sys::VARHDRSZ)
                    && pgrx::varsize_any(value) <= SPECIAL_START - offset
                    && (shield::is_up() || !pgrx::varatt_is_4b_c(value))
            };
        if !is_sound {
            guard::abandon();
        }
    }

    /// Whether it is a B-tree page of this level that is neither deleted nor half dead.
    pub fn is_live_at(&self, level: u32) -> bool {
        const SPECIAL_OFFSET: usize = 16;
        const DELETED_OR_HALF_DEAD: u16 = 1 << 2 | 1 << 4;
        usize::from(self.half(SPECIAL_OFFSET)) == SPECIAL_START
            && self.half(SPECIAL_START + 12) & DELETED_OR_HALF_DEAD == 0
            && self.level() == level
    }

    pub fn left(&self) -> u32 {
        self.word(SPECIAL_START)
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

    /// Adds the rows of a leaf's entries, but stops once there are more than `most`.
    pub fn add_rows(&self, slots: Range<usize>, rows: &mut Vec<RowPosition>, most: usize) {
        rows.reserve(slots.len());
        for (first, count) in self.pointer_lists(slots) {
            if rows.len() > most {
                break;
            }
            rows.extend((0..count).map(|nth| self.position(first + 6 * nth)));
        }
    }

    /// The block that an inner page's entry leads to.
    pub fn child(&self, slot: usize) -> u32 {
        self.position(self.item(slot).0).page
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

    fn position(&self, offset: usize) -> RowPosition {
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

    /// Only a damaged page has an offset that leads out of it.
    #[inline]
    fn field<const SIZE: usize>(&self, offset: usize) -> [u8; SIZE] {
        *self.bytes().get(offset..).and_then(<[u8]>::first_chunk).unwrap_or_else(|| guard::abandon())
    }
}
