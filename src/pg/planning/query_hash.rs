//! A number that statements share if they differ only in their constants.
//!
//! Postgres's query ID is such a number, but it is computed only on request, and then for every statement and shown by `EXPLAIN
//! VERBOSE`. This one looks at less, and is the same under `EXPLAIN`.

use super::Query;
use crate::pg::list::items;
use pgrx::pg_sys::{self, Node};

/// What lies deeper is left out, which bounds the stack.
const MAX_DEPTH: u32 = 12;

impl Query {
    /// The hash of the whole statement, as far as the planner has got with it. So it is to be asked at the same point in
    /// each run.
    pub fn query_hash(self) -> u32 {
        let top = self.enclosing_levels().last().unwrap_or(self);
        // SAFETY: a level has its query, which is a valid tree whenever a hook is called.
        (unsafe { add(0, top.raw().parse.cast(), 0) } >> 32) as u32
    }
}

unsafe fn add(hash: u64, node: *mut Node, depth: u32) -> u64 {
    use pg_sys::*;
    const NOTHING: *mut Node = std::ptr::null_mut();
    let mixed = |hash: u64, number: u32| (hash.rotate_left(23) ^ u64::from(number)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    // SAFETY: each cast follows the tag, and each list that is followed holds nodes.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_).filter(|_| depth < MAX_DEPTH) else { return hash };
        let (number, below): (u32, [*mut Node; 3]) = match tag {
            NodeTag::T_List => return items(node.cast()).fold(hash, |hash, item| add(hash, item, depth)),
            NodeTag::T_Query => {
                let query = &*node.cast::<pg_sys::Query>();
                let lengths =
                    [query.targetList, query.groupClause, query.sortClause].map(|list| items::<()>(list).len() as u32);
                let number = lengths.into_iter().fold(query.commandType, |number, length| number << 8 ^ length);
                let hash = if query.hasSubLinks { add(hash, query.targetList.cast(), depth + 1) } else { hash };
                (number ^ (hash >> 32) as u32, [query.rtable.cast(), query.jointree.cast(), query.cteList.cast()])
            }
            NodeTag::T_RangeTblEntry => {
                let entry = &*node.cast::<RangeTblEntry>();
                let subquery = if entry.rtekind == RTEKind::RTE_SUBQUERY { entry.subquery.cast() } else { NOTHING };
                (entry.relid.to_u32(), [subquery, entry.functions.cast(), NOTHING])
            }
            NodeTag::T_TargetEntry => (0, [(*node.cast::<TargetEntry>()).expr.cast(), NOTHING, NOTHING]),
            NodeTag::T_SubLink => (0, [(*node.cast::<SubLink>()).subselect, NOTHING, NOTHING]),
            NodeTag::T_CoalesceExpr => (0, [(*node.cast::<CoalesceExpr>()).args.cast(), NOTHING, NOTHING]),
            NodeTag::T_RangeTblFunction => (0, [(*node.cast::<RangeTblFunction>()).funcexpr, NOTHING, NOTHING]),
            NodeTag::T_CommonTableExpr => (0, [(*node.cast::<CommonTableExpr>()).ctequery, NOTHING, NOTHING]),
            NodeTag::T_FromExpr => {
                (0, [(*node.cast::<FromExpr>()).fromlist.cast(), (*node.cast::<FromExpr>()).quals, NOTHING])
            }
            NodeTag::T_JoinExpr => {
                let join = &*node.cast::<JoinExpr>();
                (join.jointype, [join.larg, join.rarg, join.quals])
            }
            NodeTag::T_OpExpr => {
                ((*node.cast::<OpExpr>()).opno.to_u32(), [(*node.cast::<OpExpr>()).args.cast(), NOTHING, NOTHING])
            }
            NodeTag::T_FuncExpr => {
                ((*node.cast::<FuncExpr>()).funcid.to_u32(), [(*node.cast::<FuncExpr>()).args.cast(), NOTHING, NOTHING])
            }
            NodeTag::T_ScalarArrayOpExpr => (0, [(*node.cast::<ScalarArrayOpExpr>()).args.cast(), NOTHING, NOTHING]),
            NodeTag::T_BoolExpr => (0, [(*node.cast::<BoolExpr>()).args.cast(), NOTHING, NOTHING]),
            NodeTag::T_RelabelType => (0, [(*node.cast::<RelabelType>()).arg.cast(), NOTHING, NOTHING]),
            NodeTag::T_Var => ((*node.cast::<Var>()).varattno as u32, [NOTHING; 3]),
            _ => (0, [NOTHING; 3]),
        };
        let below = below.into_iter().filter(|node| !node.is_null());
        below.fold(mixed(hash, number ^ (tag as u32) << 22), |hash, node| add(hash, node, depth + 1))
    }
}
