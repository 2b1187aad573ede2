//! Prefers the plans that start with an input which the evidence shows to be empty.
//!
//! The planner gives every relation at least one row, and so sees no gain in reading such an input first. But a join whose outer
//! side is empty never starts its other side.

use crate::estimate::join::Joins;
use crate::estimate::scan::Scans;
use crate::pg::planning::{JoinKind, JoinStep, Rel};
use rowcast_core::cost;

/// The factor on the costs of the step's nested loops and merge joins, if just one of its inputs is empty. A hash join stops
/// early either way. The planner drops paths before any hook sees them, so whichever way it tries first must be corrected.
pub fn cost_factor(scans: &Scans, joins: &Joins, step: JoinStep) -> Option<f64> {
    let is_empty_table =
        |&id: &_| scans.size(id).is_some_and(|size| cost::is_shown_empty(size.rows) && !size.rel.is_on_a_right_side());
    let is_empty = |side: Rel| {
        let members = side.members();
        members.iter().any(is_empty_table)
            || joins.known_estimate(&members).is_some_and(|it| cost::is_shown_empty(it.rows))
    };
    // With lateral references, there may be no plan that reads the empty input first.
    if step.kind != JoinKind::Inner || step.join.query.has_lateral_references() {
        return None;
    }
    match step.inputs.map(is_empty) {
        [true, false] => Some(1.0 / cost::EMPTY_INPUT_FACTOR),
        [false, true] => Some(cost::EMPTY_INPUT_FACTOR),
        _ => None,
    }
}
