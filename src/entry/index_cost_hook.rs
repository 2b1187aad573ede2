//! Stands between the planner and each index's own cost estimator, for which Postgres has no hook.

use super::{frames, skipped_hooks};
use crate::estimate::cost::index::signature_surcharge;
use crate::pg::planning::{Index, IndexPath};
use crate::pg::server::guard::entry;
use crate::pg::writing;
use crate::settings;
use pgrx::pg_sys::{self, Cost, Oid, PlannerInfo};
use rowcast_core::Selectivity;
use std::cell::RefCell;

type CostEstimator = unsafe extern "C-unwind" fn(
    *mut PlannerInfo,
    *mut pg_sys::IndexPath,
    f64,
    *mut Cost,
    *mut Cost,
    *mut f64,
    *mut f64,
    *mut f64,
);

struct Original {
    access_method: Oid,
    address: usize,
}

thread_local!(static ORIGINALS: RefCell<Vec<Original>> = const { RefCell::new(Vec::new()) });

/// Routes the costing of this index through [`estimate_cost`].
pub fn intercept(index: Index) {
    let ours = estimate_cost as CostEstimator as usize;
    let replace = |access_method, address| {
        if address != ours && original_of(access_method).is_none() {
            ORIGINALS.with_borrow_mut(|known| known.push(Original { access_method, address }));
        }
        // If it is not the access method's own, another extension has put one in place for this index, and that stays.
        (original_of(access_method) == Some(address)).then_some(ours)
    };
    // SAFETY: the function has the estimators' type.
    unsafe { writing::replace_cost_estimator(index, replace) };
}

fn original_of(access_method: Oid) -> Option<usize> {
    ORIGINALS.with_borrow(|known| Some(known.iter().find(|original| original.access_method == access_method)?.address))
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn estimate_cost(
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: Postgres calls this as it would the original. No destructor is pending while that runs, so its errors
    // may jump over this frame.
    unsafe {
        let index = (*path).indexinfo;
        let scan = IndexPath::from_raw(root, path);
        let may_change =
            scan.has_conditions() && !skipped_hooks::of(scan.index.rel.query).has_index_costs(scan.index.rel);
        let (original, adjusted, surcharge) = entry(|| {
            let original = original_of((*index).relam).expect("noted when it was replaced");
            let surcharge = settings::ENABLE_COSTS.get().then(|| signature_surcharge(scan)).flatten();
            (original, may_change.then(|| adjusted(scan)).flatten(), surcharge)
        });
        let original = std::mem::transmute::<usize, CostEstimator>(original);
        // Extended statistics would overrule the fractions. An error ends the run, so they need no restoring then.
        let (rel, statistics) = ((*index).rel, (*(*index).rel).statlist);
        if adjusted.is_some() {
            (*rel).statlist = std::ptr::null_mut();
        }
        original(
            root,
            adjusted.map_or(path, IndexPath::into_raw),
            loops,
            startup,
            total,
            selectivity,
            correlation,
            pages,
        );
        (*rel).statlist = statistics;
        *total += surcharge.unwrap_or(0.0);
        if may_change && scan.index.is_brin() {
            let stock = Selectivity::new(*selectivity);
            *selectivity = entry(|| frames::current_run()?.brin_selectivity(scan, stock)).unwrap_or(stock).get();
        }
    }
}

#[inline(never)]
fn adjusted(path: IndexPath) -> Option<IndexPath> {
    frames::current_run()?.index_path_to_cost(path)
}
