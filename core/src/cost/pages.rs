//! The price of the pages that look-ups touch. Postgres takes the rows to be scattered, and each page for a read from disk.
//!
//! ```text
//! 10,000 look-ups touch 9,000 pages, at a random_page_cost of 4     36,000 from disk, and 2,250 if they fit in shared buffers
//! ```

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

/// The distinct pages of so many `rows`, of which a uniform draw lies on these `pages`. `None` for too small a draw.
///
/// A drawn row stands for a run of others, which lie between it and the next. So they fill the gap, or take a page each if that
/// is wider. A page that was drawn twice is taken to hold its run.
pub fn touched_pages(mut pages: Vec<u32>, rows: f64) -> Option<f64> {
    const MIN_DRAWN: usize = 16;
    if pages.len() < MIN_DRAWN && (pages.len() as f64) < rows.round() {
        return None;
    }
    pages.sort_unstable();
    let (run, mut previous) = ((rows / pages.len() as f64).max(1.0), None);
    let of_page = |drawn: &[u32]| {
        let gap = previous.replace(drawn[0]).map_or(run, |previous| f64::from(drawn[0] - previous));
        if drawn.len() > 1 && gap >= run { 1.0 } else { gap.min(run) }
    };
    Some(pages.chunk_by(u32::eq).map(of_page).sum())
}

/// The pages that Postgres expects so many rows to lie on, scattered over a table of these `pages` (Mackert and Lohman).
pub fn scattered_pages(rows: f64, pages: f64) -> f64 {
    (2.0 * pages * rows / (2.0 * pages + rows)).clamp(1.0, pages.max(1.0))
}

/// Whether loops that cost this much besides their pages could beat a scan of the table.
pub fn could_beat_scan(cost: f64, pages: u32, rows: f64, prices: Prices) -> bool {
    /// Joining a table's rows costs up to a few times as much as reading them.
    const JOIN_FACTOR: f64 = 3.0;
    cost < JOIN_FACTOR * (f64::from(pages) * prices.sequential_page + rows * prices.tuple)
}

/// The pages to look for, spread evenly over a relation.
pub fn probed_pages(pages: u32) -> Vec<u32> {
    let count = u64::from(PROBED_PAGES.min(pages));
    (0..count).map(|nth| ((2 * nth + 1) * u64::from(pages) / (2 * count)) as u32).collect()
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
        assert_eq!((probed_pages(3), probed_pages(u32::MAX).len()), (vec![0, 1, 2], 16));
    }

    #[test]
    fn rows_that_lie_together_share_pages() {
        let drawn = |page: fn(u32) -> u32| touched_pages((0..50).map(page).collect(), 5000.0).map(f64::round);
        assert_eq!(drawn(|nth| 1000 * nth), Some(5000.0));
        assert_eq!(drawn(|nth| 2 * nth), Some(198.0));
        assert_eq!(drawn(|nth| 1000 * (nth % 3)), Some(3.0));
        assert_eq!(touched_pages(vec![7; 3], 5000.0), None);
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
