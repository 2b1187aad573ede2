//! How many rows a LIMIT takes from one table.
//!
//! ```text
//! 20 rows of a merge of 10 equal partitions       2 from each, and at least 1 from one that has next to none
//! the same of partitions that are in order        20 from the first, and none from the others
//! ```

use crate::estimate::scan::Scans;
use crate::pg::planning::{Direction, Query, Rel, RelId, Wanted};
use rowcast_core::{Memo, limit};
use rustc_hash::FxHashMap;
use std::rc::Rc;

#[derive(Clone, Copy)]
pub(super) struct RowGoal {
    pub wanted: f64,
    /// The fraction of the scan's cost that Postgres charges for that.
    pub stock_fraction: f64,
    /// A scan of fewer entries does not matter, even together with its siblings.
    pub min_entries: f64,
}

/// The row goals of each parent's children that are likely to be started.
#[derive(Default)]
pub(super) struct RowGoals(Memo<RelId, Rc<FxHashMap<RelId, RowGoal>>>);

impl RowGoals {
    /// `None` if nothing stops the scan early, or if it is unlikely to be started at all.
    pub fn of(&self, scans: &Scans, rel: Rel) -> Option<RowGoal> {
        let Some(parent) = rel.parent() else { return RowGoal::of_result(rel.query, scans.rows(rel).value) };
        // Without an order, the planner takes the cheapest path of each part to its end.
        let whole = self.of(scans, parent).filter(|_| rel.query.wants_order())?;
        self.0.get_or_make(parent.id(), || Rc::new(whole.shared_out(scans, parent))).get(&rel.id()).copied()
    }
}

impl RowGoal {
    /// The row goal of the level's own result, which has these `rows`.
    pub fn of_result(query: Query, rows: f64) -> Option<Self> {
        let wanted = match query.wanted_rows()? {
            Wanted::Rows(wanted) => wanted,
            Wanted::Fraction(fraction) => (fraction * rows).max(1.0),
        };
        Some(Self { wanted, stock_fraction: limit::even_fraction(wanted, rows), min_entries: limit::MIN_ENTRIES })
    }

    fn shared_out(self, scans: &Scans, parent: Rel) -> FxHashMap<RelId, Self> {
        let (mut children, direction) = (parent.children(), parent.direction_of_partitions());
        if direction == Some(Direction::Backward) {
            children.reverse();
        }
        let (min_entries, mut missing) = (self.min_entries / children.len() as f64, self.wanted);
        let of_child = |child: Rel| {
            let rows = scans.rows(child).value;
            let wanted =
                if direction.is_some() { missing } else { (self.wanted * rows / scans.rows(parent).value).max(1.0) };
            // The one row that a scan is given at least is no row.
            missing -= rows - 1.0;
            (wanted > 0.0).then(|| (child.id(), Self { wanted, min_entries, ..self }))
        };
        children.into_iter().map_while(of_child).collect()
    }
}
