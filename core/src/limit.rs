//! How far a scan must go to find the first rows that a LIMIT wants.
//!
//! Postgres takes the matches to lie evenly along the scan, so 20 of 20,000 cost a thousandth of it. They often lie together:
//! the open jobs are the newest, and a closed depot's parcels the oldest. The first few sampled matches show where.
//!
//! ```text
//! the first 8 lie within the first 1% of the index      the scan is as Postgres thinks
//! they lie between 60% and 61%                          it passes 60% of the index before its first row
//! nothing is known                                      3%, the geometric mean of the best case and the worst
//! ```

/// A scan over fewer entries takes about a millisecond, wherever its matches lie.
pub const MIN_ENTRIES: f64 = 2000.0;
/// So many matches give their spacing to within a factor of 3 in all but one case of a hundred.
pub const MATCHES_PER_CLUSTER: usize = 8;
/// Fewer say nothing of their spacing.
pub const MIN_MATCHES: usize = 4;
const NOISE_FACTOR: f64 = 3.0;
/// Among evenly scattered matches, one gap in two hundred is this many times the mean of the next seven.
const EMPTY_STRETCH_GAPS: f64 = 8.0;

/// Some sampled matches that follow one another along a scan. Positions are fractions of its entries.
#[derive(Clone, Copy, Debug)]
pub struct Cluster {
    pub first: f64,
    pub last: f64,
    pub matches: usize,
    /// The rows of today's table that they stand for.
    pub rows: f64,
}

/// The fraction of a scan up to its `wanted`th row. Each of `samples` has the first clusters of one sample, in order. The
/// samples are of disjoint parts of the table.
pub fn fraction_to_reach(wanted: f64, samples: &[Vec<Cluster>]) -> f64 {
    const BISECTIONS: usize = 40;
    let mut stretches = Vec::new();
    for clusters in samples {
        let mut reached = 0.0;
        for cluster in clusters {
            let gap = (cluster.last - cluster.first) / (cluster.matches.max(2) - 1) as f64;
            let follows_empty_stretch =
                cluster.matches >= MIN_MATCHES && cluster.first - reached > EMPTY_STRETCH_GAPS * gap;
            let start = if follows_empty_stretch { cluster.first - gap } else { reached };
            stretches.push((start, cluster.last, cluster.rows));
            reached = cluster.last;
        }
    }
    let rows_before = |fraction: f64| -> f64 {
        let part =
            |start: f64, end: f64| if fraction >= end { 1.0 } else { ((fraction - start) / (end - start)).max(0.0) };
        stretches.iter().map(|&(start, end, rows)| rows * part(start, end)).sum()
    };
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..BISECTIONS {
        let middle = f64::midpoint(low, high);
        if rows_before(middle) < wanted { low = middle } else { high = middle }
    }
    high
}

/// Postgres's figure: the fraction of a scan that holds `wanted` of its `rows` if they lie evenly.
pub fn even_fraction(wanted: f64, rows: f64) -> f64 {
    (wanted / rows.max(1.0)).min(1.0)
}

/// Whether a sample's figure is longer than `usual` by more than its noise.
pub fn is_longer(fraction: f64, usual: f64) -> bool {
    fraction > NOISE_FACTOR * usual
}

/// The fraction to charge for a scan that may end anywhere between these two. Another plan is then chosen just where the
/// factor that it loses in the best case is smaller than the one that it gains in the worst.
pub fn hedged(best: f64, worst: f64) -> f64 {
    (best * worst).sqrt()
}

/// The fraction to charge for a scan of so many `entries`, of whose matches' position nothing is known. An index of its
/// filters may hold
/// `fewest_entries`. A plan through a small one has a bounded worst case, and so is preferred unless it costs nearly as much.
pub fn of_unknown_position(best: f64, entries: f64, fewest_entries: Option<f64>) -> f64 {
    const SMALL_INDEX_FRACTION: f64 = 0.1;
    /// Matches that lie together anywhere are half of the way along on average, and not all lie together.
    const EXPECTED_FRACTION: f64 = 1.0 / 3.0;
    let has_bounded_rival = fewest_entries.is_some_and(|fewest| fewest <= SMALL_INDEX_FRACTION * entries);
    hedged(best, 1.0).max(if has_bounded_rival { EXPECTED_FRACTION } else { 0.0 })
}

/// A join under a LIMIT, of whose `rows` the samples hold too few to tell where they lie among the `entries` of its first scan.
#[derive(Clone, Copy)]
pub struct UnlocatedJoin {
    pub wanted: f64,
    pub rows: f64,
    pub entries: f64,
    pub total_cost: f64,
}

impl UnlocatedJoin {
    /// The fraction to charge in a short statement, which has another plan that is bounded. Postgres may carry that out by a hash
    /// join that reads a whole table, so it must cost far less than this one's worst case.
    pub fn fraction_beside_bounded_plan(self) -> f64 {
        const MAX_FRACTION: f64 = 0.05;
        self.cautious(even_fraction(self.wanted, self.rows)).max(MAX_FRACTION)
    }

    /// A hedge that only a plan can beat which costs little more than the `best` case, or little in all.
    fn cautious(self, best: f64) -> f64 {
        /// A plan of this cost takes about two milliseconds.
        const SMALL_COST: f64 = 200.0;
        const MAX_FACTOR: f64 = 1.5;
        hedged(best, 1.0).min((MAX_FACTOR * best).max(SMALL_COST / self.total_cost))
    }

    /// The fraction to charge, given the hits among the first entries and the number of those, if they could be read.
    ///
    /// The rows are too often where Postgres expects them. So the hedge is cautious unless the endpoint speaks against that.
    pub fn fraction(self, endpoint: Option<(usize, usize)>) -> f64 {
        /// Where the endpoint has no hit, a plan that costs this fraction of the worst case is a cheap insurance.
        const INSURANCE: f64 = 0.005;
        /// To find none of this many expected hits is a surprise, even if they come in pairs.
        const SURPRISING_HITS: f64 = 4.0;
        let even = even_fraction(self.wanted, self.rows);
        let Some((hits, seen)) = endpoint else { return self.cautious(even) };
        match hits {
            0 if seen as f64 * self.rows >= SURPRISING_HITS * self.entries => {
                of_unknown_position(even, self.entries, Some(self.rows))
            }
            0 => self.cautious(even).max(INSURANCE.min(hedged(even, 1.0))),
            _ => self.cautious((self.wanted * seen as f64 / hits as f64 / self.entries).clamp(even, 1.0)),
        }
    }
}

/// The mean fraction of a scan that runs for many values, if it reads `fraction` for one that has rows. It reads all of its
/// entries for each of the `missing` fraction that have none.
pub fn with_missing_values(fraction: f64, missing: f64) -> f64 {
    missing + (1.0 - missing) * fraction
}

/// The mean fraction of a scan that runs once for each of many values, from the `fractions` of a few. The worst of several
/// is left out, since a large value that has gone quiet is far likelier to be tried than to be asked for.
pub fn for_many_values(mut fractions: Vec<f64>) -> Option<f64> {
    const MIN_TRIMMED: usize = 8;
    fractions.sort_by(f64::total_cmp);
    fractions.truncate(fractions.len() - usize::from(fractions.len() >= MIN_TRIMMED));
    (!fractions.is_empty()).then(|| fractions.iter().sum::<f64>() / fractions.len() as f64)
}

/// The planner charges a path's startup cost and `charged` of the rest. This is the startup cost, as a fraction of the total,
/// with which that comes to `fraction` of the total.
pub fn startup_fraction(fraction: f64, charged: f64) -> f64 {
    if fraction > charged { (fraction - charged) / (1.0 - charged) } else { 0.0 }
}

/// The entries at the start of a scan that are worth reading at plan time. The statement reads them too if it takes the scan.
pub fn endpoint_entries(wanted: f64) -> usize {
    (8.0 * wanted).clamp(64.0, 256.0) as usize
}

/// The entries that are worth reading before a scan is given up that Postgres `expected` to read so many. Finding no match in
/// fewer would be no surprise.
pub fn entries_to_confirm(wanted: f64, expected: f64) -> usize {
    const MAX_ENTRIES: f64 = 512.0;
    let usual = endpoint_entries(wanted);
    if expected <= MAX_ENTRIES / 2.0 { usual.max((NOISE_FACTOR * expected).min(MAX_ENTRIES) as usize) } else { usual }
}

/// The entries up to the `wanted`th row if the scan goes on as it has begun. `None` if `hits` are too few to tell a rate.
pub fn extrapolated(wanted: f64, hits: usize, seen: usize) -> Option<f64> {
    (hits >= MIN_MATCHES).then(|| seen as f64 * wanted / hits as f64)
}

/// The entries up to the `wanted`th row, if `hits` of the first `seen` are enough to tell.
pub fn entries_by_endpoint(wanted: f64, hits: usize, seen: usize) -> Option<f64> {
    /// The matches at the endpoint may be all there are, so they speak for no more than so many times their number.
    const MAX_EXTRAPOLATION: f64 = 4.0;
    (hits as f64 >= wanted || hits >= MATCHES_PER_CLUSTER && MAX_EXTRAPOLATION * hits as f64 >= wanted)
        .then(|| seen as f64 * wanted / hits as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cluster(first: f64, last: f64, rows: f64) -> Cluster {
        Cluster { first, last, matches: MATCHES_PER_CLUSTER, rows }
    }

    #[test]
    fn matches_that_start_late_are_reached_late() {
        assert!((fraction_to_reach(20.0, &[vec![cluster(0.6, 0.607, 240.0)]]) - 0.6).abs() < 0.001);
        assert!((fraction_to_reach(20.0, &[vec![cluster(0.001, 0.012, 240.0)]]) - 0.001).abs() < 1e-6);
        assert_eq!(fraction_to_reach(500.0, &[vec![cluster(0.0, 0.01, 240.0)]]), 1.0);
    }

    #[test]
    fn a_few_new_matches_at_the_head_serve_only_a_small_limit() {
        let samples = [vec![cluster(0.6, 0.607, 240.0)], vec![cluster(0.0, 0.0001, 8.0)]];
        assert!(fraction_to_reach(5.0, &samples) < 0.0001 && fraction_to_reach(20.0, &samples) > 0.59);
    }

    #[test]
    fn evenly_scattered_matches_seldom_look_otherwise() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut looks_longer = || {
            let mut places: Vec<f64> = (0..300).map(|_| random.f64()).collect();
            places.sort_by(f64::total_cmp);
            let fraction = fraction_to_reach(20.0, &[vec![cluster(places[0], places[7], 8.0 * 33.0)]]);
            is_longer(fraction, even_fraction(20.0, 300.0 * 33.0))
        };
        assert!((0..2000).filter(|_| looks_longer()).count() < 20);
    }

    #[test]
    fn only_a_small_index_makes_an_unknown_walk_look_long() {
        let fraction = |fewest| of_unknown_position(1e-4, 1e6, fewest);
        assert!(fraction(None) < 0.011 && fraction(Some(5e5)) < 0.011 && fraction(Some(2e4)) > 0.3);
    }

    #[test]
    fn a_join_is_hedged_in_full_only_if_its_endpoint_lacks_the_hits_that_were_due() {
        let dense = UnlocatedJoin { wanted: 20.0, rows: 10_000.0, entries: 100_000.0, total_cost: 1e6 };
        assert_eq!([None, Some((0, 160))].map(|endpoint| dense.fraction(endpoint)), [0.003, 1.0 / 3.0]);
        assert_eq!(dense.fraction(Some((4, 160))), 0.012);
        assert_eq!(UnlocatedJoin { total_cost: 1e4, ..dense }.fraction(None), 0.02);
        let sparse = UnlocatedJoin { wanted: 1.0, entries: 1e8, ..dense };
        assert_eq!(sparse.fraction(Some((0, 64))), 0.005);
    }

    #[test]
    fn the_startup_cost_makes_the_planner_charge_the_share() {
        for (fraction, charged) in [(0.6, 0.001), (1.0, 0.5), (0.03, 0.02)] {
            let startup = startup_fraction(fraction, charged);
            assert!((startup + charged * (1.0 - startup) - fraction).abs() < 1e-12);
        }
        assert_eq!(startup_fraction(1.0, 1.0), 0.0);
    }

    #[test]
    fn the_head_speaks_only_for_a_little_more_than_it_holds() {
        assert_eq!(entries_by_endpoint(1.0, 1, 30), Some(30.0));
        assert_eq!(entries_by_endpoint(20.0, 10, 160), Some(320.0));
        assert_eq!([entries_by_endpoint(20.0, 5, 160), entries_by_endpoint(1000.0, 10, 256)], [None; 2]);
    }
}
