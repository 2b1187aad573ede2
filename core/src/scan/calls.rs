//! How often an expression may be run on sampled rows. Planning should cost a small part of what running the scan does.

/// These give a standard error of 3%.
const ENOUGH_HITS: usize = 1000;
/// These give one of 14%, which will do once planning has made a call for every `ROWS_PER_CALL` rows that the scan will
/// read. So it takes under 1% of the scan's own time.
const TOLERABLE_HITS: usize = 50;
const ROWS_PER_CALL: usize = 120;
/// The calls of a glance, and the fewest before any early stop. They find a fraction of 1% more often than not.
const GLANCE_CALLS: usize = 256;
/// A rare filter may get a call for every third row of the scan, and at least this many.
const MIN_THOROUGH_CALLS: usize = 1000;
/// A join needs every sampled row judged. An expression with more distinct inputs counts as one that cannot be.
const MAX_COMPLETE_CALLS: usize = 4096;
/// Even with the budget spent, this many tell a filter that most rows pass from one that few do.
const MIN_CALLS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Just enough for a prior.
    Glance,
    UntilEnoughHits,
    /// The expression is run on all rows or on none.
    Complete,
}

#[derive(Clone, Copy, Debug)]
pub struct CallLimits {
    effort: Effort,
    /// After this many calls, [`TOLERABLE_HITS`] are enough.
    tolerable_calls: usize,
    pub max_calls: usize,
}

impl CallLimits {
    /// Plans the calls for a scan that would run the expression on `scanned_rows`. One call takes `weight` times as long as
    /// a plain operator's.
    pub fn new(effort: Effort, scanned_rows: usize, weight: usize, budget: usize) -> Self {
        let wanted = match effort {
            Effort::Glance => GLANCE_CALLS,
            Effort::UntilEnoughHits => (scanned_rows / 3).max(MIN_THOROUGH_CALLS),
            Effort::Complete => MAX_COMPLETE_CALLS,
        };
        Self {
            effort,
            tolerable_calls: scanned_rows / ROWS_PER_CALL / weight,
            max_calls: (wanted.min(budget) / weight).max(MIN_CALLS),
        }
    }

    pub fn is_enough(self, calls: usize, hits: usize) -> bool {
        let has_hits = hits >= ENOUGH_HITS || hits >= TOLERABLE_HITS && calls >= self.tolerable_calls;
        self.effort != Effort::Complete && (calls >= self.max_calls || has_hits && calls >= GLANCE_CALLS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_scan_pays_for_more_calls_and_a_spent_budget_still_allows_a_few() {
        let limits = |rows, budget| CallLimits::new(Effort::UntilEnoughHits, rows, 1, budget);
        assert!(limits(12_000, 60_000).is_enough(256, 50) && !limits(1_200_000, 60_000).is_enough(256, 50));
        assert_eq!([0, 900, 60_000].map(|budget| limits(30_000, budget).max_calls), [32, 900, 10_000]);
        assert!(!CallLimits::new(Effort::Complete, 0, 1, 0).is_enough(5000, 5000));
    }
}
