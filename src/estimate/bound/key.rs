//! Which leading columns of a B-tree a relation's filters and joins constrain.
//!
//! ```text
//! a IN (1, 2) AND b > 5, with an index on (a, b)      two values of one fixed column, and a range of the next
//! a = 1, joined on b, with the same                   one value of two fixed columns
//! ```

use super::condition::{Condition, ConditionSet, Test};
use crate::estimate::translate::prefix_bounds;
use crate::pg::Oid;
use crate::pg::nodes::{Bound, Expr, PatternOperator};
use crate::pg::planning::{Clause, Index, IndexColumn, Query};
use rowcast_core::Selectivity;
use rowcast_core::logic::Comparison;

pub(super) struct KeyUse {
    pub index: Index,
    /// In the order of the index's columns. Those that a join fixes have none.
    pub parts: Vec<KeyPart>,
    /// The conditions that the entries are sure to pass.
    pub served: ConditionSet,
    /// Those, and any others on the same columns.
    pub used: ConditionSet,
    /// How many leading columns have one value, or a list of them.
    pub fixed_columns: usize,
    /// The combinations of those values.
    pub values: f64,
    pub is_joined: bool,
}

/// One condition on one column.
#[derive(Clone, Copy)]
pub(super) struct KeyPart {
    pub column: IndexColumn,
    pub condition: usize,
    pub role: Role,
    /// The type by which the column's order knows the condition's values.
    pub operand_type: Oid,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    /// The column equals one of the condition's values.
    Fixes,
    IsNull,
    /// One end of a range.
    Limits(Comparison),
    /// Both ends of one.
    Prefix([Bound; 2]),
}

impl KeyUse {
    /// `joined` are the expressions that joins to earlier relations fix. `None` if all of the table would have to be read.
    pub fn of(index: Index, conditions: &[Condition], joined: &[Expr]) -> Option<Self> {
        let first = index.key_expressions().next()?;
        let mut constrained = conditions.iter().map(|condition| condition.tested).chain(joined.iter().copied());
        if !index.is_partial() && !constrained.any(|expr| expr.equals(first)) {
            return None;
        }
        let query = index.rel.query;
        let (served, used) = Default::default();
        let mut key = Self { index, parts: Vec::new(), served, used, fixed_columns: 0, values: 1.0, is_joined: false };
        let mut is_btree = false;
        for column in index.btree_columns() {
            is_btree = true;
            let start = key.parts.len();
            key.parts.extend((0..conditions.len()).filter_map(|at| KeyPart::of(query, column, conditions, at)));
            key.parts[start..].iter().for_each(|part| key.used.insert(part.condition));
            let count = |part: &KeyPart| match part.role {
                Role::Fixes | Role::IsNull => Some((conditions[part.condition].value_count(query)?, *part)),
                Role::Limits(_) | Role::Prefix(_) => None,
            };
            let fewest = key.parts[start..].iter().filter_map(count).min_by_key(|(values, _)| *values);
            if fewest.is_none_or(|(values, _)| values > 1) && joined.iter().any(|expr| expr.equals(column.expr)) {
                key.parts.truncate(start);
                key.is_joined = true;
            } else if let Some((values, part)) = fewest {
                key.parts.truncate(start);
                key.parts.push(part);
                key.values *= values as f64;
            } else {
                key.keep_one_range(start);
                break;
            }
            key.fixed_columns += 1;
        }
        let is_narrowed = key.is_joined || !key.parts.is_empty() || index.is_partial();
        if !is_btree || !is_narrowed || !index.covers_the_scan() {
            return None;
        }
        key.parts.iter().for_each(|part| key.served.insert(part.condition));
        if index.is_partial() {
            let predicate = index.predicate();
            // Postgres also proves a predicate from the joins, but the scan's own size is that before them.
            let filters: Vec<Expr> = conditions.iter().map(|condition| condition.clause.expr).collect();
            if !key.is_joined && !Clause::implied(&predicate, &filters) {
                return None;
            }
            let implied =
                (0..conditions.len()).filter(|&at| Clause::implied(&[conditions[at].clause.expr], &predicate));
            for position in implied {
                key.served.insert(position);
                key.used.insert(position);
            }
        }
        Some(key)
    }

    /// Whether each combination of values has at most one row. NULLs may repeat in a unique index.
    pub fn is_unique(&self) -> bool {
        self.index.is_unique()
            && self.fixed_columns == self.index.key_count()
            && self.parts.iter().all(|part| matches!(part.role, Role::Fixes))
    }

    /// The share of the table that Postgres expects to pass what a partial index's predicate adds to the served conditions.
    pub fn share_of_rest_of_predicate(&self, conditions: &[Condition]) -> Selectivity {
        if !self.index.is_partial() {
            return Selectivity::ALL;
        }
        let served: Vec<Expr> = self.served.clauses(conditions).map(|clause| clause.expr).collect();
        let rest = self.index.predicate().into_iter().filter(|&test| !Clause::implied(&[test], &served));
        self.index.rel.query.stock_selectivity(self.index.rel, rest.map(Clause::from))
    }

    /// Of the parts from `start` on, keeps a prefix, or else the first for each end.
    fn keep_one_range(&mut self, start: usize) {
        let candidates = self.parts.split_off(start);
        let end = |ends: [Comparison; 2]| {
            candidates.iter().find(|part| matches!(part.role, Role::Limits(end) if ends.contains(&end)))
        };
        match candidates.iter().find(|part| matches!(part.role, Role::Prefix(_))) {
            Some(prefix) => self.parts.push(*prefix),
            None => {
                let ends = [[Comparison::AtLeast, Comparison::Greater], [Comparison::AtMost, Comparison::Less]];
                self.parts.extend(ends.into_iter().filter_map(end));
            }
        }
    }
}

impl KeyPart {
    /// `None` unless Postgres could use the condition at this position on the column.
    fn of(query: Query, column: IndexColumn, conditions: &[Condition], position: usize) -> Option<Self> {
        let condition = Some(&conditions[position]).filter(|condition| condition.tested.equals(column.expr))?;
        let part = |role, operand_type| Self { column, condition: position, role, operand_type };
        let (operator, collation, is_turned) = match condition.test {
            Test::IsNull => return Some(part(Role::IsNull, column.order.input_type)),
            Test::Is(_) => return Some(part(Role::Fixes, column.order.input_type)),
            Test::Compare { operator, collation, is_turned, .. } => (operator, collation, is_turned),
            Test::AnyOf { operator, collation, .. } => (operator, collation, false),
            Test::Compound | Test::Other => return None,
        };
        let is_list = matches!(condition.test, Test::AnyOf { .. });
        if PatternOperator::of(operator).is_some_and(PatternOperator::is_plain_like) {
            let sorts_by_bytes = column.order.is_text() && column.order == column.order.bytewise();
            let pattern = (sorts_by_bytes && !is_turned && !is_list).then(|| condition.values(query)?.first())??;
            return Some(part(Role::Prefix(prefix_bounds(*pattern)?), column.order.input_type));
        }
        let (comparison, left, right) = column.order.comparison(operator)?;
        let (comparison, own_type, operand_type) =
            if is_turned { (comparison.commuted(), right, left) } else { (comparison, left, right) };
        if own_type != column.order.input_type || ![Oid::INVALID, collation].contains(&column.collation) {
            return None;
        }
        match comparison {
            Comparison::Equal => Some(part(Role::Fixes, operand_type)),
            Comparison::NotEqual => None,
            // An index of the pattern operators has the column's collation, and yet sorts by bytes.
            _ if is_list || column.order != column.order.under(column.collation) => None,
            end => Some(part(Role::Limits(end), operand_type)),
        }
    }
}
