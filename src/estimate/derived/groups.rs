//! The number of groups, from the distinct combinations among the sampled rows that reach the grouping.
//!
//! The keys of one table are counted together. Those of different tables are taken as independent, as far as the table that
//! joins them allows.
//!
//! ```text
//! GROUP BY city, state, with 100 cities in 10 states      Postgres: 1,000 groups      the sample: 100
//! ```

use super::Derived;
use crate::estimate::join::is_equality;
use crate::estimate::level::Level;
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, Grouping, LookupKey, Query, Rel, Statistics};
use rowcast_core::distinct;

/// Fewer rows are cheap to group whatever the plan, and fewer sampled ones say too little.
pub(super) const LEAST_ROWS: usize = 100;

/// Postgres's guess for an expression.
const GUESSED_DISTINCT: f64 = 200.0;

#[derive(Clone, Copy)]
pub struct GroupingSize {
    pub stock_groups: f64,
    pub groups: f64,
    /// Those that pass the HAVING.
    pub rows: f64,
}

impl Derived {
    /// For a grouping of `input`. `None` if it is small, or no sample has a say.
    pub fn size_of_grouping(&self, grouping: &Grouping, input: Rel) -> Option<GroupingSize> {
        let query = input.query;
        let rows = input.path_rows().filter(|&rows| rows >= LEAST_ROWS as f64 && !grouping.has_sets)?;
        let level = self.levels.of(query);
        // DISTINCT after GROUP BY sees groups, not rows. A short level has few of either.
        if input.members().is_empty() && query.aggregates() || level.bound().is_some() {
            return None;
        }
        let filters =
            if input.members().is_empty() || !query.aggregates() { Vec::new() } else { query.group_filters() };
        let (sampled, stock_groups) =
            (self.count_groups(&level, &grouping.keys, rows), query.stock_groups(&grouping.keys, rows));
        let groups = sampled.unwrap_or(stock_groups);
        let having = self.having(&level, &grouping.keys, groups, &filters);
        if sampled.is_none() && having.is_none() {
            return None;
        }
        level.result.set(having);
        let rows =
            having.map_or_else(|| groups * query.stock_group_selectivity(&filters).get(), |input| input.rows.value);
        Some(GroupingSize { stock_groups, groups, rows })
    }

    /// `None` if no sample has a say.
    pub(super) fn count_groups(&self, level: &Level, keys: &[Expr], rows: f64) -> Option<f64> {
        let mut keys = distinct_keys(level, keys);
        let written = keys.len();
        keys.retain(|&key| !is_fixed(level.query, key));
        keys.sort_by_cached_key(|key| key.only_relation());
        let (mut counts, mut is_sampled) = (Vec::new(), keys.len() < written);
        for of_rel in keys.chunk_by(|a, b| a.only_relation() == b.only_relation()) {
            let rel = of_rel[0].only_relation().and_then(|id| level.query.rel(id));
            let sampled = rel.and_then(|rel| {
                self.sampled_combinations(level, rel, of_rel).or_else(|| self.distinct_elements(level, rel, of_rel))
            });
            is_sampled |= sampled.is_some();
            counts.push(sampled.unwrap_or_else(|| level.query.stock_groups(of_rel, rows)));
        }
        let independent = distinct::groups(&counts, rows);
        match (counts.len() > 1).then(|| self.most_groups(level, &keys)).flatten() {
            Some(most) if distinct::corrects_statistics(independent, most) => Some(most),
            _ => is_sampled.then_some(independent),
        }
    }

    /// Keys of different tables cannot have more combinations than the columns have by which the largest table refers to them.
    fn most_groups(&self, level: &Level, keys: &[Expr]) -> Option<f64> {
        let rels = level.query.base_rels();
        let largest =
            *rels.iter().max_by(|a, b| a.tuples().total_cmp(&b.tuples())).filter(|rel| !rel.is_on_a_right_side())?;
        self.sampled_values(level, largest, &keys_in(largest, keys, level.lookup_keys())?, LEAST_ROWS)?.combinations()
    }

    /// Postgres allows a function no more distinct values than one call has rows.
    fn distinct_elements(&self, level: &Level, rel: Rel, keys: &[Expr]) -> Option<f64> {
        level.elements(&rel.functions())?;
        let of_first = || {
            Some(
                self.column(rel, keys[0].as_column().filter(|_| keys.len() == 1 && rel.is_unfiltered())?.number)?
                    .distinct,
            )
        };
        Some(of_first().unwrap_or(GUESSED_DISTINCT))
    }

    fn sampled_combinations(&self, level: &Level, rel: Rel, keys: &[Expr]) -> Option<f64> {
        let query = level.query;
        // ANALYZE has counted each whole column, and any declared set of them, from as large a sample.
        let is_whole_table = rel.filters().is_empty() && query.base_rels().len() == 1;
        let is_counted = |key: &&Expr| is_whole_table && Statistics::of(query, **key, None).exist();
        let counted: Vec<f64> =
            keys.iter().filter(is_counted).map(|&key| query.stock_groups(&[key], rel.rows())).collect();
        let columns: Option<Vec<Column>> = keys.iter().map(|key| key.as_column()).collect();
        let is_declared = || columns.is_some_and(|columns| rel.declares_statistics_on(&columns));
        if counted.len() == keys.len() && (keys.len() == 1 || is_declared()) {
            return None;
        }
        let found = self.sampled_values(level, rel, keys, LEAST_ROWS)?.combinations()?;
        Some(counted.into_iter().fold(found, f64::max))
    }
}

/// Whether a filter gives it one value. Before version 16, Postgres counts its distinct values all the same.
fn is_fixed(query: Query, key: Expr) -> bool {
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
pub(super) fn keys_in(table: Rel, keys: &[Expr], links: &[LookupKey]) -> Option<Vec<Expr>> {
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
    const MOST_JOINS: usize = 3;
    let mut found: Vec<Expr> = Vec::new();
    for &key in keys.iter().filter(|key| !key.is_row_independent()) {
        let source = source(table, key, links, MOST_JOINS)?;
        found.extend((!found.iter().any(|known| known.equals(source))).then_some(source));
    }
    Some(found)
}
