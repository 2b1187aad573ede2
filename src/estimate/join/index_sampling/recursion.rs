//! Follows the rows of a recursive query from level to level: through an index, or in a sample that holds the whole table.

use super::{inner_table, leaves_of, may_probe, unjudged_selectivity};
use crate::estimate::scan::Scans;
use crate::evidence::lookup::{InnerTable, successors_by_index, successors_in_sample};
use crate::pg::nodes::{Column, Layout, Value};
use crate::pg::planning::Rel;
use rowcast_core::join::Question;
use rowcast_core::recursion::{self, Limits, RecursionSize};
use rowcast_core::{Estimate, Method};

/// A step that finds the rows of `table` whose `key` is a value of the level before, and hands on their `next`.
pub struct Descent {
    pub table: Rel,
    pub key: Column,
    pub next: Column,
    /// Values of the type of `next`, each with the rows of the first level that it stands for. `None` is NULL.
    pub first: Vec<(Option<Value>, f64)>,
    pub limits: Limits,
}

/// The stored form of values, each with its rows.
type Level = Vec<(Option<Vec<u8>>, f64)>;

/// `None` if the table's rows cannot be found by the key.
pub fn descend(scans: &Scans, descent: &Descent) -> Option<RecursionSize> {
    let layout = Layout::of(descent.next.type_oid);
    let stored = |&(value, rows): &(Option<Value>, f64)| match value {
        Some(value) => Some((Some(layout.accept(value)?.to_bytes()?), rows)),
        None => Some((None, rows)),
    };
    let first: Level = descent.first.iter().map(stored).collect::<Option<_>>()?;
    if !may_probe(scans) || descent.table.is_left_alone() {
        return None;
    }
    // Nothing bounds the rows of a recursion, not even its table's, and a few levels tell little of them.
    const MIN_ROWS_AT_STAKE: f64 = 3e5;
    scans.context.budget().raise_stakes(descent.table.tuples().max(MIN_ROWS_AT_STAKE));
    through_index(scans, descent, &first).or_else(|| in_sample(scans, descent, first))
}

fn through_index(
    scans: &Scans,
    Descent { table, key, next, limits, .. }: &Descent,
    first: &Level,
) -> Option<RecursionSize> {
    let inner =
        inner_table(scans, *table, [&[*key], &[*next]], Question::Fanout).filter(InnerTable::are_all_indexed)?;
    let unjudged = unjudged_selectivity(scans, &inner);
    let size =
        successors_by_index(scans.context.budget(), &inner, &leaves_of(scans, *table, &[*next])?, |successors| {
            let passing = |(value, rows): (_, f64)| (value, rows * unjudged.value.get());
            recursion::follow(first.clone(), *limits, |key| Some(successors(key)?.into_iter().map(passing).collect()))
        })?;
    Some(RecursionSize { rows: size.rows.widened(unjudged.uncertainty), ..size })
}

fn in_sample(scans: &Scans, Descent { table, key, next, limits, .. }: &Descent, first: Level) -> Option<RecursionSize> {
    let sample = scans.scan(*table)?.sample.clone().ok()?;
    let size = successors_in_sample(&sample, [*key, *next], |successors| {
        recursion::follow(first, *limits, |key| successors(key))
    })?;
    Some(RecursionSize { rows: Estimate { method: Method::Sample, ..size.rows }, ..size })
}
