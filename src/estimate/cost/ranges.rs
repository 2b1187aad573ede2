//! The heap pages that one range of an index leads to.
//!
//! Postgres has one correlation for a whole column. But a customer's rows may lie together although the customers are in no order,
//! and a few updated rows can make a BRIN index return every page of a column that is still nearly sorted.
//!
//! ```text
//! 40,000 rows of one import, in a table of 20,000 pages      Postgres: 20,000 pages      24 leaves of the index: 500
//! ```

use crate::estimate::level::{CostNote, Level};
use crate::evidence::cached_fraction;
use crate::evidence::index::{Condition, IndexAccess, IndexScan, count_block_pages};
use crate::pg::planning::{Clause, Index, IndexPath, IndexedScan, Rel};
use rowcast_core::Selectivity;
use rowcast_core::cost;
use rowcast_core::cost::pages::{self, RangeReads};
use std::rc::Rc;

/// The fraction of its table that a BRIN index returns, where Postgres expects `stock`. `None` if that stands.
pub fn brin_selectivity(level: &Level, path: IndexPath, stock: Selectivity) -> Option<Selectivity> {
    let rel = path.index.rel;
    // A table's only index need not be asked: with few pages it is taken anyway, and with many it is no worse than a sequential scan.
    // The table also seems to have no other while one index's paths are made again, but a range has been located by then.
    let is_only_way =
        level.ranges.count() == 0 && rel.is_whole_level() && rel.indexes().filter(is_filtered).count() == 1;
    if !may_read_indexes(level) || level.bound().is_some() || is_only_way && cost::is_narrow_for_brin(stock) {
        return None;
    }
    Some(Selectivity::new(reads_of(level, path)?.rows / rel.tuples().max(1.0)))
}

/// The indexes through which fewer pages than Postgres expects could change the plan.
pub fn doubtful_indexes(level: &Level, rel: Rel) -> Vec<Index> {
    let Some((cheapest, cost)) = rel.cheapest_scan().filter(|&(_, cost)| cost::pays_for_pricing_pages(cost)) else {
        return Vec::new();
    };
    // Another extension may have removed paths for a hint, and they must stay away.
    let may_add_paths = may_read_indexes(level) && !level.scans.context.is_join_search_shared();
    if !may_add_paths || rel.is_unfiltered() || !rel.has_only_plain_scans() || !could_halve(rel, rel.rows(), cost) {
        return Vec::new();
    }
    let chosen = cheapest.and_then(IndexedScan::index_path).filter(|_| rel.is_whole_level()).map(|path| path.index);
    let is_doubtful = |index: &Index| Some(*index) != chosen && (index.is_btree() || index.is_brin());
    rel.indexes().filter(is_doubtful).filter(is_filtered).collect()
}

/// The total cost of a scan that takes no outer value. `None` unless that is far below Postgres's.
pub fn cost_of(level: &Level, scan: IndexedScan) -> Option<f64> {
    let path = scan.index_path().filter(|path| path.has_conditions() && scan.heap_fraction() == 1.0)?;
    let (rel, [startup_cost, total_cost], rows) = (path.index.rel, scan.costs(), scan.fetched_rows());
    if !could_halve(rel, rows, total_cost.min(rel.cheapest_scan()?.1)) {
        return None;
    }
    let stock_pages = pages::scattered_pages(rows, rel.size()?.pages.into());
    let reads = reads_of(level, path).filter(|reads| 2.0 * reads.touched.pages < stock_pages)?;
    let (stock_cost, of_order) = match scan.heap_fetches() {
        Some((_, heap_cost)) => (heap_cost - rel.filter_startup_cost(), reads.cost_of_page_changes(rel.prices())),
        None => (total_cost - startup_cost, 0.0),
    };
    let of_rows = reads.rows.max(rows) * (rel.prices().tuple + rel.filter_cost()) + of_order;
    let table = rel.table()?;
    let of_pages = reads.page_cost(|| cached_fraction(table, reads.touched.extent()), rel.prices());
    Some(total_cost - stock_cost + of_pages + of_rows / scan.parallel_divisor()).filter(|&cost| cost < total_cost)
}

fn may_read_indexes(level: &Level) -> bool {
    level.corrects_costs() && level.scans.context.settings().uses_dives
}

/// Whether so many `rows` would be fetched for half of this `cost` if they lay side by side.
fn could_halve(rel: Rel, rows: f64, cost: f64) -> bool {
    rel.size().is_some_and(|size| 2.0 * pages::least_cost(rows, size.rows, size.pages, rel.prices()) < cost)
}

/// Whether a filter reads a column of its first key.
fn is_filtered(index: &Index) -> bool {
    let first = index.key_expressions().next().and_then(|key| key.columns()).unwrap_or_default();
    index.rel.filters().iter().filter_map(|it| it.expr.columns()).flatten().any(|column| first.contains(&column))
}

fn reads_of(level: &Level, path: IndexPath) -> Option<RangeReads> {
    let (context, index) = (&level.scans.context, path.index);
    let clauses: Vec<Clause> = path.conditions().into_iter().map(|used| used.clause).collect();
    let read = || {
        let size = index.rel.size().filter(|_| !index.is_hypothetical())?;
        if index.is_brin() {
            let pages = count_block_pages(context.budget(), path)?;
            return Some(RangeReads::of_whole_pages(pages, size.rows / f64::from(size.pages.max(1))));
        }
        let conditions: Rc<[_]> = clauses.iter().copied().map(Condition::of).collect();
        let access = IndexAccess::of(index, &conditions, &[], context.settings().max_dive_ranges)
            .filter(|access| access.served.count() == conditions.len())?;
        IndexScan::new(context.sources(), Rc::new(access), &[])?.locate(context.budget())
    };
    let note = |reads: &RangeReads| {
        level.costs.note(|| (index.rel.members(), CostNote::RangePages { index, pages: reads.touched.pages }));
    };
    level.ranges.get_or_make((index.oid(), clauses.clone()), || read().inspect(note))
}
