//! Runs a clause that reads two tables on pairs of sampled rows.

use super::Joins;
use super::layout::{Member, node};
use super::residual::Residual;
use crate::pg::nodes::Evaluator;
use crate::pg::planning::Clause;
use crate::planner::reasoning::Method;
use crate::planner::run::Level;
use crate::planner::scan::evaluation::{Verdict, run};
use crate::planner::scan::verdict::ENOUGH_HITS;
use crate::summary::Rows;
use rowcast_core::blend::Prior;
use rowcast_core::join::{Path, result_pairs};
use serde_json::json;
use std::rc::Rc;

const MOST_PAIRS: usize = 512;
const LEAST_PAIRS: usize = 20;

impl Joins {
    /// The pairs pass both tables' filters, and match on their keys if they have any. Assumes that other joins do not
    /// matter to the clause.
    pub(super) fn on_sampled_pairs(&self, level: &Level, clause: Clause) -> Option<Residual> {
        let [a, b] = clause.relations(level.query)[..] else { return None };
        let budget = &level.run().evaluations;
        let columns = clause.expr.columns().filter(|_| !budget.is_spent() && clause.expr.can_run_at_plan_time())?;
        let mut sides = [self.side(level, a)?, self.side(level, b)?];
        sides.sort_by(|a, b| b.table_rows().total_cmp(&a.table_rows()));
        let ids = sides.each_ref().map(|side| side.rel.id());
        sides
            .iter()
            .all(|side| side.rel.may_read(columns.iter().copied().filter(|column| column.relation == side.rel.id())))
            .then_some(())?;

        let alone =
            |at: usize| node(level, &[Member::root(Rc::clone(&sides[at]))], 0, &sides[at].rows, &mut Vec::new());
        let (pairs, second_rows): (_, Rows) = match self.pair(a, b) {
            None => (result_pairs(&alone(0)?, None, &alone(1)?, MOST_PAIRS), sides[1].rows.clone()),
            Some(pair) => {
                let keys: Vec<_> = pair.keys.iter().map(|key| key.from(ids[0])).collect();
                let referenced = keys
                    .iter()
                    .find_map(|key| sides[0].rows.link(&sides[1].rows.summary, &key.numbers()))
                    .and_then(|link| link.1);
                let members = [Member::root(Rc::clone(&sides[0])), Member::below(Rc::clone(&sides[1]), 0, keys)];
                let root = node(level, &members, 0, &sides[0].rows, &mut Vec::new())?;
                let branch = root.branches.first()?;
                let rows = if matches!(branch.path, Path::Referenced(_)) { referenced? } else { sides[1].rows.clone() };
                (result_pairs(&root, Some(&branch.path), &branch.node, MOST_PAIRS), rows)
            }
        };
        let side_of = |position: usize| usize::from(columns[position].relation == ids[1]);
        let complete =
            |position: usize| [&sides[0].rows, &second_rows][side_of(position)].whole_column(columns[position]);
        let data: Vec<_> =
            (0..columns.len()).map(complete).collect::<Option<_>>().filter(|_| pairs.len() >= LEAST_PAIRS)?;

        let [mut passing, mut total, mut squares] = [0.0; 3];
        budget.spend(pairs.len());
        Evaluator::shielded(|| {
            let mut evaluator = Evaluator::new(clause.expr, &columns);
            for &(rows, weight) in &pairs {
                let (verdict, weight) =
                    (run(&mut evaluator, &data, |position| rows[side_of(position)] as usize), f64::from(weight));
                if verdict != Verdict::Undecided {
                    (total, squares) = (total + weight, squares + weight * weight);
                    passing += if verdict == Verdict::Passes { weight } else { 0.0 };
                }
            }
        })
        .ok()
        .filter(|()| total > 0.0)?;
        let trials = total * total / squares;
        let hits = trials * passing / total;
        let share = Prior::of_product(clause.join_selectivity(level.query)).update(hits, trials);
        let notes = level.notes();
        notes.add("sample", || {
            let text = format!(
                "Of {trials:.0} sampled pairs of rows, {hits:.0} pass {}, which gives {share}.",
                clause.expr.to_sql(level.query)
            );
            (text, json!({ "hits": hits.round(), "sample_rows": trials.round(), "selectivity": share.get() }))
        });
        Some(Residual { share, method: Method::Sample, is_accurate: hits >= ENOUGH_HITS as f64, notes })
    }
}
