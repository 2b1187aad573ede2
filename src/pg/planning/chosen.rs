//! The path that the planner chooses for a query level, by what each node does to the rows of its inputs.

use super::{Clause, Direction, IndexPath, Query, Rel};
use crate::pg::Oid;
use crate::pg::list::items;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, NodeTag, Path};

/// It is valid once its level is planned, until the planner's memory is freed.
#[derive(Clone, Copy)]
pub struct ChosenPath {
    query: Query,
    path: *mut Path,
}

pub enum PathKind {
    Scan(TableAccess),
    /// The chosen path of a subquery in FROM.
    Subquery(ChosenPath),
    Append(Vec<ChosenPath>),
    /// A `min` or `max` takes the first row of each of these.
    FirstRows(Vec<ChosenPath>),
    Join {
        outer: ChosenPath,
        inner: ChosenPath,
        is_nested_loop: bool,
        sorts_outer: bool,
        /// It is a merge join that need not sort its inner input.
        streams_inner: bool,
    },
    Limit(ChosenPath),
    /// It reads all of its input before its first row.
    Blocking(ChosenPath),
    Streaming(ChosenPath),
    Other,
}

pub struct TableAccess {
    /// The clauses by which indexes find its rows.
    pub conditions: Vec<Clause>,
    /// The fraction of the table that one run reads if nothing stops it.
    pub fraction_read: f64,
    /// Set for a plain or an index-only scan.
    pub index: Option<(Oid, Direction)>,
    pub is_sequential: bool,
    pub is_index_only: bool,
}

pub struct ChosenScan {
    pub rel: Rel,
    pub access: TableAccess,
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

impl Query {
    /// The relation that has the level's finished paths.
    pub fn final_rel(self) -> Option<Rel> {
        let finals = self.raw().upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize];
        // SAFETY: a list of this level's relations.
        unsafe { items(finals) }.next().map(|rel| Rel { query: self, rel })
    }

    /// The levels of all the statement's CTEs, and of its subqueries that are values or tests.
    pub fn subplan_levels(self) -> Vec<Option<Self>> {
        // SAFETY: a list of roots, which last as long as the run.
        unsafe { items::<pg_sys::PlannerInfo>((*self.raw().glob).subroots) }
            .map(|root| (!root.is_null()).then(|| unsafe { Self::new(root) }))
            .collect()
    }
}

impl Rel {
    /// The chosen path of a level's final relation.
    pub fn chosen_path(self) -> Option<ChosenPath> {
        let cost = |path: &Path| {
            let fraction = self.fraction_for_exists(path.rows).unwrap_or(1.0);
            path.startup_cost + fraction * (path.total_cost - path.startup_cost)
        };
        self.serial_paths()
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .map(|path| ChosenPath { query: self.query, path })
    }

    /// The scans of that path. Subqueries are levels of their own, so their scans are left out.
    pub fn chosen_scans(self) -> Vec<ChosenScan> {
        let mut scans = Vec::new();
        if let Some(best) = self.chosen_path() {
            best.collect_scans(Setting { loops: 1.0, stops_after: self.fraction_for_exists(best.rows()) }, &mut scans);
        }
        scans
    }

    /// An `EXISTS` has no node that stops it.
    fn fraction_for_exists(self, rows: f64) -> Option<f64> {
        let wanted = self.query.raw().tuple_fraction;
        (wanted >= 1.0 && self.query.parse().limitCount.is_null()).then(|| (wanted / rows.max(1.0)).min(1.0))
    }
}

impl ChosenPath {
    pub fn rel(self) -> Rel {
        // SAFETY: see the type, as in the other methods.
        Rel { query: self.query, rel: unsafe { (*self.path).parent } }
    }

    /// The rows of one loop, in one worker.
    pub fn rows(self) -> f64 {
        unsafe { (*self.path).rows }
    }

    pub fn is_parameterized(self) -> bool {
        unsafe { !(*self.path).param_info.is_null() }
    }

    /// Whether a nested loop that runs it again gets its rows from memory.
    pub fn keeps_rows(self) -> bool {
        !self.is_parameterized() && unsafe { pg_sys::ExecMaterializesOutput((*self.path).pathtype) }
    }

    pub fn kind(self) -> PathKind {
        use NodeTag::*;
        let (Self { query, path }, of) = (self, |path| Self { path, ..self });
        // SAFETY: each cast follows the tag.
        unsafe {
            macro_rules! node {
                ($kind:ident) => {
                    (*path.cast::<pg_sys::$kind>())
                };
            }
            let scan = |bitmap_or_index: Option<*mut Path>, index| {
                let (mut cost, mut fraction_read) = (0.0, 1.0);
                bitmap_or_index.inspect(|&top| pg_sys::cost_bitmap_tree_node(top, &mut cost, &mut fraction_read));
                PathKind::Scan(TableAccess {
                    conditions: bitmap_or_index.map_or_else(Vec::new, |top| conditions_of(query, top)),
                    fraction_read,
                    index,
                    is_sequential: bitmap_or_index.is_none(),
                    is_index_only: (*path).pathtype == T_IndexOnlyScan,
                })
            };
            match (*path).type_ {
                T_Path if (*path).pathtype == T_SeqScan => scan(None, None),
                T_IndexPath => {
                    let is_backward = node!(IndexPath).indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
                    let direction = if is_backward { Direction::Backward } else { Direction::Forward };
                    scan(Some(path), Some(((*node!(IndexPath).indexinfo).indexoid, direction)))
                }
                T_BitmapHeapPath => scan(Some(node!(BitmapHeapPath).bitmapqual), None),
                T_SubqueryScanPath if !(*(*path).parent).subroot.is_null() => PathKind::Subquery(Self {
                    query: Query::new((*(*path).parent).subroot),
                    path: node!(SubqueryScanPath).subpath,
                }),
                T_AppendPath => PathKind::Append(items(node!(AppendPath).subpaths).map(of).collect()),
                T_MergeAppendPath => PathKind::Append(items(node!(MergeAppendPath).subpaths).map(of).collect()),
                T_RecursiveUnionPath => PathKind::Append(
                    [node!(RecursiveUnionPath).leftpath, node!(RecursiveUnionPath).rightpath].map(of).into(),
                ),
                #[cfg(not(feature = "since-pg18"))]
                T_SetOpPath => PathKind::Blocking(of(node!(SetOpPath).subpath)),
                #[cfg(feature = "since-pg18")]
                T_SetOpPath => PathKind::Append([node!(SetOpPath).leftpath, node!(SetOpPath).rightpath].map(of).into()),
                T_CustomPath => PathKind::Append(items(node!(CustomPath).custom_paths).map(of).collect()),
                T_MinMaxAggPath => PathKind::FirstRows(
                    items::<pg_sys::MinMaxAggInfo>(node!(MinMaxAggPath).mmaggregates)
                        .map(|it| Self { query: Query::new((*it).subroot), path: (*it).path })
                        .collect(),
                ),
                T_NestPath | T_MergePath | T_HashPath => PathKind::Join {
                    outer: of(node!(JoinPath).outerjoinpath),
                    inner: of(node!(JoinPath).innerjoinpath),
                    is_nested_loop: (*path).type_ == T_NestPath,
                    sorts_outer: (*path).type_ == T_MergePath && !node!(MergePath).outersortkeys.is_null(),
                    streams_inner: (*path).type_ == T_MergePath && node!(MergePath).innersortkeys.is_null(),
                },
                T_LimitPath => PathKind::Limit(of(node!(LimitPath).subpath)),
                T_AggPath if node!(AggPath).aggstrategy == pg_sys::AggStrategy::AGG_SORTED => {
                    PathKind::Streaming(of(node!(AggPath).subpath))
                }
                T_AggPath => PathKind::Blocking(of(node!(AggPath).subpath)),
                T_SortPath => PathKind::Blocking(of(node!(SortPath).subpath)),
                #[cfg(not(feature = "since-pg19"))]
                T_UniquePath => PathKind::Blocking(of(node!(UniquePath).subpath)),
                T_GroupingSetsPath => PathKind::Blocking(of(node!(GroupingSetsPath).subpath)),
                T_WindowAggPath => PathKind::Blocking(of(node!(WindowAggPath).subpath)),
                T_IncrementalSortPath => PathKind::Streaming(of(node!(SortPath).subpath)),
                T_GatherPath => PathKind::Streaming(of(node!(GatherPath).subpath)),
                T_GatherMergePath => PathKind::Streaming(of(node!(GatherMergePath).subpath)),
                T_GroupPath => PathKind::Streaming(of(node!(GroupPath).subpath)),
                T_LockRowsPath => PathKind::Streaming(of(node!(LockRowsPath).subpath)),
                T_MaterialPath => PathKind::Streaming(of(node!(MaterialPath).subpath)),
                T_MemoizePath => PathKind::Streaming(of(node!(MemoizePath).subpath)),
                T_ModifyTablePath => PathKind::Streaming(of(node!(ModifyTablePath).subpath)),
                T_ProjectionPath => PathKind::Streaming(of(node!(ProjectionPath).subpath)),
                T_ProjectSetPath => PathKind::Streaming(of(node!(ProjectSetPath).subpath)),
                #[cfg(feature = "since-pg19")]
                T_UniquePath => PathKind::Streaming(of(node!(UniquePath).subpath)),
                #[cfg(not(feature = "since-pg19"))]
                T_UpperUniquePath => PathKind::Streaming(of(node!(UpperUniquePath).subpath)),
                _ => PathKind::Other,
            }
        }
    }

    fn collect_scans(self, setting: Setting, scans: &mut Vec<ChosenScan>) {
        let read_whole = Setting { stops_after: None, ..setting };
        let stopped = |wanted: f64, input: Self| Setting {
            stops_after: Some((wanted / input.rows().max(1.0)).min(1.0)),
            ..setting
        };
        guard::nested(|| match self.kind() {
            PathKind::Scan(access) => scans.push(ChosenScan { rel: self.rel(), access, setting }),
            PathKind::Append(parts) => parts.into_iter().for_each(|part| part.collect_scans(setting, scans)),
            PathKind::FirstRows(parts) => {
                parts.into_iter().for_each(|part| part.collect_scans(stopped(1.0, part), scans))
            }
            PathKind::Join { outer, inner, sorts_outer, .. } => {
                let of_outer = if sorts_outer { read_whole } else { setting };
                outer.collect_scans(of_outer, scans);
                let in_loop = Setting { loops: setting.loops * outer.rows(), ..of_outer };
                inner.collect_scans(if inner.is_parameterized() { in_loop } else { read_whole }, scans);
            }
            PathKind::Limit(input) => input.collect_scans(stopped(self.rows(), input), scans),
            PathKind::Blocking(input) => input.collect_scans(read_whole, scans),
            PathKind::Streaming(input) => input.collect_scans(setting, scans),
            PathKind::Subquery(_) | PathKind::Other => {}
        });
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
