//! Safe wrappers over Postgres. All unsafe code and all differences between versions live here.
//!
//! Handles to planner nodes are plain copies of pointers. They are valid until the planning run that produced them
//! ends, and nothing may keep one longer.

pub mod access;
mod list;
mod missing;
pub mod nodes;
pub mod planning;
pub mod server;

pub use pgrx::pg_sys::Oid;

pub type ColumnNumber = i16;
