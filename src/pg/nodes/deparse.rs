//! Expressions as SQL text, for the reasoning.

use super::{Expr, text};
use crate::pg::list::{make_list, make_node};
use crate::pg::planning::Query;
use crate::pg::server::shield;
use pgrx::pg_sys::{self, NodeTag};

const MAX_CHARACTERS: usize = 160;

impl Expr {
    /// Cut short if long. Columns carry their relation's name where the expression has several relations.
    pub fn to_sql(self, query: Query) -> String {
        let mut sql = shield::attempt(|| self.deparse(query)).unwrap_or_else(|_| "an expression".into());
        if matches!(self.tag(), NodeTag::T_OpExpr | NodeTag::T_ScalarArrayOpExpr | NodeTag::T_NullTest) {
            sql = sql.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).map_or(sql.clone(), String::from);
        }
        match sql.char_indices().nth(MAX_CHARACTERS) {
            Some((end, _)) => format!("{} ...", &sql[..end]),
            None => sql,
        }
    }

    /// Deparses a copy against a range table of just the relations that it names.
    fn deparse(self, query: Query) -> String {
        // SAFETY: only copies are written to. Nodes that the deparser does not know raise an ordinary error.
        unsafe {
            let copy = Expr(pg_sys::copyObjectImpl(self.0.cast()).cast());
            // From version 17 on, the deparser looks for such a parameter's source in a plan, and there is none yet.
            for node in copy.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_Param) {
                (*node.0.cast::<pg_sys::Param>()).paramkind = pg_sys::ParamKind::PARAM_EXTERN;
            }
            let mut relations = Vec::new();
            for node in copy.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_Var) {
                let var = &mut *node.0.cast::<pg_sys::Var>();
                let original = var.varno as u32;
                if !relations.contains(&original) {
                    relations.push(original);
                }
                var.varno = relations.iter().position(|&relation| relation == original).unwrap_or(0) as i32 + 1;
                var.varnosyn = 0;
            }
            let entries = relations.iter().map(|&relation| {
                let (original, entry) =
                    (query.entry(relation), make_node::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry));
                if original.rtekind == pg_sys::RTEKind::RTE_RELATION {
                    *entry = *original;
                } else {
                    ((*entry).rtekind, (*entry).eref) = (pg_sys::RTEKind::RTE_CTE, original.eref);
                }
                entry
            });
            let statement = make_node::<pg_sys::PlannedStmt>(NodeTag::T_PlannedStmt);
            (*statement).rtable = make_list(entries);
            let names = make_list(relations.iter().map(|&relation| (*query.entry(relation).eref).aliasname));
            let context = pg_sys::deparse_context_for_plan_tree(statement, names);
            text::from_c(pg_sys::deparse_expression(copy.0, context, relations.len() > 1, false))
        }
    }
}
