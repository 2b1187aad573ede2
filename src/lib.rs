//! rowcast: right row estimates for the PostgreSQL planner. `docs/architecture.md` is the map.
//!
//! The layers, from the top: `entry`, `explain`, `apply`, `estimate`, `evidence`, `feedback`, `summary`, `settings`, `pg`,
//! `error`. Each imports only those below it, which `cargo xtask test` checks.

#![deny(unsafe_code)]

mod apply;
#[allow(unsafe_code)]
mod entry;
mod error;
mod estimate;
mod evidence;
mod explain;
mod feedback;
#[allow(unsafe_code)]
mod pg;
mod settings;
mod summary;

pgrx::pg_module_magic!();
