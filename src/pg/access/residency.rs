//! Whether pages of a table or an index are in memory, found out without reading them.

use super::buffer;
use crate::pg::Oid;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};
use std::fs::File;
use std::os::fd::AsRawFd;

/// How many of these ascending `pages` are in shared buffers or in the system's page cache. The caller holds a lock on the relation.
pub fn resident_pages(relation: Oid, pages: &[u32]) -> Option<usize> {
    let mut missing = pages.to_vec();
    // SAFETY: the relation is locked, and is closed again here or by the abort. Nothing inside the guard needs dropping.
    let path: String = unsafe {
        let open = Some(pg_sys::RelationIdGetRelation(relation)).filter(|open| !open.is_null())?;
        missing.retain(|&page| !pg_guard_ffi_boundary(|| buffer::is_cached(open, page)));
        pg_sys::RelationClose(open);
        pgrx::direct_function_call(pg_sys::pg_relation_filepath, &[Some(relation.into())])?
    };
    let in_segment = |pages: &[u32]| {
        let name =
            Some(pages[0] / pg_sys::RELSEG_SIZE).filter(|&n| n > 0).map_or(path.clone(), |n| format!("{path}.{n}"));
        let offsets = pages.iter().map(|page| (page % pg_sys::RELSEG_SIZE) as usize * pg_sys::BLCKSZ as usize);
        File::open(name).map_or(0, |file| count_in_page_cache(&file, &offsets.collect::<Vec<_>>()))
    };
    let segments = missing.chunk_by(|a, b| a / pg_sys::RELSEG_SIZE == b / pg_sys::RELSEG_SIZE);
    Some(pages.len() - missing.len() + segments.map(in_segment).sum::<usize>())
}

/// The `offsets` ascend. One mapping serves them all, since making and removing one takes far longer than a look.
fn count_in_page_cache(file: &File, offsets: &[usize]) -> usize {
    let length = offsets.last().map_or(1, |last| last + 1);
    // SAFETY: the mapping covers each offset, is never touched, and is removed again.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), 0);
        if start == libc::MAP_FAILED {
            return 0;
        }
        let (page_bytes, mut state) = (libc::sysconf(libc::_SC_PAGESIZE) as usize, 0);
        let is_resident = |&&offset: &&usize| {
            libc::mincore(start.byte_add(offset - offset % page_bytes), 1, &mut state) == 0 && state & 1 == 1
        };
        let count = offsets.iter().filter(is_resident).count();
        libc::munmap(start, length);
        count
    }
}
