//! Puts cheap, selective filters first.
//!
//! The plan sorts filters by their cost, so they are ordered by handing their costs round. The sum stays the same, and
//! a clause that can fail never gets a lower one.

use super::reasoning::{Notes, listed};
use super::run::Level;
use crate::api::settings;
use crate::pg::planning::{Clause, JoinStep, Query, Rel};
use rowcast_core::Selectivity;
use rowcast_core::order::{Filter, cheaper_order, cost_per_row};
use serde_json::json;

/// The order of a longer list would take more time to find than it is likely to save.
const MOST_FILTERS: usize = 64;
/// A scan of fewer rows gains nothing.
const LEAST_ROWS: f64 = 1000.0;

pub fn order_scan_filters(level: &Level, rel: Rel) {
    let filters: Vec<Clause> = rel.filters().into_iter().filter(|clause| !clause.is_tested_once()).collect();
    if !is_worthwhile(&filters) || rel.tuples() < LEAST_ROWS || rel.is_foreign() {
        return;
    }
    // Postgres would run a join condition that moves into the scan among these, by its cost. A partition may be given
    // such conditions later.
    if rel.parent_members().is_some() && rel.has_join_clauses() {
        return;
    }
    if rel
        .parameterizations()
        .iter()
        .flat_map(|parameterization| parameterization.clauses())
        .any(|clause| !clause.expr.cannot_fail() || clause.expr.is_volatile())
    {
        return;
    }
    let Some(scan) = level.scan(rel) else { return };
    let selectivity = |clause: Clause| match scan.clauses.iter().position(|known| *known == clause) {
        Some(position) => scan.rough_share(level, position),
        None => Selectivity::ALL,
    };
    let notes = level.notes();
    if let Some(costs) = new_costs(rel.query, &filters, selectivity, &notes) {
        filters.iter().zip(costs).for_each(|(clause, cost)| clause.set_cost(cost));
        level.sizes.add_notes(rel.id(), &notes);
    }
}

/// A join's paths share their clauses with other joins, so they get copies.
pub fn order_join_filters(step: JoinStep, notes: &Notes) {
    let query = step.join.query;
    if step.clause_count() < 2 || !settings::ENABLE_REORDER.get() || step.left.rows() * step.right.rows() < LEAST_ROWS {
        return;
    }
    let (conditions, afterwards) = step.clauses();
    let filters = [conditions, afterwards].concat();
    // Equalities are mostly the join's keys, and no filters.
    if !is_worthwhile(&filters)
        || filters.iter().all(|clause| clause.class().is_some())
        || filters.len() < step.clause_count()
    {
        return;
    }
    let Some(costs) = new_costs(query, &filters, |clause| clause.join_selectivity(query), notes) else { return };
    let copy = |(clause, cost): (&Clause, f64)| {
        let copy = clause.duplicate();
        copy.set_cost(cost);
        copy
    };
    let copies: Vec<Clause> = filters.iter().zip(costs).map(copy).collect();
    step.join.replace_join_filters(|tested| {
        tested.iter().map(|clause| Some(copies[filters.iter().position(|known| known == clause)?])).collect()
    });
}

fn is_worthwhile(filters: &[Clause]) -> bool {
    settings::ENABLE_REORDER.get() && (2..=MOST_FILTERS).contains(&filters.len())
}

/// A cost for each of `clauses` that makes the plan run them in a better order, if there is one.
fn new_costs(
    query: Query,
    clauses: &[Clause],
    selectivity: impl Fn(Clause) -> Selectivity,
    notes: &Notes,
) -> Option<Vec<f64>> {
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
    notes.add("order", || {
        let describe = |&position: &usize| format!("{} (passes {})", clauses[stock[position]].expr.to_sql(query), filters[position].selectivity);
        let saving = Selectivity::new(1.0 - cost_per_row(order.iter().map(|&position| &filters[position])) / cost_per_row(filters.iter()));
        let text = format!("The filters run by cost for each row removed, which saves {saving} of their work: {}.", listed(order.iter().map(describe)));
        (text, json!({ "saving": saving.get(), "filters": order.iter().map(|&position| clauses[stock[position]].expr.to_sql(query)).collect::<Vec<_>>() }))
    });
    Some(new_costs)
}

/// Postgres gives all operators one cost, yet comparing text or numeric takes several times what integers do, and a
/// later column takes longer to find in a row.
fn running_cost(clause: Clause, stock_cost: f64) -> f64 {
    const SLOW_TYPE_FACTOR: f64 = 3.0;
    const OPERATORS_PER_COLUMN: f64 = 0.15;
    let columns = clause.expr.columns().unwrap_or_default();
    let factor = if columns.iter().any(|column| column.is_slow_to_compare()) { SLOW_TYPE_FACTOR } else { 1.0 };
    let last_column = columns.iter().map(|column| column.number).max().unwrap_or(1);
    factor * stock_cost / Clause::operator_cost() + OPERATORS_PER_COLUMN * f64::from(last_column)
}
