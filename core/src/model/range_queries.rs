//! Draws training queries: conjunctions of ranges, equalities and lists around real rows.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::range::ColumnFilter;
use super::range_columns::Column;
use crate::logic::{Cell, CellSet};

/// Drawn evenly. Longer conjunctions are less common, but more often rare.
const FILTER_COUNTS: [usize; 9] = [2, 2, 3, 3, 3, 4, 4, 5, 6];
/// The fraction of filters whose values come from another row, so that some queries match next to nothing.
const STRAY_FRACTION: f64 = 0.01;
/// A value is a category if its column has few values, or if it is common.
const MAX_CATEGORIES: usize = 1_000;
const CATEGORY_SELECTIVITY: f64 = 0.005;
/// The fraction of filters that are equalities or lists, on a category and on another value.
const EQUALITY_FRACTION: f64 = 0.5;
const RARE_EQUALITY_FRACTION: f64 = 0.05;
const LIST_FRACTION: f64 = 0.3;
const MAX_LIST_VALUES: usize = 4;
const ONE_SIDED_FRACTION: f64 = 0.35;
/// A two-sided range holds between this fraction of the rows and all of them, evenly on a logarithmic scale.
const NARROWEST_RANGE: f64 = 0.002;

/// The fraction of queries whose ranges all have one width and offset, as a box on a map or a window in time has.
const ALIGNED_FRACTION: f64 = 0.25;

/// The fraction of queries that take the shape of a statement. The others prepare for new shapes on the same columns.
const ASKED_FRACTION: f64 = 0.8;
/// A query's centre is the one of so many rows that suits its shape best.
const CENTRES_TRIED: usize = 32;

/// A conjunction without its constants, ordered by column.
pub type RangeShape = Vec<FilterShape>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "(i16, Kind, u8)", from = "(i16, Kind, u8)")]
pub struct FilterShape {
    pub id: i16,
    kind: Kind,
    /// The filter passes about a quarter to this power of the rows.
    rarity: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Kind {
    Equal,
    List,
    Below,
    Above,
    Between,
}

/// Shapes are also lines of a file, which each connection reads, so they leave their fields' names out.
impl From<FilterShape> for (i16, Kind, u8) {
    fn from(FilterShape { id, kind, rarity }: FilterShape) -> Self {
        (id, kind, rarity)
    }
}

impl From<(i16, Kind, u8)> for FilterShape {
    fn from((id, kind, rarity): (i16, Kind, u8)) -> Self {
        Self { id, kind, rarity }
    }
}

impl FilterShape {
    /// The shape of a filter that passes these `cells` of the column `id`.
    pub fn new(id: i16, cells: &CellSet, selectivity: f64) -> Self {
        let (start, end) = (cells.runs().next().map(|run| run.start), cells.runs().last().map(|run| run.end));
        let kind = match (start <= Some(Cell::Below(0).index()), end == Some(CellSet::OPEN_END)) {
            _ if cells.is_list() && cells.runs().len() == 1 => Kind::Equal,
            _ if cells.is_list() => Kind::List,
            (true, false) => Kind::Below,
            (false, true) => Kind::Above,
            _ => Kind::Between,
        };
        Self { id, kind, rarity: if cells.is_list() { 0 } else { selectivity.log(0.25).min(8.0) as u8 } }
    }

    /// How many stored rows lie between `code` and the part of the column that such a filter can cover.
    fn distance(self, column: &Column, code: u16) -> usize {
        let (rows, nulls, (below, through)) = (column.sorted.len(), column.ranks(0).1, column.ranks(code));
        let reach = rows >> (2 * self.rarity.min(16));
        match self.kind {
            _ if code == 0 => rows,
            Kind::Below => (below - nulls).saturating_sub(reach),
            Kind::Above => (rows - through).saturating_sub(reach),
            Kind::Equal | Kind::List | Kind::Between => 0,
        }
    }
}

pub(super) struct Query {
    /// Most selective first.
    pub filters: Vec<Filter>,
    /// It lies outside the stored sample, as it nearly always does for a real query on a large table.
    pub centre: usize,
}

pub(super) struct Filter {
    pub column: usize,
    /// Runs of codes, disjoint and in order; both ends are included.
    pub runs: Vec<(u16, u16)>,
    pub description: ColumnFilter,
}

impl Query {
    pub fn draw(columns: &[Column], asked: &[RangeShape], random: &mut Rng) -> Query {
        let (stored_rows, rows) = (columns[0].sorted.len(), columns[0].codes.len());
        let place_of = |shape: &FilterShape| Some((columns.iter().position(|it| it.id == shape.id)?, Some(*shape)));
        let asked = random.choice(asked).filter(|_| random.f64() < std::env::var("AF").map_or(ASKED_FRACTION, |it| it.parse().unwrap()));
        let mut places: Vec<_> = asked.into_iter().flatten().filter_map(place_of).collect();
        if places.len() < 2 {
            let count = FILTER_COUNTS[random.usize(..FILTER_COUNTS.len())];
            places = random.choose_multiple(0..columns.len(), count).into_iter().map(|place| (place, None)).collect();
        }
        // A narrow range that is open at one end lies at the column's end, so only a row from there can be its centre.
        let misfit = |&row: &usize| -> usize {
            let of_filter = |&(place, shape): &(usize, Option<FilterShape>)| {
                Some(shape?.distance(&columns[place], columns[place].codes[row]))
            };
            places.iter().filter_map(of_filter).sum()
        };
        let centres = std::iter::repeat_with(|| random.usize(stored_rows..rows)).take(CENTRES_TRIED);
        let centre = centres.min_by_key(misfit).unwrap_or(stored_rows);
        let shared_shape = (random.f64() < ALIGNED_FRACTION).then(|| [random.f64(), random.f64()]);
        let mut filters: Vec<Filter> = places
            .into_iter()
            .map(|(place, asked)| {
                let column = &columns[place];
                let row = if random.f64() < STRAY_FRACTION { random.usize(..rows) } else { centre };
                let (code, [narrowness, offset]) =
                    (column.codes[row], shared_shape.unwrap_or_else(|| [random.f64(), random.f64()]));
                let (kind, fraction) = match asked {
                    Some(shape) => (shape.kind, 0.25_f64.powf(f64::from(shape.rarity) + narrowness)),
                    None => (draw_kind(column, code, random), NARROWEST_RANGE.powf(narrowness)),
                };
                let runs = draw_runs(column, code, kind, [fraction, offset], random);
                Filter { column: place, description: describe(column, &runs), runs }
            })
            .collect();
        filters.sort_by(|left, right| left.description.selectivity.total_cmp(&right.description.selectivity));
        Query { filters, centre }
    }
}

fn describe(column: &Column, runs: &[(u16, u16)]) -> ColumnFilter {
    let fraction = |rows: usize| rows as f64 / column.sorted.len() as f64;
    let rows: usize = runs.iter().map(|&(first, last)| column.ranks(last).1 - column.ranks(first).0).sum();
    ColumnFilter {
        id: column.id,
        low: fraction(column.ranks(runs[0].0).0),
        high: fraction(column.ranks(runs[runs.len() - 1].1).1),
        selectivity: fraction(rows),
    }
}

fn draw_kind(column: &Column, code: u16, random: &mut Rng) -> Kind {
    let (below, through) = column.ranks(code);
    let is_common = (through - below) as f64 >= CATEGORY_SELECTIVITY * column.sorted.len() as f64;
    let is_category = column.distinct() <= MAX_CATEGORIES || is_common;
    if random.f64() < if is_category { EQUALITY_FRACTION } else { RARE_EQUALITY_FRACTION } {
        return if random.f64() < LIST_FRACTION { Kind::List } else { Kind::Equal };
    }
    match (random.f64() < ONE_SIDED_FRACTION, random.bool()) {
        (true, true) => Kind::Below,
        (true, false) => Kind::Above,
        (false, _) => Kind::Between,
    }
}

/// A filter that `code` passes. A range holds this `fraction` of the rows, and has `code` at this `offset` within it.
fn draw_runs(
    column: &Column,
    code: u16,
    kind: Kind,
    [fraction, offset]: [f64; 2],
    random: &mut Rng,
) -> Vec<(u16, u16)> {
    if code == 0 {
        return vec![(0, 0)];
    }
    let (rows, (below, through)) = (column.sorted.len(), column.ranks(code));
    let width = rows as f64 * fraction;
    let start = random.usize(below..=through) as f64 - width * offset;
    let code_at = |rank: f64| column.sorted[(rank as usize).min(rows - 1)];
    let (first, last) = (code_at(start).clamp(1, code), code_at(start + width).max(code));
    match kind {
        Kind::Below => vec![(1, last)],
        Kind::Above => vec![(first, u16::MAX)],
        Kind::Between => vec![(first, last)],
        Kind::Equal | Kind::List => {
            let others = if kind == Kind::List { random.usize(1..MAX_LIST_VALUES) } else { 0 };
            let mut values: Vec<u16> = (0..others).map(|_| column.sorted[random.usize(..rows)].max(1)).collect();
            values.push(code);
            values.sort_unstable();
            values.dedup();
            values.into_iter().map(|value| (value, value)).collect()
        }
    }
}
