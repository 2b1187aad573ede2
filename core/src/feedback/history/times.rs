//! The times of some runs, and Welch's test between two such sets.
//!
//! Noise multiplies a run's time, so the test is on logarithms.

use bytemuck::{Pod, Zeroable};

/// A plan must be this much quicker to be worth a change.
const MIN_GAIN: f32 = 1.1;
/// The gain must be this many standard errors. The test is repeated after each run, so the usual 2 would be too few.
const MIN_STANDARD_ERRORS: f32 = 2.5;
/// A few runs can agree by chance, so their logarithms are taken to vary at least this much.
const MIN_DEVIATION: f32 = 0.1;
/// Beyond this many runs, older ones fade.
const MAX_COUNT: f32 = 64.0;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Times {
    count: f32,
    mean: f32,
    variance: f32,
}

impl Times {
    pub fn add(&mut self, microseconds: f32) {
        let deviation = microseconds.max(1.0).ln() - self.mean;
        self.count = (self.count + 1.0).min(MAX_COUNT);
        self.mean += deviation / self.count;
        self.variance = (1.0 - 1.0 / self.count) * (self.variance + deviation * deviation / self.count);
    }

    pub fn count(self) -> f32 {
        self.count
    }

    /// The geometric mean.
    pub fn typical(self) -> Option<f32> {
        (self.count > 0.0).then(|| self.mean.exp())
    }

    pub fn is_clearly_below(self, other: Self) -> bool {
        let squared_error = |times: Self| times.variance.max(MIN_DEVIATION.powi(2)) / (times.count - 1.0).max(0.0);
        let error = (squared_error(self) + squared_error(other)).sqrt();
        other.mean - self.mean > MIN_GAIN.ln().max(MIN_STANDARD_ERRORS * error)
    }
}
