//! A hash of a statement that a dump and restore leave unchanged.
//!
//! Postgres's query ID has the OIDs of tables and functions and the numbers of columns in it, all of which a restore may change.
//! This has their names instead. Like the ID, it leaves out the values of constants.

use crate::pg::list::items;
use crate::pg::nodes::text;
use crate::pg::server::guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};
use std::ffi::{c_char, c_void};

/// # Safety
/// `statement` is a valid tree, which the planner has not yet changed.
pub unsafe fn shape_of(statement: *mut pg_sys::Query) -> u64 {
    let mut bytes = Vec::new();
    // Each level comes with the position of the one around it, and each node with that of its level.
    let (mut levels, mut pending) = (Vec::<(*mut pg_sys::Query, usize)>::new(), vec![(statement.cast::<Node>(), 0)]);
    // SAFETY: each cast follows the tag, and the walkers only hand a node's parts to `collect`.
    unsafe {
        while let Some((node, mut level)) = pending.pop() {
            guard::check_for_interrupts();
            macro_rules! node {
                ($kind:ident) => {
                    (*node.cast::<pg_sys::$kind>())
                };
            }
            let mut parts = Vec::<*mut Node>::new();
            let (context, tag) = ((&raw mut parts).cast(), (*node).type_);
            let detail = match tag {
                NodeTag::T_Query => {
                    levels.push((node.cast(), level));
                    level = levels.len() - 1;
                    let flags = pg_sys::QTW_IGNORE_JOINALIASES
                        | pg_sys::QTW_EXAMINE_RTES_BEFORE
                        | pg_sys::QTW_EXAMINE_SORTGROUP;
                    pg_sys::query_tree_walker(node.cast(), Some(collect), context, flags as i32);
                    let locks = items::<pg_sys::RowMarkClause>(node!(Query).rowMarks)
                        .map(|it| ((*it).strength, (*it).waitPolicy));
                    format!("{} {:?}", node!(Query).commandType, locks.collect::<Vec<_>>())
                }
                NodeTag::T_RangeTblEntry if node!(RangeTblEntry).rtekind == pg_sys::RTEKind::RTE_RELATION => {
                    let table = node!(RangeTblEntry).relid;
                    let schema = text::from_c(pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table)));
                    format!("{schema}.{} {}", text::from_c(pg_sys::get_rel_name(table)), node!(RangeTblEntry).inh)
                }
                NodeTag::T_Var => {
                    let own = (0..node!(Var).varlevelsup).fold(level, |level, _| levels[level].1);
                    format!("{} {}", node!(Var).varno, column_name(levels[own].0, &node!(Var)).unwrap_or_default())
                }
                NodeTag::T_Const => built_in(node!(Const).consttype),
                NodeTag::T_Param => node!(Param).paramid.to_string(),
                NodeTag::T_OpExpr => name_of(node!(OpExpr).opno, pg_sys::get_opname),
                NodeTag::T_ScalarArrayOpExpr => name_of(node!(ScalarArrayOpExpr).opno, pg_sys::get_opname),
                NodeTag::T_FuncExpr => name_of(node!(FuncExpr).funcid, pg_sys::get_func_name),
                NodeTag::T_Aggref => name_of(node!(Aggref).aggfnoid, pg_sys::get_func_name),
                NodeTag::T_WindowFunc => name_of(node!(WindowFunc).winfnoid, pg_sys::get_func_name),
                NodeTag::T_SortGroupClause => {
                    let clause = &node!(SortGroupClause);
                    format!("{} {} {}", clause.tleSortGroupRef, built_in(clause.sortop), clause.nulls_first)
                }
                NodeTag::T_TargetEntry if (*levels[level].0).commandType != pg_sys::CmdType::CMD_SELECT => {
                    text::from_c(node!(TargetEntry).resname)
                }
                NodeTag::T_TargetEntry => node!(TargetEntry).ressortgroupref.to_string(),
                NodeTag::T_BoolExpr => node!(BoolExpr).boolop.to_string(),
                NodeTag::T_NullTest => node!(NullTest).nulltesttype.to_string(),
                NodeTag::T_BooleanTest => node!(BooleanTest).booltesttype.to_string(),
                NodeTag::T_JoinExpr => node!(JoinExpr).jointype.to_string(),
                NodeTag::T_SubLink => node!(SubLink).subLinkType.to_string(),
                NodeTag::T_SetOperationStmt => {
                    format!("{} {}", node!(SetOperationStmt).op, node!(SetOperationStmt).all)
                }
                _ => String::new(),
            };
            // The walker of a query has handed over the parts of its range table already.
            if !matches!(tag, NodeTag::T_Query | NodeTag::T_RangeTblEntry) {
                pg_sys::expression_tree_walker(node, Some(collect), context);
            }
            bytes.extend((tag as u32).to_le_bytes().into_iter().chain(detail.into_bytes()));
            pending.extend(parts.into_iter().map(|part| (part, level)));
        }
    }
    rowcast_core::summary::checksum(&bytes)
}

unsafe extern "C-unwind" fn collect(node: *mut Node, parts: *mut c_void) -> bool {
    unsafe { (*parts.cast::<Vec<*mut Node>>()).extend((!node.is_null()).then_some(node)) };
    false
}

unsafe fn column_name(level: *mut pg_sys::Query, column: &pg_sys::Var) -> Option<String> {
    unsafe {
        let entry = items::<pg_sys::RangeTblEntry>((*level).rtable).nth(usize::try_from(column.varno - 1).ok()?)?;
        let name = items::<pg_sys::String>((*entry).eref.as_ref()?.colnames)
            .nth(usize::try_from(column.varattno - 1).ok()?)?;
        Some(text::from_c((*name).sval))
    }
}

/// Empty for an object that a user has made.
fn built_in(object: Oid) -> String {
    if object.to_u32() < pg_sys::FirstNormalObjectId { object.to_u32().to_string() } else { String::new() }
}

unsafe fn name_of(object: Oid, look_up: unsafe fn(Oid) -> *mut c_char) -> String {
    Some(built_in(object))
        .filter(|number| !number.is_empty())
        .unwrap_or_else(|| unsafe { text::from_c(look_up(object)) })
}
