//! The ways in which the planner can produce a relation's rows.

use super::{Clause, IndexPath, Query, Rel, RelSet, Statistics};
use crate::pg::list::items;
use pgrx::pg_sys::{self, NodeTag, ParamPathInfo, Path};
use rowcast_core::cost::pages::Prices;
use std::ptr::from_ref;

/// A way to scan a relation once for each row of some others.
#[derive(Clone, Copy)]
pub struct Parameterization {
    pub(in crate::pg) rel: Rel,
    pub(in crate::pg) info: *mut ParamPathInfo,
}

/// An index or bitmap scan.
#[derive(Clone, Copy)]
pub struct IndexedScan {
    pub(in crate::pg) rel: Rel,
    pub(in crate::pg) path: *mut Path,
}

impl Parameterization {
    pub fn outer_rels(self) -> RelSet {
        // SAFETY: valid for the run, as in the other methods.
        self.rel.query.scanned(unsafe { (*self.info).ppi_req_outer })
    }

    /// The join conditions that the scan tests.
    pub fn clauses(self) -> Vec<Clause> {
        unsafe { Clause::list((*self.info).ppi_clauses) }
    }

    pub fn rows(self) -> f64 {
        unsafe { (*self.info).ppi_rows }
    }
}

impl IndexedScan {
    /// The startup cost and the total cost of one run.
    pub fn costs(self) -> [f64; 2] {
        // SAFETY: the path is valid until paths are added to its relation.
        unsafe { [(*self.path).startup_cost, (*self.path).total_cost] }
    }

    /// The fraction of its rows for which it goes to the table.
    pub fn heap_fraction(self) -> f64 {
        // SAFETY: as above.
        if unsafe { (*self.path).pathtype } == NodeTag::T_IndexOnlyScan { 1.0 - self.rel.raw().allvisfrac } else { 1.0 }
    }

    /// `None` unless a nested loop runs it once for each outer row.
    pub fn parameterization(self) -> Option<Parameterization> {
        // SAFETY: as above.
        let info = unsafe { (*self.path).param_info };
        (!info.is_null()).then_some(Parameterization { rel: self.rel, info })
    }

    /// `None` if it combines several bitmaps.
    pub fn index_path(self) -> Option<IndexPath> {
        // SAFETY: the source is a valid path, and the cast follows its tag.
        unsafe {
            ((*self.source()).type_ == NodeTag::T_IndexPath)
                .then(|| IndexPath::from_raw(self.rel.query.root, self.source().cast()))
        }
    }

    /// The number of processes that share its rows.
    pub fn parallel_divisor(self) -> f64 {
        // SAFETY: as above.
        parallel_divisor(unsafe { &*self.path })
    }

    /// The index scan itself, or the bitmap under a heap scan.
    fn source(self) -> *mut Path {
        // SAFETY: the cast follows the tag.
        unsafe {
            let is_bitmap = (*self.path).type_ == NodeTag::T_BitmapHeapPath;
            if is_bitmap { (*self.path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual } else { self.path }
        }
    }

    /// The rows that one run fetches from the table, before its filters.
    pub fn fetched_rows(self) -> f64 {
        let (mut cost, mut selectivity) = (0.0, 0.0);
        // SAFETY: the planner's function reads any index or bitmap path.
        unsafe { pg_sys::cost_bitmap_tree_node(self.source(), &mut cost, &mut selectivity) };
        selectivity * self.rel.tuples()
    }

    /// If it is a plain index scan: its path, and what one run costs besides the index.
    pub fn heap_fetches(self) -> Option<(IndexPath, f64)> {
        // SAFETY: the cast follows the tag.
        unsafe {
            let path = ((*self.path).type_ == NodeTag::T_IndexPath).then(|| self.path.cast::<pg_sys::IndexPath>())?;
            Some((
                IndexPath::from_raw(self.rel.query.root, path),
                ((*self.path).total_cost - (*path).indextotalcost).max(0.0),
            ))
        }
    }

    /// The cost of one run in the index and in the table, without any pages. With endless loops and an endless cache, each
    /// loop has next to no part in reading them.
    pub fn cost_without_pages(self) -> [f64; 2] {
        /// Postgres keeps the number of loops in an `int`.
        const ENDLESS_LOOPS: f64 = 1e9;
        struct CacheSize(i32);
        impl Drop for CacheSize {
            fn drop(&mut self) {
                // SAFETY: puts a setting back.
                unsafe { pg_sys::effective_cache_size = self.0 };
            }
        }
        // SAFETY: only cost formulas read it.
        let _before = CacheSize(unsafe { (&raw mut pg_sys::effective_cache_size).replace(i32::MAX) });
        // SAFETY: each cast follows the tag, and only copies are costed.
        unsafe {
            if (*self.path).type_ == NodeTag::T_IndexPath {
                let mut copy = *self.path.cast::<pg_sys::IndexPath>();
                pg_sys::cost_index(&mut copy, self.rel.query.root, ENDLESS_LOOPS, false);
                return [copy.indextotalcost, copy.path.total_cost - copy.indextotalcost];
            }
            let pg_sys::BitmapHeapPath { path: mut copy, bitmapqual } = *self.path.cast();
            pg_sys::cost_bitmap_heap_scan(
                &mut copy,
                self.rel.query.root,
                self.rel.rel,
                copy.param_info,
                bitmapqual,
                ENDLESS_LOOPS,
            );
            [0.0, copy.total_cost]
        }
    }
}

impl Rel {
    /// The cost settings, with those of its tablespace.
    pub fn prices(self) -> Prices {
        let (mut random_page, mut sequential_page) = (0.0, 0.0);
        // SAFETY: reads the settings, and a cache of the catalog.
        unsafe {
            pg_sys::get_tablespace_page_costs(self.raw().reltablespace, &mut random_page, &mut sequential_page);
            Prices { random_page, sequential_page, tuple: pg_sys::cpu_tuple_cost }
        }
    }

    pub fn parameterizations(self) -> Vec<Parameterization> {
        // SAFETY: a list of these.
        unsafe { items(self.raw().ppilist) }.map(|info| Parameterization { rel: self, info }).collect()
    }

    pub fn repeated_scans(self) -> Vec<IndexedScan> {
        let scans = self.serial_paths().filter_map(|path| self.indexed_scan(path));
        scans.filter(|scan| scan.parameterization().is_some()).collect()
    }

    /// The scan that is cheapest for all of its rows, with its cost. That is `None` inside if it uses no index.
    pub fn cheapest_scan(self) -> Option<(Option<IndexedScan>, f64)> {
        let paths = self.serial_paths().filter(|path| path.param_info.is_null());
        let path = paths.min_by(|a, b| a.total_cost.total_cmp(&b.total_cost))?;
        Some((self.indexed_scan(path), path.total_cost))
    }

    pub(in crate::pg) fn indexed_scan(self, path: &mut Path) -> Option<IndexedScan> {
        matches!(path.type_, NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath)
            .then_some(IndexedScan { rel: self, path })
    }

    /// Whether its paths are all sequential, index and bitmap scans.
    pub fn has_only_plain_scans(self) -> bool {
        use NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan};
        self.serial_paths()
            .all(|path| matches!(path.pathtype, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan))
    }

    /// The rows of the first path, for the relations above the joins, whose paths alone carry a row count.
    pub fn path_rows(self) -> Option<f64> {
        self.serial_paths().next().map(|path| path.rows)
    }

    pub(in crate::pg) fn serial_paths<'a>(self) -> impl Iterator<Item = &'a mut Path> {
        // SAFETY: a list of distinct paths.
        unsafe { items::<Path>(self.raw().pathlist).map(|path| &mut *path) }
    }

    /// The paths of which each parallel worker produces a part.
    pub(in crate::pg) fn partial_paths<'a>(self) -> impl Iterator<Item = &'a mut Path> {
        // SAFETY: a list of distinct paths.
        unsafe { items::<Path>(self.raw().partial_pathlist).map(|path| &mut *path) }
    }
}

/// Whether the path gives its order without jumping about in a table. That would miss the processor's caches as often as a large hash
/// table does, and costs more for each miss.
pub(in crate::pg) fn is_ordered_cheaply(query: Query, path: &Path) -> bool {
    const MIN_FRACTION: f64 = 0.9;
    // SAFETY: each cast follows the tag, and a path has its relation.
    unsafe {
        match path.type_ {
            NodeTag::T_MaterialPath => {
                is_ordered_cheaply(query, &*(*from_ref(path).cast::<pg_sys::MaterialPath>()).subpath)
            }
            NodeTag::T_ProjectionPath => {
                is_ordered_cheaply(query, &*(*from_ref(path).cast::<pg_sys::ProjectionPath>()).subpath)
            }
            NodeTag::T_IndexPath => {
                let index = IndexPath::from_raw(query.root, from_ref(path).cast_mut().cast()).index;
                let correlation = |key| Statistics::of(query, key, Some(index.rel)).correlation().abs();
                path.pathtype == NodeTag::T_IndexOnlyScan && index.rel.raw().allvisfrac >= MIN_FRACTION
                    || index.key_expressions().next().map(correlation).is_some_and(|it| it >= MIN_FRACTION)
            }
            _ => std::ptr::eq(path, (*path.parent).cheapest_total_path),
        }
    }
}

/// Postgres divides a partial path's rows by this. It takes the leader to spend 30% of its time on each worker's
/// output, and the rest on rows of its own.
pub(in crate::pg) fn parallel_divisor(path: &Path) -> f64 {
    let workers = f64::from(path.parallel_workers);
    // SAFETY: reads a setting.
    let leader = if unsafe { pg_sys::parallel_leader_participation } { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 };
    (workers + leader).max(1.0)
}
