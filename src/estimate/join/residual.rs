//! Join clauses that are no equalities, and filters that the equalities make redundant.
//!
//! Columns that joins make equal are one column, so tests of several of them merge as those of one table do.
//!
//! ```text
//! a.k = b.k AND (a.k > 5 OR b.k < 1)      the OR is a filter of a.k alone
//! a.k = b.k AND a.k > 5 AND b.k > 5       the second filter removes nothing more
//! ```

use super::index_sampling::{Searched, known_search};
use super::{ComputedJoin, JoinNote, Joins};
use crate::estimate::context::Trace;
use crate::estimate::join::across;
use crate::estimate::scan::{Scan, Scans};
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, Rel, RelId};
use rowcast_core::Estimate;
use std::rc::Rc;

/// A join clause that belongs to no equivalence class.
pub struct Residual {
    /// The selectivity of the pairs of rows that match otherwise.
    pub selectivity: Estimate,
    pub source: ResidualSource,
}

pub enum ResidualSource {
    /// It was written as the last clause of this scan of one table.
    AsFilter(Rc<Scan>),
    /// It and the later ones between the same tables were run on sampled pairs of rows. Both figures are effective numbers.
    SampledPairs {
        clauses: Vec<Clause>,
        hits: f64,
        trials: f64,
    },
    Computed(Vec<Clause>, ComputedJoin),
    Searched(Searched),
    /// It was estimated together with an earlier clause between the same tables, which has the fraction of both.
    WithEarlier,
    Stock,
}

pub(super) fn estimate_residual(joins: &Joins, clause: Clause) -> Rc<Residual> {
    let stock = || Residual {
        selectivity: Estimate::guess(clause.join_selectivity(joins.sampler.query())),
        source: ResidualSource::Stock,
    };
    joins.residuals.get_or_make(clause, || {
        let sampled = || as_filter(joins, clause).or_else(|| across::on_both_tables(joins, clause));
        Rc::new(match known_search(joins, clause).filter(|_| across::tested_with(joins, clause).len() <= 1) {
            Some(searched) => within_search(searched, sampled),
            None => sampled().unwrap_or_else(stock),
        })
    })
}

/// An index finds all pairs that pass and some more, so its figure stands unless the samples clearly show fewer.
fn within_search(searched: Searched, sampled: impl FnOnce() -> Option<Residual>) -> Residual {
    /// Below this, too few of the sampled pairs could pass to show anything.
    const MIN_SAMPLED_SELECTIVITY: f64 = 0.002;
    let Searched { selectivity, .. } = searched;
    let shows_fewer =
        |it: &Residual| it.selectivity.value < selectivity.value && it.selectivity.uncertainty.is_narrow();
    let sampled = (selectivity.value.get() >= MIN_SAMPLED_SELECTIVITY).then(sampled).flatten();
    sampled.filter(shows_fewer).unwrap_or(Residual { selectivity, source: ResidualSource::Searched(searched) })
}

/// Estimates the clause as a filter of the largest relation that has all its columns, or equal ones. That is the side
/// whose rows the join's rows resemble.
fn as_filter(joins: &Joins, clause: Clause) -> Option<Residual> {
    let query = joins.sampler.query();
    let mut rels: Vec<Rel> = clause.relations(query).into_iter().filter_map(|id| query.rel(id)).collect();
    rels.sort_by(|a, b| joins.scans.rows(*b).value.total_cmp(&joins.scans.rows(*a).value));
    let (host, moved) = rels.iter().find_map(|&host| Some((host, moved_to(joins, host.id(), clause.expr)?)))?;
    // Postgres computes the stable parts of a filter, unshielded, where it would not those of a join clause.
    let moved = query.fold_safely(moved)?;
    let filters = rels.iter().flat_map(|rel| rel.filters()).filter(|filter| !filter.is_redundant());
    let given: Vec<Expr> = filters.filter_map(|filter| moved_to(joins, host.id(), filter.expr)).collect();
    let scan = joins.scans.extra_scan(host, given.iter().copied().chain([moved]).map(Clause::from).collect())?;
    Some(Residual {
        selectivity: scan.conditional(&first_clauses(&scan, given.len())),
        source: ResidualSource::AsFilter(scan),
    })
}

/// The clause in `host`'s columns, if the joins make each of its own equal to one of those.
pub(super) fn moved_to(joins: &Joins, host: RelId, clause: Expr) -> Option<Expr> {
    let mentions = clause.column_expressions();
    let equal_in_host = |column: Column| {
        let is_it = |expr: &Expr| expr.as_column() == Some(column);
        if column.relation == host {
            return mentions.iter().copied().find(is_it);
        }
        joins.classes.iter().find(|class| class.members.iter().any(|member| is_it(&member.expr)))?.member_in(host)
    };
    // Checking first saves the copy.
    clause
        .columns()?
        .into_iter()
        .all(|column| equal_in_host(column).is_some())
        .then(|| clause.with_columns(equal_in_host))?
}

/// The factor that makes filters on both sides of an equality count once. `None` unless there are such.
pub(super) fn overlap_of_key_filters(scans: &Scans, equality: Clause, trace: &Trace<JoinNote>) -> Option<f64> {
    struct FilteredKey {
        rel: Rel,
        key: Expr,
        filters: Vec<Expr>,
    }
    let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
    let with_filters = |key: Expr| {
        let column = key.as_column()?;
        let rel = scans.context.query.rel(column.relation)?;
        let filters =
            rel.filters().into_iter().map(|filter| filter.expr).filter(|filter| filter.columns() == Some(vec![column]));
        Some(FilteredKey { rel, key, filters: filters.collect() }).filter(|side| !side.filters.is_empty())
    };
    let mut sides = [with_filters(left)?, with_filters(right)?];
    sides.sort_by(|a, b| b.rel.tuples().total_cmp(&a.rel.tuples()));
    let [larger, smaller] = sides;

    // The smaller side's filters have applied their selectivity already. They should have removed only what the larger
    // side's left.
    let moved: Vec<Expr> =
        smaller.filters.iter().map(|&filter| filter.with_columns(|_| Some(larger.key))).collect::<Option<_>>()?;
    let both =
        scans.extra_scan(larger.rel, larger.filters.iter().chain(&moved).copied().map(Clause::from).collect())?;
    let alone = scans.extra_scan(smaller.rel, smaller.filters.into_iter().map(Clause::from).collect())?;
    let factor = both.conditional(&first_clauses(&both, larger.filters.len())).value.get()
        / alone.estimate_as_sampled(&alone.predicate.all()).selectivity.value.get();
    trace.note(|| JoinNote::KeyFiltersCountOnce([larger.rel, smaller.rel]));
    factor.is_finite().then_some(factor)
}

fn first_clauses(scan: &Scan, count: usize) -> Vec<usize> {
    (0..count.min(scan.predicate.clauses.len())).collect()
}
