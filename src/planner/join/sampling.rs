//! The size of an inner join by its tables' samples.

use super::Joins;
use super::inner::sampled_score;
use super::layout::{Member, node};
use super::pair::Pair;
use super::tree::TreeNode;
use crate::pg::planning::{Rel, RelId};
use crate::pg::server::guard;
use crate::planner::reasoning::{Notes, counted, listed};
use crate::planner::run::Level;
use rowcast_core::join::{JoinSize, inner_join};
use serde_json::json;

/// Another table is tried as the root while the estimate is worth fewer hits.
const ENOUGH_HITS: f64 = 100.0;
const MOST_ROOTS: usize = 3;
/// In a join of up to this many tables, each is considered as the root.
const MOST_FULLY_SEARCHED: usize = 5;
/// Few sampled rows get through more joins than these, and each link in a long chain needs a key map.
const MOST_SAMPLED_TABLES: usize = 6;
/// Laying out one table of a tree takes as long as visiting this many rows.
const ROWS_PER_TREE_NODE: usize = 400;

pub struct SampledSize {
    pub size: JoinSize,
    /// From the join of the samples to that of today's tables with all their filters.
    scale: f64,
    growth: f64,
    members: Vec<RelId>,
    first_sight: Vec<RelId>,
}

impl SampledSize {
    pub fn blend(&self, prior_rows: f64) -> f64 {
        const FEW_HITS: f64 = 10.0;
        let sampled = self.scale * self.size.blend(prior_rows / self.scale);
        // Samples that show next to no match say nothing of the rows that came after them.
        let of_new_rows = prior_rows * (1.0 - 1.0 / self.growth);
        if self.size.rows == 0.0 || self.size.hits < FEW_HITS { sampled.max(of_new_rows) } else { sampled }
    }

    pub fn explain(&self, level: &Level, rows: f64, notes: &Notes) {
        notes.add("sample", || {
            let names = |rels: &[RelId]| listed(rels.iter().map(|&id| level.query.rel(id).map_or_else(String::new, Rel::name)));
            let worth = if self.size.hits.is_finite() { format!("as precisely as {} would", counted(self.size.hits, "hit")) } else { "without sampling error".into() };
            let mut text = format!(
                "Following {} of {} to {} gives {}, {worth}.",
                counted(self.size.root_rows as f64, "sampled row"),
                names(&self.members[..1]),
                names(&self.members[1..]),
                counted(rows, "row"),
            );
            if !self.first_sight.is_empty() {
                text += &format!(" Partners in {} were looked for in its sample alone; the next ANALYZE counts them.", names(&self.first_sight));
            }
            let hits = self.size.hits.is_finite().then_some(self.size.hits.round());
            (text, json!({ "rows": rows, "hits": hits, "sample_rows": self.size.root_rows, "edges_known": self.first_sight.is_empty() }))
        });
    }
}

impl Joins {
    pub(super) fn sample_pair(&self, level: &Level, pair: &Pair, ids: [RelId; 2]) -> Option<SampledSize> {
        let key = pair.keys.first()?;
        // One row with one partner at most is all that such a join can be.
        if ids.iter().any(|&id| level.sizes.is_unique_lookup(id) && key.from(id).is_to_one(level)) {
            return None;
        }
        let tree = |[root, other]: [RelId; 2]| {
            let keys = pair.keys.iter().map(|key| key.from(root)).collect();
            Some((vec![Member::root(self.side(level, root)?), Member::below(self.side(level, other)?, 0, keys)], 1.0))
        };
        self.sample_best(level, [tree(ids)?, tree([ids[1], ids[0]])?].into())
    }

    /// `rels` are connected by sampled pairs.
    pub(super) fn sample_set(&self, level: &Level, rels: &[RelId]) -> Option<SampledSize> {
        if rels.len() > MOST_SAMPLED_TABLES || level.run().join_rows.is_spent() {
            return None;
        }
        let tree = |&root: &RelId| {
            let tree = self.span(rels, root, sampled_score);
            Some((self.members(level, &tree)?, self.left_out_share(&tree)))
        };
        // The many side is among the largest tables.
        let mut roots = rels.to_vec();
        roots.sort_by_cached_key(|&rel| {
            std::cmp::Reverse(self.side(level, rel).map_or(0, |side| side.table_rows() as u64))
        });
        roots.truncate(if rels.len() <= MOST_FULLY_SEARCHED { rels.len() } else { 2 });
        level.run().join_rows.spend(ROWS_PER_TREE_NODE * roots.len() * rels.len());
        self.sample_best(level, roots.iter().filter_map(tree).collect())
    }

    /// Starts from the many side: each of its rows is in few results, so none that the sample missed can matter much.
    fn sample_best(&self, level: &Level, mut trees: Vec<(Vec<Member>, f64)>) -> Option<SampledSize> {
        trees.sort_by_cached_key(|(members, _)| {
            let to_many = members
                .iter()
                .filter_map(|member| member.attachment.as_ref())
                .filter(|(_, keys)| !keys[0].is_to_one(level));
            (to_many.count(), std::cmp::Reverse(members[0].side.table_rows() as u64))
        });
        let mut best: Option<SampledSize> = None;
        for (members, left_out_share) in trees.into_iter().take(if self.is_likely_empty { 1 } else { MOST_ROOTS }) {
            if best.as_ref().is_some_and(|best| best.size.hits >= ENOUGH_HITS) {
                break;
            }
            if let Some(mut size) = self.sample(level, &members, !self.is_likely_empty) {
                size.scale *= left_out_share;
                let merit = |size: &SampledSize| (size.size.hits, size.size.hits_per_row);
                best = Some(best.filter(|best| merit(best) >= merit(&size)).unwrap_or(size));
            }
        }
        best
    }

    pub(super) fn sample(&self, level: &Level, members: &[Member], is_thorough: bool) -> Option<SampledSize> {
        let budget = &level.run().join_rows;
        guard::check_for_interrupts();
        let (root, mut first_sight) = (&members[0].side, Vec::new());
        let node = (!budget.is_spent()).then(|| node(level, members, 0, &root.rows, &mut first_sight))??;
        let size = inner_join(&node, root.rows.summary.header.table_rows, is_thorough);
        budget.spend(size.rows_visited);
        // If both sides of a key have doubled, so has the join.
        let growth = members.iter().map(|member| member.side.growth).fold(0.0, f64::max);
        let scale = growth * members.iter().map(|member| member.side.scale).product::<f64>();
        (scale > 0.0).then(|| SampledSize {
            size,
            scale,
            growth,
            members: members.iter().map(|member| member.side.rel.id()).collect(),
            first_sight,
        })
    }

    /// The members of the tree's first connected part.
    pub(super) fn members(&self, level: &Level, tree: &[TreeNode]) -> Option<Vec<Member>> {
        let member = |node: &TreeNode| {
            let side = self.side(level, node.rel)?;
            Some(match &node.attachment {
                Some((parent, pair)) => {
                    Member::below(side, *parent, pair.keys.iter().map(|key| key.from(tree[*parent].rel)).collect())
                }
                None => Member::root(side),
            })
        };
        tree.chunk_by(|_, next| next.attachment.is_some()).next()?.iter().map(member).collect()
    }
}
