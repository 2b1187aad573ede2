//! When a sample of new rows must be taken again: once the table has changed by a good part of what it had changed before.
//! So the samples of a growing table cost a fixed fraction of the writes that call for them.

use super::{Census, Region};
use serde::{Deserialize, Serialize};

/// What can be known of a table without reading any of its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableMarks {
    pub pages: u32,
    pub unvacuumed_pages: u32,
    /// A WAL position, which is 0 for a table that is not logged.
    pub last_vacuum: u64,
}

/// A page that shows updates in place, which change neither the size nor the map once their pages are unvacuumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sentinel {
    pub page: u32,
    pub fingerprint: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watch {
    marks: TableMarks,
    /// The pages that the table may gain or lose.
    tolerance: u32,
    sentinels: Vec<Sentinel>,
    /// A running transaction that has written a good part of the new rows. Its end changes no page.
    pub writer: Option<u32>,
}

const SENTINELS_PER_REGION: usize = 6;
/// The fraction of further change that a sample is kept for.
const TOLERATED_FRACTION: f64 = 1.0 / 16.0;

impl Watch {
    pub fn new(
        marks: TableMarks,
        censuses: &[Census],
        rows_per_page: f64,
        writer: Option<u32>,
        fingerprint: impl Fn(u32) -> u64,
    ) -> Self {
        let mut pages: Vec<u32> = marks.pages.checked_sub(1).into_iter().collect();
        // A write to a vacuumed page shows in the map.
        for Census { pages_read, .. } in censuses.iter().filter(|census| census.region != Region::Vacuumed) {
            pages.extend(pages_read.iter().step_by(pages_read.len().div_ceil(SENTINELS_PER_REGION).max(1)));
        }
        pages.sort_unstable();
        pages.dedup();
        let sentinels = pages.into_iter().map(|page| Sentinel { page, fingerprint: fingerprint(page) }).collect();
        let new_rows: f64 = censuses.iter().map(|census| census.rows).sum();
        Self { marks, tolerance: (TOLERATED_FRACTION * new_rows / rows_per_page.max(1.0)) as u32, sentinels, writer }
    }

    pub fn is_valid(&self) -> bool {
        self.sentinels.len() <= 3 * SENTINELS_PER_REGION
    }

    pub fn size_in_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.sentinels[..])
    }

    pub fn has_kept_size(&self, now: TableMarks) -> bool {
        self.marks.pages.abs_diff(now.pages) <= self.tolerance
    }

    /// Whether the pages that the table had are much as they were.
    pub fn has_kept_pages(&self, now: TableMarks, fingerprint: impl Fn(u32) -> u64) -> bool {
        let then = self.marks;
        let tolerated_unvacuumed = self.tolerance.max((TOLERATED_FRACTION * f64::from(then.unvacuumed_pages)) as u32);
        // Among few new rows, one page counts. Otherwise it is expected that the last one fills up.
        let tolerated_sentinels = if self.tolerance == 0 { 0 } else { 1 };
        let has_changed = |it: &&Sentinel| it.page >= now.pages || fingerprint(it.page) != it.fingerprint;
        // Newer versions of Postgres also stamp the map when a write clears a bit, and that leaves more pages unvacuumed.
        (then.last_vacuum == now.last_vacuum || now.unvacuumed_pages > then.unvacuumed_pages)
            && then.unvacuumed_pages.abs_diff(now.unvacuumed_pages) <= tolerated_unvacuumed
            && self.sentinels.iter().filter(has_changed).nth(tolerated_sentinels).is_none()
    }

    /// How many statements may use a sample whose pages have changed, once it was taken again `in_vain` times in a row.
    /// A table whose same few rows are updated all the time would otherwise be sampled for every statement.
    pub fn patience(in_vain: u32) -> u32 {
        const FREE_ATTEMPTS: u32 = 4;
        const MAX_DOUBLINGS: u32 = 6;
        (1 << in_vain.saturating_sub(FREE_ATTEMPTS).min(MAX_DOUBLINGS)) - 1
    }

    /// Whether two samples found about as many new rows.
    pub fn agree(rows: f64, other_rows: f64) -> bool {
        (rows - other_rows).abs() <= 4.0 * TOLERATED_FRACTION * rows.max(other_rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARKS: TableMarks = TableMarks { pages: 1000, unvacuumed_pages: 160, last_vacuum: 5 };

    fn watch(rows: f64) -> Watch {
        let pages_read = (840..1000).collect();
        let census =
            Census { region: Region::Tail, region_pages: 160, pages_read, rows, error: 0.0, sample: Vec::new() };
        Watch::new(MARKS, &[census], 100.0, None, |_| 0)
    }

    #[test]
    fn the_more_rows_are_new_the_more_may_follow() {
        let grown = |pages: u32| TableMarks { pages: 1000 + pages, ..MARKS };
        assert!(watch(16_000.0).has_kept_size(grown(10)) && !watch(16_000.0).has_kept_size(grown(11)));
        assert!(!watch(100.0).has_kept_size(grown(1)));
        let last_page_filled = |page| u64::from(page == 999);
        assert!(watch(16_000.0).has_kept_pages(MARKS, last_page_filled));
        assert!(!watch(100.0).has_kept_pages(MARKS, last_page_filled));
    }

    #[test]
    fn updates_in_place_and_vacuums_show_though_the_size_stays() {
        let watch = watch(16_000.0);
        assert!(watch.has_kept_pages(MARKS, |_| 0) && !watch.has_kept_pages(MARKS, |page| u64::from(page > 900)));
        assert!(!watch.has_kept_pages(TableMarks { unvacuumed_pages: 200, ..MARKS }, |_| 0));
        assert!(!watch.has_kept_pages(TableMarks { last_vacuum: 6, ..MARKS }, |_| 0));
        assert!(watch.has_kept_pages(TableMarks { last_vacuum: 6, unvacuumed_pages: 161, ..MARKS }, |_| 0));
    }

    #[test]
    fn patience_starts_late_and_is_bounded() {
        assert_eq!([0, 4, 5, 6, 1000].map(Watch::patience), [0, 0, 1, 3, 63]);
    }
}
