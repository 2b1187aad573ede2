//! Lends the entries of the shared arena as plain memory, for as long as this process pins them.

use super::shared_memory::CACHE;
use pgrx::pg_sys::{self, Datum};
use rowcast_core::shared::{Arena, Image, ImageReader, Pinned};
use std::cell::Cell;
use std::ffi::c_int;
use std::rc::Rc;

thread_local! {
    /// This process's pins of each segment. It has no destructor, so it outlasts every [`Lease`].
    static PINS: [Cell<u32>; Arena::SEGMENTS] = const { [const { Cell::new(0) }; Arena::SEGMENTS] };
    static UNPINS_AT_EXIT: Cell<bool> = const { Cell::new(false) };
}

/// `None` unless the library was preloaded, with room for one.
pub fn arena() -> Option<Arena<'static>> {
    Arena::new(CACHE.words()?)
}

pub fn find(key: [u64; 2]) -> Option<ImageReader> {
    lend(|arena| arena.find(key))
}

pub fn insert(key: [u64; 2], image: &Image) -> Option<ImageReader> {
    lend(|arena| arena.insert(key, image.length(), image.words()))
}

fn lend(pin: impl FnOnce(Arena<'static>) -> Option<Pinned<'static>>) -> Option<ImageReader> {
    let arena = arena()?;
    if !UNPINS_AT_EXIT.replace(true) {
        // SAFETY: the callback lasts as long as the process.
        unsafe { pg_sys::on_shmem_exit(Some(unpin_all), Datum::null()) };
    }
    let Pinned { words, segment } = pin(arena)?;
    PINS.with(|pins| pins[segment].update(|count| count + 1));
    // SAFETY: atomic words have the layout of plain ones. Nobody writes these while the segment is pinned, and the reader and
    // its arrays lend them only while they hold the lease.
    let words = unsafe { std::slice::from_raw_parts(words.as_ptr().cast::<u64>(), words.len()) };
    Some(ImageReader::new(words, Rc::new(Lease(segment))))
}

struct Lease(usize);

impl Drop for Lease {
    fn drop(&mut self) {
        unpin(self.0);
    }
}

/// False if this process has no pin left there.
fn unpin(segment: usize) -> bool {
    let is_pinned = PINS.with(|pins| pins[segment].replace(pins[segment].get().saturating_sub(1))) > 0;
    arena().filter(|_| is_pinned).map(|arena| arena.unpin(segment)).is_some()
}

/// A FATAL error drops nothing that is on the stack, and a pin that stayed would keep its segment from ever being reused.
extern "C-unwind" fn unpin_all(_: c_int, _: Datum) {
    (0..Arena::SEGMENTS).for_each(|segment| while unpin(segment) {});
}
