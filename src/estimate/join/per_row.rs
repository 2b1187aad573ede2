//! What a scan on the inside of a nested loop finds for one outer row.
//!
//! Postgres assumes an average key. The outer rows that pass their filters may have other keys than that.
//!
//! ```text
//! a customer has 10 purchases on average, but a gold one has 400     400 rows for each loop over gold customers
//! ```

use super::Joins;
use super::layout::Member;
use crate::estimate::join::{across, residual};
use crate::evidence::{JoinKey, equated_columns};
use crate::pg::planning::{Clause, Rel, RelId};
use rowcast_core::Selectivity;
use rowcast_core::join::Thoroughness;
use std::rc::Rc;

/// Which of the inner relation's rows a selectivity is of.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Counting {
    /// The rows that pass its filters, which the scan returns.
    FilteredRows,
    /// All, which an index has to fetch.
    AllRows,
}

/// The fraction of `inner`'s rows that one outer row finds through `clauses`, if samples tell. Different outer relations
/// are taken as independent.
pub fn selectivity_per_outer_row(
    joins: &Joins,
    inner: Rel,
    clauses: &[Clause],
    counting: Counting,
) -> Option<Selectivity> {
    if inner.parent_members().is_some() {
        return None;
    }
    let outer_of = |clause: &Clause| match clause.relations(inner.query)[..] {
        [a, b] => Some(if a == inner.id() { b } else { a }),
        _ => None,
    };
    let is_key = |clause: &Clause| clause.class().is_some() || equated_columns(*clause).is_some();
    let kind_of = |clause: &Clause| (outer_of(clause), is_key(clause));
    let mut clauses = clauses.to_vec();
    clauses.sort_by_cached_key(kind_of);
    let (mut selectivity, mut unsampled) = (None, Vec::new());
    for of_outer in clauses.chunk_by(|a, b| kind_of(a) == kind_of(b)) {
        let fraction_of = |outer| {
            if is_key(&of_outer[0]) {
                selectivity_for(joins, outer, inner, of_outer, counting)
            } else {
                selectivity_of_residuals(joins, of_outer)
            }
        };
        match outer_of(&of_outer[0]).and_then(fraction_of) {
            Some(sampled) => selectivity = Some(selectivity.unwrap_or(Selectivity::ALL) * sampled),
            None => unsampled.extend(of_outer),
        }
    }
    let selectivity = selectivity? * inner.query.stock_selectivity(inner, unsampled);
    // Other joins may leave just the outer rows that have matches, as Postgres assumes of all.
    let may_be_narrowed = clauses
        .iter()
        .filter(|clause| is_key(clause))
        .filter_map(outer_of)
        .any(|outer| joins.graph().edges_of(outer).len() > 1);
    Some(if may_be_narrowed { selectivity.max(inner.query.stock_selectivity(inner, clauses)) } else { selectivity })
}

/// `None` unless they are just the clauses that are estimated together.
fn selectivity_of_residuals(joins: &Joins, clauses: &[Clause]) -> Option<Selectivity> {
    let together = Some(across::tested_with(joins, clauses[0]))
        .filter(|all| all.len() == clauses.len() && clauses.iter().all(|clause| all.contains(clause)))?;
    Some(residual::estimate_residual(joins, together[0]).selectivity)
        .filter(|selectivity| !selectivity.is_guess())
        .map(|selectivity| selectivity.value)
}

fn selectivity_for(
    joins: &Joins,
    outer: RelId,
    inner: Rel,
    clauses: &[Clause],
    counting: Counting,
) -> Option<Selectivity> {
    let edge = joins.graph().edge_between(outer, inner.id()).map(|edge| &joins.graph().edges[edge]);
    let is_whole_edge =
        |classes: usize| classes == clauses.len() && clauses.iter().all(|clause| clause.class().is_some());
    if let Some(edge) = edge.filter(|edge| is_whole_edge(edge.classes.len())) {
        if counting == Counting::FilteredRows || inner.filters().is_empty() {
            return edge.is_observed().then_some(edge.selectivity.value);
        }
        if edge.is_current {
            // An index fetches at least the rows that the scan returns, which the samples may know nothing of.
            let returned = edge.selectivity.value.get() * joins.scans.rows(inner).value / inner.tuples().max(1.0);
            let stock = || inner.query.stock_selectivity(inner, clauses.iter().copied());
            return Some(
                by_samples(joins, outer, inner, clauses, counting)
                    .unwrap_or_else(stock)
                    .max(Selectivity::new(returned)),
            );
        }
    }
    by_samples(joins, outer, inner, clauses, counting)
}

fn by_samples(joins: &Joins, outer: RelId, inner: Rel, clauses: &[Clause], counting: Counting) -> Option<Selectivity> {
    let key = JoinKey::of(inner.query, outer, clauses)?;
    joins.selectivities_per_row.get_or_make((key.clone(), counting), || {
        let (outer, filtered) = (joins.sampler.side(outer)?, joins.sampler.side(inner.id())?);
        let (inner_rows, inner_side) = match counting {
            Counting::FilteredRows => (joins.scans.rows(inner).value, filtered),
            Counting::AllRows => (filtered.table_rows(), Rc::new(filtered.unfiltered()?)),
        };
        let all_pairs = joins.scans.rows(outer.rel).value * inner_rows;
        let members = [Member::root(outer), Member::below(inner_side, 0, vec![key])];
        let sample = joins.sampler.sample(&members, Thoroughness::FirstPass)?;
        let stock = inner.query.stock_selectivity(inner, clauses.iter().copied());
        Some(Selectivity::new(sample.estimate(all_pairs * stock.get()).value / all_pairs))
    })
}
