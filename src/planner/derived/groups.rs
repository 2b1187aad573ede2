//! The number of groups, from the distinct combinations among the sampled rows that reach the grouping.

use super::sampled::SampledValues;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Grouping, Rel, RelId, Statistics};
use crate::planner::run::Level;
use rowcast_core::distinct::occupied;

/// Fewer rows are cheap to group whatever the plan, and fewer sampled ones say too little.
const LEAST_ROWS: usize = 100;

pub fn correct_groups(level: &Level, grouping: &Grouping, input: Rel, output: Rel) -> Option<()> {
    let input_rows = input.path_rows().filter(|&rows| rows >= LEAST_ROWS as f64 && !grouping.has_sets)?;
    // DISTINCT after GROUP BY sees groups, not rows. A level that may go abroad whole keeps all of its estimates.
    if input.members().is_empty() && level.query.aggregates() || level.query.may_send_limit_abroad() {
        return None;
    }
    let groups = count_groups(level, &grouping.keys, input_rows)?;
    output.scale_paths(groups / level.query.stock_groups(&grouping.keys, input_rows));
    Some(())
}

/// Takes the keys of one table together, and different tables as independent. `None` if no sample has a say.
pub fn count_groups(level: &Level, keys: &[Expr], rows: f64) -> Option<f64> {
    let query = level.query;
    let mut keys: Vec<(Option<RelId>, Expr)> =
        distinct_keys(level, keys).into_iter().map(|key| (key.only_relation(), key)).collect();
    keys.sort_by_key(|key| key.0);

    let (mut counts, mut is_sampled) = (Vec::new(), false);
    for of_rel in keys.chunk_by(|a, b| a.0 == b.0) {
        let exprs: Vec<Expr> = of_rel.iter().map(|key| key.1).collect();
        let sampled = of_rel[0].0.and_then(|id| sampled_combinations(level, query.rel(id)?, &exprs));
        is_sampled |= sampled.is_some();
        counts.push(sampled.unwrap_or_else(|| query.stock_groups(&exprs, rows)));
    }
    let (all, largest) = (counts.iter().product::<f64>(), counts.iter().copied().fold(1.0, f64::max));
    is_sampled.then(|| occupied(all, rows).max(largest).min(rows))
}

/// Of keys that the joins make equal, the first stands for all.
fn distinct_keys(level: &Level, keys: &[Expr]) -> Vec<Expr> {
    let classes = level.joins().map_or(&[][..], |joins| joins.classes());
    let class_of = |key: Expr| {
        classes.iter().position(|class| class.members.iter().any(|member| member.1.uncast().equals(key.uncast())))
    };
    let is_first = |&(at, key): &(usize, Expr)| {
        class_of(key).is_none() || keys[..at].iter().all(|&earlier| class_of(earlier) != class_of(key))
    };
    keys.iter().copied().enumerate().filter(is_first).map(|key| key.1).collect()
}

fn sampled_combinations(level: &Level, rel: Rel, keys: &[Expr]) -> Option<f64> {
    let query = level.query;
    let is_whole_table = rel.filters().is_empty() && query.base_rels().len() == 1;
    // ANALYZE has counted each whole column, and any declared set of them, from as large a sample.
    let is_counted = |key: &&Expr| is_whole_table && Statistics::of(query, **key, None).exist();
    let counted: Vec<f64> = keys.iter().filter(is_counted).map(|&key| query.stock_groups(&[key], rel.rows())).collect();
    let columns: Option<Vec<Column>> = keys.iter().map(|key| key.as_column()).collect();
    if counted.len() == keys.len()
        && (keys.len() == 1 || columns.is_some_and(|columns| rel.declares_statistics_on(&columns)))
    {
        return None;
    }
    let found = SampledValues::of(level, rel, keys, LEAST_ROWS)?.combinations()?;
    Some(counted.into_iter().fold(found, f64::max))
}
