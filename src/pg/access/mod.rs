//! Tables, indexes and the stored summaries, read and written directly. Nothing here enters the planner.

mod btree;
mod btree_narrow;
mod btree_page;
mod btree_range;
mod buffer;
pub mod catalog;
mod catalog_scan;
mod foreign;
mod heap;
mod storage;
mod table;
pub mod waiters;

pub use btree::BTree;
pub use btree_narrow::NotListed;
pub use btree_range::KeyTest;
pub use foreign::{ForeignRows, ForeignSampler};
pub use heap::{BufferRing, Heap, Row, RowPosition, Snapshot};
pub use storage::{Stamp, Storage, StoredPart};
pub use table::{Lock, Table, TableColumn, TableKind, TableSize};
