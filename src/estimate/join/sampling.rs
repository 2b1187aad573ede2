//! The size of an inner join by its tables' samples: which table to start from, and how much effort to spend.
//!
//! It is best to start from the many side. Each of its rows is in few results, so none that the sample missed can matter
//! much. Starting from the one side, a single celebrity who was not sampled could be half of the join.

use super::layout::{Layout, Member};
use super::pair::Pair;
use super::side::Side;
use crate::estimate::scan::{Scans, Sizing};
use crate::evidence::JoinKey;
use crate::pg::planning::{Query, Rel, RelId};
use crate::pg::server::guard;
use rowcast_core::join::{JoinGraph, SampledJoin, Thoroughness, TreeNode, inner_join};
use rowcast_core::{Memo, Selectivity, Uncertainty};
use std::cmp::Reverse;
use std::rc::Rc;

/// With fewer effective hits the standard error is over 10%, and another table is tried as the root.
const ENOUGH_HITS: f64 = 100.0;
const MAX_ROOTS: usize = 3;
/// In a join of up to this many tables, each is considered as the root. In a larger one, only the two largest are.
const MAX_FULLY_SEARCHED: usize = 5;
/// Few sampled rows get through more joins than these, and each link in a long chain needs a key map.
const MAX_SAMPLED_TABLES: usize = 6;
/// Laying out one table of a tree was measured to take as long as following this many rows.
const ROWS_PER_TREE_NODE: usize = 400;
/// Larger tables make a wrong plan costlier, so this many of their rows earn the budget for following one sampled row.
const TABLE_ROWS_PER_JOINED_ROW: f64 = 8.0;
/// The limit comes to about ten milliseconds of planning.
const MAX_EARNED_ROWS: f64 = 1e6;

pub struct Sampler {
    pub scans: Rc<Scans>,
    sides: Memo<RelId, Option<Rc<Side>>>,
    /// Only a first pass is made if one table is likely to be empty, as the query is then over at once.
    thoroughness: Thoroughness,
}

/// One way to walk a join.
struct Candidate {
    members: Vec<Member>,
    /// The selectivity of the equalities that the tree does not enforce.
    left_out: Selectivity,
}

impl Sampler {
    pub fn new(scans: &Rc<Scans>, rels: &[Rel]) -> Self {
        let table_rows: f64 = rels.iter().map(|rel| rel.tuples()).sum();
        scans
            .context
            .budget()
            .joined_rows
            .raise_ceiling((table_rows / TABLE_ROWS_PER_JOINED_ROW).min(MAX_EARNED_ROWS) as usize);
        let is_likely_empty =
            |rel: &Rel| match scans.size(rel.id()).as_ref().map(|size| (&size.sizing, size.rows.value)) {
                Some((Sizing::Filtered(scan, estimate, _), rows)) => {
                    rows < 1.5 && estimate.hits == Some(0) && scan.sample.as_ref().is_ok_and(|sample| sample.is_whole())
                }
                _ => false,
            };
        let thoroughness =
            if rels.iter().any(is_likely_empty) { Thoroughness::FirstPass } else { Thoroughness::UntilPrecise };
        Self { scans: Rc::clone(scans), sides: Memo::default(), thoroughness }
    }

    pub fn query(&self) -> Query {
        self.scans.context.query
    }

    pub fn side(&self, rel: RelId) -> Option<Rc<Side>> {
        self.sides.get_or_make(rel, || Side::of(&self.scans, self.query().rel(rel)?).map(Rc::new))
    }

    /// `keys` are the equivalent keys between the two.
    pub fn sample_pair(&self, keys: &[JoinKey], ids: [RelId; 2]) -> Option<SampledJoin> {
        let longest = keys.first()?;
        // One row with one match at most is all that such a join can be.
        if ids.iter().any(|&id| self.scans.is_unique_lookup(id) && longest.starting_at(id).is_to_one(self.query())) {
            return None;
        }
        let candidate = |[root, other]: [RelId; 2]| {
            let keys = keys.iter().map(|key| key.starting_at(root)).collect();
            let members = vec![Member::root(self.side(root)?), Member::below(self.side(other)?, 0, keys)];
            Some(Candidate { members, left_out: Selectivity::ALL })
        };
        self.sample_best(vec![candidate(ids)?, candidate([ids[1], ids[0]])?])
    }

    /// `rels` are connected by sampled edges of `graph`, whose `pairs` these are.
    pub fn sample_set(&self, graph: &JoinGraph, pairs: &[Pair], rels: &[RelId]) -> Option<SampledJoin> {
        let budget = &self.scans.context.budget().joined_rows;
        if rels.len() > MAX_SAMPLED_TABLES || budget.is_spent() || self.scans.context.budget().is_exhausted() {
            return None;
        }
        let mut roots = rels.to_vec();
        roots.sort_by_cached_key(|&rel| Reverse(self.side(rel).map_or(0, |side| side.table_rows() as u64)));
        roots.truncate(if rels.len() <= MAX_FULLY_SEARCHED { rels.len() } else { 2 });
        budget.spend(ROWS_PER_TREE_NODE * roots.len() * rels.len());
        let candidate = |&root: &RelId| {
            let tree = graph.sampled_tree(rels, root);
            Some(Candidate { members: self.members(pairs, &tree)?, left_out: graph.left_out_selectivity(&tree) })
        };
        self.sample_best(roots.iter().filter_map(candidate).collect())
    }

    /// Follows the sampled rows of the first member through all others.
    pub fn sample(&self, members: &[Member], thoroughness: Thoroughness) -> Option<SampledJoin> {
        guard::check_for_interrupts();
        let budget = &self.scans.context.budget().joined_rows;
        let Layout { root, unlinked } = (!budget.is_spent()).then(|| Layout::of(members))??;
        let thoroughness =
            if self.scans.context.budget().is_overdrawn() { Thoroughness::FirstPass } else { thoroughness };
        let size = inner_join(&root, members[0].side.rows.population(), thoroughness);
        budget.spend(size.rows_visited);
        Side::joined(&members.iter().map(|member| &*member.side).collect::<Vec<_>>(), size, unlinked)
    }

    /// The members of the forest's first tree.
    pub fn members(&self, pairs: &[Pair], forest: &[TreeNode]) -> Option<Vec<Member>> {
        let member = |node: &TreeNode| {
            let side = self.side(node.rel)?;
            let Some(attachment) = node.attachment else { return Some(Member::root(side)) };
            let keys = pairs[attachment.edge].keys.iter().map(|key| key.starting_at(forest[attachment.parent].rel));
            Some(Member::below(side, attachment.parent, keys.collect()))
        };
        forest.chunk_by(|_, next| next.attachment.is_some()).next()?.iter().map(member).collect()
    }

    fn steps_to_many(&self, candidate: &Candidate) -> usize {
        let keys = candidate.members.iter().filter_map(|member| member.keys.first());
        keys.filter(|key| !key.is_to_one(self.query())).count()
    }

    /// Tries first the trees with the fewest steps to many matches, and among those the one with the largest root.
    fn sample_best(&self, mut candidates: Vec<Candidate>) -> Option<SampledJoin> {
        candidates.sort_by_cached_key(|it| (self.steps_to_many(it), Reverse(it.members[0].side.table_rows() as u64)));
        candidates.truncate(if self.thoroughness == Thoroughness::FirstPass { 1 } else { MAX_ROOTS });
        // Of two samples without a hit, the one that had more chances says more.
        let merit = |sample: &SampledJoin| (sample.size.hits, sample.size.hits_per_row);
        let mut best: Option<SampledJoin> = None;
        // If each of a few root rows has its one match at hand, any other root could only meet some of those same rows again.
        let is_first_to_one = candidates.first().is_some_and(|first| self.steps_to_many(first) == 0);
        let has_all = |best: &SampledJoin| {
            is_first_to_one && best.unlinked.is_empty() && (best.size.root_rows as f64) < ENOUGH_HITS
        };
        for candidate in candidates {
            let leads_back = self.steps_to_many(&candidate) > 0;
            if best.as_ref().is_some_and(|best| best.size.hits >= ENOUGH_HITS || leads_back && has_all(best)) {
                break;
            }
            if let Some(mut sample) = self.sample(&candidate.members, self.thoroughness) {
                sample.scale.value *= candidate.left_out.get();
                if candidate.left_out < Selectivity::ALL {
                    sample.scale = sample.scale.widened(Uncertainty::JOIN_INDEPENDENCE);
                }
                best = Some(best.filter(|best| merit(best) >= merit(&sample)).unwrap_or(sample));
            }
        }
        best
    }
}
