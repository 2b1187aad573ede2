//! The tables that the collapse limits keep out of the first part of the join search.

use super::{Query, Rel};
use crate::pg::list::items;
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, GucSource, Node, NodeTag};
use std::ffi::CStr;

/// Postgres's default for both limits.
pub const COLLAPSE_LIMIT: usize = 8;
/// An exhaustive search takes about twice as long with each further relation, whatever `geqo_threshold` allows.
const MAX_RELATIONS: usize = 11;

/// A level's FROM, as the planner has it when it opens the tables.
pub struct JoinTree {
    /// They stand in the order in which they are written and opened.
    pub relations: Vec<super::RelId>,
    pub conditions: Vec<Expr>,
}

impl Query {
    /// Whether it has enough range table entries for that.
    #[inline]
    pub fn may_split_search(self) -> bool {
        self.raw().simple_rel_array_size as usize > COLLAPSE_LIMIT + 1
    }

    /// `None` if the search sees all relations at once, or they are too many for that.
    pub fn split_join_tree(self) -> Option<JoinTree> {
        let level = self.raw();
        let mut tree = JoinTree { relations: Vec::new(), conditions: Vec::new() };
        // SAFETY: each cast follows the tag. The conditions have been made into lists by now.
        unsafe {
            let mut pending: Vec<*mut Node> = vec![(*level.parse).jointree.cast()];
            while let Some(node) = pending.pop() {
                let conditions = match (*node).type_ {
                    NodeTag::T_FromExpr => {
                        let from = &*node.cast::<pg_sys::FromExpr>();
                        pending.extend(items::<Node>(from.fromlist).collect::<Vec<_>>().into_iter().rev());
                        from.quals
                    }
                    NodeTag::T_JoinExpr => {
                        let join = &*node.cast::<pg_sys::JoinExpr>();
                        pending.extend([join.rarg, join.larg]);
                        join.quals
                    }
                    _ => {
                        tree.relations.push((*node.cast::<pg_sys::RangeTblRef>()).rtindex as _);
                        continue;
                    }
                };
                if conditions.as_ref().is_some_and(|node| node.type_ == NodeTag::T_List) {
                    tree.conditions.extend(items(conditions.cast()).map(Expr));
                }
            }
            (COLLAPSE_LIMIT + 1..(pg_sys::geqo_threshold as usize).min(MAX_RELATIONS + 1))
                .contains(&tree.relations.len())
                .then_some(tree)
        }
    }
}

impl JoinTree {
    /// Whether a condition tests this table alone, on a column that leads one of its indexes.
    pub fn narrows(&self, rel: Rel) -> bool {
        let leading: Vec<_> =
            rel.indexes().filter_map(|index| index.key_expressions().next()?.columns()).flatten().collect();
        let own = self.conditions.iter().filter(|condition| condition.only_relation() == Some(rel.id()));
        own.filter_map(|condition| condition.columns()).flatten().any(|column| leading.contains(&column))
    }
}

/// Whether no file, role, database or `SET` has given either limit a value.
pub fn are_collapse_limits_unset() -> bool {
    // SAFETY: an array of this many settings, which lasts for the statement.
    unsafe {
        #[cfg(feature = "pg15")]
        let (settings, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let (settings, count) = {
            let mut count = 0;
            (pg_sys::get_guc_variables(&mut count), count)
        };
        let mut all = std::slice::from_raw_parts(settings, count as usize).iter().map(|&setting| &*setting);
        !all.any(|it| {
            it.source != GucSource::PGC_S_DEFAULT && CStr::from_ptr(it.name).to_bytes().ends_with(b"_collapse_limit")
        })
    }
}
