//! A variable's distribution over its cells, from `pg_statistic`.

use crate::evidence::predicate::{Constant, Variable};
use crate::pg::nodes::{Expr, ExprKind, Order, Value};
use crate::pg::planning::{Rel, Statistics};
use crate::pg::server::guard;
use rowcast_core::logic::{Cell, ColumnStatistics, Distribution};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};

/// Postgres's guess for a NULL test.
const DEFAULT_NULL_FRACTION: f64 = 0.005;
/// Postgres gives no more to a word or an element that its statistics do not list. A larger selectivity was counted by ANALYZE.
const MAX_UNLISTED_ELEMENT_FRACTION: f64 = 0.005;

pub struct Described {
    pub distribution: Distribution,
    pub basis: Basis,
}

/// What a distribution rests on, from the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Basis {
    Guess,
    /// Just the number of distinct values, or their least and greatest.
    Uniformity,
    /// The most common words or elements.
    Elements,
    /// The MCVs and a histogram.
    Statistics,
    /// A list of every value with its frequency.
    Frequencies,
}

impl Basis {
    /// The estimate for a selectivity that was worked out from such a distribution.
    pub fn estimate(self, selectivity: Selectivity) -> Estimate {
        match self {
            Self::Guess => Estimate::guess(selectivity),
            Self::Uniformity => Estimate::new(selectivity, Uncertainty::UNIFORMITY, Method::Uniform),
            Self::Elements => Estimate::new(selectivity, Uncertainty::ELEMENTS, Method::Statistics),
            Self::Statistics => Estimate::new(selectivity, Uncertainty::COLUMN, Method::Statistics),
            Self::Frequencies => Estimate::new(selectivity, Uncertainty::FREQUENCIES, Method::Statistics),
        }
    }
}

pub fn describe(variable: &Variable, rel: Rel) -> Described {
    if variable.is_opaque {
        let clause =
            rel.filters().into_iter().find(|clause| clause.expr == variable.expr).unwrap_or(variable.expr.into());
        let selectivity = rel.query.stock_selectivity(rel, [clause]);
        let basis = match sought_elements(variable.expr, rel) {
            Some(sought) if selectivity.get() > MAX_UNLISTED_ELEMENT_FRACTION && is_one_element(sought, rel) => {
                Basis::Frequencies
            }
            Some(_) => Basis::Elements,
            None => Basis::Guess,
        };
        return Described { distribution: Distribution::truth(selectivity), basis };
    }
    let statistics = Statistics::of(rel.query, variable.expr, Some(rel));
    let mut column = ColumnStatistics {
        null_fraction: if statistics.exist() { statistics.null_fraction() } else { DEFAULT_NULL_FRACTION },
        distinct: statistics.distinct(),
        constants: variable.constants.len(),
        adjacent: adjacent_ranks(&variable.constants),
        ..ColumnStatistics::default()
    };
    let may_see_values = || variable.comparators().all(|comparator| statistics.admit(comparator));
    let basis = match statistics.exist() {
        true if variable.constants.is_empty() => Basis::Statistics,
        true if may_see_values() => place_constants(variable, &statistics, &mut column),
        _ if statistics.knows_distinct() => Basis::Uniformity,
        _ => Basis::Guess,
    };
    let basis = if basis == Basis::Statistics && column.is_complete() { Basis::Frequencies } else { basis };
    Described { distribution: Distribution::from_statistics(&column), basis }
}

/// What the clause looks for, if Postgres estimates it from the statistics of a document's words or an array's elements.
fn sought_elements(clause: Expr, rel: Rel) -> Option<Expr> {
    let is_counted = |&(tested, sought): &(Expr, Expr)| {
        sought.is_row_independent()
            && !sought.has_parameters()
            && Statistics::of(rel.query, tested, Some(rel)).lists_elements()
    };
    let [left, right] = clause.element_test_operands()?;
    [(left, right), (right, left)].into_iter().find(is_counted).map(|(_, sought)| sought)
}

fn is_one_element(sought: Expr, rel: Rel) -> bool {
    let constant = rel.query.fold_safely(sought).map(Expr::kind);
    matches!(constant, Some(ExprKind::Constant(Some(value))) if value.without_domain().is_one_element())
}

/// Finds where the variable's constants lie among the MCVs and in the histogram.
fn place_constants(variable: &Variable, statistics: &Statistics, column: &mut ColumnStatistics) -> Basis {
    let Some(comparator) = variable.own_comparator() else { return Basis::Uniformity };
    let common = statistics.common_values();
    let cell_of = |value: Value| {
        let found = variable
            .constants
            .binary_search_by(|&constant| variable.comparator(constant).compare(value, constant.value).reverse());
        found.map_or_else(|rank| Cell::Below(rank as u32), |rank| Cell::At(rank as u32))
    };
    column.common = common
        .values
        .iter()
        .zip(&common.frequencies)
        .map(|(&value, &selectivity)| (cell_of(value), selectivity))
        .collect();
    let are_all_listed =
        || (0..).take(column.constants).all(|rank| column.common.iter().any(|value| value.0 == Cell::At(rank)));
    if column.is_complete() || variable.is_order_free && (common.values.is_empty() || are_all_listed()) {
        return Basis::Statistics;
    }

    let histogram = statistics.histogram();
    let has_histogram = histogram.values.len() >= 2;
    let mut bounds = if has_histogram { histogram.values } else { common.values };
    if !has_histogram || Order::of(variable.expr.type_oid(), histogram.collation) != variable.order {
        bounds.sort_by(|&a, &b| comparator.compare(a, b));
    }
    if bounds.len() >= 2 {
        // Without a histogram, the other values are taken to spread evenly between the least and the greatest known.
        if !has_histogram {
            bounds.drain(1..bounds.len() - 1);
        }
        let on_bound = |&bound: &Value| if let Cell::At(rank) = cell_of(bound) { Some(rank) } else { None };
        column.buckets = bounds.len() - 1;
        column.on_bounds = bounds[1..column.buckets].iter().filter_map(on_bound).collect();
        // As in Postgres, the ends keep a hundredth of a bucket.
        column.open_end_fraction = 0.01 / column.buckets as f64;
        column.positions =
            Some(variable.constants.iter().map(|&constant| position(variable, constant, &bounds)).collect());
    }
    if has_histogram || variable.is_order_free { Basis::Statistics } else { Basis::Uniformity }
}

/// The fraction of a histogram that is at most `constant`.
fn position(variable: &Variable, constant: Constant, bounds: &[Value]) -> f64 {
    guard::check_for_interrupts();
    let comparator = variable.comparator(constant);
    match bounds.partition_point(|&bound| comparator.compare(bound, constant.value).is_le()) {
        0 => 0.0,
        passed if passed == bounds.len() => 1.0,
        passed => {
            ((passed - 1) as f64 + constant.value.position_between(bounds[passed - 1], bounds[passed]))
                / (bounds.len() - 1) as f64
        }
    }
}

fn adjacent_ranks(constants: &[Constant]) -> Vec<u32> {
    let follows = |pair: &[Constant]| {
        pair[0].value.as_discrete().zip(pair[1].value.as_discrete()).is_some_and(|(a, b)| a.abs_diff(b) == 1)
    };
    (1..).zip(constants.windows(2)).filter(|(_, pair)| follows(pair)).map(|(rank, _)| rank).collect()
}
