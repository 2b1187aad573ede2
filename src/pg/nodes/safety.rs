//! Which expressions may be run at plan time, and which can never raise an error.

use super::built_in::is_built_in;
use super::{Expr, ExprKind, Order, PatternOperator, text};
use crate::pg::Oid;
use pgrx::pg_sys::{self, NodeTag};
use std::ffi::{CStr, c_void};

/// Built-in functions that are stable only because they read a setting or the clock.
const HARMLESS_STABLE_FUNCTIONS: &[&str] = &[
    "age",
    "anytextcat",
    "array_to_string",
    "concat",
    "concat_ws",
    "current_database",
    "current_setting",
    "current_user",
    "date",
    "date_part",
    "date_trunc",
    "extract",
    "format",
    "length",
    "now",
    "overlaps",
    "phraseto_tsquery",
    "plainto_tsquery",
    "session_user",
    "statement_timestamp",
    "textanycat",
    "time",
    "timestamp",
    "timestamptz",
    "timetz",
    "timezone",
    "to_char",
    "to_date",
    "to_number",
    "to_timestamp",
    "to_tsquery",
    "to_tsvector",
    "transaction_timestamp",
    "ts_match_tq",
    "ts_match_tt",
    "websearch_to_tsquery",
];
/// The same, for the families of comparisons, arithmetic, input and output.
const HARMLESS_STABLE_PREFIXES: &[&str] = &["date_", "enum_in", "enum_out", "interval_", "timestamp_", "timestamptz_"];

/// Built-in functions whose work grows with the value of an argument, not with its size.
const SLOW_FUNCTIONS: &[&str] = &[
    "array_fill",
    "exp",
    "factorial",
    "format",
    "lpad",
    "numeric_exp",
    "numeric_power",
    "pow",
    "power",
    "repeat",
    "rpad",
];

impl Expr {
    /// Whether running it reads nothing but its columns: no volatile function, subplan, parameter, table or user code.
    pub fn can_run_at_plan_time(self) -> bool {
        use NodeTag::*;
        self.descendants().into_iter().all(|node| match node.tag() {
            T_Var => node.as_column().is_some(),
            T_OpExpr | T_FuncExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_CoerceViaIO
            | T_RowCompareExpr => node.functions().into_iter().all(reads_only_its_arguments),
            T_Const | T_List | T_BoolExpr | T_RelabelType | T_NullTest | T_BooleanTest | T_CaseExpr
            | T_CaseTestExpr | T_CoalesceExpr | T_MinMaxExpr | T_ArrayExpr | T_ArrayCoerceExpr | T_SubscriptingRef
            | T_FieldSelect | T_SQLValueFunction => true,
            _ => false,
        })
    }

    /// Whether it is safe to run on rows that the query's other filters keep from it. A password hash is not.
    pub fn is_quick(self) -> bool {
        self.descendants().into_iter().all(|node| {
            let is_quick = |function: Oid| match is_built_in(function) {
                // SAFETY: a catalog look-up.
                true => !SLOW_FUNCTIONS.contains(&&*unsafe { text::from_c(pg_sys::get_func_name(function)) }),
                false => node.tag() != NodeTag::T_FuncExpr,
            };
            !matches!(node.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr) || node.functions().into_iter().all(is_quick)
        })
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

fn reads_only_its_arguments(function: Oid) -> bool {
    const INTERNAL_LANGUAGE: u32 = 12;
    const C_LANGUAGE: u32 = 13;
    // SAFETY: the row is read while it is pinned.
    unsafe {
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, function.into());
        if row.is_null() {
            return false;
        }
        let procedure = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
        let name = CStr::from_ptr(procedure.proname.data.as_ptr()).to_str().unwrap_or_default();
        let is_built_in = is_built_in(function);
        let is_allowed = match procedure.provolatile as u8 {
            pg_sys::PROVOLATILE_IMMUTABLE => {
                is_built_in || matches!(procedure.prolang.to_u32(), INTERNAL_LANGUAGE | C_LANGUAGE)
            }
            pg_sys::PROVOLATILE_STABLE if is_built_in => {
                HARMLESS_STABLE_FUNCTIONS.contains(&name)
                    || HARMLESS_STABLE_PREFIXES.iter().any(|start| name.starts_with(start))
            }
            _ => false,
        };
        let is_allowed = is_allowed && !procedure.proretset && !procedure.prosecdef;
        pg_sys::ReleaseSysCache(row);
        is_allowed
    }
}
