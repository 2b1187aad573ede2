//! What tells one expression from another, whichever statement it is in: each node's own fields, and the nodes below it.

use super::Expr;
use crate::pg::list::items;
use crate::pg::planning::{Query, RelId};
use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys::SysCacheIdentifier::PROCOID;
use pgrx::pg_sys::{self, Node, NodeTag};
use std::ffi::c_void;

pub enum Outline<'a> {
    /// The number is 0 for a whole row, and below 0 for a system column.
    Column(RelId, ColumnNumber),
    /// Its type, and its bytes unless it is NULL.
    Constant(Oid, Option<&'a [u8]>),
    /// The value in this column of a subquery that runs once.
    ValueOf(Query, u32),
    /// A value of this type from an outer query's row.
    OuterValue(Oid),
    /// One of this type that the client gives.
    Parameter(Oid),
    /// A side of a set operation.
    Branch(RelId),
    Node(Box<NodeOutline>),
}

pub struct NodeOutline {
    /// The node's kind, and the fields that matter to its result.
    pub label: [u32; 3],
    /// The function that it calls, if a user has made that, with numbers that change when it is replaced.
    pub function: Option<(Oid, [u32; 3])>,
    pub subquery: Option<Query>,
    pub children: Vec<Expr>,
    pub symmetry: Symmetry,
}

pub enum Symmetry {
    None,
    /// The children may come in any order.
    Full,
    /// It is the same as the node with this label, whose two children are swapped.
    Mirrors([u32; 3]),
}

impl Expr {
    /// `query` is the level that it belongs to.
    pub fn outline<'a>(self, query: Query) -> Outline<'a> {
        use pg_sys::*;
        let (mut function, mut subquery, mut symmetry) = (Oid::INVALID, None, Symmetry::None);
        let tag = self.tag() as u32;
        // SAFETY: each cast follows the tag. The rest are catalog look-ups, which give no OID for what does not exist.
        let [first, second] = unsafe {
            let mut operator = |operator: Oid| {
                function = if is_users(operator) { get_opcode(operator) } else { Oid::INVALID };
                operator.to_u32()
            };
            match self.tag() {
                NodeTag::T_Var if self.cast::<Var>().varno > 0 && self.cast::<Var>().varlevelsup == 0 => {
                    return Outline::Column(self.cast::<Var>().varno as RelId, self.cast::<Var>().varattno);
                }
                NodeTag::T_Const => return Outline::Constant(self.cast::<Const>().consttype, bytes_of(self.cast())),
                NodeTag::T_Param if self.cast::<Param>().paramkind == ParamKind::PARAM_EXEC => {
                    let of_subquery = query.subquery_setting(self.cast::<Param>().paramid);
                    let outer = Outline::OuterValue(self.cast::<Param>().paramtype);
                    return of_subquery.map_or(outer, |(subquery, column)| Outline::ValueOf(subquery, column));
                }
                NodeTag::T_RangeTblRef => return Outline::Branch(self.cast::<RangeTblRef>().rtindex as RelId),
                NodeTag::T_Param => return Outline::Parameter(self.cast::<Param>().paramtype),
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let node = self.cast::<OpExpr>();
                    let (commutator, collation) = (get_commutator(node.opno), node.inputcollid.to_u32());
                    if commutator != Oid::INVALID && self.tag() != NodeTag::T_NullIfExpr {
                        symmetry = Symmetry::Mirrors([tag, commutator.to_u32(), collation]);
                    }
                    [operator(node.opno), collation]
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    [operator(self.cast::<ScalarArrayOpExpr>().opno), self.cast::<ScalarArrayOpExpr>().useOr.into()]
                }
                NodeTag::T_FuncExpr => {
                    function = self.cast::<FuncExpr>().funcid;
                    [function.to_u32(), 0]
                }
                NodeTag::T_BoolExpr => {
                    symmetry = Symmetry::Full;
                    [self.cast::<BoolExpr>().boolop, 0]
                }
                NodeTag::T_SubPlan => {
                    subquery = query.subplan(self.cast::<SubPlan>().plan_id);
                    [self.cast::<SubPlan>().subLinkType, 0]
                }
                NodeTag::T_RowCompareExpr => [
                    crate::pg::list::oids(self.cast::<RowCompareExpr>().opnos).first().map_or(0, |oid| oid.to_u32()),
                    0,
                ],
                NodeTag::T_SetOperationStmt => {
                    [self.cast::<SetOperationStmt>().op, self.cast::<SetOperationStmt>().all.into()]
                }
                NodeTag::T_Aggref => [self.cast::<Aggref>().aggfnoid.to_u32(), 0],
                NodeTag::T_WindowFunc => {
                    [self.cast::<WindowFunc>().winfnoid.to_u32(), self.cast::<WindowFunc>().winref]
                }
                NodeTag::T_SortGroupClause => [self.cast::<SortGroupClause>().tleSortGroupRef, 0],
                NodeTag::T_NullTest => [self.cast::<NullTest>().nulltesttype, 0],
                NodeTag::T_BooleanTest => [self.cast::<BooleanTest>().booltesttype, 0],
                NodeTag::T_MinMaxExpr => [self.cast::<MinMaxExpr>().op, 0],
                NodeTag::T_SQLValueFunction => [self.cast::<SQLValueFunction>().op, 0],
                NodeTag::T_FieldSelect => [self.cast::<FieldSelect>().fieldnum as u32, 0],
                NodeTag::T_CoerceViaIO => [self.cast::<CoerceViaIO>().resulttype.to_u32(), 0],
                _ => [0, 0],
            }
        };
        let function = is_users(function).then(|| (function, version_of(function)));
        let label = [tag, first, second];
        Outline::Node(Box::new(NodeOutline { label, function, subquery, children: self.children(), symmetry }))
    }

    /// Whether it may give another result in another statement, for the same row.
    pub fn is_mutable(self) -> bool {
        // SAFETY: reads a valid tree.
        unsafe { pg_sys::contain_mutable_functions(self.0) }
    }

    /// Whether it is a function, an operator or a cast.
    pub fn is_call(self) -> bool {
        matches!(
            self.tag(),
            NodeTag::T_FuncExpr | NodeTag::T_OpExpr | NodeTag::T_CoerceViaIO | NodeTag::T_SQLValueFunction
        )
    }

    pub fn calls_users_function(self) -> bool {
        self.called_function().is_some_and(is_users)
    }

    pub fn called_function(self) -> Option<Oid> {
        // SAFETY: the cast follows the tag.
        (self.tag() == NodeTag::T_FuncExpr).then(|| unsafe { self.cast::<pg_sys::FuncExpr>() }.funcid)
    }

    fn children(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn collect(node: *mut Node, found: *mut c_void) -> bool {
            // SAFETY: `found` is the vector below.
            unsafe { (*found.cast::<Vec<Expr>>()).extend((!node.is_null()).then_some(Expr(node))) };
            false
        }
        let mut found = Vec::new();
        // SAFETY: the cast follows the tag. The walker hands each child to `collect`, which does not recurse.
        unsafe {
            match self.tag() {
                NodeTag::T_OpExpr => found.extend(items(self.cast::<pg_sys::OpExpr>().args).map(Expr)),
                _ => _ = pg_sys::expression_tree_walker(self.0, Some(collect), (&raw mut found).cast()),
            }
        }
        found
    }
}

fn is_users(oid: Oid) -> bool {
    oid.to_u32() >= pg_sys::FirstNormalObjectId
}

/// The writer and the place of its catalog row, which are the same on a standby and after a restart.
fn version_of(function: Oid) -> [u32; 3] {
    // SAFETY: the row is read while it is pinned.
    unsafe {
        let Some(row) = pg_sys::SearchSysCache1(PROCOID as _, function.into()).as_mut() else { return [0; 3] };
        let (writer, (page, line)) =
            ((*row.t_data).t_choice.t_heap.t_xmin, pgrx::itemptr::item_pointer_get_both(row.t_self));
        pg_sys::ReleaseSysCache(row);
        [writer.into_inner(), page, line.into()]
    }
}

unsafe fn bytes_of(constant: &pg_sys::Const) -> Option<&[u8]> {
    let datum = (!constant.constisnull).then_some(&constant.constvalue)?;
    // SAFETY: the constant says how its value is laid out.
    Some(unsafe {
        match constant.constlen {
            _ if constant.constbyval => {
                std::slice::from_raw_parts(std::ptr::from_ref(datum).cast(), size_of::<pg_sys::Datum>())
            }
            -1 => pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr())),
            -2 => std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).to_bytes(),
            length => std::slice::from_raw_parts(datum.cast_mut_ptr(), length as usize),
        }
    })
}
