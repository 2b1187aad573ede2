//! A box in the space of a few columns. Each coordinate is the fraction of rows below a value, so that a box's volume is its
//! selectivity if the columns are independent.

use bytemuck::{Pod, Zeroable};
use std::array::from_fn;

const AXES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Region {
    low: [f32; AXES],
    high: [f32; AXES],
}

impl Region {
    pub(super) const ALL: Self = Self { low: [0.0; AXES], high: [1.0; AXES] };

    /// Makes a region from each column's two ends. `None` if there are too many, or one range is too narrow to tell its ends
    /// apart.
    pub fn new(ranges: &[(f64, f64)]) -> Option<Self> {
        let range = |axis: usize| ranges.get(axis).copied().unwrap_or((0.0, 1.0));
        let region = Self {
            low: from_fn(|axis| range(axis).0.clamp(0.0, 1.0) as f32),
            high: from_fn(|axis| range(axis).1.clamp(0.0, 1.0) as f32),
        };
        (ranges.len() <= AXES && region.volume() > 0.0).then_some(region)
    }

    pub fn volume(self) -> f64 {
        (0..AXES).map(|axis| f64::from(self.high[axis] - self.low[axis]).max(0.0)).product()
    }

    /// Its volume is 0 if the two are apart.
    pub(super) fn within(self, other: Self) -> Self {
        Self {
            low: from_fn(|axis| self.low[axis].max(other.low[axis])),
            high: from_fn(|axis| self.high[axis].min(other.high[axis])),
        }
    }

    pub(super) fn hull(self, other: Self) -> Self {
        Self {
            low: from_fn(|axis| self.low[axis].min(other.low[axis])),
            high: from_fn(|axis| self.high[axis].max(other.high[axis])),
        }
    }

    pub(super) fn contains(self, other: Self) -> bool {
        self.hull(other) == self
    }

    /// Whether it has a part of `other`, but not all.
    pub(super) fn cuts(self, other: Self) -> bool {
        self.within(other).volume() > 0.0 && !self.contains(other)
    }

    /// The regions that result from moving one side so far that `other` lies outside.
    pub(super) fn ways_around(self, other: Self) -> impl Iterator<Item = Self> {
        (0..AXES).flat_map(move |axis| {
            let (mut below, mut above) = (self, self);
            (below.high[axis], above.low[axis]) = (other.low[axis], other.high[axis]);
            [below, above]
        })
    }
}
