//! Statistics for the columns of subqueries, CTEs, set operations and unanalysed parents.
//!
//! Postgres knows little of such a column, and guesses an NDV of 200. Here it is traced back to base columns and constants, and
//! described by the sampled rows that pass the subquery's filters and joins. The core's `profile` says what each step does to it.
//!
//! ```text
//! (SELECT city FROM address WHERE state = 4) s      Postgres: 200 cities      the sampled rows of state 4: 10 cities
//! ```

use super::elements;
use crate::estimate::group::count::has_outgrown_statistics;
use crate::estimate::group::sampled::sampled_values;
use crate::estimate::group::{having, window};
use crate::estimate::level::{Level, Levels};
use crate::pg::ColumnNumber;
use crate::pg::access::catalog;
use crate::pg::nodes::{Expr, ExprKind, Value};
use crate::pg::planning::{Profile, Query, Rel, Source, Statistics, SyntheticStatistics};
use crate::pg::server::guard;
use rowcast_core::profile::{CommonValue, Overlap, Part};

/// A longer VALUES list has more rows than a profile lists values.
const MAX_LISTED_ROWS: usize = 100;
/// Of more partitions or branches, evenly spaced ones are looked at. Each costs a read of its statistics.
const MAX_CHILDREN: usize = 25;
/// With fewer sampled rows, the whole table's statistics describe a column better.
const MIN_SAMPLED_ROWS: usize = 30;
/// Postgres's guess for a NULL test.
const DEFAULT_NULL_FRACTION: f64 = 0.005;

/// `None` leaves the column to Postgres. The planner may ask before a subquery is planned, so that is not remembered.
pub fn column_statistics(levels: &Levels, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
    if levels.is_negligible(rel) {
        return None;
    }
    let (level, key) = (levels.of(rel.query), (rel.id(), column));
    level.statistics.get(&key).or_else(|| {
        let (profile, (type_oid, collation)) = (column_profile(levels, rel, column)?, rel.column_type(column)?);
        let statistics = SyntheticStatistics::new(profile, type_oid, collation);
        level.statistics.set(key, statistics);
        Some(statistics)
    })
}

/// The column as the relation's scan reads it, before its filters.
pub(in crate::estimate) fn column_profile(levels: &Levels, rel: Rel, column: ColumnNumber) -> Option<Profile> {
    if rel.is_parent() {
        return parent_column(rel, column);
    }
    if let Some(profile) = elements_column(levels, rel, column) {
        return Some(profile);
    }
    let source = rel
        .source_of(column)
        .or_else(|| Some(Source::Listed(levels.of(rel.query).scans.constant_relation(rel)?.column(column)?.to_vec())));
    column_of_source(levels, source?, column)
}

/// The first column of a function in FROM, or one of a subquery that just selects such a call.
fn elements_column(levels: &Levels, rel: Rel, column: ColumnNumber) -> Option<Profile> {
    let Some(query) = rel.subquery() else {
        return (column == 1).then(|| elements::of_calls(&levels.of(rel.query), &rel.functions()))??.profile();
    };
    let outputs = query.set_returning_outputs().filter(|_| !rel.is_security_barrier())?;
    let first_call = outputs.iter().flat_map(|output| output.set_returning_calls()).next()?;
    (*outputs.get(usize::try_from(column - 1).ok()?)? == first_call)
        .then(|| elements::of_select_list(&levels.of(query)))??
        .profile()
}

fn column_of_source(levels: &Levels, source: Source, column: ColumnNumber) -> Option<Profile> {
    let parts: Option<Vec<_>> = match source {
        Source::Output { query, .. } => return output(levels, query, column),
        Source::Branches(queries) => queries
            .iter()
            .map(|&query| Some(Part { profile: output(levels, query, column), rows: query.result_rows()? }))
            .collect(),
        Source::Listed(rows) if rows.len() <= MAX_LISTED_ROWS => {
            rows.iter().map(|&expr| Some(Part { profile: Some(constant(expr)?), rows: 1.0 })).collect()
        }
        Source::Listed(_) => None,
    };
    parts.and_then(|parts| unite(&parts, parts.len(), Overlap::Unknown))
}

fn output(levels: &Levels, query: Query, column: ColumnNumber) -> Option<Profile> {
    levels.of(query).outputs.get_or_make(column, || {
        guard::nested(|| match query.source_of(column)? {
            Source::Output { expr, .. } => output_expression(levels, &levels.of(query), expr),
            branches => column_of_source(levels, branches, column),
        })
    })
}

/// An expression in the result of a level that is fully planned.
fn output_expression(levels: &Levels, level: &Level, expr: Expr) -> Option<Profile> {
    let (query, rows) = (level.query, level.query.result_rows()?);
    let grouping = query.distinct_on().or_else(|| query.group_by());
    // With ROLLUP and the like, even a constant key is NULL in some rows.
    let has_sets = query.group_by().is_some_and(|grouping| grouping.has_sets);
    if let Some(profile) = constant(expr).filter(|_| !has_sets) {
        return Some(profile);
    }
    if let Some(ranking) = query.ranking(expr) {
        return query.distinct_on().is_none().then(|| window::rank_profile(levels, level, &ranking, rows));
    }
    if !expr.aggregates().is_empty() {
        return query.distinct_on().is_none().then(|| having::aggregated_profile(levels, level, expr, rows))?;
    }
    let mut profile = expr.only_relation().and_then(|id| joined_column(level, expr, query.rel(id)?));
    let padded = expr.as_column().and_then(|column| level.joins()?.padding.of(column.relation));
    if let Some((profile, padded)) = profile.as_mut().zip(padded) {
        profile.pad(padded);
    }
    let is_only_key = grouping.as_ref().is_some_and(|grouping| matches!(grouping.keys[..], [key] if key.equals(expr)));
    if is_only_key && !has_sets {
        profile.get_or_insert_with(|| Profile::with_distinct(rows)).distinct = rows;
    }
    let mut profile = profile?;
    profile.distinct = profile.distinct.min(rows);
    if has_sets {
        profile.common.clear();
    }
    if query.aggregates() || grouping.is_some() {
        profile.flatten();
    }
    // Outer joins and grouping sets add NULLs that no base column has, so Postgres's guess is the least.
    if has_sets || query.has_special_joins() {
        profile.null_fraction = profile.null_fraction.max(DEFAULT_NULL_FRACTION);
    }
    Some(profile)
}

/// A column, or an expression over one relation's, among the rows that pass the level's filters and joins.
fn joined_column(level: &Level, expr: Expr, rel: Rel) -> Option<Profile> {
    let is_narrowed = !rel.filters().is_empty() || level.query.base_rels().len() > 1;
    let stored = from_statistics(level.query, expr);
    if !is_narrowed && stored.is_some() && !has_outgrown_statistics(level, rel) {
        return stored;
    }
    let sampled = sampled_values(level, rel, &[expr], MIN_SAMPLED_ROWS).and_then(|values| values.profile());
    sampled.or_else(|| Some(narrowed(level, expr, rel, stored?)))
}

/// A column of a partitioned table, an inheritance parent or a `UNION ALL`, unless ANALYZE has described it.
fn parent_column(rel: Rel, column: ColumnNumber) -> Option<Profile> {
    let has_statistics = rel.table().is_some_and(|table| catalog::has_statistics(table, column, true));
    if rel.is_left_alone() || rel.is_security_barrier() || has_statistics {
        return None;
    }
    let children = rel.children();
    let part = |&child: &Rel| {
        let expr = rel.child_column(child, column)?;
        let profile =
            constant(expr).or_else(|| from_statistics(rel.query, expr).filter(|_| !child.is_security_barrier()));
        Some(Part { profile, rows: child.tuples().max(child.rows()) })
    };
    let parts: Vec<_> =
        children.iter().step_by(children.len().div_ceil(MAX_CHILDREN).max(1)).map(part).collect::<Option<_>>()?;
    unite(&parts, children.len(), if rel.is_partitioned_by(column) { Overlap::Disjoint } else { Overlap::Unknown })
}

/// Values are told apart by their bytes, so that no function sees them.
fn unite(parts: &[Part<Value>], all_parts: usize, overlap: Overlap) -> Option<Profile> {
    let mut profile = Profile::unite(parts, all_parts, overlap, Value::to_bytes)?;
    if profile.histogram.is_empty() && parts.len() == all_parts {
        profile.histogram = Profile::merged_histogram(parts, Value::as_number);
    }
    Some(profile)
}

/// What filters and joins leave of the statistics of a whole table.
fn narrowed(level: &Level, expr: Expr, rel: Rel, mut profile: Profile) -> Profile {
    profile.distinct = profile.distinct.min(level.query.stock_groups(&[expr], rel.rows()));
    // An inner join leaves only the values that both sides have.
    let equal = level.classes().iter().filter(|class| class.contains(expr)).flat_map(|class| &class.members);
    for other in equal.filter_map(|member| from_statistics(level.query, member.expr)) {
        profile.distinct = profile.distinct.min(other.distinct);
    }
    // The column's own filters change which values are common.
    let read = expr.columns().unwrap_or_default();
    if rel.filters().iter().filter_map(|filter| filter.expr.columns()).flatten().any(|column| read.contains(&column)) {
        profile.forget_values();
    }
    profile
}

fn constant(expr: Expr) -> Option<Profile> {
    let ExprKind::Constant(value) = expr.uncast().kind() else { return None };
    Some(Profile::constant(value.map(Value::without_domain)))
}

fn from_statistics(query: Query, expr: Expr) -> Option<Profile> {
    let statistics = Statistics::of(query, expr.uncast(), None);
    let (common, histogram) = (statistics.common_values(), statistics.histogram());
    (statistics.exist() || statistics.is_unique()).then(|| Profile {
        distinct: statistics.distinct(),
        null_fraction: statistics.null_fraction(),
        common: common
            .values
            .into_iter()
            .zip(common.frequencies)
            .map(|(value, frequency)| CommonValue { value, frequency })
            .collect(),
        histogram: if histogram.collation == expr.collation() { histogram.values } else { Vec::new() },
        is_readable: statistics.are_readable(),
    })
}
