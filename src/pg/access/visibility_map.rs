//! Copies a heap's visibility map.

use super::Heap;
use super::buffer::{Buffer, wal_position};
use crate::pg::server::shield;
use pgrx::pg_sys;
use rowcast_core::change::PageMap;

const HEADER_BYTES: usize = 24;
const WORDS_PER_MAP_PAGE: usize = (pg_sys::BLCKSZ as usize - HEADER_BYTES) / 8;
/// Each heap page has two bits.
pub(super) const HEAP_PAGES_PER_MAP_PAGE: u32 = 32 * WORDS_PER_MAP_PAGE as u32;
/// These cover 8 GB. All pages of a larger table count as unvacuumed.
const MAX_MAP_PAGES: u32 = 32;

impl Heap<'_> {
    pub fn page_map(&self) -> PageMap {
        assert!(shield::is_up(), "the visibility map is read outside a shield");
        let (pages, mut words, mut last_vacuum) = (self.pages(), Vec::new(), 0);
        let mapped = if pages <= MAX_MAP_PAGES * HEAP_PAGES_PER_MAP_PAGE { pages } else { 0 };
        for first in (0..mapped).step_by(HEAP_PAGES_PER_MAP_PAGE as usize) {
            let mut pinned = pg_sys::InvalidBuffer as _;
            // SAFETY: the table is open. The function leaves the page of the map pinned, unless the map ends before it.
            let buffer = unsafe {
                pg_sys::visibilitymap_get_status(self.table.raw(), first, &mut pinned);
                Buffer::from_raw(pinned)
            };
            let Some(buffer) = buffer else { break };
            let count = ((pages - first).div_ceil(32) as usize).min(WORDS_PER_MAP_PAGE);
            words.reserve(count);
            // SAFETY: the page is locked and aligned, and the bits fill all of it after the header.
            let position = buffer.read(|page| unsafe {
                let own = std::slice::from_raw_parts(page.add(HEADER_BYTES).cast::<u64>(), count);
                words.extend(own.iter().map(|&word| u64::from_le(word)));
                wal_position(page)
            });
            // Setting a bit stamps the page with its WAL record. In newer versions clearing one does too, and passes for a vacuum.
            last_vacuum = last_vacuum.max(position);
        }
        PageMap::new(pages, words, last_vacuum)
    }
}
