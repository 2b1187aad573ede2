//! Reads some heap rows of a join's outer table, from all its partitions as if they were one, and looks their keys up.

use super::{InnerTable, KeyedTable, MIN_BUFFERS, Place};
use crate::evidence::{Budget, HeapRow, Readable, RowFilter, SampledRows, Stored, TableReader};
use crate::pg::access::RowPosition;
use crate::pg::nodes::{Evaluator, Value};
use crate::pg::server::{guard, process, shield};
use rowcast_core::join::{Lookup, ProbedRows};
use rowcast_core::sample::Bitmap;
use rowcast_core::scan::draws::{PICKED_ENTRIES, even_order};

/// The candidates of one origin that are lined up. Reading more would not fit the budget.
const MAX_CANDIDATES: f64 = 512.0;

/// A uniform draw from some of the table's rows, in random order. Each must still be tested, and may be dead by now.
pub struct Candidates {
    pub origin: Origin,
    pub positions: Vec<RowPosition>,
    /// The rows that they were drawn from, and those of them that are expected to pass.
    pub population: f64,
    pub passing_rows: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The stored sample, or anywhere in a table that is estimated without one.
    Old,
    /// A sample of the rows that are newer than the stored one, or of a table that has none.
    New,
    /// An index, which has old and new rows alike. The positions are those of its entries.
    Index,
    /// The entries that an earlier join has found.
    Join,
}

/// Says whether the rows of the stored sample are worth looking up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StoredRows {
    Settled,
    InDoubt,
}

/// What the outer rows of one origin have found.
pub struct ProbedStratum {
    pub origin: Origin,
    /// The stratum's fraction of the outer rows that pass their filters.
    pub fraction: f64,
    pub probed: ProbedRows,
    /// The index entries of the matches that passed, each with the number of them that it stands for.
    pub found: Vec<(Place, f64)>,
    /// The heap page of one match of each row that has any, in the first leaf.
    pub pages: Vec<u32>,
}

pub struct OuterRows {
    leaves: Vec<(KeyedTable, RowFilter)>,
    /// New rows come first, since the least is known of them.
    pools: Vec<Pool>,
}

struct Pool {
    origin: Origin,
    passing_rows: f64,
    /// Whether `rows` are all that there are.
    is_complete: bool,
    rows: Vec<Place>,
}

impl OuterRows {
    /// Takes rows that pass the table's filters from the `candidates`, each of which comes with the position of its leaf.
    /// `None` if there are none.
    pub fn drawn(
        budget: &Budget,
        leaves: Vec<KeyedTable>,
        candidates: &[(usize, Candidates)],
        stored: StoredRows,
    ) -> Option<Self> {
        let mut pools =
            Vec::from([Origin::New, Origin::Index, Origin::Old].map(|origin| Pool::new(origin, candidates)));
        if stored == StoredRows::Settled {
            pools[2].rows.clear();
        }
        pools.retain(|pool| pool.passing_rows > 0.0);
        Self::new(budget, leaves, pools)
    }

    /// Takes just these rows, which an earlier join or an index scan has led to.
    pub fn reached(budget: &Budget, leaves: Vec<KeyedTable>, rows: &[Place]) -> Option<Self> {
        // How many rows they stand for does not matter, as long as they are not taken for all.
        Self::new(
            budget,
            leaves,
            vec![Pool { origin: Origin::Join, passing_rows: 1e9, is_complete: false, rows: rows.into() }],
        )
    }

    /// Looks the keys of up to `max_rows` rows of each origin up in `inner`.
    pub fn probe(&self, budget: &Budget, inner: &InnerTable, max_rows: usize) -> Option<Vec<ProbedStratum>> {
        // Half of the budget is kept for the query's other joins.
        let is_only_join = budget.follows_stakes() && self.leaves[0].0.predicate.rel.query.base_rels().len() <= 2;
        let last_buffer =
            process::buffers_used() + (budget.heap_rows.left() / if is_only_join { 1 } else { 2 }).max(MIN_BUFFERS);
        let rels = self.leaves.iter().map(|(leaf, _)| leaf.predicate.rel);
        let probe = || TableReader::with_all(rels, |heaps| self.probe_in(heaps, inner, max_rows, last_buffer))?;
        budget.note_lookups();
        budget.heap_rows.spend_buffers(|| Evaluator::shielded(probe)).ok()?
    }

    fn new(budget: &Budget, leaves: Vec<KeyedTable>, pools: Vec<Pool>) -> Option<Self> {
        let with_filter = |leaf: KeyedTable| {
            let filter = RowFilter::new(budget, leaf.predicate.rel, leaf.predicate.clauses.iter().copied());
            (leaf, filter)
        };
        pools
            .iter()
            .any(|pool| !pool.rows.is_empty())
            .then(|| Self { leaves: leaves.into_iter().map(with_filter).collect(), pools })
    }

    /// Stops once the connection's count of buffers has reached `last_buffer`.
    fn probe_in(
        &self,
        heaps: &[TableReader],
        inner: &InnerTable,
        max_rows: usize,
        last_buffer: usize,
    ) -> Option<Vec<ProbedStratum>> {
        let mut filters: Vec<_> = self.leaves.iter().map(|_| None).collect();
        let mut buffers_of_key = vec![Vec::new(); self.leaves[0].0.key.columns().len()];
        let all_rows: f64 = self.pools.iter().map(|pool| pool.passing_rows).sum();

        inner.with_finder(|finder| {
            let probe_pool = |(position, pool): (usize, &Pool)| {
                let mut probed = ProbedRows::new(pool.passing_rows);
                let buffers = process::buffers_used();
                let waiting = self.pools[position..].iter().filter(|pool| !pool.rows.is_empty()).count().max(1);
                let last_buffer = buffers + last_buffer.saturating_sub(buffers) / waiting;
                let checks = ProbedRows::checks_per_row(max_rows.min(pool.passing_rows.ceil() as usize));
                let mut rows = pool.rows.iter();
                while probed.rows() < max_rows
                    && !probed.is_enough(inner.question)
                    && process::buffers_used() < last_buffer
                {
                    guard::check_for_interrupts();
                    shield::give_way_to_recovery();
                    let Some(&(at, row)) = rows.next() else {
                        if pool.is_complete {
                            probed.population = probed.rows() as f64;
                        }
                        break;
                    };
                    let (leaf, filter) =
                        (&self.leaves[at].0, filters[at].get_or_insert_with(|| self.leaves[at].1.prepare()));
                    let read =
                        |row: HeapRow| filter.passes(row)?.then(|| read_key(row, &leaf.key, &mut buffers_of_key))?;
                    let key = match pool.origin {
                        Origin::Index | Origin::Join => heaps[at].read_live(row, read),
                        Origin::Old | Origin::New => heaps[at].read_version(row, read),
                    };
                    match key.flatten() {
                        Some(Some(values)) => probed.add(finder.look_up(&values, checks)),
                        Some(None) => probed.add(Lookup::default()),
                        None => {}
                    }
                }
                ProbedStratum {
                    origin: pool.origin,
                    fraction: pool.passing_rows / all_rows,
                    probed,
                    found: std::mem::take(&mut finder.found),
                    pages: std::mem::take(&mut finder.pages),
                }
            };
            self.pools.iter().enumerate().map(probe_pool).collect()
        })
    }
}

impl Pool {
    /// Each part gets its fraction of the rows, as far as it has enough.
    fn new(origin: Origin, parts: &[(usize, Candidates)]) -> Self {
        let own = || parts.iter().filter(|(_, part)| part.origin == origin);
        let with_rows = || own().filter(|(_, part)| !part.positions.is_empty());
        let population: f64 = with_rows().map(|(_, part)| part.population).sum();
        // A part with next to none of the rows may have too few, and does not hold back the others.
        let large_parts = with_rows().filter(|(_, part)| part.population >= 0.1 * population);
        let rates = large_parts.map(|(_, part)| part.positions.len() as f64 / part.population);
        let rate = rates.fold(MAX_CANDIDATES / population, f64::min);
        let mut rows = Vec::new();
        for (leaf, part) in with_rows() {
            rows.extend(part.positions.iter().take((rate * part.population).round() as usize).map(|&row| (*leaf, row)));
        }
        if with_rows().count() > 1 {
            rows = even_order(rows.len()).map(|at| rows[at]).collect();
        }
        let is_complete = rows.len() as f64 >= own().map(|(_, part)| part.population).sum::<f64>().round();
        Self { origin, passing_rows: own().map(|(_, part)| part.passing_rows).sum(), is_complete, rows }
    }
}

/// The values live in `buffers`. The result is `None` inside if one is NULL, and `None` as a whole if one is too wide.
fn read_key(row: HeapRow, key: &Readable, buffers: &mut [Vec<u8>]) -> Option<Option<Vec<Value>>> {
    let mut values = Vec::with_capacity(buffers.len());
    for (position, bytes) in buffers.iter_mut().enumerate() {
        match key.value(row, position, bytes) {
            Stored::Null => return Some(None),
            Stored::TooWide => return None,
            Stored::Value(value) => values.push(value),
        }
    }
    Some(Some(values))
}

impl Candidates {
    /// The `hits` of a sample, which stand for so many `passing_rows`.
    pub fn of_hits(origin: Origin, rows: &SampledRows, hits: &Bitmap, passing_rows: f64) -> Option<Self> {
        let all = rows.positions()?;
        let positions = hits.ones().take(PICKED_ENTRIES).map(|row| all.get(row)).collect();
        let population = rows.population() * hits.count() as f64 / hits.rows().max(1) as f64;
        Some(Self { origin, positions, population, passing_rows })
    }
}
