//! Outer, semi and anti joins that samples cannot follow along a key: one that is computed, that takes its columns from two
//! tables, or that belongs to a subquery.
//!
//! Postgres tests each column of a key by itself, and takes a value to have a match wherever the other side has as many.
//!
//! ```text
//! each half of (x.a, y.b) is in z, so Postgres expects one row without a match     1 of 128 sampled pairs has one: 99%
//! ```

use super::padding::selectivity_passing;
use super::pair::selectivity_by_statistics;
use super::{JoinNote, Joins, index_sampling};
use crate::estimate::context::Trace;
use crate::estimate::equality::equates_known_columns;
use crate::estimate::join::{across, special};
use crate::evidence::{KeyPart, equated_columns};
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, JoinClauses, JoinKind, JoinStep, RelId, RelSet, Statistics};
use rowcast_core::distinct::contained_fraction;
use rowcast_core::join::{Matching, Question};
use rowcast_core::{Estimate, Memo, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// Each takes a look-up.
const MAX_PAIRS: usize = 128;
/// The statistics count as this many rows. Where they leave no row without a match, an outer join then keeps 1%.
const TRIALS_OF_STATISTICS: f64 = 50.0;

/// The observations are kept by the conditions of a join, and the side in which matches are looked for.
pub(super) type Observed = Memo<(Vec<Clause>, RelSet), Option<(Matching, Rc<Trace<JoinNote>>)>>;

/// The result rows for each row of the left side. `has_key` tells whether samples could have been joined on columns.
pub(super) fn rows_per_row_without_key(
    joins: &Joins,
    step: JoinStep,
    JoinClauses { conditions, filters }: &JoinClauses,
    has_key: bool,
    trace: &Trace<JoinNote>,
) -> Option<RowEstimate> {
    if conditions.is_empty() || step.left.rows() <= 1.0 {
        return None;
    }
    let (left, right) = (step.left.members(), step.right.members());
    // The same join comes up again with each larger left side.
    let observe = |other: &[RelId], find: &dyn Fn(&Trace<JoinNote>) -> Option<Matching>| {
        let key = (conditions.clone(), other.into());
        joins.unkeyed.get_or_make(key, || {
            let trace = joins.scans.context.trace();
            (!has_key).then(|| find(&trace))?.map(|found| (found, Rc::new(trace)))
        })
    };
    let observed = observe(&right, &|trace| {
        computed_matching(joins, &left, &right, conditions, trace)
            .or_else(|| matching_of_pairs(joins, step, conditions, trace))
    });
    let turned = || {
        let computed =
            observe(&left, &|trace| computed_matching(joins, &right, &left, conditions, trace)).map(|(found, _)| found);
        Some(computed.or_else(|| matching_by_statistics(joins, &right, step.left.rows(), conditions))?.unmatched)
    };
    let per_row = |found: Matching| {
        let fanout = found.fanout * joins.stock_selectivity(filters).get();
        special::rows_per_row(joins, step, Matching { fanout, ..found }, turned, filters)
    };
    if let Some((found, notes)) = observed {
        trace.append(&notes);
        return per_row(found);
    }
    let passes_padding = |absent: &[RelId]| {
        filters.iter().all(|filter| selectivity_passing(step.join.query, filter.expr, absent).get() > 0.5)
    };
    let is_stock_low = match step.kind {
        JoinKind::Anti => has_several_sources(&left, conditions),
        JoinKind::Left => !filters.is_empty() && passes_padding(&right),
        JoinKind::Full => !filters.is_empty() && (passes_padding(&right) || passes_padding(&left)),
        JoinKind::Inner | JoinKind::Semi => false,
    };
    let found = is_stock_low.then(|| matching_by_statistics(joins, &left, step.right.rows(), conditions))??;
    let rows = per_row(found)?.value;
    trace.note(|| JoinNote::Unmatched(found.unmatched));
    Some(Estimate::new(rows, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics))
}

/// `None` unless the conditions read one relation of `own`, and `other` is one relation.
fn computed_matching(
    joins: &Joins,
    own: &[RelId],
    other: &[RelId],
    conditions: &[Clause],
    trace: &Trace<JoinNote>,
) -> Option<Matching> {
    let (query, &[other]) = (joins.sampler.query(), other) else { return None };
    let own = conditions[0].relations(query).into_iter().find(|rel| own.contains(rel))?;
    let rels = [query.rel(own)?, query.rel(other)?];
    let prior = conditions.iter().map(|&clause| selectivity_by_statistics(query, clause)).product();
    let join = joins.sampler.join_computed(rels, conditions, Estimate::guess(prior))?;
    trace.note(|| JoinNote::Computed(conditions.into(), join));
    let fanout = join.selectivity.value.get() * joins.scans.rows(rels[1]).value;
    let (tried, seen) = (join.count.rows[0] as f64, join.count.matched[0] as f64 / join.count.rows[0] as f64);
    if join.is_whole[1] {
        return Some(matching(fanout, seen, tried));
    }
    // A row whose matches were not sampled has as many as any other key, or else they fall on the rows at random.
    let inferred = join.rows_per_key.map_or(-(-fanout).exp_m1(), |each| (fanout / each).min(1.0));
    let hits = join.count.effective_hits(join.is_whole);
    let matched = inferred.min(1.0 - 0.5 / hits.max(1.0).sqrt()).max(seen);
    Some(Matching {
        doubt: (matched - seen) * (1.0 - matched),
        ..matching(fanout, matched, tried.min(hits / matched.max(1.0 / tried)))
    })
}

/// Looks sampled rows of the join of two tables up in the right side, if that is one table.
fn matching_of_pairs(
    joins: &Joins,
    step: JoinStep,
    conditions: &[Clause],
    trace: &Trace<JoinNote>,
) -> Option<Matching> {
    let (query, &[right]) = (joins.sampler.query(), &step.right.members()[..]) else { return None };
    let (equalities, others): (Vec<Clause>, Vec<Clause>) =
        conditions.iter().partition(|&&clause| equated_columns(clause).is_some());
    let towards_right = |KeyPart { from, to }| if to.relation == right { (from, to) } else { (to, from) };
    let (from, to): (Vec<Column>, Vec<Column>) =
        equalities.into_iter().filter_map(equated_columns).map(towards_right).unzip();
    let mut sources: Vec<RelId> = from.iter().map(|column| column.relation).collect();
    sources.sort_unstable();
    sources.dedup();
    let [a, b] = sources[..] else { return None };
    let is_joined = joins.graph().edge_between(a, b).is_some_and(|edge| !joins.pairs[edge].keys.is_empty());
    let mut sides = is_joined.then(|| Some([joins.sampler.side(a)?, joins.sampler.side(b)?]))??;
    sides.sort_by(|a, b| b.table_rows().total_cmp(&a.table_rows()));
    let side_of = |column: &Column| usize::from(column.relation == sides[1].rel.id());
    if to.iter().any(|column| column.relation != right) {
        return None;
    }

    let sampled =
        across::sampled_pairs(joins, &sides, MAX_PAIRS).filter(|sampled| sampled.pairs.len() >= MAX_PAIRS / 8)?;
    let data: Vec<_> =
        from.iter().map(|column| sampled.rows[side_of(column)].whole_column(*column)).collect::<Option<_>>()?;
    let key_of = |rows: [u32; 2]| {
        from.iter()
            .zip(&data)
            .map(|(column, data)| data.value_in(rows[side_of(column)] as usize))
            .collect::<Option<Vec<_>>>()
    };
    let (weights, keys): (Vec<f64>, Vec<_>) =
        sampled.pairs.iter().filter_map(|pair| Some((f64::from(pair.weight), key_of(pair.rows)?))).unzip();
    let table = query.rel(right)?;
    let (lookups, unjudged) =
        index_sampling::look_up_values(&joins.scans, table, [&to, &from], &keys, Question::WhetherAny)?;
    let surviving = (joins.stock_selectivity(&others) * unjudged).get();
    let (mut fanout, mut matched) = (0.0, 0.0);
    for (lookup, weight) in lookups.iter().zip(weights).filter(|(lookup, _)| lookup.passed > 0.0) {
        let found = lookup.entries * lookup.passed / lookup.checked;
        fanout += weight * found * surviving;
        matched += weight * (1.0 - (1.0 - surviving).powf(found));
    }
    let total: f64 = sampled.pairs.iter().map(|pair| f64::from(pair.weight)).sum();
    trace.note(|| JoinNote::PairsLookedUp { table, pairs: sampled.pairs.len() });
    Some(matching(fanout / total, matched / total, sampled.pairs.len() as f64))
}

/// How the rows of `own` match another side of `other_rows`. `None` unless all conditions are equalities with statistics.
fn matching_by_statistics(joins: &Joins, own: &[RelId], other_rows: f64, conditions: &[Clause]) -> Option<Matching> {
    let query = joins.sampler.query();
    let contained = |clause: &Clause| {
        let sides = operands(own, *clause).filter(|_| equates_known_columns(query, clause.expr))?;
        let [own, other] = sides.map(|side| Statistics::of(query, side, None));
        Some((1.0 - own.null_fraction()) * contained_fraction(own.distinct(), other.distinct().min(other_rows)))
    };
    let contained: f64 = conditions.iter().map(contained).product::<Option<_>>()?;
    let fanout = other_rows * joins.stock_selectivity(conditions).get();
    // The columns of different tables are taken to be independent, which those of one key seldom are.
    let matched = if has_several_sources(own, conditions) { contained.min(-(-fanout).exp_m1()) } else { contained };
    Some(matching(fanout.max(matched), matched, TRIALS_OF_STATISTICS))
}

fn matching(fanout: f64, matched: f64, trials: f64) -> Matching {
    Matching { fanout, unmatched: Selectivity::new(1.0 - matched), doubt: 0.0, trials, rows_visited: 0 }
}

/// The operand that reads one of `own`, and the other one.
fn operands(own: &[RelId], clause: Clause) -> Option<[Expr; 2]> {
    let ExprKind::Operator { left, right, .. } = clause.expr.kind() else { return None };
    [[left, right], [right, left]]
        .into_iter()
        .find(|[first, _]| first.only_relation().is_some_and(|rel| own.contains(&rel)))
}

/// Whether the conditions take values from more than one of `own`.
fn has_several_sources(own: &[RelId], conditions: &[Clause]) -> bool {
    let mut sources = conditions.iter().filter_map(|&clause| operands(own, clause)?[0].only_relation());
    sources.next().is_some_and(|first| sources.any(|other| other != first))
}
