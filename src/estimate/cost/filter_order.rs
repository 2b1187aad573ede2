//! Puts cheap, selective filters first.
//!
//! The plan sorts filters by their cost, so they are ordered by handing their costs round. The sum stays the same, and
//! a clause that can fail never gets a lower one.
//!
//! ```text
//! flag AND rare = 1, passing 99% and 1% at one operator each      1.99 calls a row as written, and 1.01 the other way
//! ```

use crate::estimate::join::across;
use crate::estimate::level::Level;
use crate::estimate::scan::marginal;
use crate::pg::nodes::Expr;
use crate::pg::planning::{Clause, JoinStep, Query, Rel};

use rowcast_core::Selectivity;
use rowcast_core::order::{Filter, cheaper_order, cost_per_row};

/// The order of a longer list would take more time to find than it is likely to save.
const MAX_FILTERS: usize = 64;
/// A scan of fewer rows gains nothing.
const MIN_ROWS: f64 = 1000.0;

pub struct FilterOrder {
    /// In their new order, each with the fraction of rows that passes it.
    pub filters: Vec<(Expr, Selectivity)>,
    /// The fraction of their work that the order saves.
    pub saving: Selectivity,
    /// Each clause with the cost that makes the planner sort it into its place.
    pub costs: Vec<(Clause, f64)>,
}

pub fn of_scan(level: &Level, rel: Rel) -> Option<FilterOrder> {
    let filters: Vec<Clause> = rel.filters().into_iter().filter(|clause| !clause.is_tested_once()).collect();
    if !is_worthwhile(level, &filters) || rel.tuples() < MIN_ROWS || rel.is_foreign() {
        return None;
    }
    // Postgres would run a join condition that moves into the scan among these, by its cost. A partition may be given
    // such conditions later.
    if rel.parent_members().is_some() && rel.has_join_clauses() {
        return None;
    }
    if rel
        .parameterizations()
        .iter()
        .flat_map(|parameterization| parameterization.clauses())
        .any(|clause| !clause.expr.cannot_fail() || clause.expr.is_volatile())
    {
        return None;
    }
    let scan = level.scans.scan(rel)?;
    let selectivity = |clause: Clause| match scan.predicate.clauses.iter().position(|known| *known == clause) {
        Some(position) => marginal::rough_selectivity(&scan, position),
        None => Selectivity::ALL,
    };
    better_order(rel.query, &filters, selectivity)
}

pub fn of_join(level: &Level, step: JoinStep) -> Option<FilterOrder> {
    let query = step.join.query;
    if step.clause_count() < 2 || step.left.rows() * step.right.rows() < MIN_ROWS {
        return None;
    }
    let filters = step.clauses().all();
    // Equalities are mostly the join's keys, and no filters.
    if !is_worthwhile(level, &filters)
        || filters.iter().all(|clause| clause.class().is_some())
        || filters.len() < step.clause_count()
    {
        return None;
    }
    let joins = level.joins()?;
    better_order(query, &filters, |clause| across::selectivity_alone(joins, clause))
}

fn is_worthwhile(level: &Level, filters: &[Clause]) -> bool {
    level.scans.context.settings().orders_filters && (2..=MAX_FILTERS).contains(&filters.len())
}

/// `None` if the order in which Postgres would run `clauses` is about as good as any.
fn better_order(query: Query, clauses: &[Clause], selectivity: impl Fn(Clause) -> Selectivity) -> Option<FilterOrder> {
    let costs: Vec<f64> = clauses.iter().map(|clause| clause.cost(query)).collect();
    let level_of = |at: usize| clauses[at].security_level(costs[at]);
    let mut stock: Vec<usize> = (0..clauses.len()).collect();
    stock.sort_by(|&a, &b| level_of(a).cmp(&level_of(b)).then(costs[a].total_cmp(&costs[b])));

    let mut filters: Vec<Filter> = stock
        .iter()
        .map(|&at| Filter {
            cost: running_cost(clauses[at], costs[at]),
            selectivity: selectivity(clauses[at]),
            can_fail: false,
            is_barrier: false,
        })
        .collect();
    // Whether a clause can fail takes catalog look-ups, so that is asked only if there is something to gain.
    cheaper_order(&filters)?;
    for (filter, &at) in filters.iter_mut().zip(&stock) {
        filter.is_barrier = clauses[at].expr.is_volatile();
        filter.can_fail = !clauses[at].expr.cannot_fail();
    }
    let mut order = Vec::new();
    for same_level in stock.chunk_by(|&a, &b| level_of(a) == level_of(b)) {
        let start = order.len();
        let within =
            cheaper_order(&filters[start..start + same_level.len()]).unwrap_or_else(|| (0..same_level.len()).collect());
        order.extend(within.into_iter().map(|position| start + position));
    }

    let mut new_costs = costs.clone();
    for (place, &position) in order.iter().enumerate() {
        // A step too small to matter for any cost breaks the ties.
        new_costs[stock[position]] = costs[stock[place]] * (1.0 + 1e-12 * place as f64) + 1e-15 * place as f64;
    }
    let keeps_levels = (0..clauses.len()).all(|at| clauses[at].security_level(new_costs[at]) == level_of(at));
    if order.is_sorted() || !keeps_levels {
        return None;
    }
    let remaining = cost_per_row(order.iter().map(|&position| &filters[position])) / cost_per_row(filters.iter());
    Some(FilterOrder {
        filters: order.iter().map(|&position| (clauses[stock[position]].expr, filters[position].selectivity)).collect(),
        saving: Selectivity::new(1.0 - remaining),
        costs: clauses.iter().copied().zip(new_costs).collect(),
    })
}

/// Postgres gives all operators one cost, yet comparing text or numeric takes several times what integers do, and a
/// later column takes longer to find in a row. Both figures are rough measurements.
fn running_cost(clause: Clause, stock_cost: f64) -> f64 {
    const SLOW_TYPE_FACTOR: f64 = 3.0;
    const OPERATORS_PER_COLUMN: f64 = 0.15;
    let columns = clause.expr.columns().unwrap_or_default();
    let factor = if columns.iter().any(|column| column.is_slow_to_compare()) { SLOW_TYPE_FACTOR } else { 1.0 };
    let last_column = columns.iter().map(|column| column.number).max().unwrap_or(1);
    factor * stock_cost / Clause::operator_cost() + OPERATORS_PER_COLUMN * f64::from(last_column)
}
