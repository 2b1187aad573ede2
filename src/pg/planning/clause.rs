//! Filters and join conditions.

use super::{Query, Rel, RelId, RelSet};
use crate::pg::list::{items, make_list, members};
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, Node, NodeTag, RestrictInfo};
use rowcast_core::Selectivity;
use std::hash::{Hash, Hasher};

/// An expression that must be true, with the planner's notes on it if it is one of the planner's own.
#[derive(Clone, Copy, Debug)]
pub struct Clause {
    /// What estimators read. It may have likely values in the place of the results of subqueries.
    pub expr: Expr,
    /// What the plan will test. It alone may be shown, and tells one clause from another.
    pub written: Expr,
    pub(in crate::pg) info: *mut RestrictInfo,
}

impl From<Expr> for Clause {
    fn from(expr: Expr) -> Self {
        Self { expr, written: expr, info: std::ptr::null_mut() }
    }
}

impl PartialEq for Clause {
    fn eq(&self, other: &Self) -> bool {
        (self.written, self.info) == (other.written, other.info)
    }
}

impl Eq for Clause {}

impl Hash for Clause {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.written, self.info).hash(hasher);
    }
}

impl Clause {
    /// # Safety
    /// `list` is a list of the current planning run's `RestrictInfo`s.
    pub(in crate::pg) unsafe fn list(list: *const pg_sys::List) -> Vec<Self> {
        unsafe { items(list).map(|info| Self::new(info)).collect() }
    }

    pub(in crate::pg) unsafe fn new(info: *mut RestrictInfo) -> Self {
        Self { info, ..Expr(unsafe { (*info).clause }.cast()).into() }
    }

    pub fn has_likely_values(self) -> bool {
        self.expr != self.written
    }

    pub(in crate::pg) fn node(self) -> *mut Node {
        if self.info.is_null() || self.has_likely_values() { self.expr.0 } else { self.info.cast() }
    }

    pub(in crate::pg) fn info<'a>(self) -> Option<&'a mut RestrictInfo> {
        // SAFETY: null or valid, and callers keep no two references at once.
        unsafe { self.info.as_mut() }
    }

    /// Whether it is tested once for the whole scan or join.
    pub fn is_tested_once(self) -> bool {
        self.info().is_some_and(|info| info.pseudoconstant)
    }

    /// Whether it is tested once with an outcome that is not known yet, or is marked as adding nothing to other clauses.
    pub fn is_redundant(self) -> bool {
        self.is_tested_once() && self.expr.tag() != NodeTag::T_Const
            || self.info().is_some_and(|info| info.norm_selec > 1.0)
    }

    pub fn relations(self, query: Query) -> RelSet {
        // SAFETY: a valid set. It may also name outer joins, which have no relation.
        let mut relations = self.info().map_or_else(Vec::new, |info| unsafe { members(info.clause_relids) });
        relations.retain(|&id: &RelId| query.rel(id).is_some());
        relations
    }

    /// What Postgres has worked out for it, if it is one of the relation's own filters.
    pub(super) fn known_selectivity(self, rel: Rel) -> Option<Selectivity> {
        let fraction = self
            .info()
            .map(|info| info.norm_selec)
            .filter(|fraction| (0.0..=1.0).contains(fraction) && !self.has_likely_values())?;
        // SAFETY: a list of `RestrictInfo`s.
        unsafe { items(rel.raw().baserestrictinfo) }.any(|own| own == self.info).then(|| Selectivity::new(fraction))
    }

    /// Whether it is an equality between its two sides, by which they could be hashed.
    pub fn can_be_hashed(self) -> bool {
        self.info().is_some_and(|info| info.hashjoinoperator != pg_sys::Oid::INVALID)
    }

    /// Whether the planner tests the two in the same joins, and in the same role.
    pub fn is_placed_like(self, other: Self) -> bool {
        let place =
            |clause: Self| clause.info().map(|info| (info.is_pushed_down, info.required_relids, info.clause_relids));
        // SAFETY: valid sets.
        place(self)
            .zip(place(other))
            .is_some_and(|(a, b)| a.0 == b.0 && unsafe { pg_sys::bms_equal(a.1, b.1) && pg_sys::bms_equal(a.2, b.2) })
    }

    /// Identifies the equivalence class that the planner made this clause from.
    pub fn class(self) -> Option<usize> {
        self.info().map(|info| info.parent_ec as usize).filter(|&address| address != 0)
    }

    /// The fraction of pairs of rows that pass: Postgres's estimate, unless another has been written into the clause.
    pub fn join_selectivity(self, query: Query) -> Selectivity {
        let Some(info) = self.info() else { return Selectivity::ALL };
        if info.norm_selec >= 0.0 {
            return Selectivity::new(info.norm_selec);
        }
        let (left, right) = if info.can_join {
            (info.left_relids, info.right_relids)
        } else {
            (info.clause_relids, std::ptr::null_mut())
        };
        // SAFETY: these are the clause's own sides.
        unsafe { query.inner_join_selectivity(self.node(), left, right) }
    }

    /// The cost for each row, in the planner's units.
    pub fn cost(self, query: Query) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the clause belongs to the query.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.node(), query.root) };
        cost.per_tuple
    }

    /// The cost of one plain operator. Never 0.
    pub fn operator_cost() -> f64 {
        // SAFETY: reads a setting.
        unsafe { pg_sys::cpu_operator_cost }.max(f64::MIN_POSITIVE)
    }

    /// The security level at which the plan would run the clause, if it had this cost.
    pub fn security_level(self, cost: f64) -> u32 {
        let is_cheap = cost < 10.0 * Self::operator_cost();
        self.info().filter(|info| !(info.leakproof && is_cheap)).map_or(0, |info| info.security_level)
    }

    /// Lowest for the tests of a row-security policy, and highest for the query's own.
    pub fn declared_security_level(self) -> u32 {
        self.info().map_or(0, |info| info.security_level)
    }

    /// Whether the rows that pass all of `premises` are sure to pass all of `conclusions`.
    pub fn implied(conclusions: &[Expr], premises: &[Expr]) -> bool {
        let [conclusions, premises] = [conclusions, premises].map(|list| make_list(list.iter().map(|expr| expr.0)));
        // SAFETY: two lists of expressions.
        unsafe { pg_sys::predicate_implied_by(conclusions, premises, false) }
    }

    /// Both forms of each EXISTS in the clause that the planner has made a plain and a hashed subplan of.
    pub fn subplan_choices(self) -> Vec<Vec<SubplanForm>> {
        let choices = self.expr.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_AlternativeSubPlan);
        // SAFETY: the tag says so, and the list holds subplans.
        let forms = |choice: Expr| unsafe {
            let form = |subplan: *mut pg_sys::SubPlan| SubplanForm {
                startup_cost: (*subplan).startup_cost,
                cost_per_run: (*subplan).per_call_cost,
                is_hashed: (*subplan).useHashTable,
                subplan,
            };
            items((*choice.0.cast::<pg_sys::AlternativeSubPlan>()).subplans).map(form).collect()
        };
        choices.map(forms).collect()
    }
}

#[derive(Clone, Copy)]
pub struct SubplanForm {
    pub startup_cost: f64,
    pub cost_per_run: f64,
    pub is_hashed: bool,
    pub(in crate::pg) subplan: *mut pg_sys::SubPlan,
}
