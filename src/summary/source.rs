//! A table, or all partitions of one, as a single place to read rows from.

use crate::error::Error;
use crate::pg::access::{ForeignRows, Heap, Lock, Row, RowPosition, Snapshot, Table, TableColumn, TableKind, catalog};
use crate::pg::nodes::{Layout, Order};
use crate::pg::server::{guard, progress};
use crate::pg::{ColumnNumber, Oid};
use rowcast_core::sample::stratified;

/// Called between pages and other short steps, with the tables being read. It may sleep or raise an error.
pub type Pace<'a> = &'a dyn Fn(&[Oid]);

#[derive(Clone)]
pub struct SourceColumn {
    pub column: TableColumn,
    pub layout: Layout,
    pub order: Option<Order>,
}

/// A table that holds rows.
pub struct Member {
    pub table: Table,
    /// Its own number for each of the source's columns.
    pub numbers: Vec<ColumnNumber>,
}

pub struct Source {
    /// Those that may be sampled.
    pub columns: Vec<SourceColumn>,
    pub members: Vec<Member>,
    /// The table and all its partitions.
    pub tables: Vec<Oid>,
}

/// Rows chosen for a sample, in the order in which they are stored.
pub struct Draw<'a> {
    picks: Vec<Picks<'a>>,
    pub rows: usize,
    pub table_rows: f64,
    pub table_pages: u32,
    /// The heap pages looked at, of a table without partitions.
    pub pages: Vec<u32>,
    pub recent_writers: Vec<u32>,
}

enum Picks<'a> {
    Heap(Heap<'a>, Vec<RowPosition>),
    Foreign(ForeignRows<'a>, Vec<u64>),
}

impl Source {
    /// `None` if the table, or a partition of it, is excluded from sampling.
    pub fn open(table: &Table) -> Result<Option<Self>, Error> {
        let (tree, mut tables) = (table.partition_tree(), Vec::new());
        for &oid in &tree {
            if catalog::is_excluded(oid, None) {
                return Ok(None);
            }
            let member =
                Table::open(oid, Lock::TryRead).ok_or_else(|| Error::PartitionBusy(catalog::table_name(oid)))?;
            tables.extend((member.kind() != TableKind::Partitioned).then_some(member));
        }
        let is_allowed =
            |column: &TableColumn| !tables.iter().any(|member| catalog::is_excluded(member.oid(), Some(column)));
        let describe = |column: TableColumn| SourceColumn {
            layout: Layout::of(column.type_oid),
            order: Order::of(column.type_oid, column.collation),
            column,
        };
        let columns: Vec<_> = table
            .columns()
            .into_iter()
            .filter(is_allowed)
            .map(describe)
            .filter(|column| column.layout.is_lasting())
            .collect();

        // A partition that was detached just now may no longer have the same columns.
        let member = |table: Table| {
            let own = table.columns();
            let find = |wanted: &TableColumn| {
                own.iter().find(|own| own.name == wanted.name && own.type_oid == wanted.type_oid)
            };
            let numbers = columns.iter().map(|wanted| Some(find(&wanted.column)?.number)).collect::<Option<_>>()?;
            Some(Member { table, numbers })
        };
        let members = tables.into_iter().filter_map(member).collect();
        Ok(Some(Self { columns, members, tables: tree }))
    }

    /// `None` if a member is no heap.
    pub fn heaps(&self) -> Option<Vec<Heap<'_>>> {
        self.members.iter().map(|member| Heap::new(&member.table).map(Heap::for_bulk_reading)).collect()
    }

    /// Chooses up to `wanted` rows, each as likely as any other, from about `most_pages` pages.
    pub fn draw(
        &self,
        wanted: usize,
        most_pages: usize,
        snapshot: Snapshot,
        random: &mut fastrand::Rng,
        pace: Pace,
    ) -> Result<Draw<'_>, Error> {
        let open = |table| match Heap::new(table) {
            Some(heap) => Ok((heap.pages, Picks::Heap(heap.for_bulk_reading(), Vec::new()))),
            None => ForeignRows::new(table)
                .map(|rows| (rows.pages.max(1), Picks::Foreign(rows, Vec::new())))
                .ok_or(Error::NoSampling),
        };
        let opened = self.members.iter().map(|member| open(&member.table)).collect::<Result<Vec<_>, _>>()?;
        let all_pages: u64 = opened.iter().map(|member| u64::from(member.0)).sum();
        let table_pages = all_pages.try_into().unwrap_or(u32::MAX);
        let mut draw = Draw {
            picks: Vec::new(),
            rows: 0,
            table_rows: 0.0,
            table_pages,
            pages: Vec::new(),
            recent_writers: Vec::new(),
        };

        // First the candidates of each member, which also tell how many rows it has.
        let (mut sizes, mut pages_done) = (Vec::new(), 0);
        for (pages, mut picks) in opened {
            let share = f64::from(pages) / all_pages.max(1) as f64;
            sizes.push(match &mut picks {
                Picks::Heap(heap, candidates) => {
                    let chosen = stratified(pages.into(), (share * most_pages as f64).ceil() as u64, random);
                    draw.pages = chosen.into_iter().map(|page| page as u32).collect();
                    for &page in &draw.pages {
                        pace(&self.tables);
                        candidates.extend(
                            heap.visible_slots(page, snapshot).into_iter().map(|slot| RowPosition { page, slot }),
                        );
                        pages_done += 1;
                        progress::pages(pages_done, (all_pages as usize).min(most_pages).max(pages_done));
                    }
                    draw.recent_writers = heap.recent_writers();
                    (candidates.len(), candidates.len() as f64 * f64::from(pages) / draw.pages.len().max(1) as f64)
                }
                // Pages are a rough measure of a foreign table, so it is asked for more than its share.
                Picks::Foreign(rows, _) => rows.fetch(((2.0 * share).min(1.0) * wanted as f64).ceil() as usize),
            });
            draw.picks.push(picks);
        }

        // Then the same share of every member's rows.
        draw.table_rows = sizes.iter().map(|size| size.1).sum();
        let affordable =
            sizes.iter().filter(|size| size.0 > 0).map(|&(candidates, rows)| candidates as f64 / rows.max(1.0));
        let rate = affordable.fold(wanted as f64 / draw.table_rows.max(1.0), f64::min).min(1.0);
        let mut due = 0.0;
        for (picks, (candidates, rows)) in draw.picks.iter_mut().zip(sizes) {
            due += rate * rows;
            let chosen = stratified(candidates as u64, (due.round() as usize).saturating_sub(draw.rows) as u64, random);
            draw.rows += chosen.len();
            match picks {
                Picks::Heap(_, positions) => *positions = chosen.iter().map(|&at| positions[at as usize]).collect(),
                Picks::Foreign(_, positions) => *positions = chosen,
            }
        }
        Ok(draw)
    }

    /// Lends each drawn row with its place in the draw, and its member's column numbers.
    pub fn read(&self, draw: &Draw, pace: Pace, mut visit: impl FnMut(usize, &Row, &[ColumnNumber])) {
        let mut first = 0;
        for (member, picks) in self.members.iter().zip(&draw.picks) {
            let start = first;
            let visit = |at: usize, row: &Row| visit(start + at, row, &member.numbers);
            first += match picks {
                Picks::Heap(heap, positions) => {
                    self.read_positions(heap, positions, pace, visit);
                    positions.len()
                }
                Picks::Foreign(rows, positions) => {
                    rows.read(positions, visit);
                    positions.len()
                }
            };
        }
    }

    /// `positions` are sorted, and visible to a snapshot that is still active.
    pub fn read_positions(
        &self,
        heap: &Heap,
        positions: &[RowPosition],
        pace: Pace,
        mut visit: impl FnMut(usize, &Row),
    ) {
        let mut first = 0;
        for same_page in positions.chunk_by(|a, b| a.page == b.page) {
            pace(&self.tables);
            let slots: Vec<u16> = same_page.iter().map(|position| position.slot).collect();
            guard::in_scratch_memory(|| heap.read(same_page[0].page, &slots, |at, row| visit(first + at, row)));
            first += same_page.len();
        }
    }
}
