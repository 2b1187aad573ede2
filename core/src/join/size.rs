//! Sums the weights of a root table's sampled rows into a join's size.
//!
//! A row's weight is the number of results that it takes part in. The rows are taken to be a uniform sample, so the sum
//! scales up to the table (Horvitz and Thompson's estimator).
//!
//! ```text
//! 1,000 of 100,000 orders are sampled; 200 pass their filter, and have 600 items that pass theirs: 60,000 rows
//! ```

use super::matches::{RowMatches, TreePass};
use super::{Branch, JoinNode, Path};
use crate::{Observation, Selectivity};

/// The root rows of a first pass, which settles most joins.
const FIRST_PASS_ROWS: usize = 1024;
/// Sampling stops once the estimate is worth this many hits: a standard error of 3%.
const ENOUGH_HITS: f64 = 1100.0;
/// The child rows looked at for each root row.
const CHILD_ROWS_PER_ROOT_ROW: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct JoinSize {
    pub rows: f64,
    /// The effective sample size: the hits that a plain sample would need to be as precise. Infinite if `rows` is exact.
    pub hits: f64,
    /// The hits that one result row is expected to give, for judging a sample without any.
    pub hits_per_row: f64,
    pub root_rows: usize,
    pub rows_visited: usize,
}

impl JoinSize {
    pub(super) fn observation(&self) -> Observation {
        /// So few may be all inferred, and then say no more than the chances that the samples had to meet.
        const FEW_HITS: f64 = 3.0;
        if self.rows > 0.0 && self.hits < FEW_HITS {
            let max_hits = self.rows * self.hits_per_row / (1.0 - self.hits_per_row).max(0.0);
            Observation::with_effective_hits(self.rows, self.hits.min(max_hits))
        } else if self.rows > 0.0 || self.hits.is_infinite() {
            Observation::with_effective_hits(self.rows, self.hits)
        } else {
            Observation::Hits { hits: 0.0, exposure: self.hits_per_row }
        }
    }
}

/// How many of the root's sampled rows are followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thoroughness {
    FirstPass,
    UntilPrecise,
}

/// A sampled row, and the number of results that it takes part in.
#[derive(Clone, Copy, Debug)]
pub struct WeightedRow {
    pub row: u32,
    pub weight: f32,
}

pub struct WeightedRows {
    pub rows: Vec<WeightedRow>,
    /// Their fraction of the sampled rows that pass the root's filter.
    pub fraction: f64,
    pub rows_visited: usize,
}

/// A root row and one of its matches, with the number of results that they stand for.
#[derive(Clone, Copy, Debug)]
pub struct RowPair {
    pub rows: [u32; 2],
    pub weight: f32,
}

/// The size of the inner join below `root`, whose rows are a uniform sample of `table_rows` in random order.
pub fn inner_join(root: &JoinNode, table_rows: f64, thoroughness: Thoroughness) -> JoinSize {
    let first = pass(root, table_rows, FIRST_PASS_ROWS);
    if first.hits >= ENOUGH_HITS / 2.0 || first.root_rows < FIRST_PASS_ROWS || thoroughness == Thoroughness::FirstPass {
        return first;
    }
    let wanted = FIRST_PASS_ROWS as f64 * ENOUGH_HITS / first.hits.max(1.0);
    let second = pass(root, table_rows, wanted as usize);
    JoinSize { rows_visited: first.rows_visited + second.rows_visited, ..second }
}

fn pass(root: &JoinNode, table_rows: f64, max_rows: usize) -> JoinSize {
    let (rows, passing) = first_passing(root, max_rows);
    let mut tree_pass = TreePass::new(CHILD_ROWS_PER_ROOT_ROW * max_rows);
    let weights = tree_pass.weights(root, &rows);
    let (sum, squares) = weights.iter().map(|&w| f64::from(w)).fold((0.0, 0.0), |(s, q), w| (s + w, q + w * w));

    // Two draws: the sample from the table, and these rows from the sample's that pass the filter.
    let sampled = (root.rows as f64 / table_rows).min(1.0);
    let used = if passing > 0 { rows.len() as f64 / passing as f64 } else { 1.0 };
    let concentration = squares / (sum * sum);
    let of_sample = (1.0 - sampled) * (concentration * used - 1.0 / root.rows as f64);
    let of_subset = (1.0 - used) * (concentration - 1.0 / rows.len() as f64);
    let hits_per_row = sampled * used * tree_pass.coverage;
    let hits = match sum {
        0.0 if hits_per_row >= 1.0 && tree_pass.variance == 0.0 => f64::INFINITY,
        0.0 => 0.0,
        _ => 1.0 / (of_sample.max(0.0) + of_subset.max(0.0) + tree_pass.variance),
    };
    JoinSize {
        rows: sum / (sampled * used),
        hits,
        hits_per_row,
        root_rows: rows.len(),
        rows_visited: tree_pass.rows_visited,
    }
}

/// The first rows that pass the node's filter, and how many do.
fn first_passing(node: &JoinNode, most: usize) -> (Vec<u32>, usize) {
    match &node.filter {
        Some(filter) => (filter.ones().take(most).map(|row| row as u32).collect(), filter.count()),
        None => ((0..node.rows.min(most) as u32).collect(), node.rows),
    }
}

/// Returns up to `most` rows of `root` that pass its filter.
pub fn weighted_rows(root: &JoinNode, most: usize) -> WeightedRows {
    let (rows, passing) = first_passing(root, most);
    let mut tree_pass = TreePass::new(CHILD_ROWS_PER_ROOT_ROW * most);
    let weights = tree_pass.weights(root, &rows);
    let fraction = rows.len().max(1) as f64 / passing.max(1) as f64;
    WeightedRows {
        rows: rows.into_iter().zip(weights).map(|(row, weight)| WeightedRow { row, weight }).collect(),
        fraction,
        rows_visited: tree_pass.rows_visited,
    }
}

/// What outer, semi and anti joins need to know of the rows of their preserved side.
#[derive(Clone, Copy, Debug)]
pub struct Matching {
    /// The mean number of matches of a row.
    pub fanout: f64,
    /// The fraction of rows without any.
    pub unmatched: Selectivity,
    /// How far that fraction rests on the fit for matches that were not sampled: the mean of p(1 - p), where p is a row's
    /// chance of having none.
    pub doubt: f64,
    /// The effective sample size: the rows that a plain sample would need for these figures to be as precise.
    pub trials: f64,
    pub rows_visited: usize,
}

/// How up to `max_rows` of `root` that pass its filter match `branch`, if a further `surviving` fraction of all pairs is kept.
pub fn matching(root: &JoinNode, branch: &Branch, surviving: Selectivity, max_rows: usize) -> Option<Matching> {
    let (rows, _) = first_passing(root, max_rows);
    let mut tree_pass = TreePass::new(CHILD_ROWS_PER_ROOT_ROW * max_rows);
    let all_matches = tree_pass.matches(branch, &rows);
    let (surviving, certainty) = (surviving.get(), tree_pass.certainty);
    let (mut matches, mut unmatched, mut doubt) = (0.0, 0.0, 0.0);
    for row in &all_matches {
        matches += f64::from(row.expected()) * surviving;
        let none = chance_of_none(*row, surviving, certainty);
        (unmatched, doubt) = (unmatched + none, doubt + none * (1.0 - none));
    }
    let count = rows.len() as f64;
    (count > 0.0).then(|| Matching {
        fanout: matches / count,
        unmatched: Selectivity::new(unmatched / count),
        doubt: doubt / count,
        trials: (1.0 / (1.0 / count + tree_pass.variance)).max(tree_pass.chances.min(count)),
        rows_visited: tree_pass.rows_visited,
    })
}

/// The chance that a row has no result, if a further `surviving` fraction of them is kept.
pub(super) fn chance_of_none(row: RowMatches, surviving: f64, certainty: f64) -> f64 {
    let seen = f64::from(row.seen);
    let none_seen = match seen {
        ..1.0 => 1.0 - seen * surviving,
        _ if surviving == 1.0 => return 0.0,
        _ => (1.0 - surviving).powf(seen),
    };
    none_seen * none_of(f64::from(row.unseen), f64::from(row.rate.min(1.0)) * surviving, certainty)
}

/// The chance that none passes, of a number of rows with this mean: the generating function of the fitted family.
fn none_of(mean: f64, pass_chance: f64, certainty: f64) -> f64 {
    match mean {
        0.0 => 1.0,
        _ if certainty.abs() < 1e-6 => (-mean * pass_chance).exp(),
        _ => (1.0 - pass_chance * certainty).powf(mean / certainty),
    }
}

/// Returns up to `most` results of a join of two tables. Without `path`, every row meets every other.
pub fn result_pairs(root: &JoinNode, path: Option<&Path>, child: &JoinNode, most: usize) -> Vec<RowPair> {
    let mut random = fastrand::Rng::with_seed(0);
    let (rows, _) = first_passing(root, 8 * most);
    let Some(path) = path else {
        let (others, _) = first_passing(child, most);
        let any_pair = |_| Some(RowPair { rows: [*random.choice(&rows)?, *random.choice(&others)?], weight: 1.0 });
        return (0..most).filter_map(any_pair).collect();
    };
    let pairs: Vec<RowPair> = match path {
        Path::Referenced(_) => rows
            .iter()
            .zip(path.targets(&rows))
            .map(|(&row, other)| RowPair { rows: [row, other], weight: 1.0 })
            .collect(),
        Path::Keyed(path) => {
            let pair = |&row: &u32| {
                let members = path.map.members(path.map.parent_groups.get(row as usize));
                // A row is sure to meet itself, and meets the others only if they were sampled too.
                let other = *random.choice(members)?;
                let weight = if path.meets_itself && other == row { path.coverage as f32 } else { 1.0 };
                Some(RowPair { rows: [row, other], weight: weight * members.len() as f32 })
            };
            rows.iter().filter_map(pair).collect()
        }
    };
    pairs.into_iter().filter(|pair| child.admits(pair.rows[1])).take(most).collect()
}
