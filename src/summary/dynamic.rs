//! A small sample taken at plan time, of a table that nothing else describes.

use super::build::SEED;
use super::cache::{Key, cached, evict};
use super::draw::{Draw, DrawSize};
use super::pace::Pace;
use super::reader::Summary;
use super::resident;
use super::source::Source;
use crate::pg::access::{Heap, Lock, Snapshot, Table, TableSize};
use crate::pg::server::process;
use crate::pg::server::shield::{self, Failure};
use crate::pg::{ColumnNumber, Oid};
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

const MAX_PAGES: usize = 32;
/// Rows times columns.
const MAX_VALUES: usize = 16_000;

#[derive(Default)]
struct DynamicSample {
    summary: Option<Rc<Summary>>,
    /// The columns whose values were fetched from the TOAST table, and those that were left out because that was not asked for.
    detoasted: Vec<ColumnNumber>,
    omitted: Vec<ColumnNumber>,
    pages: Vec<u32>,
    recent_writers: Vec<u32>,
    fingerprint: Option<u64>,
}

/// Reuses the last one while the pages that it came from stay as they were. The caller holds a lock on the table.
///
/// It has all columns, so that it serves later statements too. But a column with values in the TOAST table is left out unless
/// it is one of those that the statement has `used`, since each such value costs an index scan.
pub fn dynamic_sample(oid: Oid, used: &[ColumnNumber]) -> Option<Rc<Summary>> {
    let table = Table::open(oid, Lock::Held).filter(Table::may_have_summary)?;
    let (heap, _) = (Heap::new(&table)?, Snapshot::active()?);
    let (key, mut detoasted) = (Key::DynamicSample(oid), used.to_vec());
    if !shield::is_available() {
        return None;
    }
    if let Some(known) = cached::<DynamicSample>(key.clone(), || None) {
        let has_columns = !used.iter().any(|column| known.omitted.contains(column));
        if has_columns && known.fingerprint == known.current_fingerprint(&heap) {
            return known.summary.clone();
        }
        detoasted.extend(known.detoasted.iter().filter(|column| !used.contains(column)));
        evict(&key);
    }
    let sample = cached(key, || {
        // The sample outlives the transaction, so it must not be taken with that transaction's snapshot, which may be old.
        let taken = shield::in_scratch_memory(|| Snapshot::with_fresh(|snapshot| take(&table, detoasted, snapshot)));
        let mut sample = match taken {
            Ok(taken) => taken.unwrap_or_default(),
            Err(Failure::Error { .. }) => DynamicSample::default(),
            // These say nothing of the table, so the next statement tries again.
            Err(Failure::Abandoned | Failure::Unshielded) => return None,
        };
        sample.fingerprint = sample.current_fingerprint(&heap);
        let bytes = sample.summary.as_ref().map_or(0, |summary| summary.resident_bytes());
        Some((sample, bytes))
    })?;
    sample.summary.clone()
}

fn take(table: &Table, detoasted: Vec<ColumnNumber>, snapshot: Snapshot) -> Option<DynamicSample> {
    let mut source = Source::open(table, |_| true).ok()??;
    for column in &mut source.columns {
        column.may_detoast = detoasted.contains(&column.column.number);
    }
    let (mut random, pace) = (fastrand::Rng::with_seed(SEED), &Pace::planning());
    let rows = (MAX_VALUES / source.columns.len().max(1)).max(300);
    let draw =
        Draw::new(&source, DrawSize { rows, pages: MAX_PAGES, foreign_rows: 0 }, snapshot, &mut random, pace).ok()?;
    let (positions, columns) = resident::collect(&source, draw.positions()?, pace)?;
    let size = TableSize { rows: draw.table_rows, pages: draw.table_pages };
    let summary = Summary::resident(table, size, positions, columns);
    let numbers = source.columns.iter().map(|column| column.column.number);
    Some(DynamicSample {
        omitted: numbers.filter(|&number| !summary.has_column(number)).collect(),
        summary: Some(summary),
        detoasted,
        pages: draw.pages,
        recent_writers: draw.recent_writers,
        fingerprint: None,
    })
}

impl DynamicSample {
    /// `None` if one of its pages cannot be read.
    fn current_fingerprint(&self, heap: &Heap) -> Option<u64> {
        let mut hasher = FxHasher::default();
        heap.pages().hash(&mut hasher);
        // A commit or a rollback changes no page.
        self.recent_writers.iter().for_each(|&writer| process::is_running(writer).hash(&mut hasher));
        let pages = self.pages.iter().filter(|&&page| page < heap.pages());
        shield::attempt(|| pages.for_each(|&page| heap.fingerprint(page).hash(&mut hasher))).ok()?;
        Some(hasher.finish())
    }
}
