//! A filter as an index sees it: one expression, tested against values that are the same for all rows.

use crate::evidence::predicate::{Conjunct, Predicate, Variable};
use crate::pg::Oid;
use crate::pg::nodes::{Bound, Comparator, Expr, ExprKind, Order, Value, is_deterministic};
use crate::pg::planning::{Clause, Query};
use once_cell::unsync::OnceCell;
use rowcast_core::logic::{Cell, CellSet, Comparison};
use std::ops::Range;
use std::rc::Rc;

pub struct Condition {
    pub clause: Clause,
    /// The whole clause, if it tests no one expression.
    pub tested: Expr,
    pub test: Test,
    values: OnceCell<Option<Values>>,
    /// Set if `test` is [`Test::Merged`].
    pub(super) merged: Option<Box<MergedTest>>,
}

/// The values that a conjunct allows its one column.
pub(super) struct MergedTest {
    predicate: Rc<Predicate>,
    variable: usize,
    /// Each run of cells is one key range. NULL lies at one end of an index or the other, so it is a run of its own.
    pub runs: Vec<Range<u32>>,
    /// Whether each run is a single value.
    pub is_list: bool,
}

#[derive(Clone, Copy)]
pub enum Test {
    /// `tested operator operand`, or the other way round if it is turned.
    Compare {
        operator: Oid,
        collation: Oid,
        operand: Expr,
        is_turned: bool,
    },
    /// `tested operator ANY (array)`.
    AnyOf {
        operator: Oid,
        collation: Oid,
        array: Expr,
    },
    IsNull,
    /// A Boolean column by itself, or with NOT.
    Is(bool),
    /// Such as OR and NOT IN, whose parts Postgres takes as independent even where they test one column.
    Compound,
    /// Any comparisons of one expression with constants, merged into ranges.
    Merged,
    Other,
}

struct Values {
    distinct: Vec<Value>,
    has_repeats: bool,
}

/// Positions among a relation's conditions.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ConditionSet(u64);

impl ConditionSet {
    pub const CAPACITY: usize = u64::BITS as usize;

    pub fn contains(self, position: usize) -> bool {
        position < Self::CAPACITY && self.0 >> position & 1 != 0
    }

    pub fn insert(&mut self, position: usize) {
        self.0 |= 1 << position;
    }

    pub fn positions(self) -> impl Iterator<Item = usize> {
        (0..Self::CAPACITY).filter(move |&position| self.contains(position))
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn includes(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    pub fn clauses(self, conditions: &[Condition]) -> impl Iterator<Item = Clause> {
        conditions.iter().enumerate().filter(move |(at, _)| self.contains(*at)).map(|(_, condition)| condition.clause)
    }
}

impl Condition {
    pub fn of(clause: Clause) -> Self {
        let whole = clause.expr.uncast();
        let (tested, test) = match whole.kind() {
            ExprKind::Operator { operator, collation, left, right } if right.is_row_independent() => {
                (left, Test::Compare { operator, collation, operand: right, is_turned: false })
            }
            ExprKind::Operator { operator, collation, left, right } if left.is_row_independent() => {
                (right, Test::Compare { operator, collation, operand: left, is_turned: true })
            }
            ExprKind::Quantified { operator, collation, any: true, left, array } if array.is_row_independent() => {
                (left, Test::AnyOf { operator, collation, array })
            }
            ExprKind::NullTest { argument, is_null: true } => (argument, Test::IsNull),
            ExprKind::NullTest { argument, .. } | ExprKind::TruthTest { argument, .. } => (argument, Test::Other),
            ExprKind::Not(inner) if inner.as_column().is_some() => (inner, Test::Is(false)),
            ExprKind::And(_) | ExprKind::Or(_) | ExprKind::Quantified { .. } | ExprKind::RowComparison(_) => {
                (whole, Test::Compound)
            }
            _ if whole.as_column().is_some() => (whole, Test::Is(true)),
            _ => (whole, Test::Other),
        };
        Self { clause, tested: tested.uncast(), test, values: OnceCell::new(), merged: None }
    }

    /// One condition for each of the first [`ConditionSet::CAPACITY`] conjuncts. These also serve ORs, `<>` and overlapping tests
    /// of a column, but need the formulas, which a short statement cannot afford.
    pub fn of_conjuncts(predicate: &Rc<Predicate>, conjuncts: &[Rc<Conjunct>]) -> Rc<[Self]> {
        let condition = |conjunct: &Rc<Conjunct>| {
            let clause = match conjunct.clauses[..] {
                [only] => predicate.clauses[only],
                _ => Expr::all_of(&predicate.exprs(&conjunct.clauses)).into(),
            };
            let cells = conjunct.as_cells().filter(|&(variable, _)| !predicate.logic.variables[variable].is_opaque);
            let Some((variable, cells)) = cells else {
                return Self { clause, tested: clause.expr, test: Test::Other, values: OnceCell::new(), merged: None };
            };
            let parts = [CellSet::null(), CellSet::not_null()].map(|part| CellSet::intersection([cells, &part]));
            let runs = parts.iter().flat_map(CellSet::runs).collect();
            let merged = MergedTest { predicate: Rc::clone(predicate), variable, runs, is_list: cells.is_list() };
            Self {
                clause,
                tested: merged.variable().expr,
                test: Test::Merged,
                values: OnceCell::new(),
                merged: Some(Box::new(merged)),
            }
        };
        conjuncts.iter().take(ConditionSet::CAPACITY).map(condition).collect()
    }

    /// Makes the test fit an index in another collation too, if it is an equality and both are deterministic.
    /// Postgres never scans such an index, as for `login = current_user`, whose collation is that of the type `name`.
    pub fn in_any_collation(clause: Clause) -> Self {
        let mut condition = Self::of(clause);
        if let Test::Compare { collation, .. } | Test::AnyOf { collation, .. } = &mut condition.test
            && is_deterministic(*collation)
        {
            *collation = Oid::INVALID;
        }
        condition
    }

    /// Whether Postgres may count a test twice: in this clause, or in this one and another.
    pub fn needs_merging<'a>(&self, query: Query, others: impl Iterator<Item = &'a Self>) -> bool {
        let has_repeats = || self.known_values(query).is_none_or(|values| values.has_repeats);
        let mut alike = others.filter(|other| other.tested.equals(self.tested));
        matches!(self.test, Test::Compound)
            || matches!(self.test, Test::AnyOf { .. }) && has_repeats()
            || alike.next().is_some_and(|other| alike.next().is_some() || !self.spans_range_with(other, query))
    }

    /// Whether the two are the ends of a range that is not empty. Postgres merges those by itself.
    fn spans_range_with(&self, other: &Self, query: Query) -> bool {
        let spans = || {
            let order = Order::of(self.tested.type_oid(), self.tested.collation())?;
            let end = |condition: &Self| {
                let Test::Compare { operator, is_turned: false, .. } = condition.test else { return None };
                let (comparison, _, value_type) = order.comparison(operator)?;
                Some((comparison, *condition.values(query)?.first()?, value_type))
            };
            let mut ends = [end(self)?, end(other)?];
            ends.sort_by_key(|end| matches!(end.0, Comparison::Less | Comparison::AtMost));
            let [
                (Comparison::Greater | Comparison::AtLeast, low, low_type),
                (Comparison::Less | Comparison::AtMost, high, high_type),
            ] = ends
            else {
                return None;
            };
            Some(order.comparator(low_type, high_type)?.compare(low, high).is_lt())
        };
        spans().unwrap_or(false)
    }

    /// What `tested` is compared with, without NULLs and repeats. `None` if that is not known at plan time.
    pub fn values(&self, query: Query) -> Option<&[Value]> {
        self.known_values(query).map(|values| &values.distinct[..])
    }

    /// The most values that it is compared with, also where they are parameters.
    pub fn value_count(&self, query: Query) -> Option<usize> {
        if let Some(merged) = &self.merged {
            return Some(merged.runs.len());
        }
        let Test::AnyOf { array, .. } = self.test else { return Some(1) };
        match array.without_array_cast().kind() {
            ExprKind::Array(elements) => Some(elements.len()),
            _ => self.values(query).map(<[Value]>::len),
        }
    }

    fn known_values(&self, query: Query) -> Option<&Values> {
        let find = || {
            let mut distinct: Vec<Value> = match self.test {
                Test::Compare { operand, .. } => Vec::from_iter(constant(query, operand)?),
                Test::AnyOf { array, .. } => match constant(query, array)? {
                    Some(array) => array.array_elements()?.into_iter().flatten().map(Value::without_domain).collect(),
                    None => Vec::new(),
                },
                Test::Is(truth) => vec![Value::from_bool(truth)],
                Test::IsNull => Vec::new(),
                Test::Compound | Test::Merged | Test::Other => return None,
            };
            let written = distinct.len();
            Value::remove_repeats(&mut distinct);
            Some(Values { has_repeats: distinct.len() < written, distinct })
        };
        self.values.get_or_init(find).as_ref()
    }
}

impl MergedTest {
    pub fn variable(&self) -> &Variable {
        &self.predicate.logic.variables[self.variable]
    }

    /// The ends of one of its runs, as [`crate::pg::access::KeyTest`] has them.
    pub fn bounds(&self, run: &Range<u32>) -> Option<[(Bound, Option<&Comparator>); 2]> {
        let at = |bound: fn(_) -> Bound, rank: u32| {
            let constant = self.variable().constants[rank as usize];
            (bound(constant.value), Some(self.variable().comparator(constant)))
        };
        let low = || match Cell::from_index(run.start) {
            Cell::At(rank) => at(Bound::Included, rank),
            Cell::Below(rank @ 1..) => at(Bound::Excluded, rank - 1),
            _ => (Bound::Unbounded, None),
        };
        let high = || match Cell::from_index(run.end) {
            _ if run.end == CellSet::OPEN_END => (Bound::Unbounded, None),
            Cell::At(rank) => at(Bound::Excluded, rank),
            Cell::Below(rank @ 1..) => at(Bound::Included, rank - 1),
            _ => (Bound::Unbounded, None),
        };
        (run.start != Cell::Null.index()).then(|| [low(), high()])
    }
}

/// `None` inside is NULL.
pub(super) fn constant(query: Query, expr: Expr) -> Option<Option<Value>> {
    let value = |expr: Expr| match expr.uncast().kind() {
        ExprKind::Constant(value) => Some(value.map(Value::without_domain)),
        _ => None,
    };
    value(expr).or_else(|| value(query.fold_safely(expr)?))
}
