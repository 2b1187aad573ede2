//! Where the columns of subqueries, CTEs, set operations and VALUES lists come from.

use super::{Query, Rel, RelId};
use crate::pg::list::items;
use crate::pg::nodes::{CountedCall, Expr, SetCall};
use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::ffi::CStr;

pub enum Source {
    /// An expression over the result of another query level, which is fully planned.
    Output { query: Query, expr: Expr },
    /// The values are those of the same column of each of these query levels.
    Branches(Vec<Query>),
    /// One expression for each row.
    Listed(Vec<Expr>),
}

/// The expressions of a GROUP BY or DISTINCT.
pub struct Grouping {
    pub keys: Vec<Expr>,
    /// With ROLLUP and the like, each key is NULL in some rows.
    pub has_sets: bool,
}

pub struct Ranking {
    pub partition_keys: Vec<Expr>,
    pub order_keys: Vec<Expr>,
    pub ties: Ties,
}

/// What a ranking does with rows that are equal in its order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ties {
    Broken,
    LeaveGaps,
    Dense,
}

impl Rel {
    /// `None` for tables and functions, and for what must stay opaque: security barriers and recursion.
    pub fn source_of(self, column: ColumnNumber) -> Option<Source> {
        let entry = self.query.entry(self.id());
        if entry.rtekind == RTEKind::RTE_VALUES {
            // SAFETY: a list of equally long lists of expressions.
            let rows = unsafe { items(entry.values_lists).map(|row| items(row).nth(column as usize - 1).map(Expr)) };
            return rows.collect::<Option<_>>().map(Source::Listed);
        }
        self.subquery().filter(|_| !entry.security_barrier)?.source_of(column)
    }

    /// The planned query level that this relation reads.
    pub fn subquery(self) -> Option<Query> {
        let entry = self.query.entry(self.id());
        let root = match entry.rtekind {
            RTEKind::RTE_SUBQUERY => self.raw().subroot,
            RTEKind::RTE_CTE if !entry.self_reference => self.cte_root(entry)?,
            _ => return None,
        };
        // SAFETY: subqueries' roots last as long as the run.
        (!root.is_null()).then(|| unsafe { Query::new(root) })
    }

    /// The type and collation of a column of a relation that is no table, or of a partitioned one.
    pub fn column_type(self, column: ColumnNumber) -> Option<(Oid, Oid)> {
        let entry = self.query.entry(self.id());
        let at = usize::try_from(column).ok()?.checked_sub(1)?;
        // SAFETY: each kind of entry has the fields read for it.
        unsafe {
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    let (mut type_oid, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
                    pg_sys::get_atttypetypmodcoll(entry.relid, column, &mut type_oid, &mut modifier, &mut collation);
                    Some((type_oid, collation))
                }
                RTEKind::RTE_SUBQUERY if !entry.subquery.is_null() => {
                    let expr =
                        Expr(pg_sys::get_tle_by_resno((*entry.subquery).targetList, column).as_ref()?.expr.cast());
                    Some((expr.type_oid(), expr.collation()))
                }
                RTEKind::RTE_FUNCTION => {
                    let counted =
                        || CountedCall::of(*self.functions().first()?).filter(|it| it.has_same_values && at == 0);
                    let calls = self.set_calls().or_else(|| Some(vec![counted()?.call]))?;
                    let model = calls.into_iter().flat_map(SetCall::models).nth(at)?;
                    Some((model.type_oid(), model.collation()))
                }
                RTEKind::RTE_CTE | RTEKind::RTE_VALUES => {
                    let [types, collations] =
                        [entry.coltypes, entry.colcollations].map(|list| crate::pg::list::oids(list));
                    Some((*types.get(at)?, *collations.get(at)?))
                }
                _ => None,
            }
        }
    }

    /// The calls, if it is functions in FROM.
    pub fn functions(self) -> Vec<Expr> {
        // SAFETY: the list is empty for any other kind of entry.
        unsafe {
            items::<pg_sys::RangeTblFunction>(self.query.entry(self.id()).functions)
                .map(|function| Expr((*function).funcexpr))
                .collect()
        }
    }

    /// Whether it is functions in FROM of whose rows the planner knows only what they declare.
    pub fn has_declared_rows(self) -> bool {
        !self.functions().is_empty() && self.listed_rows().is_none()
    }

    pub fn is_subquery(self) -> bool {
        self.query.entry(self.id()).rtekind == RTEKind::RTE_SUBQUERY
    }

    pub fn is_security_barrier(self) -> bool {
        self.query.entry(self.id()).security_barrier
    }

    fn cte_root(self, entry: &pg_sys::RangeTblEntry) -> Option<*mut pg_sys::PlannerInfo> {
        let owner = (0..entry.ctelevelsup).try_fold(self.query, |query, _| query.parent())?.raw();
        // SAFETY: the plan numbers run beside the CTEs, as far as those are planned, and count the run's subplans.
        unsafe {
            let mut ctes = items::<pg_sys::CommonTableExpr>((*owner.parse).cteList);
            let position = ctes.position(|cte| CStr::from_ptr((*cte).ctename) == CStr::from_ptr(entry.ctename))?;
            let numbers = owner.cte_plan_ids.as_ref().filter(|numbers| position < numbers.length as usize)?;
            let number = usize::try_from((*numbers.elements.add(position)).int_value).ok()?;
            items((*owner.glob).subroots).nth(number.checked_sub(1)?)
        }
    }
}

impl Query {
    pub fn source_of(self, column: ColumnNumber) -> Option<Source> {
        let parse = self.parse();
        if parse.commandType != pg_sys::CmdType::CMD_SELECT || self.raw().hasRecursion || parse.hasTargetSRFs {
            return None;
        }
        if !parse.setOperations.is_null() {
            let mut leaves = Vec::new();
            // SAFETY: a tree of set operations.
            unsafe { contributing_leaves(parse.setOperations, &mut leaves) };
            let branch = |id| self.rel(id).filter(|rel| !rel.is_security_barrier())?.subquery();
            return leaves.into_iter().map(branch).collect::<Option<_>>().map(Source::Branches);
        }
        // SAFETY: a target list.
        let target =
            unsafe { pg_sys::get_tle_by_resno(parse.targetList, column).as_ref() }.filter(|target| !target.resjunk)?;
        (self.raw().simple_rel_array_size > 0).then_some(Source::Output { query: self, expr: Expr(target.expr.cast()) })
    }

    pub fn group_by(self) -> Option<Grouping> {
        let parse = self.parse();
        self.keys(parse.groupClause).map(|keys| Grouping { keys, has_sets: !parse.groupingSets.is_null() })
    }

    pub fn distinct_on(self) -> Option<Grouping> {
        self.keys(self.parse().distinctClause).map(|keys| Grouping { keys, has_sets: false })
    }

    /// `None` unless `expr` is a call of `row_number`, `rank` or `dense_rank`.
    pub fn ranking(self, expr: Expr) -> Option<Ranking> {
        // SAFETY: the cast follows the tag, and the list holds window clauses.
        unsafe {
            let call = (expr.tag() == NodeTag::T_WindowFunc).then(|| &*expr.0.cast::<pg_sys::WindowFunc>())?;
            let mut windows = items::<pg_sys::WindowClause>(self.parse().windowClause).map(|window| &*window);
            let window = windows.find(|window| window.winref == call.winref)?;
            let ties = match call.winfnoid.to_u32() {
                pg_sys::F_ROW_NUMBER => Ties::Broken,
                pg_sys::F_RANK_ => Ties::LeaveGaps,
                pg_sys::F_DENSE_RANK_ => Ties::Dense,
                _ => return None,
            };
            let [partition_keys, order_keys] =
                [window.partitionClause, window.orderClause].map(|it| self.keys(it).unwrap_or_default());
            Some(Ranking { partition_keys, order_keys, ties })
        }
    }

    /// Whether the planner looks at the cost of its first rows.
    pub fn favours_first_rows(self) -> bool {
        self.raw().tuple_fraction > 0.0
    }

    /// Whether a LIMIT may stop the scans early.
    pub fn may_stop_early(self) -> bool {
        self.favours_first_rows() && !self.aggregates()
    }

    /// Whether some `EXISTS` in it has both a plain and a hashed subplan.
    pub fn has_subplan_choices(self) -> bool {
        self.raw().hasAlternativeSubPlans
    }

    /// Whether it has an outer, semi or anti join.
    pub fn has_special_joins(self) -> bool {
        !self.raw().join_info_list.is_null()
    }

    /// Whether it has a HAVING that could not be moved to its WHERE.
    pub fn filters_groups(self) -> bool {
        !self.parse().havingQual.is_null()
    }

    /// The tests of that HAVING, all of which a group must pass.
    pub fn group_filters(self) -> Vec<Expr> {
        // SAFETY: the planner has made a list of them before it makes any relation.
        unsafe { items(self.parse().havingQual.cast()) }.map(Expr).collect()
    }

    /// What it selects, if that returns a set for each row of its joins, and nothing else changes the number of rows.
    pub fn set_returning_outputs(self) -> Option<Vec<Expr>> {
        let parse = self.parse();
        let is_plain = parse.hasTargetSRFs
            && parse.commandType == pg_sys::CmdType::CMD_SELECT
            && !self.aggregates()
            && parse.limitCount.is_null()
            && parse.limitOffset.is_null()
            && !parse.hasDistinctOn;
        // SAFETY: a target list.
        is_plain.then(|| unsafe {
            items::<pg_sys::TargetEntry>(parse.targetList).map(|target| Expr((*target).expr.cast())).collect()
        })
    }

    pub fn aggregates(self) -> bool {
        let parse = self.parse();
        parse.hasAggs || !parse.groupClause.is_null() || !parse.groupingSets.is_null() || self.raw().hasHavingQual
    }

    /// The rows that this query level returns, once it is planned.
    pub fn result_rows(self) -> Option<f64> {
        // SAFETY: a list of relations.
        let rel = unsafe { items(self.raw().upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize]) }.next()?;
        Rel { query: self, rel }.path_rows()
    }

    pub(super) fn keys(self, clauses: *mut pg_sys::List) -> Option<Vec<Expr>> {
        // SAFETY: sort-group clauses refer to this target list.
        let keys =
            || unsafe { items(pg_sys::get_sortgrouplist_exprs(clauses, self.parse().targetList)).map(Expr).collect() };
        (!clauses.is_null()).then(keys)
    }

    pub(super) fn parse<'a>(self) -> &'a pg_sys::Query {
        // SAFETY: a root has its query.
        unsafe { &*self.raw().parse }
    }
}

/// The branches whose rows can be in the result: only the left one of INTERSECT and EXCEPT.
unsafe fn contributing_leaves(node: *mut pg_sys::Node, leaves: &mut Vec<RelId>) {
    let mut pending = vec![node];
    while let Some(node) = pending.pop() {
        unsafe {
            if (*node).type_ == NodeTag::T_RangeTblRef {
                leaves.push((*node.cast::<pg_sys::RangeTblRef>()).rtindex as RelId);
                continue;
            }
            let operation = &*node.cast::<pg_sys::SetOperationStmt>();
            pending.push(operation.larg);
            pending.extend((operation.op == pg_sys::SetOperation::SETOP_UNION).then_some(operation.rarg));
        }
    }
}
