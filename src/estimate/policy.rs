//! A table's row-security policy, as far as it can be judged at plan time. A role gets evidence only of the rows that pass it.

use super::context::Context;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, Rel};
use crate::settings::RowSecurity;
use once_cell::unsync::OnceCell;

pub struct Policy {
    rel: Rel,
    /// In the relation's own columns, with the values of their subqueries. All rows pass if there are none.
    pub tests: Vec<Expr>,
    folded_tests: OnceCell<Vec<Expr>>,
}

impl Policy {
    /// `None` if the table has none, or if it cannot be told for sure which rows pass.
    pub fn of(context: &Context, rel: Rel) -> Option<Self> {
        let written = rel.policy().filter(|_| context.settings().row_security == RowSecurity::VisibleRows)?;
        let mut tests = Vec::new();
        for test in written {
            if !context.likely().values_in(rel.query, test).iter().all(|(_, value)| value.is_exact) {
                return None;
            }
            let test = context.likely_form(test.into()).expr;
            let test = if test.is_row_independent() { context.likely().constant_of(rel.query, test)?.0 } else { test };
            match test.kind() {
                ExprKind::Constant(value) if value?.as_bool()? => {}
                _ if test.is_row_independent() || !test.can_run_at_plan_time() => return None,
                _ => tests.push(in_own_columns(rel, test)?),
            }
        }
        Some(Self { rel, tests, folded_tests: OnceCell::new() })
    }

    pub fn has_test(&self, clause: Expr) -> bool {
        self.tests.iter().any(|test| test.equals(clause))
    }

    /// Whether every row that passes all of `clauses` is visible.
    pub fn follows_from(&self, clauses: &[Expr]) -> bool {
        if self.tests.iter().all(|test| clauses.iter().any(|clause| clause.equals(*test))) {
            return true;
        }
        let columns = |expr: &Expr| expr.columns().unwrap_or_default();
        let tested: Vec<_> = self.tests.iter().flat_map(columns).collect();
        // A proof calls the operators of the clauses, so it gets none that may not run.
        let related = clauses.iter().filter(|clause| columns(clause).iter().any(|column| tested.contains(column)));
        let premises: Vec<Expr> = related.filter_map(|&clause| self.rel.query.fold_safely(clause)).collect();
        let fold = || self.tests.iter().map(|&test| self.rel.query.fold_safely(test).unwrap_or(test)).collect();
        !premises.is_empty() && Clause::implied(self.folded_tests.get_or_init(fold), &premises)
    }

    /// Whether the user could count the rows that pass `clauses`. It needs no privilege on the policy's own columns for that.
    pub fn allows_counting(&self, clauses: &[Expr]) -> bool {
        self.may_read_columns(clauses) && self.follows_from(clauses)
    }

    pub fn may_read_columns(&self, clauses: &[Expr]) -> bool {
        let others = clauses.iter().filter(|&&clause| !self.has_test(clause));
        let columns: Option<Vec<_>> = others.map(|clause| clause.columns()).collect();
        columns.is_some_and(|columns| self.rel.may_read_visible(columns.concat()))
    }
}

/// A partition goes by the policy of the table that the query names.
fn in_own_columns(rel: Rel, test: Expr) -> Option<Expr> {
    let Some(parent) = rel.parent().filter(|_| test.only_relation() != Some(rel.id())) else { return Some(test) };
    in_own_columns(parent, test)?.with_columns(|column| parent.child_column(rel, column.number))
}
