//! What all stages share: the query level, the settings, the budgets, the likely values, and whether the reasoning is kept.

use super::feedback_context::FeedbackContext;
use super::likely::InitPlanValues;
use crate::evidence::{Budget, Sources};
use crate::pg::planning::{Clause, Query};
use crate::settings::Settings;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone)]
pub struct Context {
    pub query: Query,
    shared: Rc<Shared>,
}

/// The part that is the same for all levels of one call of the planner.
pub struct Shared {
    pub sources: Rc<Sources>,
    pub likely: InitPlanValues,
    pub feedback_context: Option<FeedbackContext>,
    pub tracing: Tracing,
    /// Another extension takes part in the join search, and so may set a join's size.
    pub is_join_search_shared: bool,
}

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

    /// The context of another level.
    pub fn at(&self, query: Query) -> Self {
        Self::new(query, &self.shared)
    }

    pub fn feedback_context(&self) -> Option<&FeedbackContext> {
        self.shared.feedback_context.as_ref()
    }

    pub fn settings(&self) -> Settings {
        self.shared.sources.settings
    }

    pub fn sources(&self) -> &Rc<Sources> {
        &self.shared.sources
    }

    pub fn budget(&self) -> &Budget {
        &self.shared.sources.budget
    }

    pub fn likely(&self) -> &InitPlanValues {
        &self.shared.likely
    }

    /// The clause with the likely values of its InitPlans, as far as those are known.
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
    pub fn new(tracing: Tracing, statement: u32) -> Self {
        let sources = Sources::new();
        Self {
            likely: InitPlanValues::new(&sources),
            sources,
            feedback_context: FeedbackContext::open(statement),
            tracing,
            is_join_search_shared: false,
        }
    }
}

impl<Note: Clone> Trace<Note> {
    /// A trace that records nothing, for an estimate that is only a step towards another.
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
