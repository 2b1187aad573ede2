//! Recognises the statements that need no estimate, before any state is set up: a look-up by a unique key, one without a
//! filter, and a list of keys in a small table.

use super::{Index, Rel};
use crate::pg::list::items;
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, NodeTag};

impl Rel {
    /// Whether the statement reads only this table, by `column = value` on a column that is unique by itself, or with
    /// no filters, groups, windows or sets. Postgres estimates that right. It is the commonest statement of all, so this
    /// allocates nothing and calls next to nothing.
    pub fn is_plain_and_alone(self) -> bool {
        // SAFETY: each cast follows a tag. A level has a join tree, whose conditions are a list once tables are opened.
        unsafe {
            let (root, rel) = (self.query.raw(), self.raw());
            let filters = (*(*root.parse).jointree).quals;
            let is_alone = self.is_alone();
            let is_lookup = |filter: *mut pg_sys::OpExpr| {
                let mut operands = items((*filter).args).map(Expr);
                let Some((tested, value)) = operands.next().zip(operands.next()) else { return false };
                let is_on_it = |&index: &Index| {
                    index.is_unique()
                        && index.raw().nkeycolumns == 1
                        && tested.as_column().is_some_and(|column| i32::from(column.number) == *index.raw().indexkeys)
                };
                let mut indexes = items(rel.indexlist).map(|index| Index { rel: self, index }).filter(is_on_it);
                matches!(value.tag(), NodeTag::T_Const | NodeTag::T_Param)
                    && indexes.any(|index| index.is_equality(0, (*filter).opno, (*filter).inputcollid))
            };
            if filters.is_null() {
                let (parse, has_policy) = (&*root.parse, !self.query.entry(self.id()).securityQuals.is_null());
                let is_grouped = !parse.groupClause.is_null() || !parse.distinctClause.is_null();
                return is_alone && !has_policy && !is_grouped && !parse.hasWindowFuncs && !parse.hasTargetSRFs;
            }
            is_alone
                && filters.as_ref().is_some_and(|node| node.type_ == NodeTag::T_List)
                && items(filters.cast())
                    .any(|filter| Expr(filter).tag() == NodeTag::T_OpExpr && is_lookup(filter.cast()))
        }
    }

    /// Whether the statement reads only this table, which has a few pages, by one list of values, as an ORM's eager loading does.
    pub fn is_list_on_small_table(self) -> bool {
        const MAX_PAGES: u32 = 8;
        // SAFETY: as above.
        self.raw().pages <= MAX_PAGES
            && self.is_alone()
            && unsafe {
                let filters = (*(*self.query.raw().parse).jointree).quals;
                let mut filters = items(
                    filters
                        .as_ref()
                        .filter(|it| it.type_ == NodeTag::T_List)
                        .map_or(std::ptr::null(), |_| filters.cast_const().cast()),
                )
                .map(Expr);
                filters.len() == 1 && filters.all(|filter| filter.tag() == NodeTag::T_ScalarArrayOpExpr)
            }
    }

    fn is_alone(self) -> bool {
        let root = self.query.raw();
        root.parent_root.is_null() && root.simple_rel_array_size == 2 && !self.is_parent()
    }
}
