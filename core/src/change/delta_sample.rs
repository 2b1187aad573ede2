//! Chooses the pages on which new rows are looked for, and the rows to keep of those that are found.
//!
//! A few pages of each region show whether it holds new rows. The others go where they are. Rows arrive in order, so a
//! few from each of many pages say more than all rows of a few.
//!
//! ```text
//! 500 pages were added, and none of 32 among 900 unvacuumed ones has a new row     128 added pages, 16 rows of each
//! ```

use super::{PageMap, Region, RowPosition};
use crate::dive::spread_evenly;
use crate::sample::stratified;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeltaSize {
    /// The pages that are read for the first look at each region.
    pub probes: usize,
    /// The pages that are read for the second look, at all regions together.
    pub pages: usize,
    pub rows: usize,
}

impl DeltaSize {
    /// The worker's. Nobody waits for it, and it is still a few percent of a build.
    pub const BACKGROUND: Self = Self { probes: 256, pages: 512, rows: 4096 };

    /// About a tenth of the work of reading the table, and at most a few milliseconds.
    pub fn at_plan_time(table_pages: u32, table_rows: f64) -> Self {
        let (pages, rows) = (table_pages as usize / 8, table_rows as usize / 64);
        Self { probes: 32, pages: pages.clamp(32, 128), rows: rows.clamp(512, 2048) }
    }
}

/// What was found in one region.
pub struct Census {
    pub region: Region,
    pub region_pages: u32,
    pub pages_read: Vec<u32>,
    /// The region's new rows, and the relative standard error of that figure.
    pub rows: f64,
    pub error: f64,
    /// A uniform sample of them, ascending.
    pub sample: Vec<RowPosition>,
}

/// `new_slots` lists the new rows of a page. A region without pages gets no census.
pub fn delta_sample(
    map: &PageMap,
    old_pages: u32,
    regions: &[Region],
    size: DeltaSize,
    mut new_slots: impl FnMut(u32) -> Vec<u16>,
) -> Vec<Census> {
    /// Even a region with a small part of the new rows may hold all that a filter looks for.
    const MIN_ROWS: usize = 256;
    let mut count = |region: Region, pages: usize| {
        let region_pages = map.count(region, old_pages);
        let picks = spread_evenly(&[(region_pages as usize, 1.0)], pages);
        let mut ranks: Vec<u32> = picks.into_iter().map(|(_, rank, _)| rank as u32).collect();
        ranks.dedup();
        let pages_read = map.select(region, old_pages, &ranks);
        let slots = pages_read.iter().map(|&page| new_slots(page)).collect();
        Census::new(region, region_pages, pages_read, slots)
    };
    let mut found: Vec<Census> = regions.iter().map(|&region| count(region, size.probes)).collect();
    found.retain(|census| census.region_pages > 0);

    // This is Neyman's allocation if a page's new rows vary as a Poisson count does.
    let weight = |census: &Census| (census.rows * f64::from(census.region_pages)).sqrt();
    let all_weights: f64 = found.iter().map(weight).sum();
    for census in found.iter_mut().filter(|census| census.rows > 0.0 && !census.is_complete()) {
        let pages = (size.pages as f64 * weight(census) / all_weights) as usize;
        if pages > size.probes {
            *census = count(census.region, pages);
        }
    }
    let (all_rows, mut random) = (found.iter().map(|census| census.rows).sum::<f64>(), fastrand::Rng::with_seed(0));
    for census in &mut found {
        let wanted = ((size.rows as f64 * census.rows / all_rows) as usize).max(MIN_ROWS);
        let kept = stratified(census.sample.len() as u64, wanted as u64, &mut random);
        census.sample = kept.into_iter().map(|at| census.sample[at as usize]).collect();
    }
    found
}

impl Census {
    fn new(region: Region, region_pages: u32, pages_read: Vec<u32>, slots: Vec<Vec<u16>>) -> Self {
        let (read, counts) = (pages_read.len().max(1) as f64, || slots.iter().map(|slots| slots.len() as f64));
        let (sum, squares) = (counts().sum::<f64>(), counts().map(|count| count * count).sum::<f64>());
        let unread = 1.0 - read / f64::from(region_pages.max(1));
        let variance = if sum > 0.0 { unread * (squares / (sum * sum) - 1.0 / read).max(0.0) } else { 0.0 };
        let on_pages = pages_read.iter().zip(&slots);
        let sample = on_pages.flat_map(|(&page, slots)| slots.iter().map(move |&slot| RowPosition { page, slot }));
        let (sample, rows) = (sample.collect(), sum * f64::from(region_pages) / read);
        Self { region, region_pages, pages_read, rows, error: variance.sqrt(), sample }
    }

    pub fn is_complete(&self) -> bool {
        self.pages_read.len() >= self.region_pages as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REGIONS: [Region; 2] = [Region::Tail, Region::Unvacuumed];

    #[test]
    fn pages_go_where_the_new_rows_are_and_are_bounded_whatever_the_size() {
        for old_pages in [4000, 40_000_000] {
            let (map, mut reads) = (PageMap::new(old_pages / 4 * 5, Vec::new(), 0), 0);
            let size = DeltaSize::at_plan_time(old_pages, 1e9);
            let found = delta_sample(&map, old_pages, &REGIONS, size, |page| {
                reads += 1;
                if page >= old_pages { (1..=80).collect() } else { Vec::new() }
            });
            assert!((found[0].rows / f64::from(old_pages * 20) - 1.0).abs() < 0.02 && found[1].rows == 0.0);
            assert_eq!((found[0].sample.len(), reads), (size.rows, 2 * size.probes + size.pages));
            assert!(found[0].sample.chunk_by(|a, b| a.page == b.page).count() >= size.pages - 1);
        }
    }

    #[test]
    fn a_few_new_rows_are_all_kept_and_scattered_ones_have_an_error() {
        let (map, size) = (PageMap::new(1003, Vec::new(), 0), DeltaSize::at_plan_time(1000, 1e5));
        let found = delta_sample(&map, 1000, &REGIONS, size, |page| match page {
            1000.. => (1..=50).collect(),
            _ if page % 7 == 0 => vec![1],
            _ => Vec::new(),
        });
        assert_eq!((found[0].rows, found[0].error, found[0].sample.len()), (150.0, 0.0, 150));
        assert!((found[1].rows / 143.0 - 1.0).abs() < 2.0 * found[1].error && found[1].error < 0.5);
    }
}
