//! Recognises equalities, and tells whether the NDVs of their sides are known.

use crate::evidence::equated_columns;
use crate::pg::Oid;
use crate::pg::nodes::{Expr, ExprKind, Order};
use crate::pg::planning::{Clause, Query, Statistics};
use rowcast_core::logic::Comparison;

/// Whether the clause is an equality between expressions whose numbers of distinct values are known.
pub fn equates_known_columns(query: Query, clause: Expr) -> bool {
    let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return false };
    is_equality(operator, collation, left) && knows_distinct(query, left) && knows_distinct(query, right)
}

pub fn knows_distinct(query: Query, expr: Expr) -> bool {
    let statistics = Statistics::of(query, expr, None);
    statistics.exist() || statistics.is_unique()
}

pub fn equates_columns(clause: Clause) -> bool {
    equated_columns(clause).is_some()
}

/// The column and the value, if the clause equates a column with a value from a subquery or an outer query.
pub fn equated_with_parameter(clause: Expr) -> Option<(Expr, Expr)> {
    let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return None };
    let mut sides = [(left, right), (right, left)].into_iter().map(|(key, value)| (key.uncast(), value.uncast()));
    let (key, value) =
        sides.find(|(key, value)| key.as_column().is_some() && value.as_runtime_parameter().is_some())?;
    is_equality(operator, collation, key).then_some((key, value))
}

/// Whether the operator is the equality of the operand's type.
pub fn is_equality(operator: Oid, collation: Oid, operand: Expr) -> bool {
    let comparison = Order::of(operand.uncast().type_oid(), collation).and_then(|order| order.comparison(operator));
    matches!(comparison, Some((Comparison::Equal, ..)))
}
