//! The distinct keys among a nested loop's outer rows, which decide whether a cache of its look-ups pays.
//!
//! Postgres takes them from the whole columns. The outer rows that pass their filters may have far fewer, and a key of several
//! columns far more.
//!
//! ```text
//! 6,000 scans of one afternoon, in a table with 70,000 shifts     Postgres: 5,800 keys     the sample: 80
//! ```

use crate::estimate::join::pages_of_lookups;
use crate::estimate::level::{CostNote, Level};
use crate::estimate::scan::row_sample::row_sample;
use crate::estimate::scan::rows;
use crate::evidence::index::IndexEndpoint;
use crate::evidence::subquery::Cells;
use crate::evidence::{JoinKey, Want};
use crate::pg::nodes::{Column, Expr, ExprKind};
use crate::pg::planning::{Clause, Direction, JoinStep, Rel, Statistics, SyntheticStatistics};
use rowcast_core::cost::{self, pages};
use rowcast_core::distinct::combinations;
use rustc_hash::FxHashSet;

const MIN_ROWS: usize = 30;

pub enum LoopKeys {
    /// Too few repeat for any cache.
    Distinct,
    /// With these statistics, Postgres finds their true number.
    Repeating(Vec<(Column, SyntheticStatistics)>),
}

/// `None` if Postgres's figure will do for the paths that the step has just made.
pub fn loop_keys(level: &Level, step: JoinStep) -> Option<LoopKeys> {
    let ([outer, inner], query) = (step.inputs, level.query);
    let loops = outer.rows();
    let joins = level.joins()?.pairs.len();
    if !cost::pays_for_counting_keys(loops, joins) || query.wanted_rows().is_some() || !step.may_memoize() {
        return None;
    }
    // Another extension may allow or forbid each way of joining, as hints do, and could not tell a repeated step.
    if level.scans.context.is_join_search_shared() || !level.could_drive_loops(outer) {
        return None;
    }
    // Even a cache that always hits must be asked in each loop.
    if !step.has_memoize() && !pages::could_beat_scan(loops * inner.prices().tuple, inner.cheapest_scan()?.1) {
        return None;
    }
    let members = outer.members();
    let driven =
        inner.parameterizations().into_iter().filter(|it| it.outer_rels().iter().all(|rel| members.contains(rel)));
    let clauses = driven.map(|it| it.clauses()).max_by_key(Vec::len)?;
    let key = JoinKey::of_lookup(inner, &clauses)?;
    let (table, columns) = (query.rel(key.relations()[0])?, key.from());
    let keys: Vec<Expr> = columns.iter().map(|&column| expression_of(column, &clauses)).collect::<Option<_>>()?;
    // In a larger join, a cache may have pushed out the paths of earlier steps, which cannot be made again.
    let (stock_keys, may_drop_cache) = (query.stock_groups(&keys, loops), members.len() == 1 && step.has_memoize());
    if !cost::may_misjudge_memoize(stock_keys, loops, may_drop_cache) {
        return None;
    }
    let count = || sampled_keys(level, table, &columns).or_else(|| keys_at_head(level, table, &columns));
    let of_table = level.key_counts.get_or_make(columns.clone(), count);
    // There are no more unique keys than the pages that they lead to have rows.
    let is_open = of_table.is_none_or(|keys| !cost::repeats_enough(keys, table.rows())) && key.is_to_one(query);
    let is_range = table.cheapest_scan().is_some_and(|(indexed, _)| indexed.is_some());
    let may_follow = is_range && cost::pays_for_bounding_keys(loops, joins);
    let pages = is_open.then(|| pages_of_lookups(&level.scans, &key, may_follow)).flatten();
    let by_pages =
        pages.zip(inner.size()).map(|(touched, size)| touched.pages * size.rows / f64::from(size.pages.max(1)));
    let of_table = of_table.into_iter().chain(by_pages.filter(|&most| most < stock_keys)).reduce(f64::min)?;
    let found = cost::keys_among(loops, of_table, table.rows());
    if !cost::changes_memoize(found, stock_keys, loops, may_drop_cache) {
        return None;
    }
    level.costs.note(|| (step.join.members(), CostNote::LoopKeys { inner, loops, keys: found, stock_keys }));
    if !cost::repeats_enough(found, loops) {
        return Some(LoopKeys::Distinct);
    }
    // Postgres multiplies the columns' numbers, so the first gets them all.
    let with_count = |(nth, (&key, &column)): (usize, (&Expr, &Column))| {
        Some((column, Statistics::of(query, key, Some(table)).with_distinct(if nth == 0 { found } else { 1.0 })?))
    };
    keys.iter().zip(&columns).enumerate().map(with_count).collect::<Option<_>>().map(LoopKeys::Repeating)
}

fn expression_of(column: Column, clauses: &[Clause]) -> Option<Expr> {
    clauses.iter().find_map(|clause| {
        let ExprKind::Operator { left, right, .. } = clause.expr.kind() else { return None };
        [left, right].into_iter().find(|side| side.as_column() == Some(column)).map(Expr::uncast)
    })
}

/// The distinct keys among the table's rows that pass its filters.
fn sampled_keys(level: &Level, table: Rel, columns: &[Column]) -> Option<f64> {
    let budget = level.scans.context.budget();
    if table.is_left_alone() || budget.is_exhausted() {
        return None;
    }
    let sample = row_sample(&level.scans, table, columns, Want::All)
        .filter(|it| it.rows.len() >= MIN_ROWS && !it.is_clustered())?;
    let sampled: Vec<_> = columns.iter().map(|&column| sample.column(column)).collect::<Option<_>>()?;
    let (data, (rows, _)) = (
        sampled.iter().map(|it| &*it.data).collect::<Vec<_>>(),
        sample.first_rows(cost::rows_for_counting_keys(table.rows())),
    );
    budget.joined_rows.pay_for(rows.len());
    Some(combinations(&data, rows.into_iter(), table.rows()))
}

/// The most keys that a range which is too narrow for the sample can have, if its first rows repeat theirs often enough. The rows of
/// one hour or one order lie side by side in their index.
fn keys_at_head(level: &Level, table: Rel, columns: &[Column]) -> Option<f64> {
    const MAX_ENTRIES: usize = 256;
    const ENOUGH_ROWS: usize = 96;
    let (scan, index) = (level.scans.scan(table)?, table.cheapest_scan()?.0?.index_path()?.index);
    let (mut keys, mut seen) = (FxHashSet::default(), 0);
    let note = |_, key: Option<Cells>| {
        seen += 1;
        key.map(|key| keys.insert(key)).is_some() && seen < ENOUGH_ROWS
    };
    let head = IndexEndpoint { direction: Direction::Forward, skips_nulls: false, max_entries: MAX_ENTRIES };
    let rows = rows::read_endpoint(&scan, rows::index_access(&scan, index)?, head, columns, note)?.hits as f64;
    (rows >= MIN_ROWS as f64 && cost::repeats_enough(keys.len() as f64, rows))
        .then(|| table.rows() * keys.len() as f64 / rows)
}
