//! Builds, stores, caches and refreshes the summaries of tables.

mod build;
mod cache;
mod collector;
mod dynamic;
pub mod edges;
mod links;
mod maintain;
mod models;
mod partners;
mod reader;
pub mod refresh;
mod source;

pub use cache::{Key, cached, cached_bytes, note_change, without_keeping};
pub use dynamic::dynamic_sample;
pub use maintain::{discard, discard_family, follow_analyze, follow_attach, follow_exclusion, rebuild, remove_orphans};
pub use reader::{Rows, SampledColumn, TableState, read_header};
