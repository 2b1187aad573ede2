//! The selectivities and costs that the planner caches in each clause, and reads back instead of estimating again.

use crate::pg::Oid;
use crate::pg::list::{make_list, make_node, oids};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::planning::merge::LESS;
use crate::pg::planning::{Clause, Merge, Query, Rel, RelId, SubplanForm};
use pgrx::pg_sys::{self, NodeTag};
use rowcast_core::Selectivity;

/// From now on the planner sizes and costs inner joins with this figure.
pub fn set_join_selectivity(clause: Clause, selectivity: Selectivity) {
    if let Some(info) = clause.info() {
        info.norm_selec = selectivity.get();
    }
}

/// Sets the selectivity of outer rows that find a match through this clause, for inner joins in which each can have but one.
pub fn set_matched_fraction(query: Query, clause: Clause, selectivity: Selectivity) {
    // The sizes of outer, semi and anti joins read the same field, so their clauses are left alone.
    if let Some(info) = clause.info().filter(|info| info.is_pushed_down && query.joins_inner(info.required_relids)) {
        info.outer_selec = selectivity.get();
    }
}

/// Prices a hash join on this equality for buckets with at most this fraction of either side's rows. Says whether that is under half
/// of Postgres's own figure.
pub fn set_hash_bucket_fraction(query: Query, clause: Clause, fraction: Selectivity) -> bool {
    /// So many buckets never limit the figure. The planner has about as many as rows.
    const BUCKETS: f64 = 1e9;
    let (Some(info), ExprKind::Operator { left, right, .. }) = (clause.info(), clause.expr.kind()) else {
        return false;
    };
    let sides = [
        (left, &mut info.left_bucketsize, &mut info.left_mcvfreq),
        (right, &mut info.right_bucketsize, &mut info.right_mcvfreq),
    ];
    let set = |(key, cached, top_frequency): (Expr, &mut f64, &mut f64)| {
        let (mut stock, mut frequency) = (0.0, 0.0);
        // SAFETY: the key belongs to this query.
        unsafe { pg_sys::estimate_hash_bucket_stats(query.root, key.0, BUCKETS, &mut frequency, &mut stock) };
        let is_far_off = stock > 2.0 * fraction.get();
        if is_far_off {
            (*cached, *top_frequency) = (fraction.get(), frequency);
        }
        is_far_off
    };
    sides.map(set).contains(&true)
}

/// Makes a merge join on this equality pay for all of both inputs before its first row. Postgres would take the parts that it
/// reads from the ends of the histograms.
pub fn charge_whole_merge(query: Query, clause: Clause) {
    const GREATER: u32 = 5;
    let Some(info) = clause.info().filter(|info| !info.mergeopfamilies.is_null()) else { return };
    // SAFETY: a clause with such families is an operator.
    let (families, collation) = unsafe { (oids(info.mergeopfamilies), pg_sys::exprInputCollation(info.clause.cast())) };
    let orders = [(LESS, false), (LESS, true), (GREATER, false), (GREATER, true)];
    let of_family = |family| orders.map(|order| merge_entry((family, collation), order, [1.0; 2], [1.0; 2]));
    cache_merge_parts(query, clause, families.into_iter().flat_map(of_family));
}

/// Prices a merge join on this equality in ascending order for these parts of its inputs.
pub fn set_merge_parts(query: Query, clause: Clause, merge: Merge) {
    let entry = merge_entry((merge.family, merge.collation), (LESS, false), merge.starts, merge.ends);
    cache_merge_parts(query, clause, [entry].into_iter());
}

fn merge_entry(
    (opfamily, collation): (Oid, Oid),
    (direction, nulls_first): (u32, bool),
    [leftstartsel, rightstartsel]: [f64; 2],
    [leftendsel, rightendsel]: [f64; 2],
) -> pg_sys::MergeScanSelCache {
    pg_sys::MergeScanSelCache {
        opfamily,
        collation,
        #[cfg(not(feature = "since-pg18"))]
        strategy: direction as i32,
        #[cfg(feature = "since-pg18")]
        cmptype: direction,
        nulls_first,
        leftstartsel,
        leftendsel,
        rightstartsel,
        rightendsel,
    }
}

fn cache_merge_parts(query: Query, clause: Clause, entries: impl Iterator<Item = pg_sys::MergeScanSelCache>) {
    let Some(info) = clause.info().filter(|info| info.scansel_cache.is_null()) else { return };
    // SAFETY: the memory has the entry's size.
    let stored = |entry| unsafe {
        let place = pg_sys::palloc(size_of_val(&entry)).cast::<pg_sys::MergeScanSelCache>();
        place.write(entry);
        place
    };
    // The planner keeps this cache in its own memory, which outlasts GEQO's.
    info.scansel_cache = query.in_lasting_memory(|| make_list(entries.map(stored).collect::<Vec<_>>()));
}

/// Stops the planner from preferring these relations' foreign keys to their clauses' selectivities. It uses them for
/// nothing else.
pub fn ignore_foreign_keys(query: Query, pair: [RelId; 2]) {
    if query.foreign_keys().any(|key| Query::links(key, pair)) {
        let kept = query.foreign_keys().filter(|key| !Query::links(key, pair));
        // SAFETY: the planner is not walking the list now.
        unsafe { (*query.root).fkey_list = make_list(kept.map(|key| std::ptr::from_ref(key).cast_mut())) };
    }
}

/// The plan runs filters by security level, and then by this cost. Call [`Clause::cost`] first.
pub fn set_cost(clause: Clause, cost: f64) {
    if let Some(info) = clause.info() {
        info.eval_cost.per_tuple = cost;
    }
}

/// Sets the cost on a copy, for a clause that other paths share.
pub fn with_cost(clause: Clause, cost: f64) -> Clause {
    let copy = duplicate(clause);
    set_cost(copy, cost);
    copy
}

/// Gives each join path the list that `replace` makes of the clauses that it tests, if it makes one.
pub fn replace_join_filters(join: Rel, mut replace: impl FnMut(&[Clause]) -> Option<Vec<Clause>>) {
    for path in join.serial_paths().chain(join.partial_paths()) {
        if matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath) {
            // SAFETY: all three start with a `JoinPath`. The list is shared, so it is replaced and not changed.
            unsafe {
                let path = &mut *(&raw mut *path).cast::<pg_sys::JoinPath>();
                if let Some(clauses) = replace(&Clause::list(path.joinrestrictinfo)) {
                    path.joinrestrictinfo = make_list(clauses.into_iter().map(Clause::node));
                }
            }
        }
    }
}

/// Makes the plan choose this form of a subplan. No path is costed by it, unless it is the first form.
pub fn waive_startup_cost(form: SubplanForm) {
    // SAFETY: valid for the run.
    unsafe { (*form.subplan).startup_cost = 0.0 };
}

/// A copy with cached figures of its own.
pub(super) fn duplicate(mut clause: Clause) -> Clause {
    if let Some(info) = clause.info() {
        clause.info = make_node(NodeTag::T_RestrictInfo);
        // SAFETY: the planner copies these flatly too.
        unsafe { *clause.info = *info };
    }
    clause
}
