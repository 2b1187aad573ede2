//! Which sampled rows of one table the results of a query level's joins come from.
//!
//! That takes a way through the samples on which no match has to be inferred. It starts at the table itself, or at a
//! neighbour whose link holds the rows that it refers to.
//!
//! ```text
//! listings with the tag 'mauve'     375 sampled tags pass, and their link holds those 375 listings with all their columns
//! ```

use super::layout::{Layout, Member};
use super::{Joins, index_sampling};
use crate::evidence::{JoinKey, SampledRows};
use crate::pg::access::RowPosition;
use crate::pg::planning::{Rel, RelId};
use rowcast_core::join::{Attachment, Path, SpokeKind, WeightedRow, weighted_rows};
use rustc_hash::FxHashMap;

/// They take about a tenth of a millisecond to follow.
const MAX_ROWS: usize = 8192;

pub struct JoinSample {
    pub rows: SampledRows,
    /// Each with its number of results, which is not 0.
    pub weighted: Vec<WeightedRow>,
}

/// `dropping` are the other relations that can keep a row of `rel` out of the result. `None` unless samples show which.
pub fn sample_of_rel(joins: &Joins, rel: Rel, dropping: &[RelId]) -> Option<JoinSample> {
    let edges = joins.graph().edges_of(rel.id()).iter().map(|&edge| joins.graph().edges[edge].rels);
    let neighbours = edges.flatten().filter(|&other| other != rel.id());
    [rel.id()].into_iter().chain(neighbours).find_map(|root| join_sample_from(joins, root, rel, dropping))
}

/// The fraction of these index entries of `rel` whose rows all of `dropping` let pass today. The matches in each table are looked
/// up in the next. `None` unless keys lead to all of `dropping`.
pub fn fraction_joining(joins: &Joins, rel: Rel, entries: &[RowPosition], dropping: &[RelId]) -> Option<f64> {
    let (anti_keys, rows) = (anti_keys(joins, rel.id()), entries.iter().map(|&entry| (0, entry)).collect::<Vec<_>>());
    let all: Vec<RelId> = rel.query.base_rels().into_iter().map(Rel::id).collect();
    let forest = joins.graph().tree_of_keys(&all, rel.id(), |edge| !joins.pairs[edge].keys.is_empty());
    let tree = forest.chunk_by(|_, next| next.attachment.is_some()).next()?;
    let (mut fraction, mut reached) = (1.0, FxHashMap::from_iter([(0, rows)]));
    for &other in dropping {
        if let Some(key) = anti_keys.iter().find(|key| key.relations()[1] == other) {
            fraction *= 1.0 - index_sampling::fraction_matched(&joins.scans, key, &reached[&0])?.0;
            continue;
        }
        let own = tree.iter().position(|node| node.rel == other)?;
        let way_up = std::iter::successors(Some(own), |&node| Some(tree[node].attachment?.parent));
        for node in way_up.take_while(|node| !reached.contains_key(node)).collect::<Vec<_>>().into_iter().rev() {
            let Attachment { parent, edge } = tree[node].attachment?;
            let key = joins.pairs[edge].keys.first()?.starting_at(tree[parent].rel);
            let (matched, matches) = index_sampling::fraction_matched(&joins.scans, &key, &reached[&parent])?;
            if matches.is_empty() {
                return Some(0.0);
            }
            fraction *= matched;
            reached.insert(node, matches);
        }
    }
    Some(fraction)
}

/// The keys of the level's anti joins that start at `rel`.
fn anti_keys(joins: &Joins, rel: RelId) -> Vec<JoinKey> {
    let whole = joins.estimates.values().into_iter().max_by_key(|estimate| estimate.members.len());
    let attached = whole.iter().flat_map(|whole| &whole.shape).flat_map(|shape| &shape.attached);
    attached.filter(|it| it.kind == SpokeKind::Anti && it.key.relations()[0] == rel).map(|it| it.key.clone()).collect()
}

fn join_sample_from(joins: &Joins, root: RelId, rel: Rel, dropping: &[RelId]) -> Option<JoinSample> {
    let all: Vec<RelId> = rel.query.base_rels().into_iter().map(Rel::id).collect();
    let members = joins.sampler.members(&joins.pairs, &joins.graph().sampled_tree(&all, root))?;
    let anti_keys = anti_keys(joins, root);
    let is_judged = |id: &RelId| {
        let is_reached = members.iter().any(|member| member.side.rel.id() == *id)
            || anti_keys.iter().any(|key| key.relations()[1] == *id);
        is_reached && joins.sampler.side(*id).is_some_and(|side| side.judges_all_filters())
    };
    if !dropping.iter().chain([&rel.id()]).all(is_judged) {
        return None;
    }
    let tree = Some(Layout::of(&members)?.root).filter(|tree| tree.is_exact())?;
    let mut weighted = weighted_rows(&tree, MAX_ROWS).rows;
    for key in &anti_keys {
        let pair = [members[0].clone(), Member::below(joins.sampler.side(key.relations()[1])?, 0, vec![key.clone()])];
        let matches = weighted_rows(&Some(Layout::of(&pair)?.root).filter(|tree| tree.is_exact())?, MAX_ROWS).rows;
        weighted
            .iter_mut()
            .zip(matches)
            .filter(|(_, matches)| matches.weight > 0.0)
            .for_each(|(row, _)| row.weight = 0.0);
    }
    weighted.retain(|row| row.weight > 0.0);
    if rel.query.has_semi_join() {
        weighted.iter_mut().for_each(|row| row.weight = 1.0);
    }
    if root == rel.id() {
        return Some(JoinSample { rows: members[0].side.rows.clone(), weighted });
    }
    referred_to(&members[0], members.iter().find(|member| member.side.rel == rel)?, weighted)
}

/// The rows of `target` that these rows of `root` refer to.
fn referred_to(root: &Member, target: &Member, mut weighted: Vec<WeightedRow>) -> Option<JoinSample> {
    let keys: Vec<_> = target.keys.iter().filter(|key| key.relations()[0] == root.side.rel.id()).cloned().collect();
    let branch =
        Layout::of(&[root.clone(), Member::below(target.side.clone(), 0, keys.clone())])?.root.branches.pop()?;
    let rows = match &branch.path {
        Path::Referenced(_) => keys.iter().find_map(|key| root.side.rows.link(&target.side.rows, key))?.referenced?,
        Path::Keyed(path) if path.is_unique => target.side.rows.clone(),
        Path::Keyed(_) => return None,
    };
    let targets = branch.path.targets(&weighted.iter().map(|weighted| weighted.row).collect::<Vec<_>>());
    weighted.iter_mut().zip(targets).for_each(|(weighted, target)| weighted.row = target);
    weighted.retain(|weighted| (weighted.row as usize) < rows.count());
    Some(JoinSample { rows, weighted })
}
