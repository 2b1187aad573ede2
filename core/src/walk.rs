//! How far a scan must go to find the first rows that a LIMIT wants.
//!
//! Postgres takes the matches to lie evenly along the scan, so 20 of 20,000 cost a thousandth of it. They often lie together:
//! the open jobs are the newest, and a closed depot's parcels the oldest. The first few sampled matches show where.
//!
//! ```text
//! the first 8 lie within the first 1% of the index      the walk is as Postgres thinks
//! they lie between 60% and 61%                          it passes 60% of the index before its first row
//! nothing is known                                      3%, the geometric mean of the best case and the worst
//! ```

/// A walk over fewer entries takes about a millisecond, wherever its matches lie.
pub const LEAST_ENTRIES: f64 = 2000.0;
/// So many matches give their spacing to within a factor of 3 in all but one case of a hundred.
pub const MATCHES_PER_CLUSTER: usize = 8;
/// Fewer say nothing of their spacing.
pub const LEAST_MATCHES: usize = 4;
const NOISE_FACTOR: f64 = 3.0;
/// Among evenly scattered matches, one gap in two hundred is this many times the mean of the next seven.
const EMPTY_STRETCH_GAPS: f64 = 8.0;

/// Some sampled matches that follow one another along a walk. Positions are shares of its entries.
#[derive(Clone, Copy, Debug)]
pub struct Cluster {
    pub first: f64,
    pub last: f64,
    pub matches: usize,
    /// The rows of today's table that they stand for.
    pub rows: f64,
}

/// The share of a walk up to its `wanted`th row. Each of `samples` has the first clusters of one sample, in order. The
/// samples are of disjoint parts of the table.
pub fn share_to_reach(wanted: f64, samples: &[Vec<Cluster>]) -> f64 {
    const BISECTIONS: usize = 40;
    let mut stretches = Vec::new();
    for clusters in samples {
        let mut reached = 0.0;
        for cluster in clusters {
            let gap = (cluster.last - cluster.first) / (cluster.matches.max(2) - 1) as f64;
            let follows_empty_stretch =
                cluster.matches >= LEAST_MATCHES && cluster.first - reached > EMPTY_STRETCH_GAPS * gap;
            let start = if follows_empty_stretch { cluster.first - gap } else { reached };
            stretches.push((start, cluster.last, cluster.rows));
            reached = cluster.last;
        }
    }
    let rows_before = |share: f64| -> f64 {
        let part = |start: f64, end: f64| if share >= end { 1.0 } else { ((share - start) / (end - start)).max(0.0) };
        stretches.iter().map(|&(start, end, rows)| rows * part(start, end)).sum()
    };
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..BISECTIONS {
        let middle = f64::midpoint(low, high);
        if rows_before(middle) < wanted { low = middle } else { high = middle }
    }
    high
}

/// Postgres's figure: the share of a walk that holds `wanted` of its `rows` if they lie evenly.
pub fn even_share(wanted: f64, rows: f64) -> f64 {
    (wanted / rows.max(1.0)).min(1.0)
}

/// Whether a sample's figure is longer than `usual` by more than its noise.
pub fn is_longer(share: f64, usual: f64) -> bool {
    share > NOISE_FACTOR * usual
}

/// The share to charge for a walk that may end anywhere between these two. Another plan is then chosen just where the
/// factor that it loses in the best case is smaller than the one that it gains in the worst.
pub fn hedged(best: f64, worst: f64) -> f64 {
    (best * worst).sqrt()
}

/// The same for a walk of so many `entries`, of whose rows' position nothing is known. An index of its filters may hold
/// `fewest_entries`. A plan through a small one has a bounded worst case, and so is preferred unless it costs nearly as much.
pub fn of_unknown_position(best: f64, entries: f64, fewest_entries: Option<f64>) -> f64 {
    const SMALL_INDEX_SHARE: f64 = 0.1;
    /// Matches that lie together anywhere are half of the way along on average, and not all lie together.
    const EXPECTED_SHARE: f64 = 1.0 / 3.0;
    let has_bounded_rival = fewest_entries.is_some_and(|fewest| fewest <= SMALL_INDEX_SHARE * entries);
    hedged(best, 1.0).max(if has_bounded_rival { EXPECTED_SHARE } else { 0.0 })
}

/// The mean share of a walk that runs once for each of many values, from the `shares` of a few. The worst of several is left
/// out, since a large value that has gone quiet is far likelier to be tried than to be asked for.
pub fn for_many_values(mut shares: Vec<f64>) -> Option<f64> {
    const LEAST_TRIMMED: usize = 8;
    shares.sort_by(f64::total_cmp);
    shares.truncate(shares.len() - usize::from(shares.len() >= LEAST_TRIMMED));
    (!shares.is_empty()).then(|| shares.iter().sum::<f64>() / shares.len() as f64)
}

/// The planner charges a path's startup cost and `fraction` of the rest. This is the startup cost, as a share of the total,
/// with which that comes to `share` of the total.
pub fn startup_share(share: f64, fraction: f64) -> f64 {
    if share > fraction { (share - fraction) / (1.0 - fraction) } else { 0.0 }
}

/// The entries at the head of a walk that are worth reading at plan time. The statement reads them too if it takes the walk.
pub fn head_entries(wanted: f64) -> usize {
    (8.0 * wanted).clamp(64.0, 256.0) as usize
}

/// The entries up to the `wanted`th row, if `hits` of the first `seen` are enough to tell.
pub fn entries_by_head(wanted: f64, hits: usize, seen: usize) -> Option<f64> {
    /// The matches at the head may be all there are, so they speak for no more than so many times their number.
    const MOST_EXTRAPOLATION: f64 = 4.0;
    (hits as f64 >= wanted || hits >= MATCHES_PER_CLUSTER && MOST_EXTRAPOLATION * hits as f64 >= wanted)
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
        assert!((share_to_reach(20.0, &[vec![cluster(0.6, 0.607, 240.0)]]) - 0.6).abs() < 0.001);
        assert!((share_to_reach(20.0, &[vec![cluster(0.001, 0.012, 240.0)]]) - 0.001).abs() < 1e-6);
        assert_eq!(share_to_reach(500.0, &[vec![cluster(0.0, 0.01, 240.0)]]), 1.0);
    }

    #[test]
    fn a_few_new_matches_at_the_head_serve_only_a_small_limit() {
        let samples = [vec![cluster(0.6, 0.607, 240.0)], vec![cluster(0.0, 0.0001, 8.0)]];
        assert!(share_to_reach(5.0, &samples) < 0.0001 && share_to_reach(20.0, &samples) > 0.59);
    }

    #[test]
    fn evenly_scattered_matches_seldom_look_otherwise() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut looks_longer = || {
            let mut places: Vec<f64> = (0..300).map(|_| random.f64()).collect();
            places.sort_by(f64::total_cmp);
            let share = share_to_reach(20.0, &[vec![cluster(places[0], places[7], 8.0 * 33.0)]]);
            is_longer(share, even_share(20.0, 300.0 * 33.0))
        };
        assert!((0..2000).filter(|_| looks_longer()).count() < 20);
    }

    #[test]
    fn only_a_small_index_makes_an_unknown_walk_look_long() {
        let share = |fewest| of_unknown_position(1e-4, 1e6, fewest);
        assert!(share(None) < 0.011 && share(Some(5e5)) < 0.011 && share(Some(2e4)) > 0.3);
    }

    #[test]
    fn the_startup_cost_makes_the_planner_charge_the_share() {
        for (share, fraction) in [(0.6, 0.001), (1.0, 0.5), (0.03, 0.02)] {
            let startup = startup_share(share, fraction);
            assert!((startup + fraction * (1.0 - startup) - share).abs() < 1e-12);
        }
        assert_eq!(startup_share(1.0, 1.0), 0.0);
    }

    #[test]
    fn the_head_speaks_only_for_a_little_more_than_it_holds() {
        assert_eq!(entries_by_head(1.0, 1, 30), Some(30.0));
        assert_eq!(entries_by_head(20.0, 10, 160), Some(320.0));
        assert_eq!([entries_by_head(20.0, 5, 160), entries_by_head(1000.0, 10, 256)], [None; 2]);
    }
}
