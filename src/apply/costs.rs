//! Corrections of costs that right row counts alone do not bring about.

use crate::estimate::context::Trace;
use crate::estimate::join::Counting;
use crate::estimate::level::Level;
use crate::pg::access::{Heap, Table};
use crate::pg::planning::Rel;
use crate::pg::server::process;
use crate::pg::writing;
use rowcast_core::Selectivity;

/// A smaller change of a bitmap's selectivity is not worth making paths again.
const LEAST_BITMAP_CHANGE: f64 = 1.2;
/// Fewer added loops than this factor change the cost by less than the error in their number.
const LEAST_ADDED_LOOPS: f64 = 1.5;
/// Loops beyond this many times Postgres's number pay for their pages, since a plan made for far fewer deserves no favour.
/// It was chosen from the run times of the benchmark's joins and of TPC-DS.
const MOST_DISCOUNTED_LOOPS: f64 = 10.0;
/// With this many loops, each has next to no share in the reading of pages. Postgres keeps the number in an `int`.
const ENDLESS_LOOPS: f64 = 1e9;

/// Postgres multiplies the selectivities of the bitmaps under a `BitmapAnd`, and adds those under a `BitmapOr`. With
/// `city = 42 AND state = 4` it expects to fetch a tenth of the rows that it will. This gives it their joint selectivity,
/// or for a scan that `is_bounded`, and so has no sample, at least the scan's own.
pub fn recost_combined_bitmaps(level: &Level, rel: Rel, is_bounded: bool) {
    for bitmap in rel.combined_bitmaps() {
        let scan = bitmap.filters().filter(|_| !is_bounded).and_then(|filters| level.scans.extra_scan(rel, filters));
        let joint = scan.map(|scan| scan.share_of_tuples(scan.estimate(&scan.all(), &Trace::off()).share));
        // Whatever the bitmap serves, it holds at least the rows that the scan returns.
        let least = Selectivity::new(rel.rows() / rel.tuples().max(1.0));
        let (stock, corrected) = (bitmap.selectivity(), joint.unwrap_or(bitmap.selectivity()).max(least));
        if corrected.max(stock).get() > LEAST_BITMAP_CHANGE * corrected.min(stock).get() {
            writing::recost_bitmap(bitmap, corrected);
        }
    }
}

/// Takes the pages that only the added loops of a nested loop read to be cached, if the table fits in shared buffers.
///
/// Postgres prices each page of a repeated index scan as a read from disk. On a cached table that error offsets its
/// underestimate of the loops, and mending just the one would trade a quick index plan for a scan of the whole table. All
/// loops together never cost less than Postgres's own did.
pub fn discount_added_loops(level: &Level, rel: Rel) {
    if rel.size().is_none_or(|size| size.pages > process::shared_buffers()) {
        return;
    }
    for scan in rel.repeated_scans() {
        // Postgres counts as many loops as the smallest outer relation has rows.
        let outer: Vec<_> = scan.outer_rels().into_iter().filter_map(|id| level.scans.size(id)).collect();
        let stock_loops = outer.iter().map(|size| size.stock_rows).fold(f64::INFINITY, f64::min);
        let loops = outer.iter().map(|size| size.rel.rows()).fold(f64::INFINITY, f64::min);
        if loops <= LEAST_ADDED_LOOPS * stock_loops {
            continue;
        }
        let without_pages = scan.cost_with_loops(ENDLESS_LOOPS);
        let pages_cost = |loops: f64| (scan.cost_with_loops(loops) - without_pages) * loops;
        let added = pages_cost(loops.min(MOST_DISCOUNTED_LOOPS * stock_loops)) - pages_cost(stock_loops);
        writing::discount(scan, added.max(0.0) / loops);
    }
}

/// Postgres charges each run of a repeated index scan for one row of the table at least. Where the samples show that most runs find
/// none, it would rather read the whole table than make look-ups that end in the index.
pub fn discount_empty_loops(level: &Level, rel: Rel) {
    let Some(joins) = level.joins() else { return };
    for scan in rel.repeated_scans() {
        let Some((path, heap_cost)) = scan.heap_fetches() else { continue };
        let conditions: Vec<_> =
            path.conditions().iter().map(|used| used.clause).filter(|it| it.relations(rel.query).len() > 1).collect();
        let share =
            (!conditions.is_empty()).then(|| joins.share_per_outer_row(rel, &conditions, Counting::AllRows)).flatten();
        // The share is taken at twice its estimate, so that the plan does not rest on the low end.
        share.inspect(|share| writing::discount(scan, heap_cost * (1.0 - 2.0 * share.get() * rel.tuples()).max(0.0)));
    }
}

/// Postgres takes a table that was never analysed to have ten pages, so that a cached plan uses its indexes when it grows. In
/// nested subqueries that multiplies into a cost at which JIT compiles a statement of microseconds. All paths shrink alike, so
/// the choice of an index stays.
pub fn shrink_default_size(level: &Level, rel: Rel) {
    if !rel.may_have_default_size() || !rel.query.has_other_levels() {
        return;
    }
    let sampled_rows = level.scans.known_scan(rel.id()).map(|scan| scan.table_rows).filter(|&rows| rows < rel.tuples());
    let of_pages = || {
        let pages = Heap::new(&Table::open_planned(rel.table()?)?)?.pages();
        Some(f64::from(pages.max(1)) / f64::from(rel.size()?.pages))
    };
    let factor =
        of_pages().filter(|&factor| factor < 1.0).map(|factor| sampled_rows.map_or(factor, |rows| rows / rel.tuples()));
    factor.inspect(|&factor| writing::scale_run_costs(rel, factor));
}
