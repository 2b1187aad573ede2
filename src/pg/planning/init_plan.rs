//! Subqueries that do not depend on the row, which the plan runs once to get a value.

use super::{Query, Rel};
use crate::pg::list::items;
use crate::pg::nodes::{Expr, ExprKind, SetCall};
use pgrx::pg_sys::{self, NodeTag, RTEKind, SubLinkType};

#[derive(Clone, Copy)]
pub struct InitPlan {
    /// It is fully planned.
    pub query: Query,
    pub shape: Shape,
    /// The expression that it selects, or that it collects in an array.
    pub output: Expr,
}

/// How a subquery's rows become one value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Scalar,
    /// The rows become a list by `ARRAY(SELECT ...)` or `IN (SELECT ...)`.
    Array,
    /// The rows become a list by `array_agg`, which gives NULL for no rows.
    Aggregated,
}

/// Which of its rows a subquery keeps.
#[derive(Clone, Copy)]
pub enum Kept {
    All,
    /// Any so many.
    Some(usize),
    /// The first so many by one sort key: its expression, the operator by which they come first, and whether NULLs do.
    First {
        rows: usize,
        key: Expr,
        operator: pg_sys::Oid,
        nulls_first: bool,
    },
}

impl Query {
    /// Whether any subquery of the statement has been planned as a value so far. It takes two loads.
    pub fn may_have_init_plans(self) -> bool {
        // SAFETY: a root has its global state.
        !unsafe { (*self.raw().glob).subplans }.is_null()
    }

    /// The subquery of this level or of an outer one that gives one of [`Expr::subquery_values`]. `None` if it has groups,
    /// windows or set operations.
    pub fn init_plan(self, value: Expr) -> Option<InitPlan> {
        let (number, kind) = match value.as_membership() {
            Some(membership) => (membership.plan_number, SubLinkType::ARRAY_SUBLINK),
            None => self.setter_of(value.as_runtime_parameter()?).map(|plan| (plan.plan_id, plan.subLinkType))?,
        };
        // SAFETY: a plan's number counts the run's roots from 1, and a level has a list of targets.
        let (query, selected) = unsafe {
            let root =
                items::<pg_sys::PlannerInfo>((*self.raw().glob).subroots).nth(usize::try_from(number - 1).ok()?)?;
            let query = (!root.is_null()).then(|| Query::new(root))?;
            (query, Expr((*items::<pg_sys::TargetEntry>(query.parse().targetList).next()?).expr.cast()))
        };
        let parse = query.parse();
        let is_plain = parse.setOperations.is_null()
            && parse.groupClause.is_null()
            && parse.groupingSets.is_null()
            && !query.raw().hasHavingQual
            && !parse.hasWindowFuncs
            && (!parse.hasTargetSRFs || query.is_bare_select())
            && !parse.hasDistinctOn
            && parse.limitOffset.is_null();
        let (shape, output) = match (kind, selected.as_collected()) {
            (SubLinkType::ARRAY_SUBLINK, _) => (Shape::Array, selected),
            (SubLinkType::EXPR_SUBLINK, Some(element)) if parse.limitCount.is_null() => (Shape::Aggregated, element),
            (SubLinkType::EXPR_SUBLINK, _) => (Shape::Scalar, selected),
            _ => return None,
        };
        is_plain.then_some(InitPlan { query, shape, output })
    }

    fn setter_of<'a>(self, parameter: i32) -> Option<&'a pg_sys::SubPlan> {
        // SAFETY: lists of subplans, and of their parameters' numbers.
        unsafe {
            let levels = self.enclosing_levels();
            let mut plans =
                levels.flat_map(|level| items::<pg_sys::SubPlan>(level.raw().init_plans)).map(|plan| &*plan);
            plans.find(|plan| {
                plan.setParam.as_ref().is_some_and(|set| set.length == 1 && (*set.elements).int_value == parameter)
            })
        }
    }

    /// Whether it is a bare `SELECT`, with no FROM, WHERE, aggregate or LIMIT.
    pub fn is_bare_select(self) -> bool {
        let parse = self.parse();
        // SAFETY: a level has a join tree, and the cast follows the tag.
        unsafe {
            let tree = &*parse.jointree;
            let is_no_table = |node: *mut pg_sys::Node| {
                (*node).type_ == NodeTag::T_RangeTblRef
                    && self.entry((*node.cast::<pg_sys::RangeTblRef>()).rtindex as u32).rtekind == RTEKind::RTE_RESULT
            };
            parse.commandType == pg_sys::CmdType::CMD_SELECT
                && parse.setOperations.is_null()
                && tree.quals.is_null()
                && !self.aggregates()
                && parse.limitCount.is_null()
                && parse.limitOffset.is_null()
                && items(tree.fromlist).all(is_no_table)
        }
    }

    /// False if it skips locked rows, or if a function that it only sorts by returns a set, and so pads its output with NULLs.
    pub fn returns_plain_rows(self) -> bool {
        self.parse().rowMarks.is_null() && (!self.parse().hasTargetSRFs || self.outputs().len() == 1)
    }

    /// `None` if its LIMIT is not a constant, or goes by several sort keys.
    pub fn kept_rows(self) -> Option<Kept> {
        let parse = self.parse();
        if parse.limitCount.is_null() {
            return Some(Kept::All);
        }
        let ExprKind::Constant(Some(count)) = Expr(parse.limitCount).kind() else { return None };
        let rows = usize::try_from(count.as_discrete()?).ok()?;
        match self.sort_keys()[..] {
            [] => Some(Kept::Some(rows)),
            [(key, operator, nulls_first)] => Some(Kept::First { rows, key, operator, nulls_first }),
            _ => None,
        }
    }
}

impl Rel {
    /// The calls that make its columns, if it is functions in FROM, or a bare `SELECT` of one, that rowcast may run.
    pub fn set_calls(self) -> Option<Vec<SetCall>> {
        let entry = self.query.entry(self.id());
        // SAFETY: lists of these two kinds.
        unsafe {
            if entry.rtekind == RTEKind::RTE_FUNCTION {
                return items(entry.functions).map(|function| SetCall::in_from(function)).collect();
            }
            let query = self.subquery().filter(|query| query.parse().hasTargetSRFs && !entry.security_barrier)?;
            let targets = items::<pg_sys::TargetEntry>(query.parse().targetList);
            let is_plain = query.is_bare_select() && query.parse().distinctClause.is_null();
            is_plain.then(|| targets.map(|target| SetCall::of(Expr((*target).expr.cast()))).collect())?
        }
    }
}
