//! Writes join estimates into the planner, and notes the joins that the next build should prepare for.
//!
//! The planner costs a join's paths before any hook sees the join, from the selectivities that its clauses have cached. So
//! those are written first, for all pairs. The size of each set of relations follows once its paths are made.

use crate::estimate::join::{JoinEstimate, Joins, KeyColumns, Pair};
use crate::pg::planning::{JoinStep, Query, Rel};
use crate::pg::writing;
use crate::summary::TableState;
use crate::summary::edges::Edge as SeenJoin;
use rowcast_core::Selectivity;
use rowcast_core::join::Edge;
use std::rc::Rc;

/// Call before the join search.
pub fn write_pairs(joins: &Joins, rels: &[Rel]) {
    for (pair, edge) in joins.pairs.iter().zip(&joins.graph().edges) {
        write_pair(joins, pair, edge);
    }
    // These are tested on every pair of rows whose keys match, so they take nothing from the share that is paid for.
    for rel in rels {
        for clause in rel.other_join_clauses().into_iter().filter(|clause| clause.class().is_none()) {
            writing::set_matched_share(rel.query, clause, Selectivity::ALL);
        }
    }
}

pub fn size_join(joins: &Joins, step: JoinStep) -> Rc<JoinEstimate> {
    let estimate = joins.estimate(step);
    if estimate.is_imposed {
        return estimate;
    }
    for &clause in estimate.residuals() {
        joins.known_residual(clause).inspect(|residual| writing::set_join_selectivity(clause, residual.share.value));
    }
    estimate.special_key.as_ref().inspect(|key| note_seen_join(step.join.query, key));
    writing::set_rows(step.join, estimate.rows.value);
    writing::update_paths(step.join);
    estimate
}

fn write_pair(joins: &Joins, pair: &Pair, edge: &Edge) {
    let ([a, b], query) = (pair.rels, pair.rels[0].query);
    pair.keys.first().inspect(|key| note_seen_join(query, key));
    if edge.is_observed() {
        writing::ignore_foreign_keys(query, edge.rels);
    }
    // A correction of costs. A join to a unique key stops at the first match, and its cost counts the outer rows that find
    // one. Postgres takes the share of all pairs for that, which is next to none, and so runs costly join filters early.
    let matched = pair.unique_side().map(|unique| Selectivity::new(edge.selectivity.value.get() * unique.rows()));

    // The planner makes a clause of its own for each direction.
    for clause in [query.implied_equalities(b, a), query.implied_equalities(a, b)].concat() {
        let Some(position) = edge.classes.iter().position(|shared| Some(shared.class) == joins.class_of(clause)) else {
            continue;
        };
        writing::set_join_selectivity(clause, edge.share_of_class(position));
        if let Some(matched) = matched {
            writing::set_matched_share(query, clause, if position == 0 { matched } else { Selectivity::ALL });
        }
    }
}

fn note_seen_join(query: Query, key: &KeyColumns) {
    let lasting_table = |id| {
        let table = query.rel(id).filter(|rel| !rel.is_left_alone() && rel.parent_members().is_none())?.table()?;
        TableState::of(table).filter(|state| !state.is_temporary).map(|_| table)
    };
    if let [Some(from), Some(to)] = key.relations().map(lasting_table) {
        SeenJoin::new(from, to, key.numbers()).record();
    }
}
