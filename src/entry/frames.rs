//! Which call of the planner a hook belongs to. Calls nest when planning runs a function that plans a query of its own.

use super::run::{Purpose, Run};
use super::skipped_hooks;
use crate::estimate::scan::distinct;
use crate::pg::access::Storage;
use crate::pg::planning::{Query, Rel};
use crate::{settings, summary};
use rowcast_core::feedback::history::TableStamp;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

/// A run starts only when a hook first needs it, which a look-up of one key never does.
enum State {
    Waiting,
    Running(Rc<Run>),
    LeftToPostgres,
    /// Postgres plans by itself for the statement's history, which keeps the tables that it opens and one of its levels.
    Stock(TableStamp, Option<Query>),
}

struct Frame {
    state: State,
    /// The depth of subtransactions, by which an abort finds the calls that it ended.
    transaction_depth: i32,
    /// No values were given for parameters, so the plan may be used again with any.
    may_be_cached: bool,
    /// The number of the statement's hash.
    statement: u32,
    /// The [`settings::switches`] that the call goes by.
    switches: u8,
    /// A planner hook inside rowcast's has changed those, so the history has no say.
    is_overruled: bool,
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static PREPARED_RUN: RefCell<Option<Rc<Run>>> = const { RefCell::new(None) };
}

/// Whether the innermost frame has a run, or may get one. Every hook asks, so this is kept where it takes one load.
static IS_ACTIVE: AtomicBool = AtomicBool::new(false);
static IS_STOCK: AtomicBool = AtomicBool::new(false);
/// Those of the innermost frame, or [`NO_FRAME`].
static SWITCHES: AtomicU8 = AtomicU8::new(NO_FRAME);
const NO_FRAME: u8 = u8::MAX;

/// Makes `run` that of the next call of the planner, which `plan` makes.
pub fn with_run<R>(run: &Rc<Run>, plan: impl FnOnce() -> R) -> R {
    prepare(Rc::clone(run));
    let result = plan();
    PREPARED_RUN.set(None);
    result
}

/// Sets the run for a call of the planner that is about to [`begin`].
pub fn prepare(run: Rc<Run>) {
    PREPARED_RUN.set(Some(run));
}

/// Returns what [`end`] needs.
pub fn begin(transaction_depth: i32, may_be_cached: bool, statement: u32) -> usize {
    let state = match PREPARED_RUN.take() {
        Some(run) => State::Running(run),
        None if settings::ENABLED.get() => State::Waiting,
        None => State::LeftToPostgres,
    };
    change_frames(|frames| {
        frames.push(Frame {
            state,
            transaction_depth,
            may_be_cached,
            statement,
            switches: settings::switches(),
            is_overruled: false,
        });
        frames.len() - 1
    })
}

/// Returns the innermost frame's run, if one has started. No hook does anything more for that frame.
#[inline]
pub fn take_run() -> Option<Rc<Run>> {
    change_frames(|frames| match std::mem::replace(&mut frames.last_mut()?.state, State::LeftToPostgres) {
        State::Running(run) => Some(run),
        _ => None,
    })
}

#[inline]
pub fn end(outer_frames: usize) {
    change_frames(|frames| frames.truncate(outer_frames));
}

/// Sets the innermost frame aside until [`end_stock`].
#[inline]
pub fn begin_stock(transaction_depth: i32) {
    let state = State::Stock(TableStamp::default(), None);
    let (switches, is_overruled) = (SWITCHES.load(Ordering::Relaxed), false);
    change_frames(|frames| {
        frames.push(Frame { state, transaction_depth, may_be_cached: false, statement: 0, switches, is_overruled })
    });
}

#[inline]
pub fn end_stock() -> (TableStamp, Option<Query>) {
    match change_frames(|frames| frames.pop_if(|frame| matches!(frame.state, State::Stock(..)))) {
        Some(Frame { state: State::Stock(tables, level), .. }) => (tables, level),
        _ => Default::default(),
    }
}

#[inline]
pub fn is_stock() -> bool {
    IS_STOCK.load(Ordering::Relaxed)
}

/// Whether those settings have changed since the planner's hook was entered. A library that is loaded before rowcast, as
/// pg_hint_plan may be, applies a statement's `Set` hints only then.
#[inline]
pub fn have_switches_changed() -> bool {
    ![NO_FRAME, settings::switches()].contains(&SWITCHES.load(Ordering::Relaxed))
}

/// Goes by the settings as they are now, unless a run has started. `may_correct` is asked if they turn rowcast on.
#[cold]
pub fn follow_switches(may_correct: impl FnOnce() -> bool) {
    let is_on = settings::ENABLED.get() && !settings::OBSERVE_ONLY.get() && may_correct();
    change_frames(|frames| {
        frames.pop_if(|frame| matches!(frame.state, State::Stock(..)));
        if let Some(frame) = frames.last_mut() {
            (frame.switches, frame.is_overruled) = (settings::switches(), true);
            if !matches!(frame.state, State::Running(_)) {
                frame.state = if is_on { State::Waiting } else { State::LeftToPostgres };
            }
        }
    });
}

#[inline]
pub fn is_overruled() -> bool {
    FRAMES.with_borrow(|frames| frames.last().is_some_and(|frame| frame.is_overruled))
}

/// Call when the planner has opened a table between [`begin_stock`] and its end.
pub fn note_stock_table(rel: Rel) {
    let counted = rel.counted_size();
    FRAMES.with_borrow_mut(|frames| {
        let Some(Frame { state: State::Stock(tables, level), .. }) = frames.last_mut() else { return };
        *level = Some(rel.query);
        if let Some((then, now)) = counted.zip(rel.size()) {
            tables.new_pages += now.pages as f32 - then.pages as f32;
            // Other values prune to other partitions, which must not look like an ANALYZE.
            if rel.parent_members().is_none() {
                tables.counted_rows = tables.counted_rows.rotate_left(7) ^ (then.rows as f32).to_bits();
            }
        }
    });
}

/// Whether the statement's history may give it Postgres's plan. `rowcast.explain` always shows rowcast's.
#[inline]
pub fn follows_history() -> bool {
    is_active()
        && FRAMES.with_borrow(|frames| match frames.last() {
            Some(Frame { state: State::Running(run), .. }) => !run.purpose.only_looks(),
            _ => true,
        })
}

/// Whether a hook has started a run.
pub fn has_run() -> bool {
    FRAMES.with_borrow(|frames| matches!(frames.last(), Some(Frame { state: State::Running(_), .. })))
}

/// Call when the (sub)transaction at this depth aborts.
pub fn abandon(transaction_depth: i32) {
    PREPARED_RUN.set(None);
    change_frames(|frames| frames.retain(|frame| frame.transaction_depth < transaction_depth));
}

#[inline]
pub fn is_active() -> bool {
    IS_ACTIVE.load(Ordering::Relaxed)
}

/// Whether no hook has done anything yet, and none has to for `rowcast.explain`.
pub fn is_waiting() -> bool {
    FRAMES.with_borrow(|frames| matches!(frames.last(), Some(Frame { state: State::Waiting, .. })))
}

/// Whether a run has started for a plan that may be used again with other values.
pub fn is_running_for_cache() -> bool {
    FRAMES.with_borrow(|frames| {
        matches!(frames.last(), Some(Frame { state: State::Running(_), may_be_cached: true, .. }))
    })
}

/// Nothing more is done for this call of the planner.
pub fn leave_to_postgres() {
    set_state(State::LeftToPostgres);
}

/// Keeps the stock plan for a statement whose result depends on its plan. Nothing more is changed, but a run that records
/// goes on doing so.
#[cold]
pub fn keep_stock_plan() {
    if is_waiting() {
        leave_to_postgres();
    } else if let Some(run) = current_run() {
        run.keep_stock_plan();
    }
}

/// Whether [`keep_stock_plan`] has come after the run's start, so that the plan may rest on earlier corrections.
pub fn has_stopped_halfway() -> bool {
    FRAMES.with_borrow(
        |frames| matches!(frames.last(), Some(Frame { state: State::Running(run), .. }) if run.keeps_stock_plan()),
    )
}

/// Starts it if it is still waiting. `None` in a database without the extension.
pub fn current_run() -> Option<Rc<Run>> {
    let running = FRAMES.with_borrow(|frames| match &frames.last()?.state {
        State::Running(run) => Some(Rc::clone(run)),
        _ => None,
    });
    running.or_else(start_if_waiting)
}

#[inline(never)]
fn start_if_waiting() -> Option<Rc<Run>> {
    let statement = FRAMES.with_borrow(|frames| Some(frames.last()?.statement)).filter(|_| is_waiting())?;
    let run = Storage::exists().then(|| Run::new(Purpose::Plan, statement));
    set_state(run.clone().map_or(State::LeftToPostgres, State::Running));
    run
}

fn set_state(state: State) {
    change_frames(|frames| frames.last_mut().map(|frame| frame.state = state));
}

fn change_frames<R>(change: impl FnOnce(&mut Vec<Frame>) -> R) -> R {
    skipped_hooks::forget();
    FRAMES.with_borrow_mut(|frames| {
        let result = change(frames);
        if frames.is_empty() {
            distinct::forget_overrides();
            summary::release_shared();
        }
        SWITCHES.store(frames.last().map_or(NO_FRAME, |frame| frame.switches), Ordering::Relaxed);
        let state = frames.last().map(|frame| &frame.state);
        IS_ACTIVE.store(matches!(state, Some(State::Waiting | State::Running(_))), Ordering::Relaxed);
        IS_STOCK.store(matches!(state, Some(State::Stock(..))), Ordering::Relaxed);
        result
    })
}
