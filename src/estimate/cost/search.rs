//! Whether the join search must see more tables at once than the collapse limits let it.
//!
//! Postgres joins the first eight tables before it looks at the ninth. If only a later one has a filter that an index serves, those
//! eight are joined whole.
//!
//! ```text
//! nine tables of up to 60,000 rows, and an EXISTS that leaves one client     60,000 rows are joined, where 6 would do
//! ```

use crate::pg::planning::{COLLAPSE_LIMIT, Rel, are_collapse_limits_unset};

/// Joining this many rows through eight tables takes longer than searching all orders of eleven.
const MIN_ROWS: f64 = 10_000.0;

/// Call as the planner opens `rel`. Returns the number of relations that the search should see.
pub fn wanted_limit(rel: Rel) -> Option<usize> {
    let tree = rel.query.split_join_tree().filter(|_| rel.parent_members().is_none())?;
    let (first, later) = tree.relations.split_at(COLLAPSE_LIMIT);
    if !later.contains(&rel.id()) || !tree.narrows(rel) || rel.query.has_stage(crate::pg::planning::Stage::Limit) {
        return None;
    }
    let first: Vec<Rel> = first.iter().filter_map(|&id| rel.query.rel(id)).collect();
    let are_joined_whole =
        !first.iter().any(|&rel| tree.narrows(rel)) && first.iter().any(|rel| rel.tuples() >= MIN_ROWS);
    (are_joined_whole && are_collapse_limits_unset()).then_some(tree.relations.len())
}
