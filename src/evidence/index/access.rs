//! The one place where a relation's filters and join keys are matched to the key columns of a B-tree. It reads no page.
//!
//! ```text
//! a IN (1, 2) AND b > 5, with an index on (a, b)      two values of one fixed column, and a range of the next
//! a = 1, joined on b, with the same                   one value of two fixed columns
//! ```

use super::condition::{Condition, ConditionSet, Test};
use crate::evidence::predicate::{Variable, prefix_bounds};
use crate::pg::Oid;
use crate::pg::nodes::{Bound, Expr, PatternOperator};
use crate::pg::planning::{Clause, Index, IndexColumn, Query, Rel};
use rowcast_core::logic::{Cell, Comparison};
use std::ops::Range;
use std::rc::Rc;

pub struct IndexAccess {
    pub index: Index,
    pub conditions: Rc<[Condition]>,
    /// The parts stand in the order of the index's columns.
    pub(super) parts: Vec<KeyPart>,
    /// The conditions that the entries are sure to pass.
    pub served: ConditionSet,
    /// The conditions of the key, and any others on the same columns.
    pub used: ConditionSet,
    /// How many leading columns have one value, or a list of them.
    pub fixed_columns: usize,
    /// The number of key ranges, which is that of the combinations of those values.
    pub ranges: f64,
    /// Set if a column was left out for having too many values. It holds their number.
    pub refused_ranges: Option<usize>,
    pub is_joined: bool,
}

/// One condition on one column.
#[derive(Clone, Copy)]
pub(super) struct KeyPart {
    pub column: IndexColumn,
    /// A position among the conditions or, for [`Role::Joined`], among the join keys.
    pub condition: usize,
    pub role: Role,
    /// The type by which the column's order knows the condition's values.
    pub operand_type: Oid,
}

#[derive(Clone, Copy)]
pub(super) enum Role {
    /// The column equals a value from another relation.
    Joined,
    /// The column lies in one of the ranges of a merged condition.
    Merged {
        is_list: bool,
    },
    /// The column equals one of the condition's values.
    Fixes,
    IsNull,
    /// One end of a range.
    Limits(Comparison),
    /// The bounds are both ends of a prefix's range.
    Prefix([Bound; 2]),
}

impl IndexAccess {
    /// The ways to read fewer than all rows of `rel`. `joined` are the expressions that joins to earlier relations fix.
    pub fn narrowing(rel: Rel, conditions: &Rc<[Condition]>, joined: &[Expr]) -> impl Iterator<Item = Self> {
        let may_narrow = move |index: &Index| {
            let mut constrained = conditions.iter().map(|condition| condition.tested).chain(joined.iter().copied());
            index.is_partial()
                || index.key_expressions().next().is_some_and(|first| constrained.any(|expr| expr.equals(first)))
        };
        let accesses =
            rel.indexes().filter(may_narrow).filter_map(move |index| Self::of(index, conditions, joined, usize::MAX));
        accesses.filter(Self::is_narrowed)
    }

    /// The index by which `filters` give at most one row of `rel`, if there is one.
    pub fn unique_lookup(rel: Rel, filters: &[Clause]) -> Option<Index> {
        if filters.is_empty() || !rel.indexes().any(Index::is_unique) {
            return None;
        }
        let conditions = filters.iter().take(ConditionSet::CAPACITY).copied().map(Condition::of).collect();
        Self::narrowing(rel, &conditions, &[]).find(Self::is_unique_lookup).map(|access| access.index)
    }

    /// Uses as many leading columns as give at most `max_ranges`. Without any, its one range is the whole index. `None`
    /// unless this is a B-tree that holds all rows which pass the conditions.
    pub fn of(index: Index, conditions: &Rc<[Condition]>, joined: &[Expr], max_ranges: usize) -> Option<Self> {
        index.btree_columns().next().filter(|_| index.covers_the_scan())?;
        let (query, (served, used)) = (index.rel.query, Default::default());
        let mut access = Self {
            index,
            conditions: Rc::clone(conditions),
            parts: Vec::new(),
            served,
            used,
            fixed_columns: 0,
            ranges: 1.0,
            refused_ranges: None,
            is_joined: false,
        };
        for column in index.btree_columns() {
            let start = access.parts.len();
            access.parts.extend((0..conditions.len()).filter_map(|at| KeyPart::of(query, column, conditions, at)));
            access.parts[start..].iter().for_each(|part| access.used.insert(part.condition));
            let count = |part: &KeyPart| match part.role {
                Role::Limits(_) | Role::Prefix(_) => None,
                _ => Some((conditions[part.condition].value_count(query)?, *part)),
            };
            let fewest = access.parts[start..].iter().filter_map(count).min_by_key(|(values, _)| *values);
            let is_open = fewest.is_none_or(|(values, part)| values > 1 || !part.is_list());
            let join = joined.iter().position(|expr| is_open && expr.equals(column.expr));
            let by_join =
                |condition| KeyPart { column, condition, role: Role::Joined, operand_type: column.order.input_type };
            let Some((values, part)) = join.map(|key| (1, by_join(key))).or(fewest) else {
                access.keep_one_range(start);
                break;
            };
            access.parts.truncate(start);
            if access.ranges * values as f64 > max_ranges as f64 {
                access.refused_ranges = Some(values);
                break;
            }
            access.parts.push(part);
            (access.ranges, access.is_joined) = (access.ranges * values as f64, access.is_joined || join.is_some());
            // Entries are sorted by the next column only within one value of this one.
            if !part.is_list() {
                break;
            }
            access.fixed_columns += 1;
        }
        let filtered = access.parts.iter().filter(|part| !matches!(part.role, Role::Joined));
        filtered.for_each(|part| access.served.insert(part.condition));
        if index.is_partial() { access.with_predicate() } else { Some(access) }
    }

    /// The positions of the join keys that it uses.
    pub fn joined_keys(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().filter(|part| matches!(part.role, Role::Joined)).map(|part| part.condition)
    }

    pub fn is_narrowed(&self) -> bool {
        !self.parts.is_empty() || self.index.is_partial()
    }

    pub fn is_unique_lookup(&self) -> bool {
        self.is_unique() && self.ranges <= 1.0
    }

    /// Each key range as the run of cells that it has in each variable. Only merged conditions have those.
    pub fn runs(&self) -> Vec<Vec<(&Variable, Range<u32>)>> {
        let mut ranges = vec![Vec::new()];
        for merged in self.parts.iter().filter_map(|part| self.conditions.get(part.condition)?.merged.as_ref()) {
            let extended = |range: &Vec<_>| {
                merged
                    .runs
                    .iter()
                    .map(|run| [&range[..], &[(merged.variable(), run.clone())]].concat())
                    .collect::<Vec<_>>()
            };
            ranges = ranges.iter().flat_map(extended).collect();
        }
        ranges
    }

    /// Whether each key range has at most one row. NULLs may repeat in a unique index.
    pub fn is_unique(&self) -> bool {
        let excludes_null = |part: &KeyPart| match part.role {
            Role::Fixes | Role::Joined => true,
            Role::Merged { .. } => self.conditions[part.condition]
                .merged
                .iter()
                .flat_map(|it| &it.runs)
                .all(|run| run.start != Cell::Null.index()),
            Role::IsNull | Role::Limits(_) | Role::Prefix(_) => false,
        };
        self.index.is_unique() && self.fixed_columns == self.index.key_count() && self.parts.iter().all(excludes_null)
    }

    /// The tests of a partial index's predicate that the served conditions do not imply. With any, the index lacks some rows
    /// that pass those.
    pub fn rest_of_predicate(&self) -> Vec<Expr> {
        let mut rest = self.index.predicate();
        if !rest.is_empty() {
            let served = self.served_exprs();
            rest.retain(|&test| !Clause::implied(&[test], &served));
        }
        rest
    }

    pub(super) fn served_exprs(&self) -> Vec<Expr> {
        self.served.clauses(&self.conditions).map(|clause| clause.expr).collect()
    }

    /// A partial index also serves the conditions that its predicate implies.
    fn with_predicate(mut self) -> Option<Self> {
        let predicate = self.index.predicate();
        let filters: Vec<Expr> = self.conditions.iter().map(|condition| condition.clause.expr).collect();
        // Postgres also proves a predicate from the joins, but the scan's own size is that before them.
        if !self.is_joined && !Clause::implied(&predicate, &filters) {
            return None;
        }
        for position in (0..filters.len()).filter(|&at| Clause::implied(&filters[at..=at], &predicate)) {
            self.served.insert(position);
            self.used.insert(position);
        }
        Some(self)
    }

    /// Keeps a prefix among the parts from `start` on, or else the first for each end.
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
    /// Whether it gives its column single values, and no range.
    fn is_list(self) -> bool {
        matches!(self.role, Role::Joined | Role::Fixes | Role::IsNull | Role::Merged { is_list: true })
    }

    /// `None` unless Postgres could use the condition at this position on the column.
    fn of(query: Query, column: IndexColumn, conditions: &[Condition], position: usize) -> Option<Self> {
        let condition = Some(&conditions[position]).filter(|condition| condition.tested.equals(column.expr))?;
        let part = |role, operand_type| Self { column, condition: position, role, operand_type };
        let (operator, collation, is_turned) = match condition.test {
            Test::IsNull => return Some(part(Role::IsNull, column.order.input_type)),
            Test::Is(_) => return Some(part(Role::Fixes, column.order.input_type)),
            Test::Compare { operator, collation, is_turned, .. } => (operator, collation, is_turned),
            Test::AnyOf { operator, collation, .. } => (operator, collation, false),
            Test::Merged => {
                let merged = condition
                    .merged
                    .as_ref()
                    .filter(|it| it.variable().order.is_none_or(|order| order == column.order))?;
                return Some(part(Role::Merged { is_list: merged.is_list }, column.order.input_type));
            }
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
        let fits_collation = [Oid::INVALID, collation].contains(&column.collation)
            || collation == Oid::INVALID && comparison == Comparison::Equal && column.order.is_deterministic();
        if own_type != column.order.input_type || !fits_collation {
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
