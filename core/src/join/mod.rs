//! Join sizes.
//!
//! `size` weighs each sampled row of one table by the number of results that it takes part in. `inner` builds the size of
//! any set of tables from such samples of pairs and of sets, and `special` does outer, semi and anti joins. `star`
//! sizes many sets around one table at once, and `probed` goes by today's rows where samples cannot tell.
//! `computed` joins samples on expressions, ranges and arrays.

mod computed;
mod fanout;
mod graph;
mod inner;
mod key_map;
mod matches;
mod probed;
mod profiled;
mod sampled;
mod size;
mod special;
mod star;
mod tree;

pub use computed::{PairCount, PairTest, SetTest, count_pairs};
pub use graph::{Attachment, ClassSelectivity, Edge, JoinGraph, TreeNode};
pub use inner::{Correction, InnerJoin, InnerJoins, JoinEvidence, floor_of_guesses};
pub use key_map::{KeyMap, RowKeys, extend_key_hash, key_hashes};
pub use probed::{Lookup, ProbedRows, Question, mean_of_strata, resample};
pub use profiled::{ProfiledKeys, SampledKeys};
pub use sampled::{SampledJoin, SideChange};
pub use size::{
    JoinSize, Matching, RowPair, Thoroughness, WeightedRow, WeightedRows, inner_join, matching, result_pairs,
    weighted_rows,
};
pub use special::OuterJoin;
pub use star::{HubRows, Spoke, SpokeKind, Stratum, heavy_rows, star_size, weighty_rows};
pub use tree::{Branch, JoinNode, KeyedPath, Path};

/// A relation's position in its query level's range table.
pub type RelId = u32;
