//! Asks what earlier executions have shown of an estimate.
//!
//! | File | Makes the fingerprint of |
//! |---|---|
//! | `expressions` | a clause or any other expression |
//! | `relations` | a relation, a join or a query level, and tells whether the role may learn of it |
//!
//! ```text
//! may_see(folder), a procedural function      Postgres: a third of the rows      three earlier runs: 0.5%
//! ```

mod expressions;
mod relations;

use super::context::Context;
use super::feedback_context::FeedbackContext;
use crate::feedback;
use crate::pg::Oid;
use crate::pg::planning::Rel;
use rowcast_core::RowEstimate;
use rowcast_core::feedback::{Fingerprint, Question, Recalled};
use std::rc::Rc;

#[derive(Clone, Copy)]
pub struct Recall<'a> {
    context: &'a Context,
    feedback_context: &'a FeedbackContext,
}

/// An estimate that has been looked up, and that the executor's count can be set against.
pub struct FeedbackLookup {
    pub question: Question,
    pub recalled: Option<Recalled>,
    /// A filter that is a mere guess among better-known ones.
    pub suspect: Option<Fingerprint>,
}

impl<'a> Recall<'a> {
    /// `None` without feedback.
    pub fn of(context: &'a Context) -> Option<Self> {
        context.feedback_context().map(|feedback_context| Self { context, feedback_context })
    }

    /// Whether an estimate of `rels` is to be looked up and counted. Making its fingerprint would add a tenth to the
    /// planning time of a plain filter, so a precise one is spared that until there is a reason for doubt.
    pub fn has_doubt(self, rows: RowEstimate, mut rels: impl Iterator<Item = Rel>) -> bool {
        let has_misled = |table: Oid| {
            feedback::memory().is_some_and(|memory| memory.has_misled(feedback::database(), table.to_u32()))
        };
        !rows.uncertainty.is_precise()
            || self.feedback_context.known_history().is_some_and(|history| history.has_run_long())
            || rels.any(|rel| rel.table().is_none_or(has_misled))
    }

    pub fn answer(self, question: &Question) -> Option<Recalled> {
        feedback::memory()?.recall(self.feedback_context.owner, question, feedback::minute)
    }

    pub fn feedback_lookup(self, question: Question, suspect: Option<Fingerprint>) -> Rc<FeedbackLookup> {
        // Nothing has asked for the history yet if there is no FROM.
        self.feedback_context.history();
        self.feedback_context.fingerprints().has_lookups.set(true);
        Rc::new(FeedbackLookup { recalled: self.answer(&question), question, suspect })
    }
}

impl FeedbackLookup {
    pub fn rows(&self) -> RowEstimate {
        self.recalled.map_or(self.question.prior, |recalled| recalled.rows)
    }

    /// The factor that feedback has applied to it, and to its parts.
    pub fn gain(&self) -> f64 {
        self.rows().value / self.question.own_rows
    }

    pub fn uses_feedback(&self) -> bool {
        self.rows().value != self.question.own_rows
    }
}
