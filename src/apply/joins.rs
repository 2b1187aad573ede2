//! Writes join estimates into the planner, and notes the joins that the next build should prepare for.
//!
//! The planner costs a join's paths before any hook sees the join, from the selectivities that its clauses have cached. So
//! those are written first, for all pairs. The size of each set of relations follows once its paths are made.

use crate::estimate::bound::Bound;
use crate::estimate::cost::filter_order::FilterOrder;
use crate::estimate::cost::merge;
use crate::estimate::join::{JoinEstimate, Joins, Pair, step};
use crate::estimate::level::{CostNote, Level};
use crate::evidence::JoinKey;
use crate::pg::planning::{Clause, JoinStep, Query, Rel};
use crate::pg::writing;
use crate::summary::TableState;
use crate::summary::edges::Edge as SeenJoin;
use rowcast_core::Selectivity;
use rowcast_core::join::Edge;
use std::rc::Rc;

/// Call before the join search.
pub fn write_pairs(level: &Level, joins: &Joins, rels: &[Rel]) {
    for (pair, edge) in joins.pairs.iter().zip(&joins.graph().edges) {
        write_pair(level, joins, pair, edge);
    }
    // These are tested on every pair of rows whose keys match, so they take nothing from the selectivity that is paid for.
    for rel in rels.iter().filter(|_| level.corrects_costs()) {
        for clause in rel.other_join_clauses().into_iter().filter(|clause| clause.class().is_none()) {
            writing::set_matched_fraction(rel.query, clause, Selectivity::ALL);
        }
    }
}

/// A merge join reads a table that the bound only looks rows up in. It seems to stop early where the histograms of its keys
/// hardly overlap, but rows that are newer than those can make it read any number.
pub fn keep_merges_within_bound(query: Query, bound: &Bound) {
    for [a, b] in bound.looked_up.iter().filter_map(|&[a, b]| Some([query.rel(a)?, query.rel(b)?])) {
        for clause in [query.implied_equalities(b, a), query.implied_equalities(a, b), a.other_join_clauses()].concat()
        {
            writing::charge_whole_merge(query, clause);
        }
    }
}

pub fn size_join(joins: &Joins, step: JoinStep) -> Rc<JoinEstimate> {
    let estimate = step::estimate_step(joins, step);
    if estimate.is_imposed {
        return estimate;
    }
    for &clause in estimate.residuals() {
        joins
            .known_residual(clause)
            .inspect(|residual| writing::set_join_selectivity(clause, residual.selectivity.value));
    }
    estimate.special_key.as_ref().inspect(|key| note_seen_join(step.join.query, key));
    writing::set_rows(step.join, estimate.rows.value);
    writing::update_paths(step.join);
    estimate
}

/// A join's paths share their clauses with other joins, so they get copies.
pub fn order_filters(step: JoinStep, order: &FilterOrder) {
    let copies: Vec<_> = order.costs.iter().map(|&(clause, cost)| (clause, writing::with_cost(clause, cost))).collect();
    let copy_of = |clause: &Clause| Some(copies.iter().find(|(original, _)| original == clause)?.1);
    writing::replace_join_filters(step.join, |tested| tested.iter().map(copy_of).collect());
}

fn write_pair(level: &Level, joins: &Joins, pair: &Pair, edge: &Edge) {
    let ([a, b], query) = (pair.rels, pair.rels[0].query);
    pair.keys.first().inspect(|key| note_seen_join(query, key));
    if edge.is_observed() {
        writing::ignore_foreign_keys(query, edge.rels);
    }
    // A correction of costs. A join to a unique key stops at the first match, and its cost counts the outer rows that find
    // one. Postgres takes the fraction of all pairs for that, which is next to none, and so runs costly join filters early.
    let matched = pair
        .unique_side()
        .filter(|_| level.corrects_costs())
        .map(|unique| Selectivity::new(edge.selectivity.value.get() * unique.rows()));

    // Postgres sizes a hash bucket by the best single column of a key. A row meets those that it matches, and about one more.
    let is_key_known = edge.classes.len() > 1 && edge.is_observed() && level.corrects_costs();
    let bucket = is_key_known.then(|| edge.selectivity.value.max(Selectivity::new(1.0 / a.rows().min(b.rows()))));

    // The planner makes a clause of its own for each direction.
    for clause in [query.implied_equalities(b, a), query.implied_equalities(a, b)].concat() {
        let Some(position) = edge.classes.iter().position(|shared| Some(shared.class) == joins.class_of(clause)) else {
            continue;
        };
        writing::set_join_selectivity(clause, edge.selectivity_of_class(position));
        if bucket.is_some_and(|bucket| writing::set_hash_bucket_fraction(query, clause, bucket)) {
            level
                .costs
                .note(|| ([a.id().min(b.id()), a.id().max(b.id())].into_iter().collect(), CostNote::HashBuckets));
        }
        if let Some(parts) = level.corrects_costs().then(|| merge::parts_read(level, clause, pair.rels)).flatten() {
            writing::set_merge_parts(query, clause, parts);
        }
        if let Some(matched) = matched {
            writing::set_matched_fraction(query, clause, if position == 0 { matched } else { Selectivity::ALL });
        }
    }
}

fn note_seen_join(query: Query, key: &JoinKey) {
    let lasting_table = |id| {
        let table = query.rel(id).filter(|rel| !rel.is_left_alone() && rel.parent_members().is_none())?.table()?;
        TableState::of(table).filter(|state| !state.is_temporary).map(|_| table)
    };
    if let [Some(from), Some(to)] = key.relations().map(lasting_table) {
        SeenJoin::new(from, to, key.numbers()).record();
    }
}
