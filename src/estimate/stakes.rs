//! Sizes a query level's relations roughly, before any costly evidence, to find what its plan could cost. The core's `stakes` has
//! the arithmetic.
//!
//! It uses the stored samples' dictionary codes and rough counts in indexes. Both are kept for the estimates that follow.

use super::level::Level;
use super::scan::{Scans, rough};
use crate::pg::planning::{Index, LookupKey, Rel, Statistics, Wanted};
use rowcast_core::stakes::{Input, Link, Stakes};

/// Each partition takes a sample and a descent of its own, so a relation with more is taken to be read whole.
const MAX_LEAVES: usize = 16;
/// A subquery that reads outer values is taken to run this many times, as the plan around it is not known yet.
const CORRELATED_FACTOR: f64 = 30.0;
/// The rows of a subquery or a function may be this many times the planner's figure.
const DERIVED_FACTOR: f64 = 4.0;

pub fn of_level(level: &Level, rels: &[Rel]) -> Stakes {
    let query = level.query;
    let inputs: Vec<Input> = rels.iter().map(|&rel| input(&level.scans, rel)).collect();
    let links: Vec<Link> = level.lookup_keys().iter().filter_map(|key| link(key, rels, &inputs)).collect();
    let wanted = match query.wanted_rows() {
        Some(Wanted::Rows(rows))
            if query.group_by().is_none() && query.distinct_on().is_none() && !query.has_anti_join() =>
        {
            Some(rows)
        }
        _ => None,
    };
    // Unlike a foreign key, a computed one gives no reason to expect a match for most rows.
    let wanted = wanted.filter(|_| level.lookup_keys().iter().all(|key| key.expr.as_column().is_some()));
    let filters = rels.iter().flat_map(|rel| rel.filters());
    let is_correlated =
        || filters.clone().any(|filter| level.scans.context.likely_form(filter).expr.has_runtime_parameters());
    Stakes::of(&inputs, &links, wanted).times(if query.parent().is_some() && is_correlated() {
        CORRELATED_FACTOR
    } else {
        1.0
    })
}

fn input(scans: &Scans, rel: Rel) -> Input {
    let leaves = rel.leaves();
    let are_few = leaves.len() <= MAX_LEAVES;
    let of_leaf = |&leaf: &Rel| match leaf.table() {
        Some(_) if are_few => rough::size(scans, leaf),
        Some(_) => rough::RoughSize::unknown(leaf.tuples()),
        None => rough::RoughSize::unknown(DERIVED_FACTOR * leaf.rows()),
    };
    let sizes: Vec<_> = leaves.iter().map(of_leaf).collect();
    let sum = |figure: &dyn Fn(&rough::RoughSize) -> f64| sizes.iter().map(figure).sum::<f64>();
    Input {
        table_rows: sum(&|size| size.table_rows),
        entries: sizes
            .iter()
            .any(|size| size.entries.is_some())
            .then(|| sum(&|it| it.entries.unwrap_or(it.table_rows))),
        min_rows: sum(&|size| size.min_rows),
        max_rows: sum(&|size| size.max_rows),
        new_rows: sum(&|size| size.new_rows),
        filter_cost: leaves.first().map_or(0.0, |leaf| leaf.filter_cost()),
        ordered_entries: sizes.iter().map(|size| size.ordered_entries).sum(),
    }
}

fn link(key: &LookupKey, rels: &[Rel], inputs: &[Input]) -> Option<Link> {
    let position = |id| rels.iter().position(|rel| rel.id() == id);
    let (from, to) = (position(*key.needs.last()?)?, position(key.rel)?);
    let statistics = Statistics::of(rels[to].query, key.expr, Some(rels[to]));
    let fanout = if statistics.is_unique() { 1.0 } else { inputs[to].table_rows / statistics.distinct().max(1.0) };
    let has_lookup = rels[to].leaves().first().is_some_and(|leaf| {
        let leads = |index: Index| {
            leaf.inherited(key.expr).zip(index.key_expressions().next()).is_some_and(|(key, first)| first.equals(key))
        };
        leaf.indexes().any(leads)
    });
    Some(Link { from, to, fanout, has_lookup })
}
