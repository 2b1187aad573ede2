//! Selectivities of an operator of which nothing is known but its answers on a column's statistics.

use crate::{Estimate, Method, Observation, Selectivity, Uncertainty, weigh};

/// The values of each side that a join estimate tries, so at most its square in calls.
const MAX_VALUES: usize = 128;

/// A column's stored values, numbered: first the most common ones, then the histogram's, which stand for all others.
pub struct Witnesses {
    pub common: Vec<f64>,
    pub others: usize,
    pub null_fraction: f64,
    pub distinct: f64,
}

impl Witnesses {
    fn other_fraction(&self) -> f64 {
        (1.0 - self.null_fraction - self.common.iter().sum::<f64>()).max(0.0)
    }

    fn other_distinct(&self) -> f64 {
        (self.distinct - self.common.len() as f64).max(1.0)
    }

    /// Each value to try, and the fraction of rows that it stands for.
    fn weighted(&self) -> Vec<(usize, f64)> {
        let common = self.common.iter().copied().enumerate().take(MAX_VALUES);
        let others = (0..self.others).step_by(self.others.div_ceil(MAX_VALUES).max(1));
        let each = (1.0 - self.null_fraction - common.clone().map(|value| value.1).sum::<f64>()).max(0.0)
            / others.len() as f64;
        common.chain(others.map(|other| (self.common.len() + other, each))).collect()
    }
}

/// Assumes that an operator which accepts next to none of the histogram's values is a kind of equality.
pub fn restriction(column: &Witnesses, passes: impl Fn(usize) -> bool) -> Selectivity {
    let of_common: f64 = column.common.iter().enumerate().filter(|value| passes(value.0)).map(|value| value.1).sum();
    let hits = (0..column.others).filter(|other| passes(column.common.len() + other)).count();
    let one_value =
        Estimate::new(Selectivity::new(1.0 / column.other_distinct()), Uncertainty::COLUMN, Method::Uniform);
    let of_others = match hits {
        // One bound that passes may be the one value that does, so it says no more than none.
        0 | 1 => weigh(one_value, Observation::Hits { hits: 0.0, exposure: column.others as f64 }, Method::Statistics)
            .value
            .get(),
        _ => hits as f64 / column.others as f64,
    };
    Selectivity::new(of_common + of_others * column.other_fraction())
}

/// The fraction of pairs that pass, or with `is_semi` the fraction of left rows that have a match. Assumes the same.
pub fn join(left: &Witnesses, right: &Witnesses, is_semi: bool, passes: impl Fn(usize, usize) -> bool) -> Selectivity {
    let right_values = right.weighted();
    let (mut pairs, mut common_pairs, mut matched, mut max_matches) = (0.0, 0.0, 0.0, 0);
    for (a, left_fraction) in left.weighted() {
        let fanout: Vec<_> = right_values.iter().filter(|value| passes(a, value.0)).collect();
        for &&(b, right_fraction) in &fanout {
            pairs += left_fraction * right_fraction;
            common_pairs +=
                if a < left.common.len() && b < right.common.len() { left_fraction * right_fraction } else { 0.0 };
        }
        matched += if fanout.is_empty() { 0.0 } else { left_fraction };
        max_matches = max_matches.max(fanout.len());
    }
    // Two histograms meet in a value by chance or by design, so their matches say nothing about an equality.
    let is_equality = max_matches <= 1 && left.others + right.others > 0;
    let [left_present, right_present] = [left, right].map(|side| 1.0 - side.null_fraction);
    let rare_pairs = left_present * right_present
        - (left_present - left.other_fraction()) * (right_present - right.other_fraction());
    Selectivity::new(match (is_semi, is_equality) {
        (true, true) => left_present * (right.distinct / left.distinct).min(1.0),
        (true, false) => matched,
        (false, true) => common_pairs + rare_pairs / left.distinct.max(right.distinct),
        (false, false) => pairs,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIQUE: Witnesses = Witnesses { common: Vec::new(), others: 100, null_fraction: 0.0, distinct: 1e4 };

    #[test]
    fn a_wide_test_follows_the_histogram() {
        assert_eq!(restriction(&UNIQUE, |value| value < 25).get(), 0.25);
        assert!((join(&UNIQUE, &UNIQUE, false, |a, b| a < b).get() - 0.5).abs() < 0.01);
    }

    #[test]
    fn an_equality_follows_the_distinct_count() {
        assert!((restriction(&UNIQUE, |value| value == 3).get() / 1e-4 - 1.0).abs() < 0.05);
        assert_eq!(join(&UNIQUE, &UNIQUE, false, |a, b| a == b).get(), 1e-4);
    }
}
