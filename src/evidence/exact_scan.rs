//! Finds every row of a table that passes its filters, if that takes few pages. It is all or nothing, and never an estimate.

use super::index::{Condition, ConditionSet, IndexAccess, IndexScan};
use super::subquery::{Cells, MAX_ROWS};
use super::{HeapRow, Proofs, Provenance, Readable};
use crate::pg::access::{Heap, Row, RowPosition, Snapshot, Table};
use crate::pg::nodes::{Column, Evaluator, Expr, Layout};
use crate::pg::planning::{Clause, Index, Rel};
use crate::pg::server::shield;
use std::rc::Rc;

/// A table without a fitting index is read whole if it has no more pages. The statement's own subquery reads them all too.
const MAX_PAGES: u32 = 32;
/// Each takes a descent of the index.
const MAX_KEY_RANGES: f64 = 16.0;
const MAX_PARTITIONS: usize = 64;

/// A table, or one partition of it.
struct ExactScan {
    rel: Rel,
    /// The filters, with the values of their subqueries. Those of a policy come first, so that the others never see a hidden row.
    filters: Vec<(Expr, Vec<Column>)>,
    /// Its own columns for those that are wanted.
    columns: Readable,
}

/// These `columns` of the rows that are committed by now. `None` if there are more than `max_rows`, or if one cannot be judged.
///
/// The statement's own snapshot may be older, and may show a membership that has been revoked since. The counts that a policy
/// allows are of today's rows, so its values must be today's too.
pub(super) fn passing_rows(
    proofs: &Proofs,
    rel: Rel,
    columns: &[Column],
    max_rows: usize,
) -> Option<(Vec<Cells>, Provenance)> {
    let leaves = rel.leaves();
    if leaves.len() > MAX_PARTITIONS || proofs.budget.is_spent() || Snapshot::active().is_none() {
        return None;
    }
    let scans: Vec<ExactScan> =
        leaves.into_iter().map(|leaf| ExactScan::new(proofs, leaf, columns)).collect::<Option<_>>()?;
    let read_all = |snapshot| {
        let (mut rows, mut provenance) = (Vec::new(), Provenance::Heap(rel));
        for scan in &scans {
            if proofs.budget.is_spent() {
                return None;
            }
            let index = proofs.budget.spend_buffers(|| scan.read(proofs, snapshot, &mut rows, max_rows))?;
            provenance = index.map_or(provenance, Provenance::Index);
        }
        Some((rows, provenance))
    };

    shield::attempt(|| Snapshot::with_fresh(read_all)).ok()?
}

impl ExactScan {
    fn new(proofs: &Proofs, rel: Rel, wanted: &[Column]) -> Option<Self> {
        let columns: Vec<Column> = wanted.iter().map(|&column| rel.inherited_column(column)).collect::<Option<_>>()?;
        let mut clauses = rel.filters();
        clauses.sort_by_key(|clause| clause.declared_security_level());
        let mut filters = Vec::new();
        for clause in clauses {
            let filter =
                proofs.substituted(rel.query, clause.written).filter(|filter| filter.can_run_at_plan_time())?;
            filters.push((filter, filter.columns()?));
        }
        let columns = Readable::for_proof(rel, &columns, filters.iter().flat_map(|(_, columns)| columns).copied())?;
        Some(Self { rel, filters, columns })
    }

    /// Adds to `rows`, and returns the index that it has used, if any. Call it inside a shield.
    fn read(
        &self,
        proofs: &Proofs,
        snapshot: Snapshot,
        rows: &mut Vec<Cells>,
        max_rows: usize,
    ) -> Option<Option<Index>> {
        let table = Table::open_planned(self.rel.table()?)?;
        let heap = Heap::new(&table)?;
        let entries =
            [Condition::of, Condition::in_any_collation].into_iter().find_map(|of| self.index_entries(proofs, of));
        let (index, positions) = match entries {
            Some((index, entries)) => {
                (Some(index), entries.into_iter().filter_map(|entry| heap.visible_version(entry, snapshot)).collect())
            }
            None if heap.pages() <= MAX_PAGES => {
                let on_page =
                    |page| heap.visible_slots(page, snapshot).into_iter().map(move |slot| RowPosition { page, slot });
                (None, (0..heap.pages()).flat_map(on_page).collect::<Vec<_>>())
            }
            None => return None,
        };
        let prepare = |(filter, columns): &(Expr, Vec<Column>)| {
            (
                Evaluator::new(*filter, columns),
                columns.iter().map(|column| (column.number, Layout::of(column.type_oid))).collect(),
            )
        };
        let mut filters: Vec<(Evaluator, Vec<_>)> = self.filters.iter().map(prepare).collect();
        let mut add_if_passing = |row: &Row| {
            for (evaluator, columns) in &mut filters {
                for (position, &(number, layout)) in columns.iter().enumerate() {
                    let value = row.get(number, layout);
                    evaluator
                        .set(position, if let Some(value) = value { Some(layout.as_argument(value)?) } else { None });
                }
                if !evaluator.passes() {
                    return Some(());
                }
            }
            rows.push(self.columns.cells(HeapRow(row))?);
            (rows.len() <= max_rows).then_some(())
        };
        for on_page in positions.chunk_by(|a, b| a.page == b.page) {
            let (slots, mut outcome): (Vec<u16>, _) =
                (on_page.iter().map(|position| position.slot).collect(), Some(()));
            heap.read(on_page[0].page, &slots, |_, row| outcome = outcome.and_then(|()| add_if_passing(row)));
            outcome?;
        }
        Some(index)
    }

    /// All entries of a key range that holds every passing row, in the order of the heap. `None` unless an index has few.
    fn index_entries(
        &self,
        proofs: &Proofs,
        condition_of: fn(Clause) -> Condition,
    ) -> Option<(Index, Vec<RowPosition>)> {
        let filters = self.filters.iter().take(ConditionSet::CAPACITY);
        let conditions: Rc<[Condition]> = filters.map(|&(filter, _)| condition_of(filter.into())).collect();
        let mut keys: Vec<IndexAccess> = IndexAccess::narrowing(self.rel, &conditions, &[]).collect();
        keys.retain(|key| key.ranges <= MAX_KEY_RANGES);
        keys.sort_by_key(|key| (!key.is_unique(), std::cmp::Reverse(key.fixed_columns)));
        keys.into_iter().find_map(|key| {
            let (scan, mut entries) = (IndexScan::under(Rc::new(key), &[], || proofs.policy(self.rel))?, Vec::new());
            scan.list_unbudgeted(&[], &mut entries, MAX_ROWS).ok()?;
            // Values such as 1.0 and 1.00 select the same range.
            entries.sort_unstable();
            entries.dedup();
            Some((scan.access.index, entries))
        })
    }
}
