//! Whether a table has been written to since its summary, and which of the sampled rows that has taken away.
//!
//! A write clears its page's bit in the visibility map, and only a vacuum sets it again. So a page whose bit is set is
//! unchanged, unless the map shows a vacuum after the build.

use crate::pg::access::{Heap, Lock, Table, Versions};
use crate::pg::server::shield;
use crate::summary::reader::Summary;
use rowcast_core::change::{PageMap, Region, Survival};
use rowcast_core::sample::Bitmap;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// The hits that show which fraction of them lies on pages that may have changed, to within a few percent.
const MAX_LOCATED_HITS: usize = 512;

pub enum Writes {
    /// There were none, or the sample was read just now.
    None,
    /// The summary does not say where it came from: it is a parent's, an imported one, or in format 1.
    Unknown,
    Possible(WrittenTable),
}

pub struct WrittenTable {
    pub(super) summary: Rc<Summary>,
    pub(super) map: PageMap,
    /// Then the map says nothing of what has changed.
    may_be_vacuumed: bool,
    /// Whether each sampled row that has been looked up is unchanged.
    verdicts: RefCell<FxHashMap<usize, bool>>,
}

impl Writes {
    /// It reads the visibility map alone. The caller holds a lock on the table.
    pub fn since(summary: &Rc<Summary>) -> Self {
        if summary.is_dynamic() {
            return Self::None;
        }
        let look = || {
            let (origin, table) = (summary.origin()?, Table::open(summary.table, Lock::Held)?);
            let heap = Heap::new(&table)?;
            let map = shield::attempt(|| heap.page_map()).ok()?;
            let may_be_vacuumed = map.marks.unvacuumed_pages < map.marks.pages
                && (!table.is_logged() || map.marks.last_vacuum > origin.wal_position);
            if map.marks.unvacuumed_pages == 0 && map.marks.pages == summary.header.table_pages && !may_be_vacuumed {
                return Some(Self::None);
            }
            let (summary, verdicts) = (Rc::clone(summary), RefCell::default());
            Some(Self::Possible(WrittenTable { summary, map, may_be_vacuumed, verdicts }))
        };
        look().unwrap_or(Self::Unknown)
    }
}

impl WrittenTable {
    /// The fraction of its pages that may hold changes.
    pub fn suspect_fraction(&self) -> f64 {
        let marks = self.map.marks;
        if self.may_be_vacuumed { 1.0 } else { f64::from(marks.unvacuumed_pages) / f64::from(marks.pages.max(1)) }
    }

    /// Looks up the first few of these sampled rows that may have changed, reading at most `max_pages`.
    pub fn survival(&self, hits: &Bitmap, max_pages: usize) -> Option<Survival> {
        let positions = self.summary.positions()?;
        let is_suspect = |&row: &usize| self.may_be_vacuumed || !self.map.is_vacuumed(positions.get(row).page);
        let located = || hits.ones().take(MAX_LOCATED_HITS);
        let suspects: Vec<usize> = located().filter(is_suspect).collect();
        let suspect_fraction = suspects.len() as f64 / located().count().max(1) as f64;
        let mut survival = Survival { suspect_fraction, ..Survival::default() };
        if suspects.is_empty() {
            return Some(survival);
        }
        let check = |_: &Heap, versions: &Versions| {
            let mut verdicts = self.verdicts.borrow_mut();
            for &row in suspects.iter().take(max_pages) {
                let look_up = || versions.read_unchanged(positions.get(row), |_| ()).is_some();
                survival.unchanged += usize::from(*verdicts.entry(row).or_insert_with(look_up));
                survival.checked += 1;
                if survival.is_enough() {
                    break;
                }
            }
            survival
        };
        // The statement itself may never read these pages, so it must not fail if one is damaged.
        shield::attempt(|| self.with_versions(check)).ok()?
    }

    /// The regions that may hold new rows.
    pub(super) fn regions(&self) -> &'static [Region] {
        const ALL: [Region; 3] = [Region::Tail, Region::Unvacuumed, Region::Vacuumed];
        &ALL[..if self.may_be_vacuumed { 3 } else { 2 }]
    }

    /// The heap has at least the pages that the map was read for, since the caller's lock keeps it from shrinking.
    pub(super) fn with_versions<R>(&self, work: impl FnOnce(&Heap, &Versions) -> R) -> Option<R> {
        let table = Table::open(self.summary.table, Lock::Held)?;
        let (heap, origin) = (Heap::new(&table)?, self.summary.origin()?);
        Some(work(&heap, &Versions::new(&heap, &origin.horizon, self.summary.header.table_pages)))
    }
}
