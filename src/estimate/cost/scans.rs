//! Corrections to the costs of one table's paths.

use crate::estimate::context::Trace;
use crate::estimate::join::{Counting, per_row};
use crate::estimate::level::Level;
use crate::estimate::scan::RelSize;
use crate::evidence::pages_in_file;
use crate::pg::planning::{CombinedBitmap, Parameterization, ParameterizedPath, Rel};
use crate::pg::server::process;
use rowcast_core::{Selectivity, cost};

/// With this many loops, each has next to no part in the reading of pages. Postgres keeps the number in an `int`.
const ENDLESS_LOOPS: f64 = 1e9;

/// Postgres multiplies the selectivities of the bitmaps under a `BitmapAnd`, and adds those under a `BitmapOr`. With
/// `city = 42 AND state = 4` it expects to fetch a tenth of the rows that it will. This is their joint selectivity or, for a scan
/// that `is_bounded` and so has no sample, at least the scan's own. `None` if Postgres's is close enough.
pub fn bitmap_selectivity(level: &Level, rel: Rel, bitmap: &CombinedBitmap, is_bounded: bool) -> Option<Selectivity> {
    let scan = bitmap.filters().filter(|_| !is_bounded).and_then(|filters| level.scans.extra_scan(rel, filters));
    let joint =
        scan.map(|scan| scan.selectivity_of_tuples(scan.estimate(&scan.predicate.all(), &Trace::off()).selectivity));
    // Whatever the bitmap serves, it holds at least the rows that the scan returns.
    let corrected = joint.unwrap_or(bitmap.selectivity()).max(Selectivity::new(rel.rows() / rel.tuples().max(1.0)));
    cost::changes_bitmap(corrected, bitmap.selectivity()).then_some(corrected)
}

/// The cost to take off each loop of a parameterized path, for pages that only the loops beyond Postgres's number read.
/// [`cost::added_loop_discount`] has the reasons.
pub fn added_loop_discount(level: &Level, rel: Rel, path: ParameterizedPath) -> Option<f64> {
    rel.size().filter(|size| size.pages <= process::shared_buffers())?;
    // Postgres counts as many loops as the smallest outer relation has rows.
    let outer: Vec<_> = path.outer_rels().into_iter().filter_map(|id| level.scans.size(id)).collect();
    let stock_loops = outer.iter().map(|size| size.stock_rows).fold(f64::INFINITY, f64::min);
    let loops = outer.iter().map(|size| size.rel.rows()).fold(f64::INFINITY, f64::min);
    cost::added_loop_discount(loops, stock_loops, |loops| {
        path.cost_with_loops(loops) - path.cost_with_loops(ENDLESS_LOOPS)
    })
}

/// The discount on the heap fetch of loops that find no entry. [`cost::empty_loop_discount`] has the reasons.
pub fn empty_loop_discount(level: &Level, rel: Rel, path: ParameterizedPath) -> Option<f64> {
    let (joins, (index_path, heap_cost)) = (level.joins()?, path.heap_fetches()?);
    let conditions = index_path.conditions().into_iter().map(|used| used.clause);
    let joined: Vec<_> = conditions.filter(|clause| clause.relations(rel.query).len() > 1).collect();
    let selectivity =
        (!joined.is_empty()).then(|| per_row::selectivity_per_outer_row(joins, rel, &joined, Counting::AllRows))??;
    Some(cost::empty_loop_discount(heap_cost, selectivity.get() * rel.tuples()))
}

/// The rows that a parameterized path returns for one outer row. `None` if Postgres's figure stands.
pub fn rows_per_loop(level: &Level, size: &RelSize, parameterization: &Parameterization) -> Option<f64> {
    let (rel, clauses) = (size.rel, parameterization.clauses());
    let sampled = level
        .joins()
        .and_then(|joins| per_row::selectivity_per_outer_row(joins, rel, &clauses, Counting::FilteredRows));
    let selectivity =
        sampled.or_else(|| (rel.rows() != size.stock_rows).then(|| rel.query.stock_selectivity(rel, clauses)))?;
    Some(rel.rows() * selectivity.get())
}

/// Postgres takes a table that was never analysed to have ten pages, so that a cached plan uses its indexes when it grows. In
/// nested subqueries that multiplies into a cost at which JIT compiles a statement of microseconds. All paths shrink by this
/// factor, so the choice of an index stays.
pub fn default_size_factor(level: &Level, rel: Rel) -> Option<f64> {
    if !rel.may_have_default_size() || !rel.query.has_other_levels() {
        return None;
    }
    let of_pages = f64::from(pages_in_file(rel)?.max(1)) / f64::from(rel.size()?.pages);
    let sampled_rows = level.scans.known_scan(rel.id()).map(|scan| scan.table_rows).filter(|&rows| rows < rel.tuples());
    (of_pages < 1.0).then(|| sampled_rows.map_or(of_pages, |rows| rows / rel.tuples()))
}
