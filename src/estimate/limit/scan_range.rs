//! Which entries a scan covers, and in which order.

use crate::estimate::scan::Scan;
use crate::evidence::index::{Condition, ConditionSet, IndexAccess};
use crate::pg::Oid;
use crate::pg::nodes::{Column, Expr, Order};
use crate::pg::planning::{Direction, Index, IndexColumn, Rel, Route};
use rowcast_core::logic::Comparison;

pub(super) struct ScanRange {
    pub route: Route,
    /// The positions of the clauses that all its entries pass.
    pub served: Vec<usize>,
    pub entries: f64,
    /// Rows that are equal in all of these lie in the order of the heap. `None` if samples do not hold its first key.
    pub keys: Option<Vec<SortKey>>,
}

#[derive(Clone, Copy)]
pub(super) struct SortKey {
    pub column: Column,
    pub order: Order,
    /// Whether the scan meets the keys in descending order.
    pub is_descending: bool,
    pub are_nulls_first: bool,
}

impl ScanRange {
    /// Ties beyond so many sort keys are seldom large.
    pub const MAX_KEYS: usize = 3;

    pub fn of(scan: &Scan, route: Route) -> Self {
        let (path, direction) = match route {
            Route::Index(path, direction) => (path, direction),
            Route::Heap => return Self { route, served: Vec::new(), entries: scan.table_rows, keys: Some(Vec::new()) },
            // Only a join's scan has this route, and its cost is that of the rows that reach the join.
            Route::Parts => {
                let keys: Vec<_> = scan
                    .rel
                    .query
                    .sort_keys()
                    .into_iter()
                    .take(Self::MAX_KEYS)
                    .map_while(|key| SortKey::of_query(scan.rel, key))
                    .collect();
                return Self {
                    route,
                    served: scan.predicate.all(),
                    entries: scan.rel.rows(),
                    keys: Some(keys).filter(|keys| !keys.is_empty()),
                };
            }
        };
        let conditions = path.conditions();
        let clauses =
            conditions.iter().map(|used| used.clause).chain(path.index.predicate().into_iter().map(Into::into));
        let as_matched = clauses.take(ConditionSet::CAPACITY).map(Condition::of).collect();
        let fixed = IndexAccess::of(path.index, &as_matched, &[], 1).map_or(0, |access| access.fixed_columns);
        // A condition on a later column is tested on each entry, and ends the scan no sooner than a filter does.
        let bounds: Vec<_> = conditions.iter().filter(|used| used.column <= fixed).map(|used| used.clause).collect();
        let tested = path.filters_to_test();
        let served = scan.predicate.all().into_iter().filter(|&at| {
            bounds.contains(&scan.predicate.clauses[at]) || !tested.contains(&scan.predicate.clauses[at])
        });
        let fraction = match bounds.len() {
            count if count == conditions.len() => path.selectivity(),
            _ => scan.rel.query.stock_selectivity(scan.rel, bounds.iter().copied()).get(),
        };
        let keys: Vec<_> = path
            .index
            .btree_columns()
            .skip(fixed)
            .take(Self::MAX_KEYS)
            .map_while(|column| SortKey::of(column, direction))
            .collect();
        let is_ordered = !keys.is_empty() || fixed == path.index.key_count();
        Self {
            route,
            served: served.collect(),
            entries: fraction * scan.rel.tuples(),
            keys: is_ordered.then_some(keys),
        }
    }

    /// The fewest entries of the indexes that start with what its other filters test, by Postgres's estimate.
    pub fn fewest_entries_elsewhere(&self, scan: &Scan) -> Option<f64> {
        let entries = |index: Index| {
            let first = index.key_expressions().next().filter(|_| index.covers_the_scan())?.columns()?;
            let open = scan
                .predicate
                .all()
                .into_iter()
                .filter(|clause| !self.served.contains(clause))
                .map(|clause| scan.predicate.clauses[clause]);
            let tests = open.filter(|clause| {
                clause.expr.columns().is_some_and(|columns| columns.iter().any(|column| first.contains(column)))
            });
            Some(scan.rel.tuples() * scan.rel.query.stock_selectivity(scan.rel, tests).get())
        };
        scan.rel.indexes().filter_map(entries).reduce(f64::min)
    }

    pub fn is_backward(&self) -> bool {
        matches!(self.route, Route::Index(_, Direction::Backward))
    }
}

impl SortKey {
    fn of_query(rel: Rel, (key, operator, are_nulls_first): (Expr, Oid, bool)) -> Option<Self> {
        let column =
            key.as_column().filter(|column| column.relation == rel.id() && column.collation == key.collation())?;
        let order = Order::of(column.type_oid, column.collation)?;
        Some(Self {
            column,
            order,
            is_descending: order.comparison(operator)?.0 == Comparison::Greater,
            are_nulls_first,
        })
    }

    /// `None` unless samples are sorted as the index is.
    fn of(indexed: IndexColumn, direction: Direction) -> Option<Self> {
        let column = indexed.expr.as_column()?;
        let order = Order::of(column.type_oid, column.collation).filter(|&order| order == indexed.order)?;
        let is_backward = direction == Direction::Backward;
        Some(Self {
            column,
            order,
            is_descending: indexed.descending != is_backward,
            are_nulls_first: indexed.nulls_first != is_backward,
        })
    }
}
