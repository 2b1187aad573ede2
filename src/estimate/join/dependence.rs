//! How the outer, semi and anti joins of one table go together with each other, and with its inner joins.
//!
//! Each is first sized by itself, for an average row of that table. But a row counts as often as the other joins repeat it.
//!
//! ```text
//! users have 10 posts and 5 badges on average, so two left joins seem to give 50 rows for each
//! those with many posts also have many badges, and each user's product averages 400: a dependence of 8
//! ```

use super::Joins;
use super::special::Conditions;
use super::star::Arm;
use super::step::Shape;
use crate::estimate::join::star;
use crate::evidence::JoinKey;
use crate::pg::planning::{JoinClauses, JoinKind, JoinStep, RelId};
use rowcast_core::join::SpokeKind;
use rowcast_core::{Estimate, Method, Observation, RowEstimate, Uncertainty, weigh};

/// An outer, semi or anti join to one table.
#[derive(Clone)]
pub(super) struct Attached {
    /// The key, seen from the preserved side.
    pub key: JoinKey,
    pub kind: SpokeKind,
    /// The rows for each preserved one that it was sized with, if that figure is of the same rows as the samples are.
    sized_with: Option<f64>,
}

/// `None` if more than its key decides which rows it gives.
pub(super) fn attach(
    joins: &Joins,
    step: JoinStep,
    conditions: &Conditions,
    clauses: &JoinClauses,
    per_row: f64,
) -> Option<Attached> {
    let kind = match step.kind {
        JoinKind::Left => SpokeKind::Left,
        JoinKind::Semi => SpokeKind::Semi,
        JoinKind::Anti => SpokeKind::Anti,
        JoinKind::Inner | JoinKind::Full => return None,
    };
    let is_plain = step.right.members().len() == 1 && clauses.filters.is_empty() && conditions.others.is_empty();
    let is_as_sampled = |rel| {
        joins
            .sampler
            .side(rel)
            .is_some_and(|side| side.scale.value == 1.0 && joins.scans.changed_fraction(side.rel) == 0.0)
    };
    let [preserved, other] = conditions.key.relations();
    let is_comparable = is_as_sampled(preserved) && is_as_sampled(other) && joins.padding.of(preserved).is_none();
    // A chain sample has sized it for the rows that reach it already.
    let is_on_chain = joins.chain.as_ref().is_some_and(|chain| chain.has_gone_on_along(&conditions.key));
    (is_plain && !is_on_chain).then(|| Attached {
        key: conditions.key.clone(),
        kind,
        sized_with: is_comparable.then_some(per_row),
    })
}

/// How many times more rows the shape has than if those joins were independent. `None` if no sample has a say.
pub(super) fn factor_of_shape(joins: &Joins, shape: &Shape) -> Option<RowEstimate> {
    let mut hubs: Vec<RelId> = shape.attached.iter().map(|attached| attached.key.relations()[0]).collect();
    hubs.sort_unstable();
    hubs.dedup();
    hubs.into_iter().filter_map(|hub| dependence_at(joins, hub, shape)).reduce(RowEstimate::times)
}

fn dependence_at(joins: &Joins, hub: RelId, shape: &Shape) -> Option<RowEstimate> {
    let query = joins.sampler.query();
    // A left join to a unique key gives one row for each, whatever the other joins do.
    let varies = |it: &&Attached| it.kind != SpokeKind::Left || !it.key.is_to_one(query);
    let own = shape.attached.iter().filter(|it| it.key.relations()[0] == hub).filter(varies);
    let outer: Vec<Arm> = own.clone().map(|it| (vec![it.key.clone()], it.kind)).collect();

    let neighbours = shape.core.iter().filter(|_| shape.core.contains(&hub));
    let edges = neighbours.filter_map(|&rel| joins.graph().edge_between(hub, rel).filter(|_| rel != hub));
    let mut inner: Vec<Arm> = edges
        .filter(|&edge| joins.graph().edges[edge].is_sampled)
        .map(|edge| star::inner_arm(joins, hub, edge))
        .collect();
    // In a chain, the rows of this table that are in the result are those that the join before has reached.
    let before = shape.attached.iter().filter(|it| it.key.relations()[1] == hub);
    inner.extend(before.map(|it| (vec![it.key.starting_at(hub)], SpokeKind::Inner)));
    if outer.is_empty() || outer.len() + inner.len() < 2 {
        return None;
    }

    let joint = star::size_of_star(joins, hub, &[&outer[..], &inner].concat())?;
    let hub_rows = star::size_of_star(joins, hub, &[])?.rows;
    let mut independent = star::size_of_star(joins, hub, &inner)?.rows;
    for (arm, attached) in outer.chunks(1).zip(own) {
        independent *= attached.sized_with.or_else(|| Some(star::size_of_star(joins, hub, arm)?.rows / hub_rows))?;
    }
    let factor = Some(joint.rows / independent).filter(|&factor| factor > 0.0 && factor.is_finite())?;
    let prior = Estimate::new(1.0, Uncertainty::JOIN_INDEPENDENCE, Method::Sample);
    let weighed = weigh(prior, Observation::with_effective_hits(factor, joint.hits), Method::Sample);
    // As in a star, fan-outs that go together exceed their independent product by any factor.
    Some(weighed.with_value(weighed.value.max(factor)))
}
