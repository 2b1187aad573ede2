//! Outer, semi and anti joins that samples cannot follow along a key: one that is computed, that takes its columns from two
//! tables, or that belongs to a subquery.
//!
//! Postgres tests each column of a key by itself, and takes a value to have a partner wherever the other side has as many.
//!
//! ```text
//! each half of (x.a, y.b) is in z, so Postgres expects one row without a partner     1 of 128 sampled pairs has one: 99%
//! ```

use super::key::{KeyPart, equated_columns, equates_known_columns};
use super::padding::share_passing;
use super::pair::share_by_statistics;
use super::{JoinNote, Joins, follow};
use crate::estimate::context::Trace;
use crate::estimate::memo::Memo;
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, JoinClauses, JoinKind, JoinStep, RelId, RelSet, Statistics};
use rowcast_core::distinct::contained_share;
use rowcast_core::join::{Matching, Question};
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// Each takes a look-up.
const MOST_PAIRS: usize = 128;
/// The statistics count as this many rows. Where they leave no row without a partner, an outer join then keeps 1%.
const TRIALS_OF_STATISTICS: f64 = 50.0;

/// By the conditions of a join, and the side in which partners are looked for.
pub(super) type Observed = Memo<(Vec<Clause>, RelSet), Option<(Matching, Rc<Trace<JoinNote>>)>>;

impl Joins {
    /// The result rows for each row of the left side. `has_key` tells whether samples could have been joined on columns.
    pub(super) fn rows_per_row_without_key(
        &self,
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
            self.unkeyed.get_or_make(key, || {
                let trace = self.scans.context.trace();
                (!has_key).then(|| find(&trace))?.map(|found| (found, Rc::new(trace)))
            })
        };
        let observed = observe(&right, &|trace| {
            self.computed_matching(&left, &right, conditions, trace)
                .or_else(|| self.matching_of_pairs(step, conditions, trace))
        });
        let turned = || {
            let computed = observe(&left, &|trace| self.computed_matching(&right, &left, conditions, trace))
                .map(|(found, _)| found);
            Some(computed.or_else(|| self.matching_by_statistics(&right, step.left.rows(), conditions))?.unmatched)
        };
        let per_row = |found: Matching| {
            let partners = found.partners * self.stock_share(filters).get();
            self.rows_per_row(step, Matching { partners, ..found }, turned, filters)
        };
        if let Some((found, notes)) = observed {
            trace.append(&notes);
            return per_row(found);
        }
        let passes_padding = |absent: &[RelId]| {
            filters.iter().all(|filter| share_passing(step.join.query, filter.expr, absent).get() > 0.5)
        };
        let is_stock_low = match step.kind {
            JoinKind::Anti => has_several_sources(&left, conditions),
            JoinKind::Left => !filters.is_empty() && passes_padding(&right),
            JoinKind::Full => !filters.is_empty() && (passes_padding(&right) || passes_padding(&left)),
            JoinKind::Inner | JoinKind::Semi => false,
        };
        let found = is_stock_low.then(|| self.matching_by_statistics(&left, step.right.rows(), conditions))??;
        let rows = per_row(found)?.value;
        trace.note(|| JoinNote::Unmatched(found.unmatched));
        Some(Estimate::new(rows, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics))
    }

    /// `None` unless the conditions read one relation of `own`, and `other` is one relation.
    fn computed_matching(
        &self,
        own: &[RelId],
        other: &[RelId],
        conditions: &[Clause],
        trace: &Trace<JoinNote>,
    ) -> Option<Matching> {
        let (query, &[other]) = (self.sampler.query(), other) else { return None };
        let own = conditions[0].relations(query).into_iter().find(|rel| own.contains(rel))?;
        let rels = [query.rel(own)?, query.rel(other)?];
        let prior = conditions.iter().map(|&clause| share_by_statistics(query, clause)).product();
        let join = self.sampler.join_computed(rels, conditions, prior)?;
        trace.note(|| JoinNote::Computed(conditions.into(), join));
        let partners = join.selectivity.value.get() * self.scans.rows(rels[1]).value;
        let (tried, seen) = (join.count.rows[0] as f64, join.count.matched[0] as f64 / join.count.rows[0] as f64);
        if join.is_whole[1] {
            return Some(matching(partners, seen, tried));
        }
        // A row whose partners were not sampled has as many as any other key, or else they fall on the rows at random.
        let inferred = join.rows_per_key.map_or(-(-partners).exp_m1(), |each| (partners / each).min(1.0));
        let hits = join.count.effective_hits(join.is_whole);
        let matched = inferred.min(1.0 - 0.5 / hits.max(1.0).sqrt()).max(seen);
        Some(Matching {
            doubt: (matched - seen) * (1.0 - matched),
            ..matching(partners, matched, tried.min(hits / matched.max(1.0 / tried)))
        })
    }

    /// Looks sampled rows of the join of two tables up in the right side, if that is one table.
    fn matching_of_pairs(&self, step: JoinStep, conditions: &[Clause], trace: &Trace<JoinNote>) -> Option<Matching> {
        let (query, &[right]) = (self.sampler.query(), &step.right.members()[..]) else { return None };
        let (equalities, others): (Vec<Clause>, Vec<Clause>) =
            conditions.iter().partition(|&&clause| equated_columns(clause).is_some());
        let towards_right = |KeyPart { from, to }| if to.relation == right { (from, to) } else { (to, from) };
        let (from, to): (Vec<Column>, Vec<Column>) =
            equalities.into_iter().filter_map(equated_columns).map(towards_right).unzip();
        let mut sources: Vec<RelId> = from.iter().map(|column| column.relation).collect();
        sources.sort_unstable();
        sources.dedup();
        let [a, b] = sources[..] else { return None };
        let is_joined = self.graph().edge_between(a, b).is_some_and(|edge| !self.pairs[edge].keys.is_empty());
        let mut sides = is_joined.then(|| Some([self.sampler.side(a)?, self.sampler.side(b)?]))??;
        sides.sort_by(|a, b| b.table_rows().total_cmp(&a.table_rows()));
        let side_of = |column: &Column| usize::from(column.relation == sides[1].rel.id());
        if to.iter().any(|column| column.relation != right)
            || !from.iter().all(|column| sides[side_of(column)].rel.may_read_visible([*column]))
        {
            return None;
        }

        let sampled = self.sampled_pairs(&sides, MOST_PAIRS).filter(|sampled| sampled.pairs.len() >= MOST_PAIRS / 8)?;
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
            follow::look_up_values(&self.scans, table, [&to, &from], &keys, Question::WhetherAny)?;
        let surviving = (self.stock_share(&others) * unjudged).get();
        let (mut partners, mut matched) = (0.0, 0.0);
        for (lookup, weight) in lookups.iter().zip(weights).filter(|(lookup, _)| lookup.passed > 0.0) {
            let found = lookup.entries * lookup.passed / lookup.checked;
            partners += weight * found * surviving;
            matched += weight * (1.0 - (1.0 - surviving).powf(found));
        }
        let total: f64 = sampled.pairs.iter().map(|pair| f64::from(pair.weight)).sum();
        trace.note(|| JoinNote::PairsLookedUp { table, pairs: sampled.pairs.len() });
        Some(matching(partners / total, matched / total, sampled.pairs.len() as f64))
    }

    /// How the rows of `own` match another side of `other_rows`. `None` unless all conditions are equalities with statistics.
    fn matching_by_statistics(&self, own: &[RelId], other_rows: f64, conditions: &[Clause]) -> Option<Matching> {
        let query = self.sampler.query();
        let contained = |clause: &Clause| {
            let sides = operands(own, *clause).filter(|_| equates_known_columns(query, clause.expr))?;
            let [own, other] = sides.map(|side| Statistics::of(query, side, None));
            Some((1.0 - own.null_share()) * contained_share(own.distinct(), other.distinct().min(other_rows)))
        };
        let contained: f64 = conditions.iter().map(contained).product::<Option<_>>()?;
        let partners = other_rows * self.stock_share(conditions).get();
        // The columns of different tables are taken to be independent, which those of one key seldom are.
        let matched =
            if has_several_sources(own, conditions) { contained.min(-(-partners).exp_m1()) } else { contained };
        Some(matching(partners.max(matched), matched, TRIALS_OF_STATISTICS))
    }
}

fn matching(partners: f64, matched: f64, trials: f64) -> Matching {
    Matching { partners, unmatched: Selectivity::new(1.0 - matched), doubt: 0.0, trials, rows_visited: 0 }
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
