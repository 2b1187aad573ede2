//! From the join of some samples to the join of today's tables.
//!
//! A sample cannot judge every filter, and its table may have changed since. Both scale the sampled size.
//!
//! ```text
//! the samples join to 5,000 rows; a filter that they cannot judge passes half; the tables have grown by 10%: 2,750 rows
//! ```

use super::{JoinSize, RelId};
use crate::{Estimate, Method, RowEstimate, Uncertainty, weigh};

#[derive(Clone, Debug)]
pub struct SampledJoin {
    pub size: JoinSize,
    /// A factor for the filters that the samples cannot judge, and for what indexes say has changed.
    pub scale: RowEstimate,
    /// How many times larger the table that grew most is. If both sides of a key have doubled, so has the join.
    pub growth: f64,
    /// The root first.
    pub tables: Vec<RelId>,
    /// The tables in which matches were looked for in the sample alone, as no link to them is stored yet.
    pub unlinked: Vec<RelId>,
    /// All other tables hang from the root, by its unique key.
    pub is_star: bool,
}

impl SampledJoin {
    /// `independent_rows` is the size if the joins were independent of the filters and of each other.
    pub fn estimate(&self, independent_rows: f64) -> RowEstimate {
        /// Fewer hits than this do not show that matches are rare among the rows that came after the samples.
        const FEW_HITS: f64 = 10.0;
        let scale = self.growth * self.scale.value;
        let prior = Estimate::new(independent_rows / scale, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics);
        let mut then = weigh(prior, self.size.observation(), Method::Sample);
        // Fan-outs that go together exceed the product of their means by any factor, so that is no reason to doubt them.
        if self.is_star {
            then.value = then.value.max(self.size.rows);
        }
        if self.size.hits.is_finite() {
            then = then.widened(Uncertainty::UNSEEN_SKEW);
        }
        let now = Estimate::new(scale * then.value, then.uncertainty, Method::Sample)
            .widened(self.scale.uncertainty.and(Uncertainty::of_change(self.growth)));
        let of_new_rows = independent_rows * (1.0 - 1.0 / self.growth);
        if (self.size.rows == 0.0 || self.size.hits < FEW_HITS) && of_new_rows > now.value {
            return now.with_value(of_new_rows).widened(Uncertainty::JOIN_INDEPENDENCE);
        }
        now
    }
}

/// How the rows that pass a table's filters today compare with those that its sample stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SideChange {
    /// The difference is within the sample's noise.
    None,
    /// They are taken to join as the sampled ones do, and to be this many times as many.
    Scaled(f64),
    /// They are mostly new, and have little to do with the sampled ones that pass.
    Replaced,
}

impl SideChange {
    /// Both figures are in sampled rows: the hits that today's estimate implies, and those that the older one does.
    pub fn between(hits_now: f64, hits_then: f64) -> Self {
        /// Beyond this factor, two thirds of the rows are new.
        const MOSTLY_NEW: f64 = 3.0;
        match hits_now / hits_then {
            _ if !differ_significantly(hits_now, hits_then) => Self::None,
            factor if factor > MOSTLY_NEW => Self::Replaced,
            factor => Self::Scaled(factor),
        }
    }
}

/// A test of two Poisson counts at four standard deviations, which is strict because every join makes it. It allows three
/// more hits, as small counts are far from normal, and a tenth more for the error of a dive.
fn differ_significantly(a: f64, b: f64) -> bool {
    let larger = a.max(b);
    (a - b).abs() > 3.0 + 4.0 * larger.sqrt() + 0.1 * larger
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sampled(rows: f64, hits: f64, hits_per_row: f64, growth: f64) -> SampledJoin {
        let size = JoinSize { rows, hits, hits_per_row, root_rows: 0, rows_visited: 0 };
        SampledJoin {
            size,
            scale: Estimate::proven(0.5),
            growth,
            tables: Vec::new(),
            unlinked: Vec::new(),
            is_star: false,
        }
    }

    #[test]
    fn a_precise_sample_overrules_independence_and_is_scaled_to_today() {
        let estimate = sampled(5000.0, 1000.0, 0.2, 1.1).estimate(10.0);
        assert!((estimate.value / 2750.0 - 1.0).abs() < 0.01 && estimate.uncertainty.is_precise());
    }

    #[test]
    fn samples_that_hardly_overlap_do_not_shrink_a_join() {
        let estimate = sampled(0.0, 0.0, 1e-5, 1.0).estimate(1000.0);
        assert!(estimate.value > 900.0 && !estimate.uncertainty.is_precise());
    }

    #[test]
    fn an_empty_join_of_whole_tables_says_nothing_of_their_new_rows() {
        assert_eq!(sampled(0.0, f64::INFINITY, 1.0, 1.0).estimate(1000.0).value, 0.0);
        let grown = sampled(0.0, f64::INFINITY, 1.0, 2.0).estimate(1000.0);
        assert!(grown.value == 500.0 && !grown.uncertainty.is_precise());
    }

    #[test]
    fn only_a_clear_change_counts() {
        assert_eq!(SideChange::between(12.0, 2.0), SideChange::None);
        assert_eq!(SideChange::between(1100.0, 1000.0), SideChange::None);
        assert_eq!(SideChange::between(500.0, 1000.0), SideChange::Scaled(0.5));
        assert_eq!(SideChange::between(100.0, 2.0), SideChange::Replaced);
    }
}
