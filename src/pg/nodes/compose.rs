//! Expressions that rowcast puts together for its own estimators. None of them may reach a plan.

use super::late_values::Membership;
use super::{Expr, Layout, Value};
use crate::pg::list::{make_list, make_node};
use crate::pg::{Oid, unguarded};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Node};
use rustc_hash::FxHashMap;
use std::ffi::c_void;

/// Nodes, each with what takes its place.
type Replacements = FxHashMap<Expr, Expr>;

impl Expr {
    /// Whether the value is of this expression's type.
    pub fn can_hold(self, value: Value) -> bool {
        value.without_domain().type_oid == Layout::of(self.type_oid()).type_oid
    }

    /// A constant with this expression's type and collation. It holds a copy of `value`, and `None` is NULL.
    pub fn constant_like(self, value: Option<Value>) -> Self {
        let layout = Layout::of(self.type_oid());
        assert!(value.is_none_or(|value| self.can_hold(value)));
        let datum = value.map_or(Datum::null(), |value| value.to_copy().datum);
        let (type_oid, length) = (self.type_oid(), layout.length.into());
        // SAFETY: the datum is of the type, as checked above.
        Self(
            unsafe {
                pg_sys::makeConst(type_oid, -1, self.collation(), length, datum, value.is_none(), layout.by_value)
            }
            .cast(),
        )
    }

    /// A constant array of this expression's type and collation. `None` if there is no such array, or a value is of another type.
    pub fn array_of(self, values: &[Value]) -> Option<Self> {
        let element_type = self.type_oid();
        let mut datums: Vec<Datum> = values.iter().map(|value| value.datum).collect();
        let (mut length, mut by_value, mut align) = (0, false, 0);
        // SAFETY: the datums are of the element type, whose layout comes from the catalog.
        unsafe {
            let (array_type, base_type) = (pg_sys::get_array_type(element_type), Layout::of(element_type).type_oid);
            if array_type == Oid::INVALID || values.iter().any(|value| value.without_domain().type_oid != base_type) {
                return None;
            }
            pg_sys::get_typlenbyvalalign(element_type, &mut length, &mut by_value, &mut align);
            let array = pg_sys::construct_array(
                datums.as_mut_ptr(),
                datums.len() as i32,
                element_type,
                length.into(),
                by_value,
                align,
            );
            Some(Self(pg_sys::makeConst(array_type, -1, self.collation(), -1, array.into(), false, false).cast()))
        }
    }

    /// What takes the place of this one of [`Self::subquery_values`], if its subquery gives `constant`.
    pub fn given(self, constant: Self) -> Self {
        let Some(Membership { tested, operator, collation, .. }) = self.as_membership() else { return constant };
        let test = make_node::<pg_sys::ScalarArrayOpExpr>(pg_sys::NodeTag::T_ScalarArrayOpExpr);
        // SAFETY: the node is new, and the operator takes the tested value and an element of the array.
        unsafe {
            ((*test).opno, (*test).opfuncid, (*test).inputcollid) = (operator, pg_sys::get_opcode(operator), collation);
            ((*test).useOr, (*test).args, (*test).location) = (true, make_list([tested.0, constant.0]), -1);
        }
        Self(test.cast())
    }

    /// The AND of at least one test.
    pub fn all_of(tests: &[Self]) -> Self {
        // SAFETY: a list of expressions.
        Self(unsafe { pg_sys::make_ands_explicit(make_list(tests.iter().map(|test| test.0))) }.cast())
    }

    /// The OR of at least one test.
    pub fn any_of(tests: &[Self]) -> Self {
        match tests {
            [only] => *only,
            // SAFETY: a list of expressions.
            _ => Self(unsafe { pg_sys::make_orclause(make_list(tests.iter().map(|test| test.0))) }.cast()),
        }
    }

    /// A copy in which each node is replaced that `replace` gives another of the same type for.
    pub fn replacing(self, replace: impl Fn(Self) -> Option<Self>) -> Self {
        // They are worked out first, since a bug inside Postgres's walk would become an error of the statement.
        let mut replacements: Replacements =
            self.descendants().into_iter().filter_map(|node| Some((node, replace(node)?))).collect();
        let context = (&raw mut replacements).cast();
        // SAFETY: the context outlives the call, and an error jumps over no frame that has anything to drop.
        Self(unsafe { pg_guard_ffi_boundary(|| replace_below(self.0, context)) })
    }
}

/// A guard at each level would take so much stack that a deep expression, which Postgres copes with, would fail here.
///
/// # Safety
/// `node` is null or an expression, `context` points to [`Replacements`], and the outermost call is guarded.
unsafe extern "C-unwind" fn replace_below(node: *mut Node, context: *mut c_void) -> *mut Node {
    unsafe {
        match (*context.cast::<Replacements>()).get(&Expr(node)) {
            Some(replacement) => replacement.0,
            None => unguarded::expression_tree_mutator(node, replace_below, context),
        }
    }
}
