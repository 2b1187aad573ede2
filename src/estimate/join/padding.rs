//! What becomes of the rows that an outer join pads with NULLs.
//!
//! `WHERE b.id IS NULL` above a left join passes all of them and no others, whatever the statistics of `b.id` say.

use super::Joins;
use crate::pg::nodes::{Evaluator, Expr, ExprKind};
use crate::pg::planning::{Query, RelId};
use rowcast_core::Selectivity;

/// Postgres's guess for an inequality or a Boolean function.
const DEFAULT_SHARE: f64 = 1.0 / 3.0;

impl Joins {
    /// The share of the result in which an outer join has set the relation's columns to NULL, if samples tell.
    pub fn padded_share(&self, rel: RelId) -> Option<Selectivity> {
        self.padded_shares.get(&rel)
    }

    /// Several outer joins may pad one relation, and the planner tries each in several places. This keeps the largest share.
    pub(super) fn note_padding(&self, rels: &[RelId], share: Selectivity) {
        for &rel in rels {
            self.padded_shares.set(rel, self.padded_share(rel).map_or(share, |known| known.max(share)));
        }
    }
}

/// The share of rows that pass `clause` when all columns of `absent` are NULL. Takes its parts as independent.
pub fn share_passing(query: Query, clause: Expr, absent: &[RelId]) -> Selectivity {
    let of_parts = |parts: Vec<Expr>| parts.into_iter().map(|part| share_passing(query, part, absent));
    match (passes_on_nulls(clause, absent), clause.kind()) {
        (Some(passes), _) => Selectivity::new(f64::from(u8::from(passes))),
        (_, ExprKind::And(parts)) => of_parts(parts).product(),
        (_, ExprKind::Or(parts)) => of_parts(parts).map(Selectivity::complement).product::<Selectivity>().complement(),
        _ if clause.calls_only_cheap_functions() => query.stock_join_selectivity(clause),
        _ => Selectivity::new(DEFAULT_SHARE),
    }
}

/// `None` unless the clause reads only `absent`, and can be run.
fn passes_on_nulls(clause: Expr, absent: &[RelId]) -> Option<bool> {
    let columns = clause.columns().filter(|columns| columns.iter().all(|column| absent.contains(&column.relation)))?;
    clause.can_run_at_plan_time().then(|| Evaluator::shielded(|| Evaluator::new(clause, &columns).passes()).ok())?
}
