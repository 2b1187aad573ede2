//! What becomes of the rows that an outer join pads with NULLs.
//!
//! `WHERE b.id IS NULL` above a left join passes all of them and no others, whatever the statistics of `b.id` say.

use crate::pg::nodes::{Evaluator, Expr, ExprKind};
use crate::pg::planning::{Query, RelId};
use rowcast_core::{Memo, Selectivity};

/// Postgres's guess for an inequality or a Boolean function.
const DEFAULT_FRACTION: f64 = 1.0 / 3.0;

/// For each relation, the fraction of the result in which an outer join has set its columns to NULL.
#[derive(Default)]
pub struct Padding(Memo<RelId, Selectivity>);

impl Padding {
    /// `None` unless samples tell.
    pub fn of(&self, rel: RelId) -> Option<Selectivity> {
        self.0.get(&rel)
    }

    /// Several outer joins may pad one relation, and the planner tries each in several places. This keeps the largest fraction.
    pub(super) fn note(&self, rels: &[RelId], fraction: Selectivity) {
        for &rel in rels {
            self.0.set(rel, self.of(rel).map_or(fraction, |known| known.max(fraction)));
        }
    }
}

/// The fraction of rows that pass `clause` when all columns of `absent` are NULL. Takes its parts as independent.
pub fn selectivity_passing(query: Query, clause: Expr, absent: &[RelId]) -> Selectivity {
    let of_parts = |parts: Vec<Expr>| parts.into_iter().map(|part| selectivity_passing(query, part, absent));
    match (passes_on_nulls(clause, absent), clause.kind()) {
        (Some(passes), _) => Selectivity::new(f64::from(u8::from(passes))),
        (_, ExprKind::And(parts)) => of_parts(parts).product(),
        (_, ExprKind::Or(parts)) => of_parts(parts).map(Selectivity::complement).product::<Selectivity>().complement(),
        _ if clause.calls_only_cheap_functions() => query.stock_join_selectivity(clause),
        _ => Selectivity::new(DEFAULT_FRACTION),
    }
}

/// `None` unless the clause reads only `absent`, and can be run.
fn passes_on_nulls(clause: Expr, absent: &[RelId]) -> Option<bool> {
    let columns = clause.columns().filter(|columns| columns.iter().all(|column| absent.contains(&column.relation)))?;
    clause.can_run_at_plan_time().then(|| Evaluator::shielded(|| Evaluator::new(clause, &columns).passes()).ok())?
}
