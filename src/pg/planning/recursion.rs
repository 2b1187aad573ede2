//! The parts of a recursive query.

use super::{Query, Rel, RelId};
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, NodeTag, RTEKind};

/// `seed UNION [ALL] step`, where the step reads the rows of the level before from a work table.
#[derive(Clone, Copy)]
pub struct Recursion {
    /// The level of the `UNION` itself.
    pub whole: Query,
    /// It is fully planned.
    pub seed: Query,
    pub drops_repeats: bool,
}

impl Rel {
    /// `None` unless this is a work table in the step's own FROM, and the seed is one `SELECT`.
    pub fn recursion(self) -> Option<Recursion> {
        let entry = self.query.entry(self.id());
        if entry.rtekind != RTEKind::RTE_CTE || !entry.self_reference {
            return None;
        }
        // The query that defines it lies one level above the `UNION`.
        let whole = self.query.parent().filter(|whole| entry.ctelevelsup == 2 && whole.is_recursive())?;
        // SAFETY: a recursive level is a set operation, and the casts follow the tags.
        unsafe {
            let union = whole.parse().setOperations.cast::<pg_sys::SetOperationStmt>().as_ref()?;
            let are_plain = [union.larg, union.rarg].into_iter().all(|side| (*side).type_ == NodeTag::T_RangeTblRef);
            let seed = are_plain.then(|| (*union.larg.cast::<pg_sys::RangeTblRef>()).rtindex as RelId)?;
            Some(Recursion { whole, seed: whole.rel(seed)?.subquery()?, drops_repeats: !union.all })
        }
    }
}

impl Query {
    pub fn is_recursive(self) -> bool {
        self.raw().hasRecursion
    }

    /// What it selects in this column, if it has one row for each row of its joins.
    pub fn plain_output(self, column: i16) -> Option<Expr> {
        match self.source_of(column)? {
            super::Source::Output { expr, .. } if !self.aggregates() => Some(expr),
            _ => None,
        }
    }
}
