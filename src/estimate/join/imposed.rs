//! Join sizes that another extension has set, as the `Rows` hint of pg_hint_plan does. They stand.
//!
//! Such an extension writes to the join between Postgres's sizing and rowcast's hook, and leaves no mark. So a size is
//! taken as imposed if it is neither what Postgres's formula gives nor what rowcast has set.

use super::{JoinEstimate, JoinNote, Joins};
use crate::pg::planning::{JoinStep, RelSet};
use rowcast_core::{Estimate, whole_rows};
use std::rc::Rc;

/// The join as it stands, if its size is imposed or follows from one that is.
pub(super) fn imposed_size(joins: &Joins, step: JoinStep, members: &RelSet) -> Option<Rc<JoinEstimate>> {
    // A join of partitions gets its part of the whole, whoever has sized that.
    if !joins.scans.context.is_join_search_shared() || step.join.parent_members().is_some() {
        return None;
    }
    let rows = step.join.rows();
    let has_imposed_part = joins.imposed.borrow().iter().any(|part| part.iter().all(|rel| members.contains(rel)));
    if !has_imposed_part {
        let is_ours = joins.estimates.get(members).is_some_and(|estimate| whole_rows(estimate.rows.value) == rows);
        if is_ours || rows == step.rows_by_formula() {
            return None;
        }
        joins.imposed.borrow_mut().push(members.clone());
    }
    let trace = joins.scans.context.trace();
    trace.note(|| JoinNote::Imposed);
    let estimate = Rc::new(JoinEstimate { is_imposed: true, ..JoinEstimate::new(step, Estimate::guess(rows), trace) });
    joins.estimates.set(members.clone(), Rc::clone(&estimate));
    Some(estimate)
}
