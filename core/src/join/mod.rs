//! Join sizes from samples: each sampled row of one table is weighted by the number of results that it takes part in.

mod fanout;
mod key_map;
mod partners;
mod profiled;
mod size;
mod tree;

pub use key_map::{KeyMap, RowKeys, extend_key_hash, key_hashes};
pub use profiled::{ProfiledKeys, SampledKeys};
pub use size::{JoinSize, Matching, inner_join, matching, result_pairs, weighted_rows};
pub use tree::{Branch, JoinNode, KeyedPath, Path};
