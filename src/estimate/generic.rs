//! Whether the plan of a query level serves all values that a cached statement may be run with. The core's `generic` decides.
//!
//! It goes by `pg_statistic`'s shares alone, which Postgres's own estimates show to every role.

use super::context::Context;
use super::likely::{LikelyValue, ValueSource};
use crate::pg::nodes::{Expr, ExprKind, Order};
use crate::pg::planning::{ChosenScan, Clause, Index, Query, Rel, Statistics};
use rowcast_core::generic::{self, Access, KeyIndex, Misfit, Spread};
use rowcast_core::logic::Comparison;

/// A filter for some of whose values the plan is much worse than another.
#[derive(Clone, Copy)]
pub struct Dependence {
    pub rel: Rel,
    pub clause: Clause,
    pub misfit: Misfit,
    /// The statement has parameters, and so can be planned for each execution's.
    pub has_parameters: bool,
}

/// A filter whose value can differ from one execution to the next.
struct Varying {
    /// In its likely form.
    clause: Clause,
    key: Expr,
    is_equality: bool,
}

/// `result` is the level's final relation.
pub fn dependence(context: &Context, result: Rel) -> Option<Dependence> {
    let (query, rels) = (context.query, context.query.base_rels());
    let filters = || rels.iter().flat_map(|rel| rel.filters());
    filters().find_map(|filter| Varying::of(context, query, filter))?;
    let misfit_of = |scan: &ChosenScan| {
        let filters = scan.rel.filters();
        if scan.rel.is_left_alone()
            || scan.rel.indexes().any(|index| index.is_looked_up(&[&filters[..], &scan.conditions].concat()))
        {
            return None;
        }
        // The scan for a `min` or `max` is in a query level of its own.
        let mut varying = filters.into_iter().filter_map(|filter| Varying::of(context, scan.rel.query, filter));
        varying.find_map(|it| Some((scan.rel, it.clause, generic::misfit(it.spread(scan.rel)?, it.access(scan))?)))
    };
    let (rel, clause, misfit) = result.chosen_scans().iter().find_map(misfit_of)?;
    let has_parameters = query.has_unbound_limit() || filters().any(|filter| has_client_parameters(query, filter.expr));
    Some(Dependence { rel, clause, misfit, has_parameters })
}

impl Varying {
    fn of(context: &Context, query: Query, clause: Clause) -> Option<Self> {
        if clause.expr.is_plain_comparison() {
            return None;
        }
        let has_parameters = has_client_parameters(query, clause.expr);
        let is_from_table = |(_, value): &(Expr, LikelyValue)| !matches!(value.source, ValueSource::Computed);
        if !has_parameters
            && !reads_setting(query, clause.expr)
            && !context.likely().values_in(query, clause.expr).iter().any(is_from_table)
        {
            return None;
        }
        let clause = context.likely().form_of(query, clause);
        let (ExprKind::Operator { operator, collation, left, right }
        | ExprKind::Quantified { operator, collation, left, array: right, any: true }) = clause.expr.kind()
        else {
            return None;
        };
        let (key, operand) = if left.is_row_independent() { (right.uncast(), left) } else { (left.uncast(), right) };
        let (comparison, ..) = Order::of(key.type_oid(), collation)?.comparison(operator)?;
        (operand.is_row_independent() && comparison != Comparison::NotEqual).then_some(Self {
            clause,
            key,
            is_equality: comparison == Comparison::Equal,
        })
    }

    fn spread(&self, rel: Rel) -> Option<Spread> {
        let planned = rel.query.stock_selectivity(rel, [self.clause]).get();
        if !self.is_equality {
            return Some(Spread::of_range(planned));
        }
        let statistics = Statistics::of(rel.query, self.key, Some(rel));
        Spread::of_equality(planned, &statistics.common_shares(), statistics.distinct(), statistics.null_share())
    }

    fn access(&self, scan: &ChosenScan) -> Access {
        let (rel, filters) = (scan.rel, scan.rel.filters());
        let tests = |filter: &Clause, key: Expr| match filter.expr.kind() {
            ExprKind::Operator { left, right, .. } => left.uncast().equals(key) || right.uncast().equals(key),
            ExprKind::Quantified { left: tested, .. } | ExprKind::NullTest { argument: tested, .. } => {
                tested.uncast().equals(key)
            }
            _ => false,
        };
        // An index leads to a key if filters narrow all its columns before that.
        let leads_to_key = |index: Index| {
            let mut narrowed =
                index.key_expressions().take_while(|&key| filters.iter().any(|filter| tests(filter, key)));
            index.covers_the_scan() && narrowed.any(|key| key.equals(self.key))
        };
        let key_index = match scan.conditions.contains(&self.clause) {
            true => KeyIndex::Used,
            false if rel.indexes().any(leads_to_key) => KeyIndex::Unused,
            false => KeyIndex::None,
        };
        let rows_in = |index: Index| {
            let first =
                index.key_expressions().next().filter(|first| index.covers_the_scan() && !first.equals(self.key))?;
            let unused = filters.iter().filter(|filter| tests(filter, first) && !scan.conditions.contains(filter));
            Some(rel.tuples() * rel.query.stock_selectivity(rel, unused.copied()).get())
        };
        Access {
            table_rows: rel.tuples(),
            rows_read: scan.setting.loops * scan.share_read * rel.tuples(),
            stops_after: scan.setting.stops_after,
            key_index,
            rows_of_other_index: rel.indexes().filter_map(rows_in).reduce(f64::min),
            has_ordered_index: rel.query.wanted_rows().is_some() && rel.indexes().any(Index::gives_wanted_order),
            is_joined: rel.query.has_several_base_rels() && scan.setting.loops <= 1.0,
            is_index_only: scan.is_index_only,
        }
    }
}

fn has_client_parameters(query: Query, expr: Expr) -> bool {
    with_subqueries(query, expr).into_iter().any(Expr::has_client_parameters)
}

fn reads_setting(query: Query, expr: Expr) -> bool {
    with_subqueries(query, expr).into_iter().any(Expr::reads_setting)
}

/// `expr`, and the outputs and filters of the subqueries that give it values.
fn with_subqueries(query: Query, expr: Expr) -> Vec<Expr> {
    let parameters = if query.may_have_init_plans() { expr.subquery_values() } else { Vec::new() };
    let mut exprs = vec![expr];
    for plan in parameters.into_iter().filter_map(|parameter| query.init_plan(parameter)) {
        let filters = plan.query.base_rels().into_iter().flat_map(Rel::filters).map(|filter| filter.expr);
        exprs.extend(filters.chain([plan.output]).flat_map(|expr| with_subqueries(plan.query, expr)));
    }
    exprs
}
