//! Chooses the rows of a sample: first pages, spread evenly over each partition, and then rows on those pages.

use super::pace::Pace;
use super::source::{Member, OpenMember, Source};
use crate::error::Error;
use crate::pg::ColumnNumber;
use crate::pg::access::{ForeignRows, ForeignSampler, Row, RowPosition, Snapshot, TableKind};
use crate::pg::server::{process, progress};
use rowcast_core::sample::stratified;

#[derive(Clone, Copy)]
pub struct DrawSize {
    pub rows: usize,
    /// About this many are read.
    pub pages: usize,
    /// A foreign-data wrapper hands over whole rows, all at once. This many are always affordable.
    pub foreign_rows: usize,
}

/// Rows chosen for a sample, in the order in which they are stored.
#[derive(Default)]
pub struct Draw {
    /// One for each member of the source.
    picks: Vec<Picks>,
    pub rows: usize,
    pub table_rows: f64,
    pub table_pages: u32,
    /// The heap pages looked at, of a table without partitions.
    pub pages: Vec<u32>,
    pub recent_writers: Vec<u32>,
}

enum Picks {
    Heap(Vec<RowPosition>),
    /// The rows are in the table's format, so it stays open.
    Foreign(ForeignRows, OpenMember),
}

impl Draw {
    /// Each row of the source is as likely to be chosen as any other.
    pub fn new(
        source: &Source,
        size: DrawSize,
        snapshot: Snapshot,
        random: &mut fastrand::Rng,
        pace: &Pace,
    ) -> Result<Self, Error> {
        let sampler = |member: &Member| match member.kind {
            TableKind::Heap => Ok(None),
            _ => ForeignSampler::new(&source.open_member(member)?.table).map(Some).ok_or(Error::NoSampling),
        };
        let samplers = source.members.iter().map(sampler).collect::<Result<Vec<_>, _>>()?;
        let members = || source.members.iter().zip(&samplers);
        let pages_of = |(member, sampler): (&Member, &Option<ForeignSampler>)| {
            u64::from(sampler.as_ref().map_or(member.pages, |sampler| sampler.pages.max(1)))
        };
        let all_pages: u64 = members().map(pages_of).sum();
        let mut draw = Self { table_pages: all_pages.try_into().unwrap_or(u32::MAX), ..Self::default() };

        let (mut member_rows, mut pages_done) = (Vec::new(), 0);
        for (member, sampler) in members() {
            let fraction = pages_of((member, sampler)) as f64 / all_pages.max(1) as f64;
            let open = source.open_member(member)?;
            if let Some(sampler) = sampler {
                let rows = sampler.fetch(&open.table, foreign_rows_to_fetch(&open, size, fraction));
                member_rows.push(rows.table_rows);
                draw.picks.push(Picks::Foreign(rows, open));
                continue;
            }
            let (heap, mut candidates) = (open.heap()?, Vec::new());
            let chosen = stratified(heap.pages().into(), (fraction * size.pages as f64).ceil() as u64, random);
            draw.pages = chosen.into_iter().map(|page| page as u32).collect();
            for &page in &draw.pages {
                pace.step();
                candidates
                    .extend(heap.visible_slots(page, snapshot).into_iter().map(|slot| RowPosition { page, slot }));
                pages_done += 1;
                progress::pages(pages_done, (all_pages as usize).min(size.pages).max(pages_done));
            }
            draw.recent_writers = heap.recent_writers();
            member_rows.push(candidates.len() as f64 * f64::from(heap.pages()) / draw.pages.len().max(1) as f64);
            draw.picks.push(Picks::Heap(candidates));
        }
        draw.thin_out(&member_rows, size.rows, random);
        Ok(draw)
    }

    /// `None` unless the source is one heap.
    pub fn positions(&self) -> Option<&[RowPosition]> {
        if let [Picks::Heap(positions)] = &self.picks[..] { Some(positions) } else { None }
    }

    /// Lends each drawn row with its place in the draw, and its member's column numbers.
    pub fn read(
        &self,
        source: &Source,
        pace: &Pace,
        mut visit: impl FnMut(usize, &Row, &[ColumnNumber]),
    ) -> Result<(), Error> {
        let mut first = 0;
        for (member, picks) in source.members.iter().zip(&self.picks).filter(|(_, picks)| picks.count() > 0) {
            match picks {
                Picks::Heap(positions) => {
                    let open = source.open_member(member)?;
                    open.read(positions, pace, |at, row| visit(first + at, row, &open.numbers))?;
                }
                Picks::Foreign(rows, open) => rows.read(&open.table, |at, row| visit(first + at, row, &open.numbers)),
            }
            first += picks.count();
        }
        Ok(())
    }

    /// Keeps the same fraction of every member's rows, as large as `wanted` and the candidates of each allow.
    fn thin_out(&mut self, member_rows: &[f64], wanted: usize, random: &mut fastrand::Rng) {
        self.table_rows = member_rows.iter().sum();
        let with_candidates = self.picks.iter().zip(member_rows).filter(|(picks, _)| picks.count() > 0);
        let affordable = with_candidates.map(|(picks, rows)| picks.count() as f64 / rows.max(1.0));
        let rate = affordable.fold(wanted as f64 / self.table_rows.max(1.0), f64::min).min(1.0);
        let mut due = 0.0;
        for (picks, rows) in self.picks.iter_mut().zip(member_rows) {
            due += rate * rows;
            let kept =
                stratified(picks.count() as u64, (due.round() as usize).saturating_sub(self.rows) as u64, random);
            self.rows += kept.len();
            match picks {
                Picks::Heap(positions) => *positions = kept.iter().map(|&at| positions[at as usize]).collect(),
                Picks::Foreign(rows, _) => rows.keep(&kept),
            }
        }
    }
}

impl Picks {
    fn count(&self) -> usize {
        match self {
            Self::Heap(positions) => positions.len(),
            Self::Foreign(rows, _) => rows.count(),
        }
    }
}

/// `fraction` is the member's fraction of all pages.
fn foreign_rows_to_fetch(member: &OpenMember, size: DrawSize, fraction: f64) -> usize {
    // The rows may take half of the memory, and the allocator rounds each up to as much as twice its size.
    let fitting = member.table.average_row_bytes().map_or(0, |bytes| process::maintenance_memory_bytes() / 4 / bytes);
    // Pages are a rough measure of a foreign table, so it is asked for more than its part.
    let wanted = (2.0 * fraction).min(1.0) * size.rows as f64;
    wanted.min(fraction * fitting.max(size.foreign_rows) as f64).ceil() as usize
}
