//! The columns that a join equates.

use crate::pg::nodes::{Column, Expr, ExprKind, KeyHasher};
use crate::pg::planning::{Clause, Rel, RelId};
use crate::planner::run::Level;
use crate::summary::TableState;
use crate::summary::edges::Edge;

/// Pairs of a column of one relation and the equal one of another.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct KeyColumns(pub Vec<(Column, Column)>);

impl KeyColumns {
    /// From `first` to the one other relation. `None` unless all clauses equate columns that samples may be joined on.
    pub fn of(level: &Level, first: RelId, clauses: &[Clause]) -> Option<Self> {
        let pairs = clauses
            .iter()
            .map(|&clause| equated_columns(clause).map(|(a, b)| if a.relation == first { (a, b) } else { (b, a) }));
        Self::checked(level, pairs.collect::<Option<_>>()?).filter(|key| key.relations()[0] == first)
    }

    pub fn checked(level: &Level, mut pairs: Vec<(Column, Column)>) -> Option<Self> {
        pairs.sort_by_key(|(a, b)| (a.number, b.number));
        pairs.dedup();
        let relations = pairs.first().map(|(a, b)| [a.relation, b.relation])?;
        let is_one_pair =
            relations[0] != relations[1] && pairs.iter().all(|(a, b)| [a.relation, b.relation] == relations);
        let may_read = |side: usize| {
            level
                .query
                .rel(relations[side])
                .is_some_and(|rel| rel.may_read(pairs.iter().map(|pair| [pair.0, pair.1][side])))
        };
        (is_one_pair && may_read(0) && may_read(1)).then_some(Self(pairs))
    }

    pub fn relations(&self) -> [RelId; 2] {
        [self.0[0].0.relation, self.0[0].1.relation]
    }

    /// The same key, seen from `first`.
    pub fn from(&self, first: RelId) -> Self {
        let mut pairs: Vec<_> =
            self.0.iter().map(|&(a, b)| if a.relation == first { (a, b) } else { (b, a) }).collect();
        pairs.sort_by_key(|(a, b)| (a.number, b.number));
        Self(pairs)
    }

    pub fn numbers(&self) -> Vec<(i16, i16)> {
        self.0.iter().map(|(a, b)| (a.number, b.number)).collect()
    }

    /// Whether a unique index allows each row of the first relation one partner at most.
    pub fn is_to_one(&self, level: &Level) -> bool {
        let is_in_key =
            |key: Expr| key.as_column().is_some_and(|column| self.0.iter().any(|pair| pair.1.number == column.number));
        let indexes = level.query.rel(self.relations()[1]).map_or_else(Vec::new, Rel::indexes);
        indexes
            .iter()
            .any(|index| index.is_unique() && index.predicate().is_empty() && index.key_expressions().all(is_in_key))
    }

    /// Asks the next ANALYZE to prepare for this join.
    pub fn record(&self, level: &Level) {
        let lasting = |id| {
            let table =
                level.query.rel(id).filter(|rel| !rel.is_left_alone() && rel.parent_members().is_none())?.table()?;
            TableState::of(table).filter(|state| !state.is_temporary).map(|_| table)
        };
        if let [Some(from), Some(to)] = self.relations().map(lasting) {
            Edge::new(from, to, self.numbers()).record();
        }
    }
}

pub fn equated_columns(clause: Clause) -> Option<(Column, Column)> {
    let ExprKind::Operator { operator, collation, left, right } = clause.expr.kind() else { return None };
    let (left, right) = (left.as_column()?, right.as_column()?);
    (are_hashed_alike(left, right)?.serves(operator, collation)).then_some((left, right))
}

pub fn are_hashed_alike(a: Column, b: Column) -> Option<KeyHasher> {
    let other = KeyHasher::of(b.type_oid, b.collation)?;
    KeyHasher::of(a.type_oid, a.collation).filter(|hasher| hasher.agrees_with(other))
}
