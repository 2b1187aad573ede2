//! What the planner knows of an index.

use super::Rel;
use crate::pg::Oid;
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind, Order, text};
use pgrx::pg_sys::{self, IndexOptInfo};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Index {
    pub rel: Rel,
    pub(in crate::pg) index: *mut IndexOptInfo,
}

#[derive(Clone, Copy)]
pub struct IndexColumn {
    pub expr: Expr,
    pub order: Order,
    /// Postgres uses the column only for a comparison under this one, if there is one.
    pub collation: Oid,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Index {
    pub(in crate::pg) fn raw<'a>(self) -> &'a mut IndexOptInfo {
        // SAFETY: valid for the run, and callers keep no two references at once.
        unsafe { &mut *self.index }
    }

    pub fn oid(self) -> Oid {
        self.raw().indexoid
    }

    pub fn name(self) -> String {
        // SAFETY: a catalog look-up, which gives null for a hypothetical index.
        unsafe { text::from_c(pg_sys::get_rel_name(self.oid())) }
    }

    pub fn is_btree(self) -> bool {
        self.raw().relam == pg_sys::BTREE_AM_OID
    }

    pub fn is_brin(self) -> bool {
        self.raw().relam == pg_sys::BRIN_AM_OID
    }

    pub fn is_hypothetical(self) -> bool {
        self.raw().hypothetical
    }

    /// Whether it holds all rows that the scan can return.
    pub fn covers_the_scan(self) -> bool {
        self.raw().indpred.is_null() || self.raw().predOK
    }

    /// Whether no two of the scan's rows can have the same key.
    pub fn is_unique(self) -> bool {
        self.raw().unique && self.raw().immediate && self.covers_the_scan()
    }

    /// Empty unless the index is partial.
    pub fn predicate(self) -> Vec<Expr> {
        // SAFETY: a list of expressions.
        unsafe { items(self.raw().indpred) }.map(Expr).collect()
    }

    pub fn key_expressions(self) -> impl Iterator<Item = Expr> + Clone {
        // SAFETY: the target list has an entry for each column, keys first.
        let entries = unsafe { items::<pg_sys::TargetEntry>(self.raw().indextlist) };
        entries.take(self.raw().nkeycolumns as usize).map(|entry| Expr(unsafe { (*entry).expr }.cast()).uncast())
    }

    /// Empty unless this is a B-tree that stores entries, which a partitioned table's does not.
    pub fn btree_columns(self) -> impl Iterator<Item = IndexColumn> {
        let index = &*self.raw();
        let count = if self.is_btree() && !index.reverse_sort.is_null() { self.key_count() } else { 0 };
        // SAFETY: these arrays have an element for each key column.
        let column = move |(at, expr)| unsafe {
            let collation = *index.indexcollations.add(at);
            IndexColumn {
                expr,
                order: Order::in_family(*index.opfamily.add(at), *index.opcintype.add(at), collation),
                collation,
                descending: *index.reverse_sort.add(at),
                nulls_first: *index.nulls_first.add(at),
            }
        };
        self.key_expressions().take(count).enumerate().map(column)
    }

    /// The index's entries, as the planner estimates them.
    pub fn entries(self) -> f64 {
        self.raw().tuples
    }

    /// What it hashes, if it is a hash index that holds all rows of the scan and serves this operator.
    pub fn hashed_for(self, operator: Oid) -> Option<Expr> {
        // SAFETY: an index has a family for its first column.
        let serves = || unsafe { pg_sys::op_in_opfamily(operator, *self.raw().opfamily) };
        (self.raw().relam == pg_sys::HASH_AM_OID && self.covers_the_scan() && serves())
            .then(|| self.key_expressions().next())?
    }

    /// Whether it is no B-tree, holds all rows of the scan, and serves this operator on `key`.
    pub fn searches(self, key: Expr, operator: Oid) -> bool {
        // SAFETY: an index has a family for each key column.
        let serves = |(at, own): (usize, Expr)| {
            own.equals(key) && unsafe { pg_sys::op_in_opfamily(operator, *self.raw().opfamily.add(at)) }
        };
        !self.is_btree()
            && self.covers_the_scan()
            && self.key_expressions().take(self.key_count()).enumerate().any(serves)
    }

    /// If it is a GiST index, a B-tree of the whole table that starts with the same column.
    #[inline]
    pub fn btree_beside_gist(self) -> Option<Self> {
        let key = (self.raw().relam == pg_sys::GIST_AM_OID).then(|| self.key_expressions().next())??;
        let has_key = |other: &Self| other.key_expressions().next().is_some_and(|first| first.equals(key));
        self.rel.indexes().find(|other| other.is_btree() && !other.is_partial() && has_key(other))
    }

    pub fn pages(self) -> u32 {
        self.raw().pages
    }

    /// Whether `filter` bounds the B-tree's column at this position by a value that only the client knows, as `> $1` does.
    pub fn has_unknown_range(self, position: usize, filter: Expr) -> bool {
        let ExprKind::Operator { operator, collation, left, right } = filter.kind() else { return false };
        let is_bounded = |column: IndexColumn| {
            [left, right].iter().any(|side| column.expr.equals(side.uncast()))
                && column.order.comparison(operator).is_some()
        };
        filter.has_client_parameters()
            && self.btree_columns().nth(position).is_some_and(is_bounded)
            && !self.is_equality(position, operator, collation)
    }

    pub fn key_count(self) -> usize {
        self.raw().nkeycolumns as usize
    }

    pub fn is_partial(self) -> bool {
        !self.raw().indpred.is_null()
    }

    /// Whether a scan of it, in either direction, returns rows in the order that the query level asks for.
    pub fn gives_wanted_order(self) -> bool {
        use pg_sys::ScanDirection::{BackwardScanDirection, ForwardScanDirection};
        let (root, wanted) = (self.rel.query.root, self.rel.query.raw().query_pathkeys);
        // SAFETY: the index belongs to this level, whose equivalence classes are complete.
        let gives = |direction| unsafe {
            pg_sys::pathkeys_contained_in(wanted, pg_sys::build_index_pathkeys(root, self.index, direction))
        };
        !wanted.is_null()
            && self.covers_the_scan()
            && [ForwardScanDirection, BackwardScanDirection].into_iter().any(gives)
    }

    /// Whether `operator` is the equality that the key column at this position is unique under.
    pub fn is_equality(self, position: usize, operator: Oid, collation: Oid) -> bool {
        const EQUAL: i32 = 3;
        let index = self.raw();
        // SAFETY: the bound is checked.
        unsafe {
            position < index.nkeycolumns as usize
                && [Oid::INVALID, collation].contains(&*index.indexcollations.add(position))
                && pg_sys::get_op_opfamily_strategy(operator, *index.opfamily.add(position)) == EQUAL
        }
    }
}
