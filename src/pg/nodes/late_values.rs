//! The parts of an expression whose values are not known until the statement runs: parameters, aggregates and settings.

use super::built_in::is_built_in;
use super::{Expr, ExprKind};
use crate::pg::Oid;
use crate::pg::list::items;
use pgrx::pg_sys::{self, NodeTag};

/// `tested operator ANY (SELECT ...)`.
#[derive(Clone, Copy)]
pub struct Membership {
    pub(super) tested: Expr,
    pub(super) operator: Oid,
    pub(super) collation: Oid,
    /// The parameter that stands for each row of the subquery.
    element: Expr,
    pub(in crate::pg) plan_number: i32,
}

impl Expr {
    /// The number of the value that a subquery or an outer query supplies here.
    pub fn as_runtime_parameter(self) -> Option<i32> {
        if let Some(membership) = self.as_membership() {
            return membership.element.as_runtime_parameter();
        }
        // SAFETY: the cast follows the tag.
        let parameter = (self.tag() == NodeTag::T_Param).then(|| unsafe { self.cast::<pg_sys::Param>() })?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(parameter.paramid)
    }

    /// Each mention of such a value, and each test of whether a value is among the rows of a subquery.
    pub fn subquery_values(self) -> Vec<Self> {
        let (mut found, mut covered) = (Vec::new(), Vec::new());
        // Parents come before their children.
        for node in self.descendants().into_iter().filter(|node| node.as_runtime_parameter().is_some()) {
            if !covered.contains(&node) {
                covered.extend(node.descendants());
                found.push(node);
            }
        }
        found
    }

    /// The test of membership for an `IN (SELECT ...)` that the planner has not made a join of, as in a policy, and for an
    /// `EXISTS` that has this form too. The subquery does not depend on the row.
    pub fn as_membership(self) -> Option<Membership> {
        // SAFETY: each cast follows the tag.
        unsafe {
            if self.tag() == NodeTag::T_AlternativeSubPlan {
                return items(self.cast::<pg_sys::AlternativeSubPlan>().subplans)
                    .find_map(|form| Self(form).as_membership());
            }
            let plan = (self.tag() == NodeTag::T_SubPlan).then(|| self.cast::<pg_sys::SubPlan>())?;
            if plan.subLinkType != pg_sys::SubLinkType::ANY_SUBLINK || !plan.parParam.is_null() {
                return None;
            }
            let ExprKind::Operator { operator, collation, left, right } = Self(plan.testexpr).kind() else {
                return None;
            };
            let element = Some(right.uncast()).filter(|element| element.tag() == NodeTag::T_Param)?;
            Some(Membership { tested: left, operator, collation, element, plan_number: plan.plan_id })
        }
    }

    /// Whether it is an operator between columns and constants alone. That takes no walk of the tree.
    pub fn is_plain_comparison(self) -> bool {
        let is_plain = |operand: Self| matches!(operand.uncast().tag(), NodeTag::T_Var | NodeTag::T_Const);
        matches!(self.kind(), ExprKind::Operator { left, right, .. } | ExprKind::Quantified { left, array: right, .. } if is_plain(left) && is_plain(right))
    }

    /// The argument, if this is a plain call of `array_agg` on values that are no arrays.
    pub fn as_collected(self) -> Option<Self> {
        // SAFETY: the casts follow the tag.
        unsafe {
            let call = (self.tag() == NodeTag::T_Aggref).then(|| self.cast::<pg_sys::Aggref>())?;
            let argument = items::<pg_sys::TargetEntry>(call.args).next()?;
            (call.aggfnoid.to_u32() == pg_sys::F_ARRAY_AGG_ANYNONARRAY && call.aggfilter.is_null())
                .then(|| Self((*argument).expr.cast()))
        }
    }

    /// Whether this node below it is an array of which only the set of elements matters, as under `= ANY` or `&&`.
    pub fn uses_as_set(self, array: Self) -> bool {
        const SET_OPERATORS: [u32; 3] =
            [pg_sys::OID_ARRAY_OVERLAP_OP, pg_sys::OID_ARRAY_CONTAINS_OP, pg_sys::OID_ARRAY_CONTAINED_OP];
        if array.as_membership().is_some() {
            // Only AND, OR and NOT cannot turn its NULL into a row that passes, where an `EXISTS` would be false.
            return match self.kind() {
                ExprKind::And(parts) | ExprKind::Or(parts) => parts.into_iter().any(|part| part.uses_as_set(array)),
                ExprKind::Not(inner) => inner.uses_as_set(array),
                _ => self == array,
            };
        }
        self.descendants().into_iter().any(|node| match node.kind() {
            ExprKind::Quantified { array: operand, .. } => operand.without_array_cast() == array,
            ExprKind::Operator { operator, left, right, .. } => {
                SET_OPERATORS.contains(&operator.to_u32()) && [left, right].contains(&array)
            }
            _ => false,
        })
    }

    /// Returns each call of an aggregate.
    pub fn aggregates(self) -> Vec<Self> {
        self.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_Aggref).collect()
    }

    /// If this is a plain call of an aggregate like `min` or `max`: its argument, and the operator by which its result
    /// comes before all other values, with that operator's collation.
    pub fn as_extreme(self) -> Option<(Self, Oid, Oid)> {
        // SAFETY: the casts follow the tag, and the catalog row is read while it is pinned.
        unsafe {
            let call = (self.tag() == NodeTag::T_Aggref).then(|| self.cast::<pg_sys::Aggref>())?;
            let mut arguments = items::<pg_sys::TargetEntry>(call.args);
            let argument = arguments.next().filter(|_| arguments.len() == 0 && call.aggfilter.is_null())?;
            let cache = pg_sys::SysCacheIdentifier::AGGFNOID as _;
            let row = pg_sys::SearchSysCache1(cache, call.aggfnoid.into()).as_mut()?;
            /// The position of `aggsortop` in `pg_aggregate`.
            const SORT_OPERATOR: i16 = 16;
            let operator = Oid::from(pg_sys::SysCacheGetAttr(cache, row, SORT_OPERATOR, &mut false).value() as u32);
            pg_sys::ReleaseSysCache(row);
            (operator != Oid::INVALID).then(|| (Self((*argument).expr.cast()), operator, call.inputcollid))
        }
    }

    pub fn is_built_in_aggregate(self) -> bool {
        // SAFETY: the cast follows the tag.
        self.tag() == NodeTag::T_Aggref && is_built_in(unsafe { self.cast::<pg_sys::Aggref>() }.aggfnoid)
    }

    /// Whether it has a `$n` that is not bound yet.
    pub fn has_client_parameters(self) -> bool {
        self.descendants()
            .into_iter()
            .any(|node| node.tag() == NodeTag::T_Param && matches!(node.kind(), ExprKind::Parameter(_)))
    }

    /// Whether it calls `current_setting`, whose value a connection can change under a cached plan.
    pub fn reads_setting(self) -> bool {
        const READERS: [u32; 2] = [pg_sys::F_CURRENT_SETTING_TEXT, pg_sys::F_CURRENT_SETTING_TEXT_BOOL];
        let mut calls = self.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_FuncExpr);
        // SAFETY: the cast follows the tag.
        calls.any(|call| READERS.contains(&unsafe { call.cast::<pg_sys::FuncExpr>() }.funcid.to_u32()))
    }
}
