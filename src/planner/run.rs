//! The state of one call of the planner. Calls nest when planning runs a function.

use super::apply::Sizes;
use super::derived::DerivedColumns;
use super::join::Joins;
use super::reasoning::Notes;
use super::report::Records;
use super::scan::Scan;
use crate::api::settings;
use crate::pg::access::Storage;
use crate::pg::planning::{Clause, Query, Rel, RelId};
use crate::pg::server::guard;
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Plan,
    /// Plans as usual, and keeps the reasoning.
    Explain,
    /// Changes nothing, and keeps the estimates.
    RecordStock,
}

pub struct Run {
    purpose: Purpose,
    changes_estimates: bool,
    /// In the order in which they were met.
    pub levels: RefCell<Vec<Rc<Level>>>,
    pub dive_pages: Budget,
    pub dynamic_samples: Budget,
    pub evaluations: Budget,
    extra_scans: Budget,
    pub join_rows: Budget,
}

/// What is known of one query level.
pub struct Level {
    pub query: Query,
    run: Weak<Run>,
    scans: RefCell<FxHashMap<RelId, Option<Rc<Scan>>>>,
    pub sizes: Sizes,
    joins: OnceCell<Joins>,
    pub derived: DerivedColumns,
    pub records: Records,
}

/// Counts work, not time, so the same data and query always give the same plan.
pub struct Budget(Cell<isize>);

impl Budget {
    pub fn is_spent(&self) -> bool {
        self.0.get() <= 0
    }

    pub fn left(&self) -> usize {
        self.0.get().max(0) as usize
    }

    pub fn spend(&self, work: usize) {
        self.0.update(|left| left - work as isize);
    }

    pub fn grant(&self, work: usize) {
        self.0.update(|left| left + work as isize);
    }
}

/// A run starts when a hook first needs it, which a look-up of one key never does.
enum State {
    Waiting,
    Running(Rc<Run>),
    LeftToPostgres,
}

struct Frame {
    state: State,
    /// The depth of subtransactions, by which an abort finds the calls that it ended.
    nesting: i32,
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static PREPARED_RUN: RefCell<Option<Rc<Run>>> = const { RefCell::new(None) };
}

/// Whether the innermost frame has a run, or may get one. Every hook asks, so this is kept where it takes one load.
static HAS_RUN: AtomicBool = AtomicBool::new(false);

impl Run {
    pub fn new(purpose: Purpose) -> Rc<Self> {
        let budget = |work| Budget(Cell::new(work));
        Rc::new(Self {
            purpose,
            changes_estimates: purpose != Purpose::RecordStock && settings::ENABLED.get(),
            levels: RefCell::default(),
            dive_pages: budget(600),
            dynamic_samples: budget(16),
            evaluations: budget(60_000),
            extra_scans: budget(64),
            join_rows: budget(120_000),
        })
    }

    /// Makes this the run of the next call of the planner, which `work` makes.
    pub fn serve<R>(self: &Rc<Self>, work: impl FnOnce() -> R) -> R {
        PREPARED_RUN.set(Some(Rc::clone(self)));
        let result = work();
        PREPARED_RUN.set(None);
        result
    }

    pub fn level(self: &Rc<Self>, query: Query) -> Rc<Level> {
        let known = self.levels.borrow().iter().rfind(|level| level.query == query).cloned();
        known.unwrap_or_else(|| {
            let level = Rc::new(Level {
                query,
                run: Rc::downgrade(self),
                scans: RefCell::default(),
                sizes: Sizes::default(),
                joins: OnceCell::new(),
                derived: DerivedColumns::default(),
                records: Records::default(),
            });
            self.levels.borrow_mut().push(Rc::clone(&level));
            level
        })
    }
}

impl Level {
    pub fn run(&self) -> Rc<Run> {
        self.run.upgrade().expect("a run outlives the work on its levels")
    }

    pub fn notes(&self) -> Notes {
        Notes::new(self.run().purpose == Purpose::Explain)
    }

    /// `None` until the level is sized, and if its joins are left to Postgres.
    pub fn joins(&self) -> Option<&Joins> {
        self.joins.get()
    }

    pub fn estimate_pairs(&self, rels: &[Rel]) {
        if let Some(joins) = Joins::new(self, rels) {
            self.joins.get_or_init(|| joins);
        }
    }

    /// `None` if its filters are past the limits.
    pub fn scan(&self, rel: Rel) -> Option<Rc<Scan>> {
        memoized(&self.scans, rel.id(), || Scan::new(self, rel, rel.filters()).map(Rc::new))
    }

    /// A scan with other clauses than the relation's own, such as one arm of an OR. `None` once there were many,
    /// and if estimating the clauses again could run a costly stable function again.
    pub fn extra_scan(&self, rel: Rel, clauses: Vec<Clause>) -> Option<Scan> {
        let budget = &self.run().extra_scans;
        budget.spend(1);
        let is_affordable = !budget.is_spent() && clauses.iter().all(|clause| clause.expr.calls_only_cheap_functions());
        is_affordable.then(|| Scan::new(self, rel, clauses))?
    }
}

/// `make` may use the map too.
pub fn memoized<K: Eq + std::hash::Hash, V: Clone>(
    map: &RefCell<FxHashMap<K, V>>,
    key: K,
    make: impl FnOnce() -> V,
) -> V {
    let known = map.borrow().get(&key).cloned();
    known.unwrap_or_else(|| {
        let value = make();
        map.borrow_mut().insert(key, value.clone());
        value
    })
}

/// Returns what [`end_run`] needs.
pub fn begin_run(nesting: i32) -> usize {
    let state = match PREPARED_RUN.take() {
        Some(run) => State::Running(run),
        None if settings::ENABLED.get() => State::Waiting,
        None => State::LeftToPostgres,
    };
    change_frames(|frames| {
        frames.push(Frame { state, nesting });
        frames.len() - 1
    })
}

pub fn end_run(depth: usize) {
    change_frames(|frames| frames.truncate(depth));
}

/// Call when the (sub)transaction at this depth aborts.
pub fn abandon_runs(nesting: i32) {
    PREPARED_RUN.set(None);
    change_frames(|frames| frames.retain(|frame| frame.nesting < nesting));
}

/// Whether no hook has done anything yet, and none has to for `rowcast.explain`.
pub fn is_waiting() -> bool {
    FRAMES.with_borrow(|frames| matches!(frames.last(), Some(Frame { state: State::Waiting, .. })))
}

/// Nothing more is done for this call of the planner.
pub fn leave_to_postgres() {
    set_state(State::LeftToPostgres);
}

fn set_state(state: State) {
    change_frames(|frames| frames.last_mut().map(|frame| frame.state = state));
}

fn change_frames<R>(change: impl FnOnce(&mut Vec<Frame>) -> R) -> R {
    FRAMES.with_borrow_mut(|frames| {
        let result = change(frames);
        HAS_RUN
            .store(frames.last().is_some_and(|frame| !matches!(frame.state, State::LeftToPostgres)), Ordering::Relaxed);
        result
    })
}

#[inline]
pub fn has_run() -> bool {
    HAS_RUN.load(Ordering::Relaxed)
}

fn current_run() -> Option<Rc<Run>> {
    if is_waiting() {
        set_state(if Storage::exists() { State::Running(Run::new(Purpose::Plan)) } else { State::LeftToPostgres });
    }
    FRAMES.with_borrow(|frames| match &frames.last()?.state {
        State::Running(run) => Some(Rc::clone(run)),
        _ => None,
    })
}

pub fn is_estimating() -> bool {
    current_run().is_some_and(|run| run.changes_estimates)
}

/// Runs `work` if estimates are to be changed. A bug in it leaves the planner with what it has.
pub fn estimating<R>(query: Query, work: impl FnOnce(&Level) -> R) -> Option<R> {
    let run = current_run().filter(|run| run.changes_estimates)?;
    guard::survive_bugs(|| {
        assert!(!settings::SIMULATE_BUG.get(), "simulated bug");
        query.in_lasting_memory(|| work(&run.level(query)))
    })
}

/// Runs `work` if `rowcast.explain` is watching.
pub fn observing(query: Query, work: impl FnOnce(&Level)) {
    if let Some(run) = current_run().filter(|run| run.purpose != Purpose::Plan) {
        work(&run.level(query));
    }
}
