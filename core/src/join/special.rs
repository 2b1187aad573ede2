//! Outer, semi and anti joins, as result rows for each row of the preserved side.
//!
//! All follow from how that side's sampled rows match. Its other joins are taken not to change that.
//!
//! ```text
//! 30% of customers have no order, and they have 2 on average
//! EXISTS gives 0.7 rows for each, NOT EXISTS 0.3, and a LEFT JOIN 2.3, of which 13% are padded with NULLs
//! ```

use super::Matching;
use crate::{Estimate, Method, Observation, RowEstimate, Selectivity, Uncertainty, weigh};

impl Matching {
    /// The selectivity that a semi join keeps. `stock` is Postgres's figure for it.
    pub fn semi(&self, stock: Selectivity) -> Estimate {
        // Postgres's figure is often about right here, while for an anti join it mostly falls to nothing.
        let prior = Estimate::new(stock, Uncertainty::log_normal(0.3), Method::Default).unless_changed(0.5);
        self.weighed(self.unmatched.complement(), prior)
    }

    /// The selectivity of an anti join.
    pub fn anti(&self, stock: Selectivity) -> Estimate {
        self.weighed(self.unmatched, Estimate::guess(stock))
    }

    fn weighed(&self, selectivity: Selectivity, prior: Estimate) -> Estimate {
        let observation = Observation::Hits { hits: selectivity.get() * self.trials, exposure: self.trials };
        let estimate = weigh(prior, observation, Method::Sample);
        // If the fit is wrong, it is wrong for all rows alike, so more sampled rows do not narrow this error.
        let of_fit = (self.doubt / estimate.value.get().max(f64::MIN_POSITIVE)).ln_1p();
        estimate.widened(Uncertainty::log_normal(of_fit))
    }
}

/// The three kinds of result row of an outer join that pass the filters above it, for each row of its left side.
#[derive(Clone, Copy, Debug)]
pub struct OuterJoin {
    pub paired: f64,
    /// Padded with NULLs on the right.
    pub left_only: f64,
    /// Padded with NULLs on the left. Only a full join has them.
    pub right_only: f64,
    /// The effective number of sampled rows behind these figures.
    pub trials: f64,
}

impl OuterJoin {
    /// Where the samples show no result at all, half a hit is assumed.
    pub fn rows_per_row(&self) -> RowEstimate {
        let rows = (self.paired + self.left_only + self.right_only).max(0.5 / self.trials);
        let hits = self.trials * rows.min(1.0);
        Estimate::new(rows, Uncertainty::of_hits(hits), Method::Sample)
    }

    /// The fraction of the result in which the right side's columns are NULL.
    pub fn right_padded(&self) -> Selectivity {
        Selectivity::new(self.left_only / self.rows_per_row().value)
    }

    pub fn left_padded(&self) -> Selectivity {
        Selectivity::new(self.right_only / self.rows_per_row().value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matching(unmatched: f64, trials: f64) -> Matching {
        Matching { fanout: 2.0, unmatched: Selectivity::new(unmatched), doubt: 0.0, trials, rows_visited: 0 }
    }

    #[test]
    fn partners_that_were_inferred_widen_the_interval_and_leave_the_estimate() {
        let (seen, stock) = (matching(0.7, 4000.0), Selectivity::new(0.5));
        let [seen, inferred] = [seen, Matching { doubt: 0.15, ..seen }].map(|matching| matching.semi(stock));
        assert_eq!(seen.value, inferred.value);
        assert!(seen.uncertainty.is_precise() && !inferred.uncertainty.is_precise());
    }

    #[test]
    fn semi_and_anti_joins_split_the_rows_whatever_postgres_expects() {
        let matching = matching(0.3, 4000.0);
        let stock = Selectivity::new(0.001);
        assert!((matching.semi(stock).value.get() - 0.7).abs() < 0.005);
        assert!((matching.anti(stock).value.get() - 0.3).abs() < 0.005);
    }

    #[test]
    fn no_unmatched_row_in_a_sample_leaves_a_small_and_vague_share() {
        let anti = matching(0.0, 1000.0).anti(Selectivity::new(0.5));
        assert!((1e-4..1e-3).contains(&anti.value.get()) && !anti.uncertainty.is_precise());
    }

    #[test]
    fn an_outer_join_adds_its_kinds_of_row() {
        let join = OuterJoin { paired: 2.0, left_only: 0.3, right_only: 0.0, trials: 4000.0 };
        assert_eq!((join.rows_per_row().value, join.right_padded().to_string()), (2.3, "13%".into()));
        assert_eq!(OuterJoin { paired: 0.0, left_only: 0.0, ..join }.rows_per_row().value, 0.5 / 4000.0);
    }
}
