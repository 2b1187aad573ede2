//! What `recall` keeps for one call of the planner. It is the same for all query levels, since a fingerprint takes in its
//! subqueries.

use crate::pg::planning::{Query, RelId, RelSet};
use crate::{feedback, settings};
use once_cell::unsync::OnceCell;
use rowcast_core::Memo;
use rowcast_core::feedback::{CountingHistory, Fingerprint, Owner};
use std::cell::Cell;
use std::rc::Rc;

pub struct FeedbackContext {
    pub owner: Owner,
    pub statement: u32,
    history: Cell<Option<CountingHistory>>,
    /// A short statement needs none.
    fingerprints: OnceCell<Box<Fingerprints>>,
}

#[derive(Default)]
pub struct Fingerprints {
    /// The fingerprints of relations: `origins` before their filters, and `rels` after them.
    pub origins: Memo<(Query, RelId), Fingerprint>,
    pub rels: Memo<(Query, RelId), Fingerprint>,
    pub levels: Memo<Query, Fingerprint>,
    pub join_parts: Memo<Query, Rc<JoinParts>>,
    /// Whether the role may read all columns of a table.
    pub readable: Memo<(Query, RelId), bool>,
    pub visited_nodes: Cell<usize>,
    pub depth: Cell<usize>,
    pub has_lookups: Cell<bool>,
}

/// The fingerprints of what a level's joins test, each with the relations that it reads.
pub struct JoinParts {
    pub classes: Vec<Vec<(RelSet, Fingerprint)>>,
    pub clauses: Vec<(RelSet, Fingerprint)>,
    /// The special joins by their right sides.
    pub special_joins: Vec<(RelSet, Fingerprint)>,
}

impl FeedbackContext {
    /// `None` if feedback is off, or the library was not preloaded.
    pub fn open(statement: u32) -> Option<Self> {
        (settings::wants_feedback() && feedback::memory().is_some()).then(|| Self {
            owner: feedback::owner(),
            statement,
            history: Cell::new(None),
            fingerprints: OnceCell::new(),
        })
    }

    /// What is known of the statement's earlier runs. Once this has been asked for, feedback follows the statement.
    pub fn history(&self) -> Option<CountingHistory> {
        if self.history.get().is_none() {
            self.history.set(Some(feedback::memory()?.counting_history(self.owner, self.statement)));
        }
        self.history.get()
    }

    /// `None` unless it has been asked for.
    pub fn known_history(&self) -> Option<CountingHistory> {
        self.history.get()
    }

    pub fn fingerprints(&self) -> &Fingerprints {
        self.fingerprints.get_or_init(Box::default)
    }

    /// Whether any estimate has been looked up.
    pub fn has_lookups(&self) -> bool {
        self.fingerprints.get().is_some_and(|fingerprints| fingerprints.has_lookups.get())
    }
}
