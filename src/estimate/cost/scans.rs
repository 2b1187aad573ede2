//! Corrections to the costs of one table's paths.

use crate::estimate::context::Trace;
use crate::estimate::join::{Counting, pages_of_lookups, per_row};
use crate::estimate::level::{CostNote, Level};
use crate::estimate::scan::RelSize;
use crate::evidence::{JoinKey, cached_fraction, pages_in_file};
use crate::pg::planning::{CombinedBitmap, IndexedScan, Parameterization, Rel};
use crate::pg::server::process;
use rowcast_core::cost::pages::{self, Reads};
use rowcast_core::{Method, Selectivity, cost, effort};
use std::ops::Range;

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

/// The loops of a parameterized path, where the price of their pages could change the plan.
struct Loops {
    count: f64,
    /// The outer relation that has a row for each.
    driver: Rel,
    /// The cost of one if its pages were free.
    least_cost: f64,
    /// The cost of the table's cheapest scan without an outer value.
    scan_cost: f64,
}

impl Loops {
    fn at_stake(level: &Level, rel: Rel, path: IndexedScan) -> Option<Self> {
        let outer = path.parameterization()?.outer_rels().into_iter().filter_map(|id| level.scans.size(id));
        // Postgres counts as many loops as the smallest outer relation has rows.
        let smallest = outer.min_by(|a, b| a.rel.rows().total_cmp(&b.rel.rows()))?;
        let (count, size, prices, [startup_cost, cost]) =
            (smallest.rel.rows(), rel.size()?, rel.prices(), path.costs());
        let is_guessed = smallest.rows.is_guess() || smallest.rows.method == Method::Default;
        // More loops must not cost an index that Postgres would have used. Otherwise it takes high stakes to change a plan.
        let has_more_loops = effort::adds_loops(count / 1.5, smallest.stock_rows);
        let is_at_stake = has_more_loops || level.bound().is_none() && cost::pays_for_pricing_pages(count * cost);
        let least_cost = startup_cost + path.fetched_rows() * prices.tuple;
        let loops = Self { count, driver: smallest.rel, least_cost, scan_cost: rel.cheapest_scan()?.1 };
        // In a larger join, other tables may leave far fewer loops than that. Then only a scan of the whole table is sure to be a rival.
        let whole_scan_cost = f64::from(size.pages) * prices.sequential_page + size.rows * prices.tuple;
        let has_chance = match level.query.base_rels().len() {
            2 => loops.could_beat_scan(),
            _ => pages::could_beat_scan(count * startup_cost, whole_scan_cost),
        };
        (!is_guessed && is_at_stake && has_chance).then_some(loops)
    }

    fn could_beat_scan(&self) -> bool {
        pages::could_beat_scan(self.count * self.least_cost, self.scan_cost)
    }

    /// Whether it is worth finding the pages that they touch, if those of one loop have this cost.
    fn pay_for_following_rows(&self, level: &Level, page_cost: f64) -> bool {
        cost::pays_for_following_rows(self.count * page_cost)
            && level.could_drive_loops(self.driver)
            && self.could_beat_scan()
            && 2.0 * self.count * (self.least_cost + page_cost) > self.scan_cost
    }
}

/// The cost to take off each loop of a parameterized path, for its pages that are in memory or that other loops have read.
pub fn page_discount(level: &Level, rel: Rel, path: IndexedScan) -> Option<f64> {
    let (loops, prices, [_, cost]) = (Loops::at_stake(level, rel, path)?, rel.prices(), path.costs());
    let index = path.heap_fetches().map(|(path, _)| path.index).filter(|index| !index.is_hypothetical());
    let (heap_cost, without_pages) = (path.heap_fetches().map_or(cost, |(_, cost)| cost), path.cost_without_pages());
    let reads = |relation, pages: Range<u32>, page_cost| Reads {
        page_cost,
        fetched_rows: 0.0,
        touched_fraction: 1.0,
        fits_shared_buffers: pages.len() <= process::shared_buffers() as usize,
        cached_fraction: cached_fraction(relation, pages),
    };
    let (table, pages, fetched_rows) = (rel.table()?, rel.size()?.pages, path.fetched_rows() * path.heap_fraction());
    let mut heap = Reads { fetched_rows, ..reads(table, 0..pages, heap_cost - without_pages[1]) };
    let may_pay = loops.pay_for_following_rows(level, heap.page_cost - pages::loop_discount(heap, prices));
    let touched = JoinKey::of_lookup(rel, &path.parameterization()?.clauses())
        .filter(|_| level.joins().is_some())
        .and_then(|key| pages_of_lookups(&level.scans, &key, may_pay));
    let scattered = pages::scattered_pages(loops.count * path.fetched_rows(), pages.into());
    // The newest rows of a table that is far larger than memory are often all there.
    if let Some(touched) = touched.filter(|it| 2 * it.extent().len() < pages as usize) {
        heap = Reads { fetched_rows, ..reads(table, touched.extent(), heap.page_cost) };
    }
    let touched = touched.map(|it| it.pages).filter(|&it| cost::needs_new_paths(it, scattered) && it < scattered);
    heap.touched_fraction = touched.map_or(1.0, |touched| touched / scattered);

    let of_index = index.map(|index| reads(index.oid(), 0..index.pages(), cost - heap_cost - without_pages[0]));
    let discount: f64 = of_index.into_iter().chain([heap]).map(|reads| pages::loop_discount(reads, prices)).sum();
    if discount <= 0.01 * cost {
        return None;
    }
    level.costs.note(|| (rel.members(), CostNote::Pages { cached_fraction: heap.cached_fraction, touched }));
    Some(discount)
}

/// The discount on the heap fetch of loops that find no entry. [`cost::empty_loop_discount`] has the reasons.
pub fn empty_loop_discount(level: &Level, rel: Rel, path: IndexedScan) -> Option<f64> {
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
