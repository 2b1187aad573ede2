//! Join sizes that another extension has set, as the `Rows` hint of pg_hint_plan does. They stand.
//!
//! Such an extension writes to the join between Postgres's sizing and rowcast's hook, and leaves no mark. So a size is
//! taken as imposed if it is neither what Postgres's formula gives nor what rowcast has set.

use super::{Joins, Shape};
use crate::pg::planning::JoinStep;
use crate::pg::server::hooks;
use crate::planner::reasoning::{Account, Method};
use crate::planner::run::Level;
use std::rc::Rc;

impl Joins {
    /// Says whether the join's size is imposed, or follows from one that is. Then it is noted as it stands.
    pub(super) fn keep_imposed_size(&self, level: &Level, step: JoinStep) -> bool {
        // A join of partitions gets its share of the whole, whoever has sized that.
        if !hooks::is_join_search_shared() || step.join.parent_members().is_some() {
            return false;
        }
        let (members, rows) = (step.join.members(), step.join.rows());
        let has_imposed_part = self.imposed.borrow().iter().any(|part| part.iter().all(|rel| members.contains(rel)));
        if !has_imposed_part {
            let is_ours = self.shapes.borrow().get(&members).is_some_and(|shape| step.join.has_rows(shape.rows));
            if is_ours || rows == step.rows_by_formula() {
                return false;
            }
            self.imposed.borrow_mut().push(members.clone());
        }
        let account = Account { method: Method::Default, is_accurate: false, notes: level.notes() };
        account.notes.say("imposed", || "Another extension has set the size of this join, or of a part of it.".into());
        let shape = Shape { core: Vec::new(), residuals: Vec::new(), factor: 1.0, rows, account };
        self.shapes.borrow_mut().insert(members, Rc::new(shape));
        true
    }
}
