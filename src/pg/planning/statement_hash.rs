//! A number that statements share if they differ only in their constants and parameters.
//!
//! Postgres's query ID is such a number, but it is computed only on request, and then for every statement and shown by `EXPLAIN
//! VERBOSE`. This one looks at less, and is the same under `EXPLAIN`.

use crate::pg::list::items;
use pgrx::pg_sys::{self, Node};

/// What lies deeper is left out, which bounds the stack.
const MAX_DEPTH: u32 = 48;

#[derive(Clone, Copy, Default)]
pub struct StatementHash {
    hash: u64,
    /// Whether a `$n` or a variable of a function was met.
    pub has_parameters: bool,
}

impl StatementHash {
    /// # Safety
    /// `statement` is a valid tree, which the planner has not yet changed.
    #[inline]
    pub unsafe fn of(statement: *mut pg_sys::Query) -> Self {
        let mut hash = Self::default();
        unsafe { hash.add_tree(statement.cast(), 0) };
        hash
    }

    pub fn number(self) -> u32 {
        (self.hash >> 32) as u32
    }

    pub(in crate::pg) fn add(&mut self, number: u32) {
        self.hash = (self.hash.rotate_left(23) ^ u64::from(number)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }

    /// # Safety
    /// `node` is null or a valid tree.
    pub(in crate::pg) unsafe fn add_tree(&mut self, node: *mut Node, depth: u32) {
        use pg_sys::*;
        // SAFETY: each cast follows the tag, and each list that is followed holds nodes.
        unsafe {
            let Some(tag) = node.as_ref().map(|node| node.type_).filter(|_| depth < MAX_DEPTH) else { return };
            macro_rules! add {
                ($kind:ident: |$it:ident| $number:expr $(, $below:ident)*) => {{
                    let $it = &*node.cast::<pg_sys::$kind>();
                    self.add($number as u32 ^ (tag as u32) << 22);
                    $(if !$it.$below.is_null() {
                        self.add_tree($it.$below.cast(), depth + 1);
                    })*
                }};
            }
            match tag {
                NodeTag::T_Var => add!(Var: |it| i32::from(it.varattno) ^ it.varno << 11),
                NodeTag::T_Const => {}
                NodeTag::T_Param => self.has_parameters |= (*node.cast::<Param>()).paramkind == ParamKind::PARAM_EXTERN,
                NodeTag::T_List => items(node.cast()).for_each(|item| self.add_tree(item, depth)),
                NodeTag::T_Query => add!(Query: |it| it.commandType << 1 | u32::from(it.limitCount.is_null()),
                    rtable, jointree, targetList, cteList, groupClause, havingQual, distinctClause, sortClause, limitCount, limitOffset, setOperations),
                NodeTag::T_RangeTblEntry => {
                    add!(RangeTblEntry: |it| it.relid.to_u32(), subquery, functions, values_lists, securityQuals)
                }
                NodeTag::T_TargetEntry => add!(TargetEntry: |it| it.ressortgroupref, expr),
                NodeTag::T_SortGroupClause => add!(SortGroupClause: |it| it.sortop.to_u32() ^ it.tleSortGroupRef << 16),
                NodeTag::T_RangeTblFunction => add!(RangeTblFunction: |it| it.funccolcount, funcexpr),
                NodeTag::T_CommonTableExpr => add!(CommonTableExpr: |it| it.ctematerialized, ctequery),
                NodeTag::T_FromExpr => add!(FromExpr: |it| it.quals.is_null(), fromlist, quals),
                NodeTag::T_JoinExpr => add!(JoinExpr: |it| it.jointype, larg, rarg, quals),
                NodeTag::T_SetOperationStmt => add!(SetOperationStmt: |it| it.op << 1 | u32::from(it.all), larg, rarg),
                NodeTag::T_SubscriptingRef => {
                    add!(SubscriptingRef: |it| it.refrestype.to_u32(), refexpr, refupperindexpr)
                }
                NodeTag::T_FieldSelect => add!(FieldSelect: |it| it.fieldnum, arg),
                NodeTag::T_MinMaxExpr => add!(MinMaxExpr: |it| it.op, args),
                NodeTag::T_RowExpr => add!(RowExpr: |it| it.row_typeid.to_u32(), args),
                NodeTag::T_CollateExpr => add!(CollateExpr: |it| it.collOid.to_u32(), arg),
                NodeTag::T_SubLink => add!(SubLink: |it| it.subLinkType, testexpr, subselect),
                NodeTag::T_SubPlan => add!(SubPlan: |it| it.plan_id),
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    add!(OpExpr: |it| it.opno.to_u32(), args)
                }
                // Which implicit casts there are depends on how a constant is written.
                NodeTag::T_FuncExpr if (*node.cast::<FuncExpr>()).funcformat == CoercionForm::COERCE_IMPLICIT_CAST => {
                    self.add_tree((*node.cast::<FuncExpr>()).args.cast(), depth + 1)
                }
                NodeTag::T_FuncExpr => add!(FuncExpr: |it| it.funcid.to_u32(), args),
                NodeTag::T_ScalarArrayOpExpr => add!(ScalarArrayOpExpr: |it| it.opno.to_u32(), args),
                NodeTag::T_BoolExpr => add!(BoolExpr: |it| it.boolop, args),
                NodeTag::T_NullTest => add!(NullTest: |it| it.nulltesttype, arg),
                NodeTag::T_BooleanTest => add!(BooleanTest: |it| it.booltesttype, arg),
                NodeTag::T_CoalesceExpr => add!(CoalesceExpr: |it| it.coalescetype.to_u32(), args),
                NodeTag::T_CaseExpr => add!(CaseExpr: |it| it.casetype.to_u32(), arg, args, defresult),
                NodeTag::T_CaseWhen => add!(CaseWhen: |it| it.result.is_null(), expr, result),
                NodeTag::T_Aggref => add!(Aggref: |it| it.aggfnoid.to_u32(), args),
                NodeTag::T_RowCompareExpr => add!(RowCompareExpr: |it| items::<()>(it.largs).len(), largs, rargs),
                // These add nothing of their own, so that a list hashes alike however long it is.
                NodeTag::T_ArrayExpr => self.add_tree((*node.cast::<ArrayExpr>()).elements.cast(), depth + 1),
                NodeTag::T_RelabelType => self.add_tree((*node.cast::<RelabelType>()).arg.cast(), depth + 1),
                NodeTag::T_CoerceToDomain => self.add_tree((*node.cast::<CoerceToDomain>()).arg.cast(), depth + 1),
                NodeTag::T_CoerceViaIO => self.add_tree((*node.cast::<CoerceViaIO>()).arg.cast(), depth + 1),
                NodeTag::T_ArrayCoerceExpr => self.add_tree((*node.cast::<ArrayCoerceExpr>()).arg.cast(), depth + 1),
                _ => self.add(tag as u32),
            }
        }
    }
}
