//! Look-ups by a unique key, which need no estimate.

use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, Index, Rel};

/// Whether the whole statement reads one row of this table, and Postgres knows as much.
pub fn is_whole_statement(rel: Rel) -> bool {
    rel.query.filters_of_only_relation().filter(|_| !rel.is_parent()).is_some_and(|filters| {
        rel.indexes().into_iter().any(|index| index.key_expressions().count() == 1 && is_lookup(index, &filters))
    })
}

/// Whether the filters give each key column of a unique index one value.
pub fn is_lookup(index: Index, filters: &[Clause]) -> bool {
    let is_fixed = |(position, key): (usize, Expr)| {
        filters.iter().any(|filter| {
            let ExprKind::Operator { operator, collation, left, right } = filter.expr.kind() else { return false };
            let fixes = |tested: Expr, other: Expr| tested.uncast().equals(key) && other.is_row_independent();
            (fixes(left, right) || fixes(right, left)) && index.is_equality(position, operator, collation)
        })
    };
    index.is_unique() && index.key_expressions().enumerate().all(is_fixed)
}
