//! A scanned or joined relation.

use super::{Clause, Index, Query, RelId};
use crate::pg::access::{Table, TableSize};
use crate::pg::list::{items, members};
use crate::pg::nodes::{Column, Expr, text};
use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys::{self, RTEKind, RelOptInfo, RelOptKind};

/// Ascending.
pub type RelSet = Vec<RelId>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rel {
    pub query: Query,
    pub(in crate::pg) rel: *mut RelOptInfo,
}

impl Rel {
    /// # Safety
    /// Both belong to the current planning run.
    pub unsafe fn from_raw(root: *mut pg_sys::PlannerInfo, rel: *mut RelOptInfo) -> Self {
        Self { query: unsafe { Query::new(root) }, rel }
    }

    pub(in crate::pg) fn raw<'a>(self) -> &'a mut RelOptInfo {
        // SAFETY: valid for the run, and callers keep no two references at once.
        unsafe { &mut *self.rel }
    }

    /// 0 for a join.
    pub fn id(self) -> RelId {
        self.raw().relid
    }

    /// The scanned relations in it.
    pub fn members(self) -> RelSet {
        self.query.scanned(self.raw().relids)
    }

    /// For a partition or a join of partitions, the members of the whole that it is part of.
    pub fn parent_members(self) -> Option<RelSet> {
        (!self.raw().top_parent_relids.is_null()).then(|| self.query.scanned(self.raw().top_parent_relids))
    }

    pub fn rows(self) -> f64 {
        self.raw().rows
    }

    /// The rows before filters.
    pub fn tuples(self) -> f64 {
        self.raw().tuples
    }

    /// The table's size as it is now. `None` for a parent or a foreign table, which has no pages of its own.
    pub fn size(self) -> Option<TableSize> {
        (!self.is_parent() && !self.is_foreign()).then(|| TableSize { rows: self.tuples(), pages: self.raw().pages })
    }

    /// The table's size when `ANALYZE` or `VACUUM` last counted it.
    pub fn counted_size(self) -> Option<TableSize> {
        Table::reopen(self.table()?).map(|table| table.counted_size())
    }

    /// Whether it may be a smaller table that was never analysed, which Postgres takes to have ten pages.
    pub fn may_have_default_size(self) -> bool {
        const DEFAULT_PAGES: u32 = 10;
        self.raw().pages == DEFAULT_PAGES && self.table().is_some() && self.size().is_some()
    }

    /// Whether the planner has proved that it has no rows.
    pub fn is_empty(self) -> bool {
        // SAFETY: reads a valid relation.
        self.raw().rows == 0.0 && unsafe { pg_sys::is_dummy_rel(self.rel) }
    }

    /// Whether its rows are groups that Postgres makes below a join, which it does from version 19 on. It sizes those itself.
    pub fn is_partly_grouped(self) -> bool {
        #[cfg(feature = "since-pg19")]
        return !self.raw().agg_info.is_null();
        #[cfg(not(feature = "since-pg19"))]
        false
    }

    pub fn filters(self) -> Vec<Clause> {
        // SAFETY: a list of `RestrictInfo`s.
        unsafe { Clause::list(self.raw().baserestrictinfo) }
    }

    /// The columns that its filters read, or that it hands to the nodes above it.
    pub fn used_columns(self) -> Vec<Column> {
        // SAFETY: a relation has a target, which is a list of expressions.
        let handed_on = unsafe { items((*self.raw().reltarget).exprs) }.map(Expr);
        let exprs = handed_on.chain(self.filters().into_iter().map(|filter| filter.expr));
        exprs.flat_map(Expr::column_expressions).filter_map(Expr::as_column).collect()
    }

    /// The planner's cost of testing one row.
    pub fn filter_cost(self) -> f64 {
        self.raw().baserestrictcost.per_tuple
    }

    /// What its filters cost before the first row, as for hashing a subquery.
    pub fn filter_startup_cost(self) -> f64 {
        self.raw().baserestrictcost.startup
    }

    /// One run of an expression over its columns counts as this many ordinary ones. A function that declares a high cost, as
    /// `to_tsvector` does, is taken to work through every byte of them.
    pub fn weight_of(self, expr: Expr) -> usize {
        const BYTES_AT_DECLARED_COST: i32 = 32;
        let weight = expr.relative_weight();
        let Some(table) = self.table().filter(|_| weight > 1) else { return weight };
        // SAFETY: a catalog look-up, which gives 0 for a column without statistics.
        let width = |column: Column| unsafe { pg_sys::get_attavgwidth(table, column.number) };
        let bytes: i32 = expr.columns().into_iter().flatten().map(width).sum();
        weight * (bytes / BYTES_AT_DECLARED_COST).max(1) as usize
    }

    pub fn is_unfiltered(self) -> bool {
        self.raw().baserestrictinfo.is_null()
    }

    /// The table, if this scans all rows of one.
    pub fn table(self) -> Option<Oid> {
        let entry = self.query.entry(self.id());
        (entry.rtekind == RTEKind::RTE_RELATION && entry.tablesample.is_null()).then_some(entry.relid)
    }

    /// System catalogs and sampled scans keep Postgres's estimates.
    pub fn is_left_alone(self) -> bool {
        let entry = self.query.entry(self.id());
        entry.rtekind == RTEKind::RTE_RELATION
            && self.table().is_none_or(|oid| oid.to_u32() < pg_sys::FirstNormalObjectId)
    }

    pub fn is_foreign(self) -> bool {
        !self.raw().fdwroutine.is_null()
    }

    pub fn is_partitioned(self) -> bool {
        self.query.entry(self.id()).relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// The number of partitions before pruning. 0 unless it is partitioned.
    pub fn partition_count(self) -> usize {
        self.raw().nparts.max(0) as usize
    }

    /// Whether its rows are those of its partitions, inheritance children or `UNION ALL` branches.
    pub fn is_parent(self) -> bool {
        self.query.entry(self.id()).inh
    }

    /// The children that may have rows.
    pub fn children(self) -> Vec<Self> {
        let children = self.child_links().filter_map(|link| self.query.rel(link.child_relid));
        children
            .filter(|child| child.raw().reloptkind == RelOptKind::RELOPT_OTHER_MEMBER_REL && !child.is_empty())
            .collect()
    }

    /// Itself, or else the partitions, children and branches below it that may have rows.
    pub fn leaves(self) -> Vec<Self> {
        let (mut leaves, mut pending) = (Vec::new(), vec![self]);
        while let Some(rel) = pending.pop() {
            if rel.is_parent() { pending.extend(rel.children().into_iter().rev()) } else { leaves.push(rel) }
        }
        leaves
    }

    /// The relation's own column for one of itself or of a parent above it. `None` if it has an expression or another type there.
    pub fn inherited_column(self, column: Column) -> Option<Column> {
        if column.relation == self.id() {
            return Some(column);
        }
        let parent = self.parent()?;
        let own = parent.child_column(self, parent.inherited_column(column)?.number)?.as_column()?;
        (own.type_oid == column.type_oid).then_some(own)
    }

    /// What `child` has in the place of one of this relation's columns.
    pub fn child_column(self, child: Self, column: ColumnNumber) -> Option<Expr> {
        // SAFETY: a child has a link, whose list has an expression or null for each parent column.
        let link = unsafe { &**self.query.raw().append_rel_array.add(child.id() as usize) };
        unsafe { items::<pg_sys::Node>(link.translated_vars) }
            .nth(column as usize - 1)
            .filter(|node| !node.is_null())
            .map(Expr)
    }

    /// What it has in the place of a column of its topmost parent. Without a parent, any expression stays as it is.
    pub fn inherited(self, expr: Expr) -> Option<Expr> {
        if self.raw().reloptkind == RelOptKind::RELOPT_BASEREL {
            return Some(expr);
        }
        let parent = self.parent()?;
        parent.child_column(self, parent.inherited(expr)?.as_column()?.number).map(Expr::uncast)
    }

    /// The relation that it is a partition, an inheritance child or a branch of.
    pub fn parent(self) -> Option<Self> {
        // SAFETY: a child has a link.
        let link = || unsafe { &**self.query.raw().append_rel_array.add(self.id() as usize) };
        (self.raw().reloptkind == RelOptKind::RELOPT_OTHER_MEMBER_REL).then(|| self.query.rel(link().parent_relid))?
    }

    /// Whether all rows with the same value in `column` lie in one partition.
    pub fn is_partitioned_by(self, column: ColumnNumber) -> bool {
        // SAFETY: a relation with a scheme has one list of expressions for each key column.
        unsafe {
            self.raw().part_scheme.as_ref().is_some_and(|scheme| scheme.partnatts == 1)
                && items(*self.raw().partexprs).any(|key| Expr(key).as_column().is_some_and(|key| key.number == column))
        }
    }

    fn child_links<'a>(self) -> impl Iterator<Item = &'a pg_sys::AppendRelInfo> {
        // SAFETY: a list of links.
        let links = unsafe { items::<pg_sys::AppendRelInfo>(self.query.raw().append_rel_list).map(|link| &*link) };
        links.filter(move |link| link.parent_relid == self.id())
    }

    /// The join clauses that belong to no equivalence class.
    pub fn other_join_clauses(self) -> Vec<Clause> {
        // SAFETY: a list of `RestrictInfo`s.
        unsafe { Clause::list(self.raw().joininfo) }
    }

    pub fn has_join_clauses(self) -> bool {
        !self.raw().joininfo.is_null() || self.raw().has_eclass_joins
    }

    pub fn indexes(self) -> impl Iterator<Item = Index> {
        // SAFETY: a list of indexes.
        unsafe { items(self.raw().indexlist) }.map(move |index| Index { rel: self, index })
    }

    /// Whether an index on an expression, or one that is no B-tree, reads a column of this filter, and so may serve it.
    pub fn may_index(self, filter: Expr) -> bool {
        let tested = filter.columns().unwrap_or_default();
        let is_tested = |key: Expr| key.columns().into_iter().flatten().any(|column| tested.contains(&column));
        self.indexes().any(|index| {
            index.key_expressions().any(|key| (!index.is_btree() || key.as_column().is_none()) && is_tested(key))
        })
    }

    pub fn has_extended_statistics(self) -> bool {
        !self.raw().statlist.is_null()
    }

    /// Whether one `CREATE STATISTICS` object has all these columns.
    pub fn declares_statistics_on(self, columns: &[Column]) -> bool {
        // SAFETY: a list of these, each with a set of column numbers.
        let mut declared =
            unsafe { items::<pg_sys::StatisticExtInfo>(self.raw().statlist).map(|object| members((*object).keys)) };
        declared.any(|keys| columns.iter().all(|column| keys.contains(&(column.number as u32))))
    }

    /// The name that EXPLAIN gives it.
    pub fn name(self) -> String {
        let entry = self.query.entry(self.id());
        // SAFETY: every entry has a name, and a table's is in the catalog.
        unsafe {
            let alias = text::from_c((*entry.eref).aliasname);
            let name = match entry.rtekind {
                RTEKind::RTE_RELATION => text::from_c(pg_sys::get_rel_name(entry.relid)),
                RTEKind::RTE_CTE => text::from_c(entry.ctename),
                _ => return alias,
            };
            if name == alias || self.parent_members().is_some() { name } else { format!("{name} {alias}") }
        }
    }

    /// Tells this relation from all others in the run, and is kept in the finished plan's range table.
    pub fn identity(self) -> usize {
        self.query.entry(self.id()).eref as usize
    }
}

impl Query {
    pub(in crate::pg) fn scanned(self, relids: pg_sys::Relids) -> RelSet {
        // SAFETY: a valid set. It may also name outer joins, which have no relation.
        let mut ids = unsafe { members(relids) };
        ids.retain(|&id| self.rel(id).is_some());
        ids
    }
}
