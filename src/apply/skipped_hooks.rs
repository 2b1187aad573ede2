//! What need not be corrected in a short level, as far as that is known once its relations are sized.

use crate::estimate::bound::Bound;
use crate::estimate::cost::index;
use crate::estimate::level::Level;
use crate::pg::planning::{Rel, RelId};
use rowcast_core::effort;

#[derive(Clone, Copy, Default)]
pub struct SkippedHooks {
    /// Each has a bit for each of the first relations.
    scans: u64,
    index_costs: u64,
    is_short: bool,
}

impl SkippedHooks {
    pub const NOTHING: Self = Self { scans: 0, index_costs: 0, is_short: false };

    pub(super) fn of(level: &Level, bound: &Bound, rels: &[Rel]) -> Self {
        let sizes = || rels.iter().filter_map(|rel| level.scans.size(rel.id()));
        let adds_loops = sizes().any(|size| effort::adds_loops(size.rel.rows(), size.stock_rows));
        let mut skipped_hooks = Self { is_short: true, ..Self::NOTHING };
        for size in sizes() {
            let (rel, scan) = (size.rel, bound.scan_of(size.rel));
            let is_plain = size.is_unique_lookup() || rel.table().is_some() && !rel.is_parent() && rel.is_unfiltered();
            if is_plain && !adds_loops && rel.rows() == size.stock_rows {
                skipped_hooks.scans |= bit(rel.id());
            }
            if scan
                .is_some_and(|scan| scan.unbounded_lookups.is_empty() && !scan.counts.iter().any(index::changes_cost))
            {
                skipped_hooks.index_costs |= bit(rel.id());
            }
        }
        skipped_hooks
    }

    pub fn has_scan(self, rel: Rel) -> bool {
        self.scans & bit(rel.id()) != 0
    }

    pub fn has_index_costs(self, rel: Rel) -> bool {
        self.index_costs & bit(rel.id()) != 0
    }

    /// Without a LIMIT there is no fast-start path to keep within the bound.
    pub fn has_join(self, join: Rel) -> bool {
        self.is_short && join.query.wanted_rows().is_none()
    }
}

fn bit(rel: RelId) -> u64 {
    1_u64.checked_shl(rel).unwrap_or(0)
}
