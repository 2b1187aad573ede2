//! Limits on the work that one call of the planner spends on evidence. The core's `effort` has the figures and their reasons.

use crate::pg::server::process;
use rowcast_core::effort::limits;
use std::cell::Cell;

/// All that one call of the planner may spend. It counts work, not time, so that the machine's load changes no estimate.
pub struct Budget {
    /// Buffers for counting key ranges.
    pub(super) dives: Allowance,
    /// Buffers for the first rows of ordered scans and of subqueries.
    pub(super) endpoints: Allowance,
    /// Buffers for heap rows that are drawn from an index, checked for changes, or looked up by a join key.
    pub(super) heap_rows: Allowance,
    pub(super) plan_time_samples: Allowance,
    pub expression_calls: Allowance,
    /// Estimates of other sets of clauses than a relation's own filters.
    pub extra_scans: Allowance,
    /// Sampled rows that are joined with other samples.
    pub joined_rows: Allowance,
    /// Stars have rows of their own, since their largest sets come last and must not find the allowance spent.
    pub star_rows: Allowance,
}

/// What is left of one kind of work.
pub struct Allowance(Cell<isize>);

impl Default for Budget {
    fn default() -> Self {
        Self {
            dives: Allowance::new(limits::DIVE_BUFFERS),
            endpoints: Allowance::new(limits::ENDPOINT_BUFFERS),
            heap_rows: Allowance::new(limits::HEAP_ROW_BUFFERS),
            plan_time_samples: Allowance::new(limits::PLAN_TIME_SAMPLES),
            expression_calls: Allowance::new(limits::EXPRESSION_CALLS),
            extra_scans: Allowance::new(limits::EXTRA_SCANS),
            joined_rows: Allowance::new(limits::JOINED_ROWS),
            star_rows: Allowance::new(2 * limits::JOINED_ROWS),
        }
    }
}

impl Allowance {
    pub(super) fn new(work: usize) -> Self {
        Self(Cell::new(work as isize))
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() <= 0
    }

    pub fn left(&self) -> usize {
        self.0.get().max(0) as usize
    }

    pub fn spend(&self, work: usize) {
        self.0.update(|left| left - work as isize);
    }

    /// Spends the buffers that `work` uses.
    pub(super) fn spend_buffers<R>(&self, work: impl FnOnce() -> R) -> R {
        let before = process::buffers_used();
        let result = work();
        self.spend(process::buffers_used() - before);
        result
    }

    /// Spends one unit, if there is one.
    pub fn take_one(&self) -> bool {
        let has_one = !self.is_spent();
        self.spend(1);
        has_one
    }

    pub fn grant(&self, work: usize) {
        self.0.update(|left| left + work as isize);
    }
}
