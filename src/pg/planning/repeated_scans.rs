//! The cost of index scans that a nested loop repeats more often than Postgres thought.

use super::paths::is_parameterized_index_scan;
use super::{Rel, RelSet};
use pgrx::pg_sys::{self, BitmapHeapPath, IndexPath, NodeTag, Path};

/// With this many loops, each has next to no share in the reading of pages. Postgres keeps the number in an `int`.
const ENDLESS_LOOPS: f64 = 1e9;
/// Loops beyond this many times Postgres's number pay for their pages: a plan made for far fewer deserves no favour.
const MOST_DISCOUNTED: f64 = 10.0;

impl Rel {
    /// Takes the pages that only the added loops read to be cached, if the table fits in shared buffers.
    ///
    /// Postgres prices each as a read from disk. On a cached table that error offsets its underestimate of the loops,
    /// and mending just the one would trade a quick index plan for a scan of the whole table. All loops together never
    /// cost less than Postgres's own did. `loops` gives Postgres's number and the present one for some outer relations.
    pub fn discount_added_loops(self, loops: impl Fn(RelSet) -> Option<[f64; 2]>) {
        // SAFETY: reads a setting. The paths are parameterised, so they have that part.
        unsafe {
            let fits = i64::from(self.pages()) <= pg_sys::NBuffers.into();
            for path in self.paths(false).filter(|path| fits && is_parameterized_index_scan(path)) {
                let outer = self.query.scanned((*path.param_info).ppi_req_outer);
                let Some([stock, now]) = loops(outer).filter(|[stock, now]| *now > 1.5 * stock) else { continue };
                let without_pages = self.cost_with_loops(path, ENDLESS_LOOPS);
                let [of_stock, of_discounted] = [stock, now.min(MOST_DISCOUNTED * stock)]
                    .map(|loops| (self.cost_with_loops(path, loops) - without_pages) * loops);
                path.total_cost = (path.total_cost - (of_discounted - of_stock).max(0.0) / now).max(path.startup_cost);
            }
        }
    }

    /// # Safety
    /// `path` is an index or bitmap scan of this relation.
    unsafe fn cost_with_loops(self, path: *mut Path, loops: f64) -> f64 {
        unsafe {
            if (*path).type_ == NodeTag::T_IndexPath {
                let mut copy = *path.cast::<IndexPath>();
                pg_sys::cost_index(&mut copy, self.query.root, loops, false);
                return copy.path.total_cost;
            }
            let BitmapHeapPath { path: mut copy, bitmapqual } = *path.cast();
            pg_sys::cost_bitmap_heap_scan(&mut copy, self.query.root, self.rel, copy.param_info, bitmapqual, loops);
            copy.total_cost
        }
    }
}
