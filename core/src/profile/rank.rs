//! The values of `row_number()`, `rank()` and `dense_rank()`.
//!
//! Each partition has one first row. For later ranks, all partitions are taken to be of one size, and to have no ties.
//!
//! ```text
//! 1,000 rows in 400 partitions     rank 1 and rank 2 each have 40% of the rows, and rank 3 has 20%
//! ```

use super::{CommonValue, MAX_COMMON_VALUES, Profile};

/// Whoever asks for the ranks after the first expects a few rows, however unique the keys look. This gives them 0.5%,
/// which is Postgres's guess for an equality.
const MIN_PARTITION_ROWS: f64 = 1.005;

impl Profile<i64> {
    pub fn of_ranks(rows: f64, partitions: f64) -> Self {
        let size = (rows / partitions).max(MIN_PARTITION_ROWS);
        let (last, last_listed) = (size.ceil() as i64, MAX_COMMON_VALUES as i64);
        let listed = |rank: i64| CommonValue { value: rank, frequency: (size - (rank - 1) as f64).min(1.0) / size };
        Self {
            distinct: last as f64,
            null_fraction: 0.0,
            common: (1..=last.min(last_listed)).map(listed).collect(),
            histogram: if last > last_listed + 1 { vec![last_listed + 1, last] } else { Vec::new() },
            is_readable: true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frequencies(profile: &Profile<i64>) -> Vec<f64> {
        profile.common.iter().map(|common| (common.frequency * 1000.0).round() / 1000.0).collect()
    }

    #[test]
    fn each_partition_has_one_first_row() {
        assert_eq!(frequencies(&Profile::of_ranks(1000.0, 400.0)), [0.4, 0.4, 0.2]);
        assert_eq!(frequencies(&Profile::of_ranks(1000.0, 1000.0)), [0.995, 0.005]);
    }

    #[test]
    fn the_ranks_of_large_partitions_go_on_in_a_histogram() {
        let profile = Profile::of_ranks(1e6, 100.0);
        assert_eq!((profile.distinct, profile.common.len(), profile.histogram), (1e4, 100, vec![101, 10_000]));
    }
}
