//! Sizes the joins of a hub with any of its spokes, from one pass over the hub's sampled rows for each spoke.
//!
//! A user with many posts also has many badges, so the join is the sum of each user's product, and not the product of the
//! averages. A few users can make up most of that sum, and the hub's sample may well lack them. But a spoke's sample is
//! sure to refer to them, so they are counted from there, and the hub's own sample speaks for the others.
//!
//! ```text
//! 2 heavy users with 900 posts and 80 badges each, and 1 in 10 of 5,000 with 2 and 1     144,000 + 10,000 rows
//! ```

use super::matches::{RowMatches, TreePass};
use super::size::chance_of_none;
use super::{Branch, JoinNode, JoinSize, KeyMap, Lookup};
use crate::sample::Codes;
use once_cell::unsync::OnceCell;

/// A key with this many rows in a spoke's sample is heavy. That gives their number in the table to within a third.
const HEAVY_ROWS: usize = 8;
/// Enough for all of a spoke's sample, since the matches of heavy keys matter most.
const MAX_EXAMINED_ROWS: usize = 1 << 16;

/// Some rows of a hub that pass its filters, in random order.
pub struct HubRows {
    rows: Vec<u32>,
    /// The chance that such a row is among them.
    coverage: f64,
}

/// The matches that each of some [`HubRows`] has in one spoke.
pub struct Spoke {
    expected: Vec<f32>,
    /// Inner joins need none, and they take a power each.
    chances_of_none: OnceCell<Vec<f32>>,
    matches: Vec<RowMatches>,
    certainty: f64,
    /// The relative variance of each row's figure, and that which all rows share.
    variances: Vec<f32>,
    common_variance: f64,
    /// The positions of the rows that were looked up in the table.
    verified: Vec<usize>,
}

/// How a spoke is joined, and so what a row's matches there multiply it by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SpokeKind {
    Inner,
    Left,
    Semi,
    Anti,
}

/// Some rows of a hub, with what they find in each spoke of a join.
pub type Stratum<'a> = (&'a HubRows, Vec<(&'a Spoke, SpokeKind)>);

impl HubRows {
    /// The passing rows of the hub's own sample. With `heavy`, which leads from there to a spoke's sample, its heavy keys
    /// are left out.
    pub fn sampled(hub: &JoinNode, coverage: f64, heavy: Option<&KeyMap>) -> Self {
        let is_light =
            |row: u32| heavy.is_none_or(|map| map.members(map.parent_groups.get(row as usize)).len() < HEAVY_ROWS);
        Self { rows: (0..hub.rows as u32).filter(|&row| hub.admits(row) && is_light(row)).collect(), coverage }
    }

    /// The `heavy` rows that pass the filter of the set that they are in.
    pub fn heavy(referenced: &JoinNode, mut heavy: Vec<u32>) -> Self {
        heavy.retain(|&row| referenced.admits(row));
        Self { rows: heavy, coverage: 1.0 }
    }

    /// The row at this position.
    pub fn row(&self, at: usize) -> usize {
        self.rows[at] as usize
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn follow(&self, branch: &Branch) -> Spoke {
        let mut tree_pass = TreePass { keeps_unlucky_keys: true, ..TreePass::new(MAX_EXAMINED_ROWS) };
        let all = tree_pass.matches(branch, &self.rows);
        let is_counted = branch.path.has_exact_counts();
        let variance = |row: &RowMatches| {
            let (inferred, expected) = (row.unseen * row.rate, row.expected());
            if inferred <= f32::MIN_POSITIVE.sqrt() {
                return 0.0;
            }
            // Neither the rate at which unseen matches pass is known, nor which of them do.
            let chance = if is_counted { (1.0 - row.rate).max(0.0) } else { 1.0 };
            chance * inferred / (expected * expected) * (inferred / (row.seen + 1.0) + 1.0)
        };
        Spoke {
            expected: all.iter().map(|row| row.expected()).collect(),
            chances_of_none: OnceCell::new(),
            certainty: tree_pass.certainty,
            variances: all.iter().map(variance).collect(),
            common_variance: tree_pass.variance,
            verified: Vec::new(),
            matches: all,
        }
    }
}

impl Spoke {
    /// Whether the samples leave the matches of the row at this position in much doubt.
    pub fn is_doubtful(&self, at: usize) -> bool {
        const MIN_VARIANCE: f32 = 0.1;
        self.variances[at] > MIN_VARIANCE && !self.verified.contains(&at)
    }

    /// Replaces them by what an index has shown.
    pub fn verify(&mut self, at: usize, lookup: Lookup) {
        let unchecked = (lookup.entries - lookup.checked).max(0.0);
        let (expected, variance) = match lookup.fanout() {
            0.0 => (f64::from(self.expected[at]).min(0.25 * unchecked / (lookup.checked + 1.0)), 1.0),
            matches => (matches, lookup.variance() / (matches * matches)),
        };
        (self.expected[at], self.variances[at]) = (expected as f32, variance as f32);
        let mut chances = self.chances_of_none().to_vec();
        chances[at] = if lookup.passed > 0.0 { 0.0 } else { (-expected).exp() as f32 };
        self.chances_of_none = chances.into();
        self.verified.push(at);
    }

    fn chances_of_none(&self) -> &[f32] {
        self.chances_of_none
            .get_or_init(|| self.matches.iter().map(|row| chance_of_none(*row, 1.0, self.certainty) as f32).collect())
    }

    /// Multiplies each of the first rows' `weights` by what its matches make of it.
    fn apply(&self, kind: SpokeKind, weights: &mut [f64]) {
        let rows = weights.iter_mut().zip(&self.expected);
        if kind == SpokeKind::Inner {
            return rows.for_each(|(weight, &expected)| *weight *= f64::from(expected));
        }
        for ((weight, &expected), &none) in rows.zip(self.chances_of_none()) {
            *weight *= f64::from(match kind {
                SpokeKind::Inner | SpokeKind::Left => expected + none,
                SpokeKind::Semi => 1.0 - none,
                SpokeKind::Anti => none,
            });
        }
    }
}

/// The few rows, each as its stratum and its position, whose doubtful matches could move a join of `rows` the most.
pub fn weighty_rows(strata: &[Stratum], rows: f64) -> Vec<(usize, usize)> {
    const MAX_ROWS: usize = 3;
    /// A row whose standard error is a smaller fraction of the whole is not worth a look-up.
    const MIN_FRACTION: f64 = 0.15;
    let mut found = Vec::new();
    for (position, (hub, spokes)) in strata.iter().enumerate() {
        for (at, weight) in weights_of(spokes, hub.count()).into_iter().enumerate() {
            let weight = weight / hub.coverage;
            // Only a row of some weight can have a large error, and this spares the others the rest.
            if weight > 0.01 * rows {
                let doubtful = spokes.iter().filter(|(spoke, _)| spoke.is_doubtful(at));
                found.push((
                    weight * f64::from(doubtful.map(|(spoke, _)| spoke.variances[at]).sum::<f32>()).sqrt(),
                    position,
                    at,
                ));
            }
        }
    }
    found.retain(|row| row.0 > MIN_FRACTION * rows);
    found.sort_by(|a, b| b.0.total_cmp(&a.0));
    found.into_iter().take(MAX_ROWS).map(|(_, position, at)| (position, at)).collect()
}

/// The weights of the hub's first `rows`. One spoke at a time, the loops are vectorised.
fn weights_of(spokes: &[(&Spoke, SpokeKind)], rows: usize) -> Vec<f64> {
    let mut weights = vec![1.0; rows];
    spokes.iter().for_each(|(spoke, kind)| spoke.apply(*kind, &mut weights));
    weights
}

/// The size of the join of disjoint `strata` of a hub with the same spokes. Of each it uses at most `max_rows`, so a small
/// budget makes it less certain, and no smaller or larger.
pub fn star_size(strata: &[Stratum], max_rows: usize) -> JoinSize {
    let mut size = JoinSize { rows: 0.0, hits: 0.0, hits_per_row: 1.0, root_rows: 0, rows_visited: 0 };
    let mut variance = 0.0;
    for (hub, spokes) in strata.iter().filter(|(hub, _)| hub.count() > 0 || hub.coverage < 1.0) {
        let used = hub.count().min(max_rows);
        let rate = hub.coverage * used.max(1) as f64 / hub.count().max(1) as f64;
        let (mut sum, mut squares) = (0.0, 0.0);
        let mut of_matches = vec![0.0_f32; used];
        for (spoke, _) in spokes {
            of_matches.iter_mut().zip(&spoke.variances).for_each(|(total, variance)| *total += variance);
        }
        for (weight, of_matches) in weights_of(spokes, used).into_iter().zip(of_matches) {
            (sum, squares) = (sum + weight, squares + weight * weight * (1.0 - rate + f64::from(of_matches)));
        }
        let common: f64 = spokes.iter().map(|(spoke, _)| spoke.common_variance.min(1.0)).sum();
        variance += (squares + common * sum * sum) / (rate * rate);
        size.rows += sum / rate;
        size.hits_per_row = size.hits_per_row.min(rate);
        // A product takes a small part of the time that following a row does.
        (size.root_rows, size.rows_visited) = (size.root_rows + used, size.rows_visited + used * spokes.len() / 16);
    }
    JoinSize { hits: if size.rows > 0.0 { size.rows * size.rows / variance } else { 0.0 }, ..size }
}

/// The heavy ones among so many `referenced` rows, to which a link's `targets` lead from a spoke's sample.
pub fn heavy_rows(targets: &Codes, referenced: usize) -> Vec<u32> {
    // A target is its row plus one.
    let counts = targets.tally(referenced + 1);
    (0..referenced as u32).filter(|&row| counts[row as usize + 1] as usize >= HEAVY_ROWS).collect()
}
