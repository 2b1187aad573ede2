//! What the aggregates of one argument come to in a simulated group.
//!
//! The rows that were not sampled are drawn from Pólya's urn: each repeats a row of its own group, or comes from all rows. An
//! analysis of variance says how often it does which. The values are taken to be unrelated to the size of their group.
//!
//! ```text
//! an order's lines have any quantity from 1 to 50     a sum over 7 lines is near 180, and seldom over 300
//! all of them have the order's date                   the latest date is that of its one sampled line
//! ```

use super::SimulatedGroup;
use crate::distinct::occupied;

/// The sum of more rows is scaled up from this many.
const MAX_DRAWS: usize = 24;
const MAX_STRENGTH: f64 = 1e7;

/// The rank of a row's value, or `None` if it is NULL or the aggregate's FILTER drops the row.
type Rank = Option<u32>;

/// An aggregate's argument on the sampled rows.
pub struct Values {
    /// Each row is in it as often as it is in the grouping's input, roughly. Ascending.
    pool: Vec<Rank>,
    /// The values as numbers, by rank. 0 for a type without a scale.
    numbers: Vec<f64>,
    mean: Moments,
    /// The pool counts as this many of a group's own rows.
    strength: f64,
    distinct: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub count: f64,
    pub distinct: f64,
    pub sum: f64,
    /// The ranks of the least and the greatest value.
    pub extremes: Option<[u32; 2]>,
}

/// The count and the sum, for one row or for several.
type Moments = [f64; 2];

impl Values {
    /// `by_group` has the sampled rows of each group, as far as those are known. All rows have this many `distinct` values.
    pub fn new(mut pool: Vec<Rank>, numbers: Vec<f64>, by_group: &[Vec<Rank>], distinct: f64) -> Self {
        pool.sort_unstable();
        let mut values = Self { pool, numbers, mean: [0.0; 2], strength: strength(by_group), distinct };
        values.mean = values.moments(&values.pool).map(|total| total / values.pool.len().max(1) as f64);
        values
    }

    /// The totals for an aggregate of all rows, which have nothing in common that the pool lacks.
    #[must_use]
    pub fn of_one_group(self) -> Self {
        Self { strength: MAX_STRENGTH, ..self }
    }

    /// `own` are those of the group's sampled rows.
    pub fn totals(&self, group: &SimulatedGroup, own: &[Rank], random: &mut fastrand::Rng) -> Totals {
        let own = &own[..own.len().min(group.rows as usize)];
        let (unseen, known) = (group.rows - own.len() as f64, own.len() as f64 + self.strength);
        let mut rows = own.to_vec();
        for _ in 0..(unseen as usize).min(MAX_DRAWS) {
            let is_new = random.f64() * (rows.len() as f64 + self.strength) < self.strength;
            let urn = if is_new { &self.pool } else { &rows };
            rows.push(random.choice(urn).copied().flatten());
        }
        let drawn = (rows.len() - own.len()).max(1) as f64;

        // The mean of all unseen rows strays less from what is expected than that of a few does.
        let damping = ((1.0 + known / unseen.max(1.0)) / (1.0 + known / drawn)).sqrt();
        let (of_own, of_drawn) = (self.moments(own), self.moments(&rows[own.len()..]));
        let [count, sum] = [0, 1].map(|at| {
            let expected = (of_own[at] + self.strength * self.mean[at]) / known;
            of_own[at] + unseen * (expected + damping * (of_drawn[at] / drawn - expected))
        });

        let left = group.rows - rows.len() as f64;
        let new_values = self.mean[0] * self.strength * (left / (rows.len() as f64 + self.strength)).ln_1p();
        let mut ranks: Vec<u32> = rows.into_iter().flatten().collect();
        ranks.sort_unstable();
        ranks.dedup();
        let added = occupied(self.distinct.max(1.0), new_values) * (1.0 - ranks.len() as f64 / self.distinct).max(0.0);
        let distinct = ranks.len() as f64 + if new_values >= 1.0 { added } else { 0.0 };
        if random.f64() < new_values {
            ranks.extend(self.draw_extremes(new_values, random).into_iter().flatten());
        }
        let extremes = ranks.iter().min().zip(ranks.iter().max()).map(|(&least, &greatest)| [least, greatest]);
        let count = if extremes.is_some() { count.round().max(1.0) } else { 0.0 };
        Totals { count, distinct: distinct.round().clamp(count.min(1.0), count), sum, extremes }
    }

    /// The least and the greatest of `count` values from the pool.
    fn draw_extremes(&self, count: f64, random: &mut fastrand::Rng) -> [Rank; 2] {
        let values = &self.pool[self.pool.partition_point(Option::is_none)..];
        let mut greatest_fraction = || random.f64().powf(1.0 / count.max(1.0));
        [1.0 - greatest_fraction(), greatest_fraction()].map(|fraction| {
            *values.get(((fraction * values.len() as f64) as usize).min(values.len().checked_sub(1)?))?
        })
    }

    fn moments(&self, rows: &[Rank]) -> Moments {
        rows.iter().flatten().fold([0.0; 2], |[count, sum], &rank| [count + 1.0, sum + self.numbers[rank as usize]])
    }
}

/// The variance of ranks within groups, over that between them.
fn strength(by_group: &[Vec<Rank>]) -> f64 {
    /// Where too few groups have several sampled rows, a twentieth of the variance is taken to lie between groups.
    const USUAL: f64 = 20.0;
    const MIN_DEGREES_OF_FREEDOM: f64 = 20.0;
    let highest = by_group.iter().flatten().flatten().max().map_or(1.0, |&rank| f64::from(rank) + 1.0);
    let [mut groups, mut rows, mut sum, mut squares, mut within] = [0.0; 5];
    for group in by_group.iter().filter(|group| group.len() > 1) {
        let scores = || group.iter().map(|rank| rank.map_or(-1.0, |rank| f64::from(rank) / highest));
        let (own_sum, own_squares) = (scores().sum::<f64>(), scores().map(|score| score * score).sum::<f64>());
        (groups, rows, sum, squares) = (groups + 1.0, rows + group.len() as f64, sum + own_sum, squares + own_squares);
        within += own_squares - own_sum * own_sum / group.len() as f64;
    }
    if rows - groups < MIN_DEGREES_OF_FREEDOM || groups < 2.0 {
        return USUAL;
    }
    let mean_within = within.max(0.0) / (rows - groups);
    let mean_between = (squares - sum * sum / rows - within) / (groups - 1.0);
    // What chance alone would show is taken off, at one standard error.
    let surplus = mean_between - mean_within * (1.0 + (2.0 / (groups - 1.0) + 2.0 / (rows - groups)).sqrt());
    (mean_within * rows / groups / surplus.max(1e-12)).clamp(1e-3, MAX_STRENGTH)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quantities(by_group: &[Vec<Rank>]) -> Values {
        Values::new((0..50).map(Some).collect(), (1..=50).map(f64::from).collect(), by_group, 50.0)
    }

    fn simulated(values: &Values, rows: f64, own: &[Rank]) -> Vec<Totals> {
        let (group, mut random) =
            (SimulatedGroup { rows, weight: 1.0, sampled: Vec::new() }, fastrand::Rng::with_seed(0));
        (0..4000).map(|_| values.totals(&group, own, &mut random)).collect()
    }

    #[test]
    fn unrelated_values_sum_as_independent_ones_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let pairs: Vec<_> = (0..2000).map(|_| vec![Some(random.u32(..50)), Some(random.u32(..50))]).collect();
        for rows in [7.0, 1000.0] {
            let totals = simulated(&quantities(&pairs), rows, &[]);
            let variance = totals.iter().map(|it| (it.sum - 25.5 * rows).powi(2)).sum::<f64>() / totals.len() as f64;
            assert!((variance / (208.25 * rows) - 1.0).abs() < 0.15, "{rows}: {variance}");
            assert!(totals.iter().all(|it| it.count == rows));
        }
        let large = simulated(&quantities(&pairs), 1000.0, &[])[0];
        assert_eq!((large.distinct, large.extremes), (50.0, Some([0, 49])));
    }

    #[test]
    fn a_value_that_the_key_determines_fills_its_group() {
        let pairs: Vec<_> = (0..200).map(|group| vec![Some(group % 50); 2]).collect();
        let totals = simulated(&quantities(&pairs), 100.0, &[Some(9)]);
        let uniform = totals.iter().filter(|it| it.distinct == 1.0 && it.extremes == Some([9, 9])).count();
        assert!(uniform > 3950 && (totals[0].sum - 1000.0).abs() < 5.0, "{uniform}, {:?}", totals[0]);
    }

    #[test]
    fn a_group_of_nulls_has_no_value() {
        let totals = simulated(&Values::new(vec![None], Vec::new(), &[], 0.0), 100.0, &[None])[0];
        assert_eq!((totals.count, totals.distinct, totals.extremes), (0.0, 0.0, None));
    }
}
