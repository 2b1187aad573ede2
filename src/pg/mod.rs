//! Safe wrappers over Postgres, with no policy. Unsafe code and differences between versions live here and in `entry`,
//! but for the one module of `explain` that only Postgres 18 has a use for.
//!
//! Handles to planner nodes are plain copies of pointers. They are valid until the planning run that produced them
//! ends, and nothing may keep one longer.

pub mod access;
pub mod list;
mod missing;
pub mod nodes;
pub mod planning;
pub mod server;
mod unguarded;
pub mod writing;

pub use pgrx::pg_sys::Oid;

pub type ColumnNumber = i16;
