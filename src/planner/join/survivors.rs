//! Which sampled rows of a table are in the result of the joins around it.

use super::Joins;
use super::inner::sampled_score;
use super::layout::{Member, node};
use super::side::Side;
use crate::pg::planning::{Rel, RelId};
use crate::planner::run::Level;
use crate::summary::Rows;
use rowcast_core::join::weighted_rows;
use std::rc::Rc;

pub struct Survivors {
    pub rows: Rows,
    /// In random order, each with the number of results that it is in.
    pub weighted: Vec<(u32, f32)>,
    /// The table's rows that they stand for.
    pub population: f64,
}

impl Joins {
    /// Up to `most` of the rows of `rel` that pass its filters and find partners in the inner joins around it.
    pub fn survivors(level: &Level, rel: Rel, most: usize) -> Option<Survivors> {
        let members = match level.joins() {
            Some(joins) => {
                let mut rels: Vec<RelId> = level.query.base_rels().into_iter().map(Rel::id).collect();
                rels.retain(|&id| id == rel.id() || joins.is_inner_joined(id, rel.id()));
                joins.members(level, &joins.span(&rels, rel.id(), sampled_score))?
            }
            None => vec![Member::root(Rc::new(Side::of(level, rel)?))],
        };
        let side = &members[0].side;
        let mut root = node(level, &members, 0, &side.rows, &mut Vec::new())?;
        for pair in level.joins().map_or_else(Vec::new, |joins| joins.pairs_of(rel.id())) {
            for lookup in pair.lookups.iter().filter(|lookup| lookup.rel == rel.id()) {
                let mut rows = lookup.in_range.clone();
                root.filter.inspect(|passing| rows.and(passing));
                root.filter = Some(Rc::new(rows));
            }
        }
        let (mut weighted, used) = weighted_rows(&root, most);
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
