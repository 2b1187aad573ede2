//! Follows the rows of a recursive query from level to level: through an index, or in a sample that holds the whole table.

use super::partners::Partners;
use super::roots::open_tables;
use super::{LEAST_BUFFERS, leaves_of, may_follow};
use crate::estimate::scan::Scans;
use crate::pg::access::{Heap, Snapshot};
use crate::pg::nodes::{Column, Evaluator, KeyHasher, Layout, Value};
use crate::pg::planning::Rel;
use crate::pg::server::{guard, process, shield};
use rowcast_core::join::Question;
use rowcast_core::recursion::{self, Limits, RecursionSize};
use rowcast_core::{Estimate, Method};
use rustc_hash::FxHashMap;

/// The rows of one key that are read. They stand for all that it has.
const CHECKS: usize = 64;
const LEAST_CHECKS: usize = 6;
/// The keys that are looked up in a sample, which take about a millisecond.
const MOST_SAMPLED_LOOKUPS: usize = 4000;

/// A step that finds the rows of `table` whose `key` is a value of the level before, and hands on their `next`.
pub struct Descent {
    pub table: Rel,
    pub key: Column,
    pub next: Column,
    /// Values of the type of `next`, each with the rows of the first level that it stands for. `None` is NULL.
    pub first: Vec<(Option<Value>, f64)>,
    pub limits: Limits,
}

/// The stored form of values, each with its rows.
type Level = Vec<(Option<Vec<u8>>, f64)>;

/// `None` if the table's rows cannot be found by the key.
pub fn descend(scans: &Scans, descent: &Descent) -> Option<RecursionSize> {
    let layout = Layout::of(descent.next.type_oid);
    let stored = |&(value, rows): &(Option<Value>, f64)| match value {
        Some(value) => Some((Some(layout.accept(value)?.to_bytes()?), rows)),
        None => Some((None, rows)),
    };
    let first: Level = descent.first.iter().map(stored).collect::<Option<_>>()?;
    if !may_follow(scans) || descent.table.is_left_alone() {
        return None;
    }
    through_index(scans, descent, &first).or_else(|| in_sample(scans, descent, first))
}

fn through_index(
    scans: &Scans,
    Descent { table, key, next, limits, .. }: &Descent,
    first: &Level,
) -> Option<RecursionSize> {
    let budget = &scans.context.budgets().trail_buffers;
    let leaves = leaves_of(scans, *table, &[*next])
        .filter(|_| budget.left() >= LEAST_BUFFERS && Snapshot::active().is_some())?;
    let partners = Partners::new(scans, leaves_of(scans, *table, &[*key])?, &[*next], Question::HowManyPartners)
        .filter(Partners::are_all_indexed)?;
    let (layout, unjudged) = (Layout::of(next.type_oid), partners.unjudged(scans));
    let last_buffer = process::buffers_used() + budget.left();
    let follow = || {
        let tables = open_tables(leaves.iter())?;
        let heaps: Vec<Heap> = tables.iter().map(Heap::new).collect::<Option<_>>()?;
        let mut lookups = 0;
        partners.with_finder(|finder| {
            recursion::follow(first.clone(), *limits, |key| {
                guard::check_for_interrupts();
                shield::give_way_to_recovery();
                let left = last_buffer.checked_sub(process::buffers_used())?;
                // The first keys stand for the most rows, so they get the most checks.
                lookups += 1;
                finder.look_up(&[layout.load(key)], (2 * CHECKS / lookups).min(left / 4).clamp(LEAST_CHECKS, CHECKS));
                let next_of = |((leaf, row), rows): (super::Place, f64)| {
                    let bytes =
                        heaps[leaf].read_live(row, |row| row.get(leaves[leaf].key[0].number, layout)?.to_bytes());
                    (bytes.flatten(), rows * unjudged.value.get())
                };
                Some(std::mem::take(&mut finder.found).into_iter().map(next_of).collect())
            })
        })?
    };
    let size = budget.spend_buffers(|| Evaluator::shielded(follow)).ok()??;
    Some(RecursionSize { rows: size.rows.widened(unjudged.uncertainty), ..size })
}

fn in_sample(scans: &Scans, Descent { table, key, next, limits, .. }: &Descent, first: Level) -> Option<RecursionSize> {
    let scan = table.may_read_visible([*key, *next]).then(|| scans.scan(*table))??;
    let is_whole = scan.sample.as_ref().is_ok_and(|sample| sample.is_whole() && sample.change.has_same_size());
    let strata = is_whole.then(|| scan.strata(&[]))?.filter(|strata| strata.unjudged.is_empty())?;
    let stratum = Some(&strata.parts[0]).filter(|it| it.passing.rows() == it.rows.count())?;
    let (keys, nexts) = (stratum.rows.whole_column(*key)?, stratum.rows.whole_column(*next)?);
    let [of_key, of_next] = [key, next].map(|column| KeyHasher::of(column.type_oid, column.collation));
    let (of_key, of_next) = of_key.zip(of_next).filter(|(a, b)| a.agrees_with(*b))?;
    let follow = || {
        let mut rows_by_key: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
        for (value, row) in stratum.passing.ones().filter_map(|row| Some((keys.value_in(row)?, row))) {
            rows_by_key.entry(of_key.hash(value)).or_default().push(row);
        }
        let mut lookups = 0..MOST_SAMPLED_LOOKUPS;
        recursion::follow(first, *limits, |key| {
            lookups.next()?;
            let rows = rows_by_key.get(&of_next.hash(nexts.layout.load(key))).map_or(&[][..], Vec::as_slice);
            let each = rows.len() as f64 / rows.len().min(CHECKS) as f64;
            let next_of =
                |&row: &usize| (nexts.entry(row).map(|entry| nexts.data.dictionary.get(entry).to_vec()), each);
            Some(rows.iter().take(CHECKS).map(next_of).collect())
        })
    };
    let size = Evaluator::shielded(follow).ok()??;
    Some(RecursionSize { rows: Estimate { method: Method::Sample, ..size.rows }, ..size })
}
