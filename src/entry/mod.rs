//! Every place where the server calls rowcast: hooks, SQL functions and background processes.

mod executor_hooks;
#[cfg(feature = "since-pg18")]
mod explain_option;
mod frames;
mod functions;
mod index_cost_hook;
mod label_provider;
mod memory_hooks;
mod plan_cache;
mod planner_call;
mod planner_hooks;
mod run;
mod skipped_hooks;
mod state_hooks;
mod utility_hooks;
mod workers;

use crate::pg::server::{guard, process, worker};
use crate::settings;

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    guard::install_panic_hook();
    settings::define();
    functions::note_how_loaded();
    planner_hooks::install();
    executor_hooks::install();
    state_hooks::install();
    utility_hooks::install();
    #[cfg(feature = "since-pg18")]
    explain_option::install();
    if process::is_being_preloaded() {
        memory_hooks::install();
        worker::register_launcher();
    }
}
