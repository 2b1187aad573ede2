//! Sums the weights of a root table's sampled rows into a join's size.

use super::partners::Walk;
use super::{Branch, JoinNode, Path};
use crate::Selectivity;
use crate::blend::Prior;

/// The root rows of a first pass, which settles most joins.
const FIRST_PASS_ROWS: usize = 1024;
/// Sampling stops once the estimate is worth this many hits: a standard error of 3%.
const ENOUGH_HITS: f64 = 1100.0;
/// The child rows looked at for each root row.
const CHILD_ROWS_PER_ROOT_ROW: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct JoinSize {
    pub rows: f64,
    /// The number of equally weighted hits that would be as precise. Infinite if `rows` is exact.
    pub hits: f64,
    /// The hits that one result row is expected to give, for judging a sample without any.
    pub hits_per_row: f64,
    pub root_rows: usize,
    pub rows_visited: usize,
}

impl JoinSize {
    /// Lets `prior_rows` decide what the hits leave open.
    pub fn blend(&self, prior_rows: f64) -> f64 {
        // Only ratios matter, so any unit will do that keeps all sizes below 1.
        let unit = 1e3 * prior_rows.max(self.rows).max(1.0);
        let prior = Prior { trust: 0.0, ..Prior::of_product(Selectivity::new(prior_rows / unit)) };
        match self.rows {
            _ if self.hits.is_infinite() => self.rows,
            0.0 => unit * prior.update(0.0, unit * self.hits_per_row).get(),
            _ => unit * prior.update(self.hits, unit * self.hits / self.rows).get(),
        }
    }
}

/// The size of the inner join below `root`, whose rows are a uniform sample of `table_rows` in random order.
pub fn inner_join(root: &JoinNode, table_rows: f64, is_thorough: bool) -> JoinSize {
    let first = pass(root, table_rows, FIRST_PASS_ROWS);
    if first.hits >= ENOUGH_HITS / 2.0 || first.root_rows < FIRST_PASS_ROWS || !is_thorough {
        return first;
    }
    let wanted = FIRST_PASS_ROWS as f64 * ENOUGH_HITS / first.hits.max(1.0);
    let second = pass(root, table_rows, wanted as usize);
    JoinSize { rows_visited: first.rows_visited + second.rows_visited, ..second }
}

fn pass(root: &JoinNode, table_rows: f64, most_rows: usize) -> JoinSize {
    let (rows, passing) = first_passing(root, most_rows);
    let mut walk = Walk::new(CHILD_ROWS_PER_ROOT_ROW * most_rows);
    let weights = walk.weights(root, &rows);
    let (sum, squares) = weights.iter().map(|&w| f64::from(w)).fold((0.0, 0.0), |(s, q), w| (s + w, q + w * w));

    // Two draws: the sample from the table, and these rows from the sample's that pass the filter.
    let sampled = (root.rows as f64 / table_rows).min(1.0);
    let used = if passing > 0 { rows.len() as f64 / passing as f64 } else { 1.0 };
    let concentration = squares / (sum * sum);
    let of_sample = (1.0 - sampled) * (concentration * used - 1.0 / root.rows as f64);
    let of_subset = (1.0 - used) * (concentration - 1.0 / rows.len() as f64);
    let hits_per_row = sampled * used * walk.coverage;
    let hits = match sum {
        0.0 if hits_per_row >= 1.0 && walk.variance == 0.0 => f64::INFINITY,
        0.0 => 0.0,
        _ => 1.0 / (of_sample.max(0.0) + of_subset.max(0.0) + walk.variance),
    };
    JoinSize {
        rows: sum / (sampled * used),
        hits,
        hits_per_row,
        root_rows: rows.len(),
        rows_visited: walk.rows_visited,
    }
}

/// The first rows that pass the node's filter, and how many do.
fn first_passing(node: &JoinNode, most: usize) -> (Vec<u32>, usize) {
    match &node.filter {
        Some(filter) => (filter.ones().take(most).map(|row| row as u32).collect(), filter.count()),
        None => ((0..node.rows.min(most) as u32).collect(), node.rows),
    }
}

/// Up to `most` rows of `root` that pass its filter, with the results that each yields, and their share of all that do.
pub fn weighted_rows(root: &JoinNode, most: usize) -> (Vec<(u32, f32)>, f64) {
    let (rows, passing) = first_passing(root, most);
    let weights = Walk::new(CHILD_ROWS_PER_ROOT_ROW * most).weights(root, &rows);
    let share = rows.len().max(1) as f64 / passing.max(1) as f64;
    (rows.into_iter().zip(weights).collect(), share)
}

/// What outer, semi and anti joins need to know of the rows of their preserved side.
#[derive(Clone, Copy, Debug)]
pub struct Matching {
    /// The mean number of partners of a row.
    pub partners: f64,
    /// The share of rows without any.
    pub unmatched: Selectivity,
    /// The number of rows that these figures are worth.
    pub trials: f64,
    pub rows_visited: usize,
}

/// How the rows of `root` that pass its filter match `branch`, if a further `surviving` share of all pairs is kept.
pub fn matching(root: &JoinNode, branch: &Branch, surviving: Selectivity) -> Option<Matching> {
    const MOST_ROWS: usize = 4096;
    let (rows, _) = first_passing(root, MOST_ROWS);
    let mut walk = Walk::new(CHILD_ROWS_PER_ROOT_ROW * MOST_ROWS);
    let all_partners = walk.partners(branch, &rows);
    let (surviving, certainty) = (surviving.get(), walk.certainty);
    let (mut partners, mut unmatched) = (0.0, 0.0);
    for row in &all_partners {
        partners += f64::from(row.expected()) * surviving;
        let seen = f64::from(row.seen);
        let none_seen = if seen < 1.0 { 1.0 - seen * surviving } else { (1.0 - surviving).powf(seen) };
        if none_seen > 0.0 {
            unmatched +=
                none_seen * none_of(f64::from(row.unseen), f64::from(row.rate.min(1.0)) * surviving, certainty);
        }
    }
    let count = rows.len() as f64;
    (count > 0.0).then(|| Matching {
        partners: partners / count,
        unmatched: Selectivity::new(unmatched / count),
        trials: (1.0 / (1.0 / count + walk.variance)).max(walk.chances.min(count)),
        rows_visited: walk.rows_visited,
    })
}

/// The chance that none passes, of a number of rows with this mean: the generating function of the fitted family.
fn none_of(mean: f64, pass_chance: f64, certainty: f64) -> f64 {
    match mean {
        0.0 => 1.0,
        _ if certainty.abs() < 1e-6 => (-mean * pass_chance).exp(),
        _ => (1.0 - pass_chance * certainty).powf(mean / certainty),
    }
}

/// Up to `most` results of a join of two tables: a root row, one of its partners, and the results that they stand for.
/// Without `path`, every row meets every other.
pub fn result_pairs(root: &JoinNode, path: Option<&Path>, child: &JoinNode, most: usize) -> Vec<([u32; 2], f32)> {
    let mut random = fastrand::Rng::with_seed(0);
    let (rows, _) = first_passing(root, 8 * most);
    let Some(path) = path else {
        let (others, _) = first_passing(child, most);
        return (0..most).filter_map(|_| Some(([*random.choice(&rows)?, *random.choice(&others)?], 1.0))).collect();
    };
    let pair = |row: u32| match path {
        Path::Referenced(_) => {
            Some(path.targets(&[row])[0]).filter(|&other| child.admits(other)).map(|other| ([row, other], 1.0))
        }
        Path::Keyed(path) => {
            let members = path.map.members(path.map.parent_groups.get(row as usize));
            // A row is sure to meet itself, and meets the others only if they were sampled too.
            let other = *random.choice(members)?;
            let weight = if path.meets_itself && other == row { path.coverage as f32 } else { 1.0 };
            child.admits(other).then_some(([row, other], weight * members.len() as f32))
        }
    };
    rows.into_iter().filter_map(pair).take(most).collect()
}
