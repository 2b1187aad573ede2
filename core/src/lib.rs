//! The estimators behind rowcast. Nothing here knows Postgres or does I/O: values arrive as ranks or as opaque bytes.

#![forbid(unsafe_code)]

pub mod blend;
pub mod distinct;
pub mod dive;
pub mod join;
pub mod logic;
pub mod maxent;
pub mod model;
pub mod operator;
pub mod order;
pub mod pattern;
pub mod sample;
mod selectivity;
pub mod spread;
pub mod summary;

pub use selectivity::Selectivity;
