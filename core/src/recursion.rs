//! The rows of a recursive query, by following some of each level's rows to the next (after Knuth's estimate of a search tree).
//!
//! Averages cannot tell: in any tree a node has one child on average, whether the walk starts at the root or at a leaf. Where a
//! level has more rows than are followed, those that are stand for the others, so a single large subtree can be missed.
//!
//! ```text
//! 54 replies; they have 6, which have 54, which have none     114 rows in 3 levels
//! ```

use crate::join::resample;
use crate::scan::draws::even_order;
use crate::{Estimate, Method, RowEstimate, Uncertainty};
use rustc_hash::{FxHashMap, FxHashSet};
use std::hash::Hash;

/// The rows of one level that are followed. The least will do once they have led to as many others.
const MIN_FOLLOWED_ROWS: usize = 24;
const MAX_FOLLOWED_ROWS: usize = 128;
/// Postgres takes every recursion to have this many levels.
const USUAL_LEVELS: usize = 10;
/// A row may be reached on this many paths, as a part is that several assemblies share.
const MAX_REPEATS: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The limit on levels, from a counter that the query tests. The first rows are one level.
    pub levels: Option<usize>,
    /// `UNION` drops a row that has come before, and so ends a cycle.
    pub drops_repeats: bool,
    /// The rows of the table that each step reads, or its distinct keys if repeats are dropped.
    pub table_rows: f64,
}

impl Limits {
    /// The most rows in a tree, down from its root or up from each of the `first_rows`.
    fn max_rows(self, first_rows: f64, levels: usize) -> f64 {
        self.table_rows.max(first_rows * levels as f64)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct RecursionSize {
    pub rows: RowEstimate,
    pub levels: usize,
    /// The levels that were probed. The others are extrapolated.
    pub followed_levels: usize,
}

/// `first` are the keys of some of the first level's rows, each with the rows that it stands for. `None` is NULL. `next` gives
/// the same for the rows that one key leads to, or nothing once its budget is spent. `None` if the rows grow without
/// end.
pub fn follow<Key: Clone + Eq + Hash>(
    first: Vec<(Option<Key>, f64)>,
    limits: Limits,
    mut next: impl FnMut(&Key) -> Option<Vec<(Option<Key>, f64)>>,
) -> Option<RecursionSize> {
    let rows_of = |level: &[(Option<Key>, f64)]| level.iter().map(|(_, rows)| rows).sum::<f64>();
    let (mut sizes, mut level, mut seen) = (vec![rows_of(&first)], first, FxHashSet::default());
    let (mut variance, mut has_ended) = (0.0, true);
    'levels: while limits.levels.is_none_or(|most| sizes.len() < most) {
        let (keys, mut is_whole) = thinned(level, |key| !limits.drops_repeats || seen.insert(key.clone()));
        level = Vec::new();
        let (all_weight, mut followed, mut followed_weight, mut squares) =
            (keys.iter().map(|key| key.1).sum::<f64>(), 0, 0.0, 0.0);
        for (key, weight) in &keys {
            if followed >= MIN_FOLLOWED_ROWS && level.len() >= MIN_FOLLOWED_ROWS {
                break;
            }
            let Some(found) = next(key) else {
                has_ended = false;
                break 'levels;
            };
            (followed, followed_weight, squares) =
                (followed + 1, followed_weight + weight, squares + (weight * rows_of(&found)).powi(2));
            level.extend(found.into_iter().map(|(key, rows)| (key, weight * rows)));
        }
        let concentration = squares / rows_of(&level).powi(2) - 1.0 / followed as f64;
        is_whole &= followed == keys.len();
        level.iter_mut().for_each(|(_, rows)| *rows *= all_weight / followed_weight);
        // The repeats among rows that were not followed go unseen, and a table has only so many rows.
        let room = if limits.drops_repeats { 1.0 - sizes[1..].iter().sum::<f64>() / limits.table_rows } else { 1.0 };
        if limits.drops_repeats && is_whole {
            level.retain(|(key, _)| key.as_ref().is_none_or(|key| !seen.contains(key)));
        }
        let rows = rows_of(&level);
        if rows < 0.5 || room <= 0.0 {
            break;
        }
        // Without a counter, a query that ends has no cycle, so more rows than this show one that a guard or a LIMIT breaks.
        if limits.levels.is_none()
            && sizes.iter().sum::<f64>() + rows > MAX_REPEATS * limits.max_rows(sizes[0], sizes.len())
        {
            return None;
        }
        variance += if is_whole { 0.0 } else { concentration.max(0.01) };
        sizes.push(if limits.drops_repeats { rows.min(room * limits.table_rows) } else { rows });
    }
    let (followed_levels, followed_rows) = (sizes.len(), sizes.iter().sum::<f64>());
    if !has_ended {
        extrapolate(&mut sizes, limits)?;
    }
    let rows = sizes.iter().sum::<f64>();
    let of_rest = if has_ended { Uncertainty::EXACT } else { Uncertainty::JOIN_INDEPENDENCE };
    let uncertainty = Uncertainty::log_normal(variance.sqrt()).and(of_rest.diluted(1.0 - followed_rows / rows));
    Some(RecursionSize { rows: Estimate::new(rows, uncertainty, Method::Index), levels: sizes.len(), followed_levels })
}

/// The keys to follow, each with the rows that it stands for, and whether those are all. Any first few are spread evenly.
fn thinned<Key: Clone + Eq + Hash>(
    level: Vec<(Option<Key>, f64)>,
    mut is_new: impl FnMut(&Key) -> bool,
) -> (Vec<(Key, f64)>, bool) {
    let (mut keys, mut positions) = (Vec::<(Key, f64)>::new(), FxHashMap::<Key, usize>::default());
    let is_listed = level.iter().all(|(_, rows)| *rows <= 1.0);
    for (key, rows) in level.into_iter().filter_map(|(key, rows)| Some((key?, rows))) {
        if is_new(&key) || !is_listed {
            let position = *positions.entry(key.clone()).or_insert(keys.len());
            keys.extend((position == keys.len()).then_some((key, 0.0)));
            keys[position].1 += rows;
        }
    }
    if keys.len() <= MIN_FOLLOWED_ROWS || is_listed && keys.len() <= MAX_FOLLOWED_ROWS {
        return (even_order(keys.len()).map(|at| keys[at].clone()).collect(), is_listed);
    }
    let weights: Vec<(usize, f64)> = keys.iter().map(|(_, rows)| *rows).enumerate().collect();
    let picks = resample(&weights, MAX_FOLLOWED_ROWS);
    let each = weights.iter().map(|(_, rows)| rows).sum::<f64>() / picks.len() as f64;
    (picks.into_iter().map(|at| (keys[at].0.clone(), each)).collect(), false)
}

/// Goes on at the rate of the last levels, for as many again, or until the table's rows are used up.
fn extrapolate(sizes: &mut Vec<f64>, limits: Limits) -> Option<()> {
    const MAX_LEVELS: usize = 10_000;
    let steps = Some((sizes.len() - 1).min(3)).filter(|&steps| steps > 0)?;
    let mut rows = sizes[sizes.len() - 1];
    let growth = (rows / sizes[sizes.len() - 1 - steps]).powf(1.0 / steps as f64);
    let levels = limits.levels.unwrap_or((2 * sizes.len()).max(USUAL_LEVELS)).min(MAX_LEVELS);
    // Paths through a graph outnumber its edges, but only a counter makes such a query end.
    let counts_paths = limits.levels.is_some() && !limits.drops_repeats;
    let max_rows = if counts_paths { f64::INFINITY } else { limits.max_rows(sizes[0], levels) };
    let mut room = max_rows - sizes[1..].iter().sum::<f64>();
    while sizes.len() < levels && rows >= 1.0 && room >= 1.0 {
        rows = (rows * growth).min(room).min(if counts_paths { limits.table_rows.powi(2) } else { room });
        room -= rows;
        sizes.push(rows);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const TREE: Limits = Limits { levels: None, drops_repeats: false, table_rows: 100_000.0 };

    /// The size of a recursion from `start`, with a budget of this many look-ups.
    fn size(start: u32, limits: Limits, mut budget: usize, children: impl Fn(u32) -> Vec<u32>) -> RecursionSize {
        let next = |&key: &u32| {
            budget = budget.checked_sub(1)?;
            Some(children(key).into_iter().map(|child| (Some(child), 1.0)).collect())
        };
        follow(vec![(Some(start), 1.0)], limits, next).unwrap()
    }

    fn tree(node: u32) -> Vec<u32> {
        (5 * node + 1..=5 * node + 5).filter(|&child| child < 100_000).collect()
    }

    #[test]
    fn a_small_subtree_is_counted_and_a_large_one_is_estimated() {
        let small = size(1000, TREE, 400, tree);
        assert_eq!((small.rows.value, small.levels, small.rows.uncertainty), (31.0, 3, Uncertainty::EXACT));
        for budget in [400, 100] {
            let whole = size(0, TREE, budget, tree).rows.value;
            assert!((70_000.0..130_000.0).contains(&whole), "{budget}: {whole}");
        }
    }

    #[test]
    fn a_counter_ends_it() {
        assert_eq!(size(0, Limits { levels: Some(3), ..TREE }, 400, tree).rows.value, 31.0);
        assert_eq!(size(0, Limits { levels: Some(900), ..TREE }, 50, |node| vec![node + 1]).rows.value, 900.0);
    }

    #[test]
    fn a_cycle_that_nothing_known_ends_has_no_estimate() {
        let next = |&node: &u32| Some((1..4).map(|step| (Some((node + step) % 4), 1.0)).collect());
        assert!(follow(vec![(Some(0), 1.0)], TREE, next).is_none());
    }

    #[test]
    fn union_ends_a_cycle() {
        let limits = Limits { drops_repeats: true, ..TREE };
        assert_eq!(size(0, limits, 400, |node| vec![(node + 1) % 7]).rows.value, 7.0);
        let graph = |node: u32| (1..=4).map(|edge| (node * 7919 + edge * 104_729) % 25_000).collect();
        assert!((20_000.0..=100_001.0).contains(&size(0, limits, 400, graph).rows.value));
    }
}
