//! One call of the planner: what each hook has `apply` change, and `explain` record.

use super::{planner_hooks, skipped_hooks};
use crate::apply::{Corrections, SkippedHooks};
use crate::estimate::context::{Shared, Tracing};
use crate::estimate::cost::{generic, ranges};
use crate::estimate::level::Levels;
use crate::estimate::probes;
use crate::explain::Recorder;
use crate::feedback::watches::{self, Watch};
use crate::pg::ColumnNumber;
use crate::pg::planning::{Grouping, IndexPath, JoinStep, Query, Rel, Stage, SyntheticStatistics};
use crate::pg::server::plan_tree::Plan;
use crate::pg::server::{guard, process};
use crate::settings;
use rowcast_core::Selectivity;
use rowcast_core::feedback::Probe;
use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Plan,
    /// Plans as usual, and keeps the reasoning for `rowcast.explain`.
    Explain,
    /// The reasoning is recorded for `EXPLAIN (ROWCAST)`.
    #[cfg(feature = "since-pg18")]
    Annotate,
    /// Changes nothing, and keeps Postgres's estimates.
    RecordStock,
    /// These two plan for `rowcast.compare`: whether or not rowcast is on, and without any reasoning.
    TimeRowcast,
    TimeStock,
}

impl Purpose {
    /// Such a plan is rowcast's or Postgres's whatever the statement's history says, and its runs teach nothing.
    #[inline]
    pub fn only_looks(self) -> bool {
        matches!(self, Self::Explain | Self::RecordStock | Self::TimeRowcast | Self::TimeStock)
    }
}

/// How a cached statement comes to be planned again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Replanning {
    /// It has no parameters, but depends on a setting or on the value of a subquery.
    InEachTransaction,
    ForEachExecution,
}

/// What is to be noted on a finished plan.
#[derive(Clone, Copy, Default)]
pub struct Marks {
    /// Feedback follows its statement, and so wants to hear of a long run.
    pub is_countable: bool,
    pub watch: Option<u32>,
    /// It rests on what this role has learned.
    pub uses_feedback: bool,
}

pub struct Run {
    /// `None` if the estimates stay Postgres's.
    corrections: Option<Corrections>,
    /// Set once the statement has turned out to be one whose result depends on its plan.
    keeps_stock_plan: Cell<bool>,
    pub recorder: Option<Recorder>,
    /// Set once a level's plan has turned out not to serve all values.
    replanning: Cell<Option<Replanning>>,
    pub purpose: Purpose,
    /// The time in [`Self::correcting`], and whether a call of that is under way.
    estimating: Cell<Duration>,
    is_correcting: Cell<bool>,
}

impl Run {
    /// `statement` is the number of its `StatementHash`.
    pub fn new(purpose: Purpose, statement: u32) -> Rc<Self> {
        let records = !matches!(purpose, Purpose::Plan | Purpose::TimeRowcast | Purpose::TimeStock);
        let tracing = if records && purpose != Purpose::RecordStock { Tracing::On } else { Tracing::Off };
        let corrects = match purpose {
            Purpose::RecordStock | Purpose::TimeStock => false,
            Purpose::TimeRowcast => true,
            _ => settings::ENABLED.get(),
        };
        let corrections = corrects.then(|| {
            Corrections::new(Shared {
                is_join_search_shared: planner_hooks::is_join_search_shared(),
                ..Shared::new(tracing, statement)
            })
        });
        Rc::new(Self {
            corrections,
            keeps_stock_plan: Cell::new(false),
            recorder: records.then(Recorder::default),
            estimating: Cell::default(),
            is_correcting: Cell::new(false),
            replanning: Cell::new(None),
            purpose,
        })
    }

    /// `None` if the estimates stay Postgres's.
    pub fn levels(&self) -> Option<&Levels> {
        self.corrections().map(Corrections::levels)
    }

    pub fn changes_estimates(&self) -> bool {
        self.corrections().is_some()
    }

    pub fn keeps_stock_plan(&self) -> bool {
        self.corrections.is_some() && self.keeps_stock_plan.get()
    }

    pub fn keep_stock_plan(&self) {
        self.keeps_stock_plan.set(true);
        self.corrections.iter().for_each(|corrections| corrections.end_wider_search(None));
        self.replanning.set(None);
        self.recorder.iter().filter(|_| self.corrections.is_some()).for_each(Recorder::note_approximate_index);
    }

    pub fn index_path_to_cost(&self, path: IndexPath) -> Option<IndexPath> {
        let rel = path.index.rel;
        if rel.is_left_alone() {
            return None;
        }
        self.correcting(rel.query, |corrections| {
            let skipped_hooks = corrections.size_level(rel);
            self.remember(rel.query, skipped_hooks);
            (!skipped_hooks.has_index_costs(rel)).then(|| corrections.index_path_to_cost(path))?
        })?
    }

    pub fn brin_selectivity(&self, path: IndexPath, stock: Selectivity) -> Option<Selectivity> {
        let query = path.index.rel.query;
        self.correcting(query, |corrections| ranges::brin_selectivity(&corrections.levels().of(query), path, stock))?
    }

    pub fn statistics(&self, rel: Rel, column: ColumnNumber, is_table: bool) -> Option<SyntheticStatistics> {
        self.correcting(rel.query, |corrections| corrections.statistics(rel, column, is_table))?
    }

    pub fn table_opened(&self, rel: Rel) {
        self.corrections.iter().for_each(|corrections| corrections.end_wider_search(Some(rel.query)));
        if rel.query.may_split_search() {
            self.correcting(rel.query, |corrections| corrections.open_table(rel));
        }
    }

    pub fn scan_paths_made(&self, rel: Rel) {
        let finish = |corrections: &Corrections| {
            self.remember(rel.query, corrections.size_level(rel));
            corrections.finish_scan(rel)
        };
        let applied = self.correcting(rel.query, finish).flatten();
        if let Some(recorder) = &self.recorder {
            guard::survive_bugs(|| recorder.record_scan(rel, applied));
        }
    }

    pub fn join_paths_made(&self, step: JoinStep) {
        let applied = self.correcting(step.join.query, |corrections| corrections.finish_join(step)).flatten();
        if let Some(recorder) = &self.recorder {
            guard::survive_bugs(|| recorder.record_join(step, applied));
        }
    }

    pub fn groups_made(&self, stage: Stage, grouping: &Grouping, input: Rel, output: Rel) {
        let applied = self
            .correcting(input.query, |corrections| corrections.finish_grouping(stage, grouping, [input, output]))
            .flatten();
        if let Some(recorder) = &self.recorder {
            guard::survive_bugs(|| recorder.record_groups(stage, [input, output], applied));
        }
    }

    pub fn windows_made(&self, windows: Rel) {
        self.correcting(windows.query, |corrections| corrections.finish_windows(windows));
    }

    pub fn result_made(&self, result: Rel) {
        self.correcting(result.query, |corrections| corrections.finish_result(result));
    }

    /// Notes a planned level, for a plan that may be cached. `result` is the level's final relation.
    pub fn level_planned(&self, result: Rel) {
        let Some(dependence) = self
            .correcting(result.query, |corrections| {
                generic::dependence(&corrections.levels().of(result.query).scans.context, result)
            })
            .flatten()
        else {
            return;
        };
        let needed =
            if dependence.has_parameters { Replanning::ForEachExecution } else { Replanning::InEachTransaction };
        self.replanning.update(|known| known.max(Some(needed)));
        if let Some(recorder) = &self.recorder {
            guard::survive_bugs(|| recorder.record_dependence(dependence));
        }
    }

    pub fn estimating_time(&self) -> Duration {
        self.estimating.get()
    }

    pub fn replanning(&self) -> Option<Replanning> {
        self.replanning.get()
    }

    /// Call with the plan that the planner has made.
    pub fn finish(&self, plan: &Plan) -> Marks {
        self.recorder.as_ref().zip(self.levels()).inspect(|(recorder, levels)| recorder.record_budget(levels));
        let mut marks = Marks::default();

        let levels = self.levels().filter(|_| !self.purpose.only_looks());
        let Some((levels, feedback_context)) = levels.zip(levels.and_then(Levels::feedback_context)) else {
            return marks;
        };
        let Some(history) = feedback_context.known_history() else { return marks };
        marks.is_countable = true;
        if feedback_context.has_lookups() || history.has_run_long() {
            guard::survive_bugs(|| {
                let (probes, counters): (Vec<_>, _) =
                    probes::find(levels, plan).into_iter().map(|it| (it.probe, it.counter)).unzip();
                marks.uses_feedback = probes.iter().any(|probe| probe.uses_feedback);
                if history.has_run_long() || probes.iter().any(Probe::is_doubtful) {
                    let planned_in = Cell::new(Some(process::transaction_start()));
                    marks.watch = Some(watches::keep(Watch {
                        owner: feedback_context.owner,
                        statement: feedback_context.statement,
                        probes,
                        counters,
                        planned_in,
                    }));
                }
            });
        }
        marks
    }

    pub fn subplans_costed(&self, query: Query) {
        self.correcting(query, |corrections| corrections.choose_subplans(query));
    }

    /// No hook is skipped while the reasoning is recorded.
    fn remember(&self, level: Query, skipped_hooks: SkippedHooks) {
        if self.recorder.is_none() {
            skipped_hooks::remember(level, skipped_hooks);
        }
    }

    fn corrections(&self) -> Option<&Corrections> {
        self.corrections.as_ref().filter(|_| !self.keeps_stock_plan.get())
    }

    /// Runs `work` if estimates are to be changed. A bug in it leaves the planner with what it has.
    fn correcting<R>(&self, query: Query, work: impl FnOnce(&Corrections) -> R) -> Option<R> {
        let corrections = self.corrections()?;
        // Postgres calls some hooks from inside others, whose time has theirs in it.
        let started = (!self.is_correcting.replace(true)).then(Instant::now);
        let result = guard::survive_bugs(|| {
            assert!(!settings::SIMULATE_BUG.get(), "simulated bug");
            query.in_lasting_memory(|| work(corrections))
        });
        if let Some(started) = started {
            self.estimating.update(|time| time + started.elapsed());
            self.is_correcting.set(false);
        }
        result
    }
}
