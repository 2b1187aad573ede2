//! Indexes whose scans may miss rows, so that the choice of a plan decides a statement's result.
//!
//! pgvector's HNSW and IVFFlat indexes return some of the nearest neighbours, and filters then remove more. A sort returns all.
//! Postgres cannot tell such an index from an exact one, so every access method that orders by an operator counts as
//! approximate, except its own GiST and SP-GiST.

use super::Rel;
use crate::pg::Oid;
use crate::pg::access::{Lock, Table, catalog, index_methods};
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::server::guard;
use pgrx::pg_sys::SysCacheIdentifier::AMOPOPID;
use pgrx::pg_sys::{self, Node, NodeTag};
use std::ffi::c_void;

/// Whether a statement that is about to be planned could use an approximate index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Approximation {
    /// It cannot, or [`Rel::may_use_approximate_index`] will tell before any estimate is made.
    Unlikely,
    /// A partition or an inlined function may bring one in, after subqueries have been planned.
    Possible,
    /// It selects or sorts by a distance, and reads a table with such an index.
    Evident,
}

impl Approximation {
    /// # Safety
    /// `statement` is the planner's argument, and so its tables are locked.
    #[inline]
    pub unsafe fn of(statement: *mut pg_sys::Query) -> Self {
        if index_methods::are_any_added() || is_gin_fuzzy() {
            unsafe { Self::look_at(statement) }
        } else {
            Self::Unlikely
        }
    }

    #[inline(never)]
    unsafe fn look_at(statement: *mut pg_sys::Query) -> Self {
        // SAFETY: each query has a list of targets and one of range table entries.
        unsafe {
            let (levels, calls_added_function) = levels_of(statement);
            let targets = levels.iter().flat_map(|&level| items::<pg_sys::TargetEntry>((*level).targetList));
            let methods: Vec<Oid> = targets.flat_map(|target| ordering_methods(Expr((*target).expr.cast()))).collect();
            let has_index = |table: Table| {
                table
                    .indexes()
                    .into_iter()
                    .any(|index| catalog::access_method(index).is_some_and(|it| methods.contains(&it)))
            };
            let entries = levels.iter().flat_map(|&level| items::<pg_sys::RangeTblEntry>((*level).rtable));
            let mut tables = entries.filter(|&entry| (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION);
            if !methods.is_empty()
                && tables.any(|entry| Table::open((*entry).relid, Lock::TryRead).is_some_and(has_index))
            {
                Self::Evident
            } else if calls_added_function || levels.len() > 1 && (!methods.is_empty() || is_gin_fuzzy()) {
                Self::Possible
            } else {
                Self::Unlikely
            }
        }
    }
}

/// With this setting, a scan of a GIN index returns a random part of its matches.
#[inline]
fn is_gin_fuzzy() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::GinFuzzySearchLimit > 0 }
}

impl Rel {
    /// Call once the planner has listed its indexes.
    #[inline]
    pub fn may_use_approximate_index(self) -> bool {
        self.indexes().any(|index| match index.raw().relam {
            pg_sys::GIN_AM_OID => is_gin_fuzzy(),
            method => index.raw().amcanorderbyop && !is_exact(method) && self.is_sorted_by(method),
        })
    }

    #[inline(never)]
    fn is_sorted_by(self, method: Oid) -> bool {
        // A branch of a `UNION ALL` has its own expressions in the place of the columns that the level sorts by.
        let link_of = |id: u32| {
            let links = self.query.raw().append_rel_array;
            // SAFETY: the array is null, or has an element for each relation.
            (!links.is_null()).then(|| unsafe { (*links.add(id as usize)).as_ref() })?
        };
        let links = std::iter::successors(link_of(self.id()), |link| link_of(link.parent_relid));
        // SAFETY: each has a list of expressions, of which those for dropped columns are null.
        let of_branches =
            links.flat_map(|link| unsafe { items::<Node>(link.translated_vars) }).filter(|node| !node.is_null());
        let mut outputs = self.query.outputs().into_iter().chain(of_branches.map(Expr));
        outputs.any(|output| output.tag() != NodeTag::T_Var && ordering_methods(output).contains(&method))
    }
}

/// The approximate access methods that can return rows in the order of an operator in `expr`.
fn ordering_methods(expr: Expr) -> Vec<Oid> {
    let mut methods = Vec::new();
    for node in expr.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_OpExpr) {
        let ExprKind::Operator { operator, .. } = node.kind() else { continue };
        // SAFETY: the rows of `pg_amop` are read while their list is pinned.
        unsafe {
            let list = pg_sys::SearchSysCacheList(AMOPOPID as _, 1, operator.into(), 0.into(), 0.into());
            for &member in (*list).members.as_slice((*list).n_members as usize) {
                let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_amop>(&raw mut (*member).tuple);
                if row.amoppurpose as u8 == pg_sys::AMOP_ORDER && !is_exact(row.amopmethod) {
                    methods.push(row.amopmethod);
                }
            }
            pg_sys::ReleaseCatCacheList(list);
        }
    }
    methods
}

fn is_exact(method: Oid) -> bool {
    [pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&method)
}

/// The statement and all its subqueries, which are found without recursion, and whether any calls a function that is not
/// built in.
unsafe fn levels_of(statement: *mut pg_sys::Query) -> (Vec<*mut pg_sys::Query>, bool) {
    unsafe extern "C-unwind" fn collect(node: *mut Node, found: *mut c_void) -> bool {
        // SAFETY: `found` is the vector below, which nothing else touches during the walk.
        unsafe { (*found.cast::<Vec<Expr>>()).extend((!node.is_null()).then_some(Expr(node))) };
        false
    }
    let (mut levels, mut next, mut calls_added_function) = (vec![statement], 0, false);
    while let Some(&level) = levels.get(next) {
        guard::check_for_interrupts();
        let mut parts: Vec<Expr> = Vec::new();
        // SAFETY: the walker hands each part of the query to `collect`, which does not recurse.
        unsafe {
            pg_sys::query_tree_walker(
                level,
                Some(collect),
                (&raw mut parts).cast(),
                pg_sys::QTW_IGNORE_JOINALIASES as i32,
            )
        };
        for node in parts.into_iter().flat_map(Expr::descendants) {
            match node.tag() {
                NodeTag::T_Query => levels.push(node.0.cast()),
                // SAFETY: the tag tells its type.
                NodeTag::T_FuncExpr => {
                    calls_added_function |=
                        unsafe { (*node.0.cast::<pg_sys::FuncExpr>()).funcid }.to_u32() >= pg_sys::FirstNormalObjectId
                }
                _ => {}
            }
        }
        next += 1;
    }
    (levels, calls_added_function)
}
