//! The scans of the path that the planner is about to choose for a query level.

use super::{Clause, IndexPath, Query, Rel};
use crate::pg::list::items;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, NodeTag, Path};

pub struct ChosenScan {
    pub rel: Rel,
    /// The clauses by which indexes find its rows.
    pub conditions: Vec<Clause>,
    /// The fraction of the table that one run reads if nothing stops it.
    pub fraction_read: f64,
    pub is_index_only: bool,
    pub setting: Setting,
}

/// What the nodes above a scan do to it.
#[derive(Clone, Copy)]
pub struct Setting {
    /// How often it runs if nothing stops it.
    pub loops: f64,
    /// Set if a LIMIT stops it: the fraction of that LIMIT's input that is expected to be read.
    pub stops_after: Option<f64>,
}

impl Rel {
    /// The scans of the chosen path of a level's final relation. Subqueries are levels of their own, so their scans are left out.
    pub fn chosen_scans(self) -> Vec<ChosenScan> {
        // An `EXISTS` has no node that stops it.
        let wanted = Some(self.query.raw().tuple_fraction)
            .filter(|&rows| rows >= 1.0 && self.query.parse().limitCount.is_null());
        let fraction = |path: &Path| wanted.map(|rows| (rows / path.rows.max(1.0)).min(1.0));
        let cost =
            |path: &Path| path.startup_cost + fraction(path).unwrap_or(1.0) * (path.total_cost - path.startup_cost);
        let mut scans = Vec::new();
        if let Some(best) = self.serial_paths().min_by(|a, b| cost(a).total_cmp(&cost(b))) {
            let setting = Setting { loops: 1.0, stops_after: fraction(best) };
            // SAFETY: it is a path of this level.
            unsafe { collect(self.query, best, setting, &mut scans) };
        }
        scans
    }
}

/// # Safety
/// `path` is a valid path of `query`.
unsafe fn collect(query: Query, path: *mut Path, setting: Setting, scans: &mut Vec<ChosenScan>) {
    guard::nested(|| unsafe { collect_below(query, path, setting, scans) });
}

unsafe fn collect_below(query: Query, path: *mut Path, setting: Setting, scans: &mut Vec<ChosenScan>) {
    use NodeTag::*;

    let read_whole = Setting { stops_after: None, ..setting };
    // SAFETY: each cast follows the tag.
    unsafe {
        macro_rules! input {
            ($kind:ident) => {
                (*path.cast::<pg_sys::$kind>()).subpath
            };
        }
        let scan = |conditions, fraction_read| ChosenScan {
            rel: Rel { query, rel: (*path).parent },
            conditions,
            fraction_read,
            is_index_only: (*path).pathtype == T_IndexOnlyScan,
            setting,
        };
        let (input, setting) = match (*path).type_ {
            T_Path if (*path).pathtype == T_SeqScan => return scans.push(scan(Vec::new(), 1.0)),
            T_IndexPath | T_BitmapHeapPath => {
                let top = if (*path).type_ == T_IndexPath {
                    path
                } else {
                    (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual
                };
                let (mut cost, mut fraction) = (0.0, 0.0);
                pg_sys::cost_bitmap_tree_node(top, &mut cost, &mut fraction);
                return scans.push(scan(conditions_of(query, top), fraction));
            }
            T_AppendPath => {
                return items((*path.cast::<pg_sys::AppendPath>()).subpaths)
                    .for_each(|part| collect(query, part, setting, scans));
            }
            T_MergeAppendPath => {
                return items((*path.cast::<pg_sys::MergeAppendPath>()).subpaths)
                    .for_each(|part| collect(query, part, setting, scans));
            }
            T_MinMaxAggPath => {
                for aggregate in
                    items::<pg_sys::MinMaxAggInfo>((*path.cast::<pg_sys::MinMaxAggPath>()).mmaggregates).map(|it| &*it)
                {
                    let stops_after = Some(1.0 / (*aggregate.path).rows.max(1.0));
                    collect(Query::new(aggregate.subroot), aggregate.path, Setting { stops_after, ..setting }, scans);
                }
                return;
            }
            T_NestPath | T_MergePath | T_HashPath => {
                let join = &*path.cast::<pg_sys::JoinPath>();
                let is_sorted =
                    (*path).type_ == T_MergePath && !(*path.cast::<pg_sys::MergePath>()).outersortkeys.is_null();
                let of_outer = if is_sorted { read_whole } else { setting };
                collect(query, join.outerjoinpath, of_outer, scans);
                match (*join.innerjoinpath).param_info.is_null() {
                    true => (join.innerjoinpath, read_whole),
                    false => {
                        (join.innerjoinpath, Setting { loops: setting.loops * (*join.outerjoinpath).rows, ..of_outer })
                    }
                }
            }
            T_LimitPath => {
                let fraction = ((*path).rows / (*input!(LimitPath)).rows.max(1.0)).min(1.0);
                (input!(LimitPath), Setting { stops_after: Some(fraction), ..setting })
            }
            T_AggPath if (*path.cast::<pg_sys::AggPath>()).aggstrategy == pg_sys::AggStrategy::AGG_SORTED => {
                (input!(AggPath), setting)
            }
            T_AggPath => (input!(AggPath), read_whole),
            T_SortPath => (input!(SortPath), read_whole),
            T_UniquePath => (input!(UniquePath), read_whole),
            T_GroupingSetsPath => (input!(GroupingSetsPath), read_whole),
            T_WindowAggPath => (input!(WindowAggPath), read_whole),
            T_IncrementalSortPath => (input!(SortPath), setting),
            T_GatherPath => (input!(GatherPath), setting),
            T_GatherMergePath => (input!(GatherMergePath), setting),
            T_GroupPath => (input!(GroupPath), setting),
            T_LockRowsPath => (input!(LockRowsPath), setting),
            T_MaterialPath => (input!(MaterialPath), setting),
            T_MemoizePath => (input!(MemoizePath), setting),
            T_ModifyTablePath => (input!(ModifyTablePath), setting),
            T_ProjectionPath => (input!(ProjectionPath), setting),
            T_ProjectSetPath => (input!(ProjectSetPath), setting),
            T_UpperUniquePath => (input!(UpperUniquePath), setting),
            _ => return,
        };
        collect(query, input, setting, scans);
    }
}

/// # Safety
/// `path` is an index path, or a tree of bitmaps.
unsafe fn conditions_of(query: Query, path: *mut Path) -> Vec<Clause> {
    unsafe {
        match (*path).type_ {
            NodeTag::T_IndexPath => {
                IndexPath::from_raw(query.root, path.cast()).conditions().iter().map(|used| used.clause).collect()
            }
            NodeTag::T_BitmapAndPath => items((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals)
                .flat_map(|part| conditions_of(query, part))
                .collect(),
            _ => Vec::new(),
        }
    }
}
