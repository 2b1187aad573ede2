//! Runs the clauses that read the same two tables on pairs of sampled rows.
//!
//! The pairs pass both tables' filters, and match on their keys if they have any. Other joins are taken not to matter.
//!
//! ```text
//! o.id = i.order_id AND i.shipped > o.due      Postgres: a third      12 of 512 sampled pairs pass: 2%
//! ```

use super::layout::{Layout, Member};
use super::side::Side;
use super::{Joins, Residual, ResidualSource};
use crate::estimate::join::residual;
use crate::evidence::{SampledRows, Verdict, judge_row};
use crate::pg::nodes::{Evaluator, Expr};
use crate::pg::planning::{Clause, Rel, RelId};
use rowcast_core::join::{Path, RowPair, result_pairs};
use rowcast_core::{Estimate, Method, Observation, Selectivity, Uncertainty, weigh};
use std::rc::Rc;

/// These give a fraction of a third to within 6%, and show one of 1%.
const USUAL_PAIRS: usize = 512;
/// Until there are enough hits for a standard error of 20%, up to this many are tried. They take about two milliseconds.
const MAX_PAIRS: usize = 16_384;
const ENOUGH_HITS: f64 = 25.0;
/// Fewer say no more than Postgres's guess.
const MIN_PAIRS: usize = 20;

pub(super) struct SampledPairs {
    pub pairs: Vec<RowPair>,
    /// What the two rows of each pair are rows of.
    pub rows: [SampledRows; 2],
}

pub(super) fn on_both_tables(joins: &Joins, clause: Clause) -> Option<Residual> {
    let together = tested_with(joins, clause);
    if *together.first()? != clause {
        let is_joint = !matches!(residual::estimate_residual(joins, together[0]).source, ResidualSource::Stock);
        return is_joint.then_some(Residual {
            selectivity: Estimate::proven(Selectivity::ALL),
            source: ResidualSource::WithEarlier,
        });
    }
    let query = joins.sampler.query();
    let [a, b] = clause.relations(query)[..] else { return None };
    let prior = together.iter().map(|clause| clause.join_selectivity(query)).product();
    let computed = || {
        let mut rels = [query.rel(a)?, query.rel(b)?];
        rels.sort_by(|a, b| b.tuples().total_cmp(&a.tuples()));
        let join = joins.sampler.join_computed(
            rels,
            &together.iter().map(|&clause| likely(joins, clause)).collect::<Vec<_>>(),
            Estimate::guess(prior),
        )?;
        Some(Residual { selectivity: join.selectivity, source: ResidualSource::Computed(together.clone(), join) })
    };
    let has_key = joins.graph().edge_between(a, b).is_some_and(|edge| !joins.pairs[edge].keys.is_empty());
    (!has_key).then(computed).flatten().or_else(|| on_sampled_pairs(joins, [a, b], &together, prior))
}

/// The fraction of pairs that one clause passes, also if it was estimated together with others.
pub fn selectivity_alone(joins: &Joins, clause: Clause) -> Selectivity {
    let query = joins.sampler.query();
    let is_joint = joins.known_residual(clause).is_some_and(|residual| match &residual.source {
        ResidualSource::SampledPairs { clauses, .. } | ResidualSource::Computed(clauses, _) => clauses.len() > 1,
        ResidualSource::WithEarlier => true,
        ResidualSource::AsFilter(_) | ResidualSource::Searched(_) | ResidualSource::Stock => false,
    });
    if !is_joint {
        return clause.join_selectivity(query);
    }
    joins.lone_selectivities.get_or_make(clause, || {
        let prior = Selectivity::UNKNOWN_RANGE;
        let sampled =
            clause.relations(query).try_into().ok().and_then(|ids| on_sampled_pairs(joins, ids, &[clause], prior));
        sampled.map_or(prior, |residual| residual.selectivity.value)
    })
}

/// The clauses between the same two tables that can be run with this one, such as the two ends of a period. It is among them,
/// unless it cannot be run.
pub(super) fn tested_with(joins: &Joins, clause: Clause) -> Vec<Clause> {
    let query = joins.sampler.query();
    let ids = clause.relations(query);
    let can_run = |clause: &Clause| likely(joins, *clause).expr.can_run_at_plan_time();
    let belongs = |other: &Clause| {
        other.class().is_none()
            && !other.is_redundant()
            && can_run(other)
            && ids.iter().all(|&host| residual::moved_to(joins, host, other.expr).is_none())
    };
    let mut together = ids.first().and_then(|&id| query.rel(id)).map_or_else(Vec::new, Rel::other_join_clauses);
    together.retain(|other| other.is_placed_like(clause) && belongs(other));
    if together.contains(&clause) { together } else { Vec::from_iter(can_run(&clause).then_some(clause)) }
}

fn likely(joins: &Joins, clause: Clause) -> Clause {
    joins.likely_forms.get_or_make(clause, || joins.scans.context.likely().whole_form_of(joins.sampler.query(), clause))
}

fn on_sampled_pairs(joins: &Joins, [a, b]: [RelId; 2], clauses: &[Clause], prior: Selectivity) -> Option<Residual> {
    let budget = &joins.scans.context.budget().expression_calls;
    let test = Expr::all_of(&clauses.iter().map(|&clause| likely(joins, clause).expr).collect::<Vec<_>>());
    let columns = test.columns().filter(|_| !budget.is_spent())?;
    let mut sides = [joins.sampler.side(a)?, joins.sampler.side(b)?];
    sides.sort_by(|a, b| b.table_rows().total_cmp(&a.table_rows()));
    let SampledPairs { pairs, rows } = sampled_pairs(joins, &sides, pairs_worth_trying(joins, &sides))
        .filter(|found| found.pairs.len() >= MIN_PAIRS)?;
    let side_of = |position: usize| usize::from(columns[position].relation == sides[1].rel.id());
    let data: Vec<_> = (0..columns.len())
        .map(|position| rows[side_of(position)].whole_column(columns[position]))
        .collect::<Option<_>>()?;

    let ([mut passing, mut total, mut squares], mut calls) = ([0.0; 3], 0);
    let judge_all = || {
        let mut evaluator = Evaluator::new(test, &columns);
        for pair in &pairs {
            if calls >= USUAL_PAIRS && passing * total >= ENOUGH_HITS * squares {
                break;
            }
            calls += 1;
            let verdict = judge_row(&mut evaluator, &data, |position| pair.rows[side_of(position)] as usize);
            let weight = if verdict == Verdict::Undecided { 0.0 } else { f64::from(pair.weight) };
            (total, squares) = (total + weight, squares + weight * weight);
            passing += if verdict == Verdict::Passes { weight } else { 0.0 };
        }
    };
    let outcome = Evaluator::shielded(judge_all);
    budget.spend(calls);
    if outcome.is_err() || total == 0.0 {
        return None;
    }
    // Kish's effective sample size, since the pairs have unequal weights.
    let trials = total * total / squares;
    let hits = trials * passing / total;
    let prior = Estimate::new(prior, Uncertainty::INDEPENDENCE, Method::Default);
    let selectivity = weigh(prior, Observation::Hits { hits, exposure: trials }, Method::Sample);
    Some(Residual { selectivity, source: ResidualSource::SampledPairs { clauses: clauses.into(), hits, trials } })
}

/// Without a key the statement may test every pair, and a rare match is worth looking for.
fn pairs_worth_trying(joins: &Joins, [first, second]: &[Rc<Side>; 2]) -> usize {
    const PAIRS_PER_CALL: f64 = 100.0;
    let all_pairs = joins.scans.rows(first.rel).value * joins.scans.rows(second.rel).value;
    match joins.graph().edge_between(first.rel.id(), second.rel.id()) {
        Some(_) => USUAL_PAIRS,
        None => ((all_pairs / PAIRS_PER_CALL) as usize).clamp(USUAL_PAIRS, MAX_PAIRS),
    }
}

/// The larger table comes first.
pub(super) fn sampled_pairs(joins: &Joins, [first, second]: &[Rc<Side>; 2], most: usize) -> Option<SampledPairs> {
    let Some(edge) =
        joins.graph().edge_between(first.rel.id(), second.rel.id()).filter(|&edge| !joins.pairs[edge].keys.is_empty())
    else {
        let [root, child] = [first, second].map(|side| Layout::of(&[Member::root(Rc::clone(side))]));
        let pairs = result_pairs(&root?.root, None, &child?.root, most);
        return Some(SampledPairs { pairs, rows: [first.rows.clone(), second.rows.clone()] });
    };
    let keys: Vec<_> = joins.pairs[edge].keys.iter().map(|key| key.starting_at(first.rel.id())).collect();
    let link = keys.iter().find_map(|key| first.rows.link(&second.rows, key));
    let root = Layout::of(&[Member::root(Rc::clone(first)), Member::below(Rc::clone(second), 0, keys)])?.root;
    let branch = root.branches.first()?;
    let matches = match branch.path {
        Path::Referenced(_) => link?.referenced?,
        Path::Keyed(_) => second.rows.clone(),
    };
    let pairs = result_pairs(&root, Some(&branch.path), &branch.node, most);
    Some(SampledPairs { pairs, rows: [first.rows.clone(), matches] })
}
