//! How far a scan must go before a LIMIT stops it. The core's `walk` has the arithmetic and the reasons.
//!
//! Follow `WHERE depot = 7 ORDER BY id DESC LIMIT 20` along the primary key through the files:
//!
//! | File | Step |
//! |---|---|
//! | `demand` | The scan is to give 20 of its 200,000 rows. A partition might have to give fewer, or none. |
//! | `course` | The index serves no filter, so the walk covers the whole table, by `id` from the greatest. |
//! | `locate`, `ruler` | In that order, 60% of the sampled rows come before the first few of depot 7. |
//! | here | That is far, so the head of the index is read to see whether it still holds. No row there passes. |
//! | `joined` | Had the filter been on another table, the sampled rows that join with it would have been located. |

mod course;
mod demand;
mod joined;
mod locate;
mod ruler;

use super::join::Joins;
use super::memo::Memo;
use super::scan::{Head, HeadRead, Scan, Scans};
use crate::pg::Oid;
use crate::pg::planning::{Direction, Index, Rel, RelId, Route, Walk};
use course::Course;
use demand::{Demand, Demands};
use rowcast_core::walk;

/// Keeps what it has found of one query level's walks.
#[derive(Default)]
pub struct Walks {
    demands: Demands,
    of_scans: Memo<WalkKey, Option<Reach>>,
    of_joins: Memo<WalkKey, Option<Reach>>,
}

type WalkKey = (RelId, Option<(Oid, Direction)>);

/// A walk that goes much further than Postgres thinks, or much less far.
#[derive(Clone, Copy)]
pub struct Reach {
    pub rel: Rel,
    /// `None` for a scan of the heap, or of partitions.
    pub index: Option<(Index, Direction)>,
    pub wanted: f64,
    pub entries: f64,
    /// The share of those up to the last wanted row, and the share that Postgres charges for.
    pub share: f64,
    pub stock_share: f64,
    pub grounds: Grounds,
}

#[derive(Clone, Copy)]
pub enum Grounds {
    Sample,
    /// The first entries of the index were read.
    Head(HeadRead),
    /// It is not known where the rows lie, so the share is a hedge.
    Unknown,
}

impl Walks {
    /// For a path of one table. `None` if Postgres's costs stand.
    pub fn of_scan(&self, scans: &Scans, walk: Walk) -> Option<Reach> {
        self.of_scans.get_or_make(key_of(walk), || {
            let demand = self.demands.of(scans, walk.rel).filter(|demand| walk.rel.tuples() >= demand.least_entries)?;
            let scan = scans.scan(walk.rel)?;
            let course = Some(Course::of(&scan, walk.route)).filter(|course| course.entries >= demand.least_entries)?;
            (course.served.len() < scan.clauses.len()).then(|| reach_of_scan(scans, &scan, &course, demand))?
        })
    }

    /// For a path of the join of all the level's relations, which has these `rows`.
    pub fn of_join(&self, scans: &Scans, joins: &Joins, walk: Walk, rows: f64) -> Option<Reach> {
        self.of_joins.get_or_make(key_of(walk), || joined::reach(scans, joins, walk, rows))
    }

    /// For a path of `rel`, which is a table or the whole join of a level that is short.
    pub fn in_short_level(&self, scans: &Scans, rel: Rel, walk: Walk) -> Option<Reach> {
        let (is_join, index) = (rel.id() == 0, index_of(walk.route));
        let entries = walk.rel.tuples() * if let Route::Index(path, _) = walk.route { path.selectivity() } else { 1.0 };
        let demand = (entries >= walk::LEAST_ENTRIES)
            .then(|| if is_join { Demand::of_result(rel.query, rel.rows()) } else { self.demands.of(scans, rel) })??;
        let Demand { wanted, stock_share, .. } = demand;
        // Mostly the planner would not take it anyway.
        if stock_share * walk.total_cost() > rel.least_total_cost() || !is_join && rel.filters().is_empty() {
            return None;
        }
        // A generic plan is made once, so it can afford the sample that keeps it generic.
        if !is_join && rel.filters().iter().any(|filter| filter.expr.has_client_parameters()) {
            return self.of_scan(scans, walk);
        }
        let find = || {
            let head = index
                .filter(|_| !is_join)
                .and_then(|(index, direction)| read_head(&scans.scan_without_sample(rel)?, index, direction, wanted));
            let share = walk::of_unknown_position(stock_share, entries, Some(0.0));
            head.is_none().then_some(Reach {
                rel: walk.rel,
                index,
                wanted,
                entries,
                share,
                stock_share,
                grounds: Grounds::Unknown,
            })
        };
        if is_join { &self.of_joins } else { &self.of_scans }.get_or_make(key_of(walk), find)
    }

    /// Those that have been found for the paths of one table, or of the whole join.
    pub fn known(&self, rel: Rel) -> Vec<Reach> {
        let (known, is_join) = if rel.id() == 0 { (&self.of_joins, true) } else { (&self.of_scans, false) };
        let mut reaches: Vec<Reach> =
            known.values().into_iter().flatten().filter(|reach| is_join || reach.rel == rel).collect();
        reaches.sort_by_key(|reach| (reach.rel.id(), reach.index.map(|(index, _)| index.oid().to_u32())));
        reaches
    }
}

fn key_of(walk: Walk) -> WalkKey {
    (walk.rel.id(), index_of(walk.route).map(|(index, direction)| (index.oid(), direction)))
}

fn index_of(route: Route) -> Option<(Index, Direction)> {
    if let Route::Index(path, direction) = route { Some((path.index, direction)) } else { None }
}

fn reach_of_scan(
    scans: &Scans,
    scan: &Scan,
    course: &Course,
    Demand { wanted, stock_share, .. }: Demand,
) -> Option<Reach> {
    /// A guess can be off by far more, but seldom is.
    const MOST_SHORTFALL: f64 = 10.0;
    const DENSE_SHARE: f64 = 0.5;
    let rows = scans.rows(scan.rel);
    let even = walk::even_share(wanted, rows.value);
    let (index, entries) = (index_of(course.route), course.entries);
    let reach = |share: f64, grounds| Reach { rel: scan.rel, index, wanted, entries, share, stock_share, grounds };

    let by_head = || {
        let (read, found) = index.and_then(|(index, direction)| read_head(scan, index, direction, wanted))?;
        let share = found / entries;
        let differs = walk::is_longer(stock_share, share) || walk::is_longer(share, stock_share);
        Some(differs.then(|| reach(share, Grounds::Head(read))))
    };
    // Where most entries pass, the head mostly has all wanted rows. It is quicker to read than the samples are to sort.
    let is_dense = rows.value >= DENSE_SHARE * entries && !walk::is_longer(stock_share, even);
    if let Some(settled) = is_dense.then(by_head).flatten() {
        return settled;
    }

    let located = locate::of_scan(scan, course, wanted, rows.value);
    let (share, grounds) = match located {
        Some(found)
            if found.is_certain && (walk::is_longer(found.share, even) || walk::is_longer(even, found.share)) =>
        {
            (found.share, Grounds::Sample)
        }
        Some(found) if found.is_certain => (even, Grounds::Sample),
        // Even the interval's upper end has too few rows to stop it.
        _ if rows.interval().high <= wanted => (1.0, Grounds::Sample),
        _ => {
            let shortfall = if rows.is_guess() { 1.0 } else { rows.uncertainty.factor().min(MOST_SHORTFALL) };
            let likely = located.map_or(even, |found| found.share.max(even));
            // Where the samples have placed the filters that they can judge, another index of those gains nothing.
            let fewest_entries = located.is_none().then(|| course.fewest_entries_elsewhere(scan)).flatten();
            (walk::of_unknown_position((likely * shortfall).min(1.0), entries, fewest_entries), Grounds::Unknown)
        }
    };
    let is_longer = walk::is_longer(share, stock_share) || share >= 1.0 && stock_share < 1.0;
    let may_be_shorter = matches!(grounds, Grounds::Unknown) || walk::is_longer(stock_share, share);
    let is_costly = share.max(stock_share) * entries > walk::head_entries(wanted) as f64;
    if !is_costly || !is_longer && !may_be_shorter {
        return None;
    }
    // Rows that are too new or too few for the samples may lie right at the head.
    (!is_dense).then(by_head).flatten().unwrap_or_else(|| is_longer.then(|| reach(share, grounds)))
}

/// With the entries up to the last wanted row, if the head tells.
fn read_head(scan: &Scan, index: Index, direction: Direction, wanted: f64) -> Option<(HeadRead, f64)> {
    let (head, mut missing) =
        (Head { index, direction, skips_nulls: false, most_entries: walk::head_entries(wanted) }, wanted);
    let read = scan.read_head(head, |_, _| {
        missing -= 1.0;
        missing > 0.0
    })?;
    Some((read, walk::entries_by_head(wanted, read.hits, read.entries)?))
}
