//! A calendar that a subquery narrows to a few days, where samples cannot tell which.
//!
//! A calendar has far more days than the tables that refer to it. Postgres gives each the same chance, but a query asks for days on
//! which something happened.
//!
//! ```text
//! 7 of 73,000 days, and sales on 1,800 of them     Postgres: a 10,000th of the sales     as days with sales: a 260th
//! ```

use super::Joins;
use super::special::Conditions;
use super::step::Shape;
use crate::pg::planning::{JoinKind, JoinStep, RelId, Statistics};
use rowcast_core::{Estimate, Method, RowEstimate, Uncertainty};

/// A larger share of the days is no search for certain ones.
const MOST_PICKED_SHARE: f64 = 0.01;
/// If a larger share of the days has partners, the choice of days hardly matters.
const MOST_USED_SHARE: f64 = 0.25;

/// A semi join that keeps this share of a calendar.
#[derive(Clone, Copy)]
pub(super) struct PickedDays {
    calendar: RelId,
    share: f64,
}

impl Joins {
    /// `None` for any other join, and where samples show which days it keeps.
    pub(super) fn picked_days(&self, step: JoinStep, conditions: &Conditions, share: f64) -> Option<PickedDays> {
        let is_by_date = conditions.key.0.iter().any(|part| part.from.is_date_or_time());
        let is_known = || matches!(step.right.members()[..], [only] if self.sampler.side(only).is_some_and(|side| side.judges_all_filters()));
        (step.kind == JoinKind::Semi && is_by_date && share <= MOST_PICKED_SHARE && !is_known())
            .then(|| PickedDays { calendar: conditions.key.relations()[0], share })
    }

    /// How many times more rows the shape has if its picked days have partners.
    pub(super) fn gain_of_picked_days(&self, shape: &Shape) -> Option<RowEstimate> {
        let query = self.sampler.query();
        let gain = |&PickedDays { calendar, share }: &PickedDays| {
            let edges = self.graph().edges_of(calendar).iter().map(|&edge| &self.graph().edges[edge]);
            let referring = edges.filter(|edge| {
                edge.unique_side == Some(calendar) && edge.rels.iter().all(|rel| shape.core.contains(rel))
            });
            let used_days = referring.filter_map(|edge| {
                let ([only], other) = (&edge.classes[..], *edge.rels.iter().find(|&&rel| rel != calendar)?) else {
                    return None;
                };
                Some(Statistics::of(query, self.classes[only.class].member_in(other)?, None))
                    .filter(Statistics::exist)
                    .map(|it| it.distinct())
            });
            let used_share = used_days.reduce(f64::min)? / query.rel(calendar)?.rows();
            (used_share <= MOST_USED_SHARE).then(|| 1.0 / used_share.max(share))
        };
        let gain = shape.picked_days.iter().filter_map(gain).reduce(|a, b| a * b)?;
        Some(Estimate::new(gain, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics))
    }
}
