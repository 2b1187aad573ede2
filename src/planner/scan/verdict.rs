//! Whether a scan's estimate rests on evidence, after MariaDB's test for an accurate cardinality.

use super::evaluation::Effort;
use super::{Estimate, Scan};
use crate::pg::nodes::{Expr, ExprKind, Order};
use crate::pg::planning::{Query, Statistics};
use crate::planner::reasoning::{Method, Notes};
use crate::planner::run::Level;
use rowcast_core::logic::Comparison;
use serde_json::json;

/// With this many hits, a sample is within a factor of 2 nearly always.
pub const ENOUGH_HITS: usize = 20;

impl Scan {
    /// Names each clause at fault in `notes`.
    pub fn is_accurate(&self, level: &Level, estimate: Estimate, notes: &Notes) -> bool {
        let mut is_accurate = true;
        for group in self.groups(&self.all()).iter().filter(|_| !estimate.selectivity.is_impossible()) {
            let marginal = self.marginal(level, group, Effort::UntilEnoughHits, &Notes::none());
            let is_counted =
                marginal.method >= Method::Sample && self.sample.as_ref().is_ok_and(|sample| sample.is_whole());
            if is_counted || marginal.hits >= ENOUGH_HITS {
                continue;
            }
            for clause in self.distinct_clauses(&group.clauses) {
                if let Some(remedy) = self.remedy(clause, marginal.method >= Method::Sample) {
                    is_accurate = false;
                    note_fault(notes, self.clause_to_sql(clause), &remedy);
                }
            }
        }
        is_accurate
    }

    /// Whether the clause is a formula of constants over one column that has statistics or leads an index.
    pub fn is_plain_clause(&self, clause: usize) -> bool {
        self.remedy(clause, false).is_none()
    }

    fn remedy(&self, clause: usize, is_sampled: bool) -> Option<String> {
        let expr = self.clauses[clause].expr;
        if expr.has_runtime_parameters() {
            return Some(
                "it needs a value from a subquery or an outer query; write a join, or fetch the value first".into(),
            );
        }
        if expr.has_parameters() {
            return Some(
                "its value is not known at plan time; plan with the value, as plan_cache_mode = force_custom_plan does"
                    .into(),
            );
        }
        let leads_an_index = |expr: Expr| {
            self.rel
                .indexes()
                .iter()
                .any(|index| index.btree_columns().first().is_some_and(|first| first.expr.equals(expr)))
        };
        let remedy = match (&self.variables_of_clauses[clause][..], &self.sample) {
            ([], _) => return None,
            (&[only], _)
                if !self.logic.variables[only].is_opaque
                    && (self.described(only).method == Method::Statistics
                        || leads_an_index(self.logic.variables[only].expr)) =>
            {
                return None;
            }
            _ if equates_known_columns(self.rel.query, expr) => return None,
            _ if is_sampled => {
                "it has too few hits in the sample; raise rowcast.sample_rows and run ANALYZE, or index it"
            }
            (_, Err("")) => "it tests a computed value; put the rows in a temporary table and ANALYZE that",
            (_, Err(reason)) => return Some(format!("no statistics cover it, and no sample does, as {reason}")),
            (_, Ok(_)) => {
                "it cannot be run on the sample; put it in a generated column, or run CREATE STATISTICS on it"
            }
        };
        Some(remedy.into())
    }
}

pub fn note_fault(notes: &Notes, clause: String, remedy: &str) {
    notes.add("verdict", || {
        (format!("The estimate is not accurate because of {clause}: {remedy}."), json!({ "clause": clause }))
    });
}

/// Whether the clause is an equality between columns with known distinct counts.
pub fn equates_known_columns(query: Query, clause: Expr) -> bool {
    let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return false };
    let comparison = Order::of(left.uncast().type_oid(), collation).and_then(|order| order.comparison(operator));
    comparison.is_some_and(|found| found.0 == Comparison::Equal)
        && has_known_distinct_count(query, left)
        && has_known_distinct_count(query, right)
}

pub fn has_known_distinct_count(query: Query, expr: Expr) -> bool {
    let statistics = Statistics::of(query, expr, None);
    statistics.exist() || statistics.is_unique()
}
