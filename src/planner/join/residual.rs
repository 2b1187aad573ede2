//! Treats the columns that joins make equal as one column, so that filters on several of them merge.

use super::Joins;
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, Rel, RelId};
use crate::planner::reasoning::{Method, Notes};
use crate::planner::run::{Level, memoized};
use crate::planner::scan::Scan;
use rowcast_core::Selectivity;
use serde_json::json;

/// A join clause that belongs to no class.
#[derive(Clone)]
pub struct Residual {
    pub share: Selectivity,
    pub method: Method,
    /// It comes down to a formula over one column with statistics, or has enough hits in a sample.
    pub is_accurate: bool,
    pub notes: Notes,
}

impl Joins {
    pub(super) fn residual(&self, level: &Level, clause: Clause) -> Residual {
        memoized(&self.residual_shares, clause, || {
            let residual =
                self.as_filter(level, clause).or_else(|| self.on_sampled_pairs(level, clause)).unwrap_or_else(|| {
                    let (share, notes) = (clause.join_selectivity(level.query), level.notes());
                    let text =
                        || format!("Postgres's own estimate is {share} for {}.", clause.expr.to_sql(level.query));
                    notes.add("statistics", || (text(), json!({ "selectivity": share.get() })));
                    Residual { share, method: Method::Default, is_accurate: false, notes }
                });
            clause.set_join_selectivity(residual.share);
            residual
        })
    }

    /// Estimates the clause as a filter of the largest relation that has all its columns, or equal ones. That is
    /// the side whose rows the join's rows resemble.
    fn as_filter(&self, level: &Level, clause: Clause) -> Option<Residual> {
        let mut rels: Vec<Rel> =
            clause.relations(level.query).into_iter().filter_map(|id| level.query.rel(id)).collect();
        rels.sort_by(|a, b| b.rows().total_cmp(&a.rows()));
        let (host, moved) = rels.iter().find_map(|&host| Some((host, self.moved_to(host.id(), clause.expr)?)))?;
        // Postgres computes the stable parts of a filter, unshielded, where it would not those of a join clause.
        let moved = level.query.fold_safely(moved)?;
        let given: Vec<Expr> = rels.iter().flat_map(|&rel| self.filters_moved(rel, host)).collect();
        let scan = level.extra_scan(host, given.iter().copied().chain([moved]).map(Clause::from).collect())?;
        let (share, estimate) = conditional(level, &scan, given.len());
        let notes = level.notes();
        notes.add("merge", || {
            let [written, merged] =
                [clause.expr.to_sql(level.query), scan.logic.to_sql(&scan.logic.formulas[given.len()], level.query)];
            (
                format!("The joins make {written} a test of {} alone, {merged}, which passes {share}.", host.name()),
                json!({ "selectivity": share.get() }),
            )
        });
        let is_accurate = notes.are_wanted()
            && (scan.is_plain_clause(given.len()) || estimate.hits >= crate::planner::scan::verdict::ENOUGH_HITS);
        Some(Residual { share, method: estimate.method, is_accurate, notes })
    }

    /// The factor that makes filters on both sides of an equality count once. `None` unless there are such.
    pub(super) fn overlap_of_key_filters(level: &Level, equality: Clause, notes: &Notes) -> Option<f64> {
        let ExprKind::Operator { left, right, .. } = equality.expr.kind() else { return None };
        let with_filters = |key: Expr| {
            let column = key.as_column()?;
            let rel = level.query.rel(column.relation)?;
            let filters = rel
                .filters()
                .into_iter()
                .map(|filter| filter.expr)
                .filter(|filter| filter.columns() == Some(vec![column]));
            Some((rel, key, filters.collect::<Vec<_>>())).filter(|side| !side.2.is_empty())
        };
        let mut sides = [with_filters(left)?, with_filters(right)?];
        sides.sort_by(|a, b| b.0.tuples().total_cmp(&a.0.tuples()));
        let [(host, key, own), (other, _, theirs)] = sides;
        let moved: Vec<Expr> =
            theirs.iter().map(|&filter| filter.with_columns(|_| Some(key))).collect::<Option<_>>()?;
        let both = level.extra_scan(host, own.iter().chain(&moved).copied().map(Clause::from).collect())?;
        let alone = level.extra_scan(other, theirs.into_iter().map(Clause::from).collect())?;
        let factor = conditional(level, &both, own.len()).0.get()
            / alone.estimate_without_dives(level, &alone.all()).selectivity.get();
        notes.say("merge", || format!("The filters on the key of {} and of {} count once.", host.name(), other.name()));
        factor.is_finite().then_some(factor)
    }

    /// Those of `rel`'s filters that can be written in `host`'s columns.
    fn filters_moved(&self, rel: Rel, host: Rel) -> Vec<Expr> {
        let filters = rel.filters().into_iter().filter(|filter| !filter.removes_no_share());
        filters.filter_map(|filter| self.moved_to(host.id(), filter.expr)).collect()
    }

    fn moved_to(&self, host: RelId, clause: Expr) -> Option<Expr> {
        let own = clause.column_expressions();
        let equal_in_host = |column: Column| {
            if column.relation == host {
                return own.iter().copied().find(|expr| expr.as_column() == Some(column));
            }
            let class = self
                .classes
                .iter()
                .find(|class| class.members.iter().any(|member| member.1.as_column() == Some(column)))?;
            class.members.iter().find(|member| member.0 == host).map(|member| member.1)
        };
        clause
            .columns()?
            .into_iter()
            .all(|column| equal_in_host(column).is_some())
            .then(|| clause.with_columns(equal_in_host))?
    }
}

/// The share of the rows that pass a scan's first `given` clauses which also pass the rest.
fn conditional(level: &Level, scan: &Scan, given: usize) -> (Selectivity, crate::planner::scan::Estimate) {
    let all = scan.all();
    let [both, before] =
        [&all[..], &all[..given.min(all.len())]].map(|clauses| scan.estimate_without_dives(level, clauses));
    (Selectivity::new(both.selectivity.get() / before.selectivity.get()), both)
}
