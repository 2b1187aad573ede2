//! Windows that read their input ahead of the rows that they return, and those that stop early.

use super::{Query, Ranking, Rel};
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind, Order};
use pgrx::pg_sys::{self, NodeTag, Path};
use rowcast_core::logic::Comparison;

/// The top of a stack of windows.
#[derive(Clone, Copy)]
pub struct WindowPath {
    query: Query,
    pub(in crate::pg) path: *mut Path,
}

/// A window that reads a whole partition before it returns its first row.
pub struct BlockingWindow {
    pub partition_keys: Vec<Expr>,
    pub input_rows: f64,
    pub input_startup_cost: f64,
    pub input_total_cost: f64,
}

impl Rel {
    pub fn window_paths(self) -> Vec<WindowPath> {
        let windows = self.serial_paths().filter(|path| path.type_ == NodeTag::T_WindowAggPath);
        windows.map(|path| WindowPath { query: self.query, path }).collect()
    }
}

impl WindowPath {
    pub fn blocking_windows(self) -> Vec<BlockingWindow> {
        let (mut path, mut blocking) = (self.path, Vec::new());
        // SAFETY: each cast follows a tag, and a window has its clause and its input.
        unsafe {
            while (*path).type_ == NodeTag::T_WindowAggPath {
                let window = &*path.cast::<pg_sys::WindowAggPath>();
                let (clause, input) = (&*window.winclause, &*window.subpath);
                if self.reads_whole_partition(clause) {
                    blocking.push(BlockingWindow {
                        partition_keys: self.query.keys(clause.partitionClause).unwrap_or_default(),
                        input_rows: input.rows,
                        input_startup_cost: input.startup_cost,
                        input_total_cost: input.total_cost,
                    });
                }
                path = window.subpath;
            }
        }
        blocking
    }

    fn reads_whole_partition(self, clause: &pg_sys::WindowClause) -> bool {
        const COUNTERS: [u32; 3] = [pg_sys::F_PERCENT_RANK_, pg_sys::F_CUME_DIST_, pg_sys::F_NTILE];
        let has = |option: u32| clause.frameOptions as u32 & option != 0;
        // Without an order all rows are peers, and a frame that does not count rows ends with the last peer.
        let has_whole_frame = has(pg_sys::FRAMEOPTION_END_UNBOUNDED_FOLLOWING)
            || clause.orderClause.is_null() && !has(pg_sys::FRAMEOPTION_ROWS);
        // SAFETY: a target list, and the cast follows the tag.
        unsafe {
            let nodes = items::<pg_sys::TargetEntry>(self.query.raw().processed_tlist)
                .flat_map(|target| Expr((*target).expr.cast()).descendants());
            let calls = nodes
                .filter(|node| node.tag() == NodeTag::T_WindowFunc)
                .map(|node| &*node.0.cast::<pg_sys::WindowFunc>());
            calls.filter(|call| call.winref == clause.winref).any(|call| {
                let function = call.winfnoid.to_u32();
                COUNTERS.contains(&function) || has_whole_frame && (call.winagg || function == pg_sys::F_LAST_VALUE)
            })
        }
    }
}

/// A window that stops in each partition once a rank is past a constant.
pub struct RankLimit {
    pub ranking: Ranking,
    pub last_rank: f64,
}

impl WindowPath {
    /// Postgres moves a test such as `rank <= 3` from the query above into the window, and then leaves it out of all estimates.
    pub fn rank_limits(self) -> Vec<RankLimit> {
        let (mut path, mut limits) = (self.path, Vec::new());
        // SAFETY: each cast follows a tag, and a window has its clause and its input.
        unsafe {
            while (*path).type_ == NodeTag::T_WindowAggPath {
                let window = &*path.cast::<pg_sys::WindowAggPath>();
                #[cfg(not(feature = "since-pg17"))]
                let conditions = (*window.winclause).runCondition;
                #[cfg(feature = "since-pg17")]
                let conditions = window.runCondition;
                limits.extend(items(conditions).filter_map(|condition| self.rank_limit(Expr(condition))));
                path = window.subpath;
                while matches!((*path).type_, NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath) {
                    path = (*path.cast::<pg_sys::SortPath>()).subpath;
                }
            }
        }
        limits
    }

    fn rank_limit(self, condition: Expr) -> Option<RankLimit> {
        let ExprKind::Operator { operator, collation, left, right } = condition.kind() else { return None };
        let (comparison, ..) = Order::of(left.type_oid(), collation)?.comparison(operator)?;
        let (rank, bound, comparison) = match (left.kind(), right.kind()) {
            (_, ExprKind::Constant(bound)) => (left, bound?, comparison),
            (ExprKind::Constant(bound), _) => (right, bound?, comparison.commuted()),
            _ => return None,
        };
        let last_rank = bound.as_discrete()? as f64 - f64::from(u8::from(comparison == Comparison::Less));
        Some(RankLimit { ranking: self.query.ranking(rank)?, last_rank })
    }
}
