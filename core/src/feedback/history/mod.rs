//! Whose plan a statement gets, by what its runs have shown.
//!
//! ```text
//!            Waiting <-------------- a slow run, or a trial that Postgres's plan does not win
//!               |  a pause is over
//!            Comparing ------------> Resting      both planners gave the same plan, and planning is much of the time
//!               |  the plans differ, and Postgres's cannot be far slower
//!             Trial ---------------> Reverted     Postgres's plan was clearly quicker, planning included
//! ```
//!
//! A resting or reverted statement is planned by Postgres alone, as long as its cost and its tables stay within the
//! [`Coverage`] of what was compared.
//!
//! One verdict cannot serve a statement whose plans differ and whose values do too, as with tenants of all sizes. Such a statement
//! is *split*: Postgres plans it first, and each class of Postgres's cost has a history of its own. A class whose
//! plans agree only for some of its values is split once more.
//!
//! | File | Holds |
//! |---|---|
//! | `observed` | what one call of the planner and one run tell |
//! | `coverage` | the costs and table sizes for which a verdict holds |
//! | `times` | the run times of one side, and the test between two |
//! | `table` | where the histories lie |

mod coverage;
mod observed;
mod table;
#[cfg(test)]
mod tests;
mod times;

pub use coverage::class_of;
pub use observed::{Comparison, FinishedRun, GenericChoice, Planner, Planning, StockPlan, TableStamp};
pub use table::Histories;

use bytemuck::{Pod, Zeroable};
use coverage::Coverage;
use times::Times;

/// The first runs fill caches and teach feedback, and many statements have no more. So they are not compared.
const WARM_UP_RUNS: u32 = 2;
/// This many comparisons must agree before a statement rests.
const MIN_COMPARISONS: u8 = 4;
/// The runs of Postgres's plan after which the first trial may end.
const MIN_TRIAL_RUNS: f32 = 3.0;
/// A comparison or a trial that these runs have not decided is given up.
const MAX_CONTEST_RUNS: u32 = 64;
/// A resting or reverted statement is compared again after so many runs, since evidence can change while its tables do not.
const RECHECK_RUNS: u32 = 4096;
/// A statement rests if estimating takes this fraction of its time. A longer one may still gain from feedback.
const MIN_OVERHEAD_FRACTION: f32 = 0.02;
/// Comparisons and lost trials may take this fraction of a statement's time.
const CONTEST_FRACTION: f32 = 0.02;
/// Postgres's plan is tried only if it is expected to lose no more than so many of the statement's usual runs: the first figure
/// in the first trial, and the second later.
const MAX_TRIAL_LOSS: [f32; 2] = [4.0, 16.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Active,
    Resting,
    Reverted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Waiting,
    Comparing,
    Trial,
    Resting,
    Reverted,
}

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct StatementHistory {
    phase: u8,
    flags: u8,
    /// A cached plan is made again once this has changed.
    epoch: u8,
    comparisons: u8,
    /// The contests that have left it active, and the slow runs that have woken it. Each makes the next pause longer.
    contests: u16,
    setbacks: u8,
    /// How often news has put a contest off or started it anew. The type bounds that.
    restarts: u8,
    /// The runs until the phase ends.
    countdown: u32,
    /// The most microseconds and buffers that a run of rowcast's plan has taken.
    max_microseconds: f32,
    max_buffers: f32,
    /// The mean microseconds that rowcast adds to a run's planning.
    overhead: f32,
    /// The greatest [`Comparison::risk`] of this contest.
    risk: f32,
    /// The mean cost of each planner's custom plans as the plan cache counts it, or 0.
    custom_costs: [f32; 2],
    /// The cost of Postgres's generic plan when that was last compared, or 0.
    generic_cost: f32,
    /// The rows of the contest's first run, or -1 if that failed. Only runs with about as many are timed.
    rows: f32,
    times: [Times; 2],
    coverage: Coverage,
}

impl Default for StatementHistory {
    fn default() -> Self {
        Self { countdown: WARM_UP_RUNS, ..Self::zeroed() }
    }
}

impl StatementHistory {
    /// A phase that lasts long counts only one run in this many, so that connections seldom write to the same memory.
    pub const SAMPLING_INTERVAL: u32 = 16;
    const HAS_RUN: u8 = 1;
    const PLANS_DIFFER: u8 = 2;
    /// The plan cache would choose another plan under Postgres's estimates.
    const CACHE_DIFFERS: u8 = 4;
    /// That is so because Postgres would keep a generic plan, and rowcast plans for each value.
    const REFUSES_GENERIC: u8 = 8;
    const REUSES_PLANS: u8 = 16;
    const HAS_MIXED_VALUES: u8 = 32;
    const PLANS_AGREE: u8 = 64;

    pub fn state(&self) -> State {
        match self.phase() {
            Phase::Resting => State::Resting,
            Phase::Reverted => State::Reverted,
            Phase::Waiting | Phase::Comparing | Phase::Trial => State::Active,
        }
    }

    pub fn epoch(&self) -> u8 {
        self.epoch
    }

    /// The planner that plans first. Its plan is the one that runs, unless a comparison says otherwise.
    #[inline]
    pub fn planner(&self) -> Planner {
        if matches!(self.phase(), Phase::Waiting | Phase::Comparing) { Planner::Rowcast } else { Planner::Stock }
    }

    /// Whether each class of its values has a history of its own, which decides for all but generic plans.
    #[inline]
    pub fn is_split(&self) -> bool {
        self.has(Self::HAS_MIXED_VALUES) && self.phase() == Phase::Waiting
    }

    /// The typical microseconds of a run with this planner's plan, planning included, if any were timed.
    pub fn typical_time(&self, planner: Planner) -> Option<f32> {
        self.times[planner as usize].typical()
    }

    /// The mean cost of the planner's custom plans, if any were compared.
    pub fn custom_cost(&self, planner: Planner) -> Option<f32> {
        Some(self.custom_costs[planner as usize]).filter(|&cost| cost > 0.0)
    }

    /// Whether the plan cache would choose another plan under Postgres's estimates.
    pub fn cache_differs(&self) -> bool {
        self.has(Self::CACHE_DIFFERS)
    }

    /// Whether the latest contest has found the two planners' plans to differ. `None` before its first comparison.
    pub fn plans_differ(&self) -> Option<bool> {
        let differ = self.has(Self::PLANS_DIFFER | Self::CACHE_DIFFERS);
        (differ || self.has(Self::PLANS_AGREE) || self.phase() == Phase::Resting).then_some(differ)
    }

    /// Whether a custom plan of rowcast's is to be compared with Postgres's generic plan, which would run in its place.
    pub fn rival_is_generic(&self) -> bool {
        self.phase() == Phase::Comparing && self.has(Self::REFUSES_GENERIC)
    }

    /// Whether the two plans are to be compared. `stock` is set if Postgres has planned already.
    #[inline]
    pub fn needs_comparison(&self, stock: Option<&StockPlan>, is_generic: bool) -> bool {
        let Some(stock) = stock.filter(|_| self.planner() == Planner::Stock) else {
            return is_generic || self.phase() == Phase::Comparing;
        };
        match self.phase() {
            _ if self.coverage.has_moved(stock.tables) => true,
            Phase::Trial if self.trial_runs() < MIN_TRIAL_RUNS => true,
            _ if is_generic => !coverage::is_near(stock.cost, self.generic_cost),
            _ => !self.coverage.has_cost(stock.cost),
        }
    }

    /// Whose plan is to run, now that both have planned.
    pub fn choose(&self, comparison: &Comparison) -> Planner {
        let takes_stock = match self.phase() {
            Phase::Waiting | Phase::Comparing => false,
            _ if comparison.is_same => true,
            Phase::Resting => false,
            Phase::Trial | Phase::Reverted => self.can_afford(comparison.risk),
        };
        if takes_stock { Planner::Stock } else { Planner::Rowcast }
    }

    /// Notes what the plan cache would make of each planner's generic plan. That may never run, so it cannot wait for a run.
    pub fn note_generic_plans(&mut self, choice: GenericChoice, stock_cost: f32, risk: f32) {
        /// Forms of a statement with other constants may disagree for ever, so each change of mind uses up this many restarts.
        const RESTARTS: u8 = 64;
        let differs = choice != GenericChoice::Same;
        if !differs && self.cache_differs() && self.restarts > u8::MAX - RESTARTS {
            return;
        }
        let is_news = differs != self.cache_differs();
        self.generic_cost = stock_cost;
        self.set(Self::CACHE_DIFFERS, differs);
        self.set(Self::REFUSES_GENERIC, choice == GenericChoice::OnlyStockIsGeneric);
        if is_news && (self.phase() != Phase::Waiting || self.setbacks == 0) {
            // The times so far say nothing of the plans that run from now on.
            self.restarts = self.restarts.saturating_add(RESTARTS);
            self.start_comparing();
        } else if differs && self.planner() == Planner::Stock && !self.can_afford(risk) {
            self.stay_active(0.0);
        }
    }

    /// `is_sampled` is set for a random one in [`Self::SAMPLING_INTERVAL`] runs.
    #[inline]
    pub fn note_run(&mut self, run: &FinishedRun, is_sampled: bool) {
        let is_quiet = self.state() != State::Active
            && !is_sampled
            && run.planning.is_none_or(|planning| planning.comparison.is_none());
        let is_unaided = self.planner() == Planner::Stock && run.is_stock_plan() && !run.has_confirmed_plan();
        if is_unaided && self.is_slow(run) && !self.shows_mixed_values(run) {
            self.wake(run);
        } else if !is_quiet && (!run.has_failed || run.cost.is_long()) {
            self.note_notable_run(run, is_sampled);
        }
    }

    /// Call for a sampled run that the history of its class has noted. Only the plan cache's choice is left to contest here.
    pub fn note_run_of_class(&mut self) {
        if self.is_split() && self.cache_differs() {
            self.countdown = self.countdown.saturating_sub(Self::SAMPLING_INTERVAL);
            if self.countdown == 0 {
                self.start_comparing();
            }
        }
    }

    #[inline(never)]
    fn note_notable_run(&mut self, run: &FinishedRun, is_sampled: bool) {
        let has_our_plan = run.planner == Planner::Rowcast || run.has_confirmed_plan();
        if has_our_plan && self.has(Self::HAS_RUN) && !run.has_failed {
            self.max_microseconds = self.max_microseconds.max(run.cost.microseconds as f32);
            self.max_buffers = self.max_buffers.max(run.cost.buffers as f32);
        }
        self.flags |= Self::HAS_RUN | if run.planning.is_none() { Self::REUSES_PLANS } else { 0 };
        if let Some(costs) = run.comparison().and_then(|comparison| comparison.custom_costs) {
            for (mean, cost) in self.custom_costs.iter_mut().zip(costs) {
                *mean = if *mean > 0.0 { *mean + (cost - *mean) / 4.0 } else { cost };
            }
        }
        let is_far = self.countdown > MAX_CONTEST_RUNS;
        let runs = if is_far { u32::from(is_sampled) * Self::SAMPLING_INTERVAL } else { 1 };
        self.countdown = self.countdown.saturating_sub(runs);
        match self.phase() {
            Phase::Waiting | Phase::Comparing
                if run.is_instructive && self.contests == 0 && self.restarts < u8::MAX =>
            {
                self.restarts += 1;
                self.enter(Phase::Waiting, WARM_UP_RUNS);
            }
            Phase::Comparing | Phase::Trial if self.countdown == 0 => self.stay_active(0.0),
            _ if self.countdown == 0 => self.start_comparing(),
            _ if run.epoch != self.epoch => {}
            Phase::Waiting => {}
            _ if self.shows_mixed_values(run) => {
                self.flags |= Self::HAS_MIXED_VALUES;
                self.stay_active(0.0);
            }
            Phase::Comparing => self.note_compared_run(run),
            Phase::Trial => self.note_trial_run(run),
            Phase::Resting | Phase::Reverted => self.note_settled_run(run, is_sampled),
        }
    }

    /// Whether the plans differ for some values, and the costs show values of more than one class.
    fn shows_mixed_values(&self, run: &FinishedRun) -> bool {
        let Some((stock, comparison)) = run.stock().zip(run.comparison()) else { return false };
        let have_differed = !comparison.is_same || self.has(Self::PLANS_DIFFER);
        let have_agreed = comparison.is_same || self.has(Self::PLANS_AGREE);
        let is_mixed = self.has(Self::HAS_MIXED_VALUES)
            || have_differed && self.coverage.would_span_classes(stock.cost, have_agreed);
        is_mixed && !self.cache_differs() && run.planning.is_some_and(|planning| !planning.is_generic)
    }

    fn note_compared_run(&mut self, run: &FinishedRun) {
        self.comparisons = self.comparisons.saturating_add(1);
        let mut overhead = 0.0;
        if let Some((stock, comparison)) = run.stock().zip(run.comparison()) {
            self.coverage.extend(&stock);
            self.risk = self.risk.max(comparison.risk);
            self.flags |= if comparison.is_same { Self::PLANS_AGREE } else { Self::PLANS_DIFFER };
            overhead = if self.is_planned_once(run) { 0.0 } else { comparison.overhead };
        }
        self.overhead += (overhead - self.overhead) / f32::from(self.comparisons);
        if self.comparisons == 1 {
            self.rows = if run.has_failed { -1.0 } else { run.rows };
        }
        self.add_time(run);
        let usual = self.usual_time();
        if !self.has(Self::PLANS_DIFFER | Self::CACHE_DIFFERS) {
            // Even a look at the history of a short statement is worth sparing.
            const QUICK_MICROSECONDS: f32 = 1000.0;
            if self.comparisons < MIN_COMPARISONS {
            } else if usual < QUICK_MICROSECONDS || self.overhead >= MIN_OVERHEAD_FRACTION * usual {
                self.settle(Phase::Resting);
            } else {
                self.stay_active(0.0);
            }
        } else if !self.can_afford(self.risk) && self.comparisons >= MIN_COMPARISONS {
            self.stay_active(0.0);
        } else if self.times[Planner::Rowcast as usize].count() > self.min_trial_runs() {
            self.enter(Phase::Trial, MAX_CONTEST_RUNS);
        }
    }

    fn note_trial_run(&mut self, run: &FinishedRun) {
        /// One run that is so many times slower than usual ends a trial, and two runs at the square root of that.
        const HOPELESS_FACTOR: f32 = 8.0;
        if !run.is_stock_plan() {
            return self.stay_active(0.0);
        }
        run.stock().inspect(|stock| self.coverage.extend(stock));
        self.add_time(run);
        let ([ours, stock], runs) = (self.times, self.trial_runs());
        let factor = stock.typical().map_or(0.0, |time| time / self.usual_time());
        if runs >= self.min_trial_runs() && stock.is_clearly_below(ours) {
            self.settle(Phase::Reverted);
        } else if runs >= self.min_trial_runs() && factor >= 1.0 || factor.powf(runs) > HOPELESS_FACTOR {
            self.stay_active(runs * (factor - 1.0));
        }
    }

    fn note_settled_run(&mut self, run: &FinishedRun, is_sampled: bool) {
        match run.stock().filter(|_| run.comparison().is_some()) {
            Some(stock) if run.is_stock_plan() => self.coverage.extend(&stock),
            Some(_) => self.start_comparing(),
            None => self.coverage.tighten(),
        }
        if self.phase() == Phase::Reverted && is_sampled && run.is_stock_plan() {
            self.add_time(run);
            if self.typical_time(Planner::Stock) > self.typical_time(Planner::Rowcast) {
                self.stay_active(0.0);
            }
        }
    }

    /// Whether a run of Postgres's plan took far more than any of rowcast's. A wait for a lock or for the processor takes time
    /// but no buffers, so time alone counts only if there was much of it, or if someone gave up waiting.
    #[inline]
    fn is_slow(&self, run: &FinishedRun) -> bool {
        const FACTOR: f32 = 4.0;
        const MIN_BUFFERS: f32 = 1000.0;
        let min_microseconds = if run.has_failed { 1000.0 } else { 50_000.0 };
        run.cost.buffers as f32 > FACTOR * self.max_buffers + MIN_BUFFERS
            || run.cost.microseconds as f32 > FACTOR * self.max_microseconds + min_microseconds
    }

    #[cold]
    fn wake(&mut self, run: &FinishedRun) {
        const MIN_AWAKE_RUNS: u32 = 256;
        self.stay_active(run.cost.microseconds as f32 / self.usual_time());
        self.countdown = self.countdown.max(MIN_AWAKE_RUNS << (3 * self.setbacks.min(6)));
        self.setbacks = self.setbacks.saturating_add(1);
    }

    fn start_comparing(&mut self) {
        (self.comparisons, self.risk, self.times, self.coverage) = (0, 0.0, Zeroable::zeroed(), Zeroable::zeroed());
        self.set(Self::PLANS_DIFFER | Self::PLANS_AGREE, false);
        self.enter(Phase::Comparing, MAX_CONTEST_RUNS);
    }

    /// Ends a contest without a change. A trial has lost the time of `lost_runs` usual runs.
    fn stay_active(&mut self, lost_runs: f32) {
        const MIN_PAUSE_RUNS: u32 = 32;
        let pause = (MIN_PAUSE_RUNS << (2 * self.contests.min(5))).max((lost_runs / CONTEST_FRACTION) as u32);
        self.contests = self.contests.saturating_add(1);
        self.enter(Phase::Waiting, pause);
    }

    fn settle(&mut self, phase: Phase) {
        let without_overhead = (self.usual_time() - self.overhead).max(1.0);
        let runs_of_recheck = f32::from(MIN_COMPARISONS) * self.overhead / without_overhead;
        self.enter(phase, RECHECK_RUNS.max((runs_of_recheck / CONTEST_FRACTION) as u32));
    }

    fn enter(&mut self, phase: Phase, runs: u32) {
        let planner = self.planner();
        (self.phase, self.countdown) = (phase as u8, runs);
        // A statement comes to rest on a plan that both planners give.
        if phase == Phase::Comparing || self.planner() != planner && phase != Phase::Resting {
            self.epoch = self.epoch.wrapping_add(1);
        }
    }

    /// Times the run if it is of the contest's size, so that like is compared with like.
    fn add_time(&mut self, run: &FinishedRun) {
        /// Returning a few rows more or less changes nothing.
        const FEW_ROWS: f32 = 10.0;
        const MAX_FACTOR: f32 = 4.0;
        let [rows, usual] = [run.rows, self.rows].map(|rows| rows + FEW_ROWS);
        if run.has_failed || self.rows < 0.0 || rows.max(usual) <= MAX_FACTOR * rows.min(usual) {
            let planning = run.planning.filter(|_| !self.is_planned_once(run)).map_or(0.0, |it| it.microseconds);
            self.times[run.planner as usize].add(run.cost.microseconds as f32 + planning);
        }
    }

    /// Whether the run's planning serves many runs, and so is no part of its time.
    fn is_planned_once(&self, run: &FinishedRun) -> bool {
        run.planning.is_some_and(|it| it.is_generic || it.may_be_reused && self.has(Self::REUSES_PLANS))
    }

    fn can_afford(&self, risk: f32) -> bool {
        risk <= MAX_TRIAL_LOSS[usize::from(self.contests > 0)] * self.usual_time()
    }

    /// Each contest takes more runs than the one before, so that a small gain under much noise shows in the end.
    fn min_trial_runs(&self) -> f32 {
        MIN_TRIAL_RUNS * f32::from(1 + self.contests.min(4))
    }

    fn trial_runs(&self) -> f32 {
        self.times[Planner::Stock as usize].count()
    }

    fn usual_time(&self) -> f32 {
        self.typical_time(Planner::Rowcast).unwrap_or(1.0)
    }

    #[inline]
    fn phase(&self) -> Phase {
        let all = [Phase::Waiting, Phase::Comparing, Phase::Trial, Phase::Resting, Phase::Reverted];
        all.get(usize::from(self.phase)).copied().unwrap_or(Phase::Waiting)
    }

    /// Whether any of these flags is set.
    fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    fn set(&mut self, flag: u8, is_set: bool) {
        self.flags = self.flags & !flag | if is_set { flag } else { 0 };
    }
}
