//! Statistics for the columns of subqueries, CTEs, set operations and unanalysed parents, and numbers of groups.
//!
//! Postgres knows little of such a column, and guesses 200 distinct values. Here it is traced back to base columns, and
//! described by the sampled rows that pass the subquery's filters and joins.
//!
//! ```text
//! (SELECT city FROM address WHERE state = 4) s      Postgres: 200 cities      the sampled rows of state 4: 10 cities
//! ```

mod aggregates;
mod columns;
mod groups;
mod ranks;
mod sampled;
mod simulation;
mod taught;

pub use groups::GroupingSize;

use super::join::Survivors;
use super::level::Levels;
use super::memo::Memo;
use crate::pg::ColumnNumber;
use crate::pg::planning::{Profile, Query, Rel, RelId, SyntheticStatistics};
use std::rc::Rc;

/// It looks into other query levels than the one that asks, so there is one for all of them.
pub struct Derived {
    levels: Rc<Levels>,
    statistics: Memo<(Query, RelId, ColumnNumber), SyntheticStatistics>,
    /// Of a level's result, which several scans of a CTE share.
    outputs: Memo<(Query, ColumnNumber), Option<Profile>>,
    survivors: Memo<(Query, RelId), Option<Rc<Survivors>>>,
    groups: Memo<Query, Option<Rc<aggregates::Groups>>>,
}

impl Derived {
    pub fn new(levels: &Rc<Levels>) -> Self {
        Self {
            levels: Rc::clone(levels),
            statistics: Memo::default(),
            outputs: Memo::default(),
            survivors: Memo::default(),
            groups: Memo::default(),
        }
    }

    /// `None` leaves the column to Postgres. The planner may ask before a subquery is planned, so that is not remembered.
    pub fn statistics(&self, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
        if self.levels.is_negligible(rel) {
            return None;
        }
        let key = (rel.query, rel.id(), column);
        self.statistics.get(&key).or_else(|| {
            let profile = self.column(rel, column)?;
            let (type_oid, collation) = rel.column_type(column)?;
            let statistics = SyntheticStatistics::new(profile, type_oid, collation);
            self.statistics.set(key, statistics);
            Some(statistics)
        })
    }
}
