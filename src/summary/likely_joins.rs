//! Joins that nobody has declared or planned yet, but that a table's indexes and their names suggest. A wrong guess costs
//! a link that is never used.

use super::edges::Edge;
use crate::pg::access::{BTree, Lock, Table, TableColumn, catalog};
use crate::pg::nodes::KeyHasher;
use crate::pg::{ColumnNumber, Oid};
use crate::settings;
use rowcast_core::naming::referenced_tables;

/// Notes them as if they had been planned, so that the next builds of both tables prepare for them. It waits for no lock.
pub fn note_likely_joins(table: Oid) {
    let is_wanted = |table: &Table| {
        table.may_have_summary()
            && table.may_analyze()
            && !table.is_temporary()
            && catalog::ancestors(table.oid()).is_empty()
    };
    let Some(table) =
        Table::open(table, Lock::TryRead).filter(|table| settings::ENABLE_JOINS.get() && is_wanted(table))
    else {
        return;
    };
    let (indexed, declared) = (indexed_columns(&table), table.foreign_keys());
    let is_declared = |number| declared.iter().any(|(_, key)| key.iter().any(|part| part.0 == number));
    for column in
        table.columns().iter().filter(|column| indexed.contains(&column.number) && !is_declared(column.number))
    {
        let names = referenced_tables(&column.name.to_string_lossy());
        let mut tables = names.iter().filter_map(|name| table.neighbour(name));
        let found = tables.find_map(|to| Some((to, key_for(to, column)?)));
        if let Some((to, key)) = found.filter(|&found| found != (table.oid(), column.number)) {
            Edge::new(table.oid(), to, [(column.number, key)]).record_guess();
        }
    }
}

/// The indexed column of `table` that is named `id` or as `column` is, and can be joined to that.
fn key_for(table: Oid, column: &TableColumn) -> Option<ColumnNumber> {
    let table = Table::open(table, Lock::TryRead)
        .filter(|table| table.may_have_summary() && !table.is_temporary() && table.may_read())?;
    let (indexed, hasher) =
        (indexed_columns(&table), |column: &TableColumn| KeyHasher::of(column.type_oid, column.collation));
    let is_key = |key: &TableColumn| {
        (key.name.as_bytes().eq_ignore_ascii_case(b"id") || key.name == column.name)
            && indexed.contains(&key.number)
            && hasher(key).zip(hasher(column)).is_some_and(|(own, other)| own.agrees_with(other))
    };
    table.columns().into_iter().find(is_key).map(|key| key.number)
}

/// The columns that lead a B-tree.
fn indexed_columns(table: &Table) -> Vec<ColumnNumber> {
    let first = |index| Some(BTree::open(index, Lock::TryRead)?.leading_columns().first()?.0);
    table.indexes().into_iter().filter_map(first).collect()
}
