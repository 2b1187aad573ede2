//! Whether the plan of a query level serves all values that a cached statement may be run with. The core's `generic` decides.
//!
//! It goes by `pg_statistic`'s selectivities alone, which Postgres's own estimates show to every role.

use crate::estimate::context::Context;
use crate::estimate::likely::{InitPlanValue, ValueSource};
use crate::evidence::index::{Condition, IndexAccess};
use crate::pg::nodes::{Column, Expr, ExprKind, Order};
use crate::pg::planning::{ChosenScan, Clause, Index, Query, Rel, Statistics};
use crate::pg::server::guard;
use rowcast_core::generic::{self, Access, KeyIndex, Misfit, Spread};
use rowcast_core::logic::Comparison;
use rustc_hash::FxHashSet;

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
    /// The clause in its likely form.
    clause: Clause,
    key: Expr,
    test: VaryingTest,
}

#[derive(Clone, Copy, PartialEq)]
enum VaryingTest {
    Equality,
    Range,
    /// An index of another kind than a B-tree serves it, as a GIN does `tags @> $1`.
    Search,
}

/// `result` is the level's final relation.
pub fn dependence(context: &Context, result: Rel) -> Option<Dependence> {
    let (query, rels) = (context.query, context.query.base_rels());
    let filters = || rels.iter().flat_map(|rel| rel.filters());
    filters().find_map(|filter| Varying::of(context, query, filter))?;
    let misfit_of = |scan: &ChosenScan| {
        let filters = scan.rel.filters();
        if scan.rel.is_left_alone()
            || IndexAccess::unique_lookup(scan.rel, &[&filters[..], &scan.access.conditions].concat()).is_some()
        {
            return None;
        }
        // The scan for a `min` or `max` is in a query level of its own.
        let mut varying = filters.into_iter().filter_map(|filter| Varying::of(context, scan.rel.query, filter));
        let by_value =
            varying.find_map(|it| Some((scan.rel, it.clause, generic::misfit(it.spread(scan.rel)?, it.access(scan))?)));
        by_value.or_else(|| Some((scan.rel, lost_partial_index(scan)?, Misfit::PartialIndex)))
    };
    let (rel, clause, misfit) = result.chosen_scans().iter().find_map(misfit_of)?;
    let has_parameters = query.has_unbound_limit() || filters().any(|filter| has_client_parameters(query, filter.expr));
    Some(Dependence { rel, clause, misfit, has_parameters })
}

/// The filter whose parameter keeps the planner from proving the predicate of a partial index that the scan would gain from.
fn lost_partial_index(scan: &ChosenScan) -> Option<Clause> {
    let (rel, filters) = (scan.rel, scan.rel.filters());
    let is_correlated = filters.iter().any(|filter| filter.expr.has_runtime_parameters());
    let rows_read =
        scan.setting.loops * scan.access.fraction_read * scan.setting.stops_after.unwrap_or(1.0) * rel.tuples();
    let reads =
        |filter: &Clause, column: &Column| filter.expr.columns().is_some_and(|columns| columns.contains(column));
    let needs_value = |index: Index| {
        let tested = index.predicate().into_iter().map(Expr::columns).collect::<Option<Vec<_>>>()?.concat();
        if !tested.iter().all(|column| filters.iter().any(|filter| reads(filter, column))) {
            return None;
        }
        let has_parameter =
            |filter: &&Clause| filter.expr.has_client_parameters() && tested.iter().any(|it| reads(filter, it));
        filters.iter().find(has_parameter).copied()
    };
    let is_missed = |index: &Index| {
        !index.covers_the_scan()
            && generic::misses_partial_index(index.entries(), rel.tuples(), rows_read, is_correlated)
    };
    rel.indexes().filter(is_missed).find_map(needs_value)
}

impl Varying {
    fn of(context: &Context, query: Query, clause: Clause) -> Option<Self> {
        if clause.expr.is_plain_comparison() {
            return None;
        }
        let has_parameters = has_client_parameters(query, clause.expr);
        let is_from_table = |(_, value): &(Expr, InitPlanValue)| !matches!(value.source, ValueSource::Computed);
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
        let comparison = Order::of(key.type_oid(), collation).and_then(|order| order.comparison(operator));
        let is_searched = || query.rel(key.only_relation()?)?.indexes().find(|index| index.searches(key, operator));
        let test = match comparison {
            _ if !operand.is_row_independent() => return None,
            Some((Comparison::NotEqual, ..)) => return None,
            Some((Comparison::Equal, ..)) => VaryingTest::Equality,
            Some(_) => VaryingTest::Range,
            None => is_searched().map(|_| VaryingTest::Search)?,
        };
        Some(Self { clause, key, test })
    }

    fn spread(&self, rel: Rel) -> Option<Spread> {
        let planned = rel.query.stock_selectivity(rel, [self.clause]).get();
        let statistics = || Statistics::of(rel.query, self.key, Some(rel));
        match self.test {
            VaryingTest::Range => Some(Spread::of_range(planned)),
            VaryingTest::Search => Some(Spread::of_search(planned, statistics().top_element_frequency())),
            VaryingTest::Equality => {
                let statistics = statistics();
                Spread::of_equality(
                    planned,
                    &statistics.mcv_frequencies(),
                    statistics.distinct(),
                    statistics.null_fraction(),
                )
            }
        }
    }

    fn access(&self, scan: &ChosenScan) -> Access {
        let (rel, filters) = (scan.rel, scan.rel.filters());
        let tests = |filter: &Clause, key: Expr| Condition::of(*filter).tested.equals(key);
        // An index leads to a key if filters narrow all its columns before that.
        let leads_to_key = |index: Index| {
            let mut narrowed =
                index.key_expressions().take_while(|&key| filters.iter().any(|filter| tests(filter, key)));
            index.covers_the_scan() && narrowed.any(|key| key.equals(self.key))
        };
        let key_index = match scan.access.conditions.contains(&self.clause) {
            true => KeyIndex::Used,
            false if self.test == VaryingTest::Search || rel.indexes().any(leads_to_key) => KeyIndex::Unused,
            false => KeyIndex::None,
        };
        let rows_in = |index: Index| {
            let first =
                index.key_expressions().next().filter(|first| index.covers_the_scan() && !first.equals(self.key))?;
            let unused =
                filters.iter().filter(|filter| tests(filter, first) && !scan.access.conditions.contains(filter));
            Some(rel.tuples() * rel.query.stock_selectivity(rel, unused.copied()).get())
        };
        // Feedback may have raised the scan for some common value, which must not be taken for the average one.
        let planned =
            if key_index == KeyIndex::Used { rel.query.stock_selectivity(rel, [self.clause]).get() } else { 1.0 };
        Access {
            table_rows: rel.tuples(),
            rows_read: scan.setting.loops * scan.access.fraction_read.min(planned) * rel.tuples(),
            stops_after: scan.setting.stops_after,
            key_index,
            rows_of_other_index: rel.indexes().filter_map(rows_in).reduce(f64::min),
            has_ordered_index: rel.query.wanted_rows().is_some() && rel.indexes().any(Index::gives_wanted_order),
            is_joined: rel.query.has_several_base_rels() && scan.setting.loops <= 1.0,
            is_looked_up: scan.setting.loops > 1.0,
            is_index_only: scan.access.is_index_only,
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
    if !query.may_have_init_plans() {
        return vec![expr];
    }
    // A join passes one value on to a filter of each of its tables, so each subquery is looked into only once.
    let (mut found, mut seen, mut next) = (vec![(query, expr)], FxHashSet::default(), 0);
    while let Some(&(query, expr)) = found.get(next) {
        guard::check_for_interrupts();
        let plans = expr.subquery_values().into_iter().filter_map(|parameter| query.init_plan(parameter));
        for plan in plans.filter(|plan| seen.insert(plan.query)) {
            let filters = plan.query.base_rels().into_iter().flat_map(Rel::filters).map(|filter| filter.expr);
            found.extend(filters.chain([plan.output]).map(|expr| (plan.query, expr)));
        }
        next += 1;
    }
    found.into_iter().map(|(_, expr)| expr).collect()
}
