//! Joins two samples on values that were computed for each of their rows.
//!
//! Running a clause on pairs of rows costs a call for each pair. But most join clauses compare a value of one row with a value of
//! the other, and then a call for each row is enough to test all pairs. The two samples are taken to be independent.
//!
//! ```text
//! 4,000 of a million events and all 31 days; 400 pairs have day <= time < day + 1     100,000 rows
//! ```

use crate::Observation;
use crate::logic::Comparison;
use rustc_hash::FxHashMap;

/// Testing this many pairs takes about a millisecond, and the rows of the first side that are not reached by then are left out.
const MAX_CANDIDATES: usize = 1 << 18;

/// One clause, with its operands for each row of the two sides.
pub enum PairTest {
    /// Ascending sets of hashes, in which a plain value is a set of one, and NULL is empty.
    Sets([Vec<Vec<u64>>; 2], SetTest),
    /// The first side's rank must compare so with the second's. `None` is NULL.
    Ranks([Vec<Option<u32>>; 2], Comparison),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetTest {
    Overlaps,
    /// The set of the side at this position has all of the other's elements, of which there is at least one.
    Contains(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PairCount {
    /// The rows of each side that were tried.
    pub rows: [usize; 2],
    pub pairs: f64,
    /// The rows of each side that are in a pair.
    pub matched: [usize; 2],
}

impl PairCount {
    /// What it shows of the selectivity of the join's clauses.
    pub fn observation(&self, is_whole: [bool; 2]) -> Observation {
        let exposure = self.rows[0] as f64 * self.rows[1] as f64;
        match self.pairs > 0.0 {
            true => Observation::with_effective_hits(self.pairs / exposure, self.effective_hits(is_whole)),
            false => Observation::Hits { hits: 0.0, exposure },
        }
    }

    /// The hits that a plain sample would need to be as precise. A side that `is_whole` adds no error.
    pub fn effective_hits(&self, is_whole: [bool; 2]) -> f64 {
        let variance = |side: usize| if is_whole[side] { 0.0 } else { 1.0 / self.matched[side].max(1) as f64 };
        (1.0 / (variance(0) + variance(1))).max(self.pairs.min(1.0))
    }
}

/// `weight` is 1 for most pairs. It is less for a row and itself, which two samples of one table are sure to share.
pub fn count_pairs(tests: &[PairTest], rows: [usize; 2], weight: impl Fn(usize, usize) -> f64) -> PairCount {
    /// With this many rows on each side, all pairs are within the budget.
    const BALANCED_ROWS: usize = MAX_CANDIDATES.isqrt();
    let count = count_within_budget(tests, rows, &weight);
    // A few rows of one side say little, however many of the other they meet.
    let is_lopsided = count.rows[0] < rows[0].min(BALANCED_ROWS / 2) && rows[1] > BALANCED_ROWS;
    if is_lopsided { count_within_budget(tests, [rows[0], BALANCED_ROWS], &weight) } else { count }
}

fn count_within_budget(tests: &[PairTest], rows: [usize; 2], weight: &dyn Fn(usize, usize) -> f64) -> PairCount {
    let key = tests.iter().find_map(|test| if let PairTest::Sets(sets, _) = test { Some(sets) } else { None });
    let mut holders: FxHashMap<u64, Vec<u32>> = FxHashMap::default();
    for (row, set) in key.iter().flat_map(|[_, second]| second[..rows[1]].iter().enumerate()) {
        set.iter().for_each(|&hash| holders.entry(hash).or_default().push(row as u32));
    }
    let mut count = PairCount { rows: [0, rows[1]], pairs: 0.0, matched: [0; 2] };
    let (mut is_matched, mut candidates) = (vec![false; rows[1]], Vec::new());
    let scan = key.is_none().then(|| Scan::new(tests, rows[1]));
    let mut budget = MAX_CANDIDATES;
    while count.rows[0] < rows[0] && budget > 0 {
        let row = count.rows[0];
        candidates.clear();
        if let Some([first, _]) = key {
            candidates.extend(first[row].iter().filter_map(|hash| holders.get(hash)).flatten());
            if first[row].len() > 1 {
                budget = budget.saturating_sub(candidates.len());
                candidates.sort_unstable();
                candidates.dedup();
            }
        }
        scan.iter().for_each(|scan| scan.add_candidates(row, &mut candidates));
        budget = budget.saturating_sub(candidates.len() * tests.iter().map(|test| test.work(row)).max().unwrap_or(1));
        candidates.retain(|&other| tests.iter().all(|test| test.passes(row, other as usize)));
        for &other in &candidates {
            count.pairs += weight(row, other as usize);
            is_matched[other as usize] = true;
        }
        count.matched[0] += usize::from(!candidates.is_empty());
        count.rows[0] += 1;
    }
    count.matched[1] = is_matched.into_iter().filter(|&is_matched| is_matched).count();
    count
}

impl PairTest {
    /// The rough cost of testing one pair with this row.
    fn work(&self, row: usize) -> usize {
        if let Self::Sets([first, _], _) = self { first[row].len().isqrt().max(1) } else { 1 }
    }
    fn passes(&self, row: usize, other: usize) -> bool {
        match self {
            Self::Sets([first, second], test) => {
                let sets = [&first[row], &second[other]];
                match *test {
                    SetTest::Overlaps => sets[0].iter().any(|hash| sets[1].binary_search(hash).is_ok()),
                    SetTest::Contains(side) => {
                        !sets[1 - side].is_empty()
                            && sets[1 - side].iter().all(|hash| sets[side].binary_search(hash).is_ok())
                    }
                }
            }
            Self::Ranks([first, second], comparison) => {
                first[row].zip(second[other]).is_some_and(|(a, b)| comparison.holds(a.cmp(&b)))
            }
        }
    }
}

/// The second side's rows in the order of each comparison's operand.
struct Scan<'a>(Vec<SortedOperand<'a>>);

struct SortedOperand<'a> {
    first: &'a [Option<u32>],
    comparison: Comparison,
    /// The ranks of the second side, each with its row.
    second: Vec<(u32, u32)>,
}

impl<'a> Scan<'a> {
    fn new(tests: &'a [PairTest], rows: usize) -> Self {
        let sorted = |test: &'a PairTest| {
            let PairTest::Ranks([first, second], comparison) = test else { return None };
            let mut second: Vec<_> =
                second[..rows].iter().zip(0..).filter_map(|(rank, row)| Some(((*rank)?, row))).collect();
            second.sort_unstable();
            Some(SortedOperand { first, comparison: *comparison, second })
        };
        Self(tests.iter().filter_map(sorted).collect())
    }

    /// The rows that pass the comparison that leaves the fewest.
    fn add_candidates(&self, row: usize, candidates: &mut Vec<u32>) {
        fn passing<'b>(operand: &'b SortedOperand, row: usize) -> &'b [(u32, u32)] {
            let Some(rank) = operand.first[row] else { return &[] };
            let up_to = |bound: u32| operand.second.partition_point(|entry| entry.0 < bound);
            match operand.comparison {
                Comparison::Less | Comparison::AtMost => &operand.second[up_to(rank)..],
                Comparison::Greater | Comparison::AtLeast => &operand.second[..up_to(rank + 1)],
                Comparison::Equal | Comparison::NotEqual => &operand.second,
            }
        }
        let fewest = self.0.iter().map(|operand| passing(operand, row)).min_by_key(|rows| rows.len());
        candidates.extend(fewest.into_iter().flatten().map(|entry| entry.1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranks(values: impl Iterator<Item = u32>) -> Vec<Option<u32>> {
        values.map(Some).collect()
    }

    #[test]
    fn the_two_ends_of_a_period_are_tested_together() {
        let (times, starts) = (|| ranks(0..1000), || (0..30).map(|day| 10 * day));
        let tests = [
            PairTest::Ranks([times(), ranks(starts())], Comparison::AtLeast),
            PairTest::Ranks([times(), ranks(starts().map(|start| start + 10))], Comparison::Less),
        ];
        let count = count_pairs(&tests, [1000, 30], |_, _| 1.0);
        assert_eq!(count, PairCount { rows: [1000, 30], pairs: 300.0, matched: [300, 30] });
        assert_eq!(count.effective_hits([false, true]), 300.0);
    }

    #[test]
    fn sets_that_share_several_elements_are_one_pair() {
        let sets = || [vec![vec![1, 2, 3], vec![4], Vec::new()], vec![vec![1, 2], vec![3, 9], Vec::new()]];
        let pairs = |test| count_pairs(&[PairTest::Sets(sets(), test)], [3, 3], |_, _| 1.0).pairs;
        assert_eq!([SetTest::Overlaps, SetTest::Contains(0), SetTest::Contains(1)].map(pairs), [2.0, 1.0, 0.0]);
    }

    #[test]
    fn long_sets_use_up_the_budget_sooner() {
        let sets = || vec![(0..100).collect::<Vec<u64>>(); 400];
        let count = count_pairs(&[PairTest::Sets([sets(), sets()], SetTest::Overlaps)], [400; 2], |_, _| 1.0);
        assert!(count.rows[0] < 10 && count.pairs == (400 * count.rows[0]) as f64, "{count:?}");
    }

    #[test]
    fn a_join_with_many_pairs_stops_early_and_keeps_its_share() {
        let mut random = fastrand::Rng::with_seed(0);
        let mut side = || ranks((0..4096).map(|_| random.u32(..1_000_000)));
        let count = count_pairs(&[PairTest::Ranks([side(), side()], Comparison::Less)], [4096; 2], |_, _| 1.0);
        let fraction = count.pairs / (count.rows[0] * count.rows[1]) as f64;
        assert!(count.rows.iter().all(|rows| (512..2048).contains(rows)) && (fraction - 0.5).abs() < 0.04, "{count:?}");
    }
}
