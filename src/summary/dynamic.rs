//! A small sample taken at plan time, of a table that nothing else describes.

use super::build::SEED;
use super::cache::{Key, cached, evict};
use super::draw::{Draw, DrawSize};
use super::pace::Pace;
use super::reader::Summary;
use super::resident;
use super::source::Source;
use crate::pg::Oid;
use crate::pg::access::{Heap, Lock, Snapshot, Table, TableSize};
use crate::pg::server::shield::{self, Failure};
use crate::pg::server::{guard, process};
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

const MOST_PAGES: usize = 32;
/// Rows times columns.
const MOST_VALUES: usize = 16_000;

struct DynamicSample {
    summary: Option<Rc<Summary>>,
    pages: Vec<u32>,
    recent_writers: Vec<u32>,
    fingerprint: u64,
}

/// Reuses the last one while the pages that it came from stay as they were. The caller holds a lock on the table.
pub fn dynamic_sample(oid: Oid) -> Option<Rc<Summary>> {
    let table = Table::open(oid, Lock::Held).filter(Table::may_have_summary)?;
    let (heap, snapshot) = (Heap::new(&table)?, Snapshot::active()?);
    let key = Key::DynamicSample(oid);
    if let Some(known) = cached::<DynamicSample>(key.clone(), || None) {
        if known.fingerprint == known.current_fingerprint(&heap) {
            return known.summary.clone();
        }
        evict(&key);
    }
    let sample = cached(key, || {
        let none = || DynamicSample { summary: None, pages: Vec::new(), recent_writers: Vec::new(), fingerprint: 0 };
        let taken = match guard::in_scratch_memory(|| shield::attempt(|| take(&table, snapshot))) {
            Ok(taken) => taken,
            Err(Failure::Error { .. }) => None,
            // These say nothing of the table, so the next statement tries again.
            Err(Failure::Abandoned | Failure::Unshielded) => return None,
        };
        let (mut sample, bytes) = taken.unwrap_or_else(|| (none(), 0));
        sample.fingerprint = sample.current_fingerprint(&heap);
        Some((sample, bytes))
    })?;
    sample.summary.clone()
}

fn take(table: &Table, snapshot: Snapshot) -> Option<(DynamicSample, usize)> {
    let source = Source::open(table, |_| true).ok()??;
    let (mut random, pace) = (fastrand::Rng::with_seed(SEED), &Pace::planning());
    let rows = (MOST_VALUES / source.columns.len().max(1)).max(300);
    let draw =
        Draw::new(&source, DrawSize { rows, pages: MOST_PAGES, foreign_rows: 0 }, snapshot, &mut random, pace).ok()?;
    let (positions, columns) = resident::collect(&source, draw.positions()?, pace)?;
    let size = TableSize { rows: draw.table_rows, pages: draw.table_pages };
    let summary = Summary::resident(table, size, positions, columns);
    let (bytes, summary) = (summary.resident_bytes(), Some(summary));
    Some((DynamicSample { summary, pages: draw.pages, recent_writers: draw.recent_writers, fingerprint: 0 }, bytes))
}

impl DynamicSample {
    fn current_fingerprint(&self, heap: &Heap) -> u64 {
        let mut hasher = FxHasher::default();
        heap.pages().hash(&mut hasher);
        // A commit or a rollback changes no page.
        self.recent_writers.iter().for_each(|&writer| process::is_running(writer).hash(&mut hasher));
        self.pages
            .iter()
            .filter(|&&page| page < heap.pages())
            .for_each(|&page| heap.fingerprint(page).hash(&mut hasher));
        hasher.finish()
    }
}
