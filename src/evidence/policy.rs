//! A table's row-security policy, as far as it can be judged at plan time. A role gets evidence only of the rows that pass it.

use super::predicate::Logic;
use super::{Matches, PatternTest, Proofs, Verdict, judge_row, may_read_visible, subquery};
use crate::pg::nodes::{Evaluator, Expr, ExprKind};
use crate::pg::planning::{Clause, Rel, Statistics};
use crate::summary::{Judge, Rows};
use once_cell::unsync::OnceCell;
use rowcast_core::Memo;
use rowcast_core::sample::Bitmap;
use std::rc::Rc;

/// A test that dictionary codes cannot decide runs about this often, which takes under a millisecond.
const MAX_CALLS: usize = 4096;

pub struct Policy {
    rel: Rel,
    tests: Vec<Expr>,
    folded_tests: OnceCell<Vec<Expr>>,
}

impl Policy {
    /// `None` unless every subquery in the `written` tests has a certain value, and the tests may run at plan time.
    pub(super) fn new(proofs: &Proofs, rel: Rel, written: Vec<Expr>) -> Option<Self> {
        let mut tests = Vec::new();
        for written in written {
            let test = match proofs.substituted(rel.query, written)? {
                test if test.is_row_independent() => subquery::as_constant(rel.query, test)?,
                test if test == written => test,
                test => subquery::harmless_form(rel.query, test)?,
            };
            match test.kind() {
                ExprKind::Constant(value) if value?.as_bool()? => {}
                _ if test.is_row_independent() || !test.can_run_at_plan_time() => return None,
                _ => tests.push(in_own_columns(rel, test)?),
            }
        }
        Some(Self { rel, tests, folded_tests: OnceCell::new() })
    }

    /// The policy's tests in the relation's own columns, with the values of their subqueries. All rows pass if there are none.
    pub fn tests(&self) -> &[Expr] {
        &self.tests
    }

    /// Hides all of `rows` but those that are sure to pass.
    pub fn restrict(self: Rc<Self>, rows: &Rows) -> Option<Rows> {
        let (logic, known) = (Logic::of(self.rel.query, self.tests.iter().copied())?, Memo::default());
        let judge: Judge = Rc::new(move |rows: &Rows| {
            known.get_or_make((rows.summary.stamp.build, rows.set), || self.visible_among(&logic, rows))
        });
        rows.restricted(&judge)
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
        columns.is_some_and(|columns| may_read_visible(self.rel, columns.concat()))
    }

    /// It may cover only the first rows. A row with a value that was too wide to store counts as hidden.
    fn visible_among(&self, logic: &Logic, rows: &Rows) -> Option<Bitmap> {
        let (mut visible, mut undecided) = (Bitmap::filled(rows.count(), true), Vec::new());
        for (&test, formula) in self.tests.iter().zip(&logic.formulas) {
            for column in test.columns()? {
                let data = rows.column(column)?.data;
                visible.truncate(data.rows());
                data.too_wide().inspect(|too_wide| visible.and_not(too_wide));
            }
            let mut variables = formula.variables().into_iter().map(|variable| &logic.variables[variable]);
            let is_exact = variables.all(|variable| !variable.is_opaque || PatternTest::is_exact(variable.expr));
            match is_exact.then(|| Matches::of(formula, &logic.variables, rows)).flatten() {
                Some(matches) => visible.and(&matches.passing),
                None => undecided.push(test),
            }
        }
        for test in undecided {
            self.keep_passing(test, rows, &mut visible)?;
        }
        (visible.rows() > 0).then_some(visible)
    }

    /// Runs `test` on the rows that are `visible` so far, once for each distinct value if it reads one column.
    fn keep_passing(&self, test: Expr, rows: &Rows, visible: &mut Bitmap) -> Option<()> {
        let columns = test.columns()?;
        let data: Vec<_> = columns.iter().map(|&column| rows.column(column)).collect::<Option<_>>()?;
        // How far the sample is judged must not depend on what hidden rows hold, so the statistics decide that.
        let max_calls = MAX_CALLS / test.relative_weight();
        let distinct = Statistics::of(self.rel.query, *test.column_expressions().first()?, Some(self.rel)).distinct();
        if columns.len() > 1 || distinct > max_calls as f64 {
            visible.truncate(max_calls);
        }
        let mut verdicts = if let [only] = &data[..] { vec![None; only.data.codes()] } else { Vec::new() };
        let judge_all = || {
            let mut evaluator = Evaluator::new(test, &columns);
            for row in visible.clone().ones() {
                let mut passes = || judge_row(&mut evaluator, &data, |_| row) == Verdict::Passes;
                let known = verdicts.get_mut(data[0].data.code(row) as usize);
                visible.set(row, if let Some(known) = known { *known.get_or_insert_with(passes) } else { passes() });
            }
        };
        Evaluator::shielded(judge_all).ok()
    }
}

/// A partition goes by the policy of the table that the query names.
fn in_own_columns(rel: Rel, test: Expr) -> Option<Expr> {
    let Some(parent) = rel.parent().filter(|_| test.only_relation() != Some(rel.id())) else { return Some(test) };
    in_own_columns(parent, test)?.with_columns(|column| parent.child_column(rel, column.number))
}
