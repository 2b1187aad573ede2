//! The columns of an outer query that a correlated or `LATERAL` subquery takes its values from.

use super::{Query, Rel};
use crate::pg::Oid;
use crate::pg::list::items;
use crate::pg::nodes::{Column, Expr};
use pgrx::pg_sys::{self, RTEKind};

#[derive(Clone, Copy)]
pub struct OuterColumn {
    pub table: Oid,
    pub column: Column,
    /// The planner makes an outer query's relations before a `LATERAL` subquery, but after any other.
    pub rel: Option<Rel>,
    /// The outer query reads this table alone, and has no WHERE or LIMIT.
    pub is_read_whole: bool,
}

impl Query {
    /// Call while this level is being planned. `None` unless `parameter` stands for a column of a table.
    pub fn outer_column(self, parameter: Expr) -> Option<OuterColumn> {
        let number = parameter.as_runtime_parameter().filter(|_| parameter.as_membership().is_none())?;
        // SAFETY: a level lists the values that it hands to the subquery being planned, and its range table has their relations.
        unsafe {
            let in_level = |level: Query| {
                let mut handed = items::<pg_sys::PlannerParamItem>(level.raw().plan_params).map(|item| &*item);
                Some((level, Expr(handed.find(|item| item.paramId == number)?.item)))
            };
            let (outer, value) = self.enclosing_levels().skip(1).find_map(in_level)?;
            let (column, parse) = (value.as_column()?, outer.parse());
            let mut entries = items::<pg_sys::RangeTblEntry>(parse.rtable);
            let is_alone = entries.len() == 1;
            let entry = &*entries.nth((column.relation as usize).checked_sub(1)?)?;
            (entry.rtekind == RTEKind::RTE_RELATION).then(|| OuterColumn {
                table: entry.relid,
                column,
                rel: outer.rel(column.relation),
                is_read_whole: is_alone && (*parse.jointree).quals.is_null() && parse.limitCount.is_null(),
            })
        }
    }
}
