//! Finds the rows that one step of a recursive query leads to: through an index, or in a sample that holds the whole table.

use super::{InnerTable, KeyedTable, Place};
use crate::evidence::{Budget, FilteredSample, Strata, TableReader, Want};
use crate::pg::nodes::{Column, Evaluator, KeyHasher, Layout};
use crate::pg::server::{guard, process, shield};
use rustc_hash::FxHashMap;

/// So many rows of one key are read. They stand for all that it has.
const MAX_CHECKS: usize = 64;
const MIN_CHECKS: usize = 6;
/// Looking this many keys up in a sample takes about a millisecond.
const MAX_SAMPLED_LOOKUPS: usize = 4000;

/// Gives, for the stored form of a key, the values that its rows hand on, each with the rows that it stands for. A value of
/// `None` is NULL. It returns `None` once the budget is spent.
pub type Successors<'a> = &'a mut dyn FnMut(&[u8]) -> Option<Vec<(Option<Vec<u8>>, f64)>>;

/// `inner` finds the rows by their key. `handed_on` are the same leaves, with the one column that the step hands on as their key.
pub fn successors_by_index<R>(
    budget: &Budget,
    inner: &InnerTable,
    handed_on: &[KeyedTable],
    work: impl FnOnce(Successors) -> Option<R>,
) -> Option<R> {
    let layout = Layout::of(handed_on.first()?.key.columns()[0].type_oid);
    // Half of the budget is kept for the query's joins.
    let (last_buffer, mut lookups) = (process::buffers_used() + budget.heap_rows.left() / 2, 0);
    let follow = |heaps: &[TableReader]| {
        inner.with_finder(|finder| {
            work(&mut |key| {
                guard::check_for_interrupts();
                shield::give_way_to_recovery();
                let left = last_buffer.checked_sub(process::buffers_used())?;
                // The first keys stand for the most rows, so they get the most checks.
                lookups += 1;
                finder.look_up(
                    &[layout.load(key)],
                    (2 * MAX_CHECKS / lookups).min(left / 4).clamp(MIN_CHECKS, MAX_CHECKS),
                );
                let next_of = |((leaf, tid), rows): (Place, f64)| {
                    (heaps[leaf].read_live(tid, |row| handed_on[leaf].key.cells(row)?.pop()?).flatten(), rows)
                };
                Some(std::mem::take(&mut finder.found).into_iter().map(next_of).collect())
            })
        })?
    };
    let rels = handed_on.iter().map(|leaf| leaf.predicate.rel);
    budget.heap_rows.spend_buffers(|| Evaluator::shielded(|| TableReader::with_all(rels, follow)?)).ok()?
}

/// `None` unless the sample holds the whole table, and can judge all its filters.
pub fn successors_in_sample<R>(
    sample: &FilteredSample,
    [key, next]: [Column; 2],
    work: impl FnOnce(Successors) -> Option<R>,
) -> Option<R> {
    if !sample.is_whole() || !sample.change.has_same_size() {
        return None;
    }
    let strata =
        Strata::of(sample, &[], Want::Hits).filter(|strata| strata.unjudged.is_empty() && !sample.is_clustered())?;
    let stratum = Some(&strata.parts[0]).filter(|it| it.passing.rows() == it.rows.count())?;
    let (keys, nexts) = (stratum.rows.whole_column(key)?, stratum.rows.whole_column(next)?);
    let [of_key, of_next] = [key, next].map(|column| KeyHasher::of(column.type_oid, column.collation));
    let (of_key, of_next) = of_key.zip(of_next).filter(|(a, b)| a.agrees_with(*b))?;
    let follow = || {
        let mut rows_by_key: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
        for (value, row) in stratum.passing.ones().filter_map(|row| Some((keys.value_in(row)?, row))) {
            rows_by_key.entry(of_key.hash(value)).or_default().push(row);
        }
        let mut lookups = 0..MAX_SAMPLED_LOOKUPS;
        work(&mut |key| {
            lookups.next()?;
            let rows = rows_by_key.get(&of_next.hash(nexts.layout.load(key))).map_or(&[][..], Vec::as_slice);
            let each = rows.len() as f64 / rows.len().min(MAX_CHECKS) as f64;
            let next_of =
                |&row: &usize| (nexts.entry(row).map(|entry| nexts.data.dictionary.get(entry).to_vec()), each);
            Some(rows.iter().take(MAX_CHECKS).map(next_of).collect())
        })
    };
    Evaluator::shielded(follow).ok()?
}
