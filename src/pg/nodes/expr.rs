//! A read-only view of expression trees.

use super::Value;
use crate::pg::list::{items, oids};
use crate::pg::planning::Clause;
use crate::pg::{ColumnNumber, Oid};
use pgrx::pg_sys::{self, BoolExprType, BoolTestType, Node, NodeTag};
use std::ffi::c_void;

/// Never null. `==` compares addresses; [`Expr::equals`] compares trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Expr(pub(in crate::pg) *mut Node);

/// A user column of a relation in the query being planned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub relation: u32,
    pub number: ColumnNumber,
    pub type_oid: Oid,
    pub collation: Oid,
}

impl Column {
    pub fn is_slow_to_compare(self) -> bool {
        self.collation != Oid::INVALID || self.type_oid == pg_sys::NUMERICOID
    }
}

pub enum ExprKind {
    /// `None` is NULL.
    Constant(Option<Value>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Expr),
    Operator {
        operator: Oid,
        collation: Oid,
        left: Expr,
        right: Expr,
    },
    /// `IS DISTINCT FROM`, with its equality operator.
    Distinct {
        operator: Oid,
        collation: Oid,
        left: Expr,
        right: Expr,
    },
    /// `left operator ANY (array)`, or `ALL`.
    Quantified {
        operator: Oid,
        collation: Oid,
        any: bool,
        left: Expr,
        array: Expr,
    },
    /// The operator, collation and operands at each position of a `<`, `<=`, `>=` or `>` between rows.
    RowComparison(Vec<(Oid, Oid, Expr, Expr)>),
    NullTest {
        argument: Expr,
        is_null: bool,
    },
    /// `argument IS [NOT] truth`.
    TruthTest {
        argument: Expr,
        truth: TruthTest,
        negated: bool,
    },
    Array(Vec<Expr>),
    /// A `$n` that the client binds.
    Parameter(i32),
    Other,
}

#[derive(Clone, Copy)]
pub enum TruthTest {
    Is(bool),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PatternOperator {
    pub is_regex: bool,
    pub ignores_case: bool,
    pub negated: bool,
}

impl Expr {
    /// # Safety
    /// `node` is an expression of the current planning run.
    pub unsafe fn from_raw(node: *mut Node) -> Self {
        Self(node)
    }

    pub fn kind(self) -> ExprKind {
        // SAFETY: each cast follows the node's tag, and the planner's trees are well formed.
        unsafe {
            let list = |list| items::<Node>(list).map(Expr).collect::<Vec<_>>();
            match self.tag() {
                NodeTag::T_Const => {
                    let constant = self.cast::<pg_sys::Const>();
                    let value = Value { datum: constant.constvalue, type_oid: constant.consttype };
                    ExprKind::Constant((!constant.constisnull).then_some(value))
                }
                NodeTag::T_BoolExpr => {
                    let node = self.cast::<pg_sys::BoolExpr>();
                    match node.boolop {
                        BoolExprType::AND_EXPR => ExprKind::And(list(node.args)),
                        BoolExprType::OR_EXPR => ExprKind::Or(list(node.args)),
                        _ => ExprKind::Not(list(node.args)[0]),
                    }
                }
                tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                    let node = self.cast::<pg_sys::OpExpr>();
                    let (operator, collation) = (node.opno, node.inputcollid);
                    match (tag, pair(node.args)) {
                        (_, None) => ExprKind::Other,
                        (NodeTag::T_OpExpr, Some((left, right))) => {
                            ExprKind::Operator { operator, collation, left, right }
                        }
                        (_, Some((left, right))) => ExprKind::Distinct { operator, collation, left, right },
                    }
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let node = self.cast::<pg_sys::ScalarArrayOpExpr>();
                    let (operator, collation, any) = (node.opno, node.inputcollid, node.useOr);
                    pair(node.args).map_or(ExprKind::Other, |(left, array)| ExprKind::Quantified {
                        operator,
                        collation,
                        any,
                        left,
                        array,
                    })
                }
                NodeTag::T_RowCompareExpr => {
                    let node = self.cast::<pg_sys::RowCompareExpr>();
                    let (collations, left, right) = (oids(node.inputcollids), list(node.largs), list(node.rargs));
                    let operators = oids(node.opnos).into_iter().enumerate();
                    ExprKind::RowComparison(
                        operators.map(|(at, op)| (op, collations[at], left[at], right[at])).collect(),
                    )
                }
                NodeTag::T_NullTest if !self.cast::<pg_sys::NullTest>().argisrow => {
                    let node = self.cast::<pg_sys::NullTest>();
                    let is_null = node.nulltesttype == pg_sys::NullTestType::IS_NULL;
                    ExprKind::NullTest { argument: Expr(node.arg.cast()), is_null }
                }
                NodeTag::T_BooleanTest => {
                    let node = self.cast::<pg_sys::BooleanTest>();
                    let (truth, negated) = match node.booltesttype {
                        BoolTestType::IS_TRUE => (TruthTest::Is(true), false),
                        BoolTestType::IS_NOT_TRUE => (TruthTest::Is(true), true),
                        BoolTestType::IS_FALSE => (TruthTest::Is(false), false),
                        BoolTestType::IS_NOT_FALSE => (TruthTest::Is(false), true),
                        other => (TruthTest::Unknown, other == BoolTestType::IS_NOT_UNKNOWN),
                    };
                    ExprKind::TruthTest { argument: Expr(node.arg.cast()), truth, negated }
                }
                NodeTag::T_ArrayExpr if !self.cast::<pg_sys::ArrayExpr>().multidims => {
                    ExprKind::Array(list(self.cast::<pg_sys::ArrayExpr>().elements))
                }
                NodeTag::T_Param if self.cast::<pg_sys::Param>().paramkind == pg_sys::ParamKind::PARAM_EXTERN => {
                    ExprKind::Parameter(self.cast::<pg_sys::Param>().paramid)
                }
                _ => ExprKind::Other,
            }
        }
    }

    /// The expression without casts that leave the bytes as they are.
    pub fn uncast(self) -> Self {
        match self.tag() {
            // SAFETY: the tag says so.
            NodeTag::T_RelabelType => Expr(unsafe { self.cast::<pg_sys::RelabelType>() }.arg.cast()).uncast(),
            _ => self,
        }
    }

    /// The expression without a cast of an array that leaves its elements' bytes as they are.
    pub fn without_array_cast(self) -> Self {
        // SAFETY: the cast follows the tag.
        let cast =
            (self.tag() == NodeTag::T_ArrayCoerceExpr).then(|| unsafe { self.cast::<pg_sys::ArrayCoerceExpr>() });
        let keeps_bytes =
            |cast: &&pg_sys::ArrayCoerceExpr| Expr(cast.elemexpr.cast()).uncast().tag() == NodeTag::T_CaseTestExpr;
        cast.filter(keeps_bytes).map_or(self, |cast| Expr(cast.arg.cast())).uncast()
    }

    pub fn as_column(self) -> Option<Column> {
        let var = self.uncast().as_var().filter(|var| var.varlevelsup == 0 && var.varattno > 0)?;
        Some(Column {
            relation: var.varno as u32,
            number: var.varattno,
            type_oid: var.vartype,
            collation: var.varcollid,
        })
    }

    /// The columns that the expression reads, each once, or `None` if it reads a system column, a whole row or a
    /// value computed elsewhere in the plan.
    pub fn columns(self) -> Option<Vec<Column>> {
        let mut columns = Vec::new();
        for node in self.descendants().into_iter().filter(|node| node.is_row_value()) {
            let column = node.as_column()?;
            if !columns.contains(&column) {
                columns.push(column);
            }
        }
        Some(columns)
    }

    /// The relation, if the expression reads columns of just one.
    pub fn only_relation(self) -> Option<u32> {
        let columns = self.columns()?;
        columns
            .first()
            .map(|first| first.relation)
            .filter(|&first| columns.iter().all(|column| column.relation == first))
    }

    /// Returns each mention of a column.
    pub fn column_expressions(self) -> Vec<Self> {
        self.descendants().into_iter().filter(|node| node.tag() == NodeTag::T_Var).collect()
    }

    /// Whether it takes the same value for all rows of a scan.
    pub fn is_row_independent(self) -> bool {
        match self.tag() {
            NodeTag::T_Const | NodeTag::T_Param => true,
            NodeTag::T_Var => false,
            _ => !self.descendants().into_iter().any(Self::is_row_value) && !self.is_volatile(),
        }
    }

    /// Whether it needs a value that is not known yet.
    pub fn has_parameters(self) -> bool {
        self.descendants().into_iter().any(|node| matches!(node.tag(), NodeTag::T_Param | NodeTag::T_SubPlan))
    }

    /// Whether it needs a value from a subquery or an outer query.
    pub fn has_runtime_parameters(self) -> bool {
        let is_from_client = |node: Self| matches!(node.kind(), ExprKind::Parameter(_));
        self.descendants()
            .into_iter()
            .any(|node| matches!(node.tag(), NodeTag::T_Param | NodeTag::T_SubPlan) && !is_from_client(node))
    }

    /// One run of it counts as this many ordinary expressions, of up to ten plain operators each.
    pub fn relative_weight(self) -> usize {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: reads a valid tree. The root is optional.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.0, std::ptr::null_mut()) };
        (cost.per_tuple / Clause::operator_cost() / 10.0).max(1.0) as usize
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: reads a valid tree.
        unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    pub fn equals(self, other: Self) -> bool {
        match (self.as_var(), other.as_var()) {
            (Some(a), Some(b)) => (a.varno, a.varattno, a.varlevelsup) == (b.varno, b.varattno, b.varlevelsup),
            // SAFETY: reads two valid trees.
            _ => self == other || self.tag() == other.tag() && unsafe { pg_sys::equal(self.0.cast(), other.0.cast()) },
        }
    }

    pub fn is_boolean(self) -> bool {
        self.type_oid() == pg_sys::BOOLOID
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: reads a valid tree.
        self.as_var().map_or_else(|| unsafe { pg_sys::exprType(self.0) }, |var| var.vartype)
    }

    pub fn collation(self) -> Oid {
        // SAFETY: reads a valid tree.
        self.as_var().map_or_else(|| unsafe { pg_sys::exprCollation(self.0) }, |var| var.varcollid)
    }

    /// The argument of `lower(text)`, with the collation that folds it.
    pub fn as_lower(self) -> Option<(Self, Oid)> {
        // SAFETY: the cast follows the tag.
        let call = (self.tag() == NodeTag::T_FuncExpr).then(|| unsafe { self.cast::<pg_sys::FuncExpr>() })?;
        let argument = unsafe { items(call.args) }.next().filter(|_| call.funcid.to_u32() == pg_sys::F_LOWER_TEXT)?;
        Some((Expr(argument), call.inputcollid))
    }

    /// A copy in which each column is replaced, or `None` if `replace` gives nothing of the same type for one.
    pub fn with_columns(self, replace: impl Fn(Column) -> Option<Self>) -> Option<Self> {
        // SAFETY: only the fresh copy is written to, and a Var is overwritten with a Var.
        let copy = Expr(unsafe { pg_sys::copyObjectImpl(self.0.cast()) }.cast());
        for node in copy.descendants().into_iter().filter(|node| node.is_row_value()) {
            let replacement = *replace(node.as_column()?)?.uncast().as_var()?;
            let is_text = |type_oid| matches!(type_oid, pg_sys::TEXTOID | pg_sys::VARCHAROID);
            if replacement.vartype != node.type_oid() && !(is_text(replacement.vartype) && is_text(node.type_oid())) {
                return None;
            }
            unsafe { *node.0.cast() = replacement };
        }
        Some(copy)
    }

    /// This node and all below it.
    pub(in crate::pg) fn descendants(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn collect(node: *mut Node, found: *mut c_void) -> bool {
            if !node.is_null() {
                // SAFETY: `found` is the vector below, which nothing else touches during the walk.
                unsafe { (*found.cast::<Vec<Expr>>()).push(Expr(node)) };
            }
            false
        }
        let mut found = Vec::with_capacity(8);
        found.push(self);
        let mut next = 0;
        while let Some(&node) = found.get(next) {
            // SAFETY: each cast follows the tag. The walker hands each child to `collect`, which does not recurse.
            unsafe {
                match node.tag() {
                    NodeTag::T_Var | NodeTag::T_Const | NodeTag::T_Param | NodeTag::T_Query => {}
                    // The commonest nodes are spared the guarded call.
                    NodeTag::T_OpExpr => found.extend(items(node.cast::<pg_sys::OpExpr>().args).map(Expr)),
                    NodeTag::T_ScalarArrayOpExpr => {
                        found.extend(items(node.cast::<pg_sys::ScalarArrayOpExpr>().args).map(Expr))
                    }
                    _ => _ = pg_sys::expression_tree_walker(node.0, Some(collect), (&raw mut found).cast()),
                }
            }
            next += 1;
        }
        found
    }

    pub(in crate::pg) fn tag(self) -> NodeTag {
        // SAFETY: an `Expr` points to a node.
        unsafe { (*self.0).type_ }
    }

    pub(in crate::pg) fn as_var<'a>(self) -> Option<&'a pg_sys::Var> {
        // SAFETY: the cast follows the tag.
        (self.tag() == NodeTag::T_Var).then(|| unsafe { self.cast() })
    }

    pub(super) unsafe fn cast<'a, T>(self) -> &'a T {
        unsafe { &*self.0.cast() }
    }

    fn is_row_value(self) -> bool {
        matches!(self.tag(), NodeTag::T_Var | NodeTag::T_PlaceHolderVar | NodeTag::T_Aggref | NodeTag::T_WindowFunc)
    }
}

unsafe fn pair(list: *mut pg_sys::List) -> Option<(Expr, Expr)> {
    let mut arguments = unsafe { items(list) }.map(Expr);
    (arguments.len() == 2).then_some((arguments.next()?, arguments.next()?))
}

impl PatternOperator {
    /// Knows the built-in operators on `text`.
    pub fn of(operator: Oid) -> Option<Self> {
        let (is_regex, ignores_case, negated) = match operator.to_u32() {
            1209 => (false, false, false),
            1210 => (false, false, true),
            1627 => (false, true, false),
            1628 => (false, true, true),
            641 => (true, false, false),
            642 => (true, false, true),
            1228 => (true, true, false),
            1229 => (true, true, true),
            _ => return None,
        };
        Some(Self { is_regex, ignores_case, negated })
    }

    pub fn is_plain_like(self) -> bool {
        !self.is_regex && !self.ignores_case && !self.negated
    }
}
