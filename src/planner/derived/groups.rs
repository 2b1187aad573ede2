//! The number of groups, from the distinct combinations among the sampled rows that reach the grouping.

use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Grouping, Rel, RelId};
use crate::planner::run::Level;
use rowcast_core::distinct::{combinations, occupied};

/// Fewer rows are cheap to group whatever the plan, and fewer sampled ones say too little.
const LEAST_ROWS: f64 = 100.0;

/// Takes the columns of one table together, and different tables as independent.
pub fn correct_groups(level: &Level, grouping: &Grouping, input: Rel, output: Rel) -> Option<()> {
    let input_rows = input.path_rows().filter(|&rows| rows >= LEAST_ROWS && !grouping.has_sets)?;
    let query = level.query;
    // DISTINCT after GROUP BY sees groups, not rows.
    if input.members().is_empty() && query.aggregates() {
        return None;
    }
    let mut keys: Vec<(Option<RelId>, Expr)> = distinct_keys(level, &grouping.keys)
        .into_iter()
        .map(|key| (key.as_column().map(|column| column.relation), key))
        .collect();
    keys.sort_by_key(|key| key.0);

    let (mut counts, mut is_sampled) = (Vec::new(), false);
    for of_rel in keys.chunk_by(|a, b| a.0 == b.0) {
        let exprs: Vec<Expr> = of_rel.iter().map(|key| key.1).collect();
        let sampled = of_rel[0].0.and_then(|id| sampled_combinations(level, query.rel(id)?, &exprs));
        is_sampled |= sampled.is_some();
        counts.push(sampled.unwrap_or_else(|| query.stock_groups(&exprs, input_rows)));
    }
    let (all, largest) = (counts.iter().product::<f64>(), counts.iter().copied().fold(1.0, f64::max));
    let groups = occupied(all, input_rows).max(largest).min(input_rows);
    is_sampled.then(|| output.scale_paths(groups / query.stock_groups(&grouping.keys, input_rows)))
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
    let is_whole_table = rel.filters().is_empty() && level.query.base_rels().len() == 1;
    let columns: Vec<Column> = keys.iter().filter_map(|key| key.as_column()).collect();
    // ANALYZE has counted one whole column, and any declared set of them, from as large a sample.
    if is_whole_table && (keys.len() == 1 || rel.declares_statistics_on(&columns))
        || !rel.may_read(columns.iter().copied())
    {
        return None;
    }
    let survivors = super::survivors(level, rel)?;
    let count = survivors.weighted.len() as f64;
    let stored = |&column: &Column| {
        survivors
            .rows
            .column(column)
            .filter(|sampled| sampled.data.rows() == survivors.rows.count() && sampled.data.too_wide().is_none())
    };
    let data: Vec<_> =
        columns.iter().map(stored).collect::<Option<_>>().filter(|_| count >= LEAST_ROWS.min(survivors.population))?;
    let rows: Vec<u32> = survivors.weighted.iter().map(|row| row.0).collect();
    let found =
        combinations(&data.iter().map(|sampled| &*sampled.data).collect::<Vec<_>>(), &rows, survivors.population);
    let of_widest = keys.iter().filter(|_| is_whole_table).map(|&key| level.query.stock_groups(&[key], rel.rows()));
    Some(of_widest.fold(found, f64::max))
}
