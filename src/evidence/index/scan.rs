//! Reads the key ranges of an [`IndexAccess`], and the heap rows that they lead to, as the table is today.

use super::IndexAccess;
use super::key_ranges::{Comparators, KeyRanges};
use crate::evidence::subquery::Cells;
use crate::evidence::{
    Budget, Countable, HeapRow, Policy, Readable, RowFilter, Sources, Stored, TableReader, can_read_rows,
};
use crate::pg::Oid;
use crate::pg::access::{BTree, KeyTest, NotListed, RowPosition};
use crate::pg::nodes::{Bound, Column, Evaluator, Value};
use crate::pg::planning::{Clause, Direction, Rel};
use crate::pg::server::{guard, shield};
use rowcast_core::cost::pages::RangeReads;
use rowcast_core::effort::{self, MAX_ENTRIES};
use rowcast_core::scan::{EntryCount, Precision, Tally, draws};
use std::rc::Rc;

/// Key ranges that the role could count by itself.
pub struct IndexScan {
    pub access: Rc<IndexAccess>,
    proof: Countable,
    comparators: Comparators,
}

/// Entries that are spread evenly over the ranges, in an order in which any first few are too.
pub struct Picks {
    /// The number of all entries in the ranges, dead or alive.
    pub entries: f64,
    pub tids: Vec<RowPosition>,
}

/// What filters have made of some rows of the ranges.
pub struct Draws {
    /// A dead row counts as one that fails.
    pub tally: Tally,
    /// The filters that could not be run.
    pub unjudged: Vec<Clause>,
}

/// Says where to start reading a key range.
#[derive(Clone, Copy)]
pub struct IndexEndpoint {
    pub direction: Direction,
    /// Set if NULLs are to be passed over in the first column that the filters leave open.
    pub skips_nulls: bool,
    pub max_entries: usize,
}

#[derive(Clone, Copy)]
pub struct EndpointRead {
    pub entries: usize,
    pub hits: usize,
    /// Whether those entries were all that the range has.
    pub is_whole_range: bool,
}

impl IndexScan {
    /// `joined` are the types of the join keys' values. `None` unless the role may count the ranges, and their values are known.
    pub fn new(sources: &Sources, access: Rc<IndexAccess>, joined: &[Oid]) -> Option<Self> {
        let rel = access.index.rel;
        Self::under(access, joined, || sources.policy(rel))
    }

    pub(in crate::evidence) fn under(
        access: Rc<IndexAccess>,
        joined: &[Oid],
        policy: impl FnOnce() -> Option<Rc<Policy>>,
    ) -> Option<Self> {
        if access.index.is_hypothetical() {
            return None;
        }
        let keys = access.parts.iter().map(|part| part.column.expr);
        let proof = Countable::within(access.index, keys, || access.served_exprs(), policy)?;
        Some(Self { comparators: Comparators::of(&access, joined)?, access, proof })
    }

    /// Adds the TID of each entry, dead or alive, to `tids`, unless those would then be more than [`MAX_ENTRIES`]. It gives up on
    /// a wide range after a page or two.
    pub fn list(&self, budget: &Budget, tids: &mut Vec<RowPosition>) -> Result<(), NotListed> {
        if budget.dives.is_spent() {
            return Err(NotListed::Unreadable);
        }
        budget.dives.spend_buffers(|| self.list_unbudgeted(&[], tids, MAX_ENTRIES))
    }

    /// Estimates the live rows. `None` if too little of the budget is left, or the index cannot be read.
    pub fn count(&self, budget: &Budget, precision: Precision) -> Option<EntryCount> {
        let count_all = |table: &TableReader| {
            let (tree, ranges) = (self.open()?, self.ranges(&[]).all());
            let count = |(done, tests): (usize, &Vec<KeyTest>)| {
                guard::check_for_interrupts();
                // Each range gets an equal part of what is left, and one more part is kept for the query's other dives.
                let allowance = budget.dives.left() / (ranges.len() - done + 1);
                budget.dives.spend_buffers(|| tree.count(tests, &table.0, precision, allowance))
            };
            ranges.iter().enumerate().map(count).sum()
        };
        TableReader::shielded(self.rel(), count_all)?
    }

    /// `None` if the ranges are empty or cannot be read, or the budget is spent.
    pub fn pick(&self, budget: &Budget) -> Option<Picks> {
        let (tree, ranges) =
            (self.open().filter(|_| budget.heap_rows.covers(2 * draws::LEAVES))?, self.ranges(&[]).all());
        let spread = || shield::in_scratch_memory(|| tree.spread(&ranges, draws::PICKED_ENTRIES, draws::LEAVES));
        let (entries, tids) = budget.heap_rows.spend_buffers(spread).ok()??;
        (!tids.is_empty()).then(|| Picks { entries, tids: draws::even_order(tids.len()).map(|at| tids[at]).collect() })
    }

    /// Finds where the rows of its ranges lie, from the index alone. `None` if it cannot be read, or the budget is spent.
    pub fn locate(&self, budget: &Budget) -> Option<RangeReads> {
        let ranges = self.ranges(&[]).all();
        let tree = self.open().filter(|_| budget.dives.covers(2 * draws::LEAVES + 4 * ranges.len()))?;
        let read = || shield::in_scratch_memory(|| tree.heap_pages(&ranges, draws::LEAVES));
        budget.dives.spend_buffers(read).ok()?.map(RangeReads::of_leaves)
    }

    /// Whether any of `filters` may be run on the rows of its ranges.
    pub fn can_judge_any(&self, budget: &Budget, filters: &[Clause]) -> bool {
        RowFilter::for_range(budget, self.proof, filters.iter().copied()).judges_any()
    }

    /// Runs `filters` on the rows of some of its entries, until there are `max_hits`. `None` if they cannot be read, or a filter
    /// raises an error on one.
    pub fn draw(
        &self,
        budget: &Budget,
        filters: &[Clause],
        tids: impl Iterator<Item = RowPosition>,
        max_hits: usize,
    ) -> Option<Draws> {
        let filter = RowFilter::for_range(budget, self.proof, filters.iter().copied());
        let count = |table: &TableReader| {
            let (mut filter, mut tally) = (filter.prepare(), Tally { hits: 0, undecided: 0, trials: 0 });
            for tid in tids.take(budget.heap_rows.left()) {
                tally.trials += 1;
                match table.read_live(tid, |row| filter.passes(row)) {
                    Some(Some(true)) => tally.hits += 1,
                    Some(None) => tally.undecided += 1,
                    Some(Some(false)) | None => {}
                }
                if tally.hits >= max_hits {
                    break;
                }
            }
            tally
        };
        let tally =
            can_read_rows().then(|| budget.heap_rows.spend_buffers(|| TableReader::shielded(self.rel(), count)))??;
        (tally.trials > 0).then(|| Draws { tally, unjudged: filter.unjudged().into() })
    }

    /// Whether a few of these entries, which it has listed, all stand for live rows.
    pub fn are_alive(&self, tids: &[RowPosition]) -> bool {
        let checked = || effort::draw_order(tids.len()).take(effort::LIVENESS_CHECKS);
        TableReader::shielded(self.rel(), |table| checked().all(|at| table.is_live(tids[at]))).unwrap_or(true)
    }

    /// Calls `visit` inside a shield with the TID and the `columns` of each of the first rows that pass the `filters`, until
    /// that returns false. It gets `None` for a row with a value that is too wide. Returns `None` unless there is one key
    /// range, and all filters can run.
    pub fn read_endpoint(
        &self,
        budget: &Budget,
        endpoint: IndexEndpoint,
        (filters, columns): (&[Clause], &[Column]),
        mut visit: impl FnMut(RowPosition, Option<Cells>) -> bool,
    ) -> Option<EndpointRead> {
        let [mut tests] = self.ranges(&[]).all().try_into().ok()?;
        if endpoint.skips_nulls
            && tests.len() == self.access.fixed_columns
            && let Some(column) = self.access.index.btree_columns().nth(tests.len())
        {
            let bounds = Some([(Bound::Unbounded, None); 2]);
            tests.push(KeyTest { bounds, descending: column.descending, nulls_first: column.nulls_first });
        }
        let (columns, filter) = (
            Readable::in_range(self.proof, columns)?,
            RowFilter::for_range(budget, self.proof, filters.iter().copied()),
        );
        if !filter.unjudged().is_empty() || !can_read_rows() || budget.endpoints.is_spent() {
            return None;
        }
        let read = |tables: &[TableReader]| {
            let (tids, is_whole_range) = self.open()?.first(&tests, endpoint.direction, endpoint.max_entries)?;
            let (mut filter, mut read) = (filter.prepare(), EndpointRead { entries: 0, hits: 0, is_whole_range });
            for &tid in &tids {
                read.entries += 1;
                let judge =
                    |row: HeapRow| filter.passes(row).map(|passes| passes.then(|| visit(tid, columns.cells(row))));
                let Some(verdict) = tables[0].read_live(tid, judge) else { continue };
                let Some(goes_on) = verdict? else { continue };
                read.hits += 1;
                if !goes_on {
                    read.is_whole_range &= read.entries == tids.len();
                    break;
                }
            }
            Some(read)
        };
        let read_shielded = || Evaluator::shielded(|| TableReader::with_all([self.rel()].into_iter(), read));
        budget.endpoints.spend_buffers(read_shielded).ok()??
    }

    /// The most entries that it has for the value of `column` in any of these rows of `outer`. That column is its one join key.
    pub fn max_fanout(&self, budget: &Budget, (outer, column): (Rel, Column), tids: &[RowPosition]) -> Option<f64> {
        let (readable, mut bytes) = (Readable::in_any_row(outer, &[column]).filter(|_| can_read_rows())?, Vec::new());
        let mut fanout = |table: &TableReader, tid: RowPosition| {
            let Stored::Value(value) = table.read_live(tid, |row| readable.value(row, 0, &mut bytes))? else {
                return None;
            };
            let mut entries = Vec::new();
            match self.list_unbudgeted(&[value], &mut entries, MAX_ENTRIES) {
                Ok(()) => Some(entries.len() as f64),
                Err(NotListed::Wide(fraction)) => {
                    Some((fraction * self.access.index.entries()).max(MAX_ENTRIES as f64))
                }
                Err(NotListed::TreeChanged | NotListed::Unreadable) => None,
            }
        };
        let max = |table: &TableReader| tids.iter().filter_map(|&tid| fanout(table, tid)).reduce(f64::max);
        budget.dives.spend_buffers(|| TableReader::shielded(outer, max))?
    }

    /// Estimates the NDV of the index's first column from so many `leaves`. The access must have that column as its join
    /// key, which is what the role's privilege was checked for.
    pub fn distinct_values(&self, leaves: usize) -> Option<f64> {
        let (column, tree) = (self.access.parts.first()?.column, self.open()?);

        let comparator = column.order.comparator(column.order.input_type, column.order.input_type)?;
        shield::in_scratch_memory(|| tree.distinct_values(&comparator, leaves)).ok()?
    }

    pub(in crate::evidence) fn list_unbudgeted(
        &self,
        joined: &[Value],
        tids: &mut Vec<RowPosition>,
        max: usize,
    ) -> Result<(), NotListed> {
        let tree = self.open().ok_or(NotListed::Unreadable)?;
        self.ranges(joined).for_each(&mut |tests| tree.list(tests, tids, max))
    }

    /// The tests of its one key range, for these values of the join keys.
    pub(in crate::evidence) fn key_tests<'a>(&'a self, joined: &'a [Value]) -> Vec<KeyTest<'a>> {
        self.ranges(joined).all().pop().unwrap_or_default()
    }

    /// `None` unless the index is a valid B-tree.
    pub(in crate::evidence) fn open(&self) -> Option<BTree> {
        BTree::open_planned(self.proof.index().oid())
    }

    fn ranges<'a>(&'a self, joined: &'a [Value]) -> KeyRanges<'a> {
        KeyRanges { access: &self.access, comparators: &self.comparators, joined }
    }

    fn rel(&self) -> Rel {
        self.access.index.rel
    }
}
