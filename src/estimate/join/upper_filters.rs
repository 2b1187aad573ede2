//! The filters that are tested above an outer join, since they read its nullable side.
//!
//! Postgres takes each test of one table over all of that table's rows. Only those that reach the join count.
//!
//! ```text
//! member.who = 7 OR crew.who = 7, for one room with 200 of each      Postgres: 0.03% of the pairs      1%
//! ```

use super::padding::selectivity_passing;
use super::special::{Probe, sampled_fraction_passing};
use super::{Joins, index_sampling};
use crate::evidence::JoinKey;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Clause, Rel, RelId};
use crate::pg::server::guard;
use rowcast_core::Selectivity;

/// How an outer join reaches a table.
pub(super) struct NullableSide {
    pub key: JoinKey,
    pub probe: Option<Probe>,
    /// The mean number of matches.
    pub fanout: f64,
}

/// The fraction of the rows that pass `filters`, among those that have a match in all of `matched`. Tests of different tables are
/// taken as independent.
pub(super) fn selectivity(joins: &Joins, filters: &[Clause], matched: &[RelId]) -> Selectivity {
    let can_run = |filter: &Clause| filter.expr.can_run_at_plan_time();
    if filters.is_empty() || !filters.iter().all(can_run) {
        return joins.stock_selectivity(filters);
    }
    of_test(joins, Expr::all_of(&filters.iter().map(|filter| filter.expr).collect::<Vec<_>>()), matched)
}

fn of_test(joins: &Joins, test: Expr, matched: &[RelId]) -> Selectivity {
    let query = joins.sampler.query();
    let of_parts = |parts: Vec<Expr>| parts.into_iter().map(|part| guard::nested(|| of_test(joins, part, matched)));
    match (test.only_relation().and_then(|id| query.rel(id)), test.kind()) {
        (Some(rel), _) => {
            let present = joins.upper_tests.get_or_make(test, || of_table(joins, rel, test));
            let padded =
                joins.padding.of(rel.id()).filter(|_| !matched.contains(&rel.id())).map_or(0.0, Selectivity::get);
            let on_nulls = if padded > 0.0 { selectivity_passing(query, test, &[rel.id()]).get() } else { 0.0 };
            Selectivity::new((1.0 - padded) * present.get() + padded * on_nulls)
        }
        (_, ExprKind::And(parts)) => of_parts(parts).product(),
        (_, ExprKind::Or(parts)) => of_parts(parts).map(Selectivity::complement).product::<Selectivity>().complement(),
        _ => query.stock_join_selectivity(test),
    }
}

/// The fraction of the table's rows that pass `test`, among those that pass its own filters and are joined.
fn of_table(joins: &Joins, rel: Rel, test: Expr) -> Selectivity {
    let is_filtered_table = !rel.is_unfiltered() && rel.table().is_some();
    let given_filters = || is_filtered_table.then(|| joins.scans.selectivity_passing(rel, test.into())).flatten();
    let prior = || given_filters().map_or_else(|| rel.query.stock_join_selectivity(test), |it| it.value);
    let Some(side) = joins.nullable_sides.get(&rel.id()).filter(|side| side.fanout > 0.0) else { return prior() };
    if let Some(sampled) = side.probe.as_ref().and_then(|probe| sampled_fraction_passing(joins, probe, &[test.into()]))
    {
        return Selectivity::new(sampled);
    }
    let prior = prior();
    let passing = index_sampling::fanout_passing(&joins.scans, &side.key, test.into(), side.fanout * prior.get());
    passing.map_or(prior, |passing| Selectivity::new(passing / side.fanout))
}
