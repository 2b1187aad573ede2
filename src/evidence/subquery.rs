//! How the rows of an InitPlan or a hashed SubPlan become one value, and how that value goes into a copy of a clause.
//!
//! This is the same for a value that is certain and for one that is only likely. They differ in where the rows come from.

use super::ConstantRelation;
use crate::pg::nodes::{Column, Expr, ExprKind, Layout, Order, SetCall};
use crate::pg::planning::{InitPlan, Kept, Query, Shape};
use crate::pg::server::shield;

/// Gives an expression without columns as a constant, with whatever the caller knows of the subqueries in it.
pub type Fold<'a> = &'a dyn Fn(Query, Expr) -> Option<Expr>;

/// The stored form of some columns of a row. `None` is NULL.
pub type Cells = Vec<Option<Vec<u8>>>;

/// No more of a subquery's rows are read.
pub const MAX_ROWS: usize = 512;
/// The limit is lower where the output is an expression, since computing that takes a shield for each row.
pub const MAX_COMPUTED_ROWS: usize = 64;

/// What a subquery selects, as one constant for each row, if it has no FROM or reads an unfiltered list. `None` for any other.
pub fn listed_outputs(InitPlan { query, output, .. }: InitPlan, fold: Fold) -> Option<Vec<Expr>> {
    let folded = |outputs: &mut dyn ExactSizeIterator<Item = Expr>| {
        if outputs.len() > MAX_ROWS { None } else { outputs.map(|output| fold(query, output)).collect() }
    };
    if query.is_bare_select() {
        let Some((node, call)) = SetCall::within(output) else { return Some(vec![fold(query, output)?]) };
        let constant_relation = ConstantRelation::of_calls(query, &[call], fold)?;
        return folded(
            &mut constant_relation
                .column(1)?
                .iter()
                .map(|&value| output.replacing(|other| (other == node).then_some(value))),
        );
    }
    let [rel] = query.base_rels()[..] else { return None };
    if query.has_several_base_rels() || !rel.is_unfiltered() || !matches!(query.kept_rows()?, Kept::All) {
        return None;
    }
    let constant_relation = ConstantRelation::of(rel, fold)?;
    folded(&mut (0..constant_relation.rows()).map(|row| constant_relation.fill_in(rel, output, row)))
}

/// The value of a subquery that selects these constants, and whether it is just what the executor would make of them.
pub fn value_of_outputs(plan: InitPlan, constants: &[Expr]) -> Option<(Expr, bool)> {
    let value = |constant: &Expr| if let ExprKind::Constant(value) = constant.uncast().kind() { value } else { None };
    let elements: Vec<_> = constants.iter().filter_map(value).collect();
    Some(match plan.shape {
        // With a second row the statement fails, unless the subquery is DISTINCT.
        Shape::Scalar => {
            (constants.first().copied().unwrap_or_else(|| plan.output.constant_like(None)), constants.len() <= 1)
        }
        // The NULLs of an array are left out, which matters to `<> ALL`.
        Shape::Array => (plan.output.array_of(&elements)?, elements.len() == constants.len()),
        // `array_agg` of no rows is NULL, and not an empty array.
        Shape::Aggregated => {
            (plan.output.array_of(&elements)?, elements.len() == constants.len() && !elements.is_empty())
        }
    })
}

/// `expr` with the `cells` of one row in the place of its `columns`.
pub fn with_cells(expr: Expr, columns: &[Column], cells: &Cells) -> Expr {
    expr.replacing(|node| {
        let column = node.as_column().filter(|_| node.uncast() == node)?;
        let bytes = cells[columns.iter().position(|&read| read == column)?].as_ref();
        Some(node.constant_like(bytes.map(|bytes| Layout::of(column.type_oid).load(bytes))))
    })
}

/// `expr` with a constant in the place of each of these subqueries.
pub fn with_values(expr: Expr, values: &[(Expr, Expr)]) -> Expr {
    if values.is_empty() {
        return expr;
    }
    expr.replacing(|node| {
        values.iter().find(|(subquery, _)| *subquery == node).map(|&(_, constant)| node.given(constant))
    })
}

/// `None` unless `expr` is a constant, or may be folded into one.
pub fn as_constant(query: Query, expr: Expr) -> Option<Expr> {
    Some(expr)
        .filter(|&expr| is_constant(expr))
        .or_else(|| query.fold_safely(expr).filter(|&folded| is_constant(folded)))
}

/// Postgres's estimators compute the constant parts of a clause, and compile its patterns, without catching errors. The plan
/// may never do either. So they get a clause that was given values only once they have been seen to cope with it.
pub fn harmless_form(query: Query, clause: Expr) -> Option<Expr> {
    if let ExprKind::Operator { operator, collation, left, right }
    | ExprKind::Quantified { operator, collation, left, array: right, .. } = clause.kind()
        && let Some(column) =
            left.as_column().filter(|_| is_constant(right)).or(right.as_column().filter(|_| is_constant(left)))
        && Order::of(column.type_oid, collation).is_some_and(|order| order.comparison(operator).is_some())
        && clause.calls_only_cheap_functions()
    {
        return Some(clause);
    }
    let folded = query.fold_safely(clause)?;
    shield::attempt(|| query.stock_join_selectivity(folded)).ok().map(|_| folded)
}

fn is_constant(expr: Expr) -> bool {
    matches!(expr.uncast().kind(), ExprKind::Constant(_))
}
