//! Runs a clause that reads two tables on pairs of sampled rows.
//!
//! The pairs pass both tables' filters, and match on their keys if they have any. Other joins are taken not to matter.
//!
//! ```text
//! o.id = i.order_id AND i.shipped > o.due      Postgres: a third      12 of 512 sampled pairs pass: 2%
//! ```

use super::layout::{Layout, Member};
use super::side::Side;
use super::{Joins, Residual, ResidualSource};
use crate::estimate::scan::{Verdict, judge_row};
use crate::pg::nodes::Evaluator;
use crate::pg::planning::Clause;
use crate::summary::Rows;
use rowcast_core::join::{Path, RowPair, result_pairs};
use rowcast_core::{Estimate, Method, Observation, Uncertainty, weigh};
use std::rc::Rc;

/// These give a share of a third to within 6%, and show one of 1%.
const MOST_PAIRS: usize = 512;
/// Fewer say no more than Postgres's guess.
const LEAST_PAIRS: usize = 20;

struct SampledPairs {
    pairs: Vec<RowPair>,
    /// What the two rows of each pair are rows of.
    rows: [Rows; 2],
}

impl Joins {
    pub(super) fn on_sampled_pairs(&self, clause: Clause) -> Option<Residual> {
        let (query, budget) = (self.sampler.query(), &self.scans.context.budgets().expression_calls);
        let [a, b] = clause.relations(query)[..] else { return None };
        let columns = clause.expr.columns().filter(|_| !budget.is_spent() && clause.expr.can_run_at_plan_time())?;
        let mut sides = [self.sampler.side(a)?, self.sampler.side(b)?];
        sides.sort_by(|a, b| b.table_rows().total_cmp(&a.table_rows()));
        let may_read = |side: &Rc<Side>| {
            side.rel.may_read_visible(columns.iter().copied().filter(|column| column.relation == side.rel.id()))
        };
        if !sides.iter().all(may_read) {
            return None;
        }
        let SampledPairs { pairs, rows } =
            self.sampled_pairs(&sides).filter(|found| found.pairs.len() >= LEAST_PAIRS)?;
        let side_of = |position: usize| usize::from(columns[position].relation == sides[1].rel.id());
        let data: Vec<_> = (0..columns.len())
            .map(|position| rows[side_of(position)].whole_column(columns[position]))
            .collect::<Option<_>>()?;

        budget.spend(pairs.len());
        let [mut passing, mut total, mut squares] = [0.0; 3];
        let judge_all = || {
            let mut evaluator = Evaluator::new(clause.expr, &columns);
            for pair in &pairs {
                let verdict = judge_row(&mut evaluator, &data, |position| pair.rows[side_of(position)] as usize);
                let weight = if verdict == Verdict::Undecided { 0.0 } else { f64::from(pair.weight) };
                (total, squares) = (total + weight, squares + weight * weight);
                passing += if verdict == Verdict::Passes { weight } else { 0.0 };
            }
        };
        if Evaluator::shielded(judge_all).is_err() || total == 0.0 {
            return None;
        }
        // Kish's effective sample size, since the pairs have unequal weights.
        let trials = total * total / squares;
        let hits = trials * passing / total;
        let prior = Estimate::new(clause.join_selectivity(query), Uncertainty::INDEPENDENCE, Method::Default);
        let share = weigh(prior, Observation::Hits { hits, exposure: trials }, Method::Sample);
        Some(Residual { share, source: ResidualSource::SampledPairs { hits, trials } })
    }

    /// The larger table comes first.
    fn sampled_pairs(&self, [first, second]: &[Rc<Side>; 2]) -> Option<SampledPairs> {
        let Some(edge) = self.graph().edge_between(first.rel.id(), second.rel.id()) else {
            let [root, child] = [first, second].map(|side| Layout::of(&[Member::root(Rc::clone(side))]));
            let pairs = result_pairs(&root?.root, None, &child?.root, MOST_PAIRS);
            return Some(SampledPairs { pairs, rows: [first.rows.clone(), second.rows.clone()] });
        };
        let keys: Vec<_> = self.pairs[edge].keys.iter().map(|key| key.starting_at(first.rel.id())).collect();
        let link = keys.iter().find_map(|key| first.rows.link(&second.rows, &key.numbers()));
        let root = Layout::of(&[Member::root(Rc::clone(first)), Member::below(Rc::clone(second), 0, keys)])?.root;
        let branch = root.branches.first()?;
        let partners = match branch.path {
            Path::Referenced(_) => link.and_then(|(_, referenced)| referenced)?,
            Path::Keyed(_) => second.rows.clone(),
        };
        let pairs = result_pairs(&root, Some(&branch.path), &branch.node, MOST_PAIRS);
        Some(SampledPairs { pairs, rows: [first.rows.clone(), partners] })
    }
}
