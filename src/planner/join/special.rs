//! Outer, semi and anti joins, from how the sampled rows of the preserved side match.

use super::inner::sampled_score;
use super::key::{KeyColumns, equated_columns};
use super::layout::{Member, node};
use super::padding::share_passing;
use super::side::Side;
use super::{Joins, Shape};
use crate::pg::nodes::{ExprKind, Order};
use crate::pg::planning::{Clause, JoinKind, JoinStep, RelId};
use crate::planner::reasoning::Notes;
use crate::planner::run::{Level, memoized};
use rowcast_core::Selectivity;
use rowcast_core::blend::Prior;
use rowcast_core::join::{Matching, Path, matching};
use rowcast_core::logic::Comparison;
use serde_json::json;
use std::rc::Rc;

/// With less evidence, Postgres's estimate stays.
const LEAST_TRIALS: f64 = 10.0;

/// The conditions of a join between one table on each side.
struct Conditions {
    key: KeyColumns,
    others: Vec<Clause>,
}

impl Joins {
    /// The result rows for each row of the left side. Assumes that its other joins do not change how its rows match.
    pub(super) fn special_factor(
        &self,
        level: &Level,
        step: JoinStep,
        right: &Shape,
        [conditions, afterwards]: [&[Clause]; 2],
        notes: &Notes,
    ) -> Option<f64> {
        let (left_rels, right_rels) = (step.left.members(), step.right.members());
        let is_across = |clause: &Clause| {
            equated_columns(*clause)
                .is_some_and(|(a, b)| left_rels.contains(&a.relation) != left_rels.contains(&b.relation))
        };
        let (equalities, others): (Vec<Clause>, Vec<Clause>) = conditions.iter().partition(|clause| is_across(clause));
        let (a, b) = equated_columns(*equalities.first()?)?;
        let key =
            KeyColumns::of(level, if left_rels.contains(&a.relation) { a.relation } else { b.relation }, &equalities)?;
        key.record(level);
        let stays_one_row = step.left.rows() <= 1.0 && matches!(step.kind, JoinKind::Semi | JoinKind::Anti);
        if right.core != right_rels || stays_one_row || level.sizes.is_unique_lookup(key.relations()[0]) {
            return None;
        }

        let [preserved, matched] = key.relations();
        let (preserved, conditions) = (self.side(level, preserved)?, Conditions { key, others });
        let mut below = self
            .members(level, &self.span(&right_rels, matched, sampled_score))
            .filter(|members| members.len() == right_rels.len())?;
        let of_residuals: Selectivity =
            right.residuals.iter().map(|&clause| self.residual(level, clause).share).product();
        // The same join comes up again with each larger left side.
        let find = || self.matching(level, &preserved, &below, &conditions, of_residuals);
        let found = memoized(&self.matchings, (conditions.key.clone(), right_rels.clone()), find)?;
        let stock_factor = step.join.rows() / step.left.rows();
        let blended = |share: Selectivity| {
            Prior::of_guess(Selectivity::new(stock_factor)).update(share.get() * found.trials, found.trials).get()
        };
        let of_afterwards =
            || afterwards.iter().map(|clause| clause.join_selectivity(level.query)).product::<Selectivity>().get();
        let passing_without = |absent: &[RelId]| {
            afterwards
                .iter()
                .map(|clause| share_passing(level.query, clause.expr, absent))
                .product::<Selectivity>()
                .get()
        };
        let unmatched = found.unmatched.get();

        let factor = match step.kind {
            JoinKind::Semi => blended(found.unmatched.complement()),
            JoinKind::Anti => blended(found.unmatched) * of_afterwards(),
            _ => {
                let mut right_only = 0.0;
                if step.kind == JoinKind::Full {
                    let [right_side] = &below[..] else { return None };
                    let turned = Conditions { key: conditions.key.from(matched), others: conditions.others.clone() };
                    let left_side = [Member::root(Rc::clone(&preserved))];
                    let of_right = self.matching(level, &right_side.side, &left_side, &turned, Selectivity::ALL)?;
                    right_only =
                        of_right.unmatched.get() * step.right.rows() / step.left.rows() * passing_without(&left_rels);
                }
                // Samples can tell which partners pass a test of the nullable side alone.
                let is_of_matched = afterwards.iter().all(|clause| clause.relations(level.query) == [matched]);
                let narrowed =
                    (is_of_matched && !afterwards.is_empty()).then(|| below[0].side.narrowed(level, afterwards));
                let paired = match narrowed.flatten() {
                    Some(narrowed) => {
                        below[0] = Member::root(Rc::new(narrowed));
                        self.matching(level, &preserved, &below, &conditions, of_residuals)
                            .map_or(0.0, |found| found.partners)
                    }
                    None => found.partners * of_afterwards(),
                };
                let left_only = unmatched * passing_without(&right_rels);
                let factor = (paired + left_only + right_only).max(0.5 / found.trials);
                self.note_padding(&right_rels, Selectivity::new(left_only / factor));
                if step.kind == JoinKind::Full {
                    self.note_padding(&left_rels, Selectivity::new(right_only / factor));
                }
                factor
            }
        };
        notes.add("sample", || {
            let text = format!(
                "By the samples, {} of the rows of {} have no partner, and they have {:.2} on average. That gives {factor:.4} rows for each.",
                found.unmatched,
                preserved.rel.name(),
                found.partners,
            );
            (text, json!({ "unmatched": unmatched, "partners": found.partners, "factor": factor }))
        });
        Some(factor)
    }

    fn matching(
        &self,
        level: &Level,
        preserved: &Rc<Side>,
        below: &[Member],
        conditions: &Conditions,
        share: Selectivity,
    ) -> Option<Matching> {
        let budget = &level.run().join_rows;
        let mut members = vec![Member::root(Rc::clone(preserved))];
        members.extend(below.iter().map(|member| member.under_new_root(&conditions.key)));
        let mut root = (!budget.is_spent()).then(|| node(level, &members, 0, &preserved.rows, &mut Vec::new()))??;
        let mut branch = root.branches.pop()?;
        if let Path::Keyed(path) = &mut branch.path {
            path.skips_itself = path.meets_itself && conditions.others.iter().any(|&clause| fails_for_same_row(clause));
        }
        let of_others: Selectivity =
            conditions.others.iter().map(|clause| clause.join_selectivity(level.query)).product();
        let scale = Selectivity::new(below.iter().map(|member| member.side.scale).product());
        let found = matching(&root, &branch, share * of_others * scale)?;
        budget.spend(found.rows_visited);
        // A sample that holds all rows cannot be too small.
        (found.trials >= LEAST_TRIALS || members.iter().all(|member| member.side.rows.summary.coverage() >= 1.0))
            .then_some(found)
    }
}

/// Whether the clause is like `a.id <> b.id` in a self-join.
fn fails_for_same_row(clause: Clause) -> bool {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return false };
    let Some((left, _)) = left.as_column().zip(right.as_column()).filter(|(left, right)| left.number == right.number)
    else {
        return false;
    };
    let comparison = Order::of(left.type_oid, collation).and_then(|order| order.comparison(operator));
    matches!(comparison, Some((Comparison::Less | Comparison::NotEqual | Comparison::Greater, ..)))
}
