//! Calls that return a row for each element of a value, in a form that may be run on sampled values to count those rows.

use super::cheap::growth_of_cheap_call;
use super::{Expr, SetCall};
use crate::pg::Oid;
use crate::pg::list::{items, make_list};
use pgrx::pg_sys::{self, CoercionForm, NodeTag};

#[derive(Clone, Copy)]
pub struct CountedCall {
    /// It has as many rows as the query's own call.
    pub call: SetCall,
    /// Its values are those of that call's first column.
    pub has_same_values: bool,
}

/// Functions that take a pattern or a path, each with one that returns no set and is cheap for the same ones.
const WITH_PATTERNS: [(u32, u32); 5] = [
    (pg_sys::F_REGEXP_SPLIT_TO_TABLE_TEXT_TEXT, pg_sys::F_REGEXP_SPLIT_TO_ARRAY_TEXT_TEXT),
    (pg_sys::F_REGEXP_SPLIT_TO_TABLE_TEXT_TEXT_TEXT, pg_sys::F_REGEXP_SPLIT_TO_ARRAY_TEXT_TEXT),
    (pg_sys::F_REGEXP_MATCHES_TEXT_TEXT, pg_sys::F_REGEXP_SPLIT_TO_ARRAY_TEXT_TEXT),
    (pg_sys::F_REGEXP_MATCHES_TEXT_TEXT_TEXT, pg_sys::F_REGEXP_SPLIT_TO_ARRAY_TEXT_TEXT),
    (pg_sys::F_JSONB_PATH_QUERY, pg_sys::F_JSONB_PATH_QUERY_ARRAY),
];

impl CountedCall {
    /// `None` for any other expression.
    pub fn of(expr: Expr) -> Option<Self> {
        use pg_sys::{
            F_JSON_ARRAY_ELEMENTS, F_JSON_OBJECT_KEYS, F_JSONB_ARRAY_ELEMENTS, F_JSONB_OBJECT_KEYS, JSONBOID, JSONOID,
            TEXTOID,
        };
        // SAFETY: the cast follows the tag, and the arguments are expressions.
        let (function, arguments) = unsafe {
            let node = (expr.tag() == NodeTag::T_FuncExpr).then(|| expr.cast::<pg_sys::FuncExpr>())?;
            (node.funcid.to_u32(), items(node.args).map(Expr).collect::<Vec<_>>())
        };
        if let Some(&(_, alike)) = WITH_PATTERNS.iter().find(|(known, _)| *known == function) {
            growth_of_cheap_call(alike.into(), &arguments)?;
            return Some(Self { call: SetCall::of_harmless(expr), has_same_values: true });
        }
        // A function that returns records is counted by one that takes the same document apart.
        let (other, result_type, document) = match function {
            pg_sys::F_JSON_EACH | pg_sys::F_JSON_EACH_TEXT => (F_JSON_OBJECT_KEYS, TEXTOID, 0),
            pg_sys::F_JSONB_EACH | pg_sys::F_JSONB_EACH_TEXT => (F_JSONB_OBJECT_KEYS, TEXTOID, 0),
            pg_sys::F_JSON_TO_RECORDSET => (F_JSON_ARRAY_ELEMENTS, JSONOID, 0),
            pg_sys::F_JSONB_TO_RECORDSET => (F_JSONB_ARRAY_ELEMENTS, JSONBOID, 0),
            pg_sys::F_JSON_POPULATE_RECORDSET => (F_JSON_ARRAY_ELEMENTS, JSONOID, 1),
            pg_sys::F_JSONB_POPULATE_RECORDSET => (F_JSONB_ARRAY_ELEMENTS, JSONBOID, 1),
            _ => return Some(Self { call: SetCall::of(expr)?, has_same_values: true }),
        };
        let is_text = result_type == TEXTOID;
        let collation = if is_text { pg_sys::DEFAULT_COLLATION_OID } else { Oid::INVALID };
        let (arguments, form) = (make_list([arguments.get(document)?.0]), CoercionForm::COERCE_EXPLICIT_CALL);
        // SAFETY: that function takes just this document, and returns this type.
        let call = unsafe { pg_sys::makeFuncExpr(other.into(), result_type, arguments, collation, Oid::INVALID, form) };
        Some(Self { call: SetCall::of(Expr(call.cast()))?, has_same_values: is_text })
    }
}

impl Expr {
    /// Returns each call in it that returns a set.
    pub fn set_returning_calls(self) -> Vec<Self> {
        // SAFETY: each cast follows the tag.
        let returns_set = |node: &Self| unsafe {
            match node.tag() {
                NodeTag::T_FuncExpr => node.cast::<pg_sys::FuncExpr>().funcretset,
                NodeTag::T_OpExpr => node.cast::<pg_sys::OpExpr>().opretset,
                _ => false,
            }
        };
        self.descendants().into_iter().filter(returns_set).collect()
    }
}
