//! A running mean and variance of the logarithms of some counts, and the figure that plans get to see of them.
//!
//! That figure moves only when the mean has moved by a good part of the spread, so that plans settle even if counts do not. It
//! lies above the mean where counts vary, as the runs with many rows take most of the time.
//!
//! ```text
//! 300, 310, 290, 300               300, within a factor of 1.2
//! 300, 300, 300, 9000, 9000        9,000: two counts that agree replace the older ones, the first time
//! 10, 10000, 10, 10000             10,000, within a factor of 300
//! ```

use super::modifications::ModificationCounter;
use bytemuck::{Pod, Zeroable};
use std::f32::consts::LN_2;

/// Older counts fade, so that the mean follows a slow drift.
const MAX_WEIGHT: f32 = 16.0;
/// A factor of 1.25. Counts that are closer than this are the same to any plan.
const MIN_MOVE: f32 = 0.22;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Fact {
    /// At the latest count.
    pub modifications: ModificationCounter,
    running: Moments,
    pub shown: Moments,
    latest: f32,
    /// The logarithm of rowcast's own estimate: at the latest count, or on average if the constants differ.
    pub own_estimate: f32,
    /// How much its tables have changed while its counts have not.
    pub endured_change: f32,
    /// The latest counts that agree with each other, but not with the figure that is shown.
    dissent: u8,
    /// How often such counts have replaced the older ones, and were not borne out since.
    restarts: u8,
    /// Not 0 while all counts were of nodes that stopped early.
    lower_bound: u16,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Moments {
    mean: f32,
    variance: f32,
    pub weight: f32,
}

impl Moments {
    fn of(value: f32, weight: f32) -> Self {
        Self { mean: value, variance: 0.0, weight }
    }

    /// The logarithm of the arithmetic mean if the counts are log-normal, but no more than one spread above their median.
    pub fn centre(self) -> f32 {
        self.mean + (self.variance / 2.0).min(self.spread())
    }

    pub fn spread(self) -> f32 {
        self.variance.sqrt()
    }

    pub fn varies(self) -> bool {
        self.spread() > LN_2
    }

    fn with(self, value: f32) -> Self {
        let (weight, error) = ((self.weight + 1.0).min(MAX_WEIGHT), value - self.mean);
        let variance = (1.0 - 1.0 / weight) * (self.variance + error * error / weight);
        Self { mean: self.mean + error / weight, variance, weight }
    }
}

impl Fact {
    pub fn new(value: f32) -> Self {
        let moments = Moments::of(value, 1.0);
        Self { running: moments, shown: moments, latest: value, ..Self::zeroed() }
    }

    pub fn at_least(value: f32) -> Self {
        Self { lower_bound: 1, ..Self::new(value) }
    }

    pub fn is_lower_bound(self) -> bool {
        self.lower_bound != 0
    }

    pub fn is_surprised_by(self, value: f32) -> bool {
        (value - self.latest).abs() > LN_2
    }

    /// Adds a count that never replaces the earlier ones, as one for other constants must not.
    #[must_use]
    pub fn with(self, value: f32) -> Self {
        let (running, shown) = (self.running.with(value), self.shown);
        let tolerance = MIN_MOVE.max(shown.spread() / 2.0);
        let has_moved = (running.centre() - shown.centre()).abs() > tolerance
            || (running.spread() - shown.spread()).abs() > tolerance
            || running.weight >= 1.5 * shown.weight;
        Self { running, shown: if has_moved { running } else { shown }, latest: value, ..self }
    }

    /// Adds a count of the very same thing, after this much `change` of its tables. The thing may have changed for good, but each
    /// time that it seemed to and did not, it takes four times as many counts to believe that.
    #[must_use]
    pub fn with_repeated(self, value: f32, change: f64) -> Self {
        const LARGE_CHANGE: f64 = 0.25;
        const MAX_ENDURED_CHANGE: f32 = 20.0;
        let dissents = (value - self.shown.centre()).abs() > LN_2;
        let was_steady = self.running.weight >= 2.0 && !self.shown.varies();
        if self.is_lower_bound() || dissents && was_steady && change > LARGE_CHANGE {
            return Self { restarts: self.restarts, ..Self::new(value) };
        }
        let dissent = match dissents {
            true if self.is_surprised_by(value) => 1,
            true => self.dissent + 1,
            false => 0,
        };
        if dissent >= 2 << (2 * self.restarts.min(2)) {
            let moments = Moments::of(value, 2.0);
            return Self {
                running: moments,
                shown: moments,
                restarts: self.restarts.saturating_add(1),
                ..Self::new(value)
            };
        }
        let is_borne_out = self.running.weight >= MAX_WEIGHT && self.running.spread() < MIN_MOVE;
        let endured_change = if dissents { 0.0 } else { (self.endured_change + change as f32).min(MAX_ENDURED_CHANGE) };
        Self { dissent, restarts: if is_borne_out { 0 } else { self.restarts }, endured_change, ..self.with(value) }
    }

    /// The fact after a count that may have stopped short. `None` if it is no news.
    pub fn with_lower_bound(self, value: f32) -> Option<Self> {
        (value > self.shown.centre() + MIN_MOVE)
            .then(|| if self.is_lower_bound() { Self::at_least(value) } else { self.with_repeated(value, 0.0) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is shown after each count.
    fn shown(counts: impl IntoIterator<Item = f32>) -> Vec<Moments> {
        let learn = |fact: &mut Option<Fact>, count: f32| {
            Some(fact.insert(fact.map_or(Fact::new(count.ln()), |fact| fact.with_repeated(count.ln(), 0.0))).shown)
        };
        counts.into_iter().scan(None, learn).collect()
    }

    #[test]
    fn two_counts_that_agree_replace_the_older_ones() {
        for (old, new) in [(300.0, 9000.0), (9000.0, 300.0)] {
            let last = shown([old; 20].into_iter().chain([new; 2]))[21];
            assert!((last.centre().exp() / new - 1.0).abs() < 0.01 && !last.varies());
        }
    }

    #[test]
    fn the_figure_settles_whatever_the_rhythm_of_the_counts() {
        for (few, many) in [(1, 1), (2, 2), (3, 1), (1, 3), (5, 5), (6, 1)] {
            let figures = shown([vec![10.0; few], vec![1e4; many]].concat().into_iter().cycle().take(200));
            let jumps = figures[50..].windows(2).filter(|pair| (pair[0].centre() - pair[1].centre()).abs() > LN_2);
            assert!(jumps.count() <= 1 && figures[199].varies(), "{few} and {many}");
        }
    }

    #[test]
    fn one_count_replaces_steady_ones_each_time_that_the_table_is_refilled() {
        (0..10).fold(Fact::new(1.0), |fact, night| {
            let value = if night % 2 == 0 { 9.0 } else { 1.0 };
            let refilled = fact.with_repeated(fact.latest, 0.0).with_repeated(value, 1.0);
            assert_eq!(refilled.shown.centre(), value);
            refilled
        });
    }

    #[test]
    fn noise_does_not_move_the_figure() {
        let mut random = fastrand::Rng::with_seed(3);
        let figures = shown((0..100).map(|_| 1000.0 + 300.0 * random.f32()));
        assert!(figures[20..].iter().all(|figure| figure.centre() == figures[20].centre()));
    }

    #[test]
    fn a_lower_bound_only_rises_until_a_full_count_replaces_it() {
        let bound = Fact::at_least(5.0);
        assert!(bound.with_lower_bound(4.0).is_none() && Fact::new(5.0).with_lower_bound(4.0).is_none());
        assert!(bound.with_lower_bound(7.0).is_some_and(|it| it.is_lower_bound() && it.shown.centre() == 7.0));
        assert!(!bound.with_repeated(6.0, 0.0).is_lower_bound());
    }
}
