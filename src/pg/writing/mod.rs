//! Everything that changes the planner's structures. Only `apply` and `entry` may use it.

mod cached_plan;
mod clauses;
mod early_stop;
mod grouping;
mod index_paths;
mod paths;
mod rows;
mod search;

pub use cached_plan::{
    expire_plans, expire_statement, is_generic_plan_forced, is_saved_statement, make_expiring, mark_statement,
    prefer_custom_plans, reset_plan_choice, set_mark, tie_to_role,
};
pub use clauses::{
    charge_whole_merge, ignore_foreign_keys, replace_join_filters, set_cost, set_hash_bucket_fraction,
    set_join_selectivity, set_matched_fraction, set_merge_parts, waive_startup_cost, with_cost,
};
pub use early_stop::{offer_fast_start_paths_again, raise_startup_cost, raise_window_startup_cost, scale_run_cost};
pub use grouping::{GroupedSizes, prefer_ordered_groups, set_groups};
pub use index_paths::{replace_cost_estimator, with_selectivities};
pub use paths::{
    discount, offer, plain_forms, recost_bitmap, remake_repeated_scans, remake_scans, reprice_scans, scale_join_costs,
    scale_run_costs,
};
pub use rows::{scale_paths, set_rows, set_rows_per_loop, set_tuples, update_paths};
pub use search::{WiderSearch, drop_memoize, prefer_ordered_merge, remake_join_paths};
