//! Corrects scans that combine several bitmaps, whose selectivities Postgres multiplies and adds by itself.

use super::{Clause, IndexPath, Rel};
use crate::pg::list::{items, make_list};
use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, BitmapOrPath, NodeTag, Path};
use rowcast_core::Selectivity;
use std::ptr::null_mut;

/// A smaller change is not worth making paths again.
const LEAST_CHANGE: f64 = 1.2;

impl Rel {
    /// Costs each `BitmapAnd` and `BitmapOr` scan with `joint`'s selectivity for the filters that it serves, and offers
    /// again the paths that it may have pushed out.
    pub fn recost_combined_bitmaps(self, joint: impl Fn(&[Clause]) -> Option<Selectivity>) {
        let plain_scans =
            self.paths(false).filter(|path| path.type_ == NodeTag::T_BitmapHeapPath && path.param_info.is_null());
        // SAFETY: each cast follows a tag. The new paths are made as the planner makes its own.
        unsafe {
            let bitmaps: Vec<_> =
                plain_scans.map(|path| (*(&raw mut *path).cast::<BitmapHeapPath>()).bitmapqual).collect();
            for bitmap in bitmaps {
                let (selectivity, parts) = match (*bitmap).type_ {
                    NodeTag::T_BitmapAndPath => {
                        let and = bitmap.cast::<BitmapAndPath>();
                        (&mut (*and).bitmapselectivity, items::<Path>((*and).bitmapquals).collect())
                    }
                    NodeTag::T_BitmapOrPath => (&mut (*bitmap.cast::<BitmapOrPath>()).bitmapselectivity, Vec::new()),
                    _ => continue,
                };
                let served = self.filters_served(bitmap);
                // Whatever the bitmap serves, it holds at least the rows that the scan returns.
                let least = self.rows() / self.tuples().max(1.0);
                let corrected =
                    served.and_then(|served| joint(&served)).map_or(*selectivity, Selectivity::get).max(least);
                if corrected.max(*selectivity) > LEAST_CHANGE * corrected.min(*selectivity) {
                    *selectivity = corrected.min(1.0);
                    self.offer_again(bitmap, parts);
                }
            }
        }
    }

    /// `None` unless the bitmap tests exactly some of the scan's filters.
    unsafe fn filters_served(self, bitmap: *mut Path) -> Option<Vec<Clause>> {
        unsafe {
            match (*bitmap).type_ {
                NodeTag::T_BitmapAndPath => {
                    let parts =
                        items((*bitmap.cast::<BitmapAndPath>()).bitmapquals).map(|part| self.filters_served(part));
                    Some(parts.collect::<Option<Vec<_>>>()?.concat())
                }
                NodeTag::T_BitmapOrPath => {
                    let arms = items((*bitmap.cast::<BitmapOrPath>()).bitmapquals).map(|arm| {
                        let tests = make_list(self.filters_served(arm)?.into_iter().map(|clause| clause.expr.0));
                        (!tests.is_null()).then(|| pg_sys::make_ands_explicit(tests))
                    });
                    let either = pg_sys::make_orclause(make_list(arms.collect::<Option<Vec<_>>>()?));
                    Some(vec![crate::pg::nodes::Expr(either.cast()).into()])
                }
                _ => {
                    let path = IndexPath::new(self.query, bitmap.cast());
                    let exact = path.conditions().into_iter().map(|used| (!used.is_lossy).then_some(used.clause));
                    exact.chain(path.index.predicate().into_iter().map(|test| Some(test.into()))).collect()
                }
            }
        }
    }

    unsafe fn offer_again(self, bitmap: *mut Path, parts: Vec<*mut Path>) {
        unsafe {
            let (root, rel) = (self.query.root, self.rel);
            let others = |partial| {
                let scans_it = |path: *mut Path| {
                    (*path).type_ == NodeTag::T_BitmapHeapPath && (*path.cast::<BitmapHeapPath>()).bitmapqual == bitmap
                };
                make_list(self.paths(partial).map(|path| &raw mut *path).filter(|&path| !scans_it(path)))
            };
            ((*rel).pathlist, (*rel).partial_pathlist) = (others(false), others(true));
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, null_mut(), 0));
            if (*rel).consider_parallel {
                let workers = pg_sys::compute_parallel_worker(
                    rel,
                    (*rel).pages.into(),
                    -1.0,
                    pg_sys::max_parallel_workers_per_gather,
                );
                if workers > 0 {
                    pg_sys::add_partial_path(rel, pg_sys::create_seqscan_path(root, rel, null_mut(), workers));
                }
            }
            for candidate in parts.into_iter().chain([bitmap]) {
                pg_sys::add_path(rel, pg_sys::create_bitmap_heap_path(root, rel, candidate, null_mut(), 1.0, 0).cast());
                if (*rel).consider_parallel {
                    pg_sys::create_partial_bitmap_paths(root, rel, candidate);
                }
            }
        }
    }
}
