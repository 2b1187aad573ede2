//! Follows a derived column back to base columns and constants.

use super::rank::ranks;
use super::sampled::SampledValues;
use super::union::{Part, unite};
use crate::pg::ColumnNumber;
use crate::pg::access::catalog;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::{Profile, Query, Rel, Source, Statistics};
use crate::pg::server::guard;
use crate::planner::run::{Level, memoized};

/// Of more partitions, branches or rows, evenly spaced ones are looked at.
const MOST_PARTS: usize = 100;

/// The column as the relation's scan reads it, before its filters.
pub fn derived_column(level: &Level, rel: Rel, column: ColumnNumber) -> Option<Profile> {
    guard::check_stack_depth();
    if !rel.is_parent() {
        return from_source(level, rel.source_of(column)?, column);
    }
    if rel.is_left_alone()
        || rel.is_security_barrier()
        || rel.table().is_some_and(|table| catalog::has_statistics(table, column, true))
    {
        return None;
    }
    let children = rel.children();
    let part = |&child: &Rel| {
        let expr = rel.child_column(child, column)?;
        let profile =
            constant(expr).or_else(|| from_statistics(level.query, expr).filter(|_| !child.is_security_barrier()));
        Some(Part { profile, rows: child.tuples().max(child.rows()) })
    };
    let step = children.len().div_ceil(MOST_PARTS / 4).max(1);
    let parts: Vec<Part> = children.iter().step_by(step).map(part).collect::<Option<_>>()?;
    unite(&parts, children.len(), rel.is_partitioned_by(column))
}

fn from_source(level: &Level, source: Source, column: ColumnNumber) -> Option<Profile> {
    let output = |query: Query| {
        let level = level.run().level(query);
        memoized(&level.derived.outputs, column, || match query.source_of(column)? {
            Source::Output { expr, .. } => output_column(&level, expr),
            branches => from_source(&level, branches, column),
        })
    };
    match source {
        Source::Output { query, .. } => output(query),
        Source::Branches(queries) => {
            let parts: Vec<Part> = queries
                .iter()
                .map(|&query| Some(Part { profile: output(query), rows: query.result_rows()? }))
                .collect::<Option<_>>()?;
            unite(&parts, parts.len(), false)
        }
        Source::Listed(rows) if rows.len() <= MOST_PARTS => {
            let parts: Vec<Part> = rows
                .iter()
                .map(|&expr| Some(Part { profile: Some(constant(expr)?), rows: 1.0 }))
                .collect::<Option<_>>()?;
            unite(&parts, parts.len(), false)
        }
        Source::Listed(_) => None,
    }
}

/// An expression in the result of a level that is fully planned.
fn output_column(level: &Level, expr: Expr) -> Option<Profile> {
    let (query, rows) = (level.query, level.query.result_rows()?);
    let grouping = query.distinct_on().or_else(|| query.group_by());
    let has_sets = query.group_by().is_some_and(|grouping| grouping.has_sets);
    let is_only_key =
        !has_sets && grouping.as_ref().is_some_and(|grouping| matches!(grouping.keys[..], [key] if key.equals(expr)));
    if let Some(profile) = constant(expr).filter(|_| !has_sets) {
        return Some(profile);
    }
    if let Some(partition_keys) = query.ranked_within(expr) {
        return query.distinct_on().is_none().then(|| ranks(level, &partition_keys, rows));
    }
    let rel = expr.only_relation().and_then(|id| query.rel(id));
    let mut profile = rel.and_then(|rel| joined_column(level, expr, rel));
    let padded = expr.as_column().and_then(|column| level.joins()?.padded_share(column.relation));
    if let Some((profile, padded)) = profile.as_mut().zip(padded) {
        profile.null_share = 1.0 - (1.0 - profile.null_share) * padded.complement().get();
        profile.common.iter_mut().for_each(|value| value.1 *= padded.complement().get());
    }
    if is_only_key {
        profile.get_or_insert_default().distinct = rows;
    }
    let mut profile = profile?;
    profile.distinct = profile.distinct.min(rows);
    if query.aggregates() || grouping.is_some() {
        // Grouping flattens the frequencies: a value is there once for each group, not for each row.
        let is_complete = profile.common.len() as f64 >= profile.distinct && !has_sets;
        let each = 1.0 / (profile.common.len() as f64 + f64::from(u8::from(profile.null_share > 0.0)));
        profile.common.retain_mut(|value| {
            value.1 = each;
            is_complete
        });
        profile.null_share =
            if is_complete { profile.null_share.min(each) } else { profile.null_share.min(1.0 / profile.distinct) };
    }
    // Outer joins and grouping sets add NULLs that no base column has, so Postgres's guess is the least.
    if has_sets || query.has_special_joins() {
        profile.null_share = profile.null_share.max(0.005);
    }
    Some(profile)
}

/// A column, or an expression over one relation's, among the rows that pass the level's filters and joins.
fn joined_column(level: &Level, expr: Expr, rel: Rel) -> Option<Profile> {
    const LEAST_SAMPLED_ROWS: usize = 30;
    let is_narrowed = !rel.filters().is_empty() || level.query.base_rels().len() > 1;
    let stored = from_statistics(level.query, expr);
    if !is_narrowed && stored.is_some() {
        return stored;
    }
    let sampled = SampledValues::of(level, rel, &[expr], LEAST_SAMPLED_ROWS).and_then(|values| values.profile());
    sampled.or_else(|| Some(narrowed(level, expr, rel, stored?)))
}

/// What filters and joins leave of the statistics of a whole table.
fn narrowed(level: &Level, expr: Expr, rel: Rel, mut profile: Profile) -> Profile {
    profile.distinct = profile.distinct.min(level.query.stock_groups(&[expr], rel.rows()));
    let classes = level.joins().map_or(&[][..], |joins| joins.classes());
    for class in classes.iter().filter(|class| class.members.iter().any(|member| member.1.equals(expr))) {
        let known = class.members.iter().filter_map(|member| from_statistics(level.query, member.1));
        profile.distinct = known.fold(profile.distinct, |least, equal| least.min(equal.distinct));
    }
    // The column's own filters change which values are common.
    let read = expr.columns().unwrap_or_default();
    if rel.filters().iter().filter_map(|filter| filter.expr.columns()).flatten().any(|column| read.contains(&column)) {
        (profile.common, profile.histogram) = Default::default();
    }
    profile
}

fn constant(expr: Expr) -> Option<Profile> {
    let ExprKind::Constant(value) = expr.uncast().kind() else { return None };
    let common = value.map(|value| (value.without_domain(), 1.0)).into_iter().collect();
    Some(Profile {
        distinct: 1.0,
        null_share: f64::from(u8::from(value.is_none())),
        common,
        histogram: Vec::new(),
        is_readable: true,
    })
}

fn from_statistics(query: Query, expr: Expr) -> Option<Profile> {
    let statistics = Statistics::of(query, expr.uncast(), None);
    let (common, histogram) = (statistics.common_values(), statistics.histogram());
    (statistics.exist() || statistics.is_unique()).then(|| Profile {
        distinct: statistics.distinct().0,
        null_share: statistics.null_share(),
        common: common.values.into_iter().zip(common.shares).collect(),
        histogram: if histogram.collation == expr.collation() { histogram.values } else { Vec::new() },
        is_readable: statistics.are_readable(),
    })
}
