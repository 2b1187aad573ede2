//! Whether a join's clauses rest on evidence. Each is judged by itself, so all parts of an accurate join are accurate.

use super::Joins;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, JoinKind, JoinStep};
use crate::planner::reasoning::Notes;
use crate::planner::run::Level;
use crate::planner::scan::verdict::{equates_known_columns, has_known_distinct_count, note_fault};

impl Joins {
    /// Whether all equalities are between columns with known distinct counts, and whether all clauses are accurate.
    /// Names each clause at fault in `notes`.
    pub(super) fn judge_clauses(
        &self,
        level: &Level,
        step: JoinStep,
        clauses: &[Clause],
        notes: &Notes,
    ) -> (bool, bool) {
        let (query, members) = (level.query, step.join.members());
        let is_counted = |expr: Expr| expr.as_column().and_then(|column| self.side(level, column.relation)).is_some();
        let is_known = |expr: Expr| has_known_distinct_count(query, expr) || is_counted(expr);
        let (mut are_keys_known, mut are_all_accurate) = (true, true);
        for &clause in clauses {
            let remedy = match self.classes.iter().find(|class| Some(class.id) == clause.class()) {
                Some(class)
                    if class.members.iter().all(|member| !members.contains(&member.0) || is_known(member.1)) =>
                {
                    continue;
                }
                Some(_) => {
                    are_keys_known = false;
                    "the number of distinct values on one side is not known; run ANALYZE, or CREATE STATISTICS on the expression"
                }
                None if equates_known_columns(query, clause.expr) => continue,
                None if step.kind == JoinKind::Inner && self.residual(level, clause).is_accurate => continue,
                None if clause.relations(query).len() == 1 && is_plain_filter(level, clause) => continue,
                None if matches!(clause.expr.kind(), ExprKind::Or(_)) => {
                    "it tests several tables at once; write its arms as a UNION"
                }
                None => {
                    "it is no equality between columns with statistics; store what it compares in columns, and join on those"
                }
            };
            are_all_accurate = false;
            note_fault(notes, clause.expr.to_sql(query), remedy);
        }
        (are_keys_known, are_all_accurate)
    }
}

fn is_plain_filter(level: &Level, clause: Clause) -> bool {
    let rel = level.query.rel(clause.relations(level.query)[0]);
    rel.and_then(|rel| crate::planner::scan::Scan::new(level, rel, vec![clause.expr.into()]))
        .is_some_and(|scan| scan.is_plain_clause(0))
}
