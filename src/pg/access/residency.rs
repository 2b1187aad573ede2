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
        let Ok(file) = File::open(name) else { return 0 };
        let offset = |page: u32| i64::from(page % pg_sys::RELSEG_SIZE) * i64::from(pg_sys::BLCKSZ);
        pages.iter().filter(|&&page| is_in_page_cache(&file, offset(page))).count()
    };
    let segments = missing.chunk_by(|a, b| a / pg_sys::RELSEG_SIZE == b / pg_sys::RELSEG_SIZE);
    Some(pages.len() - missing.len() + segments.map(in_segment).sum::<usize>())
}

fn is_in_page_cache(file: &File, offset: i64) -> bool {
    // SAFETY: the mapping is one page of the system's, which is never touched, and is removed again.
    unsafe {
        let (start, mut state) = (offset - offset % libc::sysconf(libc::_SC_PAGESIZE), 0);
        let page = libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), start);
        if page == libc::MAP_FAILED {
            return false;
        }
        let is_known = libc::mincore(page, 1, &mut state) == 0;
        libc::munmap(page, 1);
        is_known && state & 1 == 1
    }
}
