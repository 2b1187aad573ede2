//! The number of groups, from the distinct combinations among the sampled rows that reach the grouping.
//!
//! The keys of one table are counted together. Those of different tables are taken as independent.
//!
//! ```text
//! GROUP BY city, state, with 100 cities in 10 states      Postgres: 1,000 groups      the sample: 100
//! ```

use super::Derived;
use crate::estimate::level::Level;
use crate::pg::nodes::{Column, Expr};
use crate::pg::planning::{Grouping, Rel, Statistics};
use rowcast_core::distinct;

/// Fewer rows are cheap to group whatever the plan, and fewer sampled ones say too little.
const LEAST_ROWS: usize = 100;

impl Derived {
    /// How many times more groups `input` has than Postgres thinks. `None` if no sample has a say.
    pub fn correction_of_groups(&self, grouping: &Grouping, input: Rel) -> Option<f64> {
        let query = input.query;
        let rows = input.path_rows().filter(|&rows| rows >= LEAST_ROWS as f64 && !grouping.has_sets)?;
        // DISTINCT after GROUP BY sees groups, not rows. A short level has few of either.
        if input.members().is_empty() && query.aggregates() || self.levels.of(query).bound().is_some() {
            return None;
        }
        Some(
            self.count_groups(&self.levels.of(query), &grouping.keys, rows)? / query.stock_groups(&grouping.keys, rows),
        )
    }

    /// `None` if no sample has a say.
    pub(super) fn count_groups(&self, level: &Level, keys: &[Expr], rows: f64) -> Option<f64> {
        let mut keys = distinct_keys(level, keys);
        keys.sort_by_cached_key(|key| key.only_relation());
        let (mut counts, mut is_sampled) = (Vec::new(), false);
        for of_rel in keys.chunk_by(|a, b| a.only_relation() == b.only_relation()) {
            let sampled =
                of_rel[0].only_relation().and_then(|id| self.sampled_combinations(level, level.query.rel(id)?, of_rel));
            is_sampled |= sampled.is_some();
            counts.push(sampled.unwrap_or_else(|| level.query.stock_groups(of_rel, rows)));
        }
        is_sampled.then(|| distinct::groups(&counts, rows))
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
