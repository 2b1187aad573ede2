//! Updates the selectivity of an inner join by today's rows, from the side that promises the most hits.

use super::{Direction, MIN_CHANGED_FRACTION};
use crate::estimate::context::Trace;
use crate::estimate::join::{JoinNote, Pair};
use crate::estimate::scan::Scans;
use crate::evidence::lookup::{Origin, StoredRows};
use rowcast_core::join::{Edge, Question};
use rowcast_core::{Estimate, Selectivity};

/// A standard error above this, which 16 hits give, leaves room for followed rows to do better.
const VAGUE_SPREAD: f64 = 0.25;

impl Pair {
    /// Updates the pair's `edge` if either table has changed, or if its estimate is vague.
    pub(in crate::estimate::join) fn update_by_index_sampling(&self, scans: &Scans, edge: &mut Edge) {
        let Some(key) = self.keys.first() else { return };
        let directions = self.rels.map(|root| Direction::new(scans, key.starting_at(root.id())));
        let mut directions: Vec<Direction> = directions.into_iter().flatten().collect();
        // One row with one match at most is all that such a join can be.
        if directions.iter().any(|it| scans.is_unique_lookup(it.rels[0].id()) && it.key.is_to_one(it.rels[0].query)) {
            return;
        }
        let promise = |direction: &Direction| direction.promise(edge.selectivity.value);
        directions.sort_by(|a, b| promise(b).total_cmp(&promise(a)));
        for direction in directions {
            let is_outdated = !edge.is_current && direction.has_changed();
            if !is_outdated && edge.selectivity.uncertainty.spread() <= VAGUE_SPREAD {
                break;
            }
            // The samples have followed the stored rows already, if a link or a whole table holds their one match.
            let has_other_changed = direction.scans.changed_fraction(direction.rels[1]) >= MIN_CHANGED_FRACTION;
            let is_known = edge.selectivity.uncertainty.spread() <= VAGUE_SPREAD
                || self.is_linked && direction.key.is_to_one(self.rels[0].query);
            let old_rows = if is_known && !has_other_changed { StoredRows::Settled } else { StoredRows::InDoubt };
            if let Some(selectivity) = direction.selectivity(edge.selectivity, is_outdated, old_rows, &self.trace) {
                if is_outdated {
                    edge.older = Some(edge.selectivity.value);
                }
                // A few rows from the unique side can suggest more matches than the other side has rows.
                let max =
                    self.unique_side().map_or(Selectivity::ALL, |rel| Selectivity::new(1.0 / scans.rows(rel).value));
                (edge.selectivity, edge.is_current) = (selectivity.with_value(selectivity.value.min(max)), true);
            }
        }
    }
}

impl Direction<'_> {
    /// About the hits that following rows this way would give, if the pair has this `selectivity`.
    fn promise(&self, selectivity: Selectivity) -> f64 {
        /// Where rows have many matches, each costs more, and a few that were not followed may have most of them.
        const WORTH_OF_TO_MANY: f64 = 0.1;
        let [rows, other_rows] = self.rels.map(|rel| self.scans.rows(rel).value);
        let probed = self.max_rows(selectivity.get() * other_rows) as f64;
        let worth = if self.key.is_to_one(self.rels[0].query) { 1.0 } else { WORTH_OF_TO_MANY };
        if rows <= probed { f64::MAX / rows } else { probed * worth * (selectivity.get() * other_rows).min(1.0) }
    }

    /// `older` may be `outdated` by changes to the tables.
    pub(super) fn selectivity(
        &self,
        older: Estimate,
        is_outdated: bool,
        old_rows: StoredRows,
        trace: &Trace<JoinNote>,
    ) -> Option<Estimate> {
        let [rows, other_rows] = self.rels.map(|rel| self.scans.rows(rel));
        let expected = older.of_rows(other_rows.value);
        let trust = |origin| match origin {
            _ if !is_outdated => 0.9,
            Origin::New => 0.1,
            Origin::Old | Origin::Index | Origin::Join => 0.5,
        };
        let outcome = self.probe(Question::Fanout, expected.value, old_rows, trace)?;
        let fanout = outcome.fanout(expected, trust).widened(rows.uncertainty);
        trace.note(|| JoinNote::Updated { rows: fanout.value * rows.value });
        Some(fanout.with_value(Selectivity::new(fanout.value / other_rows.value)))
    }
}
