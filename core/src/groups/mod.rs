//! Simulates the groups of a `GROUP BY` from a sample of its rows, so that a `HAVING` can be run on them.
//!
//! A sample holds only a part of each group. `sizes` infers how large the groups are, and `totals` fills them with rows.

mod sizes;
mod totals;

pub use sizes::{SampledGroups, SimulatedGroup, simulate, without_identity};
pub use totals::{Totals, Values};

/// The rows of `groups` that a `row_number() <= most` keeps, as a fraction of all.
pub fn fraction_of_first(groups: &[SimulatedGroup], most: f64) -> f64 {
    let sum = |of: &dyn Fn(f64) -> f64| groups.iter().map(|group| group.weight * of(group.rows)).sum::<f64>();
    sum(&|rows| rows.min(most)) / sum(&|rows| rows)
}

/// How many groups to simulate for a grouping of this many `rows`. Each takes about as long as the statement takes for ten
/// rows, so that adds a few percent.
pub fn worth_simulating(rows: f64) -> usize {
    ((rows / 500.0) as usize).clamp(256, 4096)
}

/// A draw from the standard normal distribution, by Box and Muller's method.
fn normal(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}
