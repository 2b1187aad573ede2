//! Estimates relations that are no tables, and what flows between query levels.
//!
//! | File | Estimates |
//! |---|---|
//! | `columns` | the NDV, MCVs and histogram of a subquery's column |
//! | `elements` | the rows of a function such as `unnest` over a table's column |
//! | `recursion` | the rows of a recursive query |
//! | `init_plan`, `reader` | the value that an InitPlan or a hashed SubPlan is likely to give |
//! | `outer_rows` | what a correlated subquery finds for the outer values that really occur |

pub mod columns;
pub mod elements;
pub mod init_plan;
pub mod outer_rows;
mod reader;
mod recursion;

pub use elements::Elements;

use super::level::{Level, Levels};
use super::scan::{Input, InputSource};
use crate::pg::nodes::Expr;
use crate::pg::planning::Rel;
use rowcast_core::{Estimate, Method, Uncertainty, whole_rows};

/// The rows of a relation that is no table, before its filters. Postgres guesses those of most functions, and of a work table.
/// `None` if its figure stands.
#[inline(never)]
pub fn input(levels: &Levels, level: &Level, rel: Rel, is_joined: bool) -> Option<Input> {
    if is_joined
        && rel.listed_rows().is_none()
        && let Some(list) = level.scans.constant_relation(rel)
    {
        let is_exact = |call: Expr| {
            level.scans.context.likely().values_in(rel.query, call).iter().all(|(_, value)| value.is_exact)
        };
        let rows = match rel.functions().into_iter().all(is_exact) {
            true => Estimate::proven(list.rows() as f64),
            false => Estimate::new(list.rows() as f64, Uncertainty::UNIFORMITY, Method::Default),
        };
        return Some(Input { rows: rows.with_value(whole_rows(rows.value)), source: InputSource::Listed });
    }
    match rel.subquery() {
        Some(subquery) => levels.of(subquery).result.get().filter(|input| whole_rows(input.rows.value) == rel.tuples()),
        None if rel.functions().is_empty() => recursion::work_table(levels, level, rel),
        None => Some(elements::of_calls(level, &rel.functions())?.input),
    }
}

/// The rows of a level that selects a function which returns a set.
pub fn selected_elements(level: &Level) -> Option<Input> {
    let elements = elements::of_select_list(level)?;
    let mut rows = elements.input.rows.with_value(elements.input.rows.value * level.joined_rows()?);
    if let Some(distinct) = level.query.distinct_on() {
        let is_bare_call = matches!(distinct.keys[..], [key] if key.set_returning_calls() == [key]);
        rows.value = rows.value.min(elements.profile().filter(|_| is_bare_call)?.distinct);
    }
    Some(Input { rows, ..elements.input })
}
