//! What earlier executions make of a join's size.
//!
//! Only the joins of plans that ran have been counted. If the others kept their low estimates, the planner would try each of them in
//! turn. So a larger join takes on the factor of the largest counted ones within it.
//!
//! ```text
//! a JOIN b had 50 times its estimate      a JOIN b JOIN c gets 50 times its own, in any join order
//! ```

use super::{JoinEstimate, JoinNote, Joins};
use crate::estimate::recall::Recall;
use crate::pg::planning::{JoinKind, JoinStep, Rel, RelId};
use rowcast_core::feedback::Question;
use rowcast_core::{Estimate, Method};

impl Joins {
    pub(super) fn with_lesson(&self, step: JoinStep, estimate: JoinEstimate) -> JoinEstimate {
        let Some(recall) = Recall::of(&self.scans.context) else { return estimate };
        let members = step.join.members();
        if !recall.has_doubt(estimate.rows, members.iter().filter_map(|&id| step.join.query.rel(id))) {
            return estimate;
        }
        let mut question = Question::new(recall.of_join(step.join.query, &members), estimate.rows);
        if step.kind != JoinKind::Inner || estimate.shape.is_none() {
            // It was made from the sizes of its sides, which have their factors in them.
            let of_right = if step.kind == JoinKind::Inner { self.gain_of(step.right) } else { 1.0 };
            question.own_rows /= self.gain_of(step.left) * of_right;
        } else if let Some(gain) = self.gain_within(&members).filter(|_| !estimate.rows.uncertainty.is_precise()) {
            estimate.trace.note(|| JoinNote::TaughtParts(gain));
            question.prior = Estimate { value: estimate.rows.value * gain, method: Method::Feedback, ..estimate.rows };
        }
        let lesson = recall.lesson(question, None);
        if let Some(recalled) = lesson.recalled {
            estimate.trace.note(|| JoinNote::Recalled(recalled));
            self.gains.borrow_mut().push((members, lesson.gain()));
        }
        JoinEstimate { rows: lesson.rows(), lesson: Some(lesson), ..estimate }
    }

    fn gain_of(&self, side: Rel) -> f64 {
        self.known_estimate(&side.members()).and_then(|it| Some(it.lesson.as_ref()?.gain())).unwrap_or(1.0)
    }

    /// Of the largest counted joins among `members` that do not overlap. `None` if there is none.
    fn gain_within(&self, members: &[RelId]) -> Option<f64> {
        let gains = self.gains.borrow();
        let mut within: Vec<_> =
            gains.iter().filter(|(part, _)| part.iter().all(|rel| members.contains(rel))).collect();
        within.sort_by_key(|(part, _)| std::cmp::Reverse(part.len()));
        let mut covered: Vec<RelId> = Vec::new();
        within.retain(|(part, _)| {
            let is_apart = !part.iter().any(|rel| covered.contains(rel));
            covered.extend(part.iter().filter(|_| is_apart));
            is_apart
        });
        within.into_iter().map(|&(_, gain)| gain).reduce(|a, b| a * b)
    }
}
