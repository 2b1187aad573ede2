//! How far a scan must go before a LIMIT stops it. The core's `limit` has the arithmetic and the reasons.
//!
//! For `WHERE depot = 7 ORDER BY id DESC LIMIT 20` along the primary key the steps are:
//!
//! | File | Step |
//! |---|---|
//! | `row_goal` | The scan is to give 20 of its 200,000 rows. A partition might have to give fewer, or none. |
//! | `scan_range` | The index serves no filter, so the scan covers the whole table, by `id` from the greatest. |
//! | `locate`, `cdf` | In that order, 60% of the sampled rows come before the first few of depot 7. |
//! | here | That is far, so the endpoint of the index is read to see whether it still holds. No row there passes. |
//! | `joined` | Had the filter been on another table, the sampled rows that join with it would have been located. |

mod cdf;
mod joined;
mod locate;
mod row_goal;
mod scan_range;

use super::join::Joins;
use super::scan::{Scan, Scans};
use crate::estimate::scan::rows;
use crate::evidence::index::{EndpointRead, IndexEndpoint};
use crate::pg::Oid;
use crate::pg::access::RowPosition;
use crate::pg::planning::{Clause, Direction, FastStartPath, Index, Query, Rel, RelId, Route, WindowPath};
use row_goal::{RowGoal, RowGoals};
use rowcast_core::{Memo, limit};
use scan_range::ScanRange;

/// Keeps what it has found of one query level's scans.
#[derive(Default)]
pub struct LimitEstimates {
    row_goals: RowGoals,
    of_scans: Memo<PathKey, Option<ScanFraction>>,
    of_joins: Memo<PathKey, Option<ScanFraction>>,
}

type PathKey = (RelId, Option<(Oid, Direction)>);

/// A scan that goes much further than Postgres thinks, or much less far.
#[derive(Clone, Copy)]
pub struct ScanFraction {
    pub rel: Rel,
    /// `None` for a scan of the heap, or of partitions.
    pub index: Option<(Index, Direction)>,
    pub wanted: f64,
    pub entries: f64,
    /// The fraction of those up to the last wanted row, and the fraction that Postgres charges for.
    pub fraction: f64,
    pub stock_fraction: f64,
    pub grounds: Grounds,
}

#[derive(Clone, Copy)]
pub enum Grounds {
    Sample,
    /// The first entries of the index were read.
    IndexEndpoint(EndpointRead),
    /// The scan runs for each outer row, and this fraction of those has no match to stop it.
    MissingValues(f64),
    /// It is not known where the rows lie, so the fraction is a hedge.
    Unknown,
}

impl ScanFraction {
    /// The startup cost with which the planner charges `path` for this part of its length.
    pub fn startup_cost(&self, path: FastStartPath) -> f64 {
        // A hedge is no reason to start parallel workers, which take longer than most such scans do.
        let parallelism = if matches!(self.grounds, Grounds::Unknown) { path.parallelism() } else { 1.0 };
        parallelism * path.total_cost() * limit::startup_fraction(self.fraction, self.stock_fraction)
    }
}

/// The cost of reaching the first row, for each window of the path that reads a whole partition before it.
pub fn window_startup_costs(query: Query, path: WindowPath) -> impl Iterator<Item = f64> {
    path.blocking_windows().into_iter().map(move |window| {
        let partitions = if window.partition_keys.is_empty() {
            1.0
        } else {
            query.stock_groups(&window.partition_keys, window.input_rows)
        };
        window.input_startup_cost + (window.input_total_cost - window.input_startup_cost) / partitions
    })
}

impl LimitEstimates {
    /// The scanned fraction of a path of one table. `None` if Postgres's costs stand.
    pub fn of_scan(&self, scans: &Scans, path: FastStartPath) -> Option<ScanFraction> {
        self.of_scans.get_or_make(key_of(path), || {
            let row_goal =
                self.row_goals.of(scans, path.rel).filter(|row_goal| path.rel.tuples() >= row_goal.min_entries)?;
            if let Some(scanned) = for_missing_values(scans, path, row_goal) {
                return Some(scanned);
            }
            let scan = scans.scan(path.rel)?;
            let scan_range = Some(ScanRange::of(&scan, path.route))
                .filter(|scan_range| scan_range.entries >= row_goal.min_entries)?;
            let scanned = (scan_range.served.len() < scan.predicate.clauses.len())
                .then(|| fraction_of_scan(scans, &scan, &scan_range, row_goal))??;
            if scanned.fraction > scanned.stock_fraction {
                scans.context.budget().release_withheld();
            }
            Some(scanned)
        })
    }

    /// Whether the table's matches are dense, and the walk that Postgres likes best is as long as it thinks. Nothing that could be
    /// found out about its other walks would pay then.
    pub fn is_settled_by_cheapest_walk(&self, scans: &Scans, rel: Rel) -> bool {
        let walks =
            || rel.fast_start_paths().into_iter().filter(|path| path.gives_whole_order() && path.parallelism() == 1.0);
        scans.context.budget().balance().stops_early
            && walks()
                .min_by(|a, b| a.total_cost().total_cmp(&b.total_cost()))
                .is_some_and(|it| self.of_scan(scans, it).is_none())
    }

    /// The scanned fraction of a path of the join of all the level's relations.
    pub fn of_join(&self, scans: &Scans, joins: &Joins, path: FastStartPath, join: Rel) -> Option<ScanFraction> {
        self.of_joins.get_or_make(key_of(path), || joined::scanned(scans, joins, path, join))
    }

    /// The scanned fraction of a path of `rel`, which is a table or the whole join of a level that is short.
    pub fn in_short_level(&self, scans: &Scans, rel: Rel, path: FastStartPath) -> Option<ScanFraction> {
        let (is_join, index) = (rel.id() == 0, index_of(path.route));
        let entries = stock_entries(path);
        let row_goal = (entries >= limit::MIN_ENTRIES).then(|| {
            if is_join { RowGoal::of_result(rel.query, rel.rows()) } else { self.row_goals.of(scans, rel) }
        })??;
        let RowGoal { wanted, stock_fraction, .. } = row_goal;
        // Mostly the planner would not take it anyway.
        if stock_fraction * path.total_cost() > rel.least_total_cost() || !is_join && rel.filters().is_empty() {
            return None;
        }
        // A generic plan is made once, and a subquery whose outer values are known runs often, so both can afford the sample.
        let is_reused = |filter: &Clause| {
            filter.expr.has_client_parameters() || scans.context.likely().missing_values.get(&filter.expr).is_some()
        };
        if !is_join && rel.filters().iter().any(is_reused) {
            return self.of_scan(scans, path);
        }
        let find = || {
            let endpoint = index.filter(|_| !is_join || !path.rel.is_joined()).and_then(|(index, direction)| {
                let max_entries = limit::entries_to_confirm(wanted, stock_fraction * entries);
                read_endpoint(&scans.scan_without_sample(path.rel)?, (index, direction), wanted, max_entries)
            });
            let fraction = if is_join && path.rel.is_joined() {
                let join = limit::UnlocatedJoin { wanted, rows: rel.rows(), entries, total_cost: path.total_cost() };
                join.fraction_beside_bounded_plan()
            } else {
                limit::of_unknown_position(stock_fraction, entries, Some(0.0))
            };
            endpoint.is_none().then_some(ScanFraction {
                rel: path.rel,
                index,
                wanted,
                entries,
                fraction,
                stock_fraction,
                grounds: Grounds::Unknown,
            })
        };
        if is_join { &self.of_joins } else { &self.of_scans }.get_or_make(key_of(path), find)
    }

    /// The fractions that have been found for any path, those of joins first.
    pub fn all(&self) -> Vec<ScanFraction> {
        [&self.of_joins, &self.of_scans].into_iter().flat_map(Memo::values).flatten().collect()
    }

    /// The fractions that have been found for the paths of one table, or of the whole join.
    pub fn known(&self, rel: Rel) -> Vec<ScanFraction> {
        let (known, is_join) = if rel.id() == 0 { (&self.of_joins, true) } else { (&self.of_scans, false) };
        let mut fractions: Vec<ScanFraction> =
            known.values().into_iter().flatten().filter(|scanned| is_join || scanned.rel == rel).collect();
        fractions.sort_by_key(|scanned| (scanned.rel.id(), scanned.index.map(|(index, _)| index.oid().to_u32())));
        fractions
    }
}

fn key_of(path: FastStartPath) -> PathKey {
    (path.rel.id(), index_of(path.route).map(|(index, direction)| (index.oid(), direction)))
}

fn index_of(route: Route) -> Option<(Index, Direction)> {
    if let Route::Index(path, direction) = route { Some((path.index, direction)) } else { None }
}

fn stock_entries(path: FastStartPath) -> f64 {
    path.rel.tuples() * if let Route::Index(path, _) = path.route { path.selectivity() } else { 1.0 }
}

/// The fraction of a scan that tests each row for an outer query's value, if so many of those values have no row that the others
/// hardly matter.
fn for_missing_values(
    scans: &Scans,
    path: FastStartPath,
    RowGoal { wanted, stock_fraction, .. }: RowGoal,
) -> Option<ScanFraction> {
    let conditions = if let Route::Index(path, _) = path.route { path.conditions() } else { Vec::new() };
    let is_served = |filter: &Clause| conditions.iter().any(|used| used.clause == *filter);
    let missing_of =
        |filter: Clause| scans.context.likely().missing_values.get(&filter.expr).filter(|_| !is_served(&filter));
    let missing = path.rel.filters().into_iter().filter_map(missing_of).reduce(f64::max)?;
    let fraction =
        Some(limit::with_missing_values(stock_fraction, missing)).filter(|&it| limit::is_longer(it, stock_fraction))?;
    let (index, entries, grounds) = (index_of(path.route), stock_entries(path), Grounds::MissingValues(missing));
    Some(ScanFraction { rel: path.rel, index, wanted, entries, fraction, stock_fraction, grounds })
}

fn fraction_of_scan(
    scans: &Scans,
    scan: &Scan,
    scan_range: &ScanRange,
    RowGoal { wanted, stock_fraction, .. }: RowGoal,
) -> Option<ScanFraction> {
    /// A guess can be off by far more, but seldom is.
    const MAX_SHORTFALL: f64 = 10.0;
    const DENSE_FRACTION: f64 = 0.5;
    let rows = scans.rows(scan.rel);
    let even = limit::even_fraction(wanted, rows.value);
    let (index, entries) = (index_of(scan_range.route), scan_range.entries);
    let scanned = |fraction: f64, grounds| ScanFraction {
        rel: scan.rel,
        index,
        wanted,
        entries,
        fraction,
        stock_fraction,
        grounds,
    };

    let by_endpoint = || {
        let (read, found) = read_endpoint(scan, index?, wanted, limit::endpoint_entries(wanted))?;
        let fraction = found / entries;
        let differs = limit::is_longer(stock_fraction, fraction) || limit::is_longer(fraction, stock_fraction);
        Some(differs.then(|| scanned(fraction, Grounds::IndexEndpoint(read))))
    };
    // Where most entries pass, the endpoint mostly has all wanted rows. It is quicker to read than the samples are to sort.
    let is_dense = rows.value >= DENSE_FRACTION * entries && !limit::is_longer(stock_fraction, even);
    if let Some(settled) = is_dense.then(by_endpoint).flatten() {
        return settled;
    }

    let located = locate::of_scan(scan, scan_range, wanted, rows.value);
    let (fraction, grounds) = match located {
        Some(found)
            if found.is_certain
                && (limit::is_longer(found.fraction, even) || limit::is_longer(even, found.fraction)) =>
        {
            (found.fraction, Grounds::Sample)
        }
        Some(found) if found.is_certain => (even, Grounds::Sample),
        // Even the interval's upper end has too few rows to stop it.
        _ if rows.interval().high <= wanted => (1.0, Grounds::Sample),
        _ => {
            let shortfall = if rows.is_guess() { 1.0 } else { rows.uncertainty.factor().min(MAX_SHORTFALL) };
            let likely = located.map_or(even, |found| found.fraction.max(even));
            // Where the samples have placed the filters that they can judge, another index of those gains nothing.
            let fewest_entries = located.is_none().then(|| scan_range.fewest_entries_elsewhere(scan)).flatten();
            (limit::of_unknown_position((likely * shortfall).min(1.0), entries, fewest_entries), Grounds::Unknown)
        }
    };
    let is_longer = limit::is_longer(fraction, stock_fraction) || fraction >= 1.0 && stock_fraction < 1.0;
    let may_be_shorter = matches!(grounds, Grounds::Unknown) || limit::is_longer(stock_fraction, fraction);
    let is_costly = fraction.max(stock_fraction) * entries > limit::endpoint_entries(wanted) as f64;
    if !is_costly || !is_longer && !may_be_shorter {
        return None;
    }
    // Rows that are too new or too few for the samples may lie right at the endpoint.
    (!is_dense).then(by_endpoint).flatten().unwrap_or_else(|| is_longer.then(|| scanned(fraction, grounds)))
}

/// Reads the index's endpoint, and also returns the entries up to the last wanted row. `None` unless the endpoint tells those.
fn read_endpoint(
    scan: &Scan,
    ordered: (Index, Direction),
    wanted: f64,
    max_entries: usize,
) -> Option<(EndpointRead, f64)> {
    let mut missing = wanted;
    let read = read_first_entries(scan, ordered, max_entries, |_| {
        missing -= 1.0;
        missing > 0.0
    })?;
    Some((read, limit::entries_by_endpoint(wanted, read.hits, read.entries)?))
}

/// Calls `visit` for each of the first rows that pass the scan's filters, until it returns false.
fn read_first_entries(
    scan: &Scan,
    (index, direction): (Index, Direction),
    max_entries: usize,
    mut visit: impl FnMut(RowPosition) -> bool,
) -> Option<EndpointRead> {
    let endpoint = IndexEndpoint { direction, skips_nulls: false, max_entries };
    rows::read_endpoint(scan, rows::index_access(scan, index)?, endpoint, &[], |tid, _| visit(tid))
}
