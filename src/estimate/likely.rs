//! The values that subqueries are likely to give, put into copies of the clauses that use them.
//!
//! Only rowcast's estimators see such a copy. The planner keeps the clause as it was written, and so proves nothing from it.
//!
//! ```text
//! tenant = (SELECT current_setting('app.tenant')::int)     is estimated as     tenant = 7
//! ```

use crate::evidence::{Provenance, Sources, subquery};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, Index, Query, Rel, Shape};
use crate::pg::server::guard;
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::{Memo, RowEstimate, Uncertainty};
use std::rc::Rc;

/// The values of InitPlans, by the numbers of their parameters. `None` inside if it has been looked for in vain.
pub struct InitPlanValues {
    /// It holds the values that are certain, which need no estimate.
    sources: Rc<Sources>,
    /// The values of subqueries without a FROM, which cost next to nothing and are worked out when a clause needs them.
    computed: Memo<i32, Option<InitPlanValue>>,
    /// The values that the `subqueries` stage has looked for in tables.
    read: Memo<i32, Option<InitPlanValue>>,
    /// How many times more rows pass each filter that equates a column with an outer query's than pass for an average value.
    pub outer_factors: Memo<Expr, RowEstimate>,
    /// Under a LIMIT, the fraction of the outer rows for which no row passes each such filter.
    pub missing_values: Memo<Expr, f64>,
}

#[derive(Clone, Copy)]
pub struct InitPlanValue {
    pub constant: Expr,
    pub source: ValueSource,
    /// The evidence shows no reason why the subquery should give another. That narrows an estimate's interval, and proves
    /// nothing.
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
    Heap(Rel),
    Sample(Rel),
}

impl InitPlanValue {
    pub fn scalar(constant: Expr, source: ValueSource, is_exact: bool) -> Self {
        Self { constant, source, is_exact, scale: 1.0, column: None, is_array: false }
    }

    /// What it adds to the error of an estimate.
    pub fn uncertainty(self) -> Uncertainty {
        match self {
            Self { is_exact: true, .. } => Uncertainty::EXACT,
            Self { scale: 1.0, .. } => Uncertainty::COLUMN,
            _ => Uncertainty::UNIFORMITY,
        }
    }
}

impl InitPlanValues {
    pub fn new(sources: &Rc<Sources>) -> Self {
        let (computed, read, outer_factors, missing_values) = Default::default();
        Self { sources: Rc::clone(sources), computed, read, outer_factors, missing_values }
    }

    /// The likely value of each InitPlan's parameter in `expr` that has one.
    pub fn values_in(&self, query: Query, expr: Expr) -> Vec<(Expr, InitPlanValue)> {
        let parameters = if query.may_have_init_plans() { expr.subquery_values() } else { Vec::new() };
        let with_value = |parameter: Expr| {
            let mut value = self.get(query, parameter)?;
            value.is_exact &= !value.is_array || expr.uses_as_set(parameter);
            Some((parameter, value))
        };
        parameters.into_iter().filter_map(with_value).collect()
    }

    /// Calls `find` unless the value is known, or has been looked for. True if that gives one.
    pub fn look_for(&self, query: Query, parameter: Expr, find: impl FnOnce() -> Option<InitPlanValue>) -> bool {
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
        let is_whole_or_listed = |(parameter, value): &(Expr, InitPlanValue)| {
            value.scale == 1.0
                || clause.written == *parameter
                || matches!(clause.written.kind(), ExprKind::Quantified { any: true, array, .. } if array == *parameter)
        };
        if values.is_empty() || !values.iter().all(is_whole_or_listed) {
            return clause;
        }
        let mut likely = clause;
        likely.expr = subquery::harmless_form(query, filled_in(clause.written, &values)).unwrap_or(clause.written);
        likely
    }

    /// The clause in its likely form, unless that would have only a part of a list.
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
        let constant = subquery::as_constant(query, filled)?;
        Some((constant, values.iter().all(|(_, value)| value.is_exact)))
    }

    fn get(&self, query: Query, parameter: Expr) -> Option<InitPlanValue> {
        let number = parameter.as_runtime_parameter()?;
        let proved = || {
            let value = self.sources.proofs.value(query, parameter)?;
            let source = match value.provenance() {
                Provenance::Computed => ValueSource::Computed,
                Provenance::Index(index) => ValueSource::Index(index),
                Provenance::Heap(rel) => ValueSource::Heap(rel),
            };
            Some(InitPlanValue { is_array: value.is_set(), ..InitPlanValue::scalar(value.constant(), source, true) })
        };
        // This is for a subquery without a FROM that takes a value from one whose own is only likely.
        let compute = || {
            let plan =
                query.init_plan(parameter).filter(|plan| plan.shape == Shape::Scalar && plan.query.is_bare_select())?;
            let (constant, is_exact) = guard::nested(|| self.constant_of(plan.query, plan.output))?;
            Some(InitPlanValue::scalar(constant, ValueSource::Computed, is_exact))
        };
        self.read.get(&number).flatten().or_else(proved).or_else(|| self.computed.get_or_make(number, compute))
    }
}

fn filled_in(expr: Expr, values: &[(Expr, InitPlanValue)]) -> Expr {
    subquery::with_values(
        expr,
        &values.iter().map(|&(parameter, value)| (parameter, value.constant)).collect::<Vec<_>>(),
    )
}
