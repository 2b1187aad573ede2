//! Follows the executions of marked plans from start to end, which for a cursor are many statements apart.
//!
//! Only some have their rows counted. The others are timed, so that one that runs long is counted the next time. A function here
//! returns a statement if its cached plans are to be made again.

use super::watches::{self, CountedNode, Watch};
use super::{memory, minute, owner};
use crate::pg::server::execution::{Counters, Executor};
use crate::pg::server::process;
use rowcast_core::feedback::{Count, Execution, Owner, RunCost, StatementHistory};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

/// A plan whose watch has been dropped is made again once in this many runs, which gives it a new one.
const RENEWAL_INTERVAL: u32 = 64;

/// What to do about a plan that is about to start.
#[derive(Clone, Copy)]
pub enum Choice {
    Ignore,
    Count { watch: u32, is_first: bool },
    Renew,
}

/// The start of one call of the executor.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    started: Instant,
    buffers: usize,
    transaction_depth: i32,
}

/// How a call of the executor has moved through the statement's rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Partway,
    ToTheEnd,
    /// Rows may have been counted twice.
    Backwards,
}

struct CountedRun {
    executor: usize,
    watch: Rc<Watch>,
    counters: Counters,
    query_id: u64,
    is_first: bool,
    cost: RunCost,
    running: Option<Stopwatch>,
    progress: Progress,
}

thread_local! {
    static COUNTED_RUNS: RefCell<Vec<CountedRun>> = const { RefCell::new(Vec::new()) };
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

/// The executor's hooks ask for every statement, so this is kept where it takes one load.
static IS_ANY_OPEN: AtomicBool = AtomicBool::new(false);

impl Stopwatch {
    #[inline]
    pub fn start() -> Self {
        Self {
            started: Instant::now(),
            buffers: process::buffers_used(),
            transaction_depth: process::transaction_depth(),
        }
    }

    #[inline]
    pub fn cost(self) -> RunCost {
        let buffers = process::buffers_used().saturating_sub(self.buffers) as u64;
        RunCost { microseconds: self.started.elapsed().as_micros() as u64, buffers }
    }

    /// Whether the abort of the (sub)transaction at this depth has ended the call.
    pub fn is_ended_by(self, transaction_depth: i32) -> bool {
        self.transaction_depth >= transaction_depth
    }
}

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
    let is_calm = memory.history(watch.owner, watch.statement).is_calm(&watch.probes);
    if is_calm && !is_one_in(StatementHistory::CALM_INTERVAL) {
        Choice::Ignore
    } else {
        Choice::Count { watch: number, is_first }
    }
}

/// The caller has arranged for [`abandon`] to be called before the executor's memory is freed.
pub fn open(executor: Executor, watch: u32, is_first: bool) {
    let Some(watch) = watches::find(watch) else { return };
    let run = CountedRun {
        executor: executor.identity(),
        watch,
        counters: executor.counters(),
        query_id: executor.query_id(),
        is_first,
        cost: RunCost::default(),
        running: None,
        progress: Progress::Partway,
    };
    COUNTED_RUNS.with_borrow_mut(|open| open.push(run));
    IS_ANY_OPEN.store(true, Relaxed);
}

/// Call before the executor runs. False if its rows are not counted.
pub fn resume(executor: usize) -> bool {
    change(executor, |run| run.running = Some(Stopwatch::start()))
}

pub fn pause(executor: usize, progress: Progress) {
    change(executor, |run| {
        run.stop_clock();
        run.progress = run.progress.max(progress);
    });
}

/// Call before the executor's end.
pub fn close(executor: Executor) -> Option<u32> {
    let run = take(|run| run.executor == executor.identity())?;
    let completions = executor.completions(run.progress == Progress::ToTheEnd);
    run.learn(&completions)
}

/// Drops the observation of an executor that has had no end, and so has failed. The rows that a long run had reached are
/// lower bounds, and for a statement that always times out they are all that can be learned.
pub fn abandon(executor: usize) -> Option<u32> {
    take(|run| run.executor == executor)?.learn_from_failure()
}

/// Drops one more observation that the abort of the (sub)transaction at this depth has ended. `None` if there is none left.
pub fn abandon_aborted(transaction_depth: i32) -> Option<Option<u32>> {
    let has_ended = |run: &CountedRun| run.running.is_some_and(|it| it.is_ended_by(transaction_depth));
    take(has_ended).map(CountedRun::learn_from_failure)
}

/// `has_watch` tells whether its plan could have been counted. One that could not is made again if it was long.
pub fn note_uncounted_run(owner: Owner, statement: u32, cost: RunCost, has_watch: bool) -> Option<u32> {
    (memory()?.note_uncounted_run(owner, statement, cost) || !has_watch).then_some(statement)
}

impl CountedRun {
    fn stop_clock(&mut self) {
        if let Some(more) = self.running.take().map(Stopwatch::cost) {
            self.cost.microseconds += more.microseconds;
            self.cost.buffers += more.buffers;
        }
    }

    fn learn_from_failure(mut self) -> Option<u32> {
        self.stop_clock();
        self.cost.is_long().then(|| self.learn(&[]))?
    }

    fn learn(self, completions: &[Option<bool>]) -> Option<u32> {
        let Watch { owner, statement, ref probes, ref counters, .. } = *self.watch;
        let count = |&CountedNode { node, gather }: &CountedNode| {
            let (rows, loops) = self.counters.of(node)?;
            let loops = gather.map_or(loops, |gather| self.counters.of(gather).map_or(1.0, |(_, loops)| loops));
            Some(Count { rows, loops, is_complete: completions.get(node as usize) == Some(&Some(true)) })
        };
        let counts: Vec<_> = counters.iter().map(count).collect();
        let Self { query_id, cost, is_first, .. } = self;
        let execution = Execution { owner, statement, query_id, cost, minute: minute(), is_first };
        (self.progress != Progress::Backwards && memory()?.learn(&execution, probes, &counts)).then_some(statement)
    }
}

fn change(executor: usize, change: impl FnOnce(&mut CountedRun)) -> bool {
    COUNTED_RUNS.with_borrow_mut(|open| open.iter_mut().rfind(|it| it.executor == executor).map(change).is_some())
}

fn take(is_wanted: impl Fn(&CountedRun) -> bool) -> Option<CountedRun> {
    COUNTED_RUNS.with_borrow_mut(|open| {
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
