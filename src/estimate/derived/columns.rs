//! Follows a derived column back to base columns and constants. The core's `profile` says what each step does to it.

use super::Derived;
use crate::estimate::level::Level;
use crate::pg::ColumnNumber;
use crate::pg::access::catalog;
use crate::pg::nodes::{Expr, ExprKind, Value};
use crate::pg::planning::{Profile, Query, Rel, Source, Statistics};
use crate::pg::server::guard;
use rowcast_core::profile::{CommonValue, Overlap, Part};

/// A longer VALUES list has more rows than a profile lists values.
const MOST_LISTED_ROWS: usize = 100;
/// Of more partitions or branches, evenly spaced ones are looked at. Each costs a read of its statistics.
const MOST_CHILDREN: usize = 25;
/// With fewer sampled rows, the whole table's statistics describe a column better.
const LEAST_SAMPLED_ROWS: usize = 30;
/// Postgres's guess for a NULL test.
const DEFAULT_NULL_SHARE: f64 = 0.005;

impl Derived {
    /// The column as the relation's scan reads it, before its filters.
    pub(super) fn column(&self, rel: Rel, column: ColumnNumber) -> Option<Profile> {
        guard::check_stack_depth();
        if rel.is_parent() {
            return parent_column(rel, column);
        }
        if let Some(profile) = self.elements_column(rel, column) {
            return Some(profile);
        }
        let source = rel
            .source_of(column)
            .or_else(|| Some(Source::Listed(self.levels.of(rel.query).scans.listing(rel)?.column(column)?.to_vec())));
        self.column_of_source(source?, column)
    }

    /// The first column of a function in FROM, or one of a subquery that just selects such a call.
    fn elements_column(&self, rel: Rel, column: ColumnNumber) -> Option<Profile> {
        let Some(query) = rel.subquery() else {
            return (column == 1).then(|| self.levels.of(rel.query).elements(&rel.functions()))??.profile();
        };
        let outputs = query.set_returning_outputs().filter(|_| !rel.is_security_barrier())?;
        let first_call = outputs.iter().flat_map(|output| output.set_returning_calls()).next()?;
        (*outputs.get(usize::try_from(column - 1).ok()?)? == first_call)
            .then(|| self.levels.of(query).selected_elements())??
            .profile()
    }

    fn column_of_source(&self, source: Source, column: ColumnNumber) -> Option<Profile> {
        let parts: Option<Vec<_>> = match source {
            Source::Output { query, .. } => return self.output(query, column),
            Source::Branches(queries) => queries
                .iter()
                .map(|&query| Some(Part { profile: self.output(query, column), rows: query.result_rows()? }))
                .collect(),
            Source::Listed(rows) if rows.len() <= MOST_LISTED_ROWS => {
                rows.iter().map(|&expr| Some(Part { profile: Some(constant(expr)?), rows: 1.0 })).collect()
            }
            Source::Listed(_) => None,
        };
        parts.and_then(|parts| unite(&parts, parts.len(), Overlap::Unknown))
    }

    fn output(&self, query: Query, column: ColumnNumber) -> Option<Profile> {
        self.outputs.get_or_make((query, column), || match query.source_of(column)? {
            Source::Output { expr, .. } => self.output_expression(&self.levels.of(query), expr),
            branches => self.column_of_source(branches, column),
        })
    }

    /// An expression in the result of a level that is fully planned.
    fn output_expression(&self, level: &Level, expr: Expr) -> Option<Profile> {
        let (query, rows) = (level.query, level.query.result_rows()?);
        let grouping = query.distinct_on().or_else(|| query.group_by());
        // With ROLLUP and the like, even a constant key is NULL in some rows.
        let has_sets = query.group_by().is_some_and(|grouping| grouping.has_sets);
        if let Some(profile) = constant(expr).filter(|_| !has_sets) {
            return Some(profile);
        }
        if let Some(ranking) = query.ranking(expr) {
            return query.distinct_on().is_none().then(|| self.ranks(level, &ranking, rows));
        }
        if !expr.aggregates().is_empty() {
            return query.distinct_on().is_none().then(|| self.aggregated_profile(level, expr, rows))?;
        }
        let mut profile = expr.only_relation().and_then(|id| self.joined_column(level, expr, query.rel(id)?));
        let padded = expr.as_column().and_then(|column| level.joins()?.padded_share(column.relation));
        if let Some((profile, padded)) = profile.as_mut().zip(padded) {
            profile.pad(padded);
        }
        let is_only_key =
            grouping.as_ref().is_some_and(|grouping| matches!(grouping.keys[..], [key] if key.equals(expr)));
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
            profile.null_share = profile.null_share.max(DEFAULT_NULL_SHARE);
        }
        Some(profile)
    }

    /// A column, or an expression over one relation's, among the rows that pass the level's filters and joins.
    fn joined_column(&self, level: &Level, expr: Expr, rel: Rel) -> Option<Profile> {
        let is_narrowed = !rel.filters().is_empty() || level.query.base_rels().len() > 1;
        let stored = from_statistics(level.query, expr);
        if !is_narrowed && stored.is_some() {
            return stored;
        }
        let sampled = self.sampled_values(level, rel, &[expr], LEAST_SAMPLED_ROWS).and_then(|values| values.profile());
        sampled.or_else(|| Some(narrowed(level, expr, rel, stored?)))
    }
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
        children.iter().step_by(children.len().div_ceil(MOST_CHILDREN).max(1)).map(part).collect::<Option<_>>()?;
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
        null_share: statistics.null_share(),
        common: common
            .values
            .into_iter()
            .zip(common.shares)
            .map(|(value, share)| CommonValue { value, share })
            .collect(),
        histogram: if histogram.collation == expr.collation() { histogram.values } else { Vec::new() },
        is_readable: statistics.are_readable(),
    })
}
