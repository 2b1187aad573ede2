//! Names a node for `rowcast.misestimates`.

use crate::pg::planning::{Query, Rel};
use rowcast_core::feedback::{Object, Objects};

/// The tables and functions by which a DBA would know these relations.
pub fn objects_of(rels: impl DoubleEndedIterator<Item = Rel>) -> Objects {
    /// CTEs that each read the one before twice make a tree of any size, and the list is cut short anyway.
    const MAX_VISITS: usize = 64;
    let (mut objects, mut pending) = (Objects::default(), rels.rev().collect::<Vec<_>>());
    for _ in 0..MAX_VISITS {
        let Some(rel) = pending.pop() else { break };
        if let Some(table) = rel.table() {
            objects.add(Object::Table(table.to_u32()));
            continue;
        }
        let called = rel.functions().into_iter().filter_map(|call| call.called_function());
        called.for_each(|function| objects.add(Object::Function(function.to_u32())));
        let inner =
            if rel.is_parent() { rel.children() } else { rel.subquery().map_or_else(Vec::new, Query::base_rels) };
        pending.extend(inner.into_iter().rev());
    }
    objects
}
