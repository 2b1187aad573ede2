//! Reads the rows that are followed, from all partitions of a table as if they were one.

use super::partners::Partners;
use super::{Leaf, OldRows, Place, Stratum};
use crate::estimate::scan::{Candidates, Provenance, RowFilter, Scans};
use crate::pg::access::{Heap, Row, Table};
use crate::pg::nodes::{Column, Layout};
use crate::pg::server::{guard, process, shield};
use rowcast_core::join::{Followed, Lookup, Question};
use rowcast_core::scan::draws::even_order;

/// The candidates of one provenance that are lined up. Reading more would not fit the budget.
const MOST_CANDIDATES: f64 = 512.0;

pub(super) struct Roots {
    leaves: Vec<(Leaf, RowFilter)>,
    /// New rows come first, since the least is known of them.
    pools: Vec<Pool>,
}

#[derive(Clone, Copy)]
pub(super) struct Effort {
    /// Of each provenance.
    pub most_rows: usize,
    /// Following stops once the connection's count of buffers has reached this.
    pub last_buffer: usize,
}

struct Pool {
    provenance: Provenance,
    passing_rows: f64,
    /// Whether `rows` are all that there are.
    is_complete: bool,
    rows: Vec<Place>,
}

impl Roots {
    /// Any that pass the table's filters, unless some were `reached`. `None` if there are none to follow.
    pub fn new(scans: &Scans, leaves: Vec<Leaf>, reached: Option<&[Place]>, old_rows: OldRows) -> Option<Self> {
        let mut pools = match reached {
            // How many rows they stand for does not matter, as long as they are not taken for all.
            Some(rows) => {
                vec![Pool { provenance: Provenance::Join, passing_rows: 1e9, is_complete: false, rows: rows.into() }]
            }
            None => {
                let candidates = |(at, leaf): (usize, &Leaf)| {
                    leaf.scan.candidates(scans.rows(leaf.scan.rel).value).into_iter().map(move |part| (at, part))
                };
                let parts: Vec<(usize, Candidates)> = leaves.iter().enumerate().flat_map(candidates).collect();
                [Provenance::New, Provenance::Index, Provenance::Old]
                    .map(|provenance| Pool::new(provenance, &parts))
                    .into()
            }
        };
        pools.retain(|pool| pool.passing_rows > 0.0);
        for pool in pools.iter_mut().filter(|pool| pool.provenance == Provenance::Old && old_rows == OldRows::Settled) {
            pool.rows.clear();
        }
        let with_filter = |leaf: Leaf| {
            let filter = RowFilter::new(&scans.context, leaf.scan.rel, leaf.scan.clauses.iter().copied());
            (leaf, filter)
        };
        pools
            .iter()
            .any(|pool| !pool.rows.is_empty())
            .then(|| Self { leaves: leaves.into_iter().map(with_filter).collect(), pools })
    }

    /// Call inside a shield.
    pub fn follow(
        &self,
        partners: &Partners,
        question: Question,
        Effort { most_rows, last_buffer }: Effort,
    ) -> Option<Vec<Stratum>> {
        let tables = open_tables(self.leaves.iter().map(|(leaf, _)| leaf))?;
        let heaps: Vec<Heap> = tables.iter().map(Heap::new).collect::<Option<_>>()?;
        let mut filters: Vec<_> = self.leaves.iter().map(|_| None).collect();
        let layouts: Vec<Layout> = self.leaves[0].0.key.iter().map(|column| Layout::of(column.type_oid)).collect();
        let mut key = vec![Vec::new(); layouts.len()];
        let all_rows: f64 = self.pools.iter().map(|pool| pool.passing_rows).sum();

        partners.with_finder(|finder| {
            let follow_pool = |(position, pool): (usize, &Pool)| {
                let mut followed = Followed::new(pool.passing_rows);
                let buffers = process::buffers_used();
                let waiting = self.pools[position..].iter().filter(|pool| !pool.rows.is_empty()).count().max(1);
                let last_buffer = buffers + last_buffer.saturating_sub(buffers) / waiting;
                let checks = Followed::checks_per_row(most_rows.min(pool.passing_rows.ceil() as usize));
                let mut rows = pool.rows.iter();
                while followed.rows() < most_rows
                    && !followed.is_enough(question)
                    && process::buffers_used() < last_buffer
                {
                    guard::check_for_interrupts();
                    shield::give_way_to_recovery();
                    let Some(&(at, row)) = rows.next() else {
                        if pool.is_complete {
                            followed.population = followed.rows() as f64;
                        }
                        break;
                    };
                    let (leaf, filter) =
                        (&self.leaves[at].0, filters[at].get_or_insert_with(|| self.leaves[at].1.prepare()));
                    let read = |row: &Row| filter.passes(row)?.then(|| copy_key(row, &leaf.key, &layouts, &mut key))?;
                    let has_key = match pool.provenance {
                        Provenance::Index | Provenance::Join => heaps[at].read_live(row, read),
                        Provenance::Old | Provenance::New => heaps[at].read_version(row, read),
                    };
                    match has_key.flatten() {
                        Some(true) => {
                            let values: Vec<_> =
                                layouts.iter().zip(&key).map(|(layout, bytes)| layout.load(bytes)).collect();
                            followed.add(finder.look_up(&values, checks));
                        }
                        Some(false) => followed.add(Lookup::default()),
                        None => {}
                    }
                }
                Stratum {
                    provenance: pool.provenance,
                    share: pool.passing_rows / all_rows,
                    followed,
                    found: std::mem::take(&mut finder.found),
                }
            };
            self.pools.iter().enumerate().map(follow_pool).collect()
        })
    }
}

impl Pool {
    /// Each part gets its share of the rows, as far as it has enough.
    fn new(provenance: Provenance, parts: &[(usize, Candidates)]) -> Self {
        let own = || parts.iter().filter(|(_, part)| part.provenance == provenance);
        let with_rows = || own().filter(|(_, part)| !part.positions.is_empty());
        let population: f64 = with_rows().map(|(_, part)| part.population).sum();
        // A part with next to none of the rows may have too few, and does not hold back the others.
        let large_parts = with_rows().filter(|(_, part)| part.population >= 0.1 * population);
        let rates = large_parts.map(|(_, part)| part.positions.len() as f64 / part.population);
        let rate = rates.fold(MOST_CANDIDATES / population, f64::min);
        let mut rows = Vec::new();
        for (leaf, part) in with_rows() {
            rows.extend(part.positions.iter().take((rate * part.population).round() as usize).map(|&row| (*leaf, row)));
        }
        if with_rows().count() > 1 {
            rows = even_order(rows.len()).map(|at| rows[at]).collect();
        }
        let is_complete = rows.len() as f64 >= own().map(|(_, part)| part.population).sum::<f64>().round();
        Self { provenance, passing_rows: own().map(|(_, part)| part.passing_rows).sum(), is_complete, rows }
    }
}

pub(super) fn open_tables<'a>(leaves: impl Iterator<Item = &'a Leaf>) -> Option<Vec<Table>> {
    leaves.map(|leaf| Table::open_planned(leaf.scan.rel.table()?)).collect()
}

/// False if a part of the key is NULL, and `None` if one is too wide.
fn copy_key(row: &Row, columns: &[Column], layouts: &[Layout], key: &mut [Vec<u8>]) -> Option<bool> {
    for ((column, &layout), bytes) in columns.iter().zip(layouts).zip(key) {
        let Some(value) = row.get(column.number, layout) else { return Some(false) };
        if !layout.store(value, bytes) {
            return None;
        }
    }
    Some(true)
}
