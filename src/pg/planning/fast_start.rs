//! Scans that a LIMIT may stop early, and the joins that pass their rows on.

use super::{Clause, IndexPath, Query, Rel};
use crate::pg::Oid;
use crate::pg::list::items;
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, NodeTag, Path, ScanDirection};

/// How many of a query level's rows are wanted.
#[derive(Clone, Copy)]
pub enum Wanted {
    Rows(f64),
    /// Postgres's guess, for a LIMIT whose count is not known.
    Fraction(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Forward,
    Backward,
}

/// A path that returns rows as its first scan finds them, in the order that the query level wants.
#[derive(Clone, Copy)]
pub struct FastStartPath {
    /// The relation of that scan.
    pub rel: Rel,
    pub route: Route,
    pub(in crate::pg) path: *mut Path,
}

#[derive(Clone, Copy)]
pub enum Route {
    Heap,
    Index(IndexPath, Direction),
    /// The partitions or branches of the relation.
    Parts,
}

impl Query {
    /// `None` unless a LIMIT, an `EXISTS`, or a `min` or `max` may stop its scans.
    pub fn wanted_rows(self) -> Option<Wanted> {
        let (fraction, parse) = (self.raw().tuple_fraction, self.parse());
        match fraction {
            _ if fraction <= 0.0 || self.aggregates() && parse.groupClause.is_null() => None,
            1.0.. => Some(Wanted::Rows(fraction)),
            // A cursor has such a fraction too, but is mostly read to its end.
            _ => (!parse.limitCount.is_null()).then_some(Wanted::Fraction(fraction)),
        }
    }

    /// Those of its ORDER BY, each with the operator by which values come first, and whether NULLs do.
    pub fn sort_keys(self) -> Vec<(Expr, Oid, bool)> {
        let parse = self.parse();
        // SAFETY: a list of sort clauses, which refer to this target list.
        unsafe {
            let key = |sort: *mut pg_sys::SortGroupClause| {
                (Expr(pg_sys::get_sortgroupclause_expr(sort, parse.targetList)), (*sort).sortop, (*sort).nulls_first)
            };
            items(parse.sortClause).map(key).collect()
        }
    }

    pub fn wants_order(self) -> bool {
        !self.raw().query_pathkeys.is_null()
    }

    /// # Safety
    /// `path` is a valid path of this level.
    pub(in crate::pg) unsafe fn fast_start_path(self, path: *mut Path) -> Option<FastStartPath> {
        unsafe {
            let mut shared_keys = 0;
            let is_ordered =
                pg_sys::pathkeys_count_contained_in(self.raw().query_pathkeys, (*path).pathkeys, &mut shared_keys);
            if !(*path).param_info.is_null() || !is_ordered && shared_keys == 0 {
                return None;
            }
            let mut first = path;
            let route = loop {
                first = match (*first).type_ {
                    NodeTag::T_MergePath if !(*first.cast::<pg_sys::MergePath>()).outersortkeys.is_null() => {
                        return None;
                    }
                    NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath => {
                        (*first.cast::<pg_sys::JoinPath>()).outerjoinpath
                    }
                    NodeTag::T_GatherPath => (*first.cast::<pg_sys::GatherPath>()).subpath,
                    NodeTag::T_GatherMergePath => (*first.cast::<pg_sys::GatherMergePath>()).subpath,
                    NodeTag::T_Path if (*first).pathtype == NodeTag::T_SeqScan => break Route::Heap,
                    NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath
                        if first != path && (*(*first).parent).relid != 0 =>
                    {
                        break Route::Parts;
                    }
                    NodeTag::T_IndexPath => {
                        let is_backward =
                            (*first.cast::<pg_sys::IndexPath>()).indexscandir == ScanDirection::BackwardScanDirection;
                        let direction = if is_backward { Direction::Backward } else { Direction::Forward };
                        // Another plan in the place of an approximate nearest-neighbour search could return other rows.
                        let scan =
                            Some(IndexPath::from_raw(self.root, first.cast())).filter(|scan| scan.index.is_btree())?;
                        break Route::Index(scan, direction);
                    }
                    _ => return None,
                };
            };
            Some(FastStartPath { rel: Rel { query: self, rel: (*first).parent }, route, path })
        }
    }
}

impl Rel {
    /// They are valid until paths are added to it.
    pub fn fast_start_paths(self) -> Vec<FastStartPath> {
        // SAFETY: these are its paths.
        self.serial_paths()
            .chain(self.partial_paths())
            .filter_map(|path| unsafe { self.query.fast_start_path(path) })
            .collect()
    }

    /// The lowest total cost of its paths that need no outer rows.
    pub fn least_total_cost(self) -> f64 {
        self.serial_paths()
            .filter(|path| path.param_info.is_null())
            .map(|path| path.total_cost)
            .fold(f64::INFINITY, f64::min)
    }

    /// Whether it has all relations of its query level.
    pub fn is_whole_level(self) -> bool {
        // SAFETY: two valid sets.
        unsafe { pg_sys::bms_is_subset(self.query.raw().all_baserels, self.raw().relids) }
    }

    /// The direction in which its partitions give the wanted order one after another, if they need no merge for it.
    pub fn direction_of_partitions(self) -> Option<Direction> {
        let (rel, wanted) = (self.raw(), self.query.raw().query_pathkeys);
        // SAFETY: these functions take a partitioned table with bounds, which is checked first.
        unsafe {
            if rel.part_scheme.is_null()
                || rel.boundinfo.is_null()
                || !pg_sys::partitions_are_ordered(rel.boundinfo, rel.live_parts)
            {
                return None;
            }
            let gives = |direction| {
                let mut is_partial = false;
                let keys = pg_sys::build_partition_pathkeys(self.query.root, self.rel, direction, &mut is_partial);
                pg_sys::pathkeys_contained_in(wanted, keys)
                    || !is_partial && pg_sys::pathkeys_contained_in(keys, wanted)
            };
            let directions = [
                (Direction::Forward, ScanDirection::ForwardScanDirection),
                (Direction::Backward, ScanDirection::BackwardScanDirection),
            ];
            directions.into_iter().find(|&(_, direction)| gives(direction)).map(|(direction, _)| direction)
        }
    }
}

impl FastStartPath {
    pub fn total_cost(self) -> f64 {
        // SAFETY: valid until paths are added to its relation, as in the other methods.
        unsafe { (*self.path).total_cost }
    }

    /// How many times its cost would be that if it had no parallel workers, roughly.
    pub fn parallelism(self) -> f64 {
        f64::from(unsafe { (*self.path).parallel_workers }) + 1.0
    }

    /// Whether it needs no further sorting.
    pub fn gives_whole_order(self) -> bool {
        unsafe { pg_sys::pathkeys_contained_in(self.rel.query.raw().query_pathkeys, (*self.path).pathkeys) }
    }
}

impl IndexPath {
    /// The fraction of the table that passes all its conditions.
    pub fn selectivity(self) -> f64 {
        // SAFETY: valid for the run.
        unsafe { (*self.path).indexselectivity }
    }

    /// The scan's filters, without those that a partial index's predicate implies.
    pub fn filters_to_test(self) -> Vec<Clause> {
        // SAFETY: a list of `RestrictInfo`s.
        unsafe { Clause::list(self.index.raw().indrestrictinfo) }
    }
}
