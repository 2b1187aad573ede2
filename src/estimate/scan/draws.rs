//! Runs filters on some of the rows that a small key range holds today.

use crate::estimate::context::Context;
use crate::pg::access::{Heap, Lock, Row, RowPosition, Snapshot, Table};
use crate::pg::nodes::{Column, Evaluator, Layout};
use crate::pg::planning::{Clause, Rel};
use crate::summary;
use rowcast_core::effort::{self, ENOUGH_DRAWN_HITS};
use rowcast_core::scan::Tally;
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};

/// A range whose rows have been deleted or moved is mostly dead as a whole, so this many show it.
const LIVENESS_CHECKS: usize = 3;

#[derive(Clone, Copy)]
pub struct Drawn {
    /// A dead row counts as one that fails.
    pub tally: Tally,
    /// Postgres's estimate for the filters that could not be run.
    pub unjudged: Estimate,
}

struct Test {
    evaluator: Evaluator,
    /// Each with room for its value.
    columns: Vec<(Column, Layout, Vec<u8>)>,
}

pub(super) fn are_alive(rel: Rel, rows: &[RowPosition]) -> bool {
    let checked = || effort::draw_order(rows.len()).take(LIVENESS_CHECKS);
    with_heap(rel, |heap| Some(checked().all(|at| heap.is_live(rows[at])))).unwrap_or(true)
}

/// `None` if the rows cannot be read, or a filter raises an error on one.
pub(super) fn draw(context: &Context, rel: Rel, filters: &[Clause], rows: &[RowPosition]) -> Option<Drawn> {
    let (mut judged, mut unjudged) = (Vec::new(), Vec::new());
    for &filter in filters {
        match readable_columns(context, rel, filter) {
            Some(columns) => judged.push((filter.expr, columns)),
            None => unjudged.push(filter),
        }
    }
    let count = |heap: &Heap| {
        let prepare = |(filter, columns): &(_, Vec<Column>)| Test {
            evaluator: Evaluator::new(*filter, columns),
            columns: columns.iter().map(|&column| (column, Layout::of(column.type_oid), Vec::new())).collect(),
        };
        let mut tests: Vec<Test> = judged.iter().map(prepare).collect();
        let mut tally = Tally { hits: 0, undecided: 0, trials: 0 };
        for at in effort::draw_order(rows.len()) {
            tally.trials += 1;
            match heap.read_live(rows[at], |row| passes_all(&mut tests, row)) {
                Some(Some(true)) => tally.hits += 1,
                Some(None) => tally.undecided += 1,
                Some(Some(false)) | None => {}
            }
            if tally.hits >= ENOUGH_DRAWN_HITS {
                break;
            }
        }
        tally
    };
    Snapshot::active()?;
    let tally = with_heap(rel, |heap| Evaluator::shielded(|| count(heap)).ok())?;
    let unjudged = match unjudged.is_empty() {
        true => Estimate::proven(Selectivity::ALL),
        false => Estimate::new(rel.query.stock_selectivity(rel, unjudged), Uncertainty::INDEPENDENCE, Method::Default),
    };
    Some(Drawn { tally, unjudged })
}

/// Drawn rows are a sample, so the same rules hold for what may be read and run.
fn readable_columns(context: &Context, rel: Rel, filter: Clause) -> Option<Vec<Column>> {
    let columns = filter.expr.columns().filter(|columns| !columns.is_empty() && context.settings().uses_samples)?;
    let is_allowed = filter.expr.can_run_at_plan_time()
        && rel.may_read(columns.iter().copied())
        && summary::may_sample(rel.table()?, columns.iter().map(|column| column.number));
    is_allowed.then_some(columns)
}

/// `None` if that hangs on a value that is too wide to run a filter on.
fn passes_all(tests: &mut [Test], row: &Row) -> Option<bool> {
    for Test { evaluator, columns } in tests {
        for (position, (column, layout, bytes)) in columns.iter_mut().enumerate() {
            let value = row.get(column.number, *layout);
            if value.is_some_and(|value| !layout.store(value, bytes)) {
                return None;
            }
            evaluator.set(position, value.map(|_| layout.load(bytes)));
        }
        if !evaluator.passes() {
            return Some(false);
        }
    }
    Some(true)
}

fn with_heap<R>(rel: Rel, work: impl FnOnce(&Heap) -> Option<R>) -> Option<R> {
    let table = Table::open(rel.table()?, Lock::Held).filter(Table::may_have_summary)?;
    work(&Heap::new(&table)?)
}
