//! rowcast: right row estimates for the PostgreSQL planner. `docs/architecture.md` is the map.

#![deny(unsafe_code)]

mod api;
mod error;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod summary;

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
#[allow(unsafe_code)]
pub extern "C-unwind" fn _PG_init() {
    pg::server::guard::install_panic_hook();
    api::settings::define();
    api::note_how_loaded();
    pg::server::hooks::install();
    pg::server::utility::install();
    if pg::server::process::is_being_preloaded() {
        pg::server::worker::register_launcher();
    }
}
