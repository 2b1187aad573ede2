//! Finds rows that pass the filters of a subquery's one table: in an index if one serves, and otherwise in the samples.

use crate::estimate::likely::ValueSource;
use crate::estimate::scan::{Head, Scan, Scans, Stratum, may_draw_from_range};
use crate::pg::Oid;
use crate::pg::access::Row;
use crate::pg::nodes::{Column, Expr, Layout, Order};
use crate::pg::planning::{Direction, Index, Rel};
use crate::summary::SampledColumn;
use rowcast_core::effort::MOST_ENTRIES;
use rowcast_core::logic::Comparison;
use rowcast_core::{sample, walk};
use std::cmp::Ordering;

/// Each partition takes a descent or a sample of its own.
const MOST_LEAVES: usize = 64;
/// Fewer sampled elements say too little of a longer list.
const LEAST_SAMPLED_ELEMENTS: usize = 8;

/// The stored form of some columns of a row. `None` is NULL.
pub(super) type Cells = Vec<Option<Vec<u8>>>;

pub(super) struct Found {
    pub rows: Vec<Cells>,
    pub source: ValueSource,
    /// They are what the table holds now.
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
    rel: Rel,
    /// Itself, or its partitions that have pages.
    leaves: Vec<Rel>,
}

/// What is wanted of one leaf.
#[derive(Clone, Copy)]
enum Request {
    Any(usize),
    /// Or so many that stand for all.
    All(usize),
    /// By the last column.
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
            leaves_of(rel).into_iter().filter(|leaf| leaf.size().is_none_or(|size| size.pages > 0)).collect::<Vec<_>>();
        let is_table = |rel: &Rel| {
            rel.table().is_some()
                && !rel.is_left_alone()
                && !rel.filters().iter().any(|filter| filter.removes_no_share())
        };
        (is_table(&rel) && leaves.len() <= MOST_LEAVES && leaves.iter().all(is_table)).then_some(Self {
            scans,
            rel,
            leaves,
        })
    }

    pub fn any_rows(&self, columns: &[Column], count: usize) -> Option<Found> {
        let mut found = self.read(columns, Request::Any(count))?;
        found.rows.truncate(count);
        // A sample without such a row does not show that the table has none.
        (found.is_exact || !found.rows.is_empty()).then_some(found)
    }

    pub fn all_rows(&self, columns: &[Column], most: usize) -> Option<Found> {
        let found = self.read(columns, Request::All(most.div_ceil(self.leaves.len().max(1))))?;
        (found.is_exact || found.scale == 1.0 && !found.rows.is_empty() || found.rows.len() >= LEAST_SAMPLED_ELEMENTS)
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
            let own: Vec<Column> = columns.iter().map(|&column| self.column_of(leaf, column)).collect::<Option<_>>()?;
            let scan = self.scans.scan_without_sample(leaf)?;
            let mut found = self.by_index(&scan, &own, request).or_else(|| self.by_samples(leaf, &own, request))?;
            found.is_exact &= scan.likely_values(&scan.all()).iter().all(|(_, value)| value.is_exact);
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

    fn column_of(&self, rel: Rel, column: Column) -> Option<Column> {
        let Some(parent) = rel.parent().filter(|_| rel != self.rel) else {
            return Some(column).filter(|column| column.relation == rel.id());
        };
        parent
            .child_column(rel, self.column_of(parent, column)?.number)?
            .as_column()
            .filter(|own| own.type_oid == column.type_oid)
    }

    fn by_index(&self, scan: &Scan, columns: &[Column], request: Request) -> Option<Found> {
        if !may_draw_from_range(&self.scans.context, scan.rel, columns) {
            return None;
        }
        let mut indexes: Vec<Index> = scan.rel.indexes().collect();
        indexes.sort_by_cached_key(|&index| {
            (
                !index.is_unique() || scan.fixed_columns(index) < index.key_count(),
                std::cmp::Reverse(scan.fixed_columns(index)),
            )
        });
        let (head, count) = indexes.into_iter().find_map(|index| self.head_of(scan, index, columns, request))?;
        let layouts: Vec<Layout> = columns.iter().map(|column| Layout::of(column.type_oid)).collect();
        let mut rows: Vec<Option<Cells>> = Vec::new();
        let read = scan.read_head(head, |_, row| {
            rows.push(cells_of(row, columns, &layouts));
            rows.len() < count
        })?;
        let is_complete = read.is_whole_range || rows.len() >= count && !matches!(request, Request::All(_));
        let rows = rows.into_iter().collect::<Option<_>>().filter(|_| is_complete)?;
        Some(Found { rows, source: ValueSource::Index(head.index), is_exact: true, scale: 1.0 })
    }

    /// With the number of rows to stop at. `None` if the index does not serve the request.
    fn head_of(&self, scan: &Scan, index: Index, columns: &[Column], request: Request) -> Option<(Head, usize)> {
        let mut head = Head { index, direction: Direction::Forward, skips_nulls: false, most_entries: MOST_ENTRIES };
        let (count, sorting) = match request {
            Request::Any(count) => {
                return (scan.narrows(index) || scan.clauses.is_empty() && index.is_btree()).then_some((head, count));
            }
            Request::All(count) => {
                return (scan.narrows(index) && self.scans.rows(scan.rel).value <= count as f64)
                    .then_some((head, count));
            }
            Request::First(count, sorting) => (count, sorting),
        };
        let key = index.btree_columns().nth(scan.fixed_columns(index));
        let key = key.filter(|key| {
            key.expr.as_column() == columns.last().copied() && key.order == sorting.order && index.covers_the_scan()
        })?;
        let is_backward = key.descending != sorting.is_descending;
        head.direction = if is_backward { Direction::Backward } else { Direction::Forward };
        head.skips_nulls = sorting.are_nulls_first != Some(key.nulls_first != is_backward);
        head.most_entries = walk::head_entries(count as f64);
        Some((head, count))
    }

    fn by_samples(&self, leaf: Rel, columns: &[Column], request: Request) -> Option<Found> {
        let scan = leaf.may_read_visible(columns.iter().copied()).then(|| self.scans.scan(leaf))??;
        let strata = scan
            .strata(&columns.iter().map(|column| column.number).collect::<Vec<_>>())
            .filter(|strata| strata.unjudged.is_empty())?;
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

fn leaves_of(rel: Rel) -> Vec<Rel> {
    if rel.is_parent() { rel.children().into_iter().flat_map(leaves_of).collect() } else { vec![rel] }
}

/// `None` if a value is too wide to store.
fn cells_of(row: &Row, columns: &[Column], layouts: &[Layout]) -> Option<Cells> {
    let cell = |(column, &layout): (&Column, &Layout)| match row.get(column.number, layout) {
        Some(value) => value.to_bytes().map(Some),
        None => Some(None),
    };
    columns.iter().zip(layouts).map(cell).collect()
}

fn sampled_cells(columns: &[SampledColumn], row: usize) -> Option<Cells> {
    let cell = |column: &SampledColumn| match column.data.value(row) {
        sample::Value::Null => Some(None),
        sample::Value::Entry(entry) => Some(Some(column.data.dictionary.get(entry).to_vec())),
        sample::Value::TooWide => None,
    };
    columns.iter().map(cell).collect()
}
