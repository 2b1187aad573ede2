//! The price of the pages that look-ups and key ranges touch. Postgres takes the rows to be scattered, and each page for a read from disk.
//!
//! ```text
//! 10,000 look-ups touch 9,000 pages, at a random_page_cost of 4     36,000 from disk, and 2,250 if they fit in shared buffers
//! ```

use std::ops::Range;

/// These tell a relation that is in memory from one that is half there, in a few tens of microseconds.
const PROBED_PAGES: u32 = 16;
/// A page in shared buffers is pinned and searched, where a sequential scan pays for a system call and a copy.
const SHARED_BUFFER_FACTOR: f64 = 0.2;
/// A row that is fetched by its TID pins a buffer and misses the processor's caches, which takes this many times the
/// `cpu_tuple_cost` that Postgres charges.
const FETCH_FACTOR: f64 = 6.0;

/// The planner's settings.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    pub random_page: f64,
    pub sequential_page: f64,
    pub tuple: f64,
}

/// What the loops of a repeated scan read of one table or index.
#[derive(Clone, Copy, Debug)]
pub struct Reads {
    /// What Postgres charges each loop for these pages, and the rows that it fetches from them.
    pub page_cost: f64,
    pub fetched_rows: f64,
    /// The pages that are touched, as a fraction of those that Postgres expects.
    pub touched_fraction: f64,
    pub cached_fraction: f64,
    /// Pages that the loops read again and again then stay in shared buffers.
    pub fits_shared_buffers: bool,
}

/// The heap pages on which some rows lie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Touched {
    pub pages: f64,
    /// The first and the last page of the stretch of the table that holds nearly all of them.
    pub stretch: [u32; 2],
}

/// What a scan of one range of an index reads of its table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RangeReads {
    pub rows: f64,
    pub touched: Touched,
    /// How often a scan in the index's order goes from one page to another.
    pub page_changes: f64,
}

impl Touched {
    /// The distinct pages of so many `rows`, of which a uniform draw lies on these `pages`. `None` for too small a draw.
    ///
    /// A drawn row stands for a run of others, which lie between it and the next. So they fill the gap, or take a page each if that
    /// is wider. A page that was drawn twice is taken to hold its run.
    pub fn of_draw(mut pages: Vec<u32>, rows: f64) -> Option<Self> {
        const MIN_DRAWN: usize = 16;
        if pages.len() < MIN_DRAWN && (pages.len() as f64) < rows.round() {
            return None;
        }
        pages.sort_unstable();
        let (run, mut previous) = ((rows / pages.len() as f64).max(1.0), None);
        let first_gap = pages.iter().find(|&&page| page > pages[0]).map_or(run, |second| f64::from(second - pages[0]));
        let of_page = |drawn: &[u32]| {
            let gap = previous.replace(drawn[0]).map_or(first_gap, |previous| f64::from(drawn[0] - previous));
            if drawn.len() > 1 && gap >= run { 1.0 } else { gap.min(run) }
        };
        Some(Self { pages: pages.chunk_by(u32::eq).map(of_page).sum(), stretch: stretch_of(&pages) })
    }

    /// Together with the pages of other rows.
    pub fn plus(self, other: Self) -> Self {
        let ([first, last], [other_first, other_last]) = (self.stretch, other.stretch);
        Self { pages: self.pages + other.pages, stretch: [first.min(other_first), last.max(other_last)] }
    }

    pub fn extent(self) -> Range<u32> {
        self.stretch[0].min(self.stretch[1])..self.stretch[1].saturating_add(1)
    }
}

/// A twentieth of the ascending `pages` is left out at each end, since updates move a few rows far from their neighbours.
fn stretch_of(pages: &[u32]) -> [u32; 2] {
    let kept = &pages[pages.len() / 20..pages.len() - pages.len() / 20];
    [kept.first().copied().unwrap_or(u32::MAX), kept.last().copied().unwrap_or(0)]
}

impl RangeReads {
    /// Each of some evenly spaced `leaves` has the heap pages of its entries in order, and the number of leaves that it stands for.
    ///
    /// Two bounds meet here. The rows of a leaf may share pages among themselves, and those of all leaves may lie in one stretch.
    pub fn of_leaves(leaves: Vec<(Vec<u32>, f64)>) -> Self {
        let sum = |of: fn(&[u32]) -> usize, leaves: &[(Vec<u32>, f64)]| -> f64 {
            leaves.iter().map(|(pages, weight)| of(pages) as f64 * weight).sum()
        };
        let runs = |pages: &[u32]| pages.chunk_by(u32::eq).count();
        let (rows, page_changes, mut leaves) = (sum(<[u32]>::len, &leaves), sum(runs, &leaves), leaves);
        // Only one entry of each leaf is a draw of its own.
        let drawn = leaves.iter().filter_map(|(pages, _)| pages.get(pages.len() / 2).copied()).collect();
        leaves.iter_mut().for_each(|(pages, _)| pages.sort_unstable());
        let mut all: Vec<u32> =
            leaves.iter().flat_map(|(pages, _)| pages.chunk_by(u32::eq).map(|run| run[0])).collect();
        all.sort_unstable();
        let pages = if leaves.iter().all(|leaf| leaf.1 == 1.0) {
            runs(&all) as f64
        } else {
            sum(runs, &leaves).min(Touched::of_draw(drawn, rows).map_or(rows, |it| it.pages))
        };
        Self { rows, touched: Touched { pages, stretch: stretch_of(&all) }, page_changes }
    }

    /// A scan of all rows on so many `pages`, which follow each other, of a table with these rows on each.
    pub fn of_whole_pages(pages: u32, rows_per_page: f64) -> Self {
        let touched = Touched { pages: pages.into(), stretch: [0, pages.saturating_sub(1)] };
        Self { rows: touched.pages * rows_per_page, touched, page_changes: touched.pages }
    }

    /// The cost of its pages. They are read at the sequential price as far as they fill their stretch, or are in memory.
    pub fn page_cost(self, cached_fraction: impl FnOnce() -> f64, prices: Prices) -> f64 {
        let density = (self.touched.pages / self.touched.extent().len() as f64).min(1.0);
        let seeking = (prices.random_page - prices.sequential_page) * (1.0 - density.sqrt());
        let from_disk = if seeking > 0.25 * prices.sequential_page { 1.0 - cached_fraction() } else { 1.0 };
        self.touched.pages * (prices.sequential_page + seeking * from_disk)
    }

    /// What a scan in the index's order pays beyond a bitmap, for coming back to pages.
    pub fn cost_of_page_changes(self, prices: Prices) -> f64 {
        FETCH_FACTOR * prices.tuple * (self.page_changes - self.touched.pages).max(0.0)
    }
}

/// The pages that Postgres expects so many rows to lie on, scattered over a table of these `pages` (Mackert and Lohman).
pub fn scattered_pages(rows: f64, pages: f64) -> f64 {
    (2.0 * pages * rows / (2.0 * pages + rows)).clamp(1.0, pages.max(1.0))
}

/// The cost of fetching so many `rows` from a table of this size if they lie side by side.
pub fn least_cost(rows: f64, table_rows: f64, pages: u32, prices: Prices) -> f64 {
    /// A row is found in the index, fetched and tested.
    const TUPLE_COSTS_PER_ROW: f64 = 2.0;
    rows * (TUPLE_COSTS_PER_ROW * prices.tuple + prices.sequential_page * f64::from(pages) / table_rows.max(1.0))
}

/// Whether loops that cost this much could beat a join that reads the table by a scan of this cost.
pub fn could_beat_scan(cost: f64, scan_cost: f64) -> bool {
    /// Joining a table's rows costs up to a few times as much as reading them.
    const JOIN_FACTOR: f64 = 3.0;
    cost < JOIN_FACTOR * scan_cost
}

/// The pages to look for, spread evenly over a stretch.
pub fn probed_pages(stretch: Range<u32>) -> Vec<u32> {
    let pages = stretch.len() as u64;
    let count = u64::from(PROBED_PAGES).min(pages);
    (0..count).map(|nth| stretch.start + ((2 * nth + 1) * pages / (2 * count)) as u32).collect()
}

/// It is the same for stretches that differ by a small part of their length, so that one look serves them all.
pub fn rounded_stretch(stretch: &Range<u32>) -> [u32; 2] {
    let dropped_bits = stretch.len().max(1).ilog2().saturating_sub(1);
    [stretch.start, stretch.end].map(|page| page >> dropped_bits << dropped_bits)
}

/// It is rounded down to quarters, though one missing page does not count, so that small changes in the cache change no plan.
pub fn resident_fraction(found: usize, probed: usize) -> f64 {
    let quarters = 4.0 * found as f64 / probed.max(1) as f64 + 4.0 / f64::from(PROBED_PAGES);
    quarters.floor() / 4.0
}

/// What each loop saves on the pages that are shared or in memory. A DBA's lower `random_page_cost` stands.
pub fn loop_discount(reads: Reads, prices: Prices) -> f64 {
    let in_memory = prices.sequential_page * if reads.fits_shared_buffers { SHARED_BUFFER_FACTOR } else { 1.0 };
    let price = 1.0 - reads.cached_fraction * (1.0 - in_memory / prices.random_page).max(0.0);
    let cost = reads.page_cost * reads.touched_fraction * price + FETCH_FACTOR * prices.tuple * reads.fetched_rows;
    (reads.page_cost - cost).max(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_page_more_or_less_changes_nothing() {
        assert_eq!([16, 15, 14, 8, 2, 0].map(|found| resident_fraction(found, 16)), [1.0, 1.0, 0.75, 0.5, 0.0, 0.0]);
        assert_eq!((probed_pages(5..8), probed_pages(0..u32::MAX).len()), (vec![5, 6, 7], 16));
        assert_eq!(rounded_stretch(&(70_000..71_500)), rounded_stretch(&(70_010..71_520)));
    }

    #[test]
    fn rows_that_lie_together_share_pages() {
        let drawn =
            |page: fn(u32) -> u32| Touched::of_draw((0..50).map(page).collect(), 5000.0).map(|it| it.pages.round());
        assert_eq!(drawn(|nth| 1000 * nth), Some(5000.0));
        assert_eq!(drawn(|nth| 2 * nth), Some(100.0));
        assert_eq!(drawn(|nth| 1000 * (nth % 3)), Some(3.0));
        assert_eq!(Touched::of_draw(vec![7; 3], 5000.0), None);
    }

    #[test]
    fn the_pages_of_a_range_follow_from_a_few_leaves() {
        // There are 200 leaves of 300 entries, of which every tenth is read.
        let of = |page: fn(u32) -> u32| {
            let leaf = |nth: u32| ((0..300).map(|at| page(3000 * nth + at)).collect(), 10.0);
            let reads = RangeReads::of_leaves((0..20).map(leaf).collect());
            [reads.touched.pages, reads.page_changes].map(|it| (it / 1000.0).round())
        };
        assert_eq!(of(|entry| entry / 60), [1.0, 1.0], "in the index's order");
        assert_eq!(of(|entry| entry.wrapping_mul(7919) % 1009), [1.0, 60.0], "shuffled within one stretch");
        assert_eq!(of(|entry| entry), [60.0, 60.0], "each on a page of its own");
    }

    #[test]
    fn only_pages_in_memory_are_cheaper_and_no_loop_is_dearer() {
        let prices = Prices { random_page: 4.0, sequential_page: 1.0, tuple: 0.01 };
        let loops = Reads {
            page_cost: 4.0,
            fetched_rows: 0.0,
            touched_fraction: 1.0,
            cached_fraction: 1.0,
            fits_shared_buffers: false,
        };
        assert_eq!(loop_discount(loops, prices), 3.0);
        assert_eq!(loop_discount(Reads { fits_shared_buffers: true, ..loops }, prices), 3.8);
        assert_eq!(loop_discount(Reads { cached_fraction: 0.0, ..loops }, prices), 0.0);
        assert_eq!(loop_discount(Reads { fetched_rows: 500.0, ..loops }, prices), 0.0);
        assert_eq!(loop_discount(loops, Prices { random_page: 0.5, ..prices }), 0.0);
    }
}
