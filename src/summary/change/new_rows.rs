//! A sample of the rows that are newer than a table's summary. A connection keeps it until the table has changed much
//! more, and then takes the worker's if that is current, or else a new one of the columns that its queries have asked for.

use super::WrittenTable;
use crate::pg::ColumnNumber;
use crate::pg::access::{Heap, Lock, Snapshot, Table, TableSize};
use crate::pg::server::{process, shield};
use crate::summary::cache::{Key, cached, evict};
use crate::summary::pace::Pace;
use crate::summary::reader::{Rows, Summary};
use crate::summary::resident;
use crate::summary::source::Source;
use crate::summary::store::Store;
use rowcast_core::change::{DeltaSize, NewRows, NewStratum, Watch, delta_sample};
use std::cell::Cell;
use std::rc::Rc;

pub struct NewRowSample {
    /// Each with the relative standard error of the number of rows that it stands for.
    pub strata: Vec<(Rows, f64)>,
    pub sampler: DeltaSampler,
    build: u64,
    watch: Watch,
    /// The columns that were asked for. It keeps no others, as each connection has a copy.
    columns: Vec<ColumnNumber>,
    /// How often in a row it has been taken again and found as it was, and how many statements have used it unchecked.
    taken_in_vain: u32,
    uses_on_trust: Cell<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeltaSampler {
    ThisConnection,
    Worker,
}

impl NewRowSample {
    /// The new rows of the table.
    pub fn rows(&self) -> f64 {
        self.strata.iter().map(|(rows, _)| rows.summary.header.table_rows).sum()
    }

    fn covers(&self, columns: &[ColumnNumber]) -> bool {
        columns.iter().all(|column| self.columns.contains(column))
    }
}

impl WrittenTable {
    /// The delta sample, with at least these columns, as far as the summary has them. `None` if one would have to be loaded
    /// or taken, and
    /// `may_sample` says no or that fails.
    pub fn new_rows(&self, columns: &[ColumnNumber], may_sample: impl FnOnce() -> bool) -> Option<Rc<NewRowSample>> {
        let (oid, build) = (self.summary.table, self.summary.stamp.build);
        let table = Table::open(oid, Lock::Held).filter(Table::may_have_summary)?;
        let known = cached::<NewRowSample>(Key::NewRows(oid), || None).filter(|known| known.build == build);
        let is_current = known.as_ref().is_some_and(|known| self.may_keep(&table, known));
        if let Some(known) = known.as_ref().filter(|known| is_current && known.covers(columns)) {
            return Some(Rc::clone(known));
        }
        let failure = Key::FailedDeltaSample { build };
        if Snapshot::active().is_none() || cached::<()>(failure.clone(), || None).is_some() || !may_sample() {
            return None;
        }

        let mut columns: Vec<_> =
            columns.iter().chain(known.iter().flat_map(|known| &known.columns)).copied().collect();
        columns.sort_unstable();
        columns.dedup();
        let (rows, sampler) = match self.stored_new_rows(&table) {
            Some(stored) => (stored, DeltaSampler::Worker),
            None => {
                let size = DeltaSize::at_plan_time(self.map.marks.pages, self.summary.header.table_rows);
                let take = || self.take_new_rows(&table, |number| columns.contains(&number), size, &Pace::planning());
                let taken = shield::in_scratch_memory(take);
                // A damaged page would fail it again for every statement.
                if matches!(taken, Err(shield::Failure::Error { .. })) {
                    cached(failure, || Some(((), 0)));
                }
                (taken.ok()??, DeltaSampler::ThisConnection)
            }
        };
        let strata = rows.strata.into_iter().map(|NewStratum { rows, error, positions, columns: mut data }| {
            data.retain(|(entry, _)| columns.contains(&entry.number));
            (0..).zip(&mut data).for_each(|(part, (entry, _))| entry.part = part);
            (Summary::resident(&table, TableSize { rows, pages: 0 }, positions, data).own_rows(), error)
        });
        let (strata, watch, uses_on_trust) = (strata.collect(), rows.watch, Cell::new(0));
        let mut sample = NewRowSample { strata, sampler, build, watch, columns, taken_in_vain: 0, uses_on_trust };
        if let Some(known) = known.filter(|known| Watch::agree(known.rows(), sample.rows())) {
            sample.taken_in_vain = known.taken_in_vain + u32::from(!is_current);
        }
        let bytes = sample.strata.iter().map(|(rows, _)| rows.summary.resident_bytes()).sum();
        evict(&Key::NewRows(oid));
        cached(Key::NewRows(oid), || Some((sample, bytes)))
    }

    /// Call inside a shield, with an active snapshot. `None` if the table is excluded.
    pub(super) fn take_new_rows(
        &self,
        table: &Table,
        is_wanted: impl Fn(ColumnNumber) -> bool,
        size: DeltaSize,
        pace: &Pace,
    ) -> Option<NewRows> {
        let header = &self.summary.header;
        let source = Source::open(table, |column| is_wanted(column.number) && self.summary.has_column(column.number));
        let source = source.ok()??;
        let (censuses, watch) = self.with_versions(|heap, versions| {
            let (mut writers, mut seen) = (Vec::new(), 0);
            let censuses = delta_sample(&self.map, header.table_pages, self.regions(), size, |page| {
                pace.step();
                let slots = versions.new_slots(page, &mut writers);
                seen += slots.len();
                slots
            });
            let rows_per_page = header.table_rows / f64::from(header.table_pages.max(1));
            let writer = main_writer(writers, seen);
            let watch = Watch::new(self.map.marks, &censuses, rows_per_page, writer, |page| heap.fingerprint(page));
            (censuses, watch)
        })?;
        let strata = censuses.iter().filter(|census| !census.sample.is_empty()).map(|census| {
            let (positions, columns) = resident::collect(&source, &census.sample, pace)?;
            Some(NewStratum { rows: census.rows, error: census.error, positions, columns })
        });
        Some(NewRows { build: self.summary.sample_id(), watch, strata: strata.collect::<Option<_>>()? })
    }

    /// The worker's, if it is current.
    fn stored_new_rows(&self, table: &Table) -> Option<NewRows> {
        let store = (!table.is_temporary()).then(Store::open)??;
        let watch = store.watch_of_new_rows(&self.summary)?;
        let is_current = self.has_kept_rows(&watch) && self.has_kept_pages(table, &watch);
        is_current.then(|| store.new_rows(&self.summary))?
    }

    fn may_keep(&self, table: &Table, sample: &NewRowSample) -> bool {
        let is_trusted = || {
            sample.uses_on_trust.update(|uses| uses + 1);
            sample.uses_on_trust.get() <= Watch::patience(sample.taken_in_vain)
        };
        self.has_kept_rows(&sample.watch) && (self.has_kept_pages(table, &sample.watch) || is_trusted())
    }

    fn has_kept_rows(&self, watch: &Watch) -> bool {
        watch.has_kept_size(self.map.marks) && watch.writer.is_none_or(process::is_running)
    }

    fn has_kept_pages(&self, table: &Table, watch: &Watch) -> bool {
        // The statement itself may never read these pages, so it must not fail if one is damaged.
        let compare =
            || Heap::new(table).is_some_and(|heap| watch.has_kept_pages(self.map.marks, |page| heap.fingerprint(page)));
        shield::attempt(compare).unwrap_or(false)
    }
}

/// Of the `writers` of unsettled rows, a running one that has written enough to matter beside the `seen` live ones.
fn main_writer(mut writers: Vec<u32>, seen: usize) -> Option<u32> {
    writers.sort_unstable();
    let of_one = writers.chunk_by(|a, b| a == b).filter(|rows| 16 * rows.len() >= seen && process::is_running(rows[0]));
    of_one.max_by_key(|rows| rows.len()).map(|rows| rows[0])
}
