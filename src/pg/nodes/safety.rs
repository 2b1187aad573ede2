//! Which expressions may be run at plan time, and which can never raise an error.

use super::built_in::is_built_in;
use super::cheap::growth_of_cheap_call;
use super::support::Support;
use super::{Expr, ExprKind, Layout, Order, PatternOperator};
use crate::pg::Oid;
use crate::pg::list::{items, oids};
use pgrx::pg_sys::{self, NodeTag};
use rowcast_core::sample::MAX_VALUE_BYTES;
use std::ffi::c_void;

/// The work of a call grows with its constants too.
pub(super) const MAX_CONSTANT_BYTES: usize = 16 * MAX_VALUE_BYTES;
/// Nested calls such as `repeat` multiply a value's length. This lets the widest sampled value reach 1 MB.
const MAX_GROWTH: f64 = 1024.0;

impl Expr {
    /// Whether it is cheap to run, and reads nothing but its columns: no subplan, parameter, table or user code.
    pub fn can_run_at_plan_time(self) -> bool {
        use NodeTag::*;
        let nodes = self.descendants();
        let is_hashed_list = |node: Self| nodes.iter().any(|parent| parent.hashed_list() == Some(node));
        let is_fit = |node: Self| match node.tag() {
            T_Var => node.as_column().is_some(),
            T_Const => node.is_small_constant() || is_hashed_list(node),
            T_OpExpr | T_FuncExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_CoerceViaIO
            | T_RowCompareExpr => node.has_trusted_helpers(),
            T_BoolExpr | T_RelabelType | T_NullTest | T_BooleanTest | T_CaseExpr | T_CaseTestExpr | T_CoalesceExpr
            | T_MinMaxExpr | T_ArrayExpr | T_ArrayCoerceExpr | T_SubscriptingRef | T_SQLValueFunction => true,
            _ => false,
        };
        let mut values = nodes.iter().filter(|node| node.tag() != T_List);
        values.all(|&node| is_fit(node) && Support::of_type(node.type_oid()) == Support::Infallible)
            && are_calls_cheap(&nodes)
    }

    /// Whether all functions in it are cheap. Postgres's estimators fold the stable ones each time they are asked.
    pub fn calls_only_cheap_functions(self) -> bool {
        are_calls_cheap(&self.descendants())
    }

    /// Whether no row and no parameter can make it raise an error.
    pub fn cannot_fail(self) -> bool {
        use NodeTag::*;
        self.descendants().into_iter().all(|node| match node.tag() {
            T_OpExpr | T_FuncExpr | T_DistinctExpr | T_ScalarArrayOpExpr | T_RowCompareExpr => {
                // SAFETY: a catalog look-up.
                let is_leakproof = |function| unsafe { pg_sys::get_func_leakproof(function) };
                node.has_collation_if_needed() && (node.functions().into_iter().all(is_leakproof) || node.is_total())
            }
            // Other parameters run a subquery when they are first read.
            T_Param => matches!(node.kind(), ExprKind::Parameter(_)),
            T_Var | T_Const | T_List | T_BoolExpr | T_RelabelType | T_NullTest | T_BooleanTest | T_CoalesceExpr => true,
            _ => false,
        })
    }

    /// Comparing text whose collations conflict is an error at run time.
    fn has_collation_if_needed(self) -> bool {
        // SAFETY: reads one valid node.
        self.column_expressions().into_iter().all(|column| column.collation() == Oid::INVALID)
            || unsafe { pg_sys::exprInputCollation(self.0) } != Oid::INVALID
    }

    /// Operators that are not marked leakproof, yet accept all values.
    fn is_total(self) -> bool {
        let (ExprKind::Operator { operator, collation, left, right }
        | ExprKind::Quantified { operator, collation, left, array: right, .. }) = self.kind()
        else {
            return false;
        };
        let order = Order::of(left.type_oid(), collation);
        if let Some(pattern_operator) = PatternOperator::of(operator) {
            let ExprKind::Constant(Some(pattern)) = right.kind() else { return false };
            let is_complete = pattern.as_text().is_some_and(|text| !text.ends_with(b"\\"));
            return !pattern_operator.is_regex && is_complete && order.is_some_and(Order::is_deterministic);
        }
        let types = order.and_then(|order| order.comparison(operator)).map(|(_, left, right)| (left, right));
        types == Some((pg_sys::NUMERICOID, pg_sys::NUMERICOID))
    }

    /// The growth of the calls that this node itself makes. `None` if one is not known to be cheap.
    fn growth(self) -> Option<f64> {
        // SAFETY: each cast follows the tag.
        let arguments: Vec<Self> = unsafe {
            let list = match self.tag() {
                NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_Param => return Some(1.0),
                NodeTag::T_FuncExpr => self.cast::<pg_sys::FuncExpr>().args,
                NodeTag::T_OpExpr => self.cast::<pg_sys::OpExpr>().args,
                NodeTag::T_ScalarArrayOpExpr => self.cast::<pg_sys::ScalarArrayOpExpr>().args,
                _ => std::ptr::null_mut(),
            };
            items(list).map(Expr).collect()
        };
        self.functions().into_iter().map(|function| growth_of_cheap_call(function, &arguments)).product()
    }

    /// Some nodes run other functions than their operators': a long IN list hashes, and rows are compared as in a B-tree.
    fn has_trusted_helpers(self) -> bool {
        // SAFETY: each cast follows the tag.
        unsafe {
            match self.tag() {
                NodeTag::T_ScalarArrayOpExpr => {
                    let node = self.cast::<pg_sys::ScalarArrayOpExpr>();
                    [node.hashfuncid, node.negfuncid]
                        .into_iter()
                        .all(|helper| Support::of_function(helper) != Support::Refused)
                }
                // Reading an array from text runs the checks of its elements' domain.
                NodeTag::T_CoerceViaIO => {
                    is_built_in(self.type_oid()) || pg_sys::get_element_type(self.type_oid()) == Oid::INVALID
                }
                NodeTag::T_FuncExpr => self.cast::<pg_sys::FuncExpr>().funcid.to_u32() != pg_sys::F_ARRAY_IN,
                NodeTag::T_RowCompareExpr => {
                    let node = self.cast::<pg_sys::RowCompareExpr>();
                    oids(node.opfamilies).into_iter().chain(oids(node.opnos)).all(is_built_in)
                }
                _ => true,
            }
        }
    }

    /// The constant array of an IN list that the executor looks values up in, at a cost that does not grow with it.
    fn hashed_list(self) -> Option<Self> {
        let ExprKind::Quantified { array, .. } = self.kind() else { return None };
        // SAFETY: only this kind of node is quantified.
        (unsafe { self.cast::<pg_sys::ScalarArrayOpExpr>() }.hashfuncid != Oid::INVALID).then_some(array)
    }

    fn is_small_constant(self) -> bool {
        let ExprKind::Constant(Some(value)) = self.kind() else { return true };
        // SAFETY: asked only of a varlena.
        let bytes = || unsafe { pg_sys::toast_raw_datum_size(value.datum) };
        !Layout::of(value.type_oid).is_varlena()
            || bytes() <= MAX_CONSTANT_BYTES && !value.without_domain().has_more_digits_than(MAX_VALUE_BYTES)
    }

    /// The functions that this node itself calls.
    fn functions(self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn collect(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: `found` is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut found = Vec::new();
        // SAFETY: reads one valid node.
        unsafe { pg_sys::check_functions_in_node(self.0, Some(collect), (&raw mut found).cast()) };
        found
    }
}

fn are_calls_cheap(nodes: &[Expr]) -> bool {
    nodes.iter().map(|node| node.growth()).product::<Option<f64>>().is_some_and(|growth| growth <= MAX_GROWTH)
}
