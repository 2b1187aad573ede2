//! Statistics for the columns of subqueries, CTEs, set operations and unanalysed parents, and numbers of groups.

mod groups;
mod rank;
mod sampled;
mod trace;
mod union;

pub use groups::correct_groups;

use super::join::Survivors;
use super::run::Level;
use crate::pg::ColumnNumber;
use crate::pg::planning::{Profile, Rel, RelId, SyntheticStatistics};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Default)]
pub struct DerivedColumns {
    /// Of the level's own relations.
    statistics: RefCell<FxHashMap<(RelId, ColumnNumber), SyntheticStatistics>>,
    /// Of the level's result, which several scans of a CTE share.
    outputs: RefCell<FxHashMap<ColumnNumber, Option<Profile>>>,
    survivors: RefCell<FxHashMap<RelId, Option<Rc<Survivors>>>>,
}

/// `None` leaves the column to Postgres. The planner may ask before a subquery is planned, so that is not remembered.
pub fn statistics(level: &Level, rel: Rel, column: ColumnNumber) -> Option<SyntheticStatistics> {
    let key = (rel.id(), column);
    let known = level.derived.statistics.borrow().get(&key).copied();
    known.or_else(|| {
        let mut profile = trace::derived_column(level, rel, column)?;
        let (type_oid, collation) = rel.column_type(column)?;
        profile.keep_values_of_type(type_oid);
        let statistics = SyntheticStatistics::new(&profile, type_oid, collation);
        level.derived.statistics.borrow_mut().insert(key, statistics);
        Some(statistics)
    })
}
