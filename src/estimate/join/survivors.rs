//! Which sampled rows of a table are in the result of the inner joins around it. A subquery's columns have their values.

use super::Joins;
use super::Origins;
use super::layout::{Layout, Member};
use super::side::Side;
use crate::estimate::scan::Scans;
use crate::pg::planning::{Rel, RelId};
use crate::summary::Rows;
use rowcast_core::join::{JoinNode, WeightedRow, WeightedRows, weighted_rows};
use std::rc::Rc;

/// About half of a sample of the default size, which bounds the walk to a fraction of a millisecond. A table by itself takes no walk, and gets twice as many.
const MOST_SURVIVORS: usize = 16_384;

pub struct Survivors {
    pub rows: Rows,
    /// In random order.
    pub weighted: Vec<WeightedRow>,
    /// The table's rows that they stand for.
    pub population: f64,
}

impl Survivors {
    /// Call once the level's joins, if it has any, are planned.
    pub fn of(scans: &Scans, joins: Option<&Joins>, rel: Rel) -> Option<Self> {
        let (side, root) = match joins {
            Some(joins) => joins.tree_around(rel)?,
            None => {
                let side = Rc::new(Side::of(scans, rel)?);
                (Rc::clone(&side), Layout::of(&[Member::root(side)])?.root)
            }
        };
        if let Some(referred_to) = joins.filter(|_| !root.is_exact()).and_then(|joins| joins.referred_to_by_all(rel)) {
            return Some(referred_to);
        }
        let WeightedRows { rows: mut weighted, share } =
            weighted_rows(&root, if joins.is_some() { MOST_SURVIVORS } else { 2 * MOST_SURVIVORS });
        // A row that is expected in half a result survives half of the time.
        let mut random = fastrand::Rng::with_seed(0);
        weighted.retain(|row| row.weight > random.f32());
        let population = weighted.len() as f64 / share / side.rows.summary.coverage() * side.growth * side.scale.value;
        Some(Self { rows: side.rows.clone(), weighted, population })
    }
}

impl Joins {
    /// Where partners would have to be inferred, even a row without any keeps a chance. But a link to the table holds just the rows
    /// that are referred to, each as often as that happens.
    fn referred_to_by_all(&self, rel: Rel) -> Option<Survivors> {
        const LEAST_ROWS: usize = 100;
        let Origins { rows, weighted } = (!rel.query.has_special_joins()).then(|| self.origins(rel, &[]))??;
        let repeats = weighted.iter().map(|row| f64::from(row.weight)).sum::<f64>() / weighted.len() as f64;
        let population = (self.result_rows() / repeats).max(weighted.len() as f64);
        (weighted.len() >= LEAST_ROWS).then_some(Survivors { rows, weighted, population })
    }
    fn tree_around(&self, rel: Rel) -> Option<(Rc<Side>, JoinNode)> {
        let mut rels: Vec<RelId> = rel.query.base_rels().into_iter().map(Rel::id).collect();
        rels.retain(|&other| other == rel.id() || self.are_inner_joined(other, rel.id()));
        let members = self.sampler.members(&self.pairs, &self.graph().sampled_tree(&rels, rel.id()))?;
        let mut root = Layout::of(&members)?.root;
        // A table without a sample still removes the rows whose keys lie outside the range of its own.
        let lookups = self.graph().edges_of(rel.id()).iter().flat_map(|&edge| &self.pairs[edge].lookups);
        for lookup in lookups.filter(|lookup| lookup.rel == rel.id()) {
            let mut rows = lookup.rows_in_range();
            root.filter.inspect(|passing| rows.and(passing));
            root.filter = Some(Rc::new(rows));
        }
        Some((Rc::clone(&members[0].side), root))
    }
}
