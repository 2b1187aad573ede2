//! Every place where the server calls rowcast: hooks, SQL functions and background processes.

mod frames;
mod functions;
mod index_cost_hook;
mod label_provider;
mod planner_hooks;
mod run;
mod spared;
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
    state_hooks::install();
    utility_hooks::install();
    if process::is_being_preloaded() {
        worker::register_launcher();
    }
}
