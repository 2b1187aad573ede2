//! Samples the rows of one table that reach the result of a query level's inner joins.
//!
//! Stored rows are followed through the links of the summaries. Rows that are newer than those have no links, so they are
//! taken to join as the stored ones do on average. That is sound only if the joins remove few rows, and otherwise they are
//! left out.

use super::layout::Layout;
use super::side::Side;
use super::{JoinSample, Joins};
use crate::estimate::join::join_sample;
use crate::estimate::scan::{Scans, row_sample};
use crate::evidence::{RowSample, Want};
use crate::pg::planning::{Rel, RelId};
use rowcast_core::join::{JoinNode, WeightedRows, weighted_rows};
use std::rc::Rc;

/// This is about half of a sample of the default size, and bounds the walk through the links to a fraction of a millisecond.
const MAX_JOINED_ROWS: usize = 16_384;
/// Where the joins keep a smaller fraction of the stored rows, they select by values, and a new row would mostly be a wrong one.
const MIN_KEPT_FRACTION: f64 = 0.5;
/// With a smaller fraction of the rows that pass the filters, the stored ones say nothing of what the joins keep.
const MIN_STORED_FRACTION: f64 = 0.25;

/// The sample has all columns that the statement uses. Call it once the level's joins, if it has any, are planned.
pub fn result_sample(scans: &Scans, joins: Option<&Joins>, rel: Rel) -> Option<RowSample> {
    let scan = scans.scan(rel).filter(|_| !rel.is_left_alone())?;
    let by_stratum = || row_sample::by_stratum(scans, rel, [&rel.used_columns(), &[]], Want::All);
    let Some(joins) = joins else { return by_stratum().map(RowSample::merge) };
    let parts = (!scan.is_untouched()).then(by_stratum).flatten();
    let Some(mut parts) = parts.filter(|parts| parts.iter().skip(1).any(|new| !new.rows.is_empty())) else {
        return Some(stored_rows_in_result(joins, rel)?.0);
    };
    if parts[0].population < MIN_STORED_FRACTION * parts.iter().map(|part| part.population).sum::<f64>() {
        return Some(RowSample::merge(parts));
    }
    let (mut stored, kept_fraction) = stored_rows_in_result(joins, rel)?;
    let Some(kept_fraction) = kept_fraction.filter(|&fraction| fraction >= MIN_KEPT_FRACTION) else {
        return Some(stored);
    };
    let mean_weight = stored.rows.iter().map(|row| row.weight).sum::<f32>() / stored.rows.len() as f32;
    stored.population = parts[0].population;
    parts[0] = stored;
    parts[1..].iter_mut().flat_map(|new| &mut new.rows).for_each(|row| row.weight = mean_weight);
    parts.iter_mut().for_each(|part| part.population *= kept_fraction);
    Some(RowSample::merge(parts))
}

/// The table's sampled rows that reach the result, and the fraction of its passing rows that the joins keep, if the sample
/// shows it.
fn stored_rows_in_result(joins: &Joins, rel: Rel) -> Option<(RowSample, Option<f64>)> {
    let (side, root) = tree_around(joins, rel)?;
    if let Some(referred_to) = (!root.is_exact()).then(|| referred_to_by_all(joins, rel)).flatten() {
        return Some((referred_to, None));
    }
    let budget = joins.scans.context.budget();
    let WeightedRows { mut rows, fraction, rows_visited } = weighted_rows(&root, budget.thinned(MAX_JOINED_ROWS));
    budget.joined_rows.pay_for(rows_visited);
    let (followed, mut random) = (rows.len(), fastrand::Rng::with_seed(0));
    // A row that is expected in half a result survives half of the time.
    rows.retain(|row| row.weight > random.f32());
    let population = rows.len() as f64 / fraction / side.rows.coverage() * side.growth * side.scale.value;
    let kept_fraction = rows.len() as f64 / followed.max(1) as f64;
    Some((RowSample::new(side.rows.clone(), rows, population), Some(kept_fraction)))
}

/// Where matches would have to be inferred, even a row without any keeps a chance. But a link to the table holds just the rows
/// that are referred to, each as often as that happens.
fn referred_to_by_all(joins: &Joins, rel: Rel) -> Option<RowSample> {
    const MIN_ROWS: usize = 100;
    let JoinSample { rows, weighted } =
        (!rel.query.has_special_joins()).then(|| join_sample::sample_of_rel(joins, rel, &[]))??;
    let repeats = weighted.iter().map(|row| f64::from(row.weight)).sum::<f64>() / weighted.len() as f64;
    let population = (joins.result_rows() / repeats).max(weighted.len() as f64);
    (weighted.len() >= MIN_ROWS).then(|| RowSample::new(rows, weighted, population))
}

fn tree_around(joins: &Joins, rel: Rel) -> Option<(Rc<Side>, JoinNode)> {
    let mut rels: Vec<RelId> = rel.query.base_rels().into_iter().map(Rel::id).collect();
    rels.retain(|&other| other == rel.id() || joins.are_inner_joined(other, rel.id()));
    let members = joins.sampler.members(&joins.pairs, &joins.graph().sampled_tree(&rels, rel.id()))?;
    let mut root = Layout::of(&members)?.root;
    // A table without a sample still removes the rows whose keys lie outside the range of its own.
    let lookups = joins.graph().edges_of(rel.id()).iter().flat_map(|&edge| &joins.pairs[edge].lookups);
    for lookup in lookups.filter(|lookup| lookup.rel == rel.id()) {
        let mut rows = lookup.rows_in_range();
        root.filter.inspect(|passing| rows.and(passing));
        root.filter = Some(Rc::new(rows));
    }
    Some((Rc::clone(&members[0].side), root))
}
