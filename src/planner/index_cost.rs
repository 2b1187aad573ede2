//! The selectivity of each condition of an index path, such that their product is the joint one.

use super::apply::size_level;
use super::reasoning::{Method, Notes};
use super::run::Level;
use crate::pg::planning::{Clause, IndexPath};
use crate::planner::scan::{PatternTest, Scan};
use rowcast_core::Selectivity;
use std::rc::Rc;

pub struct IndexShares {
    /// `None` keeps Postgres's figure.
    pub of_conditions: Vec<Option<Selectivity>>,
    /// The shares allow for a partial index's predicate.
    pub include_predicate: bool,
}

/// Each column gets its share given the columns before it, so that the part of the index that is read is right too.
pub fn shares(level: &Level, path: IndexPath) -> Option<IndexShares> {
    let (rel, conditions) = (path.index.rel, path.conditions());
    if conditions.is_empty() || rel.is_left_alone() {
        return None;
    }
    size_level(level, rel);
    if level.sizes.is_unique_lookup(rel.id()) {
        return None;
    }
    let mut shares = IndexShares { of_conditions: vec![None; conditions.len()], include_predicate: false };
    let exact = (0..conditions.len()).filter(|&at| !conditions[at].is_lossy || is_prefix_match(conditions[at].clause));
    let (own, joined): (Vec<usize>, Vec<usize>) =
        exact.partition(|&at| conditions[at].clause.relations(rel.query).len() <= 1);

    let mut clauses: Vec<Clause> = path.index.predicate().into_iter().map(Clause::from).collect();
    let predicate_count = clauses.len();
    clauses.extend(own.iter().map(|&at| conditions[at].clause));
    if let Some((scan, positions)) = (!own.is_empty()).then(|| scan_with(level, path, &clauses)).flatten() {
        let (mut before, mut done) = (1.0, 0);
        for of_column in own.chunk_by(|&a, &b| conditions[a].column == conditions[b].column) {
            done += of_column.len();
            let mut so_far = positions[..predicate_count + done].to_vec();
            so_far.sort_unstable();
            so_far.dedup();
            let estimate = scan.estimate(level, &so_far, &Notes::none());
            if estimate.method == Method::Default && predicate_count == 0 && before == 1.0 {
                continue;
            }
            let share = scan.share_of_tuples(estimate).get();
            give(&mut shares, of_column, Selectivity::new(share / before));
            (before, shares.include_predicate) = (share, true);
        }
    }

    let join_clauses: Vec<Clause> = joined.iter().map(|&at| conditions[at].clause).collect();
    let is_lookup = path.index.is_unique() && conditions.len() >= path.index.key_expressions().count();
    let joins = level.joins().filter(|_| !join_clauses.is_empty() && !is_lookup);
    if let Some(share) = joins.and_then(|joins| joins.share_of_partners(level, rel, &join_clauses)) {
        give(&mut shares, &joined, share);
    }
    shares.of_conditions.iter().any(Option::is_some).then_some(shares)
}

/// A scan that has these clauses, and their positions in it. The relation's own will do unless they come from an OR
/// or from the index's predicate.
fn scan_with(level: &Level, path: IndexPath, clauses: &[Clause]) -> Option<(Rc<Scan>, Vec<usize>)> {
    let own = level.scan(path.index.rel)?;
    let position =
        |clause: &Clause| own.clauses.iter().position(|known| known == clause || known.expr.equals(clause.expr));
    if let Some(positions) = clauses.iter().map(position).collect() {
        return Some((own, positions));
    }
    let bare = clauses.iter().map(|clause| clause.expr.into()).collect();
    let scan = level.extra_scan(path.index.rel, bare)?;
    Some((Rc::new(scan), (0..clauses.len()).collect()))
}

/// The planner calls the range that it makes of `LIKE 'ab%'` lossy, though it holds next to no other rows.
fn is_prefix_match(clause: Clause) -> bool {
    PatternTest::of(clause.expr).is_some_and(|test| test.is_prefix())
}

fn give(shares: &mut IndexShares, conditions: &[usize], share: Selectivity) {
    for (nth, &condition) in conditions.iter().enumerate() {
        shares.of_conditions[condition] = Some(if nth == 0 { share } else { Selectivity::ALL });
    }
}
