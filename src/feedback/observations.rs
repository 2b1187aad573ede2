//! Follows the executions of marked plans from start to end, which for a cursor are many statements apart.
//!
//! Each is timed for its statement's history. Some also have their rows counted, and one that runs long is counted the next time.

use super::history::{self, Provenance};
use super::watches::{self, CountedNode, Watch};
use super::{ledger, memory, minute, owner, stock_estimates};
use crate::pg::server::execution::{Counters, Executor};
use crate::pg::server::process;
use crate::settings;
use rowcast_core::feedback::history::{FinishedRun, Planner, Planning, State, StatementHistory};
use rowcast_core::feedback::{
    Count, CountingHistory, Execution, Learned, LedgerRun, Mode, Owner, PlanKind, RunCost, StatementId,
};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// A plan whose watch has been dropped is made again once in this many runs, which gives it a new one.
const RENEWAL_INTERVAL: u32 = 64;
/// Each call of the executor searches the open runs. Beyond this many cursors, the oldest is no longer followed.
const MAX_OPEN_RUNS: usize = 32;

/// What to do about a plan that is about to start.
#[derive(Clone, Copy)]
pub enum Choice {
    Ignore,
    Count {
        watch: u32,
        is_first: bool,
    },
    /// The plan is Postgres's own, and is counted to show how far off its estimates are.
    CountForStock,
    Renew,
}

/// How a call of the executor has moved through the statement's rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Partway,
    ToTheEnd,
    /// Rows may have been counted twice.
    Backwards,
}

/// What a run means for this connection's cached plans of its statement.
pub struct Outcome {
    pub statement: u32,
    /// They are to be made again.
    pub is_outdated: bool,
    /// The history after the run, if it is kept.
    pub history: Option<StatementHistory>,
}

struct OpenRun {
    executor: usize,
    owner: Owner,
    statement: u32,
    /// The history of its values, if its statement is split.
    class: Option<u32>,
    mode: Mode,
    query_id: u64,
    counts_for_stock: bool,
    provenance: Provenance,
    planning: Option<Planning>,
    has_watch: bool,
    counting: Option<Counting>,
    cost: RunCost,
    rows: u64,
    /// The depth of subtransactions at which it was started.
    transaction_depth: i32,
    running: Option<Stopwatch>,
    /// `None` until the executor is first called.
    progress: Option<Progress>,
}

struct Counting {
    watch: Rc<Watch>,
    counters: Counters,
    is_first: bool,
}

/// The start of one call of the executor.
#[derive(Clone, Copy)]
struct Stopwatch {
    started: Instant,
    buffers: usize,
    transaction_depth: i32,
}

thread_local! {
    static OPEN_RUNS: RefCell<Vec<OpenRun>> = const { RefCell::new(Vec::new()) };
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

/// The executor's hooks ask for every statement, so this is kept where it takes one load.
static IS_ANY_OPEN: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn is_any_open() -> bool {
    IS_ANY_OPEN.load(Relaxed)
}

/// Chooses whether to count rows for a plan with this watch. `will_run` is false under a plain `EXPLAIN`.
pub fn choose(number: u32, will_run: bool) -> Choice {
    let Some((watch, memory)) = watches::find(number).zip(memory()) else {
        return if will_run && is_one_in(RENEWAL_INTERVAL) { Choice::Renew } else { Choice::Ignore };
    };
    let is_first = watch.planned_in.take() == Some(process::transaction_start());
    if !will_run || watch.probes.is_empty() {
        return Choice::Ignore;
    }
    if watch.owner != owner() {
        return if is_one_in(RENEWAL_INTERVAL) { Choice::Renew } else { Choice::Ignore };
    }
    let is_calm = memory.counting_history(watch.owner, watch.statement).is_calm(&watch.probes);
    if is_calm && !is_one_in(CountingHistory::CALM_INTERVAL) {
        Choice::Ignore
    } else {
        Choice::Count { watch: number, is_first }
    }
}

/// `choice` is `None` for a plan without a watch. If it is to count, the caller has arranged for [`abandon`] to be called before
/// the executor's memory is freed.
#[inline]
pub fn open(
    executor: Executor,
    (statement, class, mode): (u32, Option<u32>, Mode),
    provenance: Provenance,
    choice: Option<Choice>,
) {
    let counting = match choice {
        Some(Choice::Count { watch, is_first }) => {
            watches::find(watch).map(|watch| Counting { watch, counters: executor.counters(), is_first })
        }
        _ => None,
    };
    let run = OpenRun {
        executor: executor.identity(),
        owner: owner(),
        statement,
        class,
        mode,
        query_id: executor.query_id(),
        counts_for_stock: matches!(choice, Some(Choice::CountForStock)),
        provenance,
        planning: provenance.take_planning(),
        has_watch: choice.is_some(),
        counting,
        cost: RunCost::default(),
        rows: 0,
        transaction_depth: process::transaction_depth(),
        running: None,
        progress: None,
    };
    OPEN_RUNS.with_borrow_mut(|open| {
        if open.len() >= MAX_OPEN_RUNS {
            open.remove(0);
        }
        open.push(run);
    });
    IS_ANY_OPEN.store(true, Relaxed);
}

/// Call before the executor runs.
#[inline]
pub fn resume(executor: usize) {
    let (buffers, transaction_depth) = (process::buffers_used(), process::transaction_depth());
    change(executor, |run| run.running = Some(Stopwatch { started: Instant::now(), buffers, transaction_depth }));
}

#[inline]
pub fn pause(executor: Executor, progress: Progress) {
    change(executor.identity(), |run| {
        run.stop_clock();
        run.rows += executor.processed_rows();
        run.progress = run.progress.max(Some(progress));
    });
}

/// Call before the executor's end.
#[inline]
pub fn close(executor: Executor) -> Option<Outcome> {
    let run = take(|run| run.executor == executor.identity())?;
    let is_drained = run.progress? == Progress::ToTheEnd;
    let completions =
        if run.counting.is_some() || run.counts_for_stock { executor.completions(is_drained) } else { Vec::new() };
    if run.counts_for_stock && run.progress != Some(Progress::Backwards) {
        stock_estimates::note(executor, &run.execution(run.owner, run.statement, true), &completions);
    }
    Some(run.finish(Some(&completions)))
}

/// Drops the observation of an executor that has had no end, and so has failed.
pub fn abandon(executor: usize) -> Option<Outcome> {
    Some(take(|run| run.executor == executor)?.finish(None))
}

/// Drops one more observation that the abort of the (sub)transaction at this depth has ended. `None` if there is none left.
pub fn abandon_aborted(transaction_depth: i32) -> Option<Outcome> {
    let is_running_in_it = |run: &OpenRun| run.running.is_some_and(|it| it.transaction_depth >= transaction_depth);
    let failed = take(is_running_in_it).map(|run| run.finish(None));
    // A cursor, or a statement that fails in a trigger, gets no end either. Its plan is not at fault.
    while take(|run| run.counting.is_none() && run.running.is_none() && run.transaction_depth >= transaction_depth)
        .is_some()
    {}
    failed
}

impl OpenRun {
    #[inline]
    fn stop_clock(&mut self) {
        if let Some(stopwatch) = self.running.take() {
            self.cost.microseconds += stopwatch.started.elapsed().as_micros() as u64;
            self.cost.buffers += process::buffers_used().saturating_sub(stopwatch.buffers) as u64;
        }
    }

    /// `completions` is `None` if it has failed.
    #[inline]
    fn finish(mut self, completions: Option<&[Option<bool>]>) -> Outcome {
        self.stop_clock();
        let Learned { is_disproved, has_new_range: is_instructive } = match &self.counting {
            // The rows that a long run had reached are lower bounds. For a statement that always times out, they are all that
            // can be learned.
            Some(counting) if completions.is_some() || self.cost.is_long() => {
                self.learn(counting, completions.unwrap_or_default())
            }
            Some(_) => Learned::default(),
            None => Learned { is_disproved: self.note_uncounted(), has_new_range: false },
        };
        let Self { owner, statement, provenance, planning, cost, .. } = self;
        if self.mode != Mode::Auto || !settings::keeps_history() || !provenance.is_of(owner) {
            completions.inspect(|_| self.record(None));
            return Outcome { statement, is_outdated: is_disproved || self.is_misplanned(), history: None };
        }
        let Provenance { planner, epoch, is_shared_plan, .. } = provenance;
        let (rows, has_failed) = (self.rows as f32, completions.is_none());
        let run = FinishedRun { planner, epoch, planning, is_shared_plan, cost, rows, has_failed, is_instructive };
        let is_sampled = is_one_in(StatementHistory::SAMPLING_INTERVAL);
        let history =
            history::update(owner, self.class.unwrap_or(statement), |history| history.note_run(&run, is_sampled));
        if is_sampled && self.class.is_some() {
            history::update(owner, statement, StatementHistory::note_run_of_class);
        }
        completions.inspect(|_| self.record(Some(&history)));
        let is_reusable = planning.is_none_or(|planning| planning.is_generic || planning.may_be_reused);
        let is_outdated = is_disproved || is_reusable && history.epoch() != epoch || settings::OBSERVE_ONLY.get();
        Outcome { statement, is_outdated, history: Some(history) }
    }

    /// Whether a plan that no history looks after is to be made again.
    #[inline]
    fn is_misplanned(&self) -> bool {
        let is_due =
            || self.planning.is_none() && is_one_in(RENEWAL_INTERVAL) && ledger::is_due_for_comparison(self.id());
        match self.mode {
            Mode::Stock => false,
            Mode::Rowcast => is_due(),
            Mode::Observe => !settings::OBSERVE_ONLY.get() || is_due(),
            // No history would ever take Postgres's plan away again.
            Mode::Auto => {
                self.provenance.planner == Planner::Stock && (self.cost.is_long() || is_one_in(RENEWAL_INTERVAL))
            }
        }
    }

    /// Enters a run that has not failed into the ledger. `history` is as that run has left it.
    #[inline]
    fn record(&self, history: Option<&StatementHistory>) {
        /// Counting a plan's rows takes up to about this part of its time.
        const COUNTING_DIVISOR: u64 = 16;
        let (comparison, Provenance { planner, is_shared_plan, .. }) =
            (self.planning.and_then(|it| it.comparison), self.provenance);
        let differs = match comparison {
            _ if is_shared_plan => Some(false),
            Some(_) => Some(true),
            None => history.and_then(StatementHistory::plans_differ),
        };
        let plan = match (planner, differs) {
            _ if matches!(self.mode, Mode::Stock | Mode::Observe) => PlanKind::Baseline,
            (Planner::Rowcast, None) => PlanKind::Uncompared,
            (Planner::Rowcast, Some(true)) => PlanKind::Changed,
            (Planner::Stock, Some(true)) => PlanKind::Rival,
            (Planner::Stock, None) | (_, Some(false)) => PlanKind::Same,
        };
        let [own, in_hooks, discarded] =
            self.planning.map_or([0; 3], |it| [it.microseconds, it.in_hooks, it.discarded].map(|time| time as u64));
        let observing = discarded + if self.counts_for_stock { self.cost.microseconds / COUNTING_DIVISOR } else { 0 };
        // A run with Postgres's plan stands for what the statement takes without rowcast.
        let is_stock_alone = matches!(plan, PlanKind::Baseline | PlanKind::Rival);
        let run = LedgerRun {
            owner: self.owner,
            statement: self.id(),
            mode: self.mode,
            state: history.map_or(State::Active, StatementHistory::state),
            has_mixed_values: self.class.is_some(),
            plan,
            microseconds: self.cost.microseconds + own + if is_stock_alone { 0 } else { discarded },
            estimating: in_hooks + observing,
            comparison,
        };
        ledger::record(&run, if self.mode == Mode::Auto { 0 } else { observing });
    }

    #[inline]
    fn id(&self) -> StatementId {
        ledger::identify(self.query_id, self.statement, || None)
    }

    fn execution(&self, owner: Owner, statement: u32, is_first: bool) -> Execution {
        Execution { owner, statement, query_id: self.query_id, cost: self.cost, minute: minute(), is_first }
    }

    /// Says whether the plan is to be made again, so that its rows can be counted. The run of a short statement is no news.
    #[inline]
    fn note_uncounted(&self) -> bool {
        let is_news = self.provenance.is_countable && (self.has_watch || self.cost.is_long());
        is_news
            && memory()
                .is_some_and(|it| it.note_uncounted_run(self.owner, self.statement, self.cost) || !self.has_watch)
    }

    #[inline(never)]
    fn learn(&self, counting: &Counting, completions: &[Option<bool>]) -> Learned {
        let Watch { owner, statement, ref probes, ref counters, .. } = *counting.watch;
        let count = |&CountedNode { node, gather }: &CountedNode| {
            let (rows, loops) = counting.counters.of(node)?;
            let loops = gather.map_or(loops, |gather| counting.counters.of(gather).map_or(1.0, |(_, loops)| loops));
            Some(Count { rows, loops, is_complete: completions.get(node as usize) == Some(&Some(true)) })
        };
        let counts: Vec<_> = counters.iter().map(count).collect();
        let execution = self.execution(owner, statement, counting.is_first);
        let memory = memory().filter(|_| self.progress != Some(Progress::Backwards));
        memory.map(|it| it.learn(&execution, probes, &counts)).unwrap_or_default()
    }
}

#[inline]
fn change(executor: usize, change: impl FnOnce(&mut OpenRun)) {
    OPEN_RUNS.with_borrow_mut(|open| open.iter_mut().rfind(|it| it.executor == executor).map(change));
}

#[inline]
fn take(is_wanted: impl Fn(&OpenRun) -> bool) -> Option<OpenRun> {
    OPEN_RUNS.with_borrow_mut(|open| {
        let run = open.remove(open.iter().rposition(is_wanted)?);
        IS_ANY_OPEN.store(!open.is_empty(), Relaxed);
        Some(run)
    })
}

/// Picks a run by chance, since a count would always pick the same statement of a workload that repeats.
fn is_one_in(runs: u32) -> bool {
    let seed = Some(RANDOM.get()).filter(|&seed| seed != 0).unwrap_or_else(|| std::process::id().into());
    let mut random = fastrand::Rng::with_seed(seed);
    let is_picked = random.u32(..runs) == 0;
    RANDOM.set(random.get_seed());
    is_picked
}
