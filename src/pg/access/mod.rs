//! Tables, indexes and the stored summaries, read and written directly. Nothing here enters the planner.

pub mod activity;
mod btree;
mod btree_descent;
mod btree_page;
mod btree_range;
mod buffer;
pub mod catalog;
mod catalog_scan;
mod foreign;
mod heap;
mod heap_versions;
pub mod index_methods;
mod residency;
pub mod schema_comment;
mod storage;
mod table;
pub(in crate::pg) mod toast;
mod tree_search;
pub mod user_mapping;
mod visibility_map;
pub mod waiters;

pub use btree::BTree;
pub use btree_descent::NotListed;
pub use btree_range::KeyTest;
pub use foreign::{ForeignRows, ForeignSampler};
pub use heap::{BufferRing, Heap, Row, Snapshot};
pub use heap_versions::Versions;
pub use residency::resident_pages;
pub use rowcast_core::change::RowPosition;
pub use storage::{Stamp, Storage, StoredPart};
pub use table::{Lock, Table, TableColumn, TableKind, TableSize};
pub use tree_search::{BlockRanges, SearchOperator, SearchTree};
