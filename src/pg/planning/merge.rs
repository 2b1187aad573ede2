//! The parts of its two inputs that a merge join reads before one of them ends.

use super::{Clause, Query};
use crate::pg::Oid;
use crate::pg::list::oids;
use crate::pg::nodes::{Expr, ExprKind, Value};
use pgrx::pg_sys::{self, JoinType};
use rowcast_core::Selectivity;

/// All versions number the operators of a B-tree like this.
pub(in crate::pg) const LESS: u32 = 1;
const AT_MOST: i16 = 2;

/// How an equality merges in ascending order. Each array has the figure for its left side, and then that for its right.
#[derive(Clone, Copy)]
pub struct Merge {
    pub(in crate::pg) family: Oid,
    pub(in crate::pg) collation: Oid,
    operator: Oid,
    pub keys: [Expr; 2],
    /// The fractions that are passed before the first match, and before the other side ends.
    pub starts: [f64; 2],
    pub ends: [f64; 2],
}

impl Clause {
    /// Postgres's figures, which come from the ends of the histograms. `None` unless it is an equality that can be merged.
    pub fn merge(self, query: Query) -> Option<Merge> {
        let ExprKind::Operator { operator, collation, left, right } = self.expr.kind() else { return None };
        let (mut starts, mut ends) = ([0.0; 2], [1.0; 2]);
        let ([left_start, right_start], [left_end, right_end]) = (&mut starts, &mut ends);
        // SAFETY: a list of the families in which the clause's operator is the equality.
        let family = *unsafe { oids(self.info()?.mergeopfamilies) }.first()?;
        let (root, test) = (query.root, self.expr.0);
        // SAFETY: the clause belongs to this query.
        unsafe {
            pg_sys::mergejoinscansel(root, test, family, LESS as _, false, left_start, left_end, right_start, right_end)
        };
        Some(Merge { family, collation, operator, keys: [left, right], starts, ends })
    }
}

impl Merge {
    /// Postgres's estimate of the fraction of one `side` that is read if the other's keys go up to `last`.
    pub fn fraction_up_to(self, query: Query, side: usize, last: Value) -> Option<Selectivity> {
        let (mut types, other) = ([Oid::INVALID; 2], self.keys[1 - side].uncast());
        let [left_type, right_type] = &mut types;
        // SAFETY: the test is of the same family and input types as the equality, with a constant in the place of one key.
        unsafe {
            pg_sys::op_input_types(self.operator, left_type, right_type);
            let at_most = pg_sys::get_opfamily_member(self.family, types[side], types[1 - side], AT_MOST);
            let limit = (at_most != Oid::INVALID && other.can_hold(last)).then(|| other.constant_like(Some(last)))?;
            let (key, limit) = (self.keys[side].0.cast(), limit.0.cast());
            let test = pg_sys::make_opclause(at_most, pg_sys::BOOLOID, false, key, limit, Oid::INVALID, self.collation);
            let fraction =
                pg_sys::clause_selectivity(query.root, test.cast(), 0, JoinType::JOIN_INNER, std::ptr::null_mut());
            Some(Selectivity::new(fraction))
        }
    }
}
