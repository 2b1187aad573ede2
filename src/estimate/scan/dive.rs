//! Updates an estimate by what B-trees hold today: counts of key ranges, and rows that are drawn from the narrowest range
//! and tested for the other filters. The core's `scan::dives` and `scan::draws` weigh them.
//!
//! ```text
//! a IN (1, 2) AND b > 5, with an index on (a, b)     two ranges are counted: (1, 5) to the end of 1, and (2, 5) to the end of 2
//! a < 3 AND b > 5, with the same                     one range is counted for a < 3, and b is tested on drawn rows
//! ```

use super::{Drawn, NoDive, Scan, ScanEstimate, ScanNote, combine, rows};
use crate::estimate::context::Trace;
use crate::evidence::index::{Condition, IndexAccess, IndexScan, Picks};
use crate::evidence::predicate::Conjunct;
use crate::pg::Oid;
use crate::pg::planning::Index;
use rowcast_core::scan::{self, DiveCount, EntryCount, Precision, draws};
use rowcast_core::{Estimate, Interval, Memo, Method, RowEstimate, Selectivity, Uncertainty};
use std::cmp::Reverse;
use std::rc::Rc;

/// A range is far wider than another if it has this many times its entries.
const MIN_SURPLUS: f64 = 4.0;

/// The planner costs each index several times, but each set of ranges is read once. The keys have the index and the served
/// clauses.
#[derive(Default)]
pub(super) struct Dives {
    counts: Memo<(Oid, Vec<usize>, Precision), EntryCount>,
    picks: Memo<(Oid, Vec<usize>), Option<Rc<Picks>>>,
}

/// What one index has counted.
pub(super) struct Dived {
    scan: IndexScan,
    pub found: EntryCount,
    precision: Precision,
    /// The positions of the clauses that all those rows pass.
    pub clauses: Vec<usize>,
    /// The index's predicate leaves out some rows that pass those clauses. Its count then only bounds the whole scan.
    pub is_upper_bound: bool,
}

pub(super) struct RoughCount {
    pub index: Index,
    pub entries: f64,
    /// The range holds just the rows that pass all filters.
    pub serves_all: bool,
}

/// Asks the indexes that can count some of the `conjuncts`. `sampled` is the estimate for all of them by the stored sample.
pub(super) fn count_ranges(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    sampled: ScanEstimate,
    trace: &Trace<ScanNote>,
) -> Vec<Dived> {
    let was_just_read = scan.sample.as_ref().is_ok_and(|sample| sample.is_dynamic() && sample.is_whole());
    if scan.rel.table().is_none() || scan.rel.is_parent() || conjuncts.is_empty() || was_just_read {
        return Vec::new();
    }
    let mut dives: Vec<Dived> = Vec::new();
    for index_scan in
        index_scans(scan, conjuncts).inspect_err(|&reason| trace.note(|| ScanNote::NoDive(reason))).unwrap_or_default()
    {
        let access = Rc::clone(&index_scan.access);
        let served = subset(conjuncts, |at| access.served.contains(at));
        if !served.is_empty() && access.served.positions().all(|at| is_counted(&dives, at)) {
            continue;
        }
        let of_key =
            if served.len() == conjuncts.len() { sampled } else { combine::by_sample(scan, &served, &Trace::off()) };
        let (precision, clauses) = (Precision::after_hits(of_key.hits.unwrap_or(0)), Conjunct::clauses_of(&served));
        // A precise sample of an unchanged table leaves an index nothing to add to one of several filters.
        if precision == Precision::Rough && clauses.len() < scan.predicate.clauses.len() && scan.is_untouched() {
            continue;
        }
        // With the budget spent, a range that is surely far wider than a counted one is of no use to any plan.
        let is_frugal = scan.context.budget().is_overdrawn();
        let is_far_wider = |found: &EntryCount| scan.rows(of_key.selectivity).value > MIN_SURPLUS * found.entries();
        if is_frugal && precision == Precision::Rough && scan.dives.counts.values().iter().any(is_far_wider) {
            continue;
        }
        let count = |precision| Some((count(scan, &index_scan, clauses.clone(), precision)?, precision));
        let is_upper_bound = !access.rest_of_predicate().is_empty();
        let settles = |(found, _): &(EntryCount, _)| {
            is_frugal || found.is_exact || !is_upper_bound && found.settles(scan.rows(of_key.selectivity).value)
        };
        let rough = (is_frugal || precision == Precision::Rough).then(|| count(precision)).flatten().filter(settles);
        let Some((found, precision)) = rough.or_else(|| count(Precision::Full)) else {
            trace.note(|| ScanNote::NoDive(NoDive::OutOfBudget));
            break;
        };
        trace.note(|| ScanNote::Dived(access, clauses.clone(), found));
        dives.push(Dived { scan: index_scan, found, precision, clauses, is_upper_bound });
    }
    dives
}

/// Finds roughly how wide each index's range is. `sampled` gives the rows for the conjuncts that it serves. If those are precise,
/// only a changed table's narrowest range is counted.
pub(super) fn rough_counts(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    sampled: impl Fn(&[Rc<Conjunct>]) -> Option<Interval<f64>>,
) -> Vec<RoughCount> {
    /// A smaller table is read whole in less time than a count takes.
    const MIN_ROWS: f64 = 500.0;
    let index_scans = (!conjuncts.is_empty() && scan.table_rows >= MIN_ROWS).then(|| index_scans(scan, conjuncts).ok());
    let with_sample = |index_scan: IndexScan| {
        let served = subset(conjuncts, |at| index_scan.access.served.contains(at));
        let is_whole = index_scan.access.rest_of_predicate().is_empty();
        let rows = is_whole.then(|| sampled(&served)).flatten().filter(|rows| rows.low > 0.5 * rows.high);
        (
            rows.map_or(0.0, |rows| rows.high),
            is_whole && served.len() == conjuncts.len(),
            Conjunct::clauses_of(&served),
            index_scan,
        )
    };
    let mut ranges: Vec<_> = index_scans.into_iter().flatten().flatten().map(with_sample).collect();
    ranges.sort_by(|a, b| a.0.total_cmp(&b.0));
    let count = |(at, (rows, serves_all, clauses, index_scan)): (usize, (f64, bool, Vec<usize>, IndexScan))| {
        let needs_count = rows == 0.0 || at == 0 && !scan.is_untouched();
        let entries = if needs_count { count(scan, &index_scan, clauses, Precision::Rough)?.entries() } else { rows };
        Some(RoughCount { index: index_scan.access.index, entries, serves_all })
    };
    ranges.into_iter().enumerate().filter_map(count).collect()
}

fn count(scan: &Scan, index_scan: &IndexScan, clauses: Vec<usize>, precision: Precision) -> Option<EntryCount> {
    let key = |precision| (index_scan.access.index.oid(), clauses.clone(), precision);
    let exact = || scan.dives.counts.get(&key(Precision::Rough)).filter(|found| found.is_exact);
    let known = scan.dives.counts.get(&key(precision)).or_else(exact);
    let found = known.or_else(|| index_scan.count(scan.context.budget(), precision))?;
    scan.dives.counts.set(key(precision), found);
    Some(found)
}

/// The range with the fewest entries, which the scan is likely to read.
pub(super) fn narrowest(dives: &[Dived]) -> Option<&Dived> {
    dives.iter().min_by(|a, b| a.found.entries().total_cmp(&b.found.entries()))
}

/// The rows that pass the `conjuncts`, from what `dives` counted and from what `estimate` makes of any subset of them. If that
/// `knows_new_rows`, a count that is somewhat higher shows only its noise.
pub(super) fn reconcile(
    scan: &Scan,
    conjuncts: &[Rc<Conjunct>],
    dives: &[Dived],
    estimate: impl Fn(&[Rc<Conjunct>]) -> Estimate,
    knows_new_rows: bool,
) -> RowEstimate {
    let count = |dive: &Dived| {
        let served = subset(conjuncts, |at| dive.scan.access.served.contains(at));
        let of_key = estimate(&served);
        let others_given = if served.len() == conjuncts.len() {
            Estimate::proven(Selectivity::ALL)
        } else {
            estimate(conjuncts).given(of_key.value)
        };
        let expected = scan.rows(of_key);
        let count = DiveCount {
            counted: dive.found.weighed_against(expected, dive.precision),
            expected: expected.value,
            others_given,
        };
        if knows_new_rows { count.with_surplus_as_noise() } else { count }
    };
    let (bounds, counts): (Vec<&Dived>, Vec<&Dived>) = dives.iter().partition(|dive| dive.is_upper_bound);
    let counts: Vec<DiveCount> = counts.into_iter().map(count).collect();
    let uncounted = estimate(&subset(conjuncts, |at| !is_counted(dives, at)));
    let rows =
        scan::reconcile(&counts, uncounted, scan.change().map_or(0.0, |change| change.then.rows), scan.table_rows);
    let value = bounds.iter().map(|bound| bound.found.rows).fold(rows.value, f64::min);
    Estimate::new(value, rows.uncertainty, Method::Index)
}

/// Updates `prior`, which is for all clauses, by rows that are drawn from the range.
pub(super) fn update_by_draws(
    scan: &Scan,
    range: &Dived,
    prior: RowEstimate,
    trace: &Trace<ScanNote>,
) -> Option<RowEstimate> {
    let clauses = &scan.predicate.clauses;
    let others: Vec<_> = scan.predicate.others(&range.clauses).into_iter().map(|at| clauses[at]).collect();
    let picks = range.scan.can_judge_any(scan.context.budget(), &others).then(|| picks(scan, range))??;
    let tids = picks.tids.iter().copied().take(draws::max_draws(picks.entries));
    let found = range.scan.draw(scan.context.budget(), &others, tids, draws::ENOUGH_DRAWN_HITS)?;
    let unjudged: Vec<usize> = (0..clauses.len()).filter(|&at| found.unjudged.contains(&clauses[at])).collect();
    let drawn = Drawn { tally: found.tally, unjudged: rows::unjudged_selectivity(scan, &unjudged) };
    let of_judged = Selectivity::new(prior.value / picks.entries / drawn.unjudged.value.get());
    let selectivity = drawn.tally.estimate(Some(prior.with_value(of_judged)), picks.entries).times(drawn.unjudged);
    let of_count = if range.found.is_exact { Uncertainty::EXACT } else { Uncertainty::COUNTED_RANGE };
    trace.note(|| ScanNote::Drawn(range.scan.access.index, drawn));
    Some(Estimate { method: Method::Index, ..selectivity.of_rows(picks.entries).widened(of_count) })
}

pub(super) fn picks(scan: &Scan, range: &Dived) -> Option<Rc<Picks>> {
    let key = (range.scan.access.index.oid(), range.clauses.clone());
    scan.dives.picks.get_or_make(key, || range.scan.pick(scan.context.budget()).map(Rc::new))
}

/// The indexes that count the most conjuncts come first.
fn index_scans(scan: &Scan, conjuncts: &[Rc<Conjunct>]) -> Result<Vec<IndexScan>, NoDive> {
    let settings = scan.context.settings();
    if !settings.uses_dives {
        return Err(NoDive::Disabled);
    }
    let conditions =
        scan.rel.indexes().next().map(|_| Condition::of_conjuncts(&scan.predicate, conjuncts)).unwrap_or_default();
    let (mut scans, mut refusal) = (Vec::new(), NoDive::NoFittingIndex);
    let indexes = scan.rel.indexes().filter(|index| !index.is_hypothetical());
    for access in indexes.filter_map(|index| IndexAccess::of(index, &conditions, &[], settings.max_dive_ranges)) {
        match access.refused_ranges {
            Some(ranges) if access.fixed_columns == 0 => refusal = NoDive::TooManyRanges(ranges),
            _ if !access.is_narrowed() => {}
            _ => match IndexScan::new(scan.context.sources(), Rc::new(access), &[]) {
                Some(index_scan) => scans.push(index_scan),
                None => refusal = NoDive::Hidden,
            },
        }
    }
    scans.sort_by_key(|it| (Reverse(it.access.served.count()), it.access.ranges as usize));
    if scans.is_empty() { Err(refusal) } else { Ok(scans) }
}

fn is_counted(dives: &[Dived], conjunct: usize) -> bool {
    dives.iter().any(|dive| !dive.is_upper_bound && dive.scan.access.served.contains(conjunct))
}

fn subset(conjuncts: &[Rc<Conjunct>], is_wanted: impl Fn(usize) -> bool) -> Vec<Rc<Conjunct>> {
    (0..conjuncts.len()).filter(|&at| is_wanted(at)).map(|at| Rc::clone(&conjuncts[at])).collect()
}
