//! The least and the most rows of a table's scan, from evidence that costs microseconds. The level's stakes rest on them.

use super::{Scan, Scans, dive, marginal};
use crate::evidence::index::IndexAccess;
use crate::evidence::predicate::Conjunct;
use crate::pg::nodes::ExprKind;
use crate::pg::planning::{Clause, Index, Rel};
use rowcast_core::Interval;
use rowcast_core::scan::Effort;
use std::rc::Rc;

/// An index that cannot be counted is taken to hold up to this many times the rows that Postgres expects.
const UNCOUNTED_FACTOR: f64 = 4.0;

#[derive(Clone, Copy)]
pub struct RoughSize {
    pub table_rows: f64,
    /// The entries of its narrowest index range, if it has one.
    pub entries: Option<f64>,
    pub min_rows: f64,
    pub max_rows: f64,
    /// The rows on pages that may have changed since the sample was taken.
    pub new_rows: f64,
    /// The entries of the shortest scan that gives the order in which the level wants its rows, if there is one.
    pub ordered_entries: Option<f64>,
}

impl RoughSize {
    pub fn unknown(rows: f64) -> Self {
        Self { table_rows: rows, entries: None, min_rows: 0.0, max_rows: rows, new_rows: rows, ordered_entries: None }
    }
}

pub fn size(scans: &Scans, rel: Rel) -> RoughSize {
    let (filters, whole) = (rel.filters(), RoughSize::unknown(rel.tuples()));
    if IndexAccess::unique_lookup(rel, &filters).is_some() {
        return RoughSize { entries: Some(1.0), min_rows: 1.0, max_rows: 1.0, new_rows: 0.0, ..whole };
    }
    let is_alone_and_whole = filters.is_empty() && !rel.query.has_several_base_rels();
    let Some(scan) = (!rel.is_left_alone() && !is_alone_and_whole).then(|| scans.scan(rel)).flatten() else {
        return whole;
    };
    let (table_rows, conjuncts) = (scan.table_rows, scan.predicate.all_conjuncts());
    let changed =
        scan.sample.as_ref().ok().filter(|_| !scan.is_untouched()).and_then(|sample| sample.suspect_fraction());
    let new_rows = table_rows * if scan.is_untouched() { 0.0 } else { changed.unwrap_or(1.0) };

    let ranges = dive::rough_counts(&scan, &conjuncts, |served| sampled_rows(&scan, served));
    let uncounted = filters.iter().filter_map(|&filter| uncounted_entries(rel, filter));
    let entries = ranges.iter().map(|range| range.entries).chain(uncounted).reduce(f64::min);
    let (coded, others): (Vec<_>, Vec<_>) = conjuncts.iter().cloned().partition(|it| is_coded(&scan, it));
    let sampled = sampled_rows(&scan, &coded).unwrap_or(Interval { low: 0.0, high: table_rows });
    let min_rows = match ranges.iter().find(|range| range.serves_all) {
        Some(range) => range.entries,
        None if others.is_empty() => sampled.low,
        None => sampled.low * believed_fraction(&scan, &others),
    };
    let max_rows = (sampled.high + new_rows).min(entries.unwrap_or(table_rows));

    let ordered = rel.indexes().filter(|index| rel.query.wanted_rows().is_some() && index.gives_wanted_order());
    let of_index = |index| ranges.iter().find(|range| range.index == index).map_or(table_rows, |range| range.entries);
    let ordered_entries =
        if rel.query.wants_order() { ordered.map(of_index).reduce(f64::min) } else { entries.or(Some(table_rows)) };
    RoughSize { table_rows, entries, min_rows: min_rows.min(max_rows), max_rows, new_rows, ordered_entries }
}

fn is_coded(scan: &Scan, conjunct: &Conjunct) -> bool {
    scan.sample.as_ref().is_ok_and(|sample| sample.matches(conjunct).is_some())
}

/// `None` unless the stored sample can tell without running anything.
fn sampled_rows(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> Option<Interval<f64>> {
    let sample = scan.sample.as_ref().ok().filter(|_| conjuncts.iter().all(|it| is_coded(scan, it)))?;
    if conjuncts.is_empty() {
        return Some(Interval { low: scan.table_rows, high: scan.table_rows });
    }
    let tally = sample.tally(conjuncts, Effort::Glance)?;
    Some(tally.rough_rows(scan.table_rows))
}

/// The least fraction that is likely to pass filters which only the statistics speak for.
fn believed_fraction(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> f64 {
    let belief = |conjunct: &Rc<Conjunct>| marginal::belief(scan, conjunct);
    conjuncts.iter().map(belief).map(|it| if it.is_guess() { 0.0 } else { it.interval().low.get() }).product()
}

/// The entries for a filter that an index serves, but that cannot be counted there: a search in a GIN or a GiST, or an equality
/// with an outer query's value.
fn uncounted_entries(rel: Rel, filter: Clause) -> Option<f64> {
    let ExprKind::Operator { operator, left, right, .. } = filter.expr.kind() else { return None };
    let key = if left.is_row_independent() { right } else { left }.uncast();
    let is_looked_up = |index: Index| {
        filter.expr.has_runtime_parameters() && index.key_expressions().next().is_some_and(|first| first.equals(key))
    };
    let is_served = rel.indexes().any(|index| index.searches(key, operator) || is_looked_up(index));
    is_served.then(|| (UNCOUNTED_FACTOR * rel.query.stock_selectivity(rel, [filter]).get()).min(1.0) * rel.tuples())
}
