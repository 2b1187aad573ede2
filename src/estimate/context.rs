//! What all stages share: the query level, the settings, the budgets, the likely values, and whether the reasoning is kept.

use super::likely::LikelyValues;
use super::notebook::Notebook;
use crate::pg::planning::{Clause, Query};
use crate::pg::server::process;
use crate::settings::Settings;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Index and heap buffers. At about a microsecond each when cached, this bounds dives to under a millisecond, and it is
/// enough for some thirty ranges.
const DIVE_BUFFERS: usize = 600;
/// Heap and index buffers for today's rows: those that are drawn, followed, or looked up. These take two milliseconds when
/// cached, and are enough for about four joins.
const DRAW_BUFFERS: usize = 4000;
/// The same for the one chain of joins that is followed from a table with new rows.
const TRAIL_BUFFERS: usize = 2400;
/// Heap and index buffers for the first rows of ordered scans, and for the values of subqueries. That is three of either.
const HEAD_BUFFERS: usize = 800;
/// Each reads 32 pages, or up to about 300 if it is of a table's new rows.
const PLAN_TIME_SAMPLES: usize = 16;
/// Two passes over a sample of the default size.
const EXPRESSION_CALLS: usize = 60_000;
/// Enough for the arms of ORs and the partial indexes of an ordinary query.
const EXTRA_SCANS: usize = 64;
/// Four passes over a sample of the default size. Large tables and long join searches earn more.
const JOINED_ROWS: usize = 120_000;

#[derive(Clone)]
pub struct Context {
    pub query: Query,
    shared: Rc<Shared>,
}

/// The part that is the same for all levels of one call of the planner.
pub struct Shared {
    pub settings: Settings,
    pub budgets: Budgets,
    pub likely: LikelyValues,
    pub notebook: Option<Notebook>,
    pub tracing: Tracing,
    /// Another extension takes part in the join search, and so may set a join's size.
    pub is_join_search_shared: bool,
}

pub struct Budgets {
    pub dive_buffers: Budget,
    pub draw_buffers: Budget,
    pub trail_buffers: Budget,
    pub head_buffers: Budget,
    pub plan_time_samples: Budget,
    pub expression_calls: Budget,
    /// Estimates of other sets of clauses than a relation's own filters.
    pub extra_scans: Budget,
    /// Sampled rows that are followed through joins.
    pub joined_rows: Budget,
    /// The same for stars, whose largest sets come last and must not find it spent on others.
    pub star_rows: Budget,
}

/// Counts work, not time, so that the machine's load changes no estimate.
pub struct Budget(Cell<isize>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tracing {
    Off,
    On,
}

/// The steps behind an estimate, as data. Estimators only write to it, so asking for the reasoning changes no estimate.
pub struct Trace<Note>(Option<RefCell<Vec<Note>>>);

impl Context {
    pub fn new(query: Query, shared: &Rc<Shared>) -> Self {
        Self { query, shared: Rc::clone(shared) }
    }

    /// That of another level.
    pub fn at(&self, query: Query) -> Self {
        Self::new(query, &self.shared)
    }

    pub fn notebook(&self) -> Option<&Notebook> {
        self.shared.notebook.as_ref()
    }

    pub fn settings(&self) -> Settings {
        self.shared.settings
    }

    pub fn budgets(&self) -> &Budgets {
        &self.shared.budgets
    }

    pub fn likely(&self) -> &LikelyValues {
        &self.shared.likely
    }

    /// With the likely values of the subqueries in it, as far as those are known.
    pub fn likely_form(&self, clause: Clause) -> Clause {
        self.shared.likely.form_of(self.query, clause)
    }

    pub fn is_join_search_shared(&self) -> bool {
        self.shared.is_join_search_shared
    }

    pub fn trace<Note>(&self) -> Trace<Note> {
        Trace((self.shared.tracing == Tracing::On).then(RefCell::default))
    }
}

impl Shared {
    pub fn new(tracing: Tracing) -> Self {
        let budget = |work: usize| Budget(Cell::new(work as isize));
        let budgets = Budgets {
            dive_buffers: budget(DIVE_BUFFERS),
            draw_buffers: budget(DRAW_BUFFERS),
            trail_buffers: budget(TRAIL_BUFFERS),
            head_buffers: budget(HEAD_BUFFERS),
            plan_time_samples: budget(PLAN_TIME_SAMPLES),
            expression_calls: budget(EXPRESSION_CALLS),
            extra_scans: budget(EXTRA_SCANS),
            joined_rows: budget(JOINED_ROWS),
            star_rows: budget(2 * JOINED_ROWS),
        };
        Self {
            settings: Settings::read(),
            budgets,
            likely: LikelyValues::default(),
            notebook: Notebook::open(),
            tracing,
            is_join_search_shared: false,
        }
    }
}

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

    /// Spends the buffers that `work` uses.
    pub fn spend_buffers<R>(&self, work: impl FnOnce() -> R) -> R {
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

impl<Note: Clone> Trace<Note> {
    /// For an estimate that is only a step towards another.
    pub fn off() -> Self {
        Self(None)
    }

    pub fn note(&self, make: impl FnOnce() -> Note) {
        if let Some(notes) = &self.0 {
            notes.borrow_mut().push(make());
        }
    }

    pub fn append(&self, other: &Self) {
        if let Some(notes) = &self.0 {
            notes.borrow_mut().extend(other.notes());
        }
    }

    pub fn notes(&self) -> Vec<Note> {
        self.0.as_ref().map_or_else(Vec::new, |notes| notes.borrow().clone())
    }
}
