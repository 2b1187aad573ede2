//! What `recall` keeps for one call of the planner. It is the same for all query levels, since a topic takes in its subqueries.

use super::memo::Memo;
use crate::pg::planning::{Query, RelId, RelSet};
use crate::{feedback, settings};
use once_cell::unsync::OnceCell;
use rowcast_core::feedback::{Attention, Owner, Topic};
use std::cell::Cell;
use std::rc::Rc;

pub struct Notebook {
    pub owner: Owner,
    statement: Cell<Option<(u32, Attention)>>,
    /// A short statement needs none.
    topics: OnceCell<Box<Topics>>,
}

#[derive(Default)]
pub struct Topics {
    /// Those of relations: `origins` before their filters, and `rels` after them.
    pub origins: Memo<(Query, RelId), Topic>,
    pub rels: Memo<(Query, RelId), Topic>,
    pub levels: Memo<Query, Topic>,
    pub join_parts: Memo<Query, Rc<JoinParts>>,
    /// Whether the role may read all columns of a table.
    pub readable: Memo<(Query, RelId), bool>,
    pub visited_nodes: Cell<usize>,
    pub depth: Cell<usize>,
    pub has_lessons: Cell<bool>,
}

/// The topics of what a level's joins test, each with the relations that it reads.
pub struct JoinParts {
    pub classes: Vec<Vec<(RelSet, Topic)>>,
    pub clauses: Vec<(RelSet, Topic)>,
    /// By their right sides.
    pub special_joins: Vec<(RelSet, Topic)>,
}

impl Notebook {
    /// `None` if feedback is off, or the library was not preloaded.
    pub fn open() -> Option<Self> {
        (settings::wants_feedback() && feedback::memory().is_some()).then(|| Self {
            owner: feedback::owner(),
            statement: Cell::new(None),
            topics: OnceCell::new(),
        })
    }

    /// The statement's number, and what is known of its earlier runs. `query` is any of its levels.
    pub fn statement(&self, query: Query) -> Option<(u32, Attention)> {
        if self.statement.get().is_none() {
            let number = query.skeleton();
            self.statement.set(Some((number, feedback::memory()?.attention(self.owner, number))));
        }
        self.statement.get()
    }

    /// The same, if it has been asked for.
    pub fn known_statement(&self) -> Option<(u32, Attention)> {
        self.statement.get()
    }

    pub fn topics(&self) -> &Topics {
        self.topics.get_or_init(Box::default)
    }

    /// Whether any estimate has been looked up.
    pub fn has_lessons(&self) -> bool {
        self.topics.get().is_some_and(|topics| topics.has_lessons.get())
    }
}
