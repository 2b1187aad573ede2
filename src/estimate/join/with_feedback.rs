//! What earlier executions make of a join's size.
//!
//! Only the joins of plans that ran have been counted. If the others kept their low estimates, the planner would try each of
//! them in turn. So a larger join takes on the factor of the largest counted ones within it.
//!
//! ```text
//! a JOIN b had 50 times its estimate      a JOIN b JOIN c gets 50 times its own, in any join order
//! ```

use super::{JoinEstimate, JoinNote, Joins};
use crate::estimate::recall::Recall;
use crate::estimate::scan::with_feedback::has_unknown_index_range;
use crate::pg::planning::{JoinKind, JoinStep, Rel, RelId};
use rowcast_core::feedback::Question;
use rowcast_core::{Estimate, Method};

pub(super) fn correct_by_feedback(joins: &Joins, step: JoinStep, estimate: JoinEstimate) -> JoinEstimate {
    let Some(recall) = Recall::of(&joins.scans.context) else { return estimate };
    let members = step.join.members();
    let rels = || members.iter().filter_map(|&id| step.join.query.rel(id));
    // Where a scan keeps its guess, many more rows from its join would make a nested loop under a LIMIT seem to end at once.
    if !recall.has_doubt(estimate.rows, rels()) || rels().any(has_unknown_index_range) {
        return estimate;
    }
    let mut question = Question::new(recall.of_join(step.join.query, &members), estimate.rows);
    if step.kind != JoinKind::Inner || estimate.shape.is_none() {
        // It was made from the sizes of its sides, which have their factors in them.
        let of_right = if step.kind == JoinKind::Inner { gain_of(joins, step.right) } else { 1.0 };
        question.own_rows /= gain_of(joins, step.left) * of_right;
    } else if let Some(gain) = gain_within(joins, &members).filter(|_| !estimate.rows.uncertainty.is_precise()) {
        estimate.trace.note(|| JoinNote::FeedbackParts(gain));
        question.prior = Estimate { value: estimate.rows.value * gain, method: Method::Feedback, ..estimate.rows };
    }
    let feedback_lookup = recall.feedback_lookup(question, None);
    if let Some(recalled) = feedback_lookup.recalled {
        estimate.trace.note(|| JoinNote::Recalled(recalled));
        joins.gains.borrow_mut().push((members, feedback_lookup.gain()));
    }
    JoinEstimate { rows: feedback_lookup.rows(), feedback_lookup: Some(feedback_lookup), ..estimate }
}

fn gain_of(joins: &Joins, side: Rel) -> f64 {
    joins.known_estimate(&side.members()).and_then(|it| Some(it.feedback_lookup.as_ref()?.gain())).unwrap_or(1.0)
}

/// The correction that feedback made to the largest counted joins among `members` that do not overlap. `None` if there is none.
fn gain_within(joins: &Joins, members: &[RelId]) -> Option<f64> {
    let gains = joins.gains.borrow();
    let mut within: Vec<_> = gains.iter().filter(|(part, _)| part.iter().all(|rel| members.contains(rel))).collect();
    within.sort_by_key(|(part, _)| std::cmp::Reverse(part.len()));
    let mut covered: Vec<RelId> = Vec::new();
    within.retain(|(part, _)| {
        let is_apart = !part.iter().any(|rel| covered.contains(rel));
        covered.extend(part.iter().filter(|_| is_apart));
        is_apart
    });
    within.into_iter().map(|&(_, gain)| gain).reduce(|a, b| a * b)
}
