//! Scans that combine several bitmaps, whose selectivities Postgres multiplies and adds by itself.

use super::{Clause, IndexCondition, IndexPath, Rel};
use crate::pg::list::{items, make_list};
use pgrx::pg_sys::{self, BitmapAndPath, BitmapHeapPath, BitmapOrPath, NodeTag, Path};
use rowcast_core::Selectivity;

/// A `BitmapAnd` or `BitmapOr` under a heap scan that takes no values from outer rows.
#[derive(Clone, Copy)]
pub struct CombinedBitmap {
    pub(in crate::pg) rel: Rel,
    pub(in crate::pg) path: *mut Path,
}

impl CombinedBitmap {
    pub fn selectivity(self) -> Selectivity {
        // SAFETY: valid for the run.
        Selectivity::new(unsafe { *self.selectivity_field() })
    }

    /// `None` unless the bitmap tests exactly some of the scan's filters.
    pub fn filters(self) -> Option<Vec<Clause>> {
        // SAFETY: a tree of bitmap paths.
        unsafe { self.rel.filters_served(self.path) }
    }

    pub(in crate::pg) fn selectivity_field(self) -> *mut f64 {
        // SAFETY: each cast follows the tag.
        unsafe {
            match (*self.path).type_ {
                NodeTag::T_BitmapAndPath => &raw mut (*self.path.cast::<BitmapAndPath>()).bitmapselectivity,
                _ => &raw mut (*self.path.cast::<BitmapOrPath>()).bitmapselectivity,
            }
        }
    }
}

impl Rel {
    pub fn combined_bitmaps(self) -> Vec<CombinedBitmap> {
        let scans =
            self.serial_paths().filter(|path| path.type_ == NodeTag::T_BitmapHeapPath && path.param_info.is_null());
        // SAFETY: the cast follows the tag, and each such scan has a bitmap.
        unsafe {
            scans
                .map(|scan| (*(&raw mut *scan).cast::<BitmapHeapPath>()).bitmapqual)
                .filter(|&path| matches!((*path).type_, NodeTag::T_BitmapAndPath | NodeTag::T_BitmapOrPath))
                .map(|path| CombinedBitmap { rel: self, path })
                .collect()
        }
    }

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
                    let path = IndexPath::from_raw(self.query.root, bitmap.cast());
                    let is_exact = |used: &IndexCondition| !used.is_lossy && !path.index.is_brin();
                    let exact = path.conditions().into_iter().map(|used| is_exact(&used).then_some(used.clause));
                    exact.chain(path.index.predicate().into_iter().map(|test| Some(test.into()))).collect()
                }
            }
        }
    }
}
