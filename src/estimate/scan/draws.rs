//! Runs filters on some of the rows that a key range holds today. The core's `scan::draws` says when, and on how many.

use super::dive::Dived;
use super::row_filter::RowFilter;
use super::{DivePlan, Scan, ScanNote};
use crate::estimate::context::Trace;
use crate::pg::access::{BTree, Heap, RowPosition, Snapshot, Table};
use crate::pg::nodes::Evaluator;
use crate::pg::planning::Rel;
use crate::pg::server::guard;
use rowcast_core::effort;
use rowcast_core::scan::{Tally, draws};
use rowcast_core::{Estimate, Method, RowEstimate, Selectivity, Uncertainty};
use std::rc::Rc;

/// A range whose rows have been deleted or moved is mostly dead as a whole, so this many show it.
const LIVENESS_CHECKS: usize = 3;
/// The entries that are picked from a range. A join may need more of them than the scan does.
pub(super) const PICKED_ENTRIES: usize = 512;

#[derive(Clone, Copy)]
pub struct Drawn {
    /// A dead row counts as one that fails.
    pub tally: Tally,
    /// The estimate for the filters that could not be run.
    pub unjudged: Estimate,
}

/// Entries that are spread evenly over a key range, in an order in which any first few are too.
pub(super) struct Picks {
    /// All that the range has, dead or alive.
    pub entries: f64,
    pub rows: Vec<RowPosition>,
}

impl Scan {
    /// Updates `prior`, which is for all clauses, by rows that are drawn from the range.
    pub(super) fn update_by_draws(
        &self,
        range: &Dived,
        prior: RowEstimate,
        trace: &Trace<ScanNote>,
    ) -> Option<RowEstimate> {
        let others = self.all().into_iter().filter(|clause| !range.clauses.contains(clause));
        let filter = RowFilter::for_range(&self.context, self.rel, others.map(|clause| self.clauses[clause]));
        let budget = &self.context.budgets().draw_buffers;
        let picks = filter.judges_any().then(|| self.picks(&range.plan))??;
        let rows = picks.rows.iter().copied().take(draws::most_draws(picks.entries).min(budget.left()));
        let tally = budget.spend_buffers(|| draw(self.rel, &filter, rows, draws::ENOUGH_DRAWN_HITS))?;
        let drawn = Drawn { tally, unjudged: self.share_of_unjudged(&filter) };

        let of_judged = Selectivity::new(prior.value / picks.entries / drawn.unjudged.value.get());
        let share = tally.estimate(Some(prior.with_value(of_judged)), picks.entries).times(drawn.unjudged);
        let of_count = if range.found.is_exact { Uncertainty::EXACT } else { Uncertainty::COUNTED_RANGE };
        trace.note(|| ScanNote::Drawn(range.plan.index, drawn));
        (tally.trials > 0).then(|| Estimate { method: Method::Index, ..share.of_rows(picks.entries).widened(of_count) })
    }

    /// What the sample and the statistics make of the clauses that `filter` cannot run.
    pub fn share_of_unjudged(&self, filter: &RowFilter) -> Estimate {
        let is_unjudged = |&clause: &usize| filter.unjudged().contains(&self.clauses[clause]);
        match self.all().into_iter().filter(is_unjudged).collect::<Vec<_>>()[..] {
            [] => Estimate::proven(Selectivity::ALL),
            ref clauses => self.estimate_without_dives(clauses).share.widened(Uncertainty::INDEPENDENCE),
        }
    }

    /// `None` if the range is empty or cannot be read, or the budget is spent.
    pub(super) fn picks(&self, plan: &DivePlan) -> Option<Rc<Picks>> {
        let budget = &self.context.budgets().draw_buffers;
        self.picks.get_or_make(plan.index.oid(), || {
            let tree = (!budget.is_spent()).then(|| BTree::open_planned(plan.index.oid()))??;
            let ranges: Vec<_> = plan.ranges.iter().map(|range| self.key_tests(plan, range)).collect();
            let spread = || guard::in_scratch_memory(|| tree.spread(&ranges, PICKED_ENTRIES, draws::LEAVES));
            let (entries, rows) = budget.spend_buffers(spread);
            let rows: Vec<_> = draws::even_order(rows.len()).map(|at| rows[at]).collect();
            (!rows.is_empty()).then(|| Rc::new(Picks { entries, rows }))
        })
    }
}

pub(super) fn are_alive(rel: Rel, rows: &[RowPosition]) -> bool {
    let checked = || effort::draw_order(rows.len()).take(LIVENESS_CHECKS);
    with_heap(rel, |heap| Some(checked().all(|at| heap.is_live(rows[at])))).unwrap_or(true)
}

/// Judges the rows of index entries until there are `enough_hits`. `None` if they cannot be read, or a filter raises an
/// error on one.
pub(super) fn draw(
    rel: Rel,
    filter: &RowFilter,
    rows: impl Iterator<Item = RowPosition>,
    enough_hits: usize,
) -> Option<Tally> {
    let count = |heap: &Heap| {
        let (mut filter, mut tally) = (filter.prepare(), Tally { hits: 0, undecided: 0, trials: 0 });
        for position in rows {
            tally.trials += 1;
            match heap.read_live(position, |row| filter.passes(row)) {
                Some(Some(true)) => tally.hits += 1,
                Some(None) => tally.undecided += 1,
                Some(Some(false)) | None => {}
            }
            if tally.hits >= enough_hits {
                break;
            }
        }
        tally
    };
    Snapshot::active()?;
    with_heap(rel, |heap| Evaluator::shielded(|| count(heap)).ok())
}

fn with_heap<R>(rel: Rel, work: impl FnOnce(&Heap) -> Option<R>) -> Option<R> {
    let table = Table::open_planned(rel.table()?)?;
    work(&Heap::new(&table)?)
}
