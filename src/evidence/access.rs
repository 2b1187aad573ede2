//! Decides what the current role may learn. Every privilege check of rowcast's estimates is in this file.
//!
//! An exact count of a key range tells whether a row exists, and a filter that is run on a row tells its values. So an index
//! opens only for a [`Countable`], a heap row gives its values only to a [`Readable`], and a sample gives a column only
//! through [`ColumnAccess`]. Only the checks in this file can make them.

use super::subquery::Cells;
use super::{HeapRow, Policy};
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Column, Expr, Layout, Value};
use crate::pg::planning::{Clause, Index, Rel};
use crate::{settings, summary};
use rowcast_core::Memo;
use std::rc::Rc;

/// The role could count the entries of some key ranges of an index, and may see the rows of all of them.
#[derive(Clone, Copy)]
pub struct Countable(Index);

/// The role could read these columns, and no DBA has excluded them from samples.
pub struct Readable {
    columns: Vec<Column>,
    layouts: Vec<Layout>,
}

/// Tells which columns of a table the role could read, in the rows that it can see.
pub(super) struct ColumnAccess {
    rel: Rel,
    verdicts: Memo<ColumnNumber, bool>,
}

/// A value of a heap row, as far as a sample could hold it.
pub enum Stored {
    Null,
    TooWide,
    Value(Value),
}

impl Countable {
    /// The right to count any ranges over these `keys` of the index. Under row security there are none.
    pub fn any_range(index: Index, keys: impl Iterator<Item = Expr>) -> Option<Self> {
        let rel = index.rel;
        let may_read_columns = || {
            let columns: Option<Vec<_>> = keys.chain(index.predicate()).map(Expr::columns).collect();
            columns.is_some_and(|columns| rel.may_read(columns.concat()))
        };
        // Without columns, this asks for the privilege on the whole table, which most users have. That of a parent does not
        // cover a column that only the child has, and that a predicate may test.
        let may_read = !rel.is_left_alone() && (!index.is_partial() && rel.may_read([]) || may_read_columns());
        may_read.then_some(Self(index))
    }

    /// The right to count the ranges whose entries all pass `clauses`. Under row security, those must imply the table's `policy`.
    pub fn within(
        index: Index,
        keys: impl Iterator<Item = Expr>,
        clauses: impl FnOnce() -> Vec<Expr>,
        policy: impl FnOnce() -> Option<Rc<Policy>>,
    ) -> Option<Self> {
        Self::any_range(index, keys).or_else(|| {
            let are_all_visible = policy()?.allows_counting(&[clauses(), index.predicate()].concat());
            (are_all_visible && !index.rel.is_left_alone()).then_some(Self(index))
        })
    }

    pub fn index(self) -> Index {
        self.0
    }
}

impl Readable {
    /// The right to read these columns in any row of the table. Under row security there is none.
    pub fn in_any_row(rel: Rel, columns: &[Column]) -> Option<Self> {
        rel.may_read(columns.iter().copied()).then(|| Self::unless_excluded(rel, columns))?
    }

    /// The right to read the rows of the key ranges that were found to be countable, and no others.
    pub fn in_range(range: Countable, columns: &[Column]) -> Option<Self> {
        let rel = range.0.rel;
        (columns.is_empty() || rel.may_read_visible(columns.iter().copied()))
            .then(|| Self::unless_excluded(rel, columns))?
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The right to read the rows that a proof needs. Unlike the others it heeds no setting, since a role could otherwise
    /// change what is certain. The `filtered` columns need no privilege, as a policy may test them, but must not be
    /// excluded.
    pub(super) fn for_proof(rel: Rel, columns: &[Column], filtered: impl Iterator<Item = Column>) -> Option<Self> {
        let numbers = columns.iter().copied().chain(filtered).map(|column| column.number);
        (may_read_visible(rel, columns.iter().copied()) && summary::may_sample(rel.table()?, numbers))
            .then(|| Self::new(columns))
    }

    /// The value of the column at this position among its own. It lives in `bytes`, and so outlasts the pin on the row's page.
    pub fn value(&self, row: HeapRow, position: usize, bytes: &mut Vec<u8>) -> Stored {
        let (column, layout) = (self.columns[position], self.layouts[position]);
        match row.0.get(column.number, layout) {
            None => Stored::Null,
            Some(value) if layout.store(value, bytes) => Stored::Value(layout.load(bytes)),
            Some(_) => Stored::TooWide,
        }
    }

    /// `None` if one of the values is too wide to store.
    pub fn cells(&self, row: HeapRow) -> Option<Cells> {
        row.0.cells(&self.columns)
    }

    /// Rows that are read at plan time are a sample, so what keeps a column out of stored samples holds for them too.
    fn unless_excluded(rel: Rel, columns: &[Column]) -> Option<Self> {
        let numbers = columns.iter().map(|column| column.number);
        let may_sample =
            columns.is_empty() || settings::ENABLE_SAMPLES.get() && summary::may_sample(rel.table()?, numbers);
        may_sample.then(|| Self::new(columns))
    }

    fn new(columns: &[Column]) -> Self {
        Self { columns: columns.into(), layouts: columns.iter().map(|column| Layout::of(column.type_oid)).collect() }
    }
}

impl ColumnAccess {
    pub fn new(rel: Rel) -> Rc<Self> {
        Rc::new(Self { rel, verdicts: Memo::default() })
    }

    pub fn allows(&self, column: Column) -> bool {
        self.verdicts.get_or_make(column.number, || may_read_visible(self.rel, [column]))
    }
}

/// Whether the role could read these columns of the rows that it can see. Without columns, this asks for the whole table.
pub fn may_read_visible(rel: Rel, columns: impl IntoIterator<Item = Column>) -> bool {
    rel.may_read_visible(columns)
}

/// Whether the role could count the rows that pass `clauses`, so that a sample may speak for them. Under a `policy`, they
/// must imply it.
pub(super) fn may_count(rel: Rel, clauses: &[Clause], policy: Option<&Policy>) -> bool {
    let exprs = clauses.iter().map(|clause| clause.expr);
    match policy {
        Some(policy) => policy.allows_counting(&exprs.collect::<Vec<_>>()),
        // The right to any one column is the right to count all rows.
        None if clauses.is_empty() => rel.may_read(rel.used_columns().into_iter().take(1)),
        None => rel.may_read(exprs.flat_map(Expr::column_expressions).filter_map(Expr::as_column)),
    }
}
