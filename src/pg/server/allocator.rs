//! Keeps a few freed blocks of each small size for the next allocation.
//!
//! A short statement makes about fifty small allocations, and frees them all when it is planned. The C library sorts and merges
//! such blocks again each time, which took a seventh of all that rowcast adds to that statement. General allocators such as
//! mimalloc reserve more memory than a connection may add.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::ptr::null_mut;

/// What `malloc` gives anyway, and the size of the smallest block.
const ALIGNMENT: usize = 16;
/// Each has twice the size of the one before, up to 2 kB.
const SIZE_CLASSES: usize = 8;
/// That makes at most 64 kB for a connection.
const KEPT_BYTES_PER_CLASS: usize = 8192;

#[global_allocator]
static ALLOCATOR: Recycling = Recycling(UnsafeCell::new([FreeList { first: null_mut(), bytes: 0 }; SIZE_CLASSES]));

struct Recycling(UnsafeCell<[FreeList; SIZE_CLASSES]>);

/// Each block starts with the address of the next.
#[derive(Clone, Copy)]
struct FreeList {
    first: *mut u8,
    bytes: usize,
}

// SAFETY: the allocator is this library's own. Its code runs only in the one thread of a server process, and never in a signal
// handler.
unsafe impl Sync for Recycling {}

// SAFETY: every small block comes from `System` with the layout of its class, and is in at most one list or one owner's hands.
unsafe impl GlobalAlloc for Recycling {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_of(layout) else { return unsafe { System.alloc(layout) } };
        unsafe {
            let list = &mut (*self.0.get())[class];
            let block = list.first;
            if block.is_null() {
                return System.alloc(layout_of(class));
            }
            *list = FreeList { first: block.cast::<*mut u8>().read(), bytes: list.bytes - layout_of(class).size() };
            block
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = class_of(layout) else { return unsafe { System.dealloc(block, layout) } };
        unsafe {
            let list = &mut (*self.0.get())[class];
            if list.bytes >= KEPT_BYTES_PER_CLASS {
                return System.dealloc(block, layout_of(class));
            }
            block.cast::<*mut u8>().write(list.first);
            *list = FreeList { first: block, bytes: list.bytes + layout_of(class).size() };
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            match (class_of(layout), class_of(new_layout)) {
                (None, None) => System.realloc(block, layout, new_size),
                (old, new) if old == new => block,
                _ => {
                    let moved = self.alloc(new_layout);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

/// `None` for a block that is left to the C library.
fn class_of(layout: Layout) -> Option<usize> {
    let class = (layout.size().max(ALIGNMENT) - 1).ilog2() + 1 - ALIGNMENT.ilog2();
    Some(class as usize).filter(|&class| class < SIZE_CLASSES && layout.align() <= ALIGNMENT)
}

fn layout_of(class: usize) -> Layout {
    // SAFETY: both are small powers of two.
    unsafe { Layout::from_size_align_unchecked(ALIGNMENT << class, ALIGNMENT) }
}
