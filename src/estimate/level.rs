//! The scans and joins of each query level: the main query, and each subquery that is planned by itself.

use super::context::{Context, Shared};
use super::join::Joins;
use super::scan::Scans;
use crate::pg::planning::{EquivalenceClass, Query, Rel};
use once_cell::unsync::OnceCell;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Level {
    pub query: Query,
    pub scans: Rc<Scans>,
    joins: OnceCell<Joins>,
}

pub struct Levels {
    shared: Rc<Shared>,
    levels: RefCell<Vec<Rc<Level>>>,
}

impl Level {
    /// Call once the sizes of all `rels` are known. `None` if their joins are left to Postgres.
    pub fn estimate_pairs(&self, rels: &[Rel]) -> Option<&Joins> {
        let joins = Joins::new(&self.scans, rels)?;
        Some(self.joins.get_or_init(|| joins))
    }

    /// `None` before [`Self::estimate_pairs`], and if that gave none.
    pub fn joins(&self) -> Option<&Joins> {
        self.joins.get()
    }

    /// The sets of expressions that its joins make equal.
    pub fn classes(&self) -> &[EquivalenceClass] {
        self.joins().map_or(&[], |joins| &joins.classes)
    }
}

impl Levels {
    pub fn new(shared: Shared) -> Self {
        Self { shared: Rc::new(shared), levels: RefCell::default() }
    }

    pub fn of(&self, query: Query) -> Rc<Level> {
        // The planner mostly asks about the level that it met last.
        let known = self.levels.borrow().iter().rfind(|level| level.query == query).cloned();
        known.unwrap_or_else(|| {
            let scans = Rc::new(Scans::new(Context::new(query, &self.shared)));
            let level = Rc::new(Level { query, scans, joins: OnceCell::new() });
            self.levels.borrow_mut().push(Rc::clone(&level));
            level
        })
    }
}
