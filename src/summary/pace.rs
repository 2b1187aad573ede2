//! Keeps a build out of the way of other work: it sleeps as vacuum does, and gives up what others are waiting for.

use crate::pg::access::{Table, waiters};
use crate::pg::server::{guard, process, shield, worker};
use std::cell::Cell;
use std::ffi::CStr;
use std::time::{Duration, Instant};

/// How soon a build notices that it is in someone's way. Each look takes locks in the shared lock table.
const GIVE_WAY_INTERVAL: Duration = Duration::from_millis(5);
/// So many comparisons of the widest sampled strings take about a millisecond.
const SMALL_STEPS_PER_STEP: u32 = 128;

/// What a build gives up, by [`guard::abandon`], when another connection waits for it.
#[derive(Clone, Copy)]
enum Yielding<'a> {
    Nothing,
    /// The other tables that it reads. It keeps the lock on its own table, as ANALYZE does.
    OtherTables,
    /// The whole build of this table, as autovacuum does.
    Everything(&'a Table),
}

pub struct Pace<'a> {
    yielding: Yielding<'a>,
    delay: Duration,
    cost_limit: i64,
    cost_at_last_sleep: Cell<i64>,
    last_look: Cell<Instant>,
    has_given_up: Cell<bool>,
    small_steps: Cell<u32>,
}

impl<'a> Pace<'a> {
    /// The pace of a sample that is taken at plan time.
    pub fn planning() -> Self {
        Self::new(Yielding::Nothing, 0.0, 0.0)
    }

    /// The pace for a table that a user named.
    pub fn requested() -> Self {
        Self::like_vacuum(Yielding::OtherTables)
    }

    /// The pace of work that follows from a user's ANALYZE, and that the user is not waiting for or did not ask for.
    pub fn unrequested(table: &'a Table) -> Self {
        Self::like_vacuum(Yielding::Everything(table))
    }

    /// The pace for the worker.
    pub fn background(table: &'a Table) -> Self {
        let with_fallback = |own: &CStr, general: &CStr| {
            Some(process::numeric_setting(own))
                .filter(|&value| value >= 0.0)
                .unwrap_or_else(|| process::numeric_setting(general))
        };
        Self::new(
            Yielding::Everything(table),
            with_fallback(c"autovacuum_vacuum_cost_delay", c"vacuum_cost_delay"),
            with_fallback(c"autovacuum_vacuum_cost_limit", c"vacuum_cost_limit"),
        )
    }

    /// Call between pages and other short steps. It may sleep, raise a cancel, or abandon the work.
    pub fn step(&self) {
        guard::check_for_interrupts();
        shield::give_way_to_recovery();
        if !self.delay.is_zero() && process::page_cost() - self.cost_at_last_sleep.get() >= self.cost_limit {
            worker::sleep(self.delay);
            self.cost_at_last_sleep.set(process::page_cost());
        }
        if self.has_given_up.get() || self.is_in_the_way() {
            guard::abandon();
        }
    }

    /// Counts a step that takes about as long as a look at the clock, such as one comparison.
    #[inline]
    pub fn small_step(&self) {
        self.small_steps.update(|steps| steps.wrapping_add(1));
        if self.small_steps.get().is_multiple_of(SMALL_STEPS_PER_STEP) {
            self.step();
        }
    }

    fn is_in_the_way(&self) -> bool {
        if self.last_look.get().elapsed() < GIVE_WAY_INTERVAL {
            return false;
        }
        self.last_look.set(Instant::now());
        match self.yielding {
            Yielding::Nothing => false,
            Yielding::OtherTables => waiters::is_reading_in_the_way(),
            Yielding::Everything(table) => {
                self.has_given_up.set(waiters::is_in_the_way(table));
                self.has_given_up.get()
            }
        }
    }

    fn like_vacuum(yielding: Yielding<'a>) -> Self {
        Self::new(
            yielding,
            process::numeric_setting(c"vacuum_cost_delay"),
            process::numeric_setting(c"vacuum_cost_limit"),
        )
    }

    fn new(yielding: Yielding<'a>, delay_milliseconds: f64, cost_limit: f64) -> Self {
        Self {
            yielding,
            delay: Duration::from_secs_f64(delay_milliseconds / 1000.0),
            cost_limit: cost_limit as i64,
            cost_at_last_sleep: Cell::new(process::page_cost()),
            last_look: Cell::new(Instant::now()),
            has_given_up: Cell::new(false),
            small_steps: Cell::new(0),
        }
    }
}
