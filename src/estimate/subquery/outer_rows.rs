//! What a correlated or `LATERAL` subquery finds for the outer rows that really occur.
//!
//! Postgres takes each call to get an average value of the inner column. But the outer rows may have other values than that.
//!
//! ```text
//! a customer has 10 purchases on average, and the outer query keeps the gold ones, with 400     40 times the rows for each call
//! ```

use super::reader::Reader;
use crate::estimate::equality::equated_with_parameter;
use crate::estimate::level::{Level, Levels};
use crate::estimate::subquery::init_plan;
use crate::pg::access::catalog;
use crate::pg::nodes::{Column, Expr, KeyHasher, Layout};
use crate::pg::planning::{OuterColumn, Rel, Statistics};
use rowcast_core::distinct::contained_fraction;
use rowcast_core::{Estimate, Method, Observation, RowEstimate, Uncertainty, limit, weigh};
use rustc_hash::FxHashMap;
use std::cell::LazyCell;

const MAX_OUTER_VALUES: usize = 512;
/// A smaller difference changes no plan.
const MIN_FACTOR: f64 = 1.5;

/// Call for a subquery, before its `rels` are estimated.
#[inline(never)]
pub fn weigh_values(levels: &Levels, level: &Level, rels: &[Rel]) {
    let stops_early = level.query.wanted_rows().is_some();
    // The size of a short level counts only where many outer rows multiply it.
    let rows_of = |rel: Rel| rel.tuples() * rel.query.stock_selectivity(rel, rel.filters()).get();
    let matters = |outer: &OuterColumn| {
        level.bound().is_none_or(|bound| outer.rel.is_some_and(|rel| bound.work.joined(rows_of(rel)).is_none()))
    };
    for &rel in rels.iter().filter(|rel| rel.table().is_some() && !rel.is_parent() && !rel.is_left_alone()) {
        for filter in rel.filters() {
            let Some((key, parameter)) = equated_with_parameter(filter.expr) else { continue };
            let is_long = stops_early && rel.tuples() >= limit::MIN_ENTRIES;
            let counts = |outer: &OuterColumn| {
                if stops_early { is_long && (outer.is_read_whole || matters(outer)) } else { matters(outer) }
            };
            let Some(outer) = level.query.outer_column(parameter).filter(counts) else { continue };
            // The outer level keeps the scan that is made of it here, so it must know its subqueries' values by then.
            outer.rel.inspect(|&from| _ = init_plan::find_values(levels, &levels.of(from.query), &[from]));
            let sampled = LazyCell::new(|| {
                let from = outer.rel.filter(|from| !from.is_unfiltered())?;
                sampled_matches(levels, level, (rel, key.as_column()?), (from, outer.column))
            });
            // A scan that stops early takes longest for the values without a row, which an average hides.
            if stops_early {
                missing_fraction(rel, key, outer, || *sampled)
                    .inspect(|&missing| level.scans.context.likely().missing_values.set(filter.expr, missing));
            }
            // For the same reason, a few values with many rows must not make such a scan look shorter.
            let is_notable = |factor: f64| factor <= 1.0 / MIN_FACTOR || factor >= MIN_FACTOR && !stops_early;
            if let Some(factor) = factor_of(rel, key, outer, || *sampled).filter(|it| is_notable(it.value)) {
                level.scans.context.likely().outer_factors.set(filter.expr, factor);
            }
        }
    }
}

/// The fraction of the outer rows whose value no row of `rel` has in `key`. `None` if it is not known which values those have.
fn missing_fraction(
    rel: Rel,
    key: Expr,
    outer: OuterColumn,
    sampled: impl Fn() -> Option<SampledMatches>,
) -> Option<f64> {
    let statistics = key.as_column().map(|_| Statistics::of(rel.query, key, Some(rel))).filter(Statistics::exist)?;
    let present =
        contained_fraction(catalog::distinct_values(outer.table, outer.column.number)?, statistics.distinct());
    if present >= 1.0 {
        return Some(0.0);
    }
    // The outer query's filters and joins may keep just the values that have rows.
    let present = match outer.rel {
        None if !outer.is_read_whole => return None,
        Some(from) if !from.is_unfiltered() => present.max(sampled()?.matched_fraction),
        _ => present,
    };
    Some(1.0 - present)
}

/// How many times more rows of `rel` have an outer row's value in `key` than have an average one.
fn factor_of(
    rel: Rel,
    key: Expr,
    outer: OuterColumn,
    sampled: impl Fn() -> Option<SampledMatches>,
) -> Option<RowEstimate> {
    let (column, statistics) = (key.as_column()?, Statistics::of(rel.query, key, Some(rel)));
    if !statistics.exist() || statistics.is_unique() {
        return None;
    }
    let (distinct, present) = (statistics.distinct(), 1.0 - statistics.null_fraction());
    // The chance that two rows have the same value, over that for evenly spread values.
    let common = statistics.mcv_frequencies();
    let of_rest = (present - common.iter().sum::<f64>()).max(0.0).powi(2) / (distinct - common.len() as f64).max(1.0);
    let skew = (common.iter().map(|fraction| fraction * fraction).sum::<f64>() + of_rest) * distinct / present;

    let by_statistics = if rel.table() == Some(outer.table) && column.number == outer.column.number {
        Some(skew)
    } else {
        let is_unfiltered =
            outer.rel.map_or(outer.is_read_whole, |rel| rel.is_unfiltered() && rel.query.base_rels().len() <= 2);
        catalog::distinct_values(outer.table, outer.column.number)
            .filter(|_| is_unfiltered)
            .map(|keys| (distinct / keys).min(1.0))
    };
    let by_statistics = by_statistics.map(|factor| Estimate::new(factor, Uncertainty::UNIFORMITY, Method::Statistics));
    let Some(SampledMatches { fraction, values, has_all_values, hits, .. }) =
        sampled().filter(|sampled| sampled.hits > 0.0)
    else {
        return by_statistics;
    };
    // A few outer values tell little of a mean that rare ones make up.
    let (prior, average) =
        (by_statistics.unwrap_or(Estimate::new(1.0, Uncertainty::UNIFORMITY, Method::Statistics)), present / distinct);
    let worth_of_values = values / (skew.max(1.0) * average / fraction).clamp(1.0, values);
    let observation = Observation::with_effective_hits(
        fraction / average,
        if has_all_values { hits } else { hits.min(worth_of_values) },
    );
    Some(weigh(prior, observation, Method::Sample))
}

/// What some values of the outer table find in the inner one's sample.
#[derive(Clone, Copy)]
struct SampledMatches {
    /// The mean fraction of the inner table that one value finds.
    fraction: f64,
    values: f64,
    /// The outer rows have no others.
    has_all_values: bool,
    hits: f64,
    /// The fraction of the values that have a hit.
    matched_fraction: f64,
}

fn sampled_matches(
    levels: &Levels,
    level: &Level,
    (rel, column): (Rel, Column),
    (from, outer): (Rel, Column),
) -> Option<SampledMatches> {
    let [own, other] =
        [column, outer].map(|column| KeyHasher::of(column.type_oid, column.collation).filter(|it| !it.needs_shield));
    let (own, other) = own.zip(other).filter(|(own, other)| own.agrees_with(*other))?;
    let found = Reader::new(&levels.of(from.query).scans, from)?.all_rows(&[outer], MAX_OUTER_VALUES)?;
    let mut repeats: FxHashMap<u64, f64> = FxHashMap::default();
    for bytes in found.rows.iter().filter_map(|cells| cells[0].as_ref()) {
        *repeats.entry(other.hash(Layout::of(outer.type_oid).load(bytes))).or_default() += 1.0;
    }
    let sampled = level
        .scans
        .scan(rel)?
        .sample
        .as_ref()
        .ok()
        .filter(|it| !it.is_clustered() && !it.is_restricted())?
        .rows
        .column(column)?;
    let hashes = own.hash_entries(&sampled.data.dictionary, sampled.layout);
    let of_entries: Vec<f64> = hashes.iter().map(|hash| repeats.get(hash).copied().unwrap_or(0.0)).collect();
    let matches =
        (0..sampled.data.rows()).filter_map(|row| Some(of_entries[sampled.entry(row)?]).filter(|&it| it > 0.0));
    let (pairs, hits) = matches.fold((0.0, 0.0), |(pairs, hits), repeats| (pairs + repeats, hits + 1.0));
    let values = found.rows.len() as f64;
    let matched_fraction = of_entries.iter().sum::<f64>() / values;
    let fraction = pairs / (values * sampled.data.rows() as f64);
    (values > 0.0).then_some(SampledMatches {
        fraction,
        values,
        has_all_values: found.scale == 1.0,
        hits,
        matched_fraction,
    })
}
