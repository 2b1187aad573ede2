//! How many matches a key has beyond those in a sample.

use super::KeyedPath;

/// The number of matches that a sample missed, given the number that it holds.
///
/// Assumes that match counts are binomial, Poisson or negative binomial, a family that sampling keeps, and fits mean
/// and variance. A unique key is the binomial with one trial.
pub(super) struct Fanout {
    base: f32,
    per_sampled: f32,
    pub certainty: f64,
    pub matched: f64,
}

impl Default for Fanout {
    fn default() -> Self {
        Self { base: 0.0, per_sampled: 0.0, certainty: 1.0, matched: f64::INFINITY }
    }
}

impl Fanout {
    pub fn fit(path: &KeyedPath, sampled: impl Iterator<Item = f32>) -> Self {
        let coverage = path.coverage;
        if coverage >= 1.0 {
            return Self::default();
        }
        let [mut rows, mut sum, mut squares] = [0.0_f64; 3];
        for count in sampled.map(f64::from) {
            (rows, sum, squares) = (rows + 1.0, sum + count, squares + count * count);
        }
        if sum == 0.0 {
            return Self { matched: if path.meets_itself { rows * coverage } else { 0.0 }, ..Self::default() };
        }
        let mean = sum / rows / coverage;
        let dispersion = squares / sum - sum / rows;
        let (mean, chance) = if path.is_unique { (mean.min(1.0), mean) } else { (mean, (1.0 - dispersion) / coverage) };
        let chance = chance.min(1.0);
        let missed = (1.0 - coverage) / (1.0 - chance * coverage);
        Self {
            base: (mean * missed) as f32,
            per_sampled: (-chance * missed) as f32,
            certainty: chance * missed,
            matched: sum,
        }
    }

    pub fn unseen(&self, sampled: f32) -> f32 {
        (self.base + self.per_sampled * sampled).max(0.0)
    }
}
