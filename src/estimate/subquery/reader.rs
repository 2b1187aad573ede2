//! Finds rows that pass the filters of a subquery's one table: in an index if one serves, and otherwise in the samples.

use crate::estimate::likely::ValueSource;
use crate::estimate::scan::{Scan, Scans, rows, values};
use crate::evidence::index::{IndexAccess, IndexEndpoint};
use crate::evidence::subquery::Cells;
use crate::evidence::{SampledColumn, Stratum, Want};
use crate::pg::Oid;
use crate::pg::nodes::{Column, Expr, Layout, Order};
use crate::pg::planning::{Direction, Rel};
use rowcast_core::effort::MAX_ENTRIES;
use rowcast_core::logic::Comparison;
use rowcast_core::{limit, sample};
use std::cmp::Ordering;

/// Each partition takes a descent or a sample of its own.
const MAX_LEAVES: usize = 64;
/// Fewer sampled elements say too little of a longer list.
const MIN_SAMPLED_ELEMENTS: usize = 8;

pub(super) struct Found {
    pub rows: Vec<Cells>,
    pub source: ValueSource,
    /// They are likely to be just what the table holds now.
    pub is_exact: bool,
    /// All rows were wanted, and there are this many times as many.
    pub scale: f64,
}

/// The order in which rows are wanted.
#[derive(Clone, Copy)]
pub(super) struct Sorting {
    pub column: Column,
    order: Order,
    is_descending: bool,
    /// `None` if they are passed over, as by `min` and `max`.
    are_nulls_first: Option<bool>,
}

pub(super) struct Reader<'a> {
    scans: &'a Scans,
    /// The table, or its partitions that have pages.
    leaves: Vec<Rel>,
}

/// What is wanted of one leaf.
#[derive(Clone, Copy)]
enum Request {
    Any(usize),
    /// Or so many that stand for all.
    All(usize),
    /// The first rows are wanted, sorted by the last column.
    First(usize, Sorting),
}

impl Sorting {
    /// `operator` tells whether one value comes before another. `None` unless `key` is a column, in its own order.
    pub fn of(key: Expr, operator: Oid, collation: Oid, are_nulls_first: Option<bool>) -> Option<Self> {
        let column = key.as_column()?;
        let order = Order::of(column.type_oid, collation)
            .filter(|&order| Some(order) == Order::of(column.type_oid, column.collation))?;
        let (comparison, ..) = order.comparison(operator)?;
        Some(Self { column, order, is_descending: comparison == Comparison::Greater, are_nulls_first })
    }

    fn compare<T>(self, values: [Option<T>; 2], compare: impl FnOnce(T, T) -> Ordering) -> Ordering {
        let null_side = if self.are_nulls_first == Some(true) { Ordering::Less } else { Ordering::Greater };
        match values {
            [Some(a), Some(b)] if self.is_descending => compare(b, a),
            [Some(a), Some(b)] => compare(a, b),
            [None, Some(_)] => null_side,
            [Some(_), None] => null_side.reverse(),
            [None, None] => Ordering::Equal,
        }
    }
}

impl<'a> Reader<'a> {
    /// `None` unless `rel` is a table, and all its filters can be judged row by row.
    pub fn new(scans: &'a Scans, rel: Rel) -> Option<Self> {
        let leaves =
            rel.leaves().into_iter().filter(|leaf| leaf.size().is_none_or(|size| size.pages > 0)).collect::<Vec<_>>();
        let is_table = |rel: &Rel| {
            rel.table().is_some() && !rel.is_left_alone() && !rel.filters().iter().any(|filter| filter.is_redundant())
        };
        (is_table(&rel) && leaves.len() <= MAX_LEAVES && leaves.iter().all(is_table)).then_some(Self { scans, leaves })
    }

    pub fn any_rows(&self, columns: &[Column], count: usize) -> Option<Found> {
        let mut found = self.read(columns, Request::Any(count))?;
        found.rows.truncate(count);
        // A sample without such a row does not show that the table has none.
        (found.is_exact || !found.rows.is_empty()).then_some(found)
    }

    pub fn all_rows(&self, columns: &[Column], most: usize) -> Option<Found> {
        let found = self.read(columns, Request::All(most.div_ceil(self.leaves.len().max(1))))?;
        (found.is_exact || found.scale == 1.0 && !found.rows.is_empty() || found.rows.len() >= MIN_SAMPLED_ELEMENTS)
            .then_some(found)
    }

    pub fn first_rows(&self, columns: &[Column], sorting: Sorting, count: usize) -> Option<Found> {
        let mut found = self.read(&[columns, &[sorting.column]].concat(), Request::First(count, sorting))?;
        let (layout, order) = (Layout::of(sorting.column.type_oid), sorting.order);
        let comparator = order.comparator(order.input_type, order.input_type)?;
        let key = |cells: &Cells| cells[columns.len()].as_ref().map(|bytes| layout.load(bytes));
        found.rows.sort_by(|a, b| sorting.compare([key(a), key(b)], |a, b| comparator.compare(a, b)));
        found.rows.truncate(count);
        (!found.rows.is_empty()).then_some(found)
    }

    fn read(&self, columns: &[Column], request: Request) -> Option<Found> {
        let mut whole: Option<Found> = None;
        for &leaf in &self.leaves {
            let own: Vec<Column> =
                columns.iter().map(|&column| leaf.inherited_column(column)).collect::<Option<_>>()?;
            let scan = self.scans.scan_without_sample(leaf)?;
            let mut found = self.by_index(&scan, &own, request).or_else(|| self.by_samples(leaf, &own, request))?;
            found.is_exact &=
                values::likely_values(&scan, &scan.predicate.all()).iter().all(|(_, value)| value.is_exact);
            if let Some(mut before) = whole {
                let rows = before.scale * before.rows.len() as f64 + found.scale * found.rows.len() as f64;
                found.rows.append(&mut before.rows);
                (found.is_exact, found.scale) =
                    (found.is_exact && before.is_exact, (rows / found.rows.len() as f64).max(1.0));
            }
            whole = Some(found);
        }
        whole
    }

    fn by_index(&self, scan: &Scan, columns: &[Column], request: Request) -> Option<Found> {
        let mut accesses: Vec<IndexAccess> =
            scan.rel.indexes().filter_map(|index| rows::index_access(scan, index)).collect();
        accesses.retain(|access| access.ranges == 1.0);
        accesses.sort_by_key(|access| (!access.is_unique(), std::cmp::Reverse(access.fixed_columns)));
        let ((endpoint, count), access) = accesses
            .into_iter()
            .find_map(|access| Some((self.endpoint_of(scan, &access, columns, request)?, access)))?;
        let index = access.index;
        let mut rows: Vec<Option<Cells>> = Vec::new();
        let read = rows::read_endpoint(scan, access, endpoint, columns, |_, cells| {
            rows.push(cells);
            rows.len() < count
        })?;
        let is_complete = read.is_whole_range || rows.len() >= count && !matches!(request, Request::All(_));
        let rows = rows.into_iter().collect::<Option<_>>().filter(|_| is_complete)?;
        Some(Found { rows, source: ValueSource::Index(index), is_exact: true, scale: 1.0 })
    }

    /// The index endpoint to read, with the number of rows to stop at. `None` if the index does not serve the request.
    fn endpoint_of(
        &self,
        scan: &Scan,
        access: &IndexAccess,
        columns: &[Column],
        request: Request,
    ) -> Option<(IndexEndpoint, usize)> {
        let mut endpoint =
            IndexEndpoint { direction: Direction::Forward, skips_nulls: false, max_entries: MAX_ENTRIES };
        let narrows = access.served.count() > 0;
        let (count, sorting) = match request {
            Request::Any(count) => return (narrows || scan.predicate.clauses.is_empty()).then_some((endpoint, count)),
            Request::All(count) => {
                return (narrows && self.scans.rows(scan.rel).value <= count as f64).then_some((endpoint, count));
            }
            Request::First(count, sorting) => (count, sorting),
        };
        let key = access.index.btree_columns().nth(access.fixed_columns);
        let key = key.filter(|key| key.expr.as_column() == columns.last().copied() && key.order == sorting.order)?;
        let is_backward = key.descending != sorting.is_descending;
        endpoint.direction = if is_backward { Direction::Backward } else { Direction::Forward };
        endpoint.skips_nulls = sorting.are_nulls_first != Some(key.nulls_first != is_backward);
        endpoint.max_entries = limit::endpoint_entries(count as f64);
        Some((endpoint, count))
    }

    fn by_samples(&self, leaf: Rel, columns: &[Column], request: Request) -> Option<Found> {
        let (scan, numbers) = (self.scans.scan(leaf)?, columns.iter().map(|column| column.number).collect::<Vec<_>>());
        let strata = rows::strata(&scan, &numbers, Want::Hits).filter(|strata| strata.unjudged.is_empty())?;
        let (Request::Any(count) | Request::All(count) | Request::First(count, _)) = request;
        let (mut rows, mut all_rows) = (Vec::new(), 0.0);
        // New rows come first, as the stored ones may be gone.
        for part @ Stratum { passing, .. } in strata.parts.iter().rev() {
            let data: Vec<SampledColumn> =
                columns.iter().map(|&column| part.rows.column(column)).collect::<Option<_>>()?;
            let stored = data.iter().map(|column| column.data.rows()).min().unwrap_or(usize::MAX);
            let mut hits: Vec<usize> = passing.ones().take_while(|&row| row < stored).collect();
            if let (Request::First(_, sorting), Some(key)) = (request, data.last())
                && hits.len() > count
            {
                hits.select_nth_unstable_by(count, |&a, &b| {
                    sorting.compare([key.entry(a), key.entry(b)], |a, b| a.cmp(&b))
                });
            }
            for row in hits.into_iter().take(count) {
                rows.push(sampled_cells(&data, row)?);
            }
            all_rows += part.weight() * passing.count() as f64;
        }
        let stored = &strata.parts[0];
        let is_whole = scan.is_untouched() && stored.weight() <= 1.0 && rows.len() >= stored.passing.count().min(count);
        let scale = if matches!(request, Request::All(_)) { (all_rows / rows.len() as f64).max(1.0) } else { 1.0 };
        Some(Found { rows, source: ValueSource::Sample(leaf), is_exact: is_whole && scale == 1.0, scale })
    }
}

fn sampled_cells(columns: &[SampledColumn], row: usize) -> Option<Cells> {
    let cell = |column: &SampledColumn| match column.data.value(row) {
        sample::Value::Null => Some(None),
        sample::Value::Entry(entry) => Some(Some(column.data.dictionary.get(entry).to_vec())),
        sample::Value::TooWide => None,
    };
    columns.iter().map(cell).collect()
}
