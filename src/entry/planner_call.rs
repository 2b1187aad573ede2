//! One call of the planner's hook. Mostly it plans once, with rowcast's estimates or with Postgres's as the statement's history
//! says. Now and then it plans both ways, and compares.

use super::run::{Replanning, Run};
use super::{frames, plan_cache};
use crate::estimate::cost::rival;
use crate::feedback::history::{self, Provenance};
use crate::feedback::{choices, ledger};
use crate::pg::access::Storage;
use crate::pg::planning::{Approximation, Query, StatementHash, shape_of};
use crate::pg::server::plan_marks::Mark;
use crate::pg::server::plan_tree::Plan;
use crate::pg::server::{guard, process};
use crate::pg::writing;
use crate::{feedback, settings};
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt};
use rowcast_core::feedback::Mode;
use rowcast_core::feedback::history::{Comparison, GenericChoice, Planner, Planning, StatementHistory, StockPlan};
use rowcast_core::work;
use std::ptr::null_mut;
use std::time::Instant;

/// It has nothing to drop, since the planner's errors jump over the frame that holds it.
#[derive(Clone, Copy)]
pub struct PlannerCall {
    /// What the planner is to be given next.
    pub arguments: (*mut pg_sys::Query, ParamListInfo),
    parameters: ParamListInfo,
    /// The planner changes the query that it is given, so this is a copy for planning again, or null.
    spare: *mut pg_sys::Query,
    /// The number by which the ledger and this connection's cached plans know the statement.
    number: u32,
    mode: Mode,
    /// It has no history to say when, and the ledger has asked for a comparison.
    is_sampled: bool,
    /// The plan cache wants a plan for any values. An SQL function or an `EXPLAIN` may want one too, but does not keep it.
    is_generic: bool,
    history: Option<StatementHistory>,
    /// Set once `history` is that of one class of a split statement's values.
    class: Option<u32>,
    outer_frames: usize,
    planner: Planner,
    started: Instant,
    /// Set if the statement may turn out to use an approximate index when estimates have been changed already.
    may_stop_halfway: bool,
    ours: Option<Planned>,
    stock: Option<(Planned, StockPlan, Option<Query>)>,
}

#[derive(Clone, Copy)]
struct Planned {
    plan: *mut PlannedStmt,
    microseconds: f32,
}

// SAFETY of all below: the pointers are the planner's arguments, copies of them, and its results. All lie in the current memory
// context or outlast it.

impl PlannerCall {
    /// # Safety
    /// These are the planner's arguments.
    #[inline]
    pub unsafe fn begin(query: *mut pg_sys::Query, text: *const std::ffi::c_char, parameters: ParamListInfo) -> Self {
        let query_id = u64::from_ne_bytes(unsafe { (*query).queryId }.to_ne_bytes());
        // Observing must cost next to nothing, so it spares itself the hash if Postgres has made one.
        let is_hashed = settings::wants_feedback() && (query_id == 0 || !settings::OBSERVE_ONLY.get());
        let statement = if is_hashed { unsafe { StatementHash::of(query) } } else { StatementHash::default() };
        let number = if is_hashed { statement.number() } else { query_id as u32 };
        #[cfg(feature = "since-pg18")]
        super::explain_option::prepare_for(text, number);

        let outer_frames = frames::begin(process::transaction_depth(), parameters.is_null(), number);
        let (mode, is_sampled) =
            if frames::follows_history() { unsafe { steer(query, query_id, number) } } else { (Mode::Auto, false) };
        let history = (mode == Mode::Auto && frames::follows_history()).then(|| history::of(number)).flatten();
        let unhistoric = if matches!(mode, Mode::Stock | Mode::Observe) { Planner::Stock } else { Planner::Rowcast };
        let mut call = Self {
            arguments: (query, parameters),
            parameters,
            spare: null_mut(),
            number,
            mode,
            is_sampled,
            is_generic: parameters.is_null() && statement.has_parameters && writing::is_saved_statement(text),
            history,
            class: None,
            outer_frames,
            planner: history.map_or(unhistoric, |history| history.planner()),
            started: Instant::now(),
            may_stop_halfway: false,
            ours: None,
            stock: None,
        };
        let approximation =
            if frames::is_active() { unsafe { Approximation::of(query) } } else { Approximation::Unlikely };
        if approximation == Approximation::Evident {
            frames::keep_stock_plan();
        }
        if call.is_split() {
            call.planner = Planner::Stock;
        }
        call.may_stop_halfway = approximation == Approximation::Possible;
        if call.may_stop_halfway || call.planner == Planner::Stock && history.is_some() || call.needs_comparison() {
            call.spare = unsafe { pg_sys::copyObjectImpl(query.cast()) }.cast();
        }
        call.start(call.planner);
        call
    }

    /// Takes the planner's result. `None` if it is to be called again, with new [`Self::arguments`].
    ///
    /// # Safety
    /// The planner has just returned `plan`.
    #[inline]
    pub unsafe fn planned(&mut self, plan: *mut PlannedStmt) -> Option<*mut PlannedStmt> {
        let planned = Planned { plan, microseconds: 1e6 * self.started.elapsed().as_secs_f32() };
        if frames::is_overruled() {
            return Some(unsafe { self.finish_overruled(plan) });
        }
        if self.planner == Planner::Stock {
            let (tables, level) = frames::end_stock();
            let stock = StockPlan::new(unsafe { Plan::from_raw(plan) }.cost(), tables);
            self.stock = Some((planned, stock, level));
            if self.is_split() {
                let (class, history) = history::of_class(self.number, &stock);
                (self.class, self.history) = (Some(class), Some(history));
            }
        } else if std::mem::take(&mut self.may_stop_halfway) && frames::has_stopped_halfway() {
            unsafe { self.plan_again(Planner::Rowcast) };
            return None;
        } else {
            self.ours = Some(planned);
        }
        let lacks_ours =
            self.ours.is_none() && self.history.is_some_and(|history| history.planner() == Planner::Rowcast);
        if lacks_ours || (self.ours.is_none() || self.stock.is_none()) && self.needs_comparison() {
            unsafe { self.plan_again(self.planner.other()) };
            return None;
        }
        // A comparison may ask the planner for statistics, which must not reach the run of an outer call.
        let chosen = unsafe { self.finish(frames::take_run().as_deref()) };
        frames::end(self.outer_frames);
        Some(chosen)
    }

    /// The settings that the plan was made by are gone again by the time it runs, so nothing follows its runs.
    #[cold]
    unsafe fn finish_overruled(&self, plan: *mut PlannedStmt) -> *mut PlannedStmt {
        frames::take_run().inspect(|run| _ = unsafe { mark_corrected(run, plan) });
        frames::end(self.outer_frames);
        plan
    }

    fn is_split(&self) -> bool {
        self.history.is_some_and(|history| history.is_split()) && !self.is_generic
    }

    #[inline]
    fn needs_comparison(&self) -> bool {
        // A look-up of one key gets Postgres's plan in any case.
        let is_left_to_postgres = self.ours.is_some() && !frames::has_run();
        let stock = self.stock.as_ref().map(|(_, stock, _)| stock);
        self.is_sampled
            || !is_left_to_postgres && self.history.is_some_and(|it| it.needs_comparison(stock, self.is_generic))
    }

    #[inline]
    fn start(&mut self, planner: Planner) {
        if planner == Planner::Stock {
            frames::begin_stock(process::transaction_depth());
        }
        (self.planner, self.started) = (planner, Instant::now());
    }

    #[cold]
    unsafe fn plan_again(&mut self, planner: Planner) {
        let is_generic = planner == Planner::Stock && self.history.is_some_and(|history| history.rival_is_generic());
        let query = unsafe { pg_sys::copyObjectImpl(self.spare.cast()) }.cast();
        self.arguments = (query, if is_generic { null_mut() } else { self.parameters });
        self.start(planner);
    }

    #[inline]
    unsafe fn finish(&mut self, run: Option<&Run>) -> *mut PlannedStmt {
        let comparison = unsafe { self.compare(run) };
        let stock = self.stock.map(|(_, stock, _)| stock);
        let (planner, planned) = match (self.ours, self.stock, self.history.zip(comparison)) {
            (None, Some((planned, ..)), _) => (Planner::Stock, planned),
            (_, Some((planned, ..)), _) if self.mode == Mode::Observe => (Planner::Stock, planned),
            (_, Some((planned, ..)), Some((history, comparison))) if history.choose(&comparison) == Planner::Stock => {
                (Planner::Stock, planned)
            }
            (ours, ..) => (Planner::Rowcast, ours.expect("one of the two has planned")),
        };
        let (statement, plan) = (self.number, planned.plan);
        if let Some(history) = self.history.filter(|history| self.is_generic && history.cache_differs()) {
            plan_cache::note_generic_plan(statement, &history, planner);
        }
        let run = run.filter(|_| planner == Planner::Rowcast);
        let is_countable = run.is_some_and(|run| unsafe { mark_corrected(run, plan) });
        if is_countable
            || settings::wants_feedback() && (run.is_some_and(|run| !run.purpose.only_looks()) || stock.is_some())
        {
            let other = if planner == Planner::Stock { self.ours } else { self.stock.map(|(planned, ..)| planned) };
            let planning = Planning {
                microseconds: planned.microseconds + self.time_to_find_class(planner),
                in_hooks: run.map_or(0.0, |run| 1e6 * run.estimating_time().as_secs_f32())
                    + self.time_to_find_class(planner),
                discarded: other.map_or(0.0, |other| other.microseconds) - self.time_to_find_class(planner),
                is_generic: self.is_generic,
                may_be_reused: self.parameters.is_null() && run.is_none_or(|run| run.replanning().is_none()),
                stock,
                comparison,
            };
            let epoch = self.history.map_or(0, |history| history.epoch());
            let provenance = Provenance::new(planner, epoch, planning, is_countable).to_number();
            unsafe { writing::mark_statement(plan, statement, provenance, self.parameters.is_null()) };
            self.class.inspect(|&class| unsafe { writing::set_mark(plan, Mark::Class, class) });
            if self.mode != Mode::Auto {
                unsafe { writing::set_mark(plan, Mark::Mode, self.mode as u32) };
            }
        }
        plan
    }

    /// Rowcast's plan for a split statement takes Postgres's planning too.
    fn time_to_find_class(&self, planner: Planner) -> f32 {
        self.stock
            .filter(|_| self.class.is_some() && planner == Planner::Rowcast)
            .map_or(0.0, |(stock, ..)| stock.microseconds)
    }

    /// `None` unless both have planned for a comparison.
    #[inline]
    unsafe fn compare(&mut self, run: Option<&Run>) -> Option<Comparison> {
        let (ours, (stock, figures, level)) = self.ours.zip(self.stock)?;
        (self.is_sampled || self.history?.needs_comparison(Some(&figures), self.is_generic))
            .then(|| unsafe { self.compare_plans(run, [ours, stock], level) })
    }

    #[inline(never)]
    unsafe fn compare_plans(
        &mut self,
        run: Option<&Run>,
        both: [Planned; 2],
        stock_level: Option<Query>,
    ) -> Comparison {
        let plans = both.map(|planned| unsafe { Plan::from_raw(planned.plan) });
        let [ours, stock] = &plans;
        let is_rival_generic = !self.parameters.is_null() && self.history.is_some_and(|it| it.rival_is_generic());
        // With a history, the plan cache's choice is judged below.
        let refuses_generic =
            self.is_sampled && run.is_some_and(|run| run.replanning() == Some(Replanning::ForEachExecution));
        let is_same = !is_rival_generic && !refuses_generic && ours.shape() == stock.shape();
        let extra_time = || guard::survive_bugs(|| rival::extra_time(run?.levels()?, stock_level?)).flatten();
        let risk = || extra_time().unwrap_or(f64::INFINITY) + work::of_jit(stock.jit()) - work::of_jit(ours.jit());
        let mut comparison = Comparison {
            is_same,
            risk: if is_same { 0.0 } else { risk() as f32 },
            overhead: both[0].microseconds + self.time_to_find_class(Planner::Rowcast) - both[1].microseconds,
            custom_costs: (!self.parameters.is_null() && !is_rival_generic)
                .then(|| plans.each_ref().map(|plan| plan.cost_with_planning() as f32)),
        };
        if let Some((history, (_, stock_plan, _))) = self.history.zip(self.stock).filter(|_| self.is_generic) {
            let is_refused = run.is_some_and(|run| run.replanning() == Some(Replanning::ForEachExecution));
            let is_kept = [(Planner::Rowcast, ours), (Planner::Stock, stock)].map(|(planner, plan)| {
                let is_refused = is_refused && planner == Planner::Rowcast;
                let is_cheaper = history.custom_cost(planner).is_none_or(|custom| (plan.cost() as f32) < custom);
                writing::is_generic_plan_forced() || is_cheaper && !is_refused
            });
            let choice = GenericChoice::of(is_kept, is_same);
            // Rowcast's generic plan never runs then. The risk of Postgres's is judged on the values that really come.
            if choice == GenericChoice::OnlyStockIsGeneric {
                comparison.risk = 0.0;
            }
            comparison.is_same = choice == GenericChoice::Same;
            let note =
                |history: &mut StatementHistory| history.note_generic_plans(choice, stock_plan.cost, comparison.risk);
            self.history = Some(history::update(feedback::owner(), self.number, note));
        }
        comparison
    }
}

/// Returns the statement's mode, and whether it is to be planned both ways although its history has no say.
#[inline]
unsafe fn steer(query: *mut pg_sys::Query, query_id: u64, number: u32) -> (Mode, bool) {
    let statement = ledger::identify(query_id, number, || Some(unsafe { shape_of(query) }));
    let chosen = if query_id == 0 { Mode::Auto } else { choices::mode_of(statement) };
    let is_observed = chosen == Mode::Auto && settings::OBSERVE_ONLY.get() && Storage::exists();
    let mode = if is_observed { Mode::Observe } else { chosen };
    (
        mode,
        matches!(mode, Mode::Observe | Mode::Rowcast)
            && settings::wants_feedback()
            && ledger::is_due_for_comparison(statement),
    )
}

/// Notes on a plan what rowcast's estimates ask of the plan cache and the executor. Says whether feedback follows its statement.
unsafe fn mark_corrected(run: &Run, plan: *mut PlannedStmt) -> bool {
    unsafe {
        let marks = run.finish(&Plan::from_raw(plan));
        match run.replanning() {
            Some(Replanning::ForEachExecution) => writing::prefer_custom_plans(plan),
            Some(Replanning::InEachTransaction) => writing::make_expiring(plan),
            None => {}
        }
        if let Some(watch) = marks.watch {
            writing::set_mark(plan, Mark::Watch, watch);
        }
        if marks.uses_feedback {
            writing::tie_to_role(plan);
        }
        #[cfg(feature = "since-pg18")]
        super::explain_option::annotate(run, plan);
        marks.is_countable
    }
}
