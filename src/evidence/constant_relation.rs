//! The rows of a relation that the query spells out: a VALUES list, or a function such as `unnest` over known arguments.

use super::subquery::Fold;
use crate::pg::nodes::{Column, Expr, ExprKind, SetCall};
use crate::pg::planning::{Query, Rel, Source};
use crate::pg::server::shield;

/// Making a constant of each value of more rows would take over a millisecond.
const MAX_ROWS: usize = 5000;

pub struct ConstantRelation {
    /// Each has a constant for each row, up to the last one that is not padded with NULLs.
    columns: Vec<Vec<Expr>>,
}

impl ConstantRelation {
    /// `None` for any other relation, and if it is long.
    pub fn of(rel: Rel, fold: Fold) -> Option<Self> {
        if rel.table().is_some() || rel.is_parent() || rel.tuples() > MAX_ROWS as f64 {
            return None;
        }
        let Some(calls) = rel.set_calls() else { return Self::of_values(rel) };
        Self::of_calls(rel.query, &calls, fold)
    }

    pub fn of_calls(query: Query, calls: &[SetCall], fold: Fold) -> Option<Self> {
        let mut columns = Vec::new();
        for call in calls {
            let arguments: Vec<Expr> =
                call.arguments().into_iter().map(|argument| fold(query, argument)).collect::<Option<_>>()?;
            columns.extend(shield::attempt(|| call.run(&arguments, MAX_ROWS)).ok()??);
        }
        Some(Self { columns })
    }

    pub fn rows(&self) -> usize {
        self.columns.iter().map(Vec::len).max().unwrap_or(0)
    }

    /// `None` for a column that it does not have, such as that of `WITH ORDINALITY`.
    pub fn column(&self, number: i16) -> Option<&[Expr]> {
        self.columns.get(usize::try_from(number).ok()?.checked_sub(1)?).map(Vec::as_slice)
    }

    /// `expr` with one row's values in the place of the columns of `rel`, which this lists.
    pub fn fill_in(&self, rel: Rel, expr: Expr, row: usize) -> Expr {
        expr.replacing(|node| {
            let Column { number, .. } =
                node.as_column().filter(|column| column.relation == rel.id() && node.uncast() == node)?;
            let listed = self.column(number)?.get(row).map(|constant| constant.uncast().kind());
            Some(node.constant_like(if let Some(ExprKind::Constant(value)) = listed { value } else { None }))
        })
    }

    fn of_values(rel: Rel) -> Option<Self> {
        let column = |number| match rel.source_of(number).filter(|_| rel.subquery().is_none())? {
            Source::Listed(rows) => Some(rows),
            Source::Output { .. } | Source::Branches(_) => None,
        };
        let columns: Vec<Vec<Expr>> = (1..).map_while(column).collect();
        let are_constant = columns.iter().flatten().all(|expr| matches!(expr.kind(), ExprKind::Constant(_)));
        (!columns.is_empty() && are_constant).then_some(Self { columns })
    }
}
