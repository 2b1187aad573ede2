//! All that decides the rows of a relation, a join or a query level, for telling whether two of them are the same.

use super::{Query, Rel, RelSet};
use crate::pg::ColumnNumber;
use crate::pg::list::items;
use crate::pg::nodes::Expr;
use pgrx::pg_sys::{self, RTEKind};

/// The origin says where a relation's rows come from, before its filters.
pub enum Origin {
    Table,
    Subquery(Query),
    /// The calls of its functions, or the lists of its values.
    Expressions(Vec<Expr>),
    /// The rows of the level before, in a recursion.
    WorkTable,
    /// The rows that a trigger is given.
    Transition,
}

/// What a query level does to the rows of its joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    Groups,
    Windows,
    /// Functions in the select list that return sets.
    Expansion,
    Distinct,
    SetOperation,
    Limit,
}

/// An expression, with numbers that tell what it is used for.
#[derive(Clone, Copy)]
pub struct Part {
    pub role: [u32; 3],
    pub expr: Expr,
}

/// What a level's joins test. Each part comes with the relations that it reads.
pub struct JoinMakeup {
    /// The expressions in each are equal.
    pub classes: Vec<Vec<(RelSet, Expr)>>,
    pub clauses: Vec<(RelSet, Part)>,
    /// The type and the right side of each outer, semi and anti join.
    pub special_joins: Vec<(RelSet, u32)>,
}

impl Rel {
    pub fn origin(self) -> Origin {
        let entry = self.query.entry(self.id());
        let listed = |node: *mut pg_sys::Node| {
            Origin::Expressions((!node.is_null()).then_some(Expr(node)).into_iter().collect())
        };
        match entry.rtekind {
            RTEKind::RTE_RELATION => Origin::Table,
            RTEKind::RTE_CTE if entry.self_reference => Origin::WorkTable,
            RTEKind::RTE_NAMEDTUPLESTORE => Origin::Transition,
            RTEKind::RTE_FUNCTION => Origin::Expressions(self.functions()),
            RTEKind::RTE_VALUES => listed(entry.values_lists.cast()),
            RTEKind::RTE_TABLEFUNC => listed(entry.tablefunc.cast()),
            _ => self.subquery().map_or(Origin::Expressions(Vec::new()), Origin::Subquery),
        }
    }

    /// Itself, or the table that the query names if it is a partition or an inheritance child.
    pub fn named_table(self) -> Self {
        self.parent().filter(|parent| parent.table().is_some()).map_or(self, Self::named_table)
    }

    /// The number that its column has in [`Self::named_table`].
    pub fn named_column(self, number: ColumnNumber) -> ColumnNumber {
        let Some(parent) = self.parent().filter(|parent| parent.table().is_some() && number > 0) else { return number };
        // SAFETY: a child has a link, whose array has this many elements.
        let inherited = unsafe {
            let link = &**self.query.raw().append_rel_array.add(self.id() as usize);
            (i32::from(number) <= link.num_child_cols).then(|| *link.parent_colnos.add(number as usize - 1))
        };
        parent.named_column(inherited.unwrap_or(0))
    }

    /// The numbers of a table's columns, without the dropped ones.
    pub fn column_numbers(self) -> impl Iterator<Item = ColumnNumber> {
        let table = self.query.entry(self.id()).relid;
        // SAFETY: a catalog look-up, which gives no type for a dropped column.
        (1..=self.raw().max_attr)
            .filter(move |&number| unsafe { pg_sys::get_atttype(table, number) } != pg_sys::Oid::INVALID)
    }

    /// Whether it takes values from another relation's rows, and so has its rows for each of those.
    pub fn is_lateral(self) -> bool {
        !self.raw().lateral_relids.is_null()
    }
}

impl Query {
    pub fn join_makeup(self) -> JoinMakeup {
        // SAFETY: lists of these nodes, with valid sets.
        unsafe {
            let members = |class: &pg_sys::EquivalenceClass| {
                let own = items::<pg_sys::EquivalenceMember>(class.ec_members).filter(|&member| !(*member).em_is_child);
                own.map(|member| (self.scanned((*member).em_relids), Expr((*member).em_expr.cast())))
                    .collect::<Vec<_>>()
            };
            // A class with a constant has become filters.
            let classes =
                items::<pg_sys::EquivalenceClass>(self.raw().eq_classes).filter(|&class| !(*class).ec_has_const);
            let mut clauses: Vec<_> = self
                .base_rels()
                .into_iter()
                .flat_map(|rel| items::<pg_sys::RestrictInfo>(rel.raw().joininfo))
                .collect();
            clauses.sort_unstable();
            clauses.dedup();
            // An outer join treats a test in its ON otherwise than the same test in the WHERE.
            let clause = |info: *mut pg_sys::RestrictInfo| {
                let part = Part { role: [(*info).is_pushed_down.into(), 0, 0], expr: Expr((*info).clause.cast()) };
                (self.scanned((*info).required_relids), part)
            };
            JoinMakeup {
                classes: classes.map(|class| members(&*class)).filter(|members| members.len() > 1).collect(),
                clauses: clauses.into_iter().map(clause).collect(),
                special_joins: items::<pg_sys::SpecialJoinInfo>(self.raw().join_info_list)
                    .map(|join| (self.scanned((*join).min_righthand), (*join).jointype))
                    .collect(),
            }
        }
    }

    /// The level's one table, if the level does nothing but filter its rows and select from them.
    pub fn filtered_table(self) -> Option<Rel> {
        use Stage::*;
        let is_plain =
            ![Groups, Windows, Expansion, Distinct, SetOperation, Limit].into_iter().any(|stage| self.has_stage(stage));
        let only =
            (is_plain && self.parse().commandType == pg_sys::CmdType::CMD_SELECT && !self.has_several_base_rels())
                .then(|| self.base_rels().pop())?;
        only.filter(|rel| rel.table().is_some() && !rel.is_left_alone())
    }

    pub fn has_stage(self, stage: Stage) -> bool {
        let parse = self.parse();
        match stage {
            Stage::Groups => self.aggregates(),
            Stage::Windows => parse.hasWindowFuncs,
            Stage::Expansion => parse.hasTargetSRFs,
            Stage::Distinct => !parse.distinctClause.is_null(),
            Stage::SetOperation => !parse.setOperations.is_null(),
            Stage::Limit => !parse.limitCount.is_null() || !parse.limitOffset.is_null(),
        }
    }

    /// What decides the rows of a stage that it has, in any order.
    pub fn makeup_of(self, stage: Stage) -> Vec<Part> {
        let parse = self.parse();
        let alike = |exprs: Vec<Expr>| exprs.into_iter().map(|expr| Part { role: [0; 3], expr }).collect::<Vec<_>>();
        let given = |role: u32, node: *mut pg_sys::Node| {
            (!node.is_null()).then_some(Part { role: [role, 0, 0], expr: Expr(node) })
        };
        let keys = |clauses| self.keys(clauses).unwrap_or_default();
        match stage {
            Stage::Groups => alike([keys(parse.groupClause), self.group_filters()].concat()),
            // A filter on a rank is moved into the window's clause or its function.
            Stage::Windows => {
                // SAFETY: a list of these.
                let windows = unsafe { items::<pg_sys::WindowClause>(parse.windowClause).map(|window| &*window) };
                let orders =
                    windows.flat_map(|it| [(2 * it.winref, it.partitionClause), (2 * it.winref + 1, it.orderClause)]);
                let orders = orders.flat_map(|(role, clauses)| self.ordered_keys(role, clauses));
                orders.chain(alike(self.outputs())).chain(given(1, parse.windowClause.cast())).collect()
            }
            Stage::Expansion => alike(self.outputs().into_iter().flat_map(Expr::set_returning_calls).collect()),
            Stage::Distinct if parse.hasDistinctOn => {
                self.ordered_keys(1, parse.sortClause).chain(alike(keys(parse.distinctClause))).collect()
            }
            Stage::Distinct => alike(keys(parse.distinctClause)),
            Stage::SetOperation => given(0, parse.setOperations).into_iter().collect(),
            Stage::Limit => {
                let counts = given(1, parse.limitCount).into_iter().chain(given(2, parse.limitOffset));
                self.ordered_keys(3, parse.sortClause).chain(counts).collect()
            }
        }
    }

    pub fn grouping_set_count(self) -> usize {
        // SAFETY: a list.
        unsafe { items::<()>(self.parse().groupingSets) }.len()
    }

    /// The level's select list, with what it only sorts or groups by.
    pub fn outputs(self) -> Vec<Expr> {
        // SAFETY: a target list.
        unsafe {
            items::<pg_sys::TargetEntry>(self.parse().targetList).map(|target| Expr((*target).expr.cast())).collect()
        }
    }

    /// The relation of the level above that reads this one, if it is a subquery in FROM.
    pub fn reader(self) -> Option<Rel> {
        self.parent()?.all_rels().find(|rel| rel.is_subquery() && rel.raw().subroot == self.root)
    }

    fn ordered_keys(self, role: u32, clauses: *mut pg_sys::List) -> impl Iterator<Item = Part> {
        // SAFETY: a list of these, one for each key.
        let orders = unsafe { items::<pg_sys::SortGroupClause>(clauses).map(|clause| &*clause) };
        (0..).zip(orders).zip(self.keys(clauses).unwrap_or_default()).map(move |((position, order), expr)| Part {
            role: [role, 2 * position + u32::from(order.nulls_first), order.sortop.to_u32()],
            expr,
        })
    }

    /// The level of the subplan with this number.
    pub(in crate::pg) fn subplan(self, number: i32) -> Option<Self> {
        // SAFETY: a list of levels, which last as long as the run.
        unsafe {
            let root =
                items::<pg_sys::PlannerInfo>((*self.raw().glob).subroots).nth(usize::try_from(number - 1).ok()?)?;
            (!root.is_null()).then(|| Self::new(root))
        }
    }

    /// The subquery that sets this parameter, with the position of its column.
    pub(in crate::pg) fn subquery_setting(self, parameter: i32) -> Option<(Self, u32)> {
        let levels = self.enclosing_levels();
        // SAFETY: lists of subplans, each with a list of integers.
        unsafe {
            levels.flat_map(|level| items::<pg_sys::SubPlan>(level.raw().init_plans)).find_map(|plan| {
                let set = (*plan).setParam.as_ref()?;
                let column = (0..set.length as usize).position(|at| (*set.elements.add(at)).int_value == parameter)?;
                Some((self.subplan((*plan).plan_id)?, column as u32))
            })
        }
    }
}
