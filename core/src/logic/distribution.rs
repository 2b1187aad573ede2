//! How a variable's rows spread over its cells.

use super::{Cell, CellSet};
use crate::Selectivity;

/// What `pg_statistic` says of a column, as seen from the query's sorted constants.
#[derive(Debug, Default)]
pub struct ColumnStatistics {
    pub null_fraction: f64,
    pub distinct: f64,
    /// The cell and the fraction of rows of each most common value.
    pub common: Vec<(Cell, f64)>,
    /// For each constant, the fraction of the other values that are at most it. `None` without histogram or bounds.
    pub positions: Option<Vec<f64>>,
    /// The least fraction of the other values that an open end keeps, since rows may have arrived past the histogram.
    pub open_end_fraction: f64,
    /// The ranks of constants that directly follow the one before, as 8 follows 7 among integers.
    pub adjacent: Vec<u32>,
    /// The ranks of constants that are inner bounds of the histogram.
    pub on_bounds: Vec<u32>,
    pub buckets: usize,
    pub constants: usize,
}

impl ColumnStatistics {
    /// Whether the MCVs are all that there are.
    pub fn is_complete(&self) -> bool {
        self.null_fraction + self.common.iter().map(|value| value.1).sum::<f64>() > 1.0 - 1e-6
    }
}

#[derive(Clone, Debug)]
pub struct Distribution {
    /// The fraction of rows in the cells before each index.
    cumulative: Vec<f64>,
    /// The fraction of rows whose values are known to be no constant, but not where they lie.
    unplaced: f64,
    distinct: f64,
}

impl Distribution {
    /// A yes/no variable that is never NULL.
    pub fn truth(selectivity: Selectivity) -> Self {
        Self::from_fractions(&[0.0, 1.0 - selectivity.get(), selectivity.get(), 0.0], 0.0, 2.0)
    }

    /// Assumes, as Postgres does, that the values outside the most common ones are equally frequent.
    pub fn from_statistics(statistics: &ColumnStatistics) -> Self {
        let ColumnStatistics { null_fraction, distinct, common, constants, on_bounds, buckets, .. } = statistics;
        let mut selectivities = vec![0.0; 2 * constants + 2];
        selectivities[0] = *null_fraction;
        for &(cell, selectivity) in common {
            selectivities[cell.index() as usize] += selectivity;
        }
        let rest = (1.0 - selectivities.iter().sum::<f64>()).max(0.0);
        let rarest_common = common.iter().map(|value| value.1).fold(1.0, f64::min);
        let each_rare = (rest / (distinct - common.len() as f64).max(1.0)).min(rarest_common);

        let mut rare = vec![0.0; selectivities.len()];
        for at in (2..selectivities.len()).step_by(2) {
            rare[at] = if selectivities[at] == 0.0 { each_rare } else { 0.0 };
        }
        // A bound is a value drawn by its frequency. If the list was cut off among values that fill much of a bucket,
        // it is likely to be one of those that just missed the list.
        if !common.is_empty() && rarest_common > rest / (4 * buckets) as f64 {
            for at in
                on_bounds.iter().map(|&rank| Cell::At(rank).index() as usize).filter(|&at| selectivities[at] == 0.0)
            {
                rare[at] = each_rare.max(rarest_common.min(rest / *buckets as f64) / 2.0);
            }
        }
        let listed: f64 = rare.iter().sum();
        let mut unplaced = (rest - listed).max(0.0);
        if let Some(positions) = &statistics.positions {
            place_gaps(statistics, positions, rest, &mut rare);
            unplaced = 0.0;
        }
        // Constants keep their fraction, and the gaps share what is left.
        let in_gaps: f64 = rare.iter().skip(1).step_by(2).sum();
        let scales = [(rest / listed).min(1.0), ((rest - listed).max(0.0) / in_gaps).min(1.0)];
        for (cell, selectivity) in rare.iter().enumerate().filter(|(_, selectivity)| **selectivity > 0.0) {
            selectivities[cell] += selectivity * scales[cell % 2];
        }
        Self::from_fractions(&selectivities, unplaced, *distinct)
    }

    /// `selectivities` has one entry for each cell.
    pub fn from_fractions(selectivities: &[f64], unplaced: f64, distinct: f64) -> Self {
        let mut total = 0.0;
        let running = selectivities.iter().map(|selectivity| {
            total += selectivity;
            total
        });
        Self { cumulative: [0.0].into_iter().chain(running).collect(), unplaced, distinct: distinct.max(1.0) }
    }

    pub fn selectivity(&self, cells: &CellSet) -> Selectivity {
        if cells.is_empty() {
            return Selectivity::IMPOSSIBLE;
        }
        let cell_count = self.cumulative.len() as u32 - 1;
        let (mut placed, mut gaps) = (0.0, 0);
        for run in cells.runs() {
            let (start, end) = (run.start.min(cell_count), run.end.min(cell_count));
            placed += self.cumulative[end as usize] - self.cumulative[start as usize];
            gaps += end / 2 - start / 2;
        }
        let of_unplaced = match gaps {
            0 => 0.0,
            _ if gaps == cell_count / 2 => 1.0,
            _ => Selectivity::UNKNOWN_RANGE.get(),
        };
        Selectivity::new(placed + of_unplaced * self.unplaced)
    }

    pub fn distinct(&self) -> f64 {
        self.distinct
    }

    pub fn not_null(&self) -> Selectivity {
        Selectivity::new(1.0 - self.cumulative[1])
    }
}

/// Fills the gaps of `rare`, whose constants are filled already, from the constants' positions.
fn place_gaps(statistics: &ColumnStatistics, positions: &[f64], rest: f64, rare: &mut [f64]) {
    let mut reached = 0.0;
    for (rank, position) in positions.iter().chain(&[1.0]).enumerate() {
        let gap = Cell::Below(rank as u32).index() as usize;
        let position = position.clamp(reached, 1.0);
        let at_constant = rare.get(gap + 1).copied().unwrap_or(0.0);
        let is_open = rank == 0 || rank == positions.len();
        let least = if is_open { statistics.open_end_fraction * rest } else { 0.0 };
        rare[gap] = ((position - reached) * rest - at_constant).max(least);
        reached = position;
    }
    for &rank in &statistics.adjacent {
        rare[Cell::Below(rank).index() as usize] = 0.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logic::Comparison::{self, *};

    fn check(statistics: &ColumnStatistics, comparison: Comparison, rank: u32, expected: f64) {
        let selectivity =
            Distribution::from_statistics(statistics).selectivity(&CellSet::comparing(comparison, rank)).get();
        assert!((selectivity - expected).abs() < 1e-9, "{comparison:?} {rank}: {selectivity} is not {expected}");
    }

    #[test]
    fn common_values_and_histogram_add_up() {
        let statistics = ColumnStatistics {
            null_fraction: 0.1,
            distinct: 102.0,
            common: vec![(Cell::At(0), 0.3), (Cell::Below(2), 0.1)],
            positions: Some(vec![0.2, 0.6]),
            constants: 2,
            ..Default::default()
        };
        check(&statistics, Equal, 0, 0.3);
        check(&statistics, Equal, 1, 0.005);
        check(&statistics, NotEqual, 0, 0.6);
        check(&statistics, Less, 0, 0.1);
        check(&statistics, AtMost, 1, 0.6);
        check(&statistics, Greater, 1, 0.3);
    }

    #[test]
    fn a_histogram_bound_just_missed_the_list() {
        let with_rarest = |rarest| ColumnStatistics {
            distinct: 1001.0,
            common: vec![(Cell::Below(0), rarest)],
            on_bounds: vec![0],
            buckets: 100,
            constants: 2,
            ..Default::default()
        };
        check(&with_rarest(0.008), Equal, 0, 0.004);
        check(&with_rarest(0.008), Equal, 1, 0.000_992);
        check(&with_rarest(0.002), Equal, 0, 0.000_998);
    }

    #[test]
    fn without_bounds_a_range_is_a_third() {
        let statistics = ColumnStatistics { distinct: 10.0, constants: 1, ..Default::default() };
        check(&statistics, Equal, 0, 0.1);
        check(&statistics, NotEqual, 0, 0.9);
        check(&statistics, Less, 0, 0.3);
    }

    #[test]
    fn a_list_longer_than_the_distinct_count_stays_within_the_rows() {
        let statistics = ColumnStatistics { null_fraction: 0.5, distinct: 2.0, constants: 9, ..Default::default() };
        let list = CellSet::from_runs((0..9).map(|rank| Cell::At(rank).index()).map(|at| at..at + 1));
        assert!((Distribution::from_statistics(&statistics).selectivity(&list).get() - 0.5).abs() < 1e-9);
    }
}
