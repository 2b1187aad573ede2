//! Joins on an operator that a GiST or SP-GiST index serves, such as an overlap or a distance.
//!
//! Few pairs of sampled rows pass such a test. But each sampled row of one side can be searched for among all rows of the other.
//!
//! ```text
//! gates within 10 cm of a path      Postgres: 15 paths for each      8 sampled gates find 8 entries
//! ```

use super::may_probe;
use crate::estimate::join::Joins;
use crate::estimate::scan::row_sample::row_sample;
use crate::evidence::Want;
use crate::evidence::index::count_entries;
use crate::pg::planning::{Clause, Index, IndexPath, Rel};
use rowcast_core::{Estimate, Method, Observation, Selectivity, weigh};

/// What the searches of one index have found for a join clause.
#[derive(Clone, Copy)]
pub struct Searched {
    pub index: Index,
    pub searches: usize,
    pub entries: usize,
    /// The fraction of the index that one outer row finds. The clause itself may pass fewer rows.
    pub selectivity: Estimate,
}

/// Searches the path's index for the join clause at this position among its conditions.
pub fn search_index(joins: &Joins, path: IndexPath, position: usize) -> Option<Searched> {
    let (scans, index, clause) = (&joins.scans, path.index, path.conditions()[position].clause);
    if index.is_btree()
        || index.is_partial()
        || index.is_hypothetical()
        || index.rel.parent().is_some()
        || !may_probe(scans)
    {
        return None;
    }
    let search = || {
        let (operator, key) = path.search_of(position)?;
        let outer = index.rel.query.rel(key.only_relation()?).filter(|outer| !outer.is_left_alone())?;
        let sample = row_sample(scans, outer, &key.columns()?, Want::Hits)?;
        let found =
            count_entries(scans.context.budget(), index, (operator, key), &sample).filter(|found| !found.is_empty())?;
        let (searches, entries) = (found.len(), found.iter().sum::<usize>());
        let exposure = searches as f64 * index.rel.tuples().max(1.0);
        // The entries of one search lie together, so they tell no more than one hit does.
        let observation = match found.iter().filter(|&&entries| entries > 0).count() {
            0 => Observation::Hits { hits: 0.0, exposure },
            hits => Observation::with_effective_hits(entries as f64 / exposure, hits as f64),
        };
        let prior: Selectivity = clause.join_selectivity(index.rel.query);
        Some(Searched {
            index,
            searches,
            entries,
            selectivity: weigh(Estimate::guess(prior), observation, Method::Index),
        })
    };
    joins.searches.get_or_make((clause, index.oid()), search)
}

/// The best of the searches that have been made for `clause`.
pub(in crate::estimate::join) fn known_search(joins: &Joins, clause: Clause) -> Option<Searched> {
    let indexes = clause
        .relations(joins.sampler.query())
        .into_iter()
        .filter_map(|id| joins.sampler.query().rel(id))
        .flat_map(Rel::indexes);
    indexes.filter_map(|index| joins.searches.get(&(clause, index.oid()))?).max_by_key(|searched| searched.searches)
}
