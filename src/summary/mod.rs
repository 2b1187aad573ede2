//! Builds, stores, caches and refreshes the summaries of tables.

mod build;
mod cache;
mod change;
mod collector;
mod discard;
mod draw;
mod dynamic;
pub mod edges;
mod files;
mod follow_analyze;
mod links;
mod models;
mod pace;
mod partners;
mod reader;
mod rebuild;
pub mod refresh;
mod retries;
mod scope;
mod source;
mod store;
pub mod temporary;

pub use cache::{Key, cached, cached_bytes, note_change, without_keeping};
pub use change::{Change, is_stale};
pub use discard::{discard, discard_family, follow_attach, follow_exclusion, follow_readmission, remove_orphans};
pub use dynamic::dynamic_sample;
pub use files::remove_files_of_dropped_databases;
pub use follow_analyze::{Analyzed, NamedTable, follow_analyze};
pub use pace::Pace;
pub use reader::{Rows, SampledColumn, TableState};
pub use rebuild::{Outcome, rebuild};
pub use scope::Scope;
pub use store::Store;
