//! Lays a tree of joins over samples and links, for the core to walk.

use super::Joins;
use super::inner::sampled_score;
use super::pair::{KeyColumns, Pair};
use super::side::Side;
use super::tree::TreeNode;
use crate::pg::nodes::{Column, KeyHasher};
use crate::pg::planning::{Rel, RelId};
use crate::pg::server::guard;
use crate::planner::reasoning::{Notes, counted, listed};
use crate::planner::run::Level;
use crate::summary::{Key, Rows, cached, without_keeping};
use rowcast_core::join::{Branch, JoinNode, JoinSize, KeyMap, KeyedPath, Path, inner_join, key_hashes, weighted_rows};
use serde_json::json;
use std::rc::Rc;

/// Another table is tried as the root while the estimate is worth fewer hits.
const ENOUGH_HITS: f64 = 100.0;
const MOST_ROOTS: usize = 3;
/// In a join of up to this many tables, each is considered as the root.
const MOST_FULLY_SEARCHED: usize = 5;
/// Few sampled rows get through more joins than these, and each link in a long chain needs a key map.
const MOST_SAMPLED_TABLES: usize = 6;
/// Laying out one table of a tree takes as long as visiting this many rows.
const ROWS_PER_TREE_NODE: usize = 400;

/// A table in a tree of joins.
#[derive(Clone)]
pub struct Member {
    side: Rc<Side>,
    /// The position of the member above, and the keys that lead from there: equivalent, the longest first.
    attachment: Option<(usize, Vec<KeyColumns>)>,
}

impl Member {
    pub fn root(side: Rc<Side>) -> Self {
        Self { side, attachment: None }
    }

    pub fn below(side: Rc<Side>, parent: usize, keys: Vec<KeyColumns>) -> Self {
        Self { side, attachment: Some((parent, keys)) }
    }

    pub fn side(&self) -> &Rc<Side> {
        &self.side
    }

    /// Its place once a new root comes first, from which `key` leads to the old one.
    pub fn under_new_root(&self, key: &KeyColumns) -> Self {
        let (parent, keys) =
            self.attachment.clone().map_or_else(|| (0, vec![key.clone()]), |(parent, keys)| (parent + 1, keys));
        Self::below(Rc::clone(&self.side), parent, keys)
    }
}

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

/// Sampled rows of one table that are in a join's result.
pub struct Survivors {
    pub rows: Rows,
    /// Each with the number of results that it is in.
    pub weighted: Vec<(u32, f32)>,
    /// The table's rows that they stand for.
    pub population: f64,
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
        for (members, left_out_share) in trees.into_iter().take(MOST_ROOTS) {
            if best.as_ref().is_some_and(|best| best.size.hits >= ENOUGH_HITS) {
                break;
            }
            if let Some(mut size) = self.sample(level, &members, true) {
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

    /// Up to `most` of the rows of `rel` that pass its filters and find partners in the inner joins around it.
    pub fn survivors(joins: Option<&Self>, level: &Level, rel: Rel, most: usize) -> Option<Survivors> {
        let members = match joins {
            Some(joins) => {
                let rels: Vec<RelId> = level
                    .query
                    .base_rels()
                    .into_iter()
                    .map(Rel::id)
                    .filter(|&id| id == rel.id() || joins.is_inner_joined(id, rel.id()))
                    .collect();
                joins.members(level, &joins.span(&rels, rel.id(), sampled_score))?
            }
            None => vec![Member::root(Rc::new(Side::of(level, rel)?))],
        };
        let side = &members[0].side;
        let (mut weighted, used) = weighted_rows(&node(level, &members, 0, &side.rows, &mut Vec::new())?, most);
        // A row that is expected in half a result is in one half of the time.
        let mut random = fastrand::Rng::with_seed(0);
        weighted.retain(|row| row.1 > random.f32());
        let population = weighted.len() as f64 / used / side.rows.summary.coverage() * side.growth * side.scale;
        Some(Survivors { rows: side.rows.clone(), weighted, population })
    }

    fn is_inner_joined(&self, a: RelId, b: RelId) -> bool {
        self.shapes.borrow().values().any(|shape| shape.core.contains(&a) && shape.core.contains(&b))
    }
}

/// The member at `position` as `rows`, which are rows of its table, with all that hangs below it.
pub(super) fn node(
    level: &Level,
    members: &[Member],
    position: usize,
    rows: &Rows,
    first_sight: &mut Vec<RelId>,
) -> Option<JoinNode> {
    let filter = members[position].side.filter(level, rows)?;
    let mut branches = Vec::new();
    for (child, member) in members.iter().enumerate() {
        if let Some((_, keys)) = member.attachment.as_ref().filter(|attachment| attachment.0 == position) {
            branches.push(branch(level, members, child, rows, keys, first_sight)?);
        }
    }
    // Rows that a cheap, filtered branch removes need not be followed down the others.
    branches.sort_by_key(|branch| {
        (matches!(&branch.path, Path::Keyed(path) if !path.is_unique), branch.node.filter.is_none())
    });
    Some(JoinNode { rows: rows.count(), filter, branches })
}

fn branch(
    level: &Level,
    members: &[Member],
    child: usize,
    parent: &Rows,
    keys: &[KeyColumns],
    first_sight: &mut Vec<RelId>,
) -> Option<Branch> {
    let side = &members[child].side;
    let link = keys.iter().find_map(|key| Some((key, parent.link(&side.rows.summary, &key.numbers())?)));
    if let Some((_, (targets, Some(referenced)))) = &link
        && let Some(node) = node(level, members, child, referenced, first_sight)
    {
        return Some(Branch { path: Path::Referenced(Rc::clone(targets)), node });
    }
    let (key, counts) = match link {
        Some((key, (counts, None))) => (key, Some(counts)),
        _ => (keys.first()?, None),
    };
    let coverage = side.rows.summary.coverage();
    if counts.is_none() && coverage < 1.0 {
        first_sight.push(side.rel.id());
    }
    let meets_itself = parent.summary.stamp == side.rows.summary.stamp
        && parent.set == 0
        && key.0.iter().all(|(a, b)| a.number == b.number);
    let path = KeyedPath {
        map: key_map(parent, &side.rows, key)?,
        coverage,
        counts,
        is_unique: key.is_to_one(level),
        meets_itself,
        skips_itself: false,
    };
    Some(Branch { path: Path::Keyed(path), node: node(level, members, child, &side.rows, first_sight)? })
}

fn key_map(parent: &Rows, child: &Rows, key: &KeyColumns) -> Option<Rc<KeyMap>> {
    let hashes = |rows: &Rows, columns: Vec<Column>| {
        let data: Vec<_> = columns.iter().map(|&column| rows.whole_column(column)).collect::<Option<_>>()?;
        let part = |(column, sampled): (&Column, &'_ crate::summary::SampledColumn)| {
            let hasher = KeyHasher::of(column.type_oid, column.collation)?;
            Some(
                (0..sampled.data.dictionary.entries())
                    .map(|entry| hasher.hash(sampled.value(entry)))
                    .collect::<Vec<u64>>(),
            )
        };
        let parts: Vec<_> =
            columns.iter().zip(&data).map(|pair| Some((&*pair.1.data, part(pair)?))).collect::<Option<_>>()?;
        Some(key_hashes(&parts, rows.count()))
    };
    let builds = [parent, child].map(|rows| rows.summary.stamp.build);
    cached(Key::JoinMap { builds, parent_set: parent.set, key: key.numbers() }, || {
        let (parent_columns, child_columns) = key.0.iter().copied().unzip();
        let map = without_keeping(|| {
            guard::in_scratch_memory(|| {
                Some(KeyMap::new(&hashes(parent, parent_columns)?, &hashes(child, child_columns)?))
            })
        })?;
        let bytes = map.size_in_bytes();
        Some((map, bytes))
    })
}
