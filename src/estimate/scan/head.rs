//! Reads the first rows of an index that pass a scan's filters, as the table is today.

use super::Scan;
use super::row_filter::RowFilter;
use crate::pg::access::{BTree, Heap, KeyTest, Row, RowPosition, Snapshot, Table};
use crate::pg::nodes::{Bound, Evaluator};
use crate::pg::planning::{Direction, Index};

/// Where to start reading.
#[derive(Clone, Copy)]
pub struct Head {
    pub index: Index,
    pub direction: Direction,
    /// Set if NULLs are to be passed over in the first column that the filters leave open.
    pub skips_nulls: bool,
    pub most_entries: usize,
}

#[derive(Clone, Copy)]
pub struct HeadRead {
    pub entries: usize,
    pub hits: usize,
    /// Those were all that the range has.
    pub is_whole_range: bool,
}

impl Scan {
    /// Lends each row that passes to `visit` with its entry, inside a shield, until that returns false. `None` unless the filters give one
    /// key range, which the user may count, and all others can be run on its rows.
    pub fn read_head(&self, head: Head, mut visit: impl FnMut(RowPosition, &Row) -> bool) -> Option<HeadRead> {
        let (groups, budget) = (self.groups(&self.all()), &self.context.budgets().head_buffers);
        let is_usable =
            self.context.settings().uses_dives && head.index.covers_the_scan() && !head.index.is_hypothetical();
        let plan = self
            .plan_ranges(head.index, &groups)
            .ok()
            .filter(|plan| is_usable && !budget.is_spent() && self.may_count(plan, &groups))?;
        let [range] = &plan.ranges[..] else { return None };
        let mut tests = self.key_tests(&plan, range);
        let is_open =
            plan.groups.iter().all(|&group| groups[group].as_cells().is_some_and(|(_, cells)| cells.is_list()));
        if let Some(column) = head.index.btree_columns().nth(tests.len()).filter(|_| head.skips_nulls && is_open) {
            tests.push(KeyTest {
                bounds: Some([(Bound::Unbounded, None); 2]),
                descending: column.descending,
                nulls_first: column.nulls_first,
            });
        }
        let others =
            (0..groups.len()).filter(|group| !plan.groups.contains(group)).flat_map(|group| &groups[group].clauses);
        let filter = RowFilter::for_range(&self.context, self.rel, others.map(|&clause| self.clauses[clause]));
        let table = Table::open_planned(self.rel.table()?).filter(|_| filter.unjudged().is_empty())?;
        let (tree, heap, _) = (BTree::open_planned(head.index.oid())?, Heap::new(&table)?, Snapshot::active()?);
        budget.spend_buffers(|| {
            let (positions, is_whole_range) = tree.first_rows(&tests, head.direction, head.most_entries);
            let read = || {
                let (mut filter, mut read) = (filter.prepare(), HeadRead { entries: 0, hits: 0, is_whole_range });
                for &position in &positions {
                    read.entries += 1;
                    let judge = |row: &Row| filter.passes(row).map(|passes| passes.then(|| visit(position, row)));
                    let Some(verdict) = heap.read_live(position, judge) else { continue };
                    let Some(goes_on) = verdict? else { continue };
                    read.hits += 1;
                    if !goes_on {
                        read.is_whole_range &= read.entries == positions.len();
                        break;
                    }
                }
                Some(read)
            };
            Evaluator::shielded(read).ok()?
        })
    }

    /// Whether the index holds all rows of the scan, in one range that leaves others out.
    pub fn narrows(&self, index: Index) -> bool {
        let plan = self.plan_ranges(index, &self.groups(&self.all()));
        index.covers_the_scan() && plan.is_ok_and(|plan| plan.ranges.len() == 1 && !plan.groups.is_empty())
    }

    /// How many leading columns of the index the filters give one value each.
    pub fn fixed_columns(&self, index: Index) -> usize {
        index.btree_columns().take_while(|&column| self.test_of_fixed(column).is_some()).count()
    }
}
