//! Which sampled rows of one table the results of a query level's joins come from.
//!
//! That takes a way through the samples on which no partner has to be inferred. It starts at the table itself, or at a
//! neighbour whose link holds the rows that it refers to.
//!
//! ```text
//! listings with the tag 'mauve'     375 sampled tags pass, and their link holds those 375 listings with all their columns
//! ```

use super::layout::{Layout, Member};
use super::{Joins, KeyColumns, follow};
use crate::pg::access::RowPosition;
use crate::pg::planning::{Rel, RelId};
use crate::summary::Rows;
use rowcast_core::join::{Path, SpokeKind, WeightedRow, weighted_rows};

/// They take about a tenth of a millisecond to follow.
const MOST_ROWS: usize = 8192;

pub struct Origins {
    pub rows: Rows,
    /// Each with its number of results, which is not 0.
    pub weighted: Vec<WeightedRow>,
}

impl Joins {
    /// `dropping` are the other relations that can keep a row of `rel` out of the result. `None` unless samples show which.
    pub fn origins(&self, rel: Rel, dropping: &[RelId]) -> Option<Origins> {
        let edges = self.graph().edges_of(rel.id()).iter().map(|&edge| self.graph().edges[edge].rels);
        let neighbours = edges.flatten().filter(|&other| other != rel.id());
        [rel.id()].into_iter().chain(neighbours).find_map(|root| self.origins_from(root, rel, dropping))
    }

    /// The share of these index entries of `rel` whose rows all of `dropping` let pass today. `None` unless it joins each directly.
    pub fn share_joining(&self, rel: Rel, entries: &[RowPosition], dropping: &[RelId]) -> Option<f64> {
        let anti_keys = self.anti_keys(rel.id());
        let share = |&other: &RelId| match anti_keys.iter().find(|key| key.relations()[1] == other) {
            Some(key) => Some(1.0 - follow::share_matched(&self.scans, key, entries)?),
            None => {
                let key = self.pairs[self.graph().edge_between(rel.id(), other)?].keys.first()?;
                follow::share_matched(&self.scans, &key.starting_at(rel.id()), entries)
            }
        };
        dropping.iter().map(share).product()
    }

    /// Those of the level's anti joins that start at `rel`.
    fn anti_keys(&self, rel: RelId) -> Vec<KeyColumns> {
        let whole = self.estimates.values().into_iter().max_by_key(|estimate| estimate.rel_count);
        let attached = whole.iter().flat_map(|whole| &whole.shape).flat_map(|shape| &shape.attached);
        attached
            .filter(|it| it.kind == SpokeKind::Anti && it.key.relations()[0] == rel)
            .map(|it| it.key.clone())
            .collect()
    }

    fn origins_from(&self, root: RelId, rel: Rel, dropping: &[RelId]) -> Option<Origins> {
        let all: Vec<RelId> = rel.query.base_rels().into_iter().map(Rel::id).collect();
        let members = self.sampler.members(&self.pairs, &self.graph().sampled_tree(&all, root))?;
        let anti_keys = self.anti_keys(root);
        let is_judged = |id: &RelId| {
            let is_reached = members.iter().any(|member| member.side.rel.id() == *id)
                || anti_keys.iter().any(|key| key.relations()[1] == *id);
            is_reached && self.sampler.side(*id).is_some_and(|side| side.judges_all_filters())
        };
        if !dropping.iter().chain([&rel.id()]).all(is_judged) {
            return None;
        }
        let tree = Some(Layout::of(&members)?.root).filter(|tree| tree.is_exact())?;
        let mut weighted = weighted_rows(&tree, MOST_ROWS).rows;
        for key in &anti_keys {
            let pair =
                [members[0].clone(), Member::below(self.sampler.side(key.relations()[1])?, 0, vec![key.clone()])];
            let partners =
                weighted_rows(&Some(Layout::of(&pair)?.root).filter(|tree| tree.is_exact())?, MOST_ROWS).rows;
            weighted
                .iter_mut()
                .zip(partners)
                .filter(|(_, partners)| partners.weight > 0.0)
                .for_each(|(row, _)| row.weight = 0.0);
        }
        weighted.retain(|row| row.weight > 0.0);
        if rel.query.has_semi_join() {
            weighted.iter_mut().for_each(|row| row.weight = 1.0);
        }
        if root == rel.id() {
            return Some(Origins { rows: members[0].side.rows.clone(), weighted });
        }
        self.referred_to(&members[0], members.iter().find(|member| member.side.rel == rel)?, weighted)
    }

    /// The rows of `target` that these rows of `root` refer to.
    fn referred_to(&self, root: &Member, target: &Member, mut weighted: Vec<WeightedRow>) -> Option<Origins> {
        let keys: Vec<_> = target.keys.iter().filter(|key| key.relations()[0] == root.side.rel.id()).cloned().collect();
        let branch =
            Layout::of(&[root.clone(), Member::below(target.side.clone(), 0, keys.clone())])?.root.branches.pop()?;
        let rows = match &branch.path {
            Path::Referenced(_) => {
                keys.iter().find_map(|key| root.side.rows.link(&target.side.rows, &key.numbers()))?.1?
            }
            Path::Keyed(path) if path.is_unique => target.side.rows.clone(),
            Path::Keyed(_) => return None,
        };
        let targets = branch.path.targets(&weighted.iter().map(|weighted| weighted.row).collect::<Vec<_>>());
        weighted.iter_mut().zip(targets).for_each(|(weighted, target)| weighted.row = target);
        weighted.retain(|weighted| (weighted.row as usize) < rows.count());
        Some(Origins { rows, weighted })
    }
}
