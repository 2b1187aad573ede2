//! Draws training queries: conjunctions of ranges, equalities and lists around real rows, and near those that statements
//! have asked.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::range::ColumnFilter;
use super::range_columns::Column;

/// Drawn evenly. Longer conjunctions are less common, but more often rare.
const FILTER_COUNTS: [usize; 9] = [2, 2, 3, 3, 3, 4, 4, 5, 6];
/// An asked conjunction is cut to so many filters, as the evidence of each subset of them is gathered.
const MAX_FILTERS: usize = 8;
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

/// The fraction of queries that lie near an asked one. With more, the model does worse on conjunctions that are new.
const MAX_NEAR_FRACTION: f64 = 0.3;
/// One asked conjunction gets at most this fraction, so that a few do not draw the whole model towards them.
const NEAR_FRACTION_OF_EACH: f64 = 0.005;
/// Each end of an asked range moves by up to this fraction of its width, and mostly by far less.
const MAX_MOVEMENT: f64 = 0.3;

/// A conjunction that a statement has asked, ordered by column.
pub type AskedRanges = Vec<AskedRange>;

/// A column, and the ranks of a filter's two ends in 65,535ths of the rows. So it holds no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AskedRange(i16, u16, u16);

impl AskedRange {
    pub fn new(ColumnFilter { id, low, high, .. }: ColumnFilter) -> Self {
        let [low, high] = [low, high].map(|rank| (rank * f64::from(u16::MAX)).round() as u16);
        Self(id, low, high)
    }

    pub fn column(self) -> i16 {
        self.0
    }

    /// The first and the last code of the range, after each end has moved by up to this `fraction` of its width.
    fn moved(self, column: &Column, fraction: f64, random: &mut Rng) -> (u16, u16) {
        let rows = column.sorted.len();
        let [low, high] = [self.1, self.2].map(|rank| f64::from(rank) / f64::from(u16::MAX) * rows as f64);
        let [first, last] = [low + 0.5, high - 0.5].map(|rank| {
            let moved = rank + fraction * (high - low) * (2.0 * random.f64() - 1.0);
            column.sorted[(moved as usize).min(rows - 1)]
        });
        (first.min(last), last.max(first))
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
    pub fn draw(columns: &[Column], asked: &[AskedRanges], random: &mut Rng) -> Query {
        let centre = random.usize(columns[0].sorted.len()..columns[0].codes.len());
        let near_fraction = MAX_NEAR_FRACTION.min(NEAR_FRACTION_OF_EACH * asked.len() as f64);
        let asked = random.choice(asked).filter(|_| random.f64() < near_fraction);
        let near = asked.map(|asked| runs_near(asked, columns, random)).filter(|runs| runs.len() > 1);
        let runs = near.unwrap_or_else(|| runs_around(centre, columns, random)).into_iter();
        let mut filters: Vec<Filter> = runs
            .map(|(column, runs)| Filter { column, description: describe(&columns[column], &runs), runs })
            .collect();
        filters.sort_by(|left, right| left.description.selectivity.total_cmp(&right.description.selectivity));
        Query { filters, centre }
    }
}

/// Places among the columns, each with the codes that pass.
type Runs = Vec<(usize, Vec<(u16, u16)>)>;

fn runs_near(asked: &AskedRanges, columns: &[Column], random: &mut Rng) -> Runs {
    let movement = MAX_MOVEMENT * random.f64().powi(2);
    let of_range = |range: &AskedRange| {
        let place = columns.iter().position(|column| column.id == range.column())?;
        Some((place, vec![range.moved(&columns[place], movement, random)]))
    };

    asked.iter().filter_map(of_range).take(MAX_FILTERS).collect()
}

fn runs_around(centre: usize, columns: &[Column], random: &mut Rng) -> Runs {
    let count = FILTER_COUNTS[random.usize(..FILTER_COUNTS.len())];
    let shared_shape = (random.f64() < ALIGNED_FRACTION).then(|| [random.f64(), random.f64()]);
    let places = random.choose_multiple(0..columns.len(), count);
    let of_place = |place: usize| {
        let column = &columns[place];
        let row = if random.f64() < STRAY_FRACTION { random.usize(..column.codes.len()) } else { centre };
        let shape = shared_shape.unwrap_or_else(|| [random.f64(), random.f64()]);
        (place, draw_runs(column, column.codes[row], shape, random))
    };
    places.into_iter().map(of_place).collect()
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

fn draw_runs(column: &Column, code: u16, [narrowness, offset]: [f64; 2], random: &mut Rng) -> Vec<(u16, u16)> {
    if code == 0 {
        return vec![(0, 0)];
    }
    let rows = column.sorted.len();
    let (below, through) = column.ranks(code);
    let is_category =
        column.distinct() <= MAX_CATEGORIES || (through - below) as f64 >= CATEGORY_SELECTIVITY * rows as f64;
    if random.f64() < if is_category { EQUALITY_FRACTION } else { RARE_EQUALITY_FRACTION } {
        let others = if random.f64() < LIST_FRACTION { random.usize(1..MAX_LIST_VALUES) } else { 0 };
        let mut values: Vec<u16> = (0..others).map(|_| column.sorted[random.usize(..rows)].max(1)).collect();
        values.push(code);
        values.sort_unstable();
        values.dedup();
        return values.into_iter().map(|value| (value, value)).collect();
    }
    let rank = random.usize(below..=through) as f64;
    let width = rows as f64 * NARROWEST_RANGE.powf(narrowness);
    let start = rank - width * offset;
    let code_at = |rank: f64| column.sorted[(rank as usize).min(rows - 1)];
    let (first, last) = (code_at(start).clamp(1, code), code_at(start + width).max(code));
    match (random.f64() < ONE_SIDED_FRACTION, random.bool()) {
        (true, true) => vec![(1, last)],
        (true, false) => vec![(first, u16::MAX)],
        (false, _) => vec![(first, last)],
    }
}
