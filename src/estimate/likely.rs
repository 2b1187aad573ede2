//! The values that subqueries are likely to give, put into copies of the clauses that use them.
//!
//! Only rowcast's estimators see such a copy. The planner keeps the clause as it was written, and so proves nothing from it.
//!
//! ```text
//! tenant = (SELECT current_setting('app.tenant')::int)     is estimated as     tenant = 7
//! ```

use super::memo::Memo;
use crate::pg::nodes::{Expr, ExprKind, Order};
use crate::pg::planning::{Clause, Index, Query, Rel, Shape};
use crate::pg::server::shield;
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::{RowEstimate, Uncertainty};

/// By the number of the runtime parameter. `None` inside if it has been looked for in vain.
#[derive(Default)]
pub struct LikelyValues {
    /// Those of subqueries without a FROM, which cost next to nothing and are worked out when a clause needs them.
    computed: Memo<i32, Option<LikelyValue>>,
    /// Those that the `subqueries` stage has looked for in tables.
    read: Memo<i32, Option<LikelyValue>>,
    /// By a filter that equates a column with one of an outer query: how many times more rows pass it than an average value's.
    pub outer_factors: Memo<Expr, RowEstimate>,
}

#[derive(Clone, Copy)]
pub struct LikelyValue {
    pub constant: Expr,
    pub source: ValueSource,
    /// It is what the subquery would give if it ran now.
    pub is_exact: bool,
    /// An array has this many times the elements that `constant` has.
    pub scale: f64,
    /// Set if the subquery just selects a column of a table.
    pub column: Option<(Oid, ColumnNumber)>,
    /// It is an `ARRAY(SELECT ...)`, whose elements are in any order, and may repeat where the subquery is DISTINCT.
    pub is_array: bool,
}

#[derive(Clone, Copy)]
pub enum ValueSource {
    Computed,
    Index(Index),
    Sample(Rel),
}

impl LikelyValue {
    /// What it adds to the error of an estimate.
    pub fn uncertainty(self) -> Uncertainty {
        match self {
            Self { is_exact: true, .. } => Uncertainty::EXACT,
            Self { scale: 1.0, .. } => Uncertainty::COLUMN,
            _ => Uncertainty::UNIFORMITY,
        }
    }
}

impl LikelyValues {
    /// Of each runtime parameter in `expr` that has one.
    pub fn values_in(&self, query: Query, expr: Expr) -> Vec<(Expr, LikelyValue)> {
        let parameters = if query.may_have_init_plans() { expr.subquery_values() } else { Vec::new() };
        let with_value = |parameter: Expr| {
            let mut value = self.get(query, parameter)?;
            value.is_exact &= !value.is_array || expr.uses_as_set(parameter);
            Some((parameter, value))
        };
        parameters.into_iter().filter_map(with_value).collect()
    }

    /// Calls `find` unless the value is known, or has been looked for. True if that gives one.
    pub fn look_for(&self, query: Query, parameter: Expr, find: impl FnOnce() -> Option<LikelyValue>) -> bool {
        let is_new = |number: &i32| self.get(query, parameter).is_none() && self.read.get(number).is_none();
        parameter
            .as_runtime_parameter()
            .filter(is_new)
            .is_some_and(|number| self.read.get_or_make(number, find).is_some())
    }

    pub fn form_of(&self, query: Query, clause: Clause) -> Clause {
        if !query.may_have_init_plans() || clause.is_tested_once() || clause.written.is_plain_comparison() {
            return clause;
        }
        let values = self.values_in(query, clause.written);
        // A part of a list can stand for the whole only where more elements pass more rows.
        let is_whole_or_listed = |(parameter, value): &(Expr, LikelyValue)| {
            value.scale == 1.0
                || clause.written == *parameter
                || matches!(clause.written.kind(), ExprKind::Quantified { any: true, array, .. } if array == *parameter)
        };
        if values.is_empty() || !values.iter().all(is_whole_or_listed) {
            return clause;
        }
        let mut likely = clause;
        likely.expr = harmless_form(query, filled_in(clause.written, &values)).unwrap_or(clause.written);
        likely
    }

    /// The same, unless that would have only a part of a list.
    pub fn whole_form_of(&self, query: Query, clause: Clause) -> Clause {
        let likely = self.form_of(query, clause);
        let is_partial = likely.has_likely_values()
            && self.values_in(query, clause.written).iter().any(|(_, value)| value.scale > 1.0);
        if is_partial { clause } else { likely }
    }

    /// An expression without columns as a constant, and whether all values in it are exact.
    pub fn constant_of(&self, query: Query, expr: Expr) -> Option<(Expr, bool)> {
        let values = self.values_in(query, expr);
        let filled = Some(filled_in(expr, &values)).filter(|_| values.iter().all(|(_, value)| value.scale == 1.0))?;
        let is_constant = |expr: &Expr| matches!(expr.uncast().kind(), ExprKind::Constant(_));
        let constant = Some(filled).filter(is_constant).or_else(|| query.fold_safely(filled).filter(is_constant))?;
        Some((constant, values.iter().all(|(_, value)| value.is_exact)))
    }

    fn get(&self, query: Query, parameter: Expr) -> Option<LikelyValue> {
        let number = parameter.as_runtime_parameter()?;
        let compute = || {
            let plan =
                query.init_plan(parameter).filter(|plan| plan.shape == Shape::Scalar && plan.query.is_bare_select())?;
            let (constant, is_exact) = self.constant_of(plan.query, plan.output)?;
            Some(LikelyValue {
                constant,
                source: ValueSource::Computed,
                is_exact,
                scale: 1.0,
                column: None,
                is_array: false,
            })
        };
        self.read.get(&number).flatten().or_else(|| self.computed.get_or_make(number, compute))
    }
}

fn filled_in(expr: Expr, values: &[(Expr, LikelyValue)]) -> Expr {
    match values {
        [] => expr,
        _ => expr.replacing(|node| {
            values.iter().find(|(parameter, _)| *parameter == node).map(|(_, value)| node.given(value.constant))
        }),
    }
}

/// Postgres's estimators compute the constant parts of a clause, and compile its patterns, without catching errors. The plan
/// may never do either. So they get a clause only once they have been seen to cope with it.
fn harmless_form(query: Query, clause: Expr) -> Option<Expr> {
    let is_constant = |expr: Expr| matches!(expr.uncast().kind(), ExprKind::Constant(_));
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
    shield::attempt(|| shield::without_notices(|| query.stock_join_selectivity(folded))).ok().map(|_| folded)
}
