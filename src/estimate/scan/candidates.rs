//! Finds some of the rows that pass a scan's filters today, for a join to follow. They come from the samples if those hold
//! enough of them, and otherwise from an index.

use super::draws::PICKED_ENTRIES;
use super::{Scan, dive};
use crate::estimate::context::Trace;
use crate::pg::access::RowPosition;
use crate::summary::Rows;
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::draws::pays_for_survey;

/// With this many rows that pass, an index could add little.
const ENOUGH_ROWS: f64 = 128.0;

/// A uniform draw from some of the table's rows, in random order. Each must still be tested, and may be dead by now.
pub struct Candidates {
    pub provenance: Provenance,
    pub positions: Vec<RowPosition>,
    /// The rows that they were drawn from, and those of them that are expected to pass.
    pub population: f64,
    pub passing_rows: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Provenance {
    /// The stored sample, or anywhere in a table that is estimated without one.
    Old,
    /// A sample of the rows that are newer than the stored one, or of a table that has none.
    New,
    /// An index, which has old and new rows alike. The positions are those of its entries.
    Index,
    /// The entries that an earlier join has found.
    Join,
}

impl Scan {
    /// Their `passing_rows` add up to about `rows`, which is the estimate for all of the scan's clauses.
    pub fn candidates(&self, rows: f64) -> Vec<Candidates> {
        let groups = self.groups(&self.all());
        let older = self.combine(&groups, &Trace::off());
        let dives = self.dive_for(&groups, older, &Trace::off());
        let range = dive::narrowest(&dives);
        let from_index = range.map_or(0.0, |range| rows * (PICKED_ENTRIES as f64 / range.found.entries()).min(1.0));
        let pays = range.is_none_or(|range| pays_for_survey(range.found.entries()));

        let sampled = (pays || self.is_untouched()).then(|| self.sampled_candidates(rows)).flatten();
        let yield_of = |part: &Candidates| part.positions.len() as f64 * (part.passing_rows / part.population).min(1.0);
        let from_samples =
            sampled.iter().flatten().filter(|part| !part.positions.is_empty()).map(yield_of).sum::<f64>();
        let picks =
            range.filter(|_| from_samples < from_index.min(ENOUGH_ROWS)).and_then(|range| self.picks(&range.plan));
        match picks {
            Some(picks) => vec![Candidates {
                provenance: Provenance::Index,
                positions: picks.rows.clone(),
                population: picks.entries,
                passing_rows: rows,
            }],
            None => sampled.unwrap_or_else(|| vec![self.candidates_from_anywhere(rows)]),
        }
    }

    /// For want of a sample, any places in the table, if enough of them hold one of the `rows` that pass.
    fn candidates_from_anywhere(&self, rows: f64) -> Candidates {
        /// Some pages have more rows than the average one.
        const SPARE_SLOTS: f64 = 1.25;
        const LEAST_SHARE: f64 = 0.125;
        let pages = self.rel.size().map_or(0, |size| size.pages);
        let slots = (SPARE_SLOTS * self.table_rows / f64::from(pages.max(1))).ceil() as u16;
        let (population, mut random) =
            (f64::from(pages) * f64::from(slots), fastrand::Rng::with_seed(self.rel.id().into()));
        let count = if pages > 0 && rows >= LEAST_SHARE * self.table_rows {
            PICKED_ENTRIES.min(population as usize / 2)
        } else {
            0
        };
        let positions =
            (0..count).map(|_| RowPosition { page: random.u32(..pages), slot: random.u16(1..=slots) }).collect();
        Candidates { provenance: Provenance::Old, positions, population: population.max(rows), passing_rows: rows }
    }

    /// `None` if no sample stands for today's rows.
    fn sampled_candidates(&self, rows: f64) -> Option<Vec<Candidates>> {
        let (sample, groups) = (self.sample.as_ref().ok()?, self.groups(&self.all()));
        let judged: Vec<_> = groups.iter().filter(|group| self.can_judge(group)).cloned().collect();
        let stored = self.stored_hits(sample, &judged);
        if self.is_untouched() {
            let provenance = if sample.is_dynamic() { Provenance::New } else { Provenance::Old };
            return Some(vec![Candidates::of_hits(provenance, &sample.rows, &stored, rows)?]);
        }
        let changes = self.changes(&groups)?;
        let scale = rows / changes.today.rows.value;
        let mut parts =
            vec![Candidates::of_hits(Provenance::Old, &sample.rows, &stored, scale * changes.today.old_rows)?];
        for stratum in &changes.strata {
            let passing_rows = stratum.count.rows * stratum.count.tally.hits as f64 / stratum.count.tally.trials as f64;
            parts.push(Candidates::of_hits(Provenance::New, &stratum.rows, &stratum.passing, scale * passing_rows)?);
        }
        Some(parts)
    }
}

impl Candidates {
    fn of_hits(provenance: Provenance, rows: &Rows, hits: &Bitmap, passing_rows: f64) -> Option<Self> {
        let all = rows.summary.positions()?;
        let positions = hits.ones().take(PICKED_ENTRIES).map(|row| all.get(row)).collect();
        let population = rows.summary.header.table_rows * hits.count() as f64 / hits.rows().max(1) as f64;
        Some(Self { provenance, positions, population, passing_rows })
    }
}
