//! The columns that a join equates.

use crate::pg::ColumnNumber;
use crate::pg::Oid;
use crate::pg::nodes::{Column, Expr, ExprKind, KeyHasher, Order};
use crate::pg::planning::{Clause, Query, Rel, RelId, Statistics};
use rowcast_core::logic::Comparison;

/// Pairs of a column of one relation and the equal one of another, sorted. The user may read all of them,
/// though perhaps not in every row.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct KeyColumns(pub(super) Vec<KeyPart>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct KeyPart {
    pub from: Column,
    pub to: Column,
}

impl KeyPart {
    fn starting_at(self, first: RelId) -> Self {
        if self.from.relation == first { self } else { Self { from: self.to, to: self.from } }
    }
}

impl KeyColumns {
    /// From `first` to the one other relation. `None` unless all clauses equate columns that samples may be joined on.
    pub(super) fn of(query: Query, first: RelId, clauses: &[Clause]) -> Option<Self> {
        let parts = clauses.iter().map(|&clause| Some(equated_columns(clause)?.starting_at(first)));
        Self::checked(query, parts.collect::<Option<_>>()?).filter(|key| key.relations()[0] == first)
    }

    /// `None` unless all parts lead from one relation to one other, and the user may read both.
    pub(super) fn checked(query: Query, parts: Vec<KeyPart>) -> Option<Self> {
        let key = Some(Self::sorted(parts)).filter(|key| !key.0.is_empty())?;
        let [from, to] = key.relations();
        let is_one_pair = from != to && key.0.iter().all(|part| (part.from.relation, part.to.relation) == (from, to));
        let may_read = |rel, column: fn(&KeyPart) -> Column| {
            query.rel(rel).is_some_and(|rel| rel.may_read_visible(key.0.iter().map(column)))
        };
        (is_one_pair && may_read(from, |part| part.from) && may_read(to, |part| part.to)).then_some(key)
    }

    pub fn relations(&self) -> [RelId; 2] {
        [self.0[0].from.relation, self.0[0].to.relation]
    }

    pub fn numbers(&self) -> Vec<(ColumnNumber, ColumnNumber)> {
        self.0.iter().map(|part| (part.from.number, part.to.number)).collect()
    }

    /// The same key, seen from `first`.
    pub(super) fn starting_at(&self, first: RelId) -> Self {
        Self::sorted(self.0.iter().map(|part| part.starting_at(first)).collect())
    }

    /// Whether a unique index allows each row of the first relation one partner at most.
    pub(super) fn is_to_one(&self, query: Query) -> bool {
        let is_in_key =
            |key: Expr| key.as_column().is_some_and(|column| self.0.iter().any(|part| part.to.number == column.number));
        let mut indexes = query.rel(self.relations()[1]).into_iter().flat_map(Rel::indexes);
        indexes.any(|index| index.is_unique() && !index.is_partial() && index.key_expressions().all(is_in_key))
    }

    fn sorted(mut parts: Vec<KeyPart>) -> Self {
        parts.sort_by_key(|part| (part.from.number, part.to.number));
        parts.dedup();
        Self(parts)
    }
}

/// The two columns of an equality by which samples can be joined.
pub(super) fn equated_columns(clause: Clause) -> Option<KeyPart> {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return None };
    let part = KeyPart { from: left.as_column()?, to: right.as_column()? };
    common_hasher(part)?.serves(operator, collation).then_some(part)
}

/// `None` unless equal values of the two columns get equal hashes.
pub(super) fn common_hasher(KeyPart { from, to }: KeyPart) -> Option<KeyHasher> {
    let other = KeyHasher::of(to.type_oid, to.collation)?;
    KeyHasher::of(from.type_oid, from.collation).filter(|hasher| hasher.agrees_with(other))
}

/// Whether the clause is an equality between expressions whose numbers of distinct values are known.
pub fn equates_known_columns(query: Query, clause: Expr) -> bool {
    let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return false };
    is_equality(operator, collation, left) && knows_distinct(query, left) && knows_distinct(query, right)
}

pub fn knows_distinct(query: Query, expr: Expr) -> bool {
    let statistics = Statistics::of(query, expr, None);
    statistics.exist() || statistics.is_unique()
}

pub fn equates_columns(clause: Clause) -> bool {
    equated_columns(clause).is_some()
}

/// The column and the value, if the clause equates a column with a value from a subquery or an outer query.
pub fn equated_with_parameter(clause: Expr) -> Option<(Expr, Expr)> {
    let ExprKind::Operator { operator, collation, left, right } = clause.kind() else { return None };
    let mut sides = [(left, right), (right, left)].into_iter().map(|(key, value)| (key.uncast(), value.uncast()));
    let (key, value) =
        sides.find(|(key, value)| key.as_column().is_some() && value.as_runtime_parameter().is_some())?;
    is_equality(operator, collation, key).then_some((key, value))
}

/// Whether the operator is the equality of the operand's type.
pub fn is_equality(operator: Oid, collation: Oid, operand: Expr) -> bool {
    let comparison = Order::of(operand.uncast().type_oid(), collation).and_then(|order| order.comparison(operator));
    matches!(comparison, Some((Comparison::Equal, ..)))
}
