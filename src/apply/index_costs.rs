//! The selectivity of each condition of an index path, such that their product is the joint one.
//!
//! An index's cost estimator multiplies them. Each column gets its share given the columns before it, so that the part of
//! the index that is read comes out right too.
//!
//! ```text
//! an index on (state, city), with state = 4 AND city = 42      10% for state, and 10% of those for city: 1% and not 0.1%
//! ```

use crate::estimate::bound::{BoundedScan, KeyCount};
use crate::estimate::context::Trace;
use crate::estimate::join::Counting;
use crate::estimate::level::Level;
use crate::estimate::scan::{PatternTest, Scan};
use crate::pg::planning::{Clause, IndexPath, Rel};
use crate::pg::writing::IndexShares;
use rowcast_core::{Selectivity, effort};
use std::rc::Rc;

/// `None` keeps all of Postgres's figures.
pub fn shares(level: &Level, path: IndexPath) -> Option<IndexShares> {
    let rel = path.index.rel;
    if let Some(scan) = level.bound().and_then(|bound| bound.scan_of(rel)) {
        return counted_shares(scan, path);
    }
    if level.scans.is_unique_lookup(rel.id()) {
        return None;
    }
    let conditions = path.conditions();
    let mut shares = IndexShares { of_conditions: vec![None; conditions.len()], include_predicate: false };
    let exact = (0..conditions.len()).filter(|&at| !conditions[at].is_lossy || is_prefix_match(conditions[at].clause));
    let (filters, joined): (Vec<usize>, Vec<usize>) =
        exact.partition(|&at| conditions[at].clause.relations(rel.query).len() <= 1);

    let mut clauses: Vec<Clause> = path.index.predicate().into_iter().map(Clause::from).collect();
    let predicate_count = clauses.len();
    clauses.extend(filters.iter().map(|&at| conditions[at].clause));
    if let Some((scan, positions)) = (!filters.is_empty()).then(|| scan_with(level, rel, &clauses)).flatten() {
        let (mut before, mut done) = (Selectivity::ALL, 0);
        for of_column in filters.chunk_by(|&a, &b| conditions[a].column == conditions[b].column) {
            done += of_column.len();
            let mut so_far = positions[..predicate_count + done].to_vec();
            so_far.sort_unstable();
            so_far.dedup();
            let estimate = scan.estimate(&so_far, &Trace::off()).share;
            // The index's own estimator may know more than a guess does.
            if estimate.is_guess() && predicate_count == 0 && before == Selectivity::ALL {
                continue;
            }
            let share = scan.share_of_tuples(estimate);
            give(&mut shares, of_column, Selectivity::new(share.get() / before.get()));
            (before, shares.include_predicate) = (share, true);
        }
    }

    let join_clauses: Vec<Clause> = joined.iter().map(|&at| conditions[at].clause).collect();
    let is_lookup = path.index.is_unique() && conditions.len() >= path.index.key_expressions().count();
    let joins = level.joins().filter(|_| !join_clauses.is_empty() && !is_lookup);
    if let Some(share) = joins.and_then(|joins| joins.share_per_outer_row(rel, &join_clauses, Counting::AllRows)) {
        give(&mut shares, &joined, share);
    }
    shares.of_conditions.iter().any(Option::is_some).then_some(shares)
}

pub fn changes_cost(count: &KeyCount) -> bool {
    count.indexes.len() == 1 && effort::changes_index_cost(count.rows.len().max(1) as f64, count.stock_rows.max(1.0))
}

/// In a short statement, the share of a key range that was counted, if the path has it and Postgres is far off.
fn counted_shares(scan: &BoundedScan, path: IndexPath) -> Option<IndexShares> {
    scan.counts.iter().find_map(|count| {
        if !changes_cost(count) {
            return None;
        }
        let counted = count.rows.len().max(1) as f64;
        let conditions = path.conditions();
        let position = |counted: Clause| conditions.iter().position(|used| used.clause == counted);
        let positions: Vec<_> = count.used.clauses(&scan.conditions).map(position).collect();
        // Of a partial index, the count also covers the filters that its predicate stands for.
        let is_same_index = count.indexes[0] == path.index;
        if !is_same_index && (count.indexes[0].is_partial() || positions.contains(&None)) {
            return None;
        }
        let mut shares = IndexShares { of_conditions: vec![None; conditions.len()], include_predicate: is_same_index };
        let positions: Vec<usize> = positions.into_iter().flatten().collect();
        give(&mut shares, &positions, Selectivity::new(counted / scan.rel.tuples().max(1.0)));
        (!positions.is_empty()).then_some(shares)
    })
}

/// A scan that has these clauses, and their positions in it. The relation's own will do unless they come from an OR or
/// from the index's predicate.
fn scan_with(level: &Level, rel: Rel, clauses: &[Clause]) -> Option<(Rc<Scan>, Vec<usize>)> {
    let own = level.scans.scan(rel)?;
    let position =
        |clause: &Clause| own.clauses.iter().position(|known| known == clause || known.written.equals(clause.written));
    if let Some(positions) = clauses.iter().map(position).collect() {
        return Some((own, positions));
    }
    let bare = clauses.iter().map(|clause| clause.written.into()).collect();
    Some((level.scans.extra_scan(rel, bare)?, (0..clauses.len()).collect()))
}

/// The planner calls the range that it makes of `LIKE 'ab%'` lossy, though it holds next to no other rows.
fn is_prefix_match(clause: Clause) -> bool {
    PatternTest::of(clause.expr).is_some_and(|test| test.is_prefix())
}

/// The first of the conditions gets the whole share, and the others pass all rows.
fn give(shares: &mut IndexShares, conditions: &[usize], share: Selectivity) {
    for (nth, &condition) in conditions.iter().enumerate() {
        shares.of_conditions[condition] = Some(if nth == 0 { share } else { Selectivity::ALL });
    }
}
