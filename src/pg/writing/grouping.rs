//! The number of groups for which the ways to group rows are costed, and those ways themselves.

use crate::pg::planning::{Rel, is_ordered_cheaply};
use pgrx::pg_sys::AggSplit::AGGSPLIT_SIMPLE;
use pgrx::pg_sys::{self, AggPath, AggStrategy, NodeTag, Path};
use rowcast_core::whole_rows;

/// The sizes that some relations had before [`Self::new`] changed them.
pub struct GroupedSizes(Vec<(Rel, f64, f64)>);

impl GroupedSizes {
    /// Postgres allows the keys of each relation as many groups as it has rows, and multiplies those. So until [`Self::restore`],
    /// `counted` has as many rows as there are `groups`, and the `others` have one.
    pub fn new(counted: Rel, others: impl Iterator<Item = Rel>, groups: f64) -> Self {
        let resize = |(rel, tuples): (Rel, f64)| {
            let before = (rel, rel.rows(), rel.tuples());
            (rel.raw().rows, rel.raw().tuples) = (rel.rows().max(tuples), tuples);
            before
        };
        Self(others.map(|rel| (rel, 1.0)).chain([(counted, whole_rows(groups))]).map(resize).collect())
    }

    pub fn restore(self) {
        self.0.into_iter().rev().for_each(|(rel, rows, tuples)| (rel.raw().rows, rel.raw().tuples) = (rows, tuples));
    }
}

/// Offers to group each input that is in order already, at a discount of so many times `cpu_tuple_cost`. That ranks it as charging
/// every hash table and sort would, those of parallel workers included. Says whether there was such an input.
pub fn prefer_ordered_groups(input: Rel, output: Rel, groups: f64, discount: f64) -> bool {
    #[cfg(feature = "pg15")]
    // SAFETY: a level has its query.
    let keys = unsafe { (*input.query.raw().parse).groupClause };
    #[cfg(not(feature = "pg15"))]
    let keys = input.query.raw().processed_groupClause;
    let (root, order, cheapest) = (input.query.root, input.query.raw().group_pathkeys, input.raw().cheapest_total_path);
    let model = output.serial_paths().map(|path| &raw mut *path).find(|&path| is_plain(path));
    let Some(model) = model.filter(|_| !keys.is_null() && !order.is_null() && !cheapest.is_null()) else {
        return false;
    };
    // SAFETY: the cast follows the tag, and the new paths are made as the planner makes its own.
    unsafe {
        let (AggPath { path: Path { pathtarget, .. }, qual, .. }, groups) = (*model.cast(), whole_rows(groups));
        let mut costs = pg_sys::AggClauseCosts::default();
        crate::pg::missing::get_agg_clause_costs(root, AGGSPLIT_SIMPLE, &mut costs);
        let offer = |below: &mut Path| {
            let (to, sorted, split) = (output.rel, AggStrategy::AGG_SORTED, AGGSPLIT_SIMPLE);
            let path =
                &mut (*pg_sys::create_agg_path(root, to, below, pathtarget, sorted, split, keys, qual, &costs, groups))
                    .path;
            let least = (*cheapest).total_cost.max(path.startup_cost);
            path.total_cost = (path.total_cost - discount * pg_sys::cpu_tuple_cost).max(least);
            pg_sys::add_path(to, path);
        };
        let is_ordered = |path: &&mut Path| {
            pg_sys::pathkeys_contained_in(order, path.pathkeys) && is_ordered_cheaply(input.query, path)
        };
        input.serial_paths().filter(is_ordered).map(offer).count() > 0
    }
}

/// Whether it is an aggregation that makes all groups in one step.
fn is_plain(path: *mut Path) -> bool {
    // SAFETY: a valid path, and the cast follows its tag.
    unsafe { (*path).type_ == NodeTag::T_AggPath && (*path.cast::<AggPath>()).aggsplit == AGGSPLIT_SIMPLE }
}

/// Gives each path of a grouping the `rows` that pass its HAVING, and the number of `groups` by which the executor sizes its
/// hash table.
pub fn set_groups(output: Rel, groups: f64, rows: f64) {
    super::scale_paths(output, whole_rows(rows) / output.path_rows().unwrap_or(1.0).max(1.0));
    for path in output.serial_paths() {
        path.rows = whole_rows(rows);
        if path.type_ == NodeTag::T_AggPath {
            // SAFETY: the tag says so.
            unsafe { (*(&raw mut *path).cast::<AggPath>()).numGroups = whole_rows(groups) };
        }
    }
}
