//! The number of groups, from the distinct combinations among the sampled rows that reach the grouping.
//!
//! The keys of one table are counted together. Those of different tables are taken as independent, as far as the table that
//! joins them allows.
//!
//! ```text
//! GROUP BY city, state, with 100 cities in 10 states      Postgres: 1,000 groups      the sample: 100
//! ```

use super::{GroupNote, determined};
use crate::estimate::context::Trace;
use crate::estimate::equality::{is_equality, knows_distinct};
use crate::estimate::group::sampled::sampled_values;
use crate::estimate::level::{Level, Levels};
use crate::estimate::subquery::{columns, elements};
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, LookupKey, Query, Rel, Statistics};
use rowcast_core::{Estimate, Method, RowEstimate, Uncertainty, distinct};

/// Fewer rows are cheap to group whatever the plan, and fewer sampled ones say too little.
pub(in crate::estimate) const MIN_ROWS: usize = 100;

/// Postgres's guess for an expression.
const GUESSED_DISTINCT: f64 = 200.0;

/// The groups that these `keys` make of the `input` rows. `None` unless a sample or a filter corrects Postgres's figure.
pub(in crate::estimate) fn count_groups(
    levels: &Levels,
    level: &Level,
    keys: &[Expr],
    input: RowEstimate,
    trace: &Trace<GroupNote>,
) -> Option<RowEstimate> {
    let (fixed, mut keys): (Vec<_>, Vec<_>) =
        distinct_keys(level, keys).into_iter().partition(|&key| is_fixed(level.query, key));
    fixed.iter().for_each(|&key| trace.note(|| GroupNote::Fixed(key)));
    let redundant = determined::remove_determined(level, &mut keys);
    if !redundant.is_empty() {
        trace.note(|| GroupNote::Redundant(redundant.clone()));
    }
    keys.sort_by_cached_key(|key| key.only_relation());
    let (mut counts, mut is_corrected) = (Vec::new(), !fixed.is_empty() || !redundant.is_empty());
    for of_rel in keys.chunk_by(|a, b| a.only_relation() == b.only_relation()) {
        let rel = of_rel[0].only_relation().and_then(|id| level.query.rel(id));
        let own = rel.and_then(|rel| match rel.table() {
            Some(_) => sampled_combinations(level, rel, of_rel),
            None => distinct_elements(levels, level, rel, of_rel),
        });
        let count = own.unwrap_or_else(|| by_statistics(level, of_rel, input.value));
        trace.note(|| GroupNote::Keys(of_rel.into(), count));
        is_corrected |= own.is_some();
        counts.push(count);
    }
    let independent = distinct::groups(&counts, input);
    match (counts.len() > 1).then(|| max_groups(level, &keys)).flatten() {
        Some((table, most)) if distinct::corrects_statistics(independent.value, most.value) => {
            trace.note(|| GroupNote::Determined(table, most.value));
            Some(most.widened(Uncertainty::UNIFORMITY))
        }
        _ => is_corrected.then_some(independent),
    }
}

/// Postgres allows a function no more distinct values than one call has rows.
fn distinct_elements(levels: &Levels, level: &Level, rel: Rel, keys: &[Expr]) -> Option<RowEstimate> {
    elements::of_calls(level, &rel.functions())?;
    let column = keys[0].as_column().filter(|_| keys.len() == 1 && rel.is_unfiltered());
    let profile = column.and_then(|column| columns::column_profile(levels, rel, column.number));
    Some(profile.map_or(Estimate::guess(GUESSED_DISTINCT), |it| {
        Estimate::new(it.distinct, Uncertainty::UNIFORMITY, Method::Sample)
    }))
}

/// Keys of different tables cannot have more combinations than the columns have by which the largest table refers to them.
fn max_groups(level: &Level, keys: &[Expr]) -> Option<(Rel, RowEstimate)> {
    let rels = level.query.base_rels();
    let largest =
        *rels.iter().max_by(|a, b| a.tuples().total_cmp(&b.tuples())).filter(|rel| !rel.is_on_a_right_side())?;
    sampled_values(level, largest, &keys_in(largest, keys, level.lookup_keys())?, MIN_ROWS)?
        .combinations()
        .map(|most| (largest, most))
}

fn sampled_combinations(level: &Level, rel: Rel, keys: &[Expr]) -> Option<RowEstimate> {
    let query = level.query;
    // ANALYZE has counted each whole column, and any declared set of them, from as large a sample.
    let is_whole_table = rel.filters().is_empty() && query.base_rels().len() == 1;
    let is_counted = |key: &&Expr| is_whole_table && Statistics::of(query, **key, None).exist();
    let counted: Vec<f64> = keys.iter().filter(is_counted).map(|&key| query.stock_groups(&[key], rel.rows())).collect();
    let columns: Option<Vec<Column>> = keys.iter().map(|key| key.as_column()).collect();
    let is_declared = || columns.is_some_and(|columns| rel.declares_statistics_on(&columns));
    if counted.len() == keys.len() && (keys.len() == 1 || is_declared()) && !has_outgrown_statistics(level, rel) {
        return None;
    }
    let values = sampled_values(level, rel, keys, MIN_ROWS / 4)?;
    // A smaller sample still shows the groups if it has met most of them twice.
    let enough_rows = |found: f64| values.sample.population.min(MIN_ROWS as f64).min(2.0 * found);
    let found = values.combinations().filter(|found| values.count as f64 >= enough_rows(found.value))?;
    let is_uniform = !query.has_several_base_rels() && !values.sample.is_clustered();
    let of_rows = if is_uniform { Uncertainty::EXACT } else { Uncertainty::COLUMN };
    Some(found.with_value(counted.into_iter().fold(found.value, f64::max)).widened(of_rows))
}

/// Postgres's own figure, with the uncertainty of what it rests on.
pub(super) fn by_statistics(level: &Level, keys: &[Expr], rows: f64) -> RowEstimate {
    let (query, groups) = (level.query, level.query.stock_groups(keys, rows));
    if !keys.iter().all(|&key| knows_distinct(query, key)) {
        return Estimate::guess(groups);
    }
    let is_whole_table = matches!(query.base_rels()[..], [only] if only.is_unfiltered());
    let uncertainty = match keys {
        [_] if is_whole_table => Uncertainty::COLUMN,
        [_] => Uncertainty::UNIFORMITY,
        _ => Uncertainty::INDEPENDENCE,
    };
    Estimate::new(groups, uncertainty, Method::Statistics)
}

/// Whether so many of the table's rows are newer than its summary that `pg_statistic` may lack most of today's values.
///
/// Sampling them takes a millisecond or two. A level that a LIMIT may stop after its first rows runs in less, and is not asked.
pub(in crate::estimate) fn has_outgrown_statistics(level: &Level, rel: Rel) -> bool {
    const MIN_CHANGED_FRACTION: f64 = 0.01;
    let sorts_by_aggregate = || level.query.sort_keys().iter().any(|(key, ..)| !key.aggregates().is_empty());
    let reads_all_rows = level.bound().is_none() && (!level.query.favours_first_rows() || sorts_by_aggregate());
    reads_all_rows && level.scans.changed_fraction(rel) >= MIN_CHANGED_FRACTION
}

/// The result of [`count_groups`] without its reasoning or uncertainty, or else Postgres's figure.
pub(in crate::estimate) fn number_of_groups(levels: &Levels, level: &Level, keys: &[Expr], rows: f64) -> f64 {
    let corrected = count_groups(levels, level, keys, Estimate::proven(rows), &Trace::off());
    corrected.map_or_else(|| level.query.stock_groups(keys, rows), |groups| groups.value)
}

/// Whether a filter gives it one value. Before version 16, Postgres counts its distinct values all the same.
pub(super) fn is_fixed(query: Query, key: Expr) -> bool {
    let fixes = |filter: &Clause| {
        let ExprKind::Operator { operator, collation, left, right } = filter.expr.kind() else { return false };

        left.uncast().equals(key.uncast()) && right.is_row_independent() && is_equality(operator, collation, key)
    };
    key.only_relation()
        .and_then(|id| query.rel(id))
        .is_some_and(|rel| !rel.is_on_a_right_side() && rel.filters().iter().any(fixes))
}

/// Of keys that the joins make equal, the first stands for all.
fn distinct_keys(level: &Level, keys: &[Expr]) -> Vec<Expr> {
    let class_of = |key: Expr| level.classes().iter().position(|class| class.contains(key));
    let mut distinct: Vec<Expr> = Vec::new();
    for &key in keys {
        if class_of(key).is_none() || distinct.iter().all(|&earlier| class_of(earlier) != class_of(key)) {
            distinct.push(key);
        }
    }
    distinct
}

/// For each key, an expression over `table` that equals it or determines it through the `links` of the level's joins.
pub(in crate::estimate) fn keys_in(table: Rel, keys: &[Expr], links: &[LookupKey]) -> Option<Vec<Expr>> {
    fn source(table: Rel, key: Expr, links: &[LookupKey], joins_left: usize) -> Option<Expr> {
        let own = key.only_relation()?;
        if own == table.id() {
            return Some(key);
        }
        let equal = links.iter().find(|link| link.rel == table.id() && link.other_side.equals(key.uncast()));
        equal.map(|link| link.expr).or_else(|| {
            let joins_left = joins_left.checked_sub(1)?;
            let mut to_one =
                links.iter().filter(|link| link.rel == own && Statistics::of(table.query, link.expr, None).is_unique());
            to_one.find_map(|link| source(table, link.other_side, links, joins_left))
        })
    }
    const MAX_JOINS: usize = 3;
    let mut found: Vec<Expr> = Vec::new();
    for &key in keys.iter().filter(|key| !key.is_row_independent()) {
        let source = source(table, key, links, MAX_JOINS)?;
        found.extend((!found.iter().any(|known| known.equals(source))).then_some(source));
    }
    Some(found)
}
