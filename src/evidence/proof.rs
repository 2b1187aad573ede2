//! The values that subqueries are certain to give, on which a row-security policy may be judged.
//!
//! A wrong estimate of a subquery's value costs a slow plan. In a policy it would count another tenant's rows. So a value is
//! [`Certain`] only if this module has computed it, or has read every row that can go into it from the table itself. It uses
//! no sample, no statistics and no setting, and gives up at the first row that it cannot judge.
//!
//! ```text
//! tenant = (SELECT tenant FROM member WHERE name = current_user)     1 entry in the index, and its row passes: tenant = 7
//! ```

use super::budget::Allowance;
use super::subquery::{self, MAX_COMPUTED_ROWS, MAX_ROWS};
use super::{Policy, exact_scan};
use crate::pg::nodes::Expr;
use crate::pg::planning::{Index, InitPlan, Kept, Query, Rel, RelId, Shape};
use crate::pg::server::guard;
use rowcast_core::Memo;
use std::rc::Rc;

/// All proofs of one statement read at most this many buffers. Each table under a policy has its own copy of that policy's
/// subqueries.
const BUFFERS: usize = 2000;

/// What a subquery would give in a statement that started now. Its fields are private, so no estimator can make one.
#[derive(Clone, Copy)]
pub struct Certain {
    constant: Expr,
    provenance: Provenance,
    /// It is an array whose order and repeats may differ from the subquery's.
    is_set: bool,
}

#[derive(Clone, Copy)]
pub enum Provenance {
    Computed,
    Index(Index),
    /// All pages of the table were read.
    Heap(Rel),
}

/// Keeps what has been proved in one call of the planner.
pub struct Proofs {
    /// The values are kept by the number of the subquery's parameter. `None` inside if it was tried in vain.
    values: Memo<i32, Option<Certain>>,
    policies: Memo<(Query, RelId), Rc<Policy>>,
    pub(super) budget: Allowance,
}

impl Default for Proofs {
    fn default() -> Self {
        Self { values: Memo::default(), policies: Memo::default(), budget: Allowance::new(BUFFERS) }
    }
}

impl Certain {
    /// `outputs` are all that the subquery selects.
    fn of(plan: InitPlan, outputs: &[Expr], provenance: Provenance) -> Option<Self> {
        let (constant, is_faithful) = subquery::value_of_outputs(plan, outputs)?;
        is_faithful.then_some(Self { constant, provenance, is_set: plan.shape != Shape::Scalar })
    }

    pub fn constant(self) -> Expr {
        self.constant
    }

    pub fn provenance(self) -> Provenance {
        self.provenance
    }

    pub fn is_set(self) -> bool {
        self.is_set
    }
}

impl Proofs {
    /// Reads the tables that the subqueries in the policy of `rel` select from. A short statement is spared this.
    pub fn prove_policy(&self, rel: Rel) {
        rel.policy().into_iter().flatten().for_each(|test| self.prove_values_in(rel.query, test));
    }

    /// `None` if the table has no policy, or if a subquery in it has no certain value so far.
    pub fn policy(&self, rel: Rel) -> Option<Rc<Policy>> {
        let written = rel.policy()?;
        self.policies.get(&(rel.query, rel.id())).or_else(|| {
            let policy = Rc::new(Policy::new(self, rel, written)?);
            self.policies.set((rel.query, rel.id()), Rc::clone(&policy));
            Some(policy)
        })
    }

    /// `subquery` is one of [`Expr::subquery_values`]. It reads no table, so unless [`Self::prove_policy`] has, this knows only
    /// the value of a plain `SELECT` without a FROM.
    pub fn value(&self, query: Query, subquery: Expr) -> Option<Certain> {
        let number = subquery.as_runtime_parameter()?;
        if let Some(known) = self.values.get(&number) {
            return known;
        }
        let plan = query.init_plan(subquery).filter(|plan| {
            plan.shape == Shape::Scalar && plan.query.is_bare_select() && plan.query.returns_plain_rows()
        })?;
        let value =
            guard::nested(|| Certain::of(plan, &[self.constant(plan.query, plan.output)?], Provenance::Computed));
        // A subquery within it may be proved later.
        if value.is_some() || plan.output.subquery_values().is_empty() && plan.output.set_returning_calls().is_empty() {
            self.values.set(number, value);
        }
        value
    }

    /// A copy of `expr` in which each subquery is replaced by its value. `None` unless all are certain.
    pub(super) fn substituted(&self, query: Query, expr: Expr) -> Option<Expr> {
        let with_constant = |subquery: Expr| {
            let value = self.value(query, subquery)?;
            (!value.is_set || expr.uses_as_set(subquery)).then_some((subquery, value.constant))
        };
        let subqueries = if query.may_have_init_plans() { expr.subquery_values() } else { Vec::new() };
        Some(subquery::with_values(expr, &subqueries.into_iter().map(with_constant).collect::<Option<Vec<_>>>()?))
    }

    /// The certain value of an expression without columns, as a constant.
    pub(super) fn constant(&self, query: Query, expr: Expr) -> Option<Expr> {
        subquery::as_constant(query, self.substituted(query, expr)?)
    }

    fn prove_values_in(&self, query: Query, expr: Expr) {
        for subquery in expr.subquery_values() {
            let Some((number, plan)) = subquery.as_runtime_parameter().zip(query.init_plan(subquery)) else { continue };
            self.values.get_or_make(number, || guard::nested(|| self.prove(plan)));
        }
    }

    fn prove(&self, plan: InitPlan) -> Option<Certain> {
        let InitPlan { query, shape, output } = plan;
        if query.has_several_base_rels()
            || query.aggregates() != (shape == Shape::Aggregated)
            || !query.returns_plain_rows()
        {
            return None;
        }
        let rels = query.base_rels();
        let filters = rels.iter().flat_map(|rel| rel.filters()).map(|filter| filter.written);
        for expr in filters.chain(rels.iter().flat_map(|rel| rel.functions())).chain([output]) {
            self.prove_values_in(query, expr);
        }
        let Some(&table) = rels.first().filter(|rel| rel.table().is_some()) else {
            let outputs = subquery::listed_outputs(plan, &|query, expr| self.constant(query, expr))?;
            return Certain::of(plan, &outputs, Provenance::Computed);
        };
        // A LIMIT leaves no doubt only if it cuts nothing off.
        let limit = match query.kept_rows()? {
            Kept::All => usize::MAX,
            Kept::Some(rows) | Kept::First { rows, .. } => rows,
        };
        let max_rows = match output.as_column() {
            _ if shape == Shape::Scalar => 1,
            Some(_) => MAX_ROWS,
            None => MAX_COMPUTED_ROWS,
        };
        let columns = output.columns()?;
        let (rows, provenance) = exact_scan::passing_rows(self, table, &columns, max_rows.min(limit))?;
        let outputs = rows.iter().map(|cells| self.constant(query, subquery::with_cells(output, &columns, cells)));
        Certain::of(plan, &outputs.collect::<Option<Vec<_>>>()?, provenance)
    }
}
