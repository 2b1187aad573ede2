//! Keeps the estimate of each scan, join and grouping that the planner considers, until it is known which are in the plan.
//!
//! Each is put into words at once, since the genetic join search frees a join's memory when it has tried it.

use super::interval::{self, RowInterval};
use super::remedies::Remedies;
use super::sentence::{Sentence, Step, describe_order};
use super::verdict::{self, Fault};
use super::{
    bound_wording, cost_wording, effort_wording, feedback_wording, group_wording, input_wording, join_wording,
    limit_wording, scan_wording, value_wording,
};
use crate::apply::Applied;
use crate::estimate::cost::generic::Dependence;
use crate::estimate::group::GroupEstimate;
use crate::estimate::join::JoinEstimate;
use crate::estimate::level::Levels;
use crate::estimate::scan::{RelSize, Sizing, distinct};
use crate::pg::planning::{JoinStep, Query, Rel, RelSet, Stage};
use rowcast_core::feedback::history::StatementHistory;
use rowcast_core::{Estimate, Method, RowEstimate, Uncertainty};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

#[derive(Default)]
pub struct Recorder {
    /// The levels stand in the order in which they were planned, which does not depend on the estimates.
    pub(super) levels: RefCell<Vec<LevelRecords>>,
    /// What is said of the whole statement, at its outermost node.
    pub(super) of_statement: RefCell<Vec<Sentence>>,
    has_approximate_index: Cell<bool>,
}

pub(super) struct LevelRecords {
    pub query: Query,
    pub records: FxHashMap<RelSet, Record>,
    /// The level's GROUP BY and DISTINCT, in that order.
    pub groupings: Vec<(Stage, Record)>,
}

#[derive(Clone)]
pub(super) struct Record {
    /// The rows as the planner has them.
    pub rows: f64,
    /// The rows of one loop, for each set of outer relations that can drive it in a nested loop.
    pub rows_per_loop: Vec<(RelSet, f64)>,
    pub account: Rc<Account>,
}

#[derive(Clone)]
pub(super) struct Account {
    pub rows: RowEstimate,
    pub interval: RowInterval,
    pub sentences: Vec<Sentence>,
    /// The faults of its clauses and its inputs. Its interval is judged apart.
    pub faults: Vec<Fault>,
    pub remedies: Remedies,
}

impl Account {
    /// Empty if it is accurate.
    pub fn faults_with_interval(&self) -> Vec<Fault> {
        if !self.faults.is_empty() {
            return self.faults.clone();
        }
        let is_short = self.sentences.iter().any(|sentence| sentence.step == Step::Effort);
        Fault::of_interval(self.rows, self.interval, is_short, &self.remedies).into_iter().collect()
    }

    pub fn of_postgres(rows: f64) -> Self {
        let sentences =
            vec![Step::Stock.says("This is Postgres's own estimate, as rowcast is off or does not handle it.")];
        let rows = Estimate::guess(rows);
        Self {
            rows,
            interval: interval::of_estimate(rows),
            sentences,
            faults: vec![Fault::not_estimated()],
            remedies: Remedies::default(),
        }
    }
}

impl Recorder {
    /// Gives the reason why all further estimates are Postgres's own.
    pub fn note_approximate_index(&self) {
        self.has_approximate_index.set(true);
    }

    /// Call once the planner is done. A short statement has its reason already.
    pub fn record_budget(&self, levels: &Levels) {
        let level = levels.all().into_iter().find(|level| level.bound().is_none());
        let balance = level.map(|level| level.scans.context.budget().balance()).filter(|balance| balance.spent >= 0.5);
        self.of_statement.borrow_mut().extend(balance.and_then(effort_wording::describe_budget));
    }

    pub fn record_history(&self, history: &StatementHistory) {
        self.of_statement.borrow_mut().extend(effort_wording::describe_history(history));
    }

    pub fn record_scan(&self, rel: Rel, applied: Option<Applied<Rc<RelSize>>>) {
        let account = applied.map(|Applied { level, estimate, filter_order }| {
            let bounded = level.bound().and_then(|bound| bound.scan_of(rel));
            let conditions =
                bounded.iter().flat_map(|scan| scan.conditions.iter()).filter(|it| it.clause.has_likely_values());
            let values = conditions.flat_map(|it| level.scans.context.likely().values_in(rel.query, it.clause.written));
            let mut sentences = value_wording::describe_values(values.collect(), rel.query);
            let input = estimate.input;
            sentences.extend(input.map(input_wording::describe));
            sentences.extend(
                distinct::ndistinct_overrides_of(&level.scans, rel)
                    .into_iter()
                    .map(|it| input_wording::describe_ndistinct_override(it, rel.query)),
            );
            let of_feedback = feedback_wording::describe_size(&estimate);
            sentences.extend(scan_wording::describe(&estimate, bounded, input.is_some() || !of_feedback.is_empty()));
            let result = sentences.len().saturating_sub(1);
            sentences.splice(result..result, of_feedback);
            sentences.extend(level.limits.known(rel).iter().map(limit_wording::describe));
            sentences.extend(cost_wording::describe(&level, &rel.members()));
            sentences.extend(filter_order.map(|order| describe_order(&order, rel.query)));
            if matches!(estimate.sizing, Sizing::Bounded(_)) {
                sentences.extend(level.bound().map(|bound| bound_wording::describe_stop(bound, level.query)));
            }
            let children = if rel.is_parent() { rel.children() } else { Vec::new() };
            let mut faults = verdict::faults_of_scan(&estimate, input);
            faults.extend(children.into_iter().find(|&child| !self.faults_of(child).is_empty()).map(Fault::of_input));
            let faults = verdict::after_feedback(faults, estimate.feedback_lookup.as_deref());
            let (interval, remedies) = (interval::of_scan(&estimate, bounded), Remedies::of_scan(&level, rel));
            Rc::new(Account { rows: estimate.rows, interval, sentences, faults, remedies })
        });
        self.record(rel, account);
    }

    pub fn record_join(&self, step: JoinStep, applied: Option<Applied<Option<Rc<JoinEstimate>>>>) {
        let query = step.join.query;
        let account = applied.map(|Applied { level, estimate, filter_order }| {
            let of_postgres = Estimate::new(step.join.rows(), Uncertainty::JOIN_INDEPENDENCE, Method::Default);
            let rows = estimate.as_ref().map_or(of_postgres, |estimate| estimate.rows);
            // Later steps that make the same set have the same estimate, though they may add a fast-start path.
            let limits = if step.join.is_whole_level() { level.limits.known(step.join) } else { Vec::new() };
            let costs = cost_wording::describe(&level, &step.join.members());
            let is_same = |known: &Rc<Account>| known.rows == rows && limits.is_empty() && costs.is_empty();
            if let Some(known) = self.account(query, &step.join.members()).filter(is_same) {
                return known;
            }
            let interval_of = |side: Rel| match side.members()[..] {
                [_] if level.scans.is_per_row(side) => Some(level.scans.rows(side).interval()),
                _ => Some(self.account(query, &side.members())?.interval),
            };
            let mut interval = match [step.left, step.right].map(interval_of) {
                [Some(left), Some(right)] => interval::of_join(rows, step.kind, left, right),
                _ => interval::of_estimate(rows),
            };
            if let Some(bound) =
                level.bound().filter(|bound| !bound.is_by_limit && step.join.members().len() == query.base_rels().len())
            {
                interval = interval::capped(interval, rows, bound.work.rows);
            }
            let mut sentences = match &estimate {
                Some(estimate) => join_wording::describe(estimate, interval, query),
                None => vec![bound_wording::describe_join(rows.value, interval)],
            };
            sentences.extend(limits.iter().map(limit_wording::describe).chain(costs));
            sentences.extend(filter_order.map(|order| describe_order(&order, query)));
            sentences.extend(level.bound().map(|bound| bound_wording::describe_stop(bound, level.query)));
            let faults = match step.join.parent_members() {
                _ if estimate.as_ref().is_some_and(|estimate| estimate.is_imposed) => vec![Fault::not_estimated()],
                Some(whole) => {
                    self.account(query, &whole).map_or(vec![Fault::not_estimated()], |whole| whole.faults.clone())
                }
                None => self.with_faults_of_sides(step, verdict::faults_of_join(&level, step)),
            };
            let faults =
                verdict::after_feedback(faults, estimate.as_ref().and_then(|it| it.feedback_lookup.as_deref()));
            let sides = [step.left, step.right].into_iter().filter_map(|side| self.account(query, &side.members()));
            let remedies = Remedies::of_join(&level, step, sides.map(|side| side.remedies.clone()));
            Rc::new(Account { rows, interval, sentences, faults, remedies })
        });
        self.record(step.join, account);
    }

    pub fn record_groups(&self, stage: Stage, [input, output]: [Rel; 2], applied: Option<Applied<GroupEstimate>>) {
        let (query, rows) = (input.query, output.path_rows().unwrap_or(1.0));
        let account = applied.map_or_else(
            || self.account_of_postgres(rows),
            |Applied { level, estimate, .. }| {
                let of_input = self.account(query, &input.members());
                let most = of_input
                    .as_ref()
                    .filter(|_| !query.group_by().is_some_and(|it| it.has_sets))
                    .map_or(f64::INFINITY, |it| it.interval.high);
                let most = most.min(interval::of_estimate(estimate.groups).high);
                let interval = interval::capped(interval::of_estimate(estimate.rows), estimate.rows, most);
                let mut sentences = group_wording::describe(&estimate, interval, query);
                if stage == Stage::Groups {
                    sentences.extend(cost_wording::describe(&level, &[]));
                }
                sentences.extend(level.bound().map(|bound| bound_wording::describe_stop(bound, level.query)));
                let faults = verdict::after_feedback(
                    verdict::faults_of_groups(&level, &estimate, interval),
                    estimate.feedback_lookup.as_deref(),
                );
                let has_partial_sample = of_input.is_some_and(|input| input.remedies.has_partial_sample);
                let remedies = Remedies { has_partial_sample, ..Remedies::default() };
                Account { rows: estimate.rows, interval, sentences, faults, remedies }
            },
        );
        self.change_level(query, |level| {
            level.groupings.push((stage, Record { rows, rows_per_loop: Vec::new(), account: Rc::new(account) }))
        });
    }

    pub fn record_dependence(&self, dependence: Dependence) {
        let mut levels = self.levels.borrow_mut();
        let level = levels.iter_mut().rfind(|level| level.query == dependence.rel.query);
        if let Some(record) = level.and_then(|level| level.records.get_mut(&dependence.rel.members())) {
            Rc::make_mut(&mut record.account).sentences.push(value_wording::describe_dependence(dependence));
        }
    }

    /// The plan may make this join from other parts than these, so their faults are named here too.
    fn with_faults_of_sides(&self, step: JoinStep, mut faults: Vec<Fault>) -> Vec<Fault> {
        for side in [step.left, step.right] {
            let mut inherited = self.faults_of(side);
            // The plan may have no node for a subquery, which leaves no other place to name its faults.
            if side.members().len() == 1 && side.subquery().is_none() && !inherited.is_empty() {
                inherited = vec![Fault::of_input(side)];
            }
            inherited.retain(|fault| !faults.contains(fault));
            faults.extend(inherited);
        }
        faults
    }

    /// A relation that the planner has proved to be empty has none.
    fn faults_of(&self, rel: Rel) -> Vec<Fault> {
        self.account(rel.query, &rel.members())
            .filter(|_| !rel.is_empty())
            .map_or_else(Vec::new, |account| account.faults.clone())
    }

    fn account(&self, query: Query, members: &RelSet) -> Option<Rc<Account>> {
        let levels = self.levels.borrow();
        Some(Rc::clone(&levels.iter().rfind(|level| level.query == query)?.records.get(members)?.account))
    }

    fn account_of_postgres(&self, rows: f64) -> Account {
        const APPROXIMATE: &str = "This is Postgres's own estimate, as the statement can use an approximate index, \
                                   and another plan could return other rows.";
        let mut account = Account::of_postgres(rows);
        if self.has_approximate_index.get() {
            account.sentences = vec![Step::Stock.says(APPROXIMATE)];
        }
        account
    }

    fn record(&self, rel: Rel, account: Option<Rc<Account>>) {
        let record = Record {
            rows: rel.rows(),
            rows_per_loop: rel.parameterizations().into_iter().map(|each| (each.outer_rels(), each.rows())).collect(),
            account: account.unwrap_or_else(|| Rc::new(self.account_of_postgres(rel.rows()))),
        };
        self.change_level(rel.query, |level| _ = level.records.insert(rel.members(), record));
    }

    fn change_level(&self, query: Query, change: impl FnOnce(&mut LevelRecords)) {
        let mut levels = self.levels.borrow_mut();
        let position = levels.iter().rposition(|level| level.query == query).unwrap_or_else(|| {
            levels.push(LevelRecords { query, records: FxHashMap::default(), groupings: Vec::new() });
            levels.len() - 1
        });
        change(&mut levels[position]);
    }
}
