//! Matches a table's clauses to the key columns of its B-trees, and reads the key ranges that they select.
//!
//! | Type | Is |
//! |---|---|
//! | [`Condition`] | a filter as an index sees it |
//! | [`IndexAccess`] | the key ranges that some conditions and join keys select in one index |
//! | [`IndexScan`] | those ranges, once it is proved that the role may count them |
//!
//! Other indexes are only searched, by [`count_entries`] and [`count_block_pages`].

mod access;
mod condition;
mod key_ranges;
mod scan;
mod search;

pub use access::IndexAccess;
pub use condition::{Condition, ConditionSet, Test};
pub use scan::{EndpointRead, IndexEndpoint, IndexScan, Picks};
pub use search::{count_block_pages, count_entries};
