//! The selectivity of each condition of an index path, such that their product is the joint one.
//!
//! An index's cost estimator multiplies them. Each column gets its selectivity given the columns before it, so that the part of
//! the index that is read comes out right too.
//!
//! ```text
//! an index on (state, city), with state = 4 AND city = 42      10% for state, and 10% of those for city: 1% and not 0.1%
//! ```

use crate::estimate::bound::{BoundedScan, KeyCount};
use crate::estimate::context::Trace;
use crate::estimate::join;
use crate::estimate::join::{Counting, per_row};
use crate::estimate::level::Level;
use crate::estimate::scan::Scan;
use crate::evidence::PatternTest;
use crate::pg::nodes::ExprKind;
use crate::pg::planning::{Clause, IndexCondition, IndexPath, IndexSelectivities, Rel};
use rowcast_core::{Selectivity, cost, effort};
use std::rc::Rc;

/// `None` keeps all of Postgres's figures.
pub fn selectivities(level: &Level, path: IndexPath) -> Option<IndexSelectivities> {
    let rel = path.index.rel;
    if let Some(scan) = level.bound().and_then(|bound| bound.scan_of(rel)) {
        return worst_case_selectivities(scan, path).or_else(|| counted_selectivities(scan, path));
    }
    if level.scans.is_unique_lookup(rel.id()) {
        return None;
    }
    let conditions = path.conditions();
    let mut selectivities =
        IndexSelectivities { of_conditions: vec![None; conditions.len()], include_predicate: false };
    let exact = (0..conditions.len()).filter(|&at| !conditions[at].is_lossy || is_prefix_match(conditions[at].clause));
    let (filters, joined): (Vec<usize>, Vec<usize>) = exact.partition(|&at| !is_joined(path, &conditions[at]));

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
            let estimate = scan.estimate(&so_far, &Trace::off()).selectivity;
            // The index's own estimator may know more than a guess does.
            if estimate.is_guess() && predicate_count == 0 && before == Selectivity::ALL {
                continue;
            }
            let selectivity = scan.selectivity_of_tuples(estimate);
            give(&mut selectivities, of_column, Selectivity::new(selectivity.get() / before.get()));
            (before, selectivities.include_predicate) = (selectivity, true);
        }
    }

    hedge_unknown_range(&mut selectivities, path, &conditions);
    cover_returned_rows(&mut selectivities, path, &conditions);

    let join_clauses: Vec<Clause> = joined.iter().map(|&at| conditions[at].clause).collect();
    let is_lookup = path.index.is_unique() && conditions.len() >= path.index.key_expressions().count();
    let joins = level.joins().filter(|_| !is_lookup);

    let searched = |at| Some((at, join::search_index(joins?, path, at)?));
    if let Some((at, searched)) =
        (0..conditions.len()).filter(|&at| is_joined(path, &conditions[at])).find_map(searched)
    {
        give(&mut selectivities, &[at], searched.selectivity.value);
    } else if let Some(selectivity) = joins
        .filter(|_| !join_clauses.is_empty())
        .and_then(|joins| per_row::selectivity_per_outer_row(joins, rel, &join_clauses, Counting::AllRows))
    {
        give(&mut selectivities, &joined, selectivity);
    }
    selectivities.of_conditions.iter().any(Option::is_some).then_some(selectivities)
}

/// What a GiST index costs beyond its own estimate for a lone equality that a B-tree serves too.
#[inline]
pub fn signature_surcharge(path: IndexPath) -> Option<f64> {
    let btree = path.index.btree_beside_gist()?;
    let [IndexCondition { clause, column: 0, .. }] = path.conditions()[..] else { return None };
    let ExprKind::Operator { operator, collation, .. } = clause.expr.kind() else { return None };
    let pages = cost::SIGNATURE_SEARCH_FRACTION * f64::from(path.index.pages());
    btree.is_equality(0, operator, collation).then(|| pages * path.index.rel.prices().sequential_page)
}

/// The fraction of a table that these filters of it pass. `None` if that would be a mere guess.
pub fn selectivity_of(level: &Level, rel: Rel, filters: &[Clause]) -> Option<Selectivity> {
    let (scan, mut positions) = scan_with(level, rel, filters)?;
    positions.sort_unstable();
    positions.dedup();
    let estimate = scan.estimate(&positions, &Trace::off()).selectivity;
    (!estimate.is_guess()).then(|| scan.selectivity_of_tuples(estimate))
}

/// A generic plan has only a guess for a range such as `BETWEEN $1 AND $2`. If a join key follows it in the index, each loop reads
/// all of that range.
fn hedge_unknown_range(selectivities: &mut IndexSelectivities, path: IndexPath, conditions: &[IndexCondition]) {
    let is_joined = |used: &IndexCondition| is_joined(path, used);
    let is_unknown_range =
        |used: &&IndexCondition| !is_joined(used) && path.index.has_unknown_range(used.column, used.clause.expr);
    let Some(column) = conditions.iter().find(is_unknown_range).map(|used| used.column) else { return };
    let range: Vec<usize> =
        (0..conditions.len()).filter(|&at| conditions[at].column == column && !is_joined(&conditions[at])).collect();
    if conditions.iter().any(|used| used.column > column && is_joined(used)) {
        let guess = joint_selectivity(selectivities, path, conditions, &range);
        give(selectivities, &range, cost::hedged_range(guess));
    }
}

/// The selectivity that the index's estimator will find for the conditions at these positions.
fn joint_selectivity(
    selectivities: &IndexSelectivities,
    path: IndexPath,
    conditions: &[IndexCondition],
    positions: &[usize],
) -> Selectivity {
    let given: Selectivity = positions.iter().filter_map(|&at| selectivities.of_conditions[at]).product();
    let open =
        positions.iter().filter(|&&at| selectivities.of_conditions[at].is_none()).map(|&at| conditions[at].clause);
    given * path.index.rel.query.stock_selectivity(path.index.rel, open)
}

/// An index scan reads at least the rows that it returns. Feedback and drawn rows can raise those above what its conditions pass.
fn cover_returned_rows(selectivities: &mut IndexSelectivities, path: IndexPath, conditions: &[IndexCondition]) {
    let (rel, own) = (path.index.rel, path.index.rel.filters());
    let filters: Vec<usize> = (0..conditions.len()).filter(|&at| !is_joined(path, &conditions[at])).collect();
    // A path for one arm of an OR has only a part of the rows.
    let is_whole_scan = path.index.covers_the_scan() && filters.iter().all(|&at| own.contains(&conditions[at].clause));
    let joint = |positions: &[usize]| joint_selectivity(selectivities, path, conditions, positions);
    if filters.is_empty() || !is_whole_scan || !cost::reads_too_few(joint(&filters).get() * rel.tuples(), rel.rows()) {
        return;
    }
    // The first column's selectivity stays its own, as it decides how much of the index is read.
    let (first, later): (Vec<usize>, Vec<usize>) =
        filters.iter().partition(|&&at| conditions[at].column == conditions[0].column);
    let returned = Selectivity::new(rel.rows() / rel.tuples().max(1.0));
    let of_first = joint(&first).max(returned);
    give(selectivities, &first, of_first);
    give(selectivities, &later, Selectivity::new(returned.get() / of_first.get()));
    selectivities.include_predicate = true;
}

pub fn changes_cost(count: &KeyCount) -> bool {
    count.indexes.len() == 1 && effort::changes_index_cost(count.rows.len().max(1) as f64, count.stock_rows.max(1.0))
}

/// A statement is short only by way of the indexes that bound it, so a look-up in any other is costed for its commonest key.
fn worst_case_selectivities(scan: &BoundedScan, path: IndexPath) -> Option<IndexSelectivities> {
    let &(_, rows) = scan.unbounded_lookups.iter().find(|(index, _)| *index == path.index)?;
    let conditions = path.conditions();
    if !conditions.iter().any(|used| is_joined(path, used)) {
        return None;
    }
    let mut selectivities =
        IndexSelectivities { of_conditions: vec![None; conditions.len()], include_predicate: false };
    give(&mut selectivities, &Vec::from_iter(0..conditions.len()), Selectivity::new(rows / scan.rel.tuples().max(1.0)));
    Some(selectivities)
}

/// In a short statement, the fraction of a key range that was counted, if the path has it and Postgres is far off.
fn counted_selectivities(scan: &BoundedScan, path: IndexPath) -> Option<IndexSelectivities> {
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
        let mut selectivities =
            IndexSelectivities { of_conditions: vec![None; conditions.len()], include_predicate: is_same_index };
        let positions: Vec<usize> = positions.into_iter().flatten().collect();
        give(&mut selectivities, &positions, Selectivity::new(counted / scan.rel.tuples().max(1.0)));
        (!positions.is_empty()).then_some(selectivities)
    })
}

/// A scan that has these clauses, and their positions in it. The relation's own will do unless they come from an OR or
/// from the index's predicate.
fn scan_with(level: &Level, rel: Rel, clauses: &[Clause]) -> Option<(Rc<Scan>, Vec<usize>)> {
    let own = level.scans.scan(rel)?;
    let position = |clause: &Clause| {
        own.predicate.clauses.iter().position(|known| known == clause || known.written.equals(clause.written))
    };
    if let Some(positions) = clauses.iter().map(position).collect() {
        return Some((own, positions));
    }
    let bare = clauses.iter().map(|clause| clause.written.into()).collect();
    Some((level.scans.extra_scan(rel, bare)?, (0..clauses.len()).collect()))
}

/// Whether the condition takes a value from another relation.
fn is_joined(path: IndexPath, condition: &IndexCondition) -> bool {
    condition.clause.relations(path.index.rel.query).len() > 1
}

/// The planner calls the range that it makes of `LIKE 'ab%'` lossy, though it holds next to no other rows.
fn is_prefix_match(clause: Clause) -> bool {
    PatternTest::of(clause.expr).is_some_and(|test| test.is_prefix())
}

/// The first of the conditions gets the whole selectivity, and the others pass all rows.
fn give(selectivities: &mut IndexSelectivities, conditions: &[usize], selectivity: Selectivity) {
    for (nth, &condition) in conditions.iter().enumerate() {
        selectivities.of_conditions[condition] = Some(if nth == 0 { selectivity } else { Selectivity::ALL });
    }
}
