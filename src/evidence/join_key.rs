//! The columns that a join equates.

use super::may_read_visible;
use crate::pg::ColumnNumber;
use crate::pg::nodes::{Column, Expr, ExprKind, KeyHasher};
use crate::pg::planning::{Clause, Query, Rel, RelId};

/// Pairs of a column of one relation and the equal one of another, sorted. The user may read all of them,
/// though perhaps not in every row.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct JoinKey(Vec<KeyPart>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyPart {
    pub from: Column,
    pub to: Column,
}

impl KeyPart {
    fn starting_at(self, first: RelId) -> Self {
        if self.from.relation == first { self } else { Self { from: self.to, to: self.from } }
    }
}

impl JoinKey {
    /// The key from `first` to the one other relation. `None` unless all clauses equate columns that samples may be joined on.
    pub fn of(query: Query, first: RelId, clauses: &[Clause]) -> Option<Self> {
        let parts = clauses.iter().map(|&clause| Some(equated_columns(clause)?.starting_at(first)));
        Self::checked(query, parts.collect::<Option<_>>()?).filter(|key| key.relations()[0] == first)
    }

    /// `None` unless all parts lead from one relation to one other, and the user may read both.
    pub fn checked(query: Query, parts: Vec<KeyPart>) -> Option<Self> {
        let key = Some(Self::sorted(parts)).filter(|key| !key.0.is_empty())?;
        let [from, to] = key.relations();
        let is_one_pair = from != to && key.0.iter().all(|part| (part.from.relation, part.to.relation) == (from, to));
        let may_read = |rel, column: fn(&KeyPart) -> Column| {
            query.rel(rel).is_some_and(|rel| may_read_visible(rel, key.0.iter().map(column)))
        };
        (is_one_pair && may_read(from, |part| part.from) && may_read(to, |part| part.to)).then_some(key)
    }

    /// The key by which a repeated scan with these `clauses` looks rows up in `inner`, if all take their values from one table.
    pub fn of_lookup(inner: Rel, clauses: &[Clause]) -> Option<Self> {
        let KeyPart { from, to } = equated_columns(*clauses.first()?)?;
        Self::of(inner.query, if from.relation == inner.id() { to.relation } else { from.relation }, clauses)
    }

    pub fn relations(&self) -> [RelId; 2] {
        [self.0[0].from.relation, self.0[0].to.relation]
    }

    /// The columns of the first relation.
    pub fn from(&self) -> Vec<Column> {
        self.0.iter().map(|part| part.from).collect()
    }

    /// The columns of the second relation.
    pub fn to(&self) -> Vec<Column> {
        self.0.iter().map(|part| part.to).collect()
    }

    pub fn parts(&self) -> &[KeyPart] {
        &self.0
    }

    pub fn numbers(&self) -> Vec<(ColumnNumber, ColumnNumber)> {
        self.0.iter().map(|part| (part.from.number, part.to.number)).collect()
    }

    /// The key as seen from `first`.
    pub fn starting_at(&self, first: RelId) -> Self {
        Self::sorted(self.0.iter().map(|part| part.starting_at(first)).collect())
    }

    /// Whether a unique index allows each row of the first relation one match at most.
    pub fn is_to_one(&self, query: Query) -> bool {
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
pub fn equated_columns(clause: Clause) -> Option<KeyPart> {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return None };
    let part = KeyPart { from: left.as_column()?, to: right.as_column()? };
    common_hasher(part)?.serves(operator, collation).then_some(part)
}

/// `None` unless equal values of the two columns get equal hashes.
pub fn common_hasher(KeyPart { from, to }: KeyPart) -> Option<KeyHasher> {
    let other = KeyHasher::of(to.type_oid, to.collation)?;
    KeyHasher::of(from.type_oid, from.collation).filter(|hasher| hasher.agrees_with(other))
}
