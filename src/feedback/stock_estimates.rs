//! Sets the rows of an observed run against Postgres's own estimates, for `rowcast.misestimates`.

use super::memory;
use crate::pg::server::execution::Executor;
use crate::pg::server::plan_tree::{PlanNode, PlanNodeKind};
use rowcast_core::feedback::{Count, CountedEstimate, Execution, NodeKind};

/// Call before the end of an executor that has counted its rows. `completions` tells which nodes were read to their end.
#[inline(never)]
pub fn note(executor: Executor, execution: &Execution, completions: &[Option<bool>]) {
    let (plan, counts) = executor.plan_with_counts();
    let counted = |node: PlanNode| {
        let (loops, is_complete) = (counts.loops(node.id), completions.get(node.id as usize) == Some(&Some(true)));
        let kind = match node.kind {
            PlanNodeKind::Scan => NodeKind::Scan,
            PlanNodeKind::Join => NodeKind::Join,
            PlanNodeKind::Group => NodeKind::Groups,
        };
        // A join's last input is mostly the table that it adds, which is to be named first.
        let tables = node.relations.iter().rev().filter_map(|relation| Some(relation.table?.to_u32())).collect();
        let count = Count { rows: node.actual_rows? * loops, loops, is_complete };
        Some(CountedEstimate { kind, tables, estimated_rows: node.planned_rows, count })
    };
    let nodes: Vec<_> =
        plan.nodes(&counts).into_iter().filter_map(counted).filter(|node| !node.tables.is_empty()).collect();
    memory().inspect(|memory| memory.note_stock_estimates(execution, &nodes));
}
